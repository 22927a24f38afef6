"""A mechanism written by the user."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import Any, Self

import casadi as ca
import cloudpickle
import numpy as np

from epgcontrol.games.base import GameContract
from epgcontrol.mechanisms.base import Mechanism
from epgcontrol.support.aliases import NumpyCode, Params
from epgcontrol.support.errors import NotApplicableError
from epgcontrol.support.labelled import indexed_labels
from epgcontrol.support.validation import (
    as_count,
    as_labels,
    as_parameters,
    as_parameters_like,
    reordered_params,
)
from epgcontrol.symbolic.tracing.numeric_call import Point
from epgcontrol.symbolic.tracing.signatures import takes_params
from epgcontrol.symbolic.tracing.user_code import UserFunction, review_user_code

_MAX_STATES = 1000


class CustomMechanism(Mechanism):
    """dq/dt = update(y, x, q),  r = reward(y, x, q).

    The functions are NumPy-style code of three 1-D arrays: the epidemic's state y, the shares x
    and the mechanism's state q. Each may take `params` as a fourth argument. They are traced
    and verified when the mechanism is given to `EPG`. With groups, y and x hold those of all
    groups, end to end, and so do the rewards, unless they are a mapping by group.

    Parameters
    ----------
    update : callable or None
        G. None if there are no states.
    reward : callable
        H, with one entry for each strategy.
    states : int or sequence of str
        How many states (called ``q``, or ``q[0]``, ``q[1]``, ...), or their names. May be 0.
    storage : callable, optional
        A function 𝒮(y, x, q) ≥ 0 with d𝒮/dt ≤ −ṗ'ẋ. The loop's Lyapunov function is then
        S + 𝒮. It unlocks the Lyapunov checks and the bounds.
    params : mapping, optional
        Default values, which python-control's `params` can override.

    Examples
    --------
    >>> import epgcontrol as epg
    >>> game = epg.Game(epg.SIRS(0.1, 0.005), betas=[0.15, 0.19], cost=[0.2, 0])
    >>> law = epg.CustomMechanism(None, lambda y, x, q: [10 * y[0], 0], states=0)
    >>> epg.EPG(game, law).output(0, [0.05, 0.3], [0.5, 0.5])[:2]
    array([0.3, 0. ])
    """

    def __init__(
        self,
        update: NumpyCode | None,
        reward: NumpyCode,
        states: int | Sequence[str],
        storage: NumpyCode | None = None,
        params: Params | None = None,
    ) -> None:
        if isinstance(states, str) or np.ndim(states):
            self.states = as_labels("states", states)
        else:
            count = as_count("states", states, 0, _MAX_STATES)
            self.states = ["q"] if count == 1 else indexed_labels("q", count)
        self.defaults = as_parameters(params)
        self._given = {} if params is None else copy.deepcopy(dict(params))
        self._sources: dict[str, Any] = {"reward": reward}
        if self.states:
            self._sources["update"] = update
        if storage is not None:
            self._sources["storage"] = storage
        for role, code in self._sources.items():
            takes_params(role, code, 3)
        self._codes: dict[str, UserFunction] = {}

    def for_game(self, game: GameContract) -> Self:
        sizes = {"reward": game.strategies, "update": len(self.states), "storage": 1}
        points = self._trial_points(game)
        fitted = object.__new__(type(self))
        params = as_parameters(reordered_params(game.labels, self._given))
        vars(fitted).update(
            {k: v for k, v in vars(self).items() if k != "user_code"}, defaults=params
        )
        orders = {"reward": game.labels or game.populations.groups}
        fitted._codes = {
            role: UserFunction(role, code, points, sizes[role], params, labels=orders.get(role, ()))
            for role, code in self._sources.items()
        }
        fitted.user_code = tuple(fitted._codes.values())
        review_user_code("This CustomMechanism", fitted.user_code)
        return fitted

    def _trial_points(self, game: GameContract) -> list[Point]:
        generator = np.random.default_rng(0)
        points: list[Point] = []
        people, riskiest = game.populations, game.riskiest_shares
        for index, (compartments, _) in enumerate(game.epidemic.trial_points() * 2):
            shares = np.concatenate([generator.dirichlet(np.ones(n)) for n in people.counts])
            if index % 2:  # A law may exist only where B is high enough for the disease to last.
                shares = 0.01 * shares + 0.99 * riskiest
            states = generator.normal(size=len(self.states)) * 10.0 ** (index % 4 - 2)
            points.append((compartments, shares, np.abs(states) if index < 6 else states))
        for share in (0.5, 0.9):  # Near where a loop will run.
            shares = (1 - share) * people.even_shares + share * riskiest
            (endemic,) = game.epidemic.endemic_points_or_nan(game.inputs_at(shares), None)[1]
            if (endemic > 0).all():
                points.append((endemic, shares, np.zeros(len(self.states))))
        return points

    def checked_params(self, params: Params) -> Params:
        return as_parameters_like(params, self.defaults)

    def reward_of(self, y: ca.SX, x: ca.SX, q: ca.SX, params: Params) -> ca.SX:
        return self._codes["reward"](y, x, q, params=params)

    def rates_of(self, y: ca.SX, x: ca.SX, q: ca.SX, params: Params) -> ca.SX:
        return self._codes["update"](y, x, q, params=params) if self.states else ca.SX(0, 1)

    def storage_of(self, y: ca.SX, x: ca.SX, q: ca.SX, params: Params) -> ca.SX:
        if "storage" not in self._codes:
            raise NotApplicableError(
                "the mechanism has no storage; pass storage= to CustomMechanism."
            )
        return self._codes["storage"](y, x, q, params=params)

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_sources": cloudpickle.dumps(self._sources)}

    def __setstate__(self, state: dict[str, bytes]) -> None:
        vars(self).update(state, _sources=cloudpickle.loads(state["_sources"]))
