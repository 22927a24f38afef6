"""Fit an epidemic's transmission rates to a table of reported cases."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Literal

import numpy as np
from scipy import sparse, stats
from scipy.ndimage import uniform_filter1d

from epgcontrol.epidemics.base import EpidemicContract
from epgcontrol.epidemics.custom import Epidemic
from epgcontrol.estimation.counts import Counts, read_counts
from epgcontrol.estimation.dates import read_dates, written
from epgcontrol.estimation.findings import MAX_UNKNOWNS, Findings, findings_of, panel_for
from epgcontrol.estimation.maximum import Likelihood
from epgcontrol.estimation.noises import noise_for
from epgcontrol.estimation.outbreak import Outbreak
from epgcontrol.estimation.predictions import Predictions, Unknowns
from epgcontrol.games.base import GameContract
from epgcontrol.numerics.ode.sensitivities import Stretch
from epgcontrol.support.aliases import Array, Numbers, Seed
from epgcontrol.support.errors import SolverError
from epgcontrol.support.optional import import_extra
from epgcontrol.support.populations import in_group_order, suffixed
from epgcontrol.support.results import Rows
from epgcontrol.support.text import show
from epgcontrol.support.validation import (
    as_array,
    as_instance,
    as_number,
    as_vector,
    refuse_unknown,
)
from epgcontrol.symbolic.expressions.building import column
from epgcontrol.symbolic.systems.compilation import compile_system
from epgcontrol.symbolic.tracing.entry_points import interruptible

# A day's new infections are summed by Gauss's rule, which keeps them accurate in any trough.
_NODES, _WEIGHTS = np.array([0.5 - 0.15**0.5, 0.5, 0.5 + 0.15**0.5]), np.array([5, 8, 5]) / 18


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
        The first day of each.
    notes : tuple of str
        What was done with blank, absent, repeated or negative counts.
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

    transmission: Numbers
    state: dict[str, float]
    periods: tuple[str, ...]
    notes: tuple[str, ...]
    _groups: Sequence[str]
    _state_slopes: Array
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
        drawn, steps = self.drawn(runs, seed)
        return self._as_betas(drawn, periods) | self._states_at(steps @ self._state_slopes)

    def ranges(self, periods: Sequence[int]) -> dict[str, tuple[Numbers, Numbers]]:
        """Return the intervals of those, as the `ranges` of `worst_case`."""
        self.require_identified("ranges")
        names = [suffixed("transmission", group) for group in self._groups]
        errors = stats.norm.isf((1 - self._confidence) / 2) * self.errors_of(self._state_slopes)
        ends = self._as_betas({name: self.intervals[name].T for name in names}, periods)
        return {
            name: tuple(pair.tolist())
            for name, pair in (ends | self._states_at(np.outer([-1, 1], errors))).items()
        }

    def _as_betas(self, rates: Mapping[str, Array], periods: Sequence[int]) -> dict[str, Array]:
        refuse_unknown("period", map(str, np.ravel(periods)), map(str, range(len(self.periods))))
        return {
            suffixed("betas", group): rates[suffixed("transmission", group)][:, list(periods)]
            for group in self._groups
        }

    def _states_at(self, changes: Array) -> dict[str, Array]:
        """For rows of changes in the logarithms."""
        return {
            name: value * np.exp(own)
            for (name, value), own in zip(self.state.items(), changes.T, strict=True)
        }


@interruptible
def fit_cases(
    epidemic: Epidemic | GameContract,
    cases: Numbers,
    population: float | Mapping[str, float],
    reporting: float | Mapping[str, float] = 1,
    changes: Sequence[Numbers] = (),
    cumulative: bool | Literal["no"] = False,
    *,
    week: Literal["start", "end"] | None = None,
    absent: Literal["missing", "zero"] = "missing",
    initial_state: Mapping[str, float] | None = None,
    confidence: float = 0.95,
) -> CaseFit:
    """Estimate a transmission rate for each period, and the state at the end, from reported cases.

    A count is taken to be negative binomial, about the reported share of the new infections in its
    period. It needs the ``pandas`` extra.

    Parameters
    ----------
    epidemic : Epidemic, Game or Groups
        Given by flows, with rates per day. Its other rates are taken as they are, and any other
        inputs as zero.
    cases : pandas.Series or pandas.DataFrame
        Daily or weekly counts by date; with groups, a column for each. Dates may be timestamps,
        periods, ISO weeks or text, and counts may be text. Blank and negative counts, and falls of
        a total, are left out.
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
        Those who are not susceptible at first, as in ``{"R": 0.3}``. The infected are estimated.
    confidence : float, optional
        Of the intervals.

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
    groups = [model.states[k].removeprefix("I").removeprefix("_") for k in model.infectious]
    columns = [
        read_counts(name, own, cumulative, week, absent) for name, own in _columns(cases, groups)
    ]
    seen = _people_seen(model, groups, population, reporting, columns)
    first, last = min(own.firsts[0] for own in columns), max(own.ends[-1] for own in columns)
    edges = _edges(changes, first, last)
    rates, outputs = (
        [suffixed(name, group) for group in groups] for name in ("transmission", "cases")
    )
    if len(rates) * (len(edges) - 1) + len(model.carriers) > MAX_UNKNOWNS:
        raise ValueError(
            f"changes makes {len(edges) - 1} periods; pass fewer, for at most {MAX_UNKNOWNS} "
            "unknowns."
        )
    block = Outbreak(model, rates, outputs, len(edges) - 1)
    healthy, moves = _start(model, initial_state or {})
    daily = np.transpose([_daily(own, first, last) for own in columns]) / seen
    guesses = _guesses(block, healthy, moves, daily, edges)
    unknowns = Unknowns(guesses, np.tile([[0], [np.inf]], sum(map(np.size, guesses.values()))))
    start = healthy + sum(moves[name][:, 0] * guesses[name] for name in moves)
    stretches = [
        Stretch(np.r_[begin, (np.arange(begin, end)[:, None] + _NODES).ravel(), end], own[None])
        for (begin, end), own in zip(pairwise(edges), np.eye(len(edges) - 1), strict=True)
    ]
    readings = {
        name: size * _summing(own, first, stretches)
        for name, own, size in zip(outputs, columns, seen, strict=True)
    }
    compiled = compile_system(block, None, {name: guesses[name] for name in rates})
    predictions = Predictions(compiled, unknowns, start, moves, stretches, readings)
    noises = [noise_for("negative_binomial", "cases", own.values) for own in columns]
    for noise, own in zip(noises, columns, strict=True):
        noise.weekdays = own.firsts % 7
    advice = "Add changes; or the reporting may have changed, or be weekly between zeros."
    likelihood, guess = Likelihood(predictions, noises), unknowns.point_of(unknowns.first)
    try:
        found = findings_of(likelihood, [guess], 3, confidence, outputs, advice)
    except SolverError as error:
        raise SolverError(
            f"no transmission rate lets the epidemic follow the counts; check that its rates, "
            f"{show(dict(model.params))}, are per day."
        ) from error
    means, state = predictions(found["_cloud"].point)
    panels = []
    for name, group, own, noise, rows in zip(outputs, groups, columns, noises, means, strict=True):
        dates = np.datetime64(0, "h") + (12 * (own.firsts + own.ends - 1)).astype("timedelta64[h]")
        label = f"Reported cases{group and f', {group}'}"
        panels.append(
            panel_for(label, noise, found["spread"][name], dates, (dates, rows[0]), confidence)
        )
    by_name = {group: found["params"][name] for group, name in zip(groups, rates, strict=True)}
    return CaseFit(
        **found,
        _panels=panels,
        _needed="transmission",
        transmission=by_name.get("", by_name),
        state=dict(zip(model.states, state[0].clip(0).tolist(), strict=True)),
        periods=tuple(written(first + edge) for edge in edges[:-1]),
        notes=tuple(
            f"{group and f'{group}: '}{note}"
            for group, own in zip(groups, columns, strict=True)
            for note in own.notes
        ),
        _groups=groups,
        _state_slopes=state[1:] / np.maximum(state[0], 1e-300),
        _confidence=confidence,
    )


