"""The scores of settings, each from one quick simulation. They only guide the search."""

import math
from typing import NamedTuple

import numpy as np

from epgcontrol.analysis.performance import SETTLING_BAND, Performance
from epgcontrol.design.transient.tuning.problem import TuningProblem, highest_value
from epgcontrol.design.transient.tuning.search_space import Settings, Trial
from epgcontrol.numerics.jit.native import native_for
from epgcontrol.support.errors import SimulationError
from epgcontrol.symbolic.expressions.building import stack

OBJECTIVES = ["peak", "settling_time", "total_spend"]

# The search aims this share inside a limit, to leave room for the rounding of a refined bound.
_LIMIT_MARGIN = 1.2e-3
# Settings that violate a constraint rank above this, and so behind all that do not.
_INFEASIBLE_RANK = 1e3
# Settings that cannot be simulated get this, for both scores.
_FAILED_SCORE = 1e9
# The weight of the constraint violation in the penalty function.
_PENALTY_WEIGHT = 3
# A secondary objective gets this small weight, so that it only breaks ties.
_TIE_BREAK_WEIGHT = 1e-3
# An I that does not settle adds at most this to the constraint violation.
_MOST_SETTLING_VIOLATION = 10
# The late spend may vary by this share of its size.
_ALLOWED_SPEND_DRIFT = 0.1
# This share of the scale of the costs is added to that size, which may be 0.
_LEAST_SPEND_SIZE = 0.1
# The objective for the total spend is asinh(this × the mean spend / the scale of the costs).
_SPEND_MAGNIFICATION = 100
# Once the first wave is over, fewer output times will do. This many are kept from the start, and
# after them only one in `_THINNING`.
_UNTHINNED_TIMES = 1500
_THINNING = 8


class Score(NamedTuple):
    """Two measures of some settings. Lower is better in both.

    By `rank`, any settings within the limits beat all that are outside them. `penalised` is a
    continuous stand-in for it, a penalty function that a search can follow along a limit.
    """

    rank: float
    penalised: float


class ScoredSettings(NamedTuple):
    rank: float
    settings: Settings


class _Run(NamedTuple):
    """A simulation, the I at which it should settle, and each limited signal's highest value."""

    performance: Performance
    settling_level: float
    highest: dict[str, float]


class Scorer:
    """Scores settings for one of the `OBJECTIVES`, and keeps all that it scores in `history`."""

    def __init__(self, problem: TuningProblem, objective: str) -> None:
        self._problem = problem
        self._objective = objective
        self._horizon = problem.times[-1]
        self.history: list[ScoredSettings] = []

        # They are thinned from the end, so that the horizon is kept.
        late_times = np.flip(problem.times[_UNTHINNED_TIMES:][::-_THINNING])
        self._thinned_times = np.append(problem.times[:_UNTHINNED_TIMES], late_times)
        parts = problem.parts
        names = ("I", "spend", *problem.limits)
        signals = stack([parts.signal(name)(*parts.model.symbols) for name in names])
        is_varied = parts.compiled.parameter_masks(parts.mechanism.params).any(axis=0)
        self._native = native_for(parts.compiled, is_varied, signals)

    def score(self, settings: Settings) -> Score:
        """Simulate the settings, score them, and add them to the history."""
        try:
            run = self._run(self._problem.space.trial(settings))
        except (SimulationError, ValueError):
            score = Score(rank=_FAILED_SCORE, penalised=_FAILED_SCORE)
        else:
            violation = self._constraint_violation(run)
            objective = self._objective_value(run)
            rank = objective
            if violation:
                rank = _INFEASIBLE_RANK + violation + _TIE_BREAK_WEIGHT * objective
            score = Score(rank=rank, penalised=objective + _PENALTY_WEIGHT * violation)
        self.history.append(ScoredSettings(score.rank, settings))
        return score

    def feasible_settings(self) -> list[Settings]:
        """Return the settings scored so far that violate no constraint, best first."""
        feasible = [scored for scored in self.history if scored.rank < _INFEASIBLE_RANK]
        feasible.sort(key=lambda scored: scored.rank)
        return [scored.settings for scored in feasible]

    def _run(self, trial: Trial) -> _Run:
        """Simulate roughly in machine code where that is possible, and otherwise in full."""
        problem = self._problem
        times = self._thinned_times
        native_run = None
        if self._native:
            native_run = self._native.run(trial.loop.compiled, trial.start, times, is_rough=True)
        if native_run is None:
            performance = problem.simulate(trial)
            states = performance.states
            last_state = states[-1]
            highest = {name: highest_value(trial.loop, name, states) for name in problem.limits}
        else:
            infectious, spend, *limited = native_run.signals
            performance = Performance.of_signals(times, infectious, spend)
            last_state = native_run.last_state
            highest = {name: row.max() for name, row in zip(problem.limits, limited, strict=True)}
        return _Run(performance, problem.settling_level(trial, last_state), highest)

    def _constraint_violation(self, run: _Run) -> float:
        """Return the sum of a run's excess over the limits and of its failure to settle.

        It has settled if I and the spend are steady over the second half of the horizon.
        """
        excesses = self._problem.relative_excesses(run.highest).values()
        over_limits = sum(max(0, excess + _LIMIT_MARGIN) for excess in excesses)
        late_infectious = run.performance.infectious[run.performance.times > self._horizon / 2]
        late_error = np.abs(late_infectious / run.settling_level - 1).max()
        unsettled = min(max(0, late_error - SETTLING_BAND), _MOST_SETTLING_VIOLATION)
        return over_limits + (unsettled + self._spend_drift(run.performance))

    def _spend_drift(self, performance: Performance) -> float:
        """Return how far the late spend's relative variation exceeds what is allowed, or 0.

        The spend can run away while I is settled, unless the theory fixes the equilibrium.
        """
        if self._problem.has_fixed_equilibrium:
            return 0.0
        late_spend = performance.spend[performance.times > self._horizon / 2]
        size = np.abs(late_spend).max() + _LEAST_SPEND_SIZE * self._problem.parts.game.cost_scale
        return max(0.0, np.ptp(late_spend) / size - _ALLOWED_SPEND_DRIFT)

    def _objective_value(self, run: _Run) -> float:
        """Return what is minimised, on a scale of order one. The settling time breaks ties."""
        performance = run.performance
        parts = self._problem.parts
        settling = min(performance.settling_time(run.settling_level) / self._horizon, 1)
        if self._objective == "settling_time":
            return settling
        if self._objective == "peak":
            endemic_level = parts.prevalence(self._problem.equilibrium)
            value = math.log(performance.infectious.max() / endemic_level)
        else:
            mean_spend = np.trapezoid(performance.spend, performance.times) / self._horizon
            # This is like a logarithm, but allows for a spend that is zero or negative.
            value = math.asinh(_SPEND_MAGNIFICATION * mean_spend / parts.game.cost_scale)
        return value + _TIE_BREAK_WEIGHT * settling
