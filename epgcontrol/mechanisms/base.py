"""The contract that every mechanism fulfils.

A mechanism is the planner's feedback law:

    dq/dt = G(y, x, q)
        r = H(y, x, q)

Here y is the epidemic's state, x the shares, q the mechanism's state and r the reward for each
strategy. People respond to the payoffs p = r − c̃(I), where c̃ are the game's costs. The shares set
the epidemic's inputs u, such as the transmission rate B.

To add a mechanism, subclass `Mechanism`. Set `defaults` in the constructor, and write `for_game`,
`checked_params` and `reward_of`. If it has states, name them in `states` and write `rates_of`. That
is enough to simulate and linearize it, and `storage_of` unlocks the Lyapunov checks and the bounds.
The other members tell the analyses more, and their defaults claim nothing. A law with a target can
start from `TargetedMechanism`; `PIMechanism` is a short example.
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
    """All that the package asks of a mechanism.

    A method named `…_of` builds a CasADi expression from the columns y, x and q. Its `params` are
    symbols, so it must branch on them with `ca.if_else`. The other methods get numbers, except
    where they say otherwise. `params` has a value for every name in `defaults`.

    A mechanism cannot change: a public attribute is set once, and must be annotated in its class.

    Attributes
    ----------
    defaults : mapping
        The default value of each parameter, as `checked_params` returns it.
    states : sequence of str
        The labels of the law's states, which come first in q.
    filters : sequence of str
        The labels of further states, which follow them in q. These settle by themselves, have no
        limits, and start at 0 if a start leaves them out.
    zero_sum_ranges : sequence of slice
        Slices of q in which a common shift changes nobody's choice, and whose sum stays zero if it
        starts so. If there are any, all the `states` start at 0 if a start leaves them out.
    game : GameContract or None
        The planner's model of the game, if it has one. The true game may differ from it.
    user_code : tuple of UserCode
        The user's functions that enter G, H or the storage 𝒮.
    is_passive : bool
        Whether G descends the gradient of the epidemic's storage, with the gains ``kappa`` and
        ``upsilon``, while H keeps the epidemic out of the payoffs.
    found_storage : Storage or None
        The epidemic's storage, if `find_storage` had to search for it.
    floor : float or None
        𝒮 is claimed to be a storage only for inputs whose endemic I exceeds this. None claims it
        for all inputs, even those at which the disease dies out.
    pays_q_times_betas : bool
        Whether there is one state q, which adds q β to the rewards, and 𝒮 depends on the shares
        through B = β'x alone.
    limits_confine_input : bool
        Whether, under PBR, the `limits` on that state keep B in a range.
    """

    defaults: Params
    states: Sequence[str] = ()
    filters: Sequence[str] = ()
    zero_sum_ranges: Sequence[slice] = ()
    game: GameContract | None = None
    user_code: tuple[UserCode, ...] = ()
    is_passive: bool = False
    found_storage: Storage | None = None
    floor: float | None = 0.0
    pays_q_times_betas = False
    limits_confine_input = False

    # The law.

    @abstractmethod
    def for_game(self, game: GameContract) -> Self:
        """Return the mechanism, ready to act on the true `game`; raise ValueError if it cannot.

        `EPG` calls this first, and uses only the result. Return a new mechanism if it must store
        anything about the game, since the user may give this one to other games too.
        """

    @abstractmethod
    def checked_params(self, params: Params) -> Params:
        """Return each of the mechanism's parameters as a float or an array, and no other entries.

        Raise ValueError for a value that cannot occur. A sweep calls this for each of its runs.
        """

    @abstractmethod
    def reward_of(self, y: ca.SX, x: ca.SX, q: ca.SX, params: Params) -> ca.SX:
        """Build the rewards H, with an entry for each strategy."""

    def rates_of(self, y: ca.SX, x: ca.SX, q: ca.SX, params: Params) -> ca.SX:
        """Build the rates G, with an entry for each of the `states` and then of the `filters`."""
        return ca.SX(0, 1)

    def guards_of(self, y: ca.SX, x: ca.SX, q: ca.SX, params: Params) -> list[Guard]:
        """Build the conditions under which G and H have a value, to explain a failed simulation."""
        return []

    def limits(self, params: Params) -> tuple[float, float]:
        """Return the range in which G holds the `states`.

        Only a mechanism with one state may set limits, and they must be its parameter ``q_limits``.
        """
        return -math.inf, math.inf

    def state_scale(self, game: GameContract, params: Params) -> float:
        """Return a typical size of the `states`, for tolerances and searches.

        By default it is the q at which the rewards q β differ as much as the true `game`'s costs.
        """
        return game.cost_scale / game.span

    # The target, if there is one.

    def target(self, params: Params) -> Array | None:
        """Return the epidemic's inputs u at which the planner aims, if it names any."""
        return None

    def target_shares(self, params: Params) -> Array | None:
        """Return shares that give the inputs of `target`. A mechanism has both or neither."""
        return None

    def rest_reward(self, params: Params) -> Array | None:
        """Return the reward that the planner means to pay at equilibrium, if it names one."""
        return None

    # The storage, if there is one.

    def storage_of(self, y: ca.SX, x: ca.SX, q: ca.SX, params: Params) -> ca.SX:
        """Build a storage 𝒮 ≥ 0 such that w d𝒮/dt ≤ −ṗ'ẋ, where w is the `storage_weight`.

        Raise NotApplicableError to say why there is none.
        """
        raise NotApplicableError(
            f"{type(self).__name__} has no storage; to try one, pass storage= to CustomMechanism."
        )

    def storage_weight(self, params: Params) -> Scalar:
        """Return w in the loop's Lyapunov function V = S/w + 𝒮, where S is the rule's storage.

        `params` may be symbols.
        """
        return 1.0

    def leak(self, params: Params) -> Scalar:
        """Return the rate per day at which the payoffs return to `target_payoffs_of`.

        V then has a term for the regret of the shares at those payoffs. `params` may be symbols.
        """
        return 0.0

    def target_payoffs_of(self, params: Params) -> ca.SX | None:
        """Build the payoffs at q = 0. A mechanism needs them only if it can `leak`."""
        return None

    def least_storage(self, shares: Array, params: Params) -> Array:
        """Return, for each row of shares, a lower bound on 𝒮 over all y and q."""
        return np.zeros(len(shares))

    def peak_within(
        self, level: float, inputs: tuple[float, float], params: Params
    ) -> float | None:
        """Return the highest I at which 𝒮 ≤ `level` and B lies in the range `inputs`.

        `level` is a value of V, and `inputs` are the lowest and the highest B. This is a shortcut:
        None leaves the answer to a general search.
        """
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
