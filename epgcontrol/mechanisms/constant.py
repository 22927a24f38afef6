"""The open-loop policy: a reward that never changes."""

from typing import Self

import casadi as ca
from numpy.typing import ArrayLike

from epgcontrol.game import Game
from epgcontrol.mechanisms.base import Mechanism
from epgcontrol.symbolic.model import Params
from epgcontrol.validation import as_vector


class ConstantReward(Mechanism):
    """r = r̄, with no state and no storage.

    Parameters
    ----------
    r_bar : array_like
        The reward for each strategy. It is the one entry of `params`.
    """

    def __init__(self, r_bar: ArrayLike) -> None:
        self._params = {"r_bar": as_vector("r_bar", r_bar)}

    def _for_game(self, game: Game) -> Self:
        as_vector("r_bar", self._params["r_bar"], game.strategies)
        return self

    def _checked_params(self, params: Params) -> Params:
        return {"r_bar": as_vector("r_bar", params["r_bar"], len(self._params["r_bar"]))}

    def _reward(self, y: ca.SX, x: ca.SX, q: ca.SX, params: Params) -> ca.SX:
        return params["r_bar"]
