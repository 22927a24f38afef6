"""A number that is linear in the shares, and orders them from the safest to the riskiest."""

from dataclasses import dataclass

import numpy as np

from epgcontrol.support.aliases import Array
from epgcontrol.support.populations import Populations


@dataclass(frozen=True)
class Risk:
    """`pure` is the risk of each strategy. At and below `threshold`, the disease dies out.

    Where B = β'x is the only input, the risk is B. In any other game it runs from 0 to 1 in every
    group and only guides searches; `threshold` is then that along `between`.
    """

    of_strategies: Array
    populations: Populations
    threshold: float

    def __call__(self, shares: Array) -> Array:
        """For one vector of shares or for rows of them; for rates of shares, its rate."""
        return shares @ (self.of_strategies * self.populations.weights)

    @property
    def low(self) -> float:
        return float(self.of_strategies.min())

    @property
    def high(self) -> float:
        return float(self.of_strategies.max())

    @property
    def span(self) -> float:
        return self.high - self.low

    @property
    def endemic_range(self) -> tuple[float, float]:
        """The open range of risks that can be held, with the disease endemic."""
        return max(self.threshold, self.low), self.high

    def shares_with(self, risks: Array) -> Array:
        """For each of `risks`, the mix of the safest and the riskiest strategies that has it."""
        even = np.tile(self.populations.even_shares, (len(risks), 1))
        return self.moved_to(self.moved_to(even, np.c_[[self.low]]), np.c_[risks])

    def moved_to(self, shares: Array, risks: Array) -> Array:
        """Mix rows of shares with an end strategy, to get a column of risks, or one for each group.

        A risk of NaN leaves its shares as they are.
        """
        mixed, wanted = shares.copy(), np.broadcast_to(risks, (len(shares), len(self.populations)))
        for piece, risk in zip(self.populations.slices, wanted.T, strict=True):
            pure, own = self.of_strategies[piece], mixed[:, piece]
            present = own @ pure
            ends = np.where(risk < present, pure.argmin(), pure.argmax())
            with np.errstate(all="ignore"):
                weights = np.nan_to_num((risk - present) / (pure[ends] - present)).clip(0, 1)
            own *= 1 - weights[:, None]
            own[np.arange(len(own)), ends] += weights
        return mixed

    def best_shares(self, risk: float, payoffs: Array) -> Array:
        """In each group, the shares with the best mean payoff among those that have this risk."""
        shares = np.zeros(len(self.of_strategies))
        for piece in self.populations.slices:
            pure, gains = self.of_strategies[piece], payoffs[piece]
            below, above = np.flatnonzero(pure <= risk)[:, None], np.flatnonzero(pure > risk)[None]
            weight = (risk - pure[below]) / (pure[above] - pure[below])
            means = (1 - weight) * gains[below] + weight * gains[above]
            row, column = np.unravel_index(np.argmax(means), means.shape)
            best = weight[row, column]
            shares[piece][[below[row, 0], above[0, column]]] = 1 - best, best
        return shares
