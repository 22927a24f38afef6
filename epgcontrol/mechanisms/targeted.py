"""What the built-in laws with a target share."""

from typing import Self

import casadi as ca
import numpy as np

from epgcontrol.games.base import GameContract, as_game
from epgcontrol.games.game import Game, as_scalar_game, checked_target
from epgcontrol.mechanisms.base import Mechanism
from epgcontrol.support.aliases import Array, Numbers, Params
from epgcontrol.support.matching import labels_of
from epgcontrol.support.text import show
from epgcontrol.support.validation import as_flag
from epgcontrol.symbolic.expressions.building import stack


class TargetedMechanism(Mechanism):
    """A mechanism that steers toward a target in the planner's `game`.

    With `nonnegative`, each group's rewards are shifted so that the least is zero.
    """

    game: GameContract
    nonnegative: bool

    def __init__(
        self, game: GameContract, nonnegative: bool, reward: Numbers, params: Params
    ) -> None:
        self.game, self.nonnegative = as_game(game), as_flag("nonnegative", nonnegative)
        self.defaults = self.checked_params(params)
        self._orders = [
            each.labels or labels_of(given)
            for each, given in zip(
                game.populations, game.populations.split_by_group("reward", reward), strict=True
            )
        ]

    def for_game(self, game: GameContract) -> Self:
        self.game.require_shape_of(game, "mechanism")
        for order, labels in zip(self._orders, (e.labels for e in game.populations), strict=True):
            if order != labels and set(order) == set(labels):
                raise ValueError(
                    f"mechanism has the strategies in the order {show(order)}, but game has "
                    f"{show(labels)}; give the planner's game the same names in the same order."
                )
        return self

    def shifted(self, reward: ca.SX) -> ca.SX:
        """The rewards as they are paid."""
        if not self.nonnegative:
            return reward
        return stack([reward[own] - ca.mmin(reward[own]) for own in self.game.populations.slices])

    def cost_change_of(self, y: ca.SX, target: ca.SX) -> ca.SX:
        """c̃(y) − c̃(ȳ), which a reward pays to keep the epidemic out of the payoffs."""
        now = self.game.costs_of(y[self.game.epidemic.infectious], self.game.params)
        return now - self.target_costs_of(target)

    def target_costs_of(self, target: ca.SX) -> ca.SX:
        """c̃(ȳ), for the inputs at the target."""
        levels = self.game.group_levels_of(target, self.target(self.defaults))
        return self.game.costs_of(levels, self.game.params)


class TiltingMechanism(TargetedMechanism):
    """One with a single state, which tilts the rewards by β to steer B toward `beta_bar`."""

    game: Game
    states = ("q",)

    def __init__(self, game: Game, nonnegative: bool, **params: object) -> None:
        super().__init__(
            as_scalar_game(game, type(self).__name__), nonnegative, params["r_bar"], params
        )

    def checked_params(self, params: Params) -> Params:
        return {
            "beta_bar": checked_target(self.game, "beta_bar", params["beta_bar"]),
            "r_bar": self.game.per_strategy("r_bar", params["r_bar"]),
        }

    def tilted_reward(self, tilt: ca.SX, offset: ca.SX) -> ca.SX:
        """tilt · betas + offset, shifted if rewards must not be negative."""
        return self.shifted(tilt * ca.DM(self.game.betas) + offset)

    def state_scale(self, game: GameContract, params: Params) -> float:
        return max(game.cost_scale, float(np.ptp(params["r_bar"]))) / self.game.span

    def target(self, params: Params) -> Array:
        return np.array([params["beta_bar"]])

    def rest_reward(self, params: Params) -> Array:
        return params["r_bar"]

    def target_shares(self, params: Params) -> Array:
        return self.game.risk.shares_with(self.target(params))[0]
