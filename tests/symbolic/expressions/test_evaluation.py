"""Evaluating functions, solving programs, and stopping either by a signal."""

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose

from epgcontrol.numerics.optimize.nlp import Program
from epgcontrol.support.errors import SolverError
from epgcontrol.symbolic.expressions.building import function
from epgcontrol.symbolic.expressions.evaluation import evaluate
from epgcontrol.symbolic.expressions.vectorised import replayable_instructions
from tests.processes import run_python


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


def test_a_signal_stops_a_solver_quietly():
    """Each piece of work would take many seconds, and all else is built before the signal."""
    printed = run_python("""
        import math, signal, threading, warnings
        import casadi as ca, control as ct, epgcontrol as epg
        from epgcontrol.numerics.optimize.nlp import Program
        from tests import cases
        warnings.simplefilter("ignore", epg.TracingWarning)
        signal.signal(signal.SIGINT, signal.default_int_handler)
        signal.signal(signal.SIGTERM, lambda *_: int("out of time"))
        x, loop = ca.SX.sym("x", 5000), cases.example()
        valley = 100 * ca.sumsqr(x[1:] - x[:-1] ** 2) + ca.sumsqr(1 - x)
        program = Program("p", x, valley, x[0], dict(max_iter=10**6))
        numeric = ct.nlsys(lambda t, x, u, p: math.sin(t), inputs=0, states=1)
        short, gains = {"solve_ivp_kwargs": {"max_step": 1}}, {"kappa": (1, 2)}
        for work in (
            lambda: program.solve(-1.2, (-9, 9), (-9, 9)),
            lambda: epg.simulate(loop, [0, 1e9], 0, cases.START, **short),
            lambda: epg.simulate(numeric, [0, 1e9], 0, 1, **short),
            lambda: epg.sweep(loop, [0, 900], cases.START, sample=gains, runs=10**6, workers=1),
        ):
            for kind, error in ((signal.SIGINT, KeyboardInterrupt), (signal.SIGTERM, ValueError)):
                threading.Timer(0.7, signal.raise_signal, [kind]).start()
                try:
                    work()
                except error:
                    print("stopped")
    """)
    assert printed == 8 * "stopped\n"
