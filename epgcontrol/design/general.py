"""The design for any game: groups, several inputs, and strategies in no order.

    minimise Σ w_k I_k   subject to   f(y, b(x)) = 0,  x_k = C_k(r_k − c̃_k),  spend ≤ budget

The carriers of the disease are written as their sum s times their proportions, and their equations
are divided by s. That removes the disease-free point, and leaves the program smooth up to the
threshold. There, at s = 0, the least spend is that at which eradication begins. The program is not
convex, so IPOPT starts from the most promising of many ways to spend the budget.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property

import casadi as ca
import numpy as np
from scipy.stats import qmc

from epgcontrol.choice.base import ChoiceFunction
from epgcontrol.design.outcome import Design, design_for, eradication
from epgcontrol.games.base import GameContract
from epgcontrol.games.scope import Scope
from epgcontrol.numerics.optimize.nlp import Program
from epgcontrol.support.aliases import Array, Numbers
from epgcontrol.support.errors import SolverError
from epgcontrol.symbolic.expressions.building import split, stack

Choices = Sequence[ChoiceFunction | None]

_CANDIDATES, _STRIDES, _BEST, _OTHERS = 128, 6, 4, 4
# The disease counts as gone at this share of its level under the riskiest strategies.
_GONE = 1e-8
_UNUSED = 1e-8
# The starts are feasible, so the barrier must not push them far.
_OPTIONS = {"mu_init": 1e-4, "bound_push": 1e-5, "slack_bound_push": 1e-5, "max_iter": 300}


def general_design(game: GameContract, choices: Choices, budget: float, harms: Array) -> Design:
    """`choices` has None for a group that rests at best responses."""
    market = _Market(game, choices)
    if not market.levels(market.unpaid(np.zeros((1, len(choices))))).any():
        raise eradication(game, budget, 0.0)
    problem, ends = _Problem(market, budget, harms), market.directions()
    if len(deadly := ends[~market.levels(ends).any(axis=1)]):
        starts = market.as_far_as(deadly, lambda shares: market.levels(shares).any(axis=1))
        needed = problem.least_spend(starts[np.argsort(market.spends(starts))[:_BEST]])
        if needed <= budget:
            raise eradication(game, budget, needed)
    starts = market.as_far_as(ends, lambda shares: market.spends(shares) <= budget)
    order = np.argsort(market.levels(starts) @ harms)
    chosen = list(dict.fromkeys([*order[:_BEST], *range(_OTHERS)]))
    found, failures = [], []
    for start in starts[chosen]:
        try:
            found.append(problem.optimum(start))
        except SolverError as error:
            failures.append(error)
    if not found:
        raise SolverError(
            f"{failures[0]} So did all {len(chosen)} starts, which does not mean that the disease "
            "can be eradicated. Smooth any step in the costs or the effects, or design for Smith "
            "if mu is tiny."
        )
    values = market.levels(np.array([shares for _, shares in found])) @ harms
    agreeing = int((values <= values.min() * (1 + 1e-6)).sum())
    caveat = f"local: the best from {len(chosen)} starts, {agreeing} of which reached it"
    return design_for(game, *found[values.argmin()], False, _caveat=caveat)


class _Market:
    """Estimates what shares cost to hold, as if all noise were logit. Shares come in rows."""

    def __init__(self, game: GameContract, choices: Choices) -> None:
        self.game, self.people, self.choices = game, game.populations, choices
        self.noise = np.repeat([c.mu * c.spread if c else 0 for c in choices], self.people.counts)

    def levels(self, shares: Array) -> Array:
        return self.game.epidemic.levels_at(self.game.inputs_at(shares))

    def responses(self, payoffs: Array) -> Array:
        shares = np.zeros_like(payoffs)
        for choice, own in zip(self.choices, self.people.slices, strict=True):
            best = payoffs[:, own] == payoffs[:, own].max(axis=1, keepdims=True)
            shares[:, own] = choice(payoffs[:, own]) if choice else best
        return shares / self.people.sums(shares)

    def unpaid(self, levels: Array) -> Array:
        return self.responses(-self.game.costs_at(levels))

    def rewards(self, shares: Array) -> Array:
        rewards = self.game.costs_at(self.levels(shares)) + self.noise * np.log(shares + 1e-300)
        return self.from_zero(rewards)

    def from_zero(self, rewards: Array) -> Array:
        """Less each group's least."""
        pieces = (rewards[..., own] for own in self.people.slices)
        return np.hstack([own - own.min(axis=-1, keepdims=True) for own in pieces])

    def spends(self, shares: Array) -> Array:
        return (self.rewards(shares) * shares) @ self.people.weights

    @cached_property
    def idle(self) -> Array:
        """One row: the shares at rest with no rewards."""
        unpaid = self.unpaid(np.zeros((1, len(self.people))))
        for _ in range(10):
            unpaid = (unpaid + self.unpaid(self.levels(unpaid))) / 2
        return unpaid

    def directions(self) -> Array:
        """The safest shares, even ones, and many more. None is 0, where rewards have no grip."""
        scope, even = Scope.above(self.game, self.game.risk, None), self.people.even_shares
        safest = scope.risk.between(np.array([scope.low]))
        many = scope.shares(qmc.Sobol(scope.dimension, rng=0).random(_CANDIDATES))
        one_group = np.where(self.people.membership, safest, self.idle)
        ends = 0.999 * np.vstack([safest, even, many, one_group]) + 0.001 * even
        return np.vstack([ends, safest + 1e-9 * (even - safest)])

    def as_far_as(self, ends: Array, allowed: Callable[[Array], Numbers]) -> Array:
        """The last shares that are allowed on the way from the idle ones to each of `ends`."""
        # Costs that fall with I can make the far shares cheaper than some that are nearer.
        reached = np.zeros((len(ends), 1))
        for share in np.arange(1, _STRIDES + 1) / _STRIDES:
            reached[allowed(self.idle + share * (ends - self.idle))] = share
        for step in 0.5 ** np.arange(1, 10) / _STRIDES:
            further = np.minimum(reached + step, 1)
            goes_on = allowed(self.idle + further * (ends - self.idle))[:, None]
            reached = np.where(goes_on, further, reached)
        return self.idle + np.minimum(reached + step / 2, 1) * (ends - self.idle)


