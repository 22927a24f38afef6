"""Which NumPy-style code traces, and what happens to the code that does not."""

import math
import pickle

import casadi as ca
import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

import epgcontrol as epg
from epgcontrol.symbolic.expressions.building import function, jacobian
from epgcontrol.symbolic.expressions.evaluation import evaluate
from epgcontrol.symbolic.tracing.branches import TraceError
from epgcontrol.symbolic.tracing.snapshots import Snapshot
from epgcontrol.symbolic.tracing.tracer import trace
from epgcontrol.symbolic.tracing.user_code import UserFunction

GENERATOR = np.random.default_rng(0)
POINTS = [(GENERATOR.random(), GENERATOR.normal(size=3)) for _ in range(40)]
MATRIX = GENERATOR.normal(size=(3, 3))


def trace_of(code, points):
    with Snapshot(code) as memory:
        return trace(code, points, memory, written={})


def fills_a_like(a, x):
    result = np.zeros_like(x)
    result[0] = a
    result += x
    return result


def branches(a, x):
    if a > 0.9:
        return [a, 0]
    return [max(0.0, x[0]), min(x)]


def fills_zeros(a, x):
    result = np.zeros(2)
    result[0] = a
    return result


def swallows_the_error(a, x):
    try:
        return max(0.0, float(a) - 5)
    except Exception:
        return 0.0


def loops(a, x):
    while a < 1:
        a = a + 0.3
    return a


@pytest.mark.parametrize(
    "code",
    [
        lambda a, x: MATRIX @ x + x @ MATRIX,
        lambda a, x: np.hstack([a, x]) * np.arange(4),
        lambda a, x: np.outer(x, x) * MATRIX,
        lambda a, x: np.maximum(x[None, :] - x[:, None], 0).sum(axis=0),
        lambda a, x: np.where(x > 0, np.sqrt(x), a),
        lambda a, x: np.clip(a, 0.2, 0.5) + np.clip(x, None, 0.2) + x.clip(0, 1),
        lambda a, x: np.exp(np.array([a, x[0]])),
        lambda a, x: x - x.min() + np.max(x) + np.mean(x) + np.linalg.norm(x),
        lambda a, x: special.expit(x) + special.softmax(x) + special.xlogy(a, a),
        lambda a, x: np.interp(a, [0.1, 0.5, 0.8], [3, 1, 0]),
        lambda a, x: ca.exp(a) * x + a * ca.sin(a),
        lambda a, x: abs(x) ** 1.5 + 2**a + a % 0.3 + ((a > 0.2) & (a < 0.7)),
        lambda a, x: (x > 0).sum() + np.mean(x > a) + sum(x < 1) + np.cumsum(x > 0),
        lambda a, x: np.any(x > 1) * a + np.all(x[:1]) + np.clip(a, 0.1, x[0]),
        fills_a_like,
        branches,
    ],
)
def test_ordinary_code_traces_to_what_it_computes_at_unseen_points(code):
    traced = trace_of(code, POINTS[:3])
    for point in POINTS[3:]:
        with np.errstate(invalid="ignore"):
            expected = np.ravel(code(*point))
        assert_allclose(evaluate(traced, *point)[0], expected, rtol=1e-12, atol=1e-14)


@pytest.mark.parametrize(
    ("code", "cause"),
    [
        (lambda a, x: float(a), "plain number"),
        (lambda a, x: math.exp(a), "plain number"),
        (lambda a, x: np.array([a, 0], dtype=float), "plain number"),
        (lambda a, x: max(0.0, float(a)), "plain number"),
        (lambda a, x: 1.0 if float(a) > 5 else 0.0, "plain number"),
        (fills_zeros, "plain number"),
        (swallows_the_error, "plain number"),
        (lambda a, x: 1.0 * ((a > 7) * (a < 9) + (x[0] > 7)), "two truth values"),
        (lambda a, x: np.diff(x > 200), "two truth values"),
        (lambda a, x: np.nan_to_num(np.sqrt(100 - x)), "nan_to_num"),
        (lambda a, x: np.interp(a, [9, 7], [1, 0]), "do not increase"),
        (loops, "loops on the value"),
        (lambda a, x: a + GENERATOR.random(), "random numbers from GENERATOR"),
        (lambda a, x: a if isinstance(a, float) else 2 * a, "but its trace gives"),
    ],
)
def test_unfaithful_code_is_caught(code, cause):
    with pytest.raises(TraceError, match=cause):
        trace_of(code, POINTS[:6])


def test_maximum_does_not_hide_nan():
    traced = trace_of(lambda a, x: np.maximum(np.log(a), 0), POINTS[:3])
    assert np.isnan(evaluate(traced, -1, np.zeros(3))[0]).all()


def test_untraced_code_runs_with_derivatives_and_pickles():
    code = UserFunction("f", lambda a, x: [math.exp(a) * x[0]], POINTS[:3], 1)
    code = pickle.loads(pickle.dumps(code))
    a = ca.SX.sym("a")
    x = ca.SX.sym("x", 3)
    both = function("both", [a, x], [code(a, x), jacobian(code(a, x), ca.vertcat(a, x))])
    value, gradient = evaluate(both, 1, [2, 0, 1e-17])
    assert_allclose(value, 2 * math.e)
    assert_allclose(gradient, [2 * math.e, math.e, 0, 0], rtol=1e-8)


@pytest.mark.parametrize(
    ("code", "error", "message"),
    [
        (3, TypeError, "f = 3 is not callable"),
        (lambda a: a, TypeError, "must take 2 argument"),
        (lambda a, x: [a, a], ValueError, "returns 2 values; it must return 1"),
        (lambda a, x: x[7], ValueError, "raises IndexError"),
        (lambda a, x: None, ValueError, "finite real numbers"),
    ],
)
def test_broken_functions_are_refused(code, error, message):
    with pytest.raises(error, match=message):
        UserFunction("f", code, POINTS[:3], 1)


def test_rounding_is_traced_as_numpy_does_it():
    values = np.arange(-3, 3, 0.25)
    rounder = ct.nlsys(None, lambda t, x, u, _: np.round(u), inputs=1, outputs=1)
    response = epg.simulate(rounder, range(len(values)), values)
    assert response.outputs.tolist() == np.round(values).tolist()
