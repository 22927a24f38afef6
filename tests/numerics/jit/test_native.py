"""The pieces of the compiled path, each against an independent calculation."""

import casadi as ca
import numpy as np
from numpy.testing import assert_allclose

from epgcontrol.numerics.jit.dormand_prince import step_of, within_a_step
from epgcontrol.symbolic.expressions.building import function, stack

a, b = ca.SX.sym("a"), ca.SX.sym("b")


def test_a_step_has_the_fifth_order_and_its_inside_the_fourth():
    step = step_of(function("f", [a, b], [a * (1 - a), 1, stack([])]), np.ones(1), np.zeros(1))
    inside = within_a_step(function("g", [a, b], [a]))

    def errors(length):
        found = step([0.1, 0.09, length, 1], 0).nonzeros()
        exact = 1 / (1 + 9 * np.exp(-length * np.array([1, 0.4])))
        return np.abs([found[0] - exact[0], float(inside([*found, 0.4], 0)) - exact[1], found[2]])

    assert_allclose(np.log2(errors(0.04) / errors(0.02)), [6, 5, 5], atol=0.2)
