"""Hold settings to the refined bounds, which are valid for all time, and build the result."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from epgcontrol.analysis.bounds.anytime import refined_bound
from epgcontrol.analysis.bounds.quantities import TRIVIAL_BOUNDS, quantity_of
from epgcontrol.analysis.bounds.result import Bound
from epgcontrol.design.transient.tuning.problem import TuningProblem, highest_value
from epgcontrol.design.transient.tuning.result import Tuning
from epgcontrol.design.transient.tuning.search_space import Settings, Trial
from epgcontrol.simulation.totals import unforced_totals
from epgcontrol.support.errors import NotApplicableError, SolverError
from epgcontrol.support.text import show

# If the best settings fail, those this far down the ranking of the feasible ones are tried.
_FALLBACK_QUANTILES = (0.1, 0.2, 0.5, 0.8)
_NAMES_IN_MESSAGES = {"I": "the peak", "spend": "the spend"}


class _Candidate(NamedTuple):
    """A trial, and what one full simulation shows of it.

    `highest` has the peaks of I, of the spend and of each limited signal. `settling_level` is the
    I at which it should settle.
    """

    trial: Trial
    highest: dict[str, float]
    settling_level: float
    settling_time: float


def verified_result(problem: TuningProblem, best: Settings, feasible: list[Settings]) -> Tuning:
    """Return the tuning for the `best` settings, unless their refined bounds miss the limits.

    Some of the `feasible` settings, which kept to the limits in the search and come best first, are
    then tried in turn. If all miss, the result is the first for which bounds were found.
    """
    to_verify = [best]
    if feasible:
        to_verify += [feasible[int(quantile * len(feasible))] for quantile in _FALLBACK_QUANTILES]
    near_misses = []
    failures = []
    for settings in to_verify:
        try:
            tuning = _bounded_result(problem, _simulated(problem, settings))
        except (NotApplicableError, SolverError) as error:
            failures.append(error)
            continue
        if tuning.feasible:
            return tuning
        near_misses.append(tuning)
    if not near_misses:
        raise SolverError(f"tune found no values that can be verified: {failures[0]}")
    return near_misses[0]


def untuned_result(problem: TuningProblem, starts_above_limits: Mapping[str, float]) -> Tuning:
    """Return the loop as it is, with the reason why no search could help."""
    candidate = _simulated(problem, {})
    shortfall = " and ".join(
        f"{signal} starts at {show(value)} against a limit of {show(problem.limits[signal])}"
        for signal, value in starts_above_limits.items()
    )
    bounds = _trivial_bounds(problem, candidate, reason="no bound was sought")
    return _result(problem, candidate, bounds, f"{shortfall}, which no tuning can change")


def _simulated(problem: TuningProblem, settings: Settings) -> _Candidate:
    trial = problem.space.trial(settings)
    performance = problem.simulate(trial)
    settling_level = problem.settling_level(trial, performance.states[-1])
    highest = {
        signal: highest_value(trial.loop, signal, performance.states)
        for signal in ("I", "spend", *problem.limits)
    }
    return _Candidate(trial, highest, settling_level, performance.settling_time(settling_level))


def _bounded_result(problem: TuningProblem, candidate: _Candidate) -> Tuning:
    """Return the tuning with its refined bounds.

    If a bound cannot be found, this raises. But if the simulation alone shows that a limit is
    broken, no bound is needed, and the tuning gets trivial ones.
    """
    loop = candidate.trial.loop
    try:
        bounds = {
            signal: refined_bound(quantity_of(signal, loop), loop, candidate.trial.start)
            for signal in candidate.highest
        }
    except (NotApplicableError, SolverError) as refusal:
        shortfall = _shortfall(problem, candidate.highest)
        if not shortfall:
            raise
        bounds = _trivial_bounds(problem, candidate, reason=str(refusal))
    else:
        shortfall = _shortfall(problem, {signal: bound.value for signal, bound in bounds.items()})
    return _result(problem, candidate, bounds, shortfall)


def _trivial_bounds(problem: TuningProblem, candidate: _Candidate, reason: str) -> dict[str, Bound]:
    """Return bounds that claim nothing, and give the highest simulated value and the `reason`."""
    bounds = {}
    for signal, highest in candidate.highest.items():
        quantity = quantity_of(signal, candidate.trial.loop)
        bounds[signal] = Bound(
            quantity=quantity,
            value=TRIVIAL_BOUNDS.get(quantity, math.inf),
            ratio=1 / candidate.settling_level if quantity == "peak" else None,
            level=None,
            horizon=float(problem.times[-1]),
            trivial=True,
            reason=f"The highest value simulated is {show(highest)}, but {reason.rstrip('.')}.",
        )
    return bounds


def _shortfall(problem: TuningProblem, highest: Mapping[str, float]) -> str:
    """Describe the limits that these highest values exceed; empty if there are none."""
    return " and ".join(
        f"{_NAMES_IN_MESSAGES.get(signal, signal)} is {show(highest[signal])} against a limit of "
        f"{show(problem.limits[signal])}"
        for signal, excess in problem.relative_excesses(highest).items()
        if excess > 0
    )


def _result(
    problem: TuningProblem, candidate: _Candidate, bounds: dict[str, Bound], shortfall: str
) -> Tuning:
    trial = candidate.trial
    compute_totals = unforced_totals(trial.loop.compiled, trial.start, problem.times[[0, -1]])
    return Tuning(
        feasible=not shortfall,
        params=trial.overrides,
        state=trial.loop.by_name(trial.start),
        peak=bounds["I"],
        spend=bounds["spend"],
        settling_time=candidate.settling_time,
        shortfall=shortfall,
        bounds={signal: bounds[signal] for signal in problem.limits},
        total_spend=compute_totals()["spend"],
    )
