"""The likelihood of reported cases, for an epidemic whose transmission steps at known dates.

A count is negative binomial, about the reported share of the new infections on the days that it
covers. A *period* here is the time from one change of transmission to the next. The unknowns are
each group's rate B in each period, and the first values of the infected compartments.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.ndimage import uniform_filter1d

from epgcontrol.estimation.case_data.counts import Counts
from epgcontrol.estimation.case_data.reading import CaseTable
from epgcontrol.estimation.case_fitting.first_state import FirstState
from epgcontrol.estimation.case_fitting.outbreak import LEAST_INCIDENCE, Outbreak
from epgcontrol.estimation.fitting.likelihood import Likelihood
from epgcontrol.estimation.fitting.noises import Noise, noise_for
from epgcontrol.estimation.fitting.predictions import Predictions
from epgcontrol.estimation.fitting.unknowns import Unknowns
from epgcontrol.numerics.ode.times_and_inputs import InputSignal
from epgcontrol.support.aliases import Array, Params
from epgcontrol.symbolic.systems.compilation import compile_system

# A day's new infections are summed by Gauss's rule, which keeps them accurate in any trough.
_NODES = np.array([0.5 - 0.15**0.5, 0.5, 0.5 + 0.15**0.5])
_WEIGHTS = np.array([5, 8, 5]) / 18
# First guesses: an infected compartment holds so many days' infections, but at most this fraction.
_DAYS_INFECTED = 4
_MOST_INFECTED = 0.05
# A guessed rate B lies within these, per day.
_GUESSED_RATE_LIMITS = (1e-3, 20)
# The guess of B if the counts suggest none.
_FALLBACK_RATE = 0.2
# For the guesses, each count is raised by this much, and they are averaged over so many days.
_COUNT_OFFSET = 0.3
_SMOOTHING_DAYS = 7


def case_likelihood(
    block: Outbreak, table: CaseTable, people_seen: Array, start: FirstState, edges: Array
) -> Likelihood:
    """Return the likelihood of the table's counts, with first guesses that follow them.

    `people_seen` is how many cases each group would report if all of it fell ill. `edges` are the
    boundaries of the periods, in days from the first count.
    """
    incidence = np.transpose([_smooth_daily(counts, table) for counts in table.columns])
    guesses = _first_guesses(block, start, incidence / people_seen, edges)
    unknown_count = sum(np.size(guess) for guess in guesses.values())
    unknowns = Unknowns(guesses, np.tile([[0], [np.inf]], unknown_count))

    stretches = _stretches(edges)
    summing_matrices = {
        output: people * _summing_matrix(counts, table.first_day, stretches)
        for output, counts, people in zip(
            block.output_labels, table.columns, people_seen, strict=True
        )
    }
    compiled = compile_system(block, None, {name: guesses[name] for name in block.defaults})
    predictions = Predictions(
        compiled,
        unknowns,
        start=start.at(guesses),
        start_jacobians=start.jacobians,
        stretches=stretches,
        measurement_matrices=summing_matrices,
    )
    return Likelihood(predictions, [_noise(counts) for counts in table.columns])


def _noise(counts: Counts) -> Noise:
    noise = noise_for("negative_binomial", "cases", counts.values)
    noise.weekdays = counts.firsts % 7
    return noise


def _smooth_daily(counts: Counts, table: CaseTable) -> Array:
    """Return a smooth positive count for each day."""
    noons = np.arange(table.first_day, table.end_day) + 0.5
    rates = (counts.values + _COUNT_OFFSET) / counts.lengths
    daily = np.interp(noons, counts.middles, rates)
    return uniform_filter1d(daily, _SMOOTHING_DAYS, mode="nearest")


def _first_guesses(block: Outbreak, start: FirstState, incidence: Array, edges: Array) -> Params:
    """Return guesses of the rates and of the infected, from each day's `incidence` by group.

    The epidemic is driven with that incidence. B is then its ratio to what B = 1 would give.
    """
    model = block.epidemic
    infected = {}
    for group, first_incidence in zip(model.groups, incidence[0], strict=True):
        for name in model.states[group]:
            if name in start.jacobians:
                infected[name] = float(min(_DAYS_INFECTED * first_incidence, _MOST_INFECTED))

    unit_incidence = block.unit_incidence_along(start.at(infected), incidence)
    ratios = incidence / np.maximum(unit_incidence, LEAST_INCIDENCE)
    by_period = [np.median(ratios[begin:end], axis=0) for begin, end in pairwise(edges)]
    by_group = np.nan_to_num(np.transpose(by_period), nan=_FALLBACK_RATE)
    by_group = by_group.clip(*_GUESSED_RATE_LIMITS)
    return dict(zip(block.defaults, by_group, strict=True)) | infected


def _stretches(edges: Array) -> list[InputSignal]:
    """Return each period's ends and daily nodes, with the input that selects its rate."""
    stretches = []
    for (begin, end), selector in zip(pairwise(edges), np.eye(len(edges) - 1), strict=True):
        nodes = np.arange(begin, end)[:, None] + _NODES
        stretches.append(
            InputSignal(np.concatenate([[begin], nodes.ravel(), [end]]), selector[None])
        )
    return stretches


def _summing_matrix(
    counts: Counts, first_day: int, stretches: Sequence[InputSignal]
) -> sparse.csr_array:
    """Return the matrix that integrates the incidence, given at all times, over each count."""
    times = np.concatenate([stretch.times for stretch in stretches])
    # The two ends of a stretch are no nodes, and have no weight.
    day_counts = [len(stretch.times[1:-1]) // len(_NODES) for stretch in stretches]
    weights = np.concatenate([np.pad(np.tile(_WEIGHTS, days), 1) for days in day_counts])
    rows = np.searchsorted(counts.firsts - first_day, times, side="right") - 1
    is_counted = (rows >= 0) & (times < (counts.ends - first_day)[rows])
    places = (rows[is_counted], np.flatnonzero(is_counted))
    return sparse.csr_array((weights[is_counted], places), (len(counts), len(times)))
