"""Advance many finite populations together, by leaps on their counts.

In a leap, every agent follows a Markov chain whose rates are frozen at the leap's midpoint, as
the mean equations predict it. The agents that start in one place then spread by one multinomial
draw, so the cost does not depend on their number, and the mean is right to second order.
The noise is right to first order only, which biases the chance of extinction. So where few are
infectious, the rare moves between compartments are drawn one at a time, exactly.
"""

from typing import NamedTuple

import casadi as ca
import numpy as np

from epgcontrol.epidemics.base import EpidemicContract
from epgcontrol.loop.parts import LoopParts
from epgcontrol.studies.tally import Tally, chances_of
from epgcontrol.support.aliases import Array
from epgcontrol.support.errors import NotApplicableError, SimulationError
from epgcontrol.symbolic.expressions.building import function, stack
from epgcontrol.symbolic.expressions.evaluation import evaluate

# The most that an agent's chance of moving may be in one leap.
_MOST_LIKELY_MOVE = 0.25
# Up to this many infectious are few, and a move that a leap expects up to this often is rare.
_FEW, _RARE = 12, 3


class _Rates(NamedTuple):
    """A row for each replicate."""

    of_compartments: Array
    of_strategies: Array
    of_mechanism: Array
    extinct: Array
    defined: Array


