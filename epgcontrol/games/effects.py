"""The map u = b(x) from the shares to the epidemic's input, in numbers."""

from dataclasses import dataclass

import numpy as np

from epgcontrol.support.aliases import Array


@dataclass(frozen=True)
class Effects:
    """`pure` is u when all take one strategy. At and below `threshold`, the disease dies out."""

    pure: Array
    threshold: float

    def __call__(self, shares: Array) -> Array:
        """u for one vector of shares or for rows of them; for rates of shares, its rate."""
        return shares @ self.pure

    @property
    def low(self) -> float:
        return float(self.pure[0])

    @property
    def high(self) -> float:
        return float(self.pure[-1])

    @property
    def span(self) -> float:
        return self.high - self.low

    @property
    def endemic_range(self) -> tuple[float, float]:
        """The open range of inputs that can be held, with the disease endemic."""
        return max(self.threshold, self.low), self.high

    def moved_to(self, shares: Array, inputs: Array) -> Array:
        """Mix each row of shares with an end strategy, so that it gives its input."""
        present = self(shares)
        ends = np.where(inputs < present, 0, len(self.pure) - 1)
        gaps = self.pure[ends] - present
        weights = np.divide(inputs - present, gaps, out=np.zeros_like(gaps), where=gaps != 0).clip(
            0, 1
        )
        mixed = (1 - weights[:, None]) * shares
        mixed[np.arange(len(mixed)), ends] += weights
        return mixed

    def best_shares(self, u: float, payoffs: Array) -> Array:
        """The shares with the best mean payoff among those that give `u`."""
        pure = self.pure
        below, above = np.flatnonzero(pure <= u)[:, None], np.flatnonzero(pure > u)[None, :]
        weight = (u - pure[below]) / (pure[above] - pure[below])
        means = (1 - weight) * payoffs[below] + weight * payoffs[above]
        row, column = np.unravel_index(np.argmax(means), means.shape)
        shares = np.zeros(len(pure))
        shares[[below[row, 0], above[0, column]]] = 1 - weight[row, column], weight[row, column]
        return shares
