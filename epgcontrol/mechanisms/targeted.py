"""The common part of the built-in laws that steer toward a target.

ȳ is the endemic point of the target in the planner's model, and c̃ are that model's costs.
"""

from typing import Self

import casadi as ca
import numpy as np

from epgcontrol.games.base import GameContract, as_game
from epgcontrol.games.game import Game, as_scalar_game, checked_target
from epgcontrol.games.strategies import is_reordering
from epgcontrol.mechanisms.base import Mechanism
from epgcontrol.support.aliases import Array, MaybeLabelled, Params
from epgcontrol.support.matching import labels_of
from epgcontrol.support.text import show
from epgcontrol.support.validation import as_flag
from epgcontrol.symbolic.expressions.building import stack


class TargetedMechanism(Mechanism):
    """A mechanism that steers toward a target in the planner's model.

    Parameters
    ----------
    game : GameContract
        The planner's model.
    nonnegative : bool
        Whether each group's rewards are shifted so that the least is zero.
    reward : array_like or mapping
        The user's reward at the target. If the model's strategies have no labels, those of the
        reward tell which order the user has in mind.
    params : mapping
        The user's values of all the parameters.
    """

    game: GameContract
    nonnegative: bool

    def __init__(
        self, game: GameContract, nonnegative: bool, reward: MaybeLabelled, params: Params
    ) -> None:
        self.game = as_game(game)
        self.nonnegative = as_flag("nonnegative", nonnegative)
        self.defaults = self.checked_params(params)
        rewards_by_group = game.populations.split_by_group("reward", reward)
        self._labels_by_group = [
            population.labels or labels_of(group_reward)
            for population, group_reward in zip(game.populations, rewards_by_group, strict=True)
        ]

    def for_game(self, game: GameContract) -> Self:
        self.game.require_shape_of(game, "mechanism")
        for labels, population in zip(self._labels_by_group, game.populations, strict=True):
            if is_reordering(labels, population.labels):
                raise ValueError(
                    f"mechanism has the strategies in the order {show(labels)}, but game has "
                    f"{show(population.labels)}; give the planner's game the same names in the "
                    "same order."
                )
        return self

    def paid_reward_of(self, reward: ca.SX) -> ca.SX:
        """Build the reward as it is paid: less each group's least, if it must be nonnegative."""
        if not self.nonnegative:
            return reward
        groups = self.game.populations.slices
        return stack([reward[group] - ca.mmin(reward[group]) for group in groups])

    def cost_change_of(self, y: ca.SX, target: ca.SX) -> ca.SX:
        """Build c̃(y) − c̃(ȳ). A reward that pays it keeps the epidemic out of the payoffs."""
        present_costs = self.game.costs_of(y[self.game.epidemic.infectious], self.game.params)
        return present_costs - self.target_costs_of(target)

    def target_costs_of(self, target: ca.SX) -> ca.SX:
        """Build c̃(ȳ), where `target` are the epidemic's inputs at the target."""
        levels = self.game.group_levels_of(target, near=self.target(self.defaults))
        return self.game.costs_of(levels, self.game.params)


class TiltingMechanism(TargetedMechanism):
    """A mechanism with one state, which adds a multiple of β to the rewards: the tilt.

    It steers B = β'x toward the parameter ``beta_bar``, from the reward ``r_bar``.
    """

    game: Game
    states = ("q",)

    def __init__(self, game: Game, nonnegative: bool, params: Params) -> None:
        scalar_game = as_scalar_game(game, type(self).__name__)
        super().__init__(scalar_game, nonnegative, params["r_bar"], params)

    def checked_params(self, params: Params) -> Params:
        return {
            "beta_bar": checked_target(self.game, "beta_bar", params["beta_bar"]),
            "r_bar": self.game.per_strategy("r_bar", params["r_bar"]),
        }

    def tilted_reward_of(self, tilt: ca.SX, base_reward: ca.SX) -> ca.SX:
        """Build the reward tilt · β + base_reward, as it is paid."""
        return self.paid_reward_of(tilt * ca.DM(self.game.betas) + base_reward)

    def state_scale(self, game: GameContract, params: Params) -> float:
        return max(game.cost_scale, float(np.ptp(params["r_bar"]))) / self.game.span

    def target(self, params: Params) -> Array:
        return np.array([params["beta_bar"]])

    def target_shares(self, params: Params) -> Array:
        return self.game.risk.shares_with(self.target(params))[0]

    def rest_reward(self, params: Params) -> Array:
        return params["r_bar"]