def _columns(cases: Numbers, groups: list[str]) -> list[tuple[str, Numbers]]:
    pandas = import_extra("pandas")
    if isinstance(cases, Mapping):
        cases = pandas.DataFrame(cases) if groups[0] else pandas.Series(cases)
    if not isinstance(cases, pandas.Series | pandas.DataFrame):
        raise TypeError(f"cases = {show(cases)} has no dates; pass pd.Series(counts, index=dates).")
    table = cases.to_frame() if cases.ndim == 1 else cases
    if groups[0] and cases.ndim == 2:
        table = table.rename(columns=str)
        if set(groups) <= set(table.columns):
            return [(f"cases[{group!r}]", table[group]) for group in groups]
    elif table.shape[1] == 1 == len(groups):
        return [("cases", table.iloc[:, 0])]
    wanted = (
        f"a column for each of {show(groups)}" if groups[0] else "one of them, as table['cases']"
    )
    raise ValueError(
        f"cases has the columns {show(list(table.columns))}; pass {wanted}, with the dates as the "
        "index."
    )


def _people_seen(
    model: EpidemicContract,
    groups: list[str],
    population: Numbers,
    reporting: Numbers,
    columns: list[Counts],
) -> Array:
    """How many cases each group would report if all of it fell ill."""
    heads, shares = (
        as_array(name, in_group_order(name, value, groups))
        for name, value in (("population", population), ("reporting", reporting))
    )
    heads = as_vector("population", heads * (1 if heads.ndim else model.sizes), len(groups))
    if not 0 < shares.min() <= shares.max() <= 1:
        raise ValueError(
            f"reporting = {show(reporting)} is no share; pass one above 0 and at most 1."
        )
    seen = heads * as_vector(
        "reporting", shares if shares.ndim else shares * np.ones(len(groups)), len(groups)
    )
    for own, most in zip(columns, seen, strict=True):
        if (own.values / np.maximum((own.ends - own.firsts) / 7, 1)).max() > most:
            raise ValueError(
                f"cases has a count of {show(own.values.max())}, and population = "
                f"{show(population)} with reporting = {show(reporting)} "
                f"allows {show(most)}; pass the number of people, and not of thousands or millions."
            )
    return seen


