"""The damped Newton iteration, on arctan x = 0. Undamped steps diverge from any |x| > 1.4."""

import math

import pytest

from epgcontrol.numerics.optimize.newton import DampedNewton, Stop


class Arctangent(DampedNewton):
    """An iterate is x, and a step is a number. It notes the step lengths that were tried."""

    def __init__(self, trials=10):
        self.trials = trials
        self.lengths = []

    def newton_step(self, x):
        if not math.isfinite(x):
            return Stop.BROKE_DOWN
        if abs(math.atan(x)) < 1e-12:
            return Stop.CONVERGED
        return -math.atan(x) * (1 + x**2)

    def try_step(self, x, step, length):
        self.lengths.append(length)
        trial = x + length * step
        return trial if abs(trial) < abs(x) else None

    def max_trials(self, step):
        return self.trials


def test_the_line_search_halves_a_step_that_overshoots():
    method = Arctangent()
    result = method.solve(10.0, max_iterations=20)
    assert result.stop is Stop.CONVERGED
    assert result.iterate == pytest.approx(0, abs=1e-12)
    # The first step is −148.6, and must be shorter than 20.
    assert method.lengths[:5] == [1, 1 / 2, 1 / 4, 1 / 8, 1]


def test_a_failed_line_search_keeps_the_iterate_and_reports_its_step():
    result = Arctangent(trials=3).solve(10.0, max_iterations=20)
    assert result == (10.0, Stop.STALLED, -101 * math.atan(10))


def test_a_method_may_recover_from_a_failed_line_search():
    class Restarting(Arctangent):
        def recover(self, x, step):
            return x / 2

    assert Restarting(trials=1).solve(10.0, max_iterations=20).stop is Stop.CONVERGED


def test_the_iterations_are_limited():
    result = Arctangent().solve(1.0, max_iterations=1)
    assert result.stop is Stop.OUT_OF_ITERATIONS
    assert result.iterate == pytest.approx(1 - math.pi / 2)


def test_a_breakdown_is_passed_on():
    assert Arctangent().solve(math.inf, max_iterations=20) == (math.inf, Stop.BROKE_DOWN, None)
