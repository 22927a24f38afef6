"""The shares about which a search makes its claim."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq
from scipy.stats import qmc

from epgcontrol.games.base import GameContract
from epgcontrol.games.risk import Risk
from epgcontrol.support.aliases import Array, Params
from epgcontrol.support.text import show
from epgcontrol.support.unit_cube import to_fraction, to_shares

_HALVINGS = 10
# How many shares are tried for a second state of rest, along the risk and again at random.
_TRIALS = 16


@dataclass(frozen=True)
class Scope:
    """Those with a risk from `low` to `high`, and an endemic I above `floor` if there is one."""

    game: GameContract
    risk: Risk
    low: float
    high: float
    floor: float | None = None
    params: Params | None = None

    @classmethod
    def above(
        cls, game: GameContract, risk: Risk, floor: float | None, params: Params | None = None
    ) -> "Scope":
        """All shares, or those whose endemic I exceeds `floor`."""
        if floor is None or not game.is_scalar:
            return cls(game, risk, risk.low, risk.high, floor, params)
        low = max(risk.low, risk.threshold + 1e-9 * (risk.high - risk.threshold))
        if (
            floor
            and low < risk.high
            and game.endemic_level(low) < floor < game.endemic_level(risk.high)
        ):
            low = brentq(lambda rate: game.endemic_level(rate) - floor, low, risk.high)
        return cls(game, risk, low, risk.high)

    @property
    def dimension(self) -> int:
        return len(self.game.populations) + self.game.strategies

    def shares(self, cube: Array) -> Array:
        """Map rows of a cube to shares. A sum of many would hardly ever be near an end."""
        of_risk, of_shares = np.split(cube, [len(self.game.populations)], axis=1)
        if not self.game.is_scalar:  # The strategies between the ends matter too.
            of_risk = np.where(of_risk < 0.7, of_risk / 0.7, np.nan)
        risks = np.where(
            np.isnan(of_risk), np.nan, self.low + (self.high - self.low) * to_fraction(of_risk)
        )
        return self._lifted(self.risk.moved_to(to_shares(of_shares, self.game.populations), risks))

    def moved_inside(self, shares: Array) -> Array:
        """Rows of shares, mixed with an end strategy as far as it takes."""
        if self.game.is_scalar:
            return self.risk.moved_to(shares, np.c_[self.risk(shares).clip(self.low, self.high)])
        return self._lifted(shares)

    def contains(self, shares: Array) -> Array:
        """For each row of shares."""
        risks, slack = self.risk(shares), 1e-12 * self.risk.high
        return (self.low - slack <= risks) & (risks <= self.high + slack) & self._is_high(shares)

    def _is_high(self, shares: Array) -> Array:
        if self.floor is None:
            return np.ones(len(shares), dtype=bool)
        return (
            self.game.endemic_levels(self.game.inputs_at(shares, self.params), self.params)
            > self.floor
        )

    def _lifted(self, shares: Array) -> Array:
        if not (rows := np.flatnonzero(~self._is_high(shares))).size:
            return shares
        lifted, riskiest = shares.copy(), self.game.riskiest_shares[None]
        lifted[rows] = self.edge_between(np.repeat(riskiest, len(rows), axis=0), shares[rows])
        return lifted

    def edge_between(self, inside: Array, outside: Array) -> Array:
        """For each pair of rows, the last shares on the line between them that are in scope."""
        for _ in range(_HALVINGS):
            middle = (inside + outside) / 2
            within = self.contains(middle)[:, None]
            inside, outside = np.where(within, middle, inside), np.where(within, outside, middle)
        return inside

    def __str__(self) -> str:
        if self.game.is_scalar:
            return f"shares with B in {show([self.low, self.high])}"
        if self.floor is None:
            return "all shares"
        return f"shares whose endemic I is above {self.floor:.3g}"


def bistable_level(game: GameContract) -> float:
    """The highest endemic I of shares with a second state of rest; 0 if a search finds none.

    A storage falls until the epidemic rests at its endemic point, so none exists for such shares.
    """
    epidemic = game.epidemic
    if epidemic.is_proven:
        return 0.0
    whole = Scope.above(game, game.risk, None)
    low, high = game.risk.endemic_range
    # The first lies just above a fold, if the strategies reach one.
    risks = low + (high - low) * np.linspace(1e-6, 1, _TRIALS)
    shares = game.risk.shares_with(risks) if low < high else game.riskiest_shares[None]
    if not game.is_scalar:
        cube = qmc.Sobol(whole.dimension, rng=0).random(_TRIALS)
        shares = np.vstack([shares, whole.shares(cube)])
    bistable = shares[epidemic.is_bistable_at(game.inputs_at(shares))]
    if not len(bistable):
        return 0.0
    beyond = np.tile(game.riskiest_shares, (len(bistable), 1))
    for _ in range(_HALVINGS):
        middle = (bistable + beyond) / 2
        is_bistable = epidemic.is_bistable_at(game.inputs_at(middle))[:, None]
        bistable = np.where(is_bistable, middle, bistable)
        beyond = np.where(is_bistable, beyond, middle)
    return float(game.endemic_levels(game.inputs_at(beyond)).max())
