"""Fit an epidemic's transmission rates to a table of reported cases."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np
from scipy import stats

from epgcontrol.epidemics.base import EpidemicContract
from epgcontrol.epidemics.custom import Epidemic
from epgcontrol.estimation.case_data.counts import Counts, written
from epgcontrol.estimation.case_data.reading import CaseTable, ReadingOptions, read_cases
from epgcontrol.estimation.case_fitting.first_state import (
    FirstState,
    first_state,
    steady_ties,
    with_ties,
)
from epgcontrol.estimation.case_fitting.likelihood import case_likelihood
from epgcontrol.estimation.case_fitting.outbreak import Outbreak
from epgcontrol.estimation.fitting.estimates import NormalApproximation, Range
from epgcontrol.estimation.fitting.findings import Findings, maximise_likelihood, panel_for
from epgcontrol.estimation.fitting.likelihood import Likelihood
from epgcontrol.estimation.fitting.noises import Noise
from epgcontrol.estimation.fitting.unknowns import MAX_UNKNOWNS
from epgcontrol.games.base import GameContract
from epgcontrol.plots.fits import Panel
from epgcontrol.support.aliases import Array, MaybeLabelled, Seed
from epgcontrol.support.errors import NotApplicableError, SolverError
from epgcontrol.support.populations import in_group_order, suffixed
from epgcontrol.support.results import Rows
from epgcontrol.support.text import show
from epgcontrol.support.validation import as_array, as_instance, as_vector, refuse_unknown
from epgcontrol.symbolic.tracing.entry_points import interruptible

# The first guess follows the counts, so few other starts are needed.
_STARTS = 3
# Keeps a compartment that is empty out of a divisor.
_TINY = 1e-300
_MISFIT_ADVICE = "Add changes; or the reporting may have changed, or be weekly between zeros."


class _LastState(NamedTuple):
    """The last state at one maximum, with the derivatives and standard errors of its logarithm."""

    point: Array
    values: Array
    log_jacobian: Array
    log_errors: Array


@dataclass(frozen=True, repr=False, eq=False)
class CaseFit(Findings):
    """The result of `fit_cases`.

    Attributes
    ----------
    transmission : ndarray or mapping
        The rate B in each period; with groups, by group.
    state : dict
        The compartments at the end of the last count. With the shares, that is a loop's start.
    periods : tuple of str
        The first day of each period.
    notes : tuple of str
        How the dates and counts were read, and which entries were left out.
    params : mapping
        ``"transmission"``, and the first value of I and of any other compartment that carries the
        disease. With groups, each name ends in its group's.
    intervals, spread, log_likelihood, fits, unidentified
        As for `Fit`. The spread is the size of the noise, by ``"cases"`` or ``"cases_young"``.

    Examples
    --------
    >>> import pandas as pd
    >>> import epgcontrol as epg
    >>> cases = pd.Series([20, 24, 19, 22, None, 21], pd.date_range("2020-03-01", periods=6))
    >>> epg.fit_cases(epg.SIRS(0.1, 0.005), cases, population=10**6).notes
    ('Blank entries were left out (1: 2020-03-05).',)
    """

    transmission: Array | Mapping[str, Array]
    state: dict[str, float]
    periods: tuple[str, ...]
    notes: tuple[str, ...]
    _groups: Sequence[str]
    # One for each of the maxima.
    _last_states: Sequence[_LastState]
    _confidence: float

    def labels_for(self, name: str) -> list[str]:
        if np.ndim(self.params[name]):
            return [f"{name} from {day}" for day in self.periods]
        return [f"first {name}"]

    def printed_rows(self) -> Rows:
        yield from super().printed_rows()
        yield "last state", self.state
        yield from (("data", note) for note in self.notes)

    def draw(self, runs: int, periods: Sequence[int], seed: Seed = 0) -> dict[str, Array]:
        """Return so many likely sets of ``betas`` and of the last state, for `sweep`'s `sample`.

        `periods` says, for each strategy of your game, the period whose rate is its beta.
        """
        draws = self.draw_estimates(runs, seed)
        states = self._states_at(self.best_point + draws.steps)
        return self._as_betas(draws.params, periods) | dict(zip(self.state, states.T, strict=True))

    def ranges(self, periods: Sequence[int]) -> dict[str, Range]:
        """Return the intervals of ``betas`` and of the last state, as `worst_case`'s `ranges`.

        `periods` is as for `draw`.
        """
        self.require_identified("ranges")
        names = [suffixed("transmission", group) for group in self._groups]
        ends = self._as_betas({name: self.intervals[name].T for name in names}, periods)
        quantile = stats.norm.isf((1 - self._confidence) / 2)
        state_ends = [
            last.values * np.exp(side * quantile * last.log_errors)
            for last in self._last_states
            for side in (-1, 1)
        ]
        for name, values in zip(self.state, np.transpose(state_ends), strict=True):
            ends[name] = np.array([values.min(), values.max()])
        return {name: tuple(pair.tolist()) for name, pair in ends.items()}

    def require_identified(self, purpose: str) -> None:
        if _unidentified_rates(self):
            raise NotApplicableError(
                f"{purpose} needs rates that the counts can tell, and they cannot tell "
                f"{show(_unidentified_rates(self))}; pass more counts, or fewer changes."
            )

    def _as_betas(self, rates: Mapping[str, Array], periods: Sequence[int]) -> dict[str, Array]:
        """Pick these periods' columns from each group's rates, and name them as a game does."""
        refuse_unknown("period", map(str, np.ravel(periods)), map(str, range(len(self.periods))))
        return {
            suffixed("betas", group): rates[suffixed("transmission", group)][:, list(periods)]
            for group in self._groups
        }

    def _states_at(self, points: Array) -> Array:
        """Return the last state for each point, to first order about the nearest maximum."""
        distances = [np.linalg.norm(points - last.point, axis=1) for last in self._last_states]
        nearest = np.argmin(distances, axis=0)
        states = np.empty((len(points), len(self.state)))
        for number, last in enumerate(self._last_states):
            steps = points[nearest == number] - last.point
            states[nearest == number] = last.values * np.exp(steps @ last.log_jacobian)
        return states


@interruptible
def fit_cases(
    epidemic: Epidemic | GameContract,
    cases: MaybeLabelled,
    population: float | Mapping[str, float],
    reporting: float | Mapping[str, float] = 1,
    changes: Sequence[object] = (),
    cumulative: bool | Literal["no"] = False,
    *,
    week: Literal["start", "end"] | None = None,
    absent: Literal["missing", "zero"] = "missing",
    initial_state: Mapping[str, float] | None = None,
    confidence: float = 0.95,
    calendar: Literal["iso", "mmwr"] | None = None,
    keep: bool | Sequence[object] = False,
) -> CaseFit:
    """Estimate a transmission rate for each period, and the state at the end, from reported cases.

    The dates in `changes` divide the time into periods. A count is taken to be negative binomial,
    about the reported share of the new infections on the days that it covers. This function needs
    the ``pandas`` extra.

    Parameters
    ----------
    epidemic : Epidemic, Game or Groups
        Given by flows, with rates per day. Its other rates are taken as they are, and any other
        inputs as zero.
    cases : pandas.Series or pandas.DataFrame
        Daily or weekly counts by date; with groups, a column for each. Dates may be timestamps,
        periods, numbered weeks or text, and counts may be text. Blank and negative counts, outliers
        and wrong totals are left out, and the result's `notes` say so.
    population : float or mapping
        How many people there are in all, or in each group.
    reporting : float or mapping, optional
        The share of infections that are reported. The counts cannot tell it.
    changes : sequence of dates, optional
        The first day of each period after the first.
    cumulative : bool or "no", optional
        Whether the counts are running totals. Counts that look so are refused, unless this is True
        or ``"no"``.
    week : {"start", "end"}, optional
        For weekly counts on plain dates, whether a date is its week's first day or its last.
    absent : {"missing", "zero"}, optional
        What a date without a row means.
    initial_state : mapping, optional
        Those who are not susceptible at first, as in ``{"R": 0.3}``. The infected compartments
        that it does not name are estimated.
    confidence : float, optional
        The confidence level of the intervals.
    calendar : {"iso", "mmwr"}, optional
        Whether numbered weeks are ISO weeks, from Monday, or the US CDC's, from Sunday. Without it
        they are ISO weeks, and labels that might be months are refused.
    keep : bool or sequence of dates, optional
        The entries to keep even if they look wrong; True keeps all.

    Examples
    --------
    >>> import pandas as pd
    >>> import epgcontrol as epg
    >>> cases = pd.Series([100, 200, 400, 800], [f"2020-W{week}" for week in range(10, 14)])
    >>> epg.fit_cases(epg.SIRS(0.1, 0.005), cases, population=10**9).transmission.round(3)
    array([0.199])
    """
    model = as_instance(
        "epidemic",
        getattr(epidemic, "epidemic", epidemic),
        EpidemicContract,
        "one such as SIRS(0.1, 0.005)",
    )
    # The state I_young gives the group "young", and a plain I gives "".
    groups = [model.states[k].removeprefix("I").removeprefix("_") for k in model.infectious]
    options = ReadingOptions(cumulative, week, absent, calendar, keep)
    table = read_cases(cases, groups, options, changes)
    people_seen = _people_seen(model, groups, population, reporting, table.columns)
    edges = _period_edges(table)
    block = _outbreak(model, groups, periods=len(edges) - 1)
    start = first_state(model, initial_state or {})

    def fit_from(start: FirstState) -> CaseFit:
        likelihood = case_likelihood(block, table, people_seen, start, edges)
        return _fit_by_maximum_likelihood(likelihood, block, table, groups, confidence)

    return _fit_with_ties_if_needed(fit_from, block, start)


def _fit_with_ties_if_needed(
    fit_from: Callable[[FirstState], CaseFit], block: Outbreak, start: FirstState
) -> CaseFit:
    """Fit freely. If a rate is unidentified, fit again with the infected compartments tied.

    A few counts may not tell a rate from the first ratios of those compartments, such as E to I.
    The ratios are nuisance parameters, so they are then fixed at those of steady growth.
    """
    fit = fit_from(start)
    if not _unidentified_rates(fit):
        return fit
    ties = steady_ties(block, start, fit.maxima[0].approximation.unknowns.guesses)
    tied_fit = fit_from(with_ties(start, ties)) if ties else fit
    if _unidentified_rates(tied_fit):
        return fit

    params = dict(tied_fit.params)
    intervals = dict(tied_fit.intervals)
    for name, (leader, ratio) in ties.items():
        params[name] = ratio * params[leader]
        intervals[name] = tuple(ratio * end for end in intervals[leader])
    assumed = ", ".join(f"{name} = {tie.ratio:.3g} {tie.leader}" for name, tie in ties.items())
    note = (
        f"The counts cannot tell the rates from the first state, so the fit assumes {assumed} at "
        "first, as in steady growth or decline. To assume otherwise, pass initial_state."
    )
    return replace(tied_fit, params=params, intervals=intervals, notes=(*tied_fit.notes, note))


def _unidentified_rates(fit: CaseFit) -> list[str]:
    return [label for label in fit.unidentified if label.startswith("transmission")]


def _fit_by_maximum_likelihood(
    likelihood: Likelihood, block: Outbreak, table: CaseTable, groups: list[str], confidence: float
) -> CaseFit:
    model = block.epidemic
    outputs = block.output_labels
    try:
        findings = maximise_likelihood(
            likelihood, outputs, starts=_STARTS, confidence=confidence, advice=_MISFIT_ADVICE
        )
    except SolverError as error:
        raise SolverError(
            f"no transmission rate lets the epidemic follow the counts; check that its rates, "
            f"{show(dict(model.params))}, are per day."
        ) from error

    last_states = [_last_state(likelihood, maximum.approximation) for maximum in findings.maxima]
    prediction = likelihood.predictions.at(findings.best_point)
    panels = []
    for group, output, counts, noise, means in zip(
        groups, outputs, table.columns, likelihood.noises, prediction.means, strict=True
    ):
        dispersion = findings.spread[output]
        panels.append(_panel(group, counts, noise, dispersion, means.values, confidence))
    rates = {group: findings.params[suffixed("transmission", group)] for group in groups}
    return CaseFit(
        **findings.fields_with(panels),
        # One population is one group without a name, and its rates need no mapping.
        transmission=rates.get("", rates),
        state=dict(zip(model.states, last_states[0].values.tolist(), strict=True)),
        periods=tuple(written(day) for day in (table.first_day, *table.changes)),
        notes=table.notes,
        _groups=groups,
        _last_states=last_states,
        _confidence=confidence,
    )


def _last_state(likelihood: Likelihood, approximation: NormalApproximation) -> _LastState:
    """Carry the uncertainty at one maximum over to the last state, by the delta method."""
    state = likelihood.predictions.at(approximation.point).last_state
    log_jacobian = state.derivatives / np.maximum(state.values, _TINY)
    log_errors = np.linalg.norm(approximation.root @ log_jacobian, axis=0)
    return _LastState(approximation.point, state.values.clip(0), log_jacobian, log_errors)


def _people_seen(
    model: EpidemicContract,
    groups: list[str],
    population: float | Mapping[str, float],
    reporting: float | Mapping[str, float],
    columns: list[Counts],
) -> Array:
    """Return how many cases each group would report if all of it fell ill."""
    people = as_array("population", in_group_order("population", population, groups))
    if people.ndim == 0:
        people = people * model.sizes
    shares = as_array("reporting", in_group_order("reporting", reporting, groups))
    if shares.ndim == 0:
        shares = np.full(len(groups), shares)
    if not 0 < shares.min() <= shares.max() <= 1:
        raise ValueError(
            f"reporting = {show(reporting)} is no share; pass one above 0 and at most 1."
        )
    people_seen = as_vector("population", people, len(groups))
    people_seen = people_seen * as_vector("reporting", shares, len(groups))
    for counts, most in zip(columns, people_seen, strict=True):
        # People may fall ill again, so a count that covers several weeks is judged by the week.
        weeks = np.maximum(counts.lengths / 7, 1)
        if (counts.values / weeks).max() > most:
            raise ValueError(
                f"cases has a count of {show(counts.values.max())}, and population = "
                f"{show(population)} with reporting = {show(reporting)} "
                f"allows {show(most)}; pass the number of people, and not of thousands or millions."
            )
    return people_seen


def _period_edges(table: CaseTable) -> Array:
    """Return the boundaries of the periods, in days from the first count."""
    edges = np.concatenate([[table.first_day], table.changes, [table.end_day]])
    if not (np.diff(edges) > 0).all():
        raise ValueError(
            f"changes = {show([written(day) for day in table.changes])} must be distinct dates "
            f"after {written(table.first_day)}, and up to {written(table.end_day - 1)}. "
            f"{' '.join(table.notes)}".strip()
        )
    return edges - table.first_day


def _outbreak(model: EpidemicContract, groups: list[str], periods: int) -> Outbreak:
    if len(groups) * periods + len(model.carriers) > MAX_UNKNOWNS:
        raise ValueError(
            f"changes makes {periods} periods; pass fewer, for at most {MAX_UNKNOWNS} unknowns."
        )
    rates = [suffixed("transmission", group) for group in groups]
    outputs = [suffixed("cases", group) for group in groups]
    return Outbreak(model, rates, outputs, periods)


def _panel(
    group: str, counts: Counts, noise: Noise, dispersion: float, means: Array, confidence: float
) -> Panel:
    # A day's count is drawn at its date, and a week's at its middle day.
    hours = 24 * counts.middles - 12
    dates = np.datetime64(0, "h") + hours.astype("timedelta64[h]")
    label = f"Reported cases, {group}" if group else "Reported cases"
    return panel_for(
        label,
        noise,
        dispersion=dispersion,
        observed_times=dates,
        times=dates,
        means=means,
        confidence=confidence,
    )
