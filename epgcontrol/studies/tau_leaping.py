"""Midpoint tau-leaping, for many replicates of a finite population at once.

In a leap of length τ, every agent follows a Markov chain whose rates are frozen at the leap's
midpoint, as the mean equations predict it [1]. The agents that start in one place then spread by
one multinomial draw. So no count turns negative, the cost does not depend on the number of agents,
and the mean is right to second order in τ. The planner's states take a step of the midpoint rule.

The noise is right to first order only, which biases the chance of extinction. So where few are
infectious, the rare moves between compartments are left out of the leap, as the critical reactions
are in [2]. They are drawn one at a time, exactly, by Gillespie's direct method [3].

Libraries for stochastic reaction networks do not serve: here the rates depend on a mechanism with
differential equations of its own, and all the replicates advance together as arrays.

[1] D. T. Gillespie, "Approximate accelerated stochastic simulation of chemically reacting
    systems", J. Chem. Phys. 115, 2001.
[2] Y. Cao, D. T. Gillespie and L. R. Petzold, "Avoiding negative populations in explicit Poisson
    tau-leaping", J. Chem. Phys. 123, 2005.
[3] D. T. Gillespie, "Exact stochastic simulation of coupled chemical reactions", J. Phys. Chem. 81,
    1977.
"""

from typing import NamedTuple

import numpy as np

from epgcontrol.loop.parts import LoopParts
from epgcontrol.studies.agent_chains import (
    AgentChains,
    PopulationState,
    Rates,
    group_of_each_compartment,
    transition_probabilities,
)
from epgcontrol.studies.reported_cases import CaseReporter
from epgcontrol.support.aliases import Array
from epgcontrol.support.errors import NotApplicableError

# A leap is so short that no agent is expected to move more often than this, at its first rates.
_MOST_EXPECTED_MOVES = 0.25
# If the rates at the midpoint exceed that limit by this factor, the leap is shortened by it.
_RETRY_FACTOR = 4
# Rare moves are drawn one at a time in a replicate that has at most this many infectious agents.
_FEW_INFECTIOUS = 12
# A move is rare if a leap is expected to hold at most this many of its kind.
_RARE_COUNT = 3


class _RareMoves(NamedTuple):
    """The replicates that are still drawing a leap's rare moves, with a first index for each.

    `is_rare[k, i, j]` says whether the move from compartment i to j is drawn singly in the k-th of
    them. `half_of_common_change` is half of what the leap's other moves did to the counts.
    """

    replicates: Array
    is_rare: Array
    half_of_common_change: Array
    time_left: Array

    def only(self, kept: Array) -> "_RareMoves":
        """Return the entries at the indices `kept`."""
        return _RareMoves(*[field.take(kept, axis=0) for field in self])


