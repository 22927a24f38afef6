"""The game at rest, in numbers: the endemic levels of given shares, and what they cost to hold.

Under logit noise of scale mu, the reward r = c̃ + mu log x holds the shares x against the relative
costs c̃. For other noise that is an estimate, which is good enough for the start of a program.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from epgcontrol.choice.base import ChoiceFunction
from epgcontrol.games.base import GameContract
from epgcontrol.support.aliases import Array

# Each group's choice function, or None for a group that rests at best responses.
GroupChoices = Sequence[ChoiceFunction | None]

# This keeps the logarithm of an unused strategy's share finite.
_TINY_SHARE = 1e-300
# The steps of the damped fixed-point iteration for the shares without rewards.
_FIXED_POINT_STEPS = 10


class SteadyStates:
    """A game and the way in which its groups choose. Shares, payoffs and levels come in rows.

    `noise_scales` has, for each strategy, the size of the noise in its group, or 0 if it has none.
    """

    def __init__(self, game: GameContract, choices: GroupChoices) -> None:
        self.game = game
        self.populations = game.populations
        self.choices = choices
        group_scales = [choice.mu * choice.spread if choice else 0 for choice in choices]
        self.noise_scales = np.repeat(group_scales, self.populations.counts)
        self.has_noise = self.noise_scales > 0

    def endemic_levels(self, shares: Array) -> Array:
        """Return each group's endemic I, which is 0 where the disease dies out."""
        return self.game.epidemic.levels_at(self.game.inputs_at(shares))

    def is_endemic(self, shares: Array) -> Array:
        """Return whether the disease persists in any group."""
        return self.endemic_levels(shares).max(axis=1) > 0

    def chosen_shares(self, payoffs: Array) -> Array:
        """Return the shares that people choose. Without noise they split evenly among the best."""
        shares = np.zeros_like(payoffs)
        for choice, group in zip(self.choices, self.populations.slices, strict=True):
            group_payoffs = payoffs[:, group]
            if choice:
                shares[:, group] = choice(group_payoffs)
            else:
                shares[:, group] = group_payoffs == group_payoffs.max(axis=1, keepdims=True)
        return shares / self.populations.sums(shares)

    def disease_free_shares(self) -> Array:
        """Return, as one row, the shares that people choose with no rewards and no disease."""
        no_disease = np.zeros((1, len(self.populations)))
        return self.chosen_shares(-self.game.costs_at(no_disease))

    @cached_property
    def unrewarded_shares(self) -> Array:
        """Roughly the shares at which the game rests with no rewards, as one row."""
        shares = self.disease_free_shares()
        for _ in range(_FIXED_POINT_STEPS):
            costs = self.game.costs_at(self.endemic_levels(shares))
            shares = (shares + self.chosen_shares(-costs)) / 2
        return shares

    def logit_payoffs(self, shares: Array) -> Array:
        """Return payoffs that would give these shares if all noise were logit."""
        return self.noise_scales * np.log(shares + _TINY_SHARE)

    def estimated_rewards(self, shares: Array) -> Array:
        """Return the least non-negative rewards that would hold these shares under logit noise."""
        costs = self.game.costs_at(self.endemic_levels(shares))
        return self.less_least_reward(costs + self.logit_payoffs(shares))

    def estimated_spends(self, shares: Array) -> Array:
        """Return what the `estimated_rewards` cost, per person."""
        return self._spends(self.estimated_rewards(shares), shares)

    def less_least_reward(self, rewards: Array) -> Array:
        """Subtract each group's least reward from all of its rewards, which changes no choice."""
        by_group = [rewards[..., group] for group in self.populations.slices]
        return np.hstack([part - part.min(axis=-1, keepdims=True) for part in by_group])

    def eradication_spends(self, rewards: Array, shares: Array, fold_levels: Array) -> Array:
        """Return the higher of two spends that hold the shares: at a fold, and without the disease.

        The `rewards` are those at the fold, where the groups' I are `fold_levels`.
        """
        change_in_costs = self.game.costs_at(0 * fold_levels) - self.game.costs_at(fold_levels)
        rewards_afterwards = self.less_least_reward(rewards + change_in_costs)
        return np.maximum(self._spends(rewards, shares), self._spends(rewards_afterwards, shares))

    def _spends(self, rewards: Array, shares: Array) -> Array:
        return (rewards * shares) @ self.populations.weights
