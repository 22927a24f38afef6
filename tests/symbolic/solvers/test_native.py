"""The pieces of the compiled path, each against an independent calculation."""

import math
from itertools import product

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose

import epgcontrol as epg
from epgcontrol.symbolic.expressions.evaluation import function, stack
from epgcontrol.symbolic.expressions.machine_code import machine_code
from epgcontrol.symbolic.solvers.dormand_prince import step_of, within_a_step

a, b = ca.SX.sym("a"), ca.SX.sym("b")


def test_every_operation_gives_what_casadi_gives_at_odd_numbers_too():
    unary = "sqrt exp expm1 log log1p sin cos tanh erf fabs floor ceil logic_not"
    binary = "plus minus times rdivide power fmin fmax lt le eq ne logic_and logic_or"
    terms = [getattr(ca, name)(a) for name in unary.split()]
    terms += [getattr(ca, name)(a, b) for name in binary.split()]
    terms += [-a, a * a, 2 * a, 1 / a, a**2.5, ca.sign(ca.fmax(a, -1)), ca.if_else(a < b, a, b)]
    whole = function("f", [a, b], [stack(terms)])
    code = machine_code(whole)
    for pair in product([-1.5, 0, 0.3, 2, math.inf, math.nan], repeat=2):
        arrays = [np.array([value], dtype=float) for value in pair] + [np.empty(len(terms))]
        code.ctypes(*(array.ctypes.data_as(code.ctypes.argtypes[0]) for array in arrays))
        assert_allclose(arrays[2], whole(*pair).nonzeros(), rtol=1e-14)


def test_an_operation_without_a_rule_is_refused():
    with pytest.raises(epg.NotApplicableError, match="no machine code"):
        machine_code(function("f", [a, b], [ca.atan2(a, b)]))


def test_a_step_has_the_fifth_order_and_its_inside_the_fourth():
    step = step_of(function("f", [a, b], [a * (1 - a), 1, stack([])]), np.ones(1), np.zeros(1))
    inside = within_a_step(function("g", [a, b], [a]))

    def errors(length):
        found = step([0.1, 0.09, length, 1], 0).nonzeros()
        exact = 1 / (1 + 9 * np.exp(-length * np.array([1, 0.4])))
        return np.abs([found[0] - exact[0], float(inside([*found, 0.4], 0)) - exact[1], found[2]])

    assert_allclose(np.log2(errors(0.04) / errors(0.02)), [6, 5, 5], atol=0.2)