class Replicates:
    """Replicates of a loop from `closed_loop`, each with `population` agents, all from one start.

    Every array of counts or states has a row for each replicate.

    Attributes
    ----------
    extinction_day : ndarray
        Since when the disease has been extinct in each replicate; infinite if it is not.
    held_days : ndarray
        For how long the mechanism has been outside its domain in each, while the disease lasted.
    """

    def __init__(
        self,
        loop: LoopParts,
        start: Array,
        population: int,
        replicates: int,
        rng: np.random.Generator,
    ) -> None:
        _require_flows(loop, start)
        populations = loop.game.populations
        group_sizes = _whole_counts(populations.sizes, population)
        # For each compartment, and for each strategy, the number of agents in its group.
        self._compartment_totals = group_sizes[group_of_each_compartment(loop.game.epidemic)]
        self._strategy_totals = np.repeat(group_sizes, populations.counts)
        if not group_sizes.all():
            raise ValueError(f"population = {population} leaves a group without anybody; raise it.")

        self._loop = loop
        self._rng = rng
        self._chains = AgentChains(loop, self._compartment_totals)
        self._reporter = CaseReporter(loop, group_sizes, replicates, rng) if loop.observer else None
        self._is_diagonal = np.eye(len(self._compartment_totals), dtype=bool)

        one_row_each = (replicates, 1)
        self._compartments = np.tile(_compartment_counts(loop, start, group_sizes), one_row_each)
        self._strategies = np.tile(_strategy_counts(loop, start, group_sizes), one_row_each)
        self._planner = np.tile(start[loop.planner_states], one_row_each)
        self.extinction_day = np.full(replicates, np.inf)
        self.held_days = np.zeros(replicates)

    def take_outputs(self) -> Array:
        """Return the loop's outputs. The reported cases are their mean rate since the last call."""
        reported = self._reporter.take_mean_rate() if self._reporter else 0.0
        return self._chains.outputs(self._state(), reported)

    def record_extinctions(self, day: float) -> None:
        """Bring `extinction_day` up to date, given that it is now `day`."""
        self._record_extinctions(self._chains.rates(self._state(), day), day)

    def leap(self, day: float, longest: float) -> float:
        """Advance from `day` by `longest` days over a whole number, and return the days taken."""
        start = self._state()
        start_rates = self._chains.rates(start, day)
        self._record_extinctions(start_rates, day)
        expected_moves = longest * start_rates.fastest_exit
        length = longest / np.ceil(max(1, expected_moves / _MOST_EXPECTED_MOVES))

        midpoint = self._mean_state_after(length / 2, start, start_rates)
        rates = self._chains.rates(midpoint, day)
        if length * rates.fastest_exit > _RETRY_FACTOR * _MOST_EXPECTED_MOVES:
            return self.leap(day, length / _RETRY_FACTOR)

        self._move_between_compartments(length, rates, midpoint.shares, start_rates.is_extinct)
        switches = self._draw_transitions(self._strategies, length * rates.strategies)
        self._strategies = _arrivals(switches)
        if self._reporter:
            # Only now is it known what the observer gets, so the planner's half step is redone.
            reported = self._reporter.end_leap(length)
            start_rates = self._chains.rates(start, day, reported)
            midpoint = midpoint._replace(planner=self._planner_after(length / 2, start_rates))
            rates = self._chains.rates(midpoint, day, reported)
        self._planner = self._planner_after(length, rates)

        is_held = ~rates.mechanism_has_value & ~rates.is_extinct
        self.held_days[is_held] += length
        return float(length)

    def _state(self) -> PopulationState:
        return PopulationState(
            fractions=self._compartments / self._compartment_totals,
            shares=self._strategies / self._strategy_totals,
            planner=self._planner,
        )

    def _record_extinctions(self, rates: Rates, day: float) -> None:
        earliest = np.minimum(self.extinction_day, day)
        self.extinction_day = np.where(rates.is_extinct, earliest, np.inf)

    def _mean_state_after(
        self, time: float, state: PopulationState, rates: Rates
    ) -> PopulationState:
        """Return the state after an Euler step of the mean equations, dp/dt = pQ."""
        fractions_rate = np.einsum("ri,rij->rj", state.fractions, rates.compartments)
        shares_rate = np.einsum("ri,rij->rj", state.shares, rates.strategies)
        return PopulationState(
            fractions=state.fractions + time * fractions_rate,
            shares=state.shares + time * shares_rate,
            planner=self._planner_after(time, rates),
        )

    def _planner_after(self, time: float, rates: Rates) -> Array:
        """Return the planner's states after a step at these rates, with q within its limits."""
        planner = self._planner + time * rates.planner
        q = slice(len(self._loop.mechanism.states))
        planner[:, q] = planner[:, q].clip(*self._loop.limits)
        return planner

    def _draw_transitions(self, counts: Array, scaled_generator: Array) -> Array:
        """Return how many of the agents in each place i go to each place j, given τQ."""
        probabilities = transition_probabilities(scaled_generator).clip(0, 1)
        return self._rng.multinomial(counts, probabilities)

    def _move_between_compartments(
        self, length: float, rates: Rates, shares: Array, is_extinct: Array
    ) -> None:
        """Draw the common moves of a leap all at once, and then the rare ones singly."""
        before = self._compartments
        scaled_generator = length * rates.compartments
        infectious = before[:, self._loop.infectious].sum(axis=1)
        near_extinction = np.flatnonzero(~is_extinct & (infectious <= _FEW_INFECTIOUS))
        is_rare = self._take_out_rare_moves(scaled_generator, near_extinction)

        transitions = self._draw_transitions(before, scaled_generator)
        self._compartments = _arrivals(transitions)
        if self._reporter:
            self._reporter.count_leap(transitions, scaled_generator)

        if len(near_extinction):
            common_change = self._compartments[near_extinction] - before[near_extinction]
            time_left = np.full(len(near_extinction), length)
            moves = _RareMoves(near_extinction, is_rare, common_change / 2, time_left)
            self._draw_rare_moves(moves, shares)

    def _take_out_rare_moves(self, scaled_generator: Array, replicates: Array) -> Array:
        """Remove the rare moves of these replicates from τQ, in place, and return their mask."""
        matrices = scaled_generator[replicates]
        # An empty compartment counts as one agent, who may arrive during the leap.
        agents = np.maximum(self._compartments[replicates, :, None], 1)
        is_rare = (agents * matrices <= _RARE_COUNT) & ~self._is_diagonal
        common = np.where(is_rare | self._is_diagonal, 0.0, matrices)
        exits = common.sum(axis=2, keepdims=True)
        scaled_generator[replicates] = np.where(self._is_diagonal, -exits, common)
        return is_rare

    def _draw_rare_moves(self, moves: _RareMoves, shares: Array) -> None:
        """Apply Gillespie's direct method, until the leap's time is up in every replicate."""
        while True:
            cumulative_rates = self._rare_rates(moves, shares).cumsum(axis=1)
            unit_waits = self._rng.standard_exponential(len(moves.replicates))
            with np.errstate(divide="ignore"):  # At a total rate of zero, the wait is infinite.
                moves.time_left[:] -= unit_waits / cumulative_rates[:, -1]
            in_time = np.flatnonzero(moves.time_left > 0)
            if not in_time.size:
                return
            moves = moves.only(in_time)
            self._move_one_agent(moves.replicates, cumulative_rates.take(in_time, axis=0))

    def _rare_rates(self, moves: _RareMoves, shares: Array) -> Array:
        """Return the rate of each rare move among all its agents, as a flat row per replicate."""
        counts = self._compartments[moves.replicates]
        # The rare moves are spread over the leap, so they see the common ones half done.
        fractions = np.maximum(counts - moves.half_of_common_change, 0) / self._compartment_totals
        per_agent = self._chains.compartment_rates(fractions, shares[moves.replicates])
        rare_per_agent = np.where(moves.is_rare, per_agent.reshape(moves.is_rare.shape), 0.0)
        return (rare_per_agent * counts[:, :, None]).reshape(len(counts), -1)

    def _move_one_agent(self, replicates: Array, cumulative_rates: Array) -> None:
        """Make one move in each of these replicates, chosen in proportion to its rate."""
        thresholds = self._rng.random((len(replicates), 1)) * cumulative_rates[:, -1:]
        chosen = (cumulative_rates > thresholds).argmax(axis=1)
        sources, targets = np.divmod(chosen, self._compartments.shape[1])
        self._compartments[replicates, sources] -= 1
        self._compartments[replicates, targets] += 1
        if self._reporter:
            self._reporter.count_single_moves(replicates, sources, targets)


