"""The risk: a linear function of the shares that orders them from the safest to the riskiest.

Where B = β'x is the epidemic's only input, the risk is B. In any other game it runs from 0 to 1 in
every group, and only guides searches.
"""

from dataclasses import dataclass

import numpy as np

from epgcontrol.support.aliases import Array
from epgcontrol.support.populations import Populations


@dataclass(frozen=True)
class Risk:
    """The mean risk of everybody, as a function of the shares.

    Attributes
    ----------
    of_strategies : ndarray
        The risk of each strategy.
    populations : Populations
        The groups.
    threshold : float
        The risk at and below which the disease dies out. Unless the risk is B, that holds only for
        the shares that `shares_with` returns.
    """

    of_strategies: Array
    populations: Populations
    threshold: float

    def __call__(self, shares: Array) -> Array:
        """Return the risk of a vector of shares, or of each row. For dx/dt it gives d(risk)/dt."""
        return shares @ (self.of_strategies * self.populations.weights)

    @property
    def low(self) -> float:
        """The risk of the safest strategy."""
        return float(self.of_strategies.min())

    @property
    def high(self) -> float:
        """The risk of the riskiest strategy."""
        return float(self.of_strategies.max())

    @property
    def span(self) -> float:
        """The width of the range of risks."""
        return self.high - self.low

    @property
    def endemic_range(self) -> tuple[float, float]:
        """The open range of risks that some shares have, and at which the disease is endemic."""
        return max(self.threshold, self.low), self.high

    def shares_with(self, risks: Array) -> Array:
        """Return, for each risk, the mix of the safest and riskiest strategies that has it."""
        even_shares = np.tile(self.populations.even_shares, (len(risks), 1))
        safest_shares = self.moved_to(even_shares, np.array([[self.low]]))
        return self.moved_to(safest_shares, np.column_stack([risks]))

    def moved_to(self, shares: Array, risks: Array) -> Array:
        """Mix each row of shares with the safest or the riskiest strategy, to give it a new risk.

        `risks` has a row for each row of shares, and one column or one for each group. A risk of
        NaN leaves its shares as they are.
        """
        mixed = shares.copy()
        risks_by_group = np.broadcast_to(risks, (len(shares), len(self.populations))).T
        for group, wanted in zip(self.populations.slices, risks_by_group, strict=True):
            _mix_in_place(mixed[:, group], self.of_strategies[group], wanted)
        return mixed

    def best_shares(self, risk: float, payoffs: Array) -> Array:
        """Return the shares that give each group this risk, at its highest mean payoff.

        The risk must be at least `low`, and below `high`.
        """
        shares = np.zeros(len(self.of_strategies))
        for group in self.populations.slices:
            shares[group] = _best_mix(self.of_strategies[group], payoffs[group], risk)
        return shares


def _mix_in_place(shares: Array, strategy_risks: Array, wanted: Array) -> None:
    """Move each row of one group's shares toward an extreme strategy, to the `wanted` risk."""
    present = shares @ strategy_risks
    extreme = np.where(wanted < present, strategy_risks.argmin(), strategy_risks.argmax())
    # A wanted risk of NaN gives the weight 0, and so does the 0/0 of a row already at its extreme.
    with np.errstate(all="ignore"):
        weights = (wanted - present) / (strategy_risks[extreme] - present)
        weights = np.nan_to_num(weights).clip(0, 1)
    shares *= 1 - weights[:, None]
    shares[np.arange(len(shares)), extreme] += weights


def _best_mix(strategy_risks: Array, payoffs: Array, risk: float) -> Array:
    """Return one group's shares with the highest mean payoff among those that have this risk.

    This is a linear program with two equality constraints, so a mix of two strategies solves it.
    All pairs of a safer strategy (the rows) and a riskier one (the columns) are compared.
    """
    safer = np.flatnonzero(strategy_risks <= risk)[:, None]
    riskier = np.flatnonzero(strategy_risks > risk)[None]
    weights = (risk - strategy_risks[safer]) / (strategy_risks[riskier] - strategy_risks[safer])
    mean_payoffs = (1 - weights) * payoffs[safer] + weights * payoffs[riskier]
    row, column = np.unravel_index(np.argmax(mean_payoffs), mean_payoffs.shape)

    shares = np.zeros(len(strategy_risks))
    shares[safer[row, 0]] = 1 - weights[row, column]
    shares[riskier[0, column]] = weights[row, column]
    return shares
