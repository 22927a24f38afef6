"""The likelihood of reported cases, for an epidemic whose transmission steps at known dates.

A count is negative binomial, about the reported share of the new infections in its period. The
unknowns are each group's rate in each period, and the first values of the infected compartments.
"""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.ndimage import uniform_filter1d

from epgcontrol.epidemics.base import EpidemicContract
from epgcontrol.estimation.case_data.counts import Counts
from epgcontrol.estimation.case_data.reading import CaseTable
from epgcontrol.estimation.case_fitting.outbreak import Outbreak
from epgcontrol.estimation.fitting.likelihood import Likelihood
from epgcontrol.estimation.fitting.noises import Noise, noise_for
from epgcontrol.estimation.fitting.predictions import Predictions, Unknowns
from epgcontrol.numerics.ode.sensitivities import Stretch
from epgcontrol.support.aliases import Array, Params
from epgcontrol.support.text import show
from epgcontrol.support.validation import as_nonnegative, refuse_unknown
from epgcontrol.symbolic.expressions.building import column
from epgcontrol.symbolic.systems.compilation import compile_system

# A day's new infections are summed by Gauss's rule, which keeps them accurate in any trough.
_NODES = np.array([0.5 - 0.15**0.5, 0.5, 0.5 + 0.15**0.5])
_WEIGHTS = np.array([5, 8, 5]) / 18
# First guesses: an infected compartment holds so many days' infections, but at most this fraction.
_DAYS_INFECTED = 4
_MOST_INFECTED = 0.05


class FirstState(NamedTuple):
    """The `known` part of the first state, and its derivative by each unknown compartment."""

    known: Array
    moves: dict[str, Array]

    def at(self, values: Params) -> Array:
        return self.known + sum(move[:, 0] * values[name] for name, move in self.moves.items())


class Tie(NamedTuple):
    """The first value of a compartment is `ratio` times that of its `leader`."""

    leader: str
    ratio: float


def steady_ties(block: Outbreak, start: FirstState, guesses: Params) -> dict[str, Tie]:
    """Tie each group's unknown compartments to one, in the proportions of steady growth."""
    model = block.epidemic
    first_rates = np.array([guesses[name][0] for name in block.defaults])
    mix = dict(zip(model.states, block.steady_mix(start.at(guesses), first_rates), strict=True))
    ties = {}
    for group in model.groups:
        names = [name for name in model.states[group] if name in start.moves]
        names.sort(key=mix.__getitem__, reverse=True)
        for name in names[1:]:
            # A group that the others do not reach has no part in the eigenvector.
            ratio = mix[name] / mix[names[0]] if mix[names[0]] > 0 else 1.0
            ties[name] = Tie(names[0], float(ratio))
    return ties


def with_ties(start: FirstState, ties: Mapping[str, Tie]) -> FirstState:
    """The first state in which each tied compartment moves with its leader."""
    moves = {name: move for name, move in start.moves.items() if name not in ties}
    for name, tie in ties.items():
        moves[tie.leader] = moves[tie.leader] + tie.ratio * start.moves[name]
    return FirstState(start.known, moves)


def first_state(model: EpidemicContract, initial_state: Mapping[str, float]) -> FirstState:
    """Everybody is susceptible but those in `initial_state`, and the infected to be estimated."""
    fractions = _given_fractions(model, initial_state)
    size = len(model.states)
    # A group's susceptibles may be no state, and then have an index beyond the states.
    identity = np.eye(size, size + len(model.groups))
    known = np.zeros(size)
    moves = {}
    for group, susceptible in zip(model.groups, _susceptibles(model), strict=True):
        transfers = identity[:, :size] - identity[:, [susceptible]]
        known += identity[:, susceptible]
        for index in range(group.start, group.stop):
            if index in fractions:
                known += transfers[:, index] * fractions[index]
            elif index in model.carriers:
                moves[model.states[index]] = transfers[:, [index]]

    if known.min() < 0 or model.totals(known).max() > 1 + 1e-9:
        raise ValueError(
            f"initial_state has {show(initial_state)}, which is more than everybody; pass "
            "fractions of the population, not counts."
        )
    if not moves and not known[model.carriers].any():
        raise ValueError(
            f"initial_state has {show(initial_state)}, so nobody is infected; leave one of them "
            "out, to have it estimated."
        )
    return FirstState(known, moves)


def _susceptibles(model: EpidemicContract) -> list[int]:
    """The compartment of each group from which people fall ill."""
    state, inputs = model.trial_points()[0]
    routes = model.infection_routes(model.flows_of(column(state), column(inputs), model.params))
    if not routes:
        raise ValueError(
            "epidemic has no flow of new infections; give Epidemic its dynamics as flows."
        )
    return [
        max(source for source, target in routes if group.start <= target < group.stop)
        for group in model.groups
    ]


