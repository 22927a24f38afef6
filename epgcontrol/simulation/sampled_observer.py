"""How a sampled planner's observer turns each period's total of cases into an estimate.

A total does not say when its cases occurred, and the estimate depends on that: those who fell ill
early in the period have partly recovered by its end. A new reward bends the incidence within days,
so a straight trend leaves I off by a few percent. A policy that forecasts would take that for an
error in its model. It therefore supplies the timing that it expects, and the counts set the amount.
With an exact model, the estimate is then exact too.
"""

from collections.abc import Mapping
from typing import NamedTuple

import casadi as ca
import numpy as np

from epgcontrol.loop.observer import Observer
from epgcontrol.numerics.ode.integration import Integrator, SolverSettings
from epgcontrol.numerics.ode.shooting import Shooting
from epgcontrol.support.aliases import Array
from epgcontrol.symbolic.expressions.building import function
from epgcontrol.symbolic.expressions.evaluation import evaluate
from epgcontrol.symbolic.systems.compilation import compile_system

# Keeps a ratio defined when there are no cases.
_TINY = 1e-300
# A straight trend moves the cases by at most this share of their mean, so that they stay positive.
_STEEPEST_TREND = 0.9
# When the cases are timed, their ratio to the forecast is clipped to this factor, either way.
_LARGEST_SURPRISE = 3.0


class ExpectedCourse(NamedTuple):
    """What a policy expects between two readings, in short steps.

    `days` has the length of each step. `means` has each step's mean shares and incidence, and `end`
    the compartments at the later reading, by their labels. All three are empty if no time passes
    between the readings.
    """

    days: Array
    means: Mapping[str, Array]
    end: Mapping[str, float]


class SampledObserver:
    """Runs an observer from one reading to the next. `estimate` is its state."""

    def __init__(self, observer: Observer, estimate: Array) -> None:
        self.estimate = estimate
        self._observer = observer
        self._compiled = compile_system(observer)
        self._integrator = Integrator(self._compiled, estimate, SolverSettings())

    def read(self, days: float, cases: Array, x: Array, course: ExpectedCourse | None) -> Array:
        """Advance the estimate, and return a reading.

        That has the compartments, the shares `x`, and the reported cases per person per day.
        `cases` has each group's total over the `days` since the last reading.
        """
        reported = cases  # These are zero if no time has passed, as at the first reading.
        if days > 0:
            reported = cases / days
            if course is not None and course.days.size:
                self.estimate = self._along_course(days, reported, x, course)
            else:
                self.estimate = self._along_trend(days, reported, x)
        return np.concatenate([self._measured(course), x, reported])

    def _along_trend(self, days: float, reported: Array, x: Array) -> Array:
        """Return the next estimate, with the cases spread along a straight line.

        A trial run with a constant rate of cases gives a relative growth of I. The line has that
        same relative growth, and the mean `reported`.
        """
        span = np.array([0, days])
        infectious = self._observer.game.epidemic.infectious
        trial_end = self._integrator.advance(self.estimate, span, np.append(reported, x))[-1]
        before = np.maximum(self.estimate[infectious], _TINY)
        after = np.maximum(trial_end[infectious], _TINY)
        tilt = reported * np.clip(np.log(after / before) / 2, -_STEEPEST_TREND, _STEEPEST_TREND)
        inputs = np.append(reported - tilt, x)
        input_rates = np.append(2 * tilt / days, np.zeros_like(x))
        return self._integrator.advance(self.estimate, span, inputs, input_rates)[-1]

    def _along_course(
        self, days: float, reported: Array, x: Array, course: ExpectedCourse
    ) -> Array:
        """Return the next estimate, with the cases and the shares moving as the policy expects."""
        people = self._observer.game.populations
        weights = course.days / course.days.sum()
        incidence = np.column_stack(
            [course.means[name] for name in people.signal_per_group("incidence")]
        )
        cases = _fitted_to(reported, incidence * self._observer.reporting, weights)
        shares = np.column_stack([course.means[name] for name in people.signals("x")])
        shares += x - shares[-1]  # Shift the forecast so that it ends at the shares that were read.
        shooting = self._compiled.model.derived("shooting", lambda: _shooting_of(self._observer))
        inputs = np.hstack([cases, shares])
        path = shooting.path(self.estimate, inputs, days * weights, steps=1, data=np.empty(0))
        last_point = path.points[-1, -1]
        return last_point[: shooting.size]

    def _measured(self, course: ExpectedCourse | None) -> Array:
        """Return the observer's output, which is its estimate raised to the observer's `floors`.

        Where the policy expects less than a floor, that floor is lowered, so as not to hide it.
        """
        observer = self._observer
        floors = observer.floors
        if course is not None:
            estimates = zip(observer.game.epidemic.states, self.estimate, strict=True)
            expected = [course.end.get(name, estimate) for name, estimate in estimates]
            floors = observer.floors_under(np.array(expected))
        measure = self._compiled.model.derived("measure", lambda: _measure_of(observer))
        return evaluate(measure, self.estimate, floors)[0]


def _fitted_to(reported: Array, expected: Array, weights: Array) -> Array:
    """Return cases by step and group, timed like the `expected`, with the mean `reported`.

    `weights` are the steps' shares of the period. The error of a forecast grows with time, so the
    expected cases are multiplied by surprise^s, and then rescaled. Here the surprise is the ratio
    of the reported cases to the expected, and s runs from 0 to 1 over the period.
    """
    expected = np.maximum(expected, _TINY)
    surprise = np.clip(reported / (weights @ expected), 1 / _LARGEST_SURPRISE, _LARGEST_SURPRISE)
    midpoints = np.cumsum(weights) - weights / 2
    timing = expected * surprise ** midpoints[:, None]
    return reported * (timing / (weights @ timing))


def _shooting_of(observer: Observer) -> Shooting:
    """Return a fixed-step integrator of the observer. LSODA would restart at each new input."""
    estimate = ca.SX.sym("estimate", observer.nstates)
    inputs = ca.SX.sym("inputs", observer.ninputs)
    rates = observer.equations(estimate, inputs, {}).rates
    return Shooting(estimate, inputs, data=ca.SX(0, 1), rates=rates, values=estimate)


def _measure_of(observer: Observer) -> ca.Function:
    """Compile the observer's output as a function of its estimate and its floors."""
    estimate = ca.SX.sym("estimate", observer.nstates)
    floors = ca.SX.sym("floors", len(observer.floors))
    return function("measure", [estimate, floors], [observer.measured_of(estimate, floors)])
