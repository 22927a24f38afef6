"""The open-loop policy: a reward that never changes."""

import copy
from typing import Self

import casadi as ca
from numpy.typing import ArrayLike

from epgcontrol.games.game import Game
from epgcontrol.mechanisms.base import Mechanism
from epgcontrol.support.validation import as_vector, labels_of
from epgcontrol.symbolic.systems.model import Params


class ConstantReward(Mechanism):
    """r = r̄, with no state and no storage.

    Parameters
    ----------
    r_bar : array_like
        The reward for each strategy. It is the one entry of `params`.
    """

    _game: Game

    def __init__(self, r_bar: ArrayLike) -> None:
        self._params = {"r_bar": as_vector("r_bar", r_bar)}
        self._labelled = copy.copy(r_bar) if labels_of(r_bar) else self._params["r_bar"]

    def _for_game(self, game: Game) -> Self:
        fitted = copy.copy(self)
        fitted._game = game
        fitted._params = dict(fitted._checked_params({"r_bar": self._labelled}))
        return fitted

    def _checked_params(self, params: Params) -> Params:
        return {"r_bar": self._game._per_strategy("r_bar", params["r_bar"])}

    def _reward(self, y: ca.SX, x: ca.SX, q: ca.SX, params: Params) -> ca.SX:
        return params["r_bar"]
