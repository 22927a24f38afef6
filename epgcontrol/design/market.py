"""What it costs to hold given shares, in numbers, for the starts of a design's programs."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.stats import qmc

from epgcontrol.choice.base import ChoiceFunction
from epgcontrol.games.base import GameContract
from epgcontrol.games.scope import Scope
from epgcontrol.support.aliases import Array

Choices = Sequence[ChoiceFunction | None]

# How many directions are drawn, and in how many strides each is scanned before it is bisected.
_CANDIDATES = 128
_STRIDES = 6


class Bracket(NamedTuple):
    """Rows of shares, close together, on the two sides of the edge of what is allowed."""

    inside: Array
    outside: Array

    @property
    def middle(self) -> Array:
        return (self.inside + self.outside) / 2


class Market:
    """Estimates what shares cost to hold, as if all noise were logit. Shares come in rows."""

    def __init__(self, game: GameContract, choices: Choices) -> None:
        self.game, self.people, self.choices = game, game.populations, choices
        self.noise = np.repeat([c.mu * c.spread if c else 0 for c in choices], self.people.counts)

    def levels(self, shares: Array) -> Array:
        return self.game.epidemic.levels_at(self.game.inputs_at(shares))

    def lasts(self, shares: Array) -> Array:
        return self.levels(shares).max(axis=1) > 0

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

    def eradication_spends(self, rewards: Array, shares: Array, levels: Array) -> Array:
        """What the shares cost at a fold with these `levels`, or without the disease if more."""
        costs_change = self.game.costs_at(0 * levels) - self.game.costs_at(levels)
        afterwards = self.from_zero(rewards + costs_change)
        spends = [(paid * shares) @ self.people.weights for paid in (rewards, afterwards)]
        return np.maximum(*spends)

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
        safest = scope.risk.shares_with(np.array([scope.low]))
        many = scope.shares(qmc.Sobol(scope.dimension, rng=0).random(_CANDIDATES))
        one_group = np.where(self.people.membership, safest, self.idle)
        ends = 0.999 * np.vstack([safest, even, many, one_group]) + 0.001 * even
        return np.vstack([ends, safest + 1e-9 * (even - safest)])

    def as_far_as(
        self, ends: Array, allowed: Callable[[Array], Array], halvings: int = 9
    ) -> Bracket:
        """The last shares that are allowed on the way from the idle ones to each of `ends`."""
        ways = ends - self.idle
        # Costs that fall with I can make the far shares cheaper than some that are nearer.
        reached = np.zeros((len(ends), 1))
        for share in np.arange(1, _STRIDES + 1) / _STRIDES:
            reached[allowed(self.idle + share * ways)] = share
        step = 1 / _STRIDES
        for _ in range(halvings):
            step /= 2
            further = np.minimum(reached + step, 1)
            goes_on = allowed(self.idle + further * ways)[:, None]
            reached = np.where(goes_on, further, reached)
        return Bracket(self.idle + reached * ways, self.idle + np.minimum(reached + step, 1) * ways)
