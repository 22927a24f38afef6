"""The set of shares for which a storage is claimed, and over which a search runs."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from epgcontrol.games.base import GameContract
from epgcontrol.games.risk import Risk
from epgcontrol.support.aliases import Array, Params
from epgcontrol.support.text import show
from epgcontrol.support.unit_cube import to_fraction, to_shares

# A bisection finds an edge to within a thousandth of the line that it searches.
_BISECTIONS = 10
# A scope with a floor starts above the threshold, by this fraction of the way to the highest risk.
_THRESHOLD_CLEARANCE = 1e-9
# A risk may lie outside the scope by this fraction of the highest risk, for rounding errors.
_RISK_TOLERANCE = 1e-12
# In a game that is not scalar, this fraction of a group's samples is moved to a chosen risk.
_FRACTION_MOVED = 0.7


@dataclass(frozen=True)
class Scope:
    """The shares whose risk lies from `low` to `high`, and whose endemic I exceeds `floor`.

    A `floor` of None sets no condition on I, and one of 0 asks that the disease is endemic.
    `params` are the values of the game's parameters; None stands for its defaults.
    """

    game: GameContract
    risk: Risk
    low: float
    high: float
    floor: float | None = None
    params: Params | None = None

    @classmethod
    def above(
        cls, game: GameContract, risk: Risk, floor: float | None, params: Params | None = None
    ) -> Scope:
        """Return the scope of shares whose endemic I exceeds `floor`; of all shares for None."""
        if floor is None or not game.is_scalar:
            return cls(game, risk, risk.low, risk.high, floor, params)

        # The endemic I rises with B, so the floor on I becomes a lower limit on B.
        above_threshold = risk.threshold + _THRESHOLD_CLEARANCE * (risk.high - risk.threshold)
        low = max(risk.low, above_threshold)
        # A floor of 0 is met just above the threshold, and needs no solve.
        if (
            floor
            and low < risk.high
            and game.endemic_level(low) < floor < game.endemic_level(risk.high)
        ):
            low = brentq(lambda rate: game.endemic_level(rate) - floor, low, risk.high)
        return cls(game, risk, low, risk.high)

    @property
    def dimension(self) -> int:
        """The number of coordinates that `shares` takes: one for each group and each strategy."""
        return len(self.game.populations) + self.game.strategies

    def shares(self, cube: Array) -> Array:
        """Map rows of coordinates in the unit cube to rows of shares in the scope.

        The first coordinates set each group's risk, and the others its shares. Without the former,
        the risk would be a mean over many random shares, and hardly ever near an end of its range.
        """
        populations = self.game.populations
        risk_coordinates, share_coordinates = np.split(cube, [len(populations)], axis=1)
        if not self.game.is_scalar:
            # The strategies between the extremes matter too, so some shares stay as they are drawn.
            is_moved = risk_coordinates < _FRACTION_MOVED
            risk_coordinates = np.where(is_moved, risk_coordinates / _FRACTION_MOVED, np.nan)
        risks = self.low + (self.high - self.low) * to_fraction(risk_coordinates)
        risks = np.where(np.isnan(risk_coordinates), np.nan, risks)
        shares = self.risk.moved_to(to_shares(share_coordinates, populations), risks)
        return self._raised_above_floor(shares)

    def moved_inside(self, shares: Array) -> Array:
        """Mix each row of shares with an extreme strategy, until it lies in the scope."""
        if self.game.is_scalar:
            risks = self.risk(shares).clip(self.low, self.high)
            return self.risk.moved_to(shares, risks[:, None])
        return self._raised_above_floor(shares)

    def contains(self, shares: Array) -> Array:
        """Say for each row of shares whether it lies in the scope."""
        risks = self.risk(shares)
        tolerance = _RISK_TOLERANCE * self.risk.high
        is_in_range = (self.low - tolerance <= risks) & (risks <= self.high + tolerance)
        return is_in_range & self._is_above_floor(shares)

    def edge_between(self, inside: Array, outside: Array) -> Array:
        """Return, for each pair of rows, the last shares in scope on the line between them."""
        last_inside, _ = bisect_shares(self.contains, inside, outside)
        return last_inside

    def _is_above_floor(self, shares: Array) -> Array:
        if self.floor is None:
            return np.ones(len(shares), dtype=bool)
        inputs = self.game.inputs_at(shares, self.params)
        return self.game.endemic_levels(inputs, self.params) > self.floor

    def _raised_above_floor(self, shares: Array) -> Array:
        """Move the rows whose endemic I is too low toward the riskiest shares, to the edge."""
        too_low = np.flatnonzero(~self._is_above_floor(shares))
        if not too_low.size:
            return shares
        riskiest = np.tile(self.game.riskiest_shares, (len(too_low), 1))
        raised = shares.copy()
        raised[too_low] = self.edge_between(riskiest, shares[too_low])
        return raised

    def __str__(self) -> str:
        if self.game.is_scalar:
            return f"shares with B in {show([self.low, self.high])}"
        if self.floor is None:
            return "all shares"
        return f"shares whose endemic I is above {self.floor:.3g}"


def bisect_shares(
    is_inside: Callable[[Array], Array], inside: Array, outside: Array
) -> tuple[Array, Array]:
    """Bisect between each row of shares `inside` a set and the matching row `outside` it.

    Return the shares just inside the edge of the set, and those just outside.
    """
    for _ in range(_BISECTIONS):
        middle = (inside + outside) / 2
        middle_is_inside = is_inside(middle)[:, None]
        inside = np.where(middle_is_inside, middle, inside)
        outside = np.where(middle_is_inside, outside, middle)
    return inside, outside
