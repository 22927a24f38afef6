"""A mechanism written by the user."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import Self, cast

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

# The most states that a user may ask for by number.
_MAX_STATES = 1000

# The user's functions are verified at trial points. Their q take these sizes in turn.
_TRIAL_STATE_SIZES = (0.01, 0.1, 1.0, 10.0)
# This many of the first points have q ≥ 0, for a law that has no value at a negative q.
_POSITIVE_TRIALS = 6
# The last points are endemic. Their shares are these fractions of the way from even to riskiest.
_ENDEMIC_TRIAL_WEIGHTS = (0.5, 0.9)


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
        self.states = _state_labels(states)
        self.defaults = as_parameters(params)
        # The labels are kept for `for_game`, since only a game knows the strategies' order.
        self._labelled_params = {} if params is None else copy.deepcopy(dict(params))

        # The user's functions by argument name. `for_game` traces the sources into `_functions`.
        self._sources = {"reward": reward}
        self._functions: dict[str, UserFunction] = {}
        if self.states:
            self._sources["update"] = cast(NumpyCode, update)  # None is refused below.
        if storage is not None:
            self._sources["storage"] = storage
        for argument, code in self._sources.items():
            takes_params(argument, code, 3)  # It raises unless the code takes y, x and q.

    def for_game(self, game: GameContract) -> Self:
        points = _random_points(game, len(self.states)) + _endemic_points(game, len(self.states))
        params = as_parameters(reordered_params(game.labels, self._labelled_params))
        sizes = {"reward": game.strategies, "update": len(self.states), "storage": 1}
        reward_labels = game.labels or game.populations.groups
        functions = {}
        for argument, code in self._sources.items():
            labels = reward_labels if argument == "reward" else ()
            functions[argument] = UserFunction(
                argument, code, points, sizes[argument], params, labels=labels
            )
        user_code = tuple(functions.values())
        review_user_code("This CustomMechanism", user_code)

        # Attributes cannot be set twice, and `copy.copy` would pickle the user's functions.
        fitted = object.__new__(type(self))
        vars(fitted).update(vars(self), defaults=params, user_code=user_code, _functions=functions)
        return fitted

    def checked_params(self, params: Params) -> Params:
        return as_parameters_like(params, self.defaults)

    def reward_of(self, y: ca.SX, x: ca.SX, q: ca.SX, params: Params) -> ca.SX:
        return self._functions["reward"](y, x, q, params=params)

    def rates_of(self, y: ca.SX, x: ca.SX, q: ca.SX, params: Params) -> ca.SX:
        if not self.states:
            return ca.SX(0, 1)
        return self._functions["update"](y, x, q, params=params)

    def storage_of(self, y: ca.SX, x: ca.SX, q: ca.SX, params: Params) -> ca.SX:
        if "storage" not in self._functions:
            raise NotApplicableError(
                "the mechanism has no storage; pass storage= to CustomMechanism."
            )
        return self._functions["storage"](y, x, q, params=params)

    def __getstate__(self) -> dict[str, object]:
        # Plain pickle refuses lambdas and local functions.
        return {**vars(self), "_sources": cloudpickle.dumps(self._sources)}

    def __setstate__(self, state: dict[str, bytes]) -> None:
        vars(self).update(state, _sources=cloudpickle.loads(state["_sources"]))


def _state_labels(states: int | Sequence[str]) -> Sequence[str]:
    """Return the labels for the argument `states`, which is a count or the labels themselves."""
    if isinstance(states, str) or np.ndim(states):
        return as_labels("states", states)
    count = as_count("states", states, 0, _MAX_STATES)
    return ["q"] if count == 1 else indexed_labels("q", count)


def _random_points(game: GameContract, state_count: int) -> list[Point]:
    """Return points (y, x, q) from across the domain: two for each of the epidemic's trials."""
    generator = np.random.default_rng(0)
    points: list[Point] = []
    for index, (y, _) in enumerate(game.epidemic.trial_points() * 2):
        shares_by_group = [generator.dirichlet(np.ones(n)) for n in game.populations.counts]
        x = np.concatenate(shares_by_group)
        if index % 2:  # A law may exist only where B is high enough for the disease to last.
            x = 0.01 * x + 0.99 * game.riskiest_shares
        size = _TRIAL_STATE_SIZES[index % len(_TRIAL_STATE_SIZES)]
        q = generator.normal(size=state_count) * size
        if index < _POSITIVE_TRIALS:
            q = np.abs(q)
        points.append((y, x, q))
    return points


def _endemic_points(game: GameContract, state_count: int) -> list[Point]:
    """Return points (y, x, q) near where a loop will run: y is endemic for x, and q is 0."""
    points: list[Point] = []
    for weight in _ENDEMIC_TRIAL_WEIGHTS:
        x = (1 - weight) * game.populations.even_shares + weight * game.riskiest_shares
        _, (y,) = game.epidemic.endemic_points_or_nan(game.inputs_at(x), None)
        if (y > 0).all():  # Otherwise the disease dies out there, or no endemic point was found.
            points.append((y, x, np.zeros(state_count)))
    return points
