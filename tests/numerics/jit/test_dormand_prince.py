"""The Runge–Kutta step of the compiled path, against the logistic equation's exact solution."""

import casadi as ca
import numpy as np
from numpy.testing import assert_allclose

from epgcontrol.numerics.jit.dormand_prince import dense_output, dormand_prince_step
from epgcontrol.numerics.jit.stepping import argument_offsets, result_offsets
from epgcontrol.symbolic.expressions.building import function, stack

START = 0.1
FRACTION = 0.4


def logistic_solution(time):
    return 1 / (1 + 9 * np.exp(-time))


def test_a_step_has_the_fifth_order_and_its_inside_the_fourth():
    x = ca.SX.sym("x")
    parameter = ca.SX.sym("unused")
    field = function("field", [x, parameter], [x * (1 - x), 1, stack([])])
    step = dormand_prince_step(field, atol=np.ones(1), rtol=np.zeros(1))
    interpolate = dense_output(function("signals", [x, parameter], [x]))
    argument_at = argument_offsets(1)
    result_at = result_offsets(1)

    def errors(length):
        """The true error at the step's end, that inside the step, and the step's own estimate."""
        arguments = np.empty(argument_at.end)
        arguments[argument_at.point] = START
        arguments[argument_at.rates] = START * (1 - START)
        arguments[argument_at.length] = length
        arguments[argument_at.tolerance_factor] = 1
        results = step(arguments, 0).nonzeros()
        inside = float(interpolate([*results, FRACTION], 0))
        end_error = results[result_at.point] - logistic_solution(length)
        inside_error = inside - logistic_solution(FRACTION * length)
        return np.abs([end_error, inside_error, results[result_at.error]])

    # The error of one step of order p falls with the power p + 1 of its length.
    assert_allclose(np.log2(errors(0.04) / errors(0.02)), [6, 5, 5], atol=0.2)
