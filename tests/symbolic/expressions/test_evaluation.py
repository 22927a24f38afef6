"""Evaluating a function at many points."""

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose

from epgcontrol.symbolic.expressions.building import function
from epgcontrol.symbolic.expressions.evaluation import evaluate
from epgcontrol.symbolic.expressions.vectorised import replayable_instructions


@pytest.mark.parametrize("points", [0, 1, 7, 300, 600, 9000])
def test_every_way_of_evaluating_agrees_with_casadi(points):
    a = ca.SX.sym("a")
    b = ca.SX.sym("b")
    values = [a + b, a - b, a * b, a / b, -a, a * a, a + a, 1 / a, ca.sqrt(a), ca.exp(a), a**b]
    values += [ca.expm1(a), ca.log(a), ca.log1p(a), a**2.5, ca.sin(a), ca.cos(a), ca.tanh(a)]
    values += [ca.erf(a), ca.fabs(a), ca.sign(a), ca.fmin(a, b), ca.fmax(ca.log(a), b), 3]
    values += [(a < b) + (a <= b) + (a == b) + (a != b), ca.if_else(a > 0, ca.log(a), b)]
    values += [ca.logic_and(a > 0, b > 0), ca.logic_or(a > 0, ca.logic_not(b > 0))]
    compiled = function("all", [a, b], [ca.vertcat(*values)])
    assert replayable_instructions(compiled)
    column = np.random.default_rng(0).normal(size=(points, 1)).round(1)
    (evaluated,) = evaluate(compiled, column, 0.5)
    assert evaluated.shape == (points, len(values))
    if points:
        assert_allclose(evaluated, compiled(column.T, 0.5).full().T, rtol=1e-13)