class Replicates:
    """Replicates of a loop from `closed_loop`. The compartments left out come last."""

    def __init__(
        self,
        loop: LoopParts,
        start: Array,
        size: int,
        replicates: int,
        generator: np.random.Generator,
    ) -> None:
        epidemic, people = loop.game.epidemic, loop.game.populations
        if not epidemic.flows_of(start[loop.y], np.ones(len(epidemic.inputs)), loop.params):
            raise NotApplicableError(
                "the epidemic does not say how single agents move; give Epidemic its dynamics as "
                "flows, {(source, target): function}."
            )
        self._loop, self._generator = loop, generator
        self._rates, self._outputs, self._moves = loop.model.derived(
            "leaping", lambda: _compile(loop)
        )
        if not (heads := _rounded(people.sizes, size)).all():
            raise ValueError(f"population = {size} leaves a group without anybody; raise it.")
        homes = _homes(epidemic)
        fractions = np.r_[start[loop.y], np.maximum(1 - epidemic.totals(start[loop.y]), 0)]
        compartments, strategies = np.zeros(len(homes), int), np.zeros(people.strategies, int)
        for group, (count, own) in enumerate(zip(heads, people.slices, strict=True)):
            compartments[homes == group] = _rounded(fractions[homes == group], count)
            strategies[own] = _rounded(start[loop.x][own], count)
        self.compartments, self.strategies = (
            np.tile(c, (replicates, 1)) for c in (compartments, strategies)
        )
        # The size of the group that each compartment and each strategy belongs to.
        self._heads, self._choosers = heads[homes], np.repeat(heads, people.counts)
        self._shared = (0.5 / self._heads, loop.compiled.values)
        self.q = np.tile(start[loop.memory], (replicates, 1))
        self._tally = Tally(loop, homes, heads, replicates, generator) if loop.observer else None
        self.extinction_day, self.held_days = np.full(replicates, np.inf), np.zeros(replicates)

    def _arguments(self) -> tuple[Array, Array, Array]:
        return self.compartments / self._heads, self.strategies / self._choosers, self.q

    def _rates_at(
        self,
        compartments: Array,
        shares: Array,
        q: Array,
        day: float,
        reported: Array | float = 0.0,
    ) -> _Rates:
        *chains, of_q, extinct, defined = evaluate(
            self._rates, compartments, shares, q, reported, *self._shared
        )
        for index, (chain, places) in enumerate(zip(chains, (compartments, shares), strict=True)):
            if not (chain >= 0).all() or not np.isfinite(chain).all():
                raise SimulationError(
                    f"a rate of moving between {('compartments', 'strategies')[index]} is negative "
                    f"or not finite on day {day:.4g}; keep flows and switching rates at 0 or more.",
                    day,
                )
            count = places.shape[1]
            chains[index] = chain = chain.reshape(-1, count, count).copy()
            chain.reshape(-1, count**2)[:, :: count + 1] = -(chain @ np.ones(count))
        return _Rates(chains[0], chains[1], of_q, extinct[:, 0] > 0, defined[:, 0] > 0)

    def outputs(self) -> Array:
        """Their reported cases are the mean rate since the last call."""
        reported = self._tally.take() if self._tally else 0.0
        return evaluate(self._outputs, *self._arguments(), reported, *self._shared)[0]

    def note_extinctions(self, day: float) -> _Rates:
        rates = self._rates_at(*self._arguments(), day)
        self.extinction_day = np.where(rates.extinct, np.minimum(self.extinction_day, day), np.inf)
        return rates

    def leap(self, day: float, longest: float) -> float:
        """Advance by at most `longest`, and return by how much."""
        (compartments, shares, _), now = self._arguments(), self.note_extinctions(day)
        length = longest / np.ceil(max(1, longest * _fastest(now) / _MOST_LIKELY_MOVE))
        compartments = compartments + length / 2 * np.einsum(
            "ri,rij->rj", compartments, now.of_compartments
        )
        shares = shares + length / 2 * np.einsum("ri,rij->rj", shares, now.of_strategies)
        middle = self._rates_at(compartments, shares, self._moved(now, length / 2), day)
        if length * _fastest(middle) > 4 * _MOST_LIKELY_MOVE:
            return self.leap(day, length / 4)
        before = self._arguments()
        self._move_compartments(length * middle.of_compartments, shares, length, ~now.extinct)
        switches = self._spread(self.strategies, length * middle.of_strategies)
        self.strategies = np.einsum("rij->rj", switches)
        if self._tally:  # Only now is it known what the observer gets.
            reported = self._tally.report(length)
            now = self._rates_at(*before, day, reported)
            middle = self._rates_at(
                compartments, shares, self._moved(now, length / 2), day, reported
            )
        self.q = self._moved(middle, length)
        self.held_days += length * (~middle.defined & ~middle.extinct)
        return float(length)

    def _moved(self, rates: _Rates, length: float) -> Array:
        q, limited = self.q + length * rates.of_mechanism, slice(len(self._loop.mechanism.states))
        q[:, limited] = q[:, limited].clip(*self._loop.limits)
        return q

    def _move_compartments(
        self, chains: Array, shares: Array, length: float, lasting: Array
    ) -> None:
        before, own = self.compartments, np.eye(self.compartments.shape[1], dtype=bool)
        infectious = before[:, self._loop.infectious].sum(axis=1)
        rows = np.flatnonzero(lasting & (infectious <= _FEW))
        rare = (np.maximum(before[rows, :, None], 1) * chains[rows] <= _RARE) & ~own
        common = chains[rows] * ~(rare | own)
        chains[rows] = common - own * common.sum(axis=2, keepdims=True)
        moves = self._spread(before, chains)
        self.compartments = counts = np.einsum("rij->rj", moves)
        if self._tally:
            self._tally.add_leap(moves, chains)
        # The rare moves see the others half done.
        undone, left = (counts[rows] - before[rows]) / 2, np.full(len(rows), length)
        while len(rows):
            fractions = np.maximum(counts[rows] - undone, 0) / self._heads
            (each,) = evaluate(self._moves, fractions, shares[rows], self._loop.compiled.values)
            rates = each.reshape(rare.shape) * rare * counts[rows, :, None]
            totals = rates.reshape(len(rows), -1).cumsum(axis=1)
            with np.errstate(divide="ignore"):
                left -= self._generator.standard_exponential(len(rows)) / totals[:, -1]
            if not (moving := np.flatnonzero(left > 0)).size:
                break
            rows, rare, undone, left, totals = (
                a.take(moving, axis=0) for a in (rows, rare, undone, left, totals)
            )
            chosen = (totals > self._generator.random((len(rows), 1)) * totals[:, -1:]).argmax(
                axis=1
            )
            counts[rows, chosen // len(own)] -= 1
            counts[rows, chosen % len(own)] += 1
            if self._tally:
                self._tally.add_moves(rows, *np.divmod(chosen, len(own)))

    def _spread(self, counts: Array, generator_matrix: Array) -> Array:
        """How many agents go from each place to each."""
        return self._generator.multinomial(counts, chances_of(generator_matrix).clip(0, 1))


def _homes(epidemic: EpidemicContract) -> Array:
    """The group of each compartment."""
    groups = np.arange(len(epidemic.groups))
    return np.r_[groups.repeat([own.stop - own.start for own in epidemic.groups]), groups]


def _fastest(rates: _Rates) -> float:
    return float(-min(rates.of_compartments.min(), rates.of_strategies.min()))


def _rounded(shares: Array, size: int) -> Array:
    """Whole counts that sum to `size`, by largest remainders."""
    exact = size * shares / shares.sum()
    counts = np.floor(exact).astype(np.int64)
    counts[np.argsort(counts - exact)[: size - counts.sum()]] += 1
    return counts


def _compile(loop: LoopParts) -> tuple[ca.Function, ca.Function, ca.Function]:
    """The rates (row by row, with zero diagonals), the outputs, and the epidemic's rates alone."""
    block, epidemic, count = loop.population.system, loop.game.epidemic, loop.game.strategies
    params, size = loop.compiled.arguments(loop.population)[2], len(epidemic.states)
    fractions, x = ca.SX.sym("fractions", len(_homes(epidemic))), ca.SX.sym("x", count)
    q = ca.SX.sym("q", block.planner.nstates)
    half_an_agent = ca.SX.sym("half_an_agent", fractions.numel())
    y, reported = fractions[:size], ca.SX.sym("reported", len(block.population.count_labels))
    seen = block.planner.view_of(q, fractions[:size])
    for index in epidemic.positive_states:  # The mechanism may take their logarithms.
        seen[index] = ca.fmax(seen[index], half_an_agent[index])
    planner = block.planner.acting_on(
        seen, q, ca.vertcat(reported if loop.observer else y, x), params
    )
    rewards = planner.outputs[:count]
    signals = block.population.signals_of(y, ca.vertcat(x, rewards), params)
    moves, payoffs = ca.SX.zeros(fractions.numel(), fractions.numel()), signals.payoffs
    rounding, into_carriers = 1e-12 * ca.norm_inf(signals.u), ca.SX(0)
    for (source, target), flow in epidemic.flows_of(y, signals.u, params).items():
        # An empty last compartment, computed as 1 − Σy, can come out a rounding error below zero.
        flow = ca.if_else(ca.logic_and(flow < 0, flow > -rounding), 0, flow)
        moves[source, target] = ca.if_else(fractions[source] > 0, flow / fractions[source], 0)
        into_carriers += flow if target in epidemic.carriers else 0
    switches = loop.rule.switching_of(x, payoffs, loop.compiled.arguments(loop.learner)[2])
    switches = switches * (1 - np.eye(count))
    extinct = ca.logic_and(ca.sum1(y[epidemic.carriers]) == 0, into_carriers == 0)
    conditions = [guard.margin > 0 for guard in planner.guards]
    defined = ca.logic_all(stack([*conditions, ca.fabs(planner.rates) < np.inf, 1]))
    of_law, of_estimate = block.planner.halves(planner.rates)
    acts = ca.logic_and(defined, ca.logic_not(extinct))
    drift = stack([*(ca.if_else(acts, rate, 0) for rate in ca.vertsplit(of_law)), of_estimate])
    arguments = [fractions, x, q, reported, half_an_agent, loop.model.symbols.parameters]
    outputs = ca.vertcat(payoffs, rewards, signals.shown, q, signals.spends, reported, x)
    return (
        function("leap_rates", arguments, [moves.T, switches.T, drift, extinct, defined]),
        function("leap_outputs", arguments, [outputs]),
        function("moves", [fractions, x, arguments[-1]], [moves.T]),
    )
