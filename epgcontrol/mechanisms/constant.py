"""The open-loop policy: a reward that never changes."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from typing import Self

import casadi as ca
import numpy as np

from epgcontrol.games.base import GameContract
from epgcontrol.mechanisms.base import Mechanism
from epgcontrol.support.aliases import Array, MaybeLabelled, Params
from epgcontrol.support.immutable import read_only
from epgcontrol.support.labelled import with_strategy_names
from epgcontrol.support.matching import in_order_of, labels_of
from epgcontrol.support.validation import as_array


class ConstantReward(Mechanism):
    """r = r̄, with no state and no storage.

    Parameters
    ----------
    r_bar : array_like
        The reward for each strategy; with groups, a mapping by group or one for all. It is the one
        entry of `params`.

    Examples
    --------
    >>> import epgcontrol as epg
    >>> epg.ConstantReward({"mask": 0.2, "none": 0})
    ConstantReward(r_bar=[mask: 0.2, none: 0])
    """

    _game: GameContract

    def __init__(self, r_bar: MaybeLabelled) -> None:
        # The labels are kept for `for_game`, since only a game knows the strategies' order.
        labelled_copy = copy.deepcopy(r_bar)
        default = labelled_copy if _is_by_group(r_bar) else _as_named_array(r_bar)
        self.defaults = {"r_bar": default}
        self._unordered_reward = labelled_copy if labels_of(r_bar) else default

    def for_game(self, game: GameContract) -> Self:
        fitted = type(self)(game.per_strategy("r_bar", self._unordered_reward))
        fitted._game = game
        return fitted

    def checked_params(self, params: Params) -> Params:
        return {"r_bar": self._game.per_strategy("r_bar", params["r_bar"])}

    def reward_of(self, y: ca.SX, x: ca.SX, q: ca.SX, params: Params) -> ca.SX:
        return params["r_bar"]

    def rest_reward(self, params: Params) -> Array:
        return params["r_bar"]


def _is_by_group(reward: MaybeLabelled) -> bool:
    """Say whether the reward has labelled entries that are vectors, and not numbers."""
    entries = [reward[label] for label in labels_of(reward)]
    return any(np.ndim(entry) or labels_of(entry) for entry in entries)


def _as_named_array(reward: MaybeLabelled) -> Array:
    """Return the reward as a read-only array, which prints the strategies' names if it has any."""
    names = tuple(reward) if isinstance(reward, Mapping) else getattr(reward, "strategies", ())
    values = as_array("r_bar", in_order_of(names, "r_bar", reward))
    return with_strategy_names(read_only(values), names)