class _Problem:
    """Its variables are s, the state with the carriers as proportions, and one for each strategy.

    That is the reward in a group with noise, and the share in one without. Those pay the costs,
    less the least, which is one more variable.
    """

    def __init__(self, market: _Market, budget: float, harms: Array) -> None:
        game, epidemic, people = market.game, market.game.epidemic, market.people
        self._market, self._budget, self._carriers = market, budget, epidemic.carriers
        self._worst = epidemic.endemic_points(game.inputs_at(game.riskiest))[0]
        self._level = self._worst[self._carriers].sum()
        self._unit = max(game.cost_scale, market.noise.max(), budget)
        self._sizes = [1, len(epidemic.states), people.strategies, len(people)]
        self._variables = ca.SX.sym("design", sum(self._sizes))
        s, scaled, own, least = split(self._variables, self._sizes)
        factors = ca.SX.ones(scaled.numel())
        factors[self._carriers] = self._level * s
        y = factors * scaled
        costs = game.costs_of(y[epidemic.infectious], game.params)
        shares = []
        rewards = []
        equal = []
        positive = []
        for k, (choice, piece) in enumerate(zip(market.choices, people.slices, strict=True)):
            if choice:
                rewards.append(self._unit * own[piece])
                shares.append(choice.shares_of((rewards[-1] - costs[piece]) / choice.mu))
                equal.append(least[k])
            else:
                rewards.append(costs[piece] - self._unit * least[k])
                shares.append(own[piece])
                equal.append(ca.sum1(own[piece]) - 1)
                positive.append(rewards[-1] / self._unit)
        x = stack(shares)
        rates = epidemic.rates_of(y, game.input_of(x, game.params), game.params)
        factors[[i for i in range(y.numel()) if i not in self._carriers]] = self._level
        self._equal = stack(
            [rates / factors / game.pace, ca.sum1(scaled[self._carriers]) - 1, *equal]
        )
        self._positive = stack(positive)
        self._spend = ca.dot(ca.DM(people.weights), stack(rewards) * x)
        self._harm = ca.dot(ca.DM(harms), y[epidemic.infectious]) / (
            harms @ self._worst[epidemic.infectious]
        )
        self._programs: dict[bool, Program] = {}

    def least_spend(self, starts: Array) -> float:
        """The spend at which eradication begins; infinite if no start leads to it."""
        spends = [np.inf]
        for start in starts:
            with suppress(SolverError):
                reward, shares, _ = self._solve(start, ending=True)
                spends.append(float(self._market.people.weights @ (np.maximum(reward, 0) * shares)))
        return min(spends)

    def optimum(self, start: Array) -> tuple[Array, Array]:
        """The reward and the shares, held to the original constraints."""
        market, (reward, shares, levels) = self._market, self._solve(start, ending=False)
        spend = float(market.people.weights @ (reward * shares))
        found = market.levels(shares)[0]
        if levels.max() < 10 * _GONE * self._level and found.max() < 1e-6 * self._level:
            raise eradication(market.game, self._budget, spend)
        if (
            spend > self._budget + 1e-8 * self._unit
            or np.abs(found - levels).max() > 1e-6 * self._level
        ):
            raise SolverError("optimal_design failed: its answer did not pass its own check.")
        return reward, shares

    def _solve(self, start: Array, ending: bool) -> tuple[Array, Array, Array]:
        """The reward, the shares and the groups' I, at the least harm or the cheapest ending."""
        market, budget = self._market, self._budget
        noisy, count = market.noise > 0, self._sizes[1]
        scale = max(budget, 1e-3 * self._unit)
        if ending not in self._programs:
            objective = self._spend / self._unit if ending else self._harm
            constraints = ca.vertcat(self._equal, -self._positive, self._spend / scale)
            self._programs[ending] = Program(
                "optimal_design", self._variables, objective, constraints, _OPTIONS
            )
        most = np.where(noisy, np.inf if budget or ending else 0, 1)
        free = np.full(len(market.people), np.inf)
        lower = np.r_[_GONE, np.zeros(count + len(most)), -free]
        upper = np.r_[_GONE if ending else np.inf, np.ones(count) + 1e-3, most, free]
        floors = np.r_[np.zeros(self._equal.numel()), np.full(self._positive.numel() + 1, -np.inf)]
        ceilings = np.r_[np.zeros(len(floors) - 1), np.inf if ending else max(budget / scale, 1e-7)]
        solution = self._programs[ending].solve(
            self._point(start).clip(lower, upper), (lower, upper), (floors, ceilings)
        )
        s, scaled, own, _ = np.split(solution, np.cumsum(self._sizes)[:-1])
        return self._tidied(own, self._level * s * scaled[market.game.epidemic.infectious])

    def _point(self, shares: Array) -> Array:
        market, game = self._market, self._market.game
        rest = np.fmax(game.epidemic.endemic_points(game.inputs_at(shares))[0], 0)
        rest[self._carriers] += _GONE * self._worst[self._carriers]
        costs = game.costs_at(rest[None, game.epidemic.infectious])[0]
        total = rest[self._carriers].sum()
        rest[self._carriers] /= total
        own = np.where(market.noise > 0, market.rewards(shares[None])[0] / self._unit, shares)
        least = [
            0 if choice else costs[piece].min() / self._unit
            for choice, piece in zip(market.choices, market.people.slices, strict=True)
        ]
        return np.r_[total / self._level, rest, own, least]

    def _tidied(self, own: Array, levels: Array) -> tuple[Array, Array, Array]:
        """An interior point pays a little for strategies that nobody takes."""
        market, noisy = self._market, self._market.noise > 0
        costs = market.game.costs_at(levels[None])[0]
        reward = market.from_zero(np.where(noisy, self._unit * own, costs))
        shares = np.where(noisy, market.responses((reward - costs)[None])[0], own)
        is_cheapest = ~noisy & (reward == 0)
        reward *= (shares > np.where(noisy, 1e-12, _UNUSED)) & (reward > 1e-8 * self._unit)
        shares = np.where(noisy, market.responses((reward - costs)[None])[0], own * (own > _UNUSED))
        # Unpaid, it would tie with those in use.
        reward[is_cheapest & (shares == 0)] = -market.game.cost_scale
        return reward, shares / market.people.sums(shares), levels
