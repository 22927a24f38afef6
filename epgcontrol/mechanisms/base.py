"""What every mechanism provides: dq/dt = G(y, x, q) and r = H(y, x, q).

Here y is the epidemic's state, x the shares, q the mechanism's own state and r the rewards.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from types import MappingProxyType
from typing import Self

import casadi as ca
import numpy as np

from epgcontrol.games.base import GameContract
from epgcontrol.storages.result import Storage
from epgcontrol.support.aliases import Array, Params, Scalar
from epgcontrol.support.errors import NotApplicableError
from epgcontrol.support.immutable import SetOnce
from epgcontrol.support.text import show
from epgcontrol.symbolic.systems.model import Guard
from epgcontrol.symbolic.tracing.user_code import UserCode


class MechanismContract(SetOnce, ABC):
    """All that the package asks of a mechanism. A method named `…_of` builds an expression.

    `game` is the planner's model, if it has one. `is_passive` says that the law is the gradient of
    the epidemic's storage, with the gains ``kappa`` and ``upsilon``; `found_storage` is that storage, if a
    search found it. 𝒮 is claimed for inputs whose endemic I exceeds `floor`, or for all if that is
    None. `tilts` says that one state tilts the rewards by β, and `limits_hold_input` that under
    PBR, limits on it keep B in a range. The sum of each `neutral` range of states moves nobody, and
    is zero if they start so. The `filters` are further states, which follow the `states` in q. They
    come to rest by themselves, have no limits, and start at 0 if a start leaves them out.
    """

    defaults: Params
    states: Sequence[str] = ()
    filters: Sequence[str] = ()
    neutral: Sequence[slice] = ()
    game: GameContract | None = None
    found_storage: Storage | None = None
    floor: float | None = 0.0
    user_code: tuple[UserCode, ...] = ()
    is_passive: bool = False
    tilts_by_betas = limits_confine_input = False

    @abstractmethod
    def for_game(self, game: GameContract) -> Self:
        """The mechanism ready to act on `game`; raises if it does not fit."""

    @abstractmethod
    def checked_params(self, params: Params) -> Params:
        """A clean value for each parameter; raises if one cannot occur."""

    @abstractmethod
    def reward_of(self, y: ca.SX, x: ca.SX, q: ca.SX, params: Params) -> ca.SX:
        """H."""

    def rates_of(self, y: ca.SX, x: ca.SX, q: ca.SX, params: Params) -> ca.SX:
        """G."""
        return ca.SX(0, 1)

    def guards_of(self, y: ca.SX, x: ca.SX, q: ca.SX, params: Params) -> list[Guard]:
        """The conditions under which G and H have a value."""
        return []

    def storage_of(self, y: ca.SX, x: ca.SX, q: ca.SX, params: Params) -> ca.SX:
        """𝒮, such that weight · d𝒮/dt ≤ −ṗ'ẋ."""
        raise NotApplicableError(
            f"{type(self).__name__} has no storage; to try one, pass storage= to CustomMechanism."
        )

    def storage_weight(self, params: Params) -> ca.SX | float:
        """The loop's Lyapunov function is S / weight + 𝒮."""
        return 1.0

    def limits(self, params: Params) -> tuple[float, float]:
        """The range to which the states are held."""
        return -math.inf, math.inf

    def state_scale(self, game: GameContract, params: Params) -> float:
        """A typical size of the states: by default, that at which a tilt rivals the costs."""
        return game.cost_scale / game.span

    def target(self, params: Params) -> Array | None:
        """The inputs u that the planner aims at, if it names any."""
        return None

    def target_shares(self, params: Params) -> Array | None:
        """Shares that give those inputs."""
        return None

    def rest_reward(self, params: Params) -> Array | None:
        """The reward that it is meant to pay at rest, if it names one."""
        return None

    def leak(self, params: Params) -> Scalar:
        """The rate at which the payoffs return to `target_payoffs_of`. V has a term for it."""
        return 0.0

    def target_payoffs_of(self, params: Params) -> ca.SX | None:
        """The payoffs at q = 0, if the mechanism can leak."""
        return None

    def least_storage(self, shares: Array, params: Params) -> Array:
        """For rows of shares, a value below which 𝒮 does not go."""
        return np.zeros(len(shares))

    def peak_within(
        self, level: float, inputs: tuple[float, float], params: Params
    ) -> float | None:
        """The highest I with 𝒮 ≤ `level` and u among `inputs`, if that takes no search."""
        return None


class Mechanism(MechanismContract):
    """The base class of the mechanisms. To write your own, use `CustomMechanism`.

    Attributes
    ----------
    params : mapping
        The default values of its parameters, read-only.

    Examples
    --------
    >>> import epgcontrol as epg
    >>> list(epg.ConstantReward([0.2, 0]).params)
    ['r_bar']
    """

    @property
    def params(self) -> Params:
        return MappingProxyType(self.defaults)

    def __repr__(self) -> str:
        arguments = ", ".join(f"{name}={show(value)}" for name, value in self.defaults.items())
        return f"{type(self).__name__}({arguments})"