def _edges(changes: Numbers, first: int, last: int) -> Array:
    """The ends of the periods, in days from the first."""
    labels = list(changes) if np.ndim(changes) else [changes]
    days = np.sort(read_dates("changes", labels)[0]) if labels else np.empty(0, dtype=int)
    if not (np.diff(edges := np.r_[first, days, last]) > 0).all():
        raise ValueError(
            f"changes = {show(list(map(written, days)))} must be distinct dates after "
            f"{written(first)}, and up to {written(last - 1)}."
        )
    return edges - first


def _start(model: EpidemicContract, given: Mapping[str, float]) -> tuple[Array, dict[str, Array]]:
    """The state before anybody is ill, and how it changes with each carrier."""
    size, (y, u) = len(model.states), model.trial_points()[0]
    if not (routes := model.infections_among(model.flows_of(column(y), column(u), model.params))):
        raise ValueError(
            "epidemic has no flow of new infections; give Epidemic its dynamics as flows."
        )
    well = [index for index in range(size) if index not in model.carriers]
    names = {name: np.flatnonzero(weights) for name, weights in model.overall.items()}
    names |= {name: np.array([index]) for index, name in enumerate(model.states)}
    names = {name: places for name, places in names.items() if set(places) <= set(well)}
    refuse_unknown("compartment in initial_state:", given, names)
    fractions = np.zeros(size)
    for name in filter(given.__contains__, names):  # A group's own value comes last.
        fractions[names[name]] = as_number(f"initial_state[{name!r}]", given[name])
    each, healthy = np.eye(size, size + len(model.groups)), np.zeros(size)
    moves: dict[str, Array] = {}
    for own in model.groups:
        source = max(source for source, target in routes if own.start <= target < own.stop)
        shifts = each[:, :size] - each[:, [source]]
        healthy += each[:, source] + shifts[:, own] @ fractions[own]
        carriers = (index for index in model.carriers if own.start <= index < own.stop)
        moves |= {model.states[index]: shifts[:, [index]] for index in carriers}
    return healthy, moves


def _daily(counts: Counts, first: int, last: int) -> Array:
    """A smooth positive count for each day."""
    middles = (counts.firsts + counts.ends) / 2
    rates = (counts.values + 0.3) / (counts.ends - counts.firsts)
    return uniform_filter1d(
        np.interp(np.arange(first, last) + 0.5, middles, rates), 7, mode="nearest"
    )


def _guesses(
    block: Outbreak, healthy: Array, moves: Mapping[str, Array], daily: Array, edges: Array
) -> dict[str, Numbers]:
    """Drive the epidemic with the counts; a rate is the cases over what B = 1 would give."""
    model = block.epidemic
    homes = [
        next(k for k, own in enumerate(model.groups) if own.start <= index < own.stop)
        for index in model.carriers
    ]
    infected = {
        model.states[index]: float(min(4 * daily[0, home], 0.05))
        for index, home in zip(model.carriers, homes, strict=True)
    }
    unit = block.driven_by(
        healthy + sum(moves[name][:, 0] * value for name, value in infected.items()), daily
    )
    rates = [
        np.median(daily[begin:end] / np.maximum(unit[begin:end], 1e-30), axis=0)
        for begin, end in pairwise(edges)
    ]
    return (
        dict(
            zip(
                block.defaults,
                np.nan_to_num(np.transpose(rates), nan=0.2).clip(1e-3, 20),
                strict=True,
            )
        )
        | infected
    )


def _summing(counts: Counts, first: int, stretches: Sequence[Stretch]) -> Numbers:
    """The matrix that takes the incidence at all times to the infections in each count's period."""
    times = np.concatenate([own.times for own in stretches])
    weights = np.concatenate(
        [np.r_[0, np.tile(_WEIGHTS, len(own.times) // 3), 0] for own in stretches]
    )
    rows = np.searchsorted(counts.firsts - first, times, side="right") - 1
    within = (rows >= 0) & (times < (counts.ends - first)[rows])
    return sparse.csr_array(
        (weights[within], (rows[within], np.flatnonzero(within))), (len(counts.values), len(times))
    )
