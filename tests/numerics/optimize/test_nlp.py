"""Nonlinear programs."""

import casadi as ca
import pytest
from numpy.testing import assert_allclose

from epgcontrol.numerics.optimize.nlp import Program
from epgcontrol.support.errors import SolverError


def test_program_keeps_to_its_bounds_with_a_constant_objective_too():
    x = ca.SX.sym("x", 2)
    solution = Program("test", x, ca.sumsqr(x + 1), x[1]).solve([1, 1], (0, 9), (0.5, 2))
    assert solution[0] >= 0
    assert_allclose(solution, [0, 0.5], atol=1e-8)
    feasible = Program("test", x, ca.SX(1, 1), ca.sum1(x)).solve([0, 0], (0, 9), (1, 1))
    assert feasible.sum() == pytest.approx(1)


def test_a_failed_program_raises_and_prints_nothing(capfd):
    x = ca.SX.sym("x")
    with pytest.raises(SolverError, match="the design failed"):
        Program("the design", x, ca.log(x), x**2).solve(1, (-9, 9), (-2, -1))
    assert capfd.readouterr() == ("", "")