def _arrivals(transitions: Array) -> Array:
    """Return the count in each place j, after `transitions[r, i, j]` agents went from i to j."""
    return np.einsum("rij->rj", transitions)


def _require_flows(loop: LoopParts, start: Array) -> None:
    """Raise unless the epidemic is given as flows between its compartments."""
    epidemic = loop.game.epidemic
    any_inputs = np.ones(len(epidemic.inputs))
    if not epidemic.flows_of(start[loop.y], any_inputs, loop.params):
        raise NotApplicableError(
            "the epidemic does not say how single agents move; give Epidemic its dynamics as "
            "flows, {(source, target): function}."
        )


def _compartment_counts(loop: LoopParts, start: Array, group_sizes: Array) -> Array:
    """Return the whole number of agents in each compartment at the start."""
    epidemic = loop.game.epidemic
    left_out = np.maximum(1 - epidemic.totals(start[loop.y]), 0)
    fractions = np.concatenate([start[loop.y], left_out])
    groups = group_of_each_compartment(epidemic)
    counts = np.zeros(len(fractions), dtype=int)
    for group, size in enumerate(group_sizes):
        counts[groups == group] = _whole_counts(fractions[groups == group], size)
    return counts


def _strategy_counts(loop: LoopParts, start: Array, group_sizes: Array) -> Array:
    """Return the whole number of agents in each strategy at the start."""
    shares = start[loop.x]
    groups = zip(loop.game.populations.slices, group_sizes, strict=True)
    return np.concatenate([_whole_counts(shares[strategies], size) for strategies, size in groups])


def _whole_counts(shares: Array, total: int) -> Array:
    """Return whole counts in these proportions that sum to `total`, by largest remainders."""
    exact = total * shares / shares.sum()
    counts = np.floor(exact).astype(np.int64)
    largest_remainders_first = np.argsort(counts - exact)
    counts[largest_remainders_first[: total - counts.sum()]] += 1
    return counts
