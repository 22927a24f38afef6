"""What the built-in laws with a target share."""

from typing import Self

import casadi as ca

from epgcontrol.games.game import Game, as_game, checked_target
from epgcontrol.mechanisms.base import Mechanism
from epgcontrol.support.aliases import Params
from epgcontrol.support.validation import as_flag, labels_of, show


class TargetedMechanism(Mechanism):
    """A mechanism with one state, which steers toward `beta_bar` in the planner's `game`.

    With `nonnegative`, every reward is shifted so that the least is zero.
    """

    game: Game
    nonnegative: bool
    states = ("q",)

    def __init__(self, game: Game, nonnegative: bool, **params: object) -> None:
        self.game, self.nonnegative = as_game(game), as_flag("nonnegative", nonnegative)
        self.defaults = self.checked_params(params)
        self._order = game.labels or labels_of(params["r_bar"])

    def for_game(self, game: Game) -> Self:
        own = self.game
        if (own.strategies, own.epidemic.states) != (game.strategies, game.epidemic.states):
            raise ValueError(
                f"mechanism was made for {own.strategies} strategies and the compartments "
                f"{show(own.epidemic.states)}, but game has {game.strategies} and "
                f"{show(game.epidemic.states)}; build both from games of the same shape."
            )
        if self._order != game.labels and set(self._order) == set(game.labels):
            raise ValueError(
                f"mechanism has the strategies in the order {show(self._order)}, but game has "
                f"{show(game.labels)}; give the planner's game the same names in the same order."
            )
        return self

    def checked_params(self, params: Params) -> Params:
        return {
            "beta_bar": checked_target(self.game, "beta_bar", params["beta_bar"]),
            "r_bar": self.game.per_strategy("r_bar", params["r_bar"]),
        }

    def tilted_reward(self, tilt: ca.SX, offset: ca.SX) -> ca.SX:
        """tilt · betas + offset, shifted if rewards must not be negative."""
        reward = tilt * ca.DM(self.game.betas) + offset
        return reward - ca.mmin(reward) if self.nonnegative else reward

    def state_scale(self, game: Game, params: Params) -> float:
        reward_span = params["r_bar"].max() - params["r_bar"].min()
        return max(game.cost_scale, float(reward_span)) / game.effects.span

    def target(self, params: Params) -> float:
        return float(params["beta_bar"])
