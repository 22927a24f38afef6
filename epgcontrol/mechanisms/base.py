"""A mechanism dq/dt = G(y, x, q), r = H(y, x, q), where y is the epidemic's state."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from types import MappingProxyType
from typing import Any, Self

import casadi as ca
import numpy as np

from epgcontrol.games.game import Game, as_game
from epgcontrol.support.errors import NotApplicableError
from epgcontrol.support.validation import Fixed, as_flag, show
from epgcontrol.symbolic.systems.model import Guard, Params
from epgcontrol.symbolic.tracing.user_code import Code


class Mechanism(Fixed, ABC):
    """The base class of the mechanisms. To write your own, use `CustomMechanism`.

    Attributes
    ----------
    params : mapping
        The default values of its parameters, read-only.
    """

    _params: dict[str, Any]
    _state_labels: Sequence[str] = ()
    _user_code: tuple[Code, ...] = ()

    @property
    def params(self) -> Params:
        return MappingProxyType(self._params)

    @abstractmethod
    def _for_game(self, game: Game) -> Self:
        """Return the mechanism ready to act on `game`, or raise if it does not fit."""

    @abstractmethod
    def _checked_params(self, params: Params) -> Params:
        """Return a clean value for each parameter, or raise."""

    @abstractmethod
    def _reward(self, y: ca.SX, x: ca.SX, q: ca.SX, params: Params) -> ca.SX:
        """H."""

    def _rates(self, y: ca.SX, x: ca.SX, q: ca.SX, params: Params) -> ca.SX:
        """G."""
        return ca.SX(0, 1)

    def _guards(self, y: ca.SX, x: ca.SX, q: ca.SX, params: Params) -> list[Guard]:
        return []

    def _storage(self, y: ca.SX, x: ca.SX, q: ca.SX, params: Params) -> ca.SX:
        """𝒮, such that weight · d𝒮/dt ≤ −ṗ'ẋ."""
        raise NotApplicableError(
            f"{type(self).__name__} has no storage; to try one, pass storage= to CustomMechanism."
        )

    def _storage_weight(self, params: Params) -> Any:
        """The loop's Lyapunov function is S / weight + 𝒮."""
        return 1.0

    def _require_weight(self, params: Params) -> None:
        if self._storage_weight(params) == 0:
            raise NotApplicableError(
                "kappa = 0 is a constant reward, which has no Lyapunov function; pass kappa > 0."
            )

    def _limits(self, params: Params) -> tuple[float, float]:
        """The range to which the states are held."""
        return -math.inf, math.inf

    def _state_scale(self, game: Game, params: Params) -> float:
        """A typical size of the states: by default, that at which q·betas rivals the costs."""
        return game._cost_scale / game._beta_span

    def _target(self, params: Params) -> float | None:
        """The infectious fraction that the planner aims at, if it names one."""
        return None

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self

    def __repr__(self) -> str:
        arguments = ", ".join(f"{name}={show(value)}" for name, value in self._params.items())
        return f"{type(self).__name__}({arguments})"


class TargetedMechanism(Mechanism):
    """A mechanism with one state, which steers toward `beta_bar` in the planner's `game`."""

    _state_labels = ("q",)

    def __init__(self, game: Game, nonnegative: bool, **params: Any) -> None:
        self._game = as_game(game)
        self._nonnegative = as_flag("nonnegative", nonnegative)
        self._params = dict(self._checked_params(params))

    @property
    def game(self) -> Game:
        """The planner's model, which may differ from the true game."""
        return self._game

    @property
    def nonnegative(self) -> bool:
        """Whether every reward is shifted so that the least is zero."""
        return self._nonnegative

    def _for_game(self, game: Game) -> Self:
        own = self.game
        if (own.strategies, own.epidemic.states) != (game.strategies, game.epidemic.states):
            raise ValueError(
                f"mechanism was made for {own.strategies} strategies and the compartments "
                f"{show(own.epidemic.states)}, but game has {game.strategies} and "
                f"{show(game.epidemic.states)}; build both from games of the same shape."
            )
        return self

    def _checked_params(self, params: Params) -> Params:
        return {
            "beta_bar": self.game._checked_target("beta_bar", params["beta_bar"]),
            "r_bar": self.game._per_strategy("r_bar", params["r_bar"]),
        }

    def _tilted_reward(self, tilt: ca.SX, offset: ca.SX) -> ca.SX:
        """tilt · betas + offset, shifted if rewards must not be negative."""
        reward = tilt * ca.DM(self.game.betas) + offset
        return reward - ca.mmin(reward) if self.nonnegative else reward

    def _state_scale(self, game: Game, params: Params) -> float:
        reward_span = params["r_bar"].max() - params["r_bar"].min()
        return max(game._cost_scale, float(reward_span)) / game._beta_span

    def _target(self, params: Params) -> float:
        return float(self.game._endemic_levels(np.array([params["beta_bar"]]))[0])