def _given_fractions(
    model: EpidemicContract, initial_state: Mapping[str, float]
) -> dict[int, float]:
    """By index of the state. A name such as R sets every group, and R_old then overrides it."""
    indices = {
        name: np.flatnonzero(weights).tolist() for name, weights in model.overall_weights.items()
    }
    indices |= {name: [index] for index, name in enumerate(model.states)}
    refuse_unknown("compartment in initial_state:", initial_state, indices)
    fractions: dict[int, float] = {}
    for name in indices:
        if name in initial_state:
            value = as_nonnegative(f"initial_state[{name!r}]", initial_state[name])
            fractions |= dict.fromkeys(indices[name], value)
    return fractions


def case_likelihood(
    block: Outbreak, table: CaseTable, people_seen: Array, start: FirstState, edges: Array
) -> Likelihood:
    """`edges` are the ends of the periods, in days from the first count.

    `people_seen` is how many cases each group would report if all of it fell ill.
    """
    incidence = np.transpose([_smooth_daily(counts, table) for counts in table.columns])
    guesses = _first_guesses(block, start, incidence / people_seen, edges)
    unknown_count = sum(np.size(guess) for guess in guesses.values())
    unknowns = Unknowns(guesses, np.tile([[0], [np.inf]], unknown_count))

    stretches = _stretches(edges)
    readings = {
        output: people * _summing_matrix(counts, table.first_day, stretches)
        for output, counts, people in zip(
            block.output_labels, table.columns, people_seen, strict=True
        )
    }
    compiled = compile_system(block, None, {name: guesses[name] for name in block.defaults})
    predictions = Predictions(
        compiled, unknowns, start.at(guesses), start.moves, stretches, readings
    )
    return Likelihood(predictions, [_noise(counts) for counts in table.columns])


def _noise(counts: Counts) -> Noise:
    noise = noise_for("negative_binomial", "cases", counts.values)
    noise.weekdays = counts.firsts % 7
    return noise


def _smooth_daily(counts: Counts, table: CaseTable) -> Array:
    """A smooth positive count for each day."""
    noons = np.arange(table.first_day, table.end_day) + 0.5
    rates = (counts.values + 0.3) / counts.lengths
    return uniform_filter1d(np.interp(noons, counts.middles, rates), 7, mode="nearest")


def _first_guesses(block: Outbreak, start: FirstState, incidence: Array, edges: Array) -> Params:
    """Drive the epidemic with the counts; a rate is the incidence over what B = 1 would give."""
    model = block.epidemic
    infected = {}
    for group, first_incidence in zip(model.groups, incidence[0], strict=True):
        for name in model.states[group]:
            if name in start.moves:
                infected[name] = float(min(_DAYS_INFECTED * first_incidence, _MOST_INFECTED))

    ratios = incidence / np.maximum(block.driven_by(start.at(infected), incidence), 1e-30)
    by_period = [np.median(ratios[begin:end], axis=0) for begin, end in pairwise(edges)]
    by_group = np.nan_to_num(np.transpose(by_period), nan=0.2).clip(1e-3, 20)
    return dict(zip(block.defaults, by_group, strict=True)) | infected


def _stretches(edges: Array) -> list[Stretch]:
    """For each period, its ends and every day's nodes, with the input that selects its rate."""
    stretches = []
    for (begin, end), selector in zip(pairwise(edges), np.eye(len(edges) - 1), strict=True):
        nodes = np.arange(begin, end)[:, None] + _NODES
        stretches.append(Stretch(np.concatenate([[begin], nodes.ravel(), [end]]), selector[None]))
    return stretches


def _summing_matrix(
    counts: Counts, first_day: int, stretches: Sequence[Stretch]
) -> sparse.csr_array:
    """The matrix that takes the incidence at all times to the infections in each count's period."""
    times = np.concatenate([stretch.times for stretch in stretches])
    # The two ends of a stretch are no nodes, and have no weight.
    weights = np.concatenate(
        [np.pad(np.tile(_WEIGHTS, len(stretch.times) // 3), 1) for stretch in stretches]
    )
    rows = np.searchsorted(counts.firsts - first_day, times, side="right") - 1
    is_counted = (rows >= 0) & (times < (counts.ends - first_day)[rows])
    places = (rows[is_counted], np.flatnonzero(is_counted))
    return sparse.csr_array((weights[is_counted], places), (len(counts), len(times)))
