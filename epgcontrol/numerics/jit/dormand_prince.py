"""One step of Dormand and Prince's Runge–Kutta pair RK5(4)7S, and its dense output.

The pair is from "A family of embedded Runge-Kutta formulae", J. Comput. Appl. Math. 6, 1980. For
most of a run the states move far more slowly than the learning rule can, so stability limits the
steps. This pair is stable for steps of up to 5.7 time constants, against 3.3 for the same authors'
better known pair, which is SciPy's RK45.

The step is written as a CasADi function, so that its stages and the model compile into one piece of
machine code. Its packed vectors are laid out as `stepping` defines.
"""

import math

import casadi as ca
import numpy as np

from epgcontrol.numerics.jit.stepping import INTERPOLANT_DEGREE, argument_offsets, result_offsets
from epgcontrol.support.aliases import Array
from epgcontrol.symbolic.expressions.building import function, stack

# A *gap* is a value of one of the model's `thresholds`, at whose zeros the user's code changes
# abruptly. It has closed if it changes sign within a step, or starts no further than this from 0.
_CLOSED_GAP = 1e-14
# The Butcher tableau. The last stage is at the next point, so its rates start the next step.
_STAGE_WEIGHTS = (
    (2 / 9,),
    (1 / 12, 1 / 4),
    (55 / 324, -25 / 108, 50 / 81),
    (83 / 330, -13 / 22, 61 / 66, 9 / 110),
    (-19 / 28, 9 / 4, 1 / 7, -27 / 7, 22 / 7),
    (19 / 200, 0, 3 / 5, -243 / 400, 33 / 40, 7 / 80),
)
# The difference between the weights of the fifth order and those of the fourth.
_ERROR_WEIGHTS = np.array([11 / 1250, 0, -33 / 500, 891 / 5000, -33 / 250, -9 / 1000, 1 / 50])
# Times s² (1 − s)², these raise Hermite's cubic in the fraction s of a step to the fourth order.
_QUARTIC_WEIGHTS = np.array([-43 / 40, 0, 3, 81 / 80, -33 / 8, -21 / 16, 5 / 2])


def dormand_prince_step(field: ca.Function, atol: Array, rtol: Array) -> ca.Function:
    """Return the function from a step's packed arguments and the parameters to its results.

    `field` takes a point and the parameters. It gives the rates, whether they are valid, and the
    gaps to the thresholds. The error is infinite if a stage is not valid, or has closed a gap.
    """
    size = len(atol)
    parameters = field.sx_in(1)
    argument_at = argument_offsets(size)
    arguments = ca.SX.sym("arguments", argument_at.end)
    point = arguments[_span(argument_at.point, size)]
    first_rates = arguments[_span(argument_at.rates, size)]
    length = arguments[argument_at.length]
    tolerance_factor = arguments[argument_at.tolerance_factor]

    change, stage_rates, is_valid = _stages(field, point, first_rates, length, parameters)
    scaled_errors = length * (stage_rates @ _ERROR_WEIGHTS) / (atol + rtol * ca.fabs(point))
    error = ca.norm_2(scaled_errors) / (tolerance_factor * math.sqrt(size))
    coefficients = _interpolant_coefficients(change, stage_rates, length)

    result_at = result_offsets(size)
    results = ca.SX.zeros(result_at.fraction)  # The fraction is the driver's to write.
    results[_span(result_at.point, size)] = point + change
    results[_span(result_at.rates, size)] = stage_rates[:, -1]
    results[result_at.error] = ca.if_else(is_valid, error, math.inf)
    results[_span(result_at.reach, size)] = sum(ca.fabs(term) for term in coefficients)
    results[result_at.interpolant : result_at.fraction] = stack([point, *coefficients])
    return function("step", [arguments, parameters], [results])


def _stages(
    field: ca.Function, point: ca.SX, first_rates: ca.SX, length: ca.SX, parameters: ca.SX
) -> tuple[ca.SX, ca.SX, ca.SX]:
    """Return the change over a step, a column of rates for each stage, and if all are valid."""
    _, _, first_gaps = field(point, parameters)
    stage_rates = first_rates
    all_valid = ca.SX(1)
    for weights in _STAGE_WEIGHTS:
        change = length * (stage_rates @ np.array(weights))
        rates, is_valid, gaps = field(point + change, parameters)
        is_closed = ca.sign(gaps) * first_gaps <= _CLOSED_GAP
        is_valid = ca.logic_and(is_valid, ca.sum1(is_closed) == 0)
        all_valid = ca.logic_and(all_valid, is_valid)
        stage_rates = ca.horzcat(stage_rates, rates)
    return change, stage_rates, all_valid


def _interpolant_coefficients(change: ca.SX, stage_rates: ca.SX, length: ca.SX) -> list[ca.SX]:
    """Return the coefficients of s, s², s³ and s⁴ in the change over the fraction s of a step."""
    first_tangent = length * stage_rates[:, 0]
    last_tangent = length * stage_rates[:, -1]
    cubic = first_tangent + last_tangent - 2 * change
    quadratic = change - first_tangent - cubic
    quartic = length * (stage_rates @ _QUARTIC_WEIGHTS)
    # Hermite's cubic, plus quartic · (s² − 2 s³ + s⁴).
    return [first_tangent, quadratic + quartic, cubic - 2 * quartic, quartic]


def dense_output(signals: ca.Function) -> ca.Function:
    """Return the function from a step's packed results and the parameters to signals within it.

    `signals` takes a point and the parameters.
    """
    size = signals.nnz_in(0)
    parameters = signals.sx_in(1)
    result_at = result_offsets(size)
    results = ca.SX.sym("results", result_at.end)
    fraction = results[result_at.fraction]
    coefficients = [
        results[_span(result_at.interpolant + power * size, size)]
        for power in range(INTERPOLANT_DEGREE + 1)
    ]
    point = coefficients[-1]
    for coefficient in reversed(coefficients[:-1]):  # Horner's rule.
        point = coefficient + fraction * point
    return function("dense_output", [results, parameters], [signals(point, parameters)])


def _span(offset: int, count: int) -> slice:
    return slice(offset, offset + count)
