"""The open-loop policy: a reward that never changes."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from typing import Self

import casadi as ca

from epgcontrol.games.game import Game
from epgcontrol.mechanisms.base import Mechanism
from epgcontrol.support.aliases import Params, PerStrategy
from epgcontrol.support.labelled import with_names
from epgcontrol.support.validation import as_vector, in_order_of, labels_of


class ConstantReward(Mechanism):
    """r = r̄, with no state and no storage.

    Parameters
    ----------
    r_bar : array_like
        The reward for each strategy. It is the one entry of `params`.

    Examples
    --------
    >>> import epgcontrol as epg
    >>> epg.ConstantReward({"mask": 0.2, "none": 0})
    ConstantReward(r_bar=[mask: 0.2, none: 0])
    """

    _game: Game

    def __init__(self, r_bar: PerStrategy) -> None:
        names = tuple(r_bar) if isinstance(r_bar, Mapping) else getattr(r_bar, "strategies", ())
        self.defaults = {
            "r_bar": with_names(as_vector("r_bar", in_order_of(names, "r_bar", r_bar)), names)
        }
        self._given = copy.copy(r_bar) if labels_of(r_bar) else self.defaults["r_bar"]

    def for_game(self, game: Game) -> Self:
        fitted = type(self)(game.per_strategy("r_bar", self._given))
        fitted._game = game
        return fitted

    def checked_params(self, params: Params) -> Params:
        return {"r_bar": self._game.per_strategy("r_bar", params["r_bar"])}

    def reward_of(self, y: ca.SX, x: ca.SX, q: ca.SX, params: Params) -> ca.SX:
        return params["r_bar"]
