"""Independent noise of one distribution on every payoff.

    C_i(p) = ∫ f(m − p_i) Π_{j≠i} F(m − p_j) dm        W(p) = ∫ F(m)ⁿ − Π_j F(m − p_j) dm

Both integrals are cut at every payoff, where the integrand has its peaks and kinks. Gauss-Legendre
nodes run outward from each cut, spaced by sinh so that they reach heavy tails and wide gaps.
"""

from __future__ import annotations

import casadi as ca
import numpy as np

from epgcontrol.choice.distributions import as_noise
from epgcontrol.choice.noise_table import NoiseTable
from epgcontrol.choice.random_utility import RandomUtility
from epgcontrol.support.aliases import Array, Distribution
from epgcontrol.symbolic.expressions.evaluation import evaluate
from epgcontrol.symbolic.tracing.entry_points import interruptible

_NODE_COUNTS = (16, 24, 32, 48, 64, 96, 128)
_AIM, _WORST_ACCEPTED = 2e-9, 1e-4


class IIDNoise(RandomUtility):
    """Each agent adds mu times an independent draw to each payoff, and takes the largest.

    Parameters
    ----------
    distribution : scipy.stats distribution
        Continuous, with a positive density on the whole line: ``scipy.stats.norm(scale=0.5)``, or
        ``scipy.stats.Normal(sigma=0.5)``.
    mu : float, optional
        The noise scale, which multiplies the distribution's own.

    Attributes
    ----------
    accuracy : float
        The error of the shares, estimated for this distribution by refining the quadrature.
        It is below 1e-7 for Cauchy, logistic, Laplace, normal, Gumbel and Student noise.

    Examples
    --------
    >>> from scipy import stats
    >>> import epgcontrol as epg
    >>> epg.IIDNoise(stats.cauchy())([2, 0]).round(3)
    array([0.75, 0.25])
    """

    @interruptible
    def __init__(self, distribution: Distribution, mu: float = 1) -> None:
        super().__init__(mu)
        noise = as_noise(distribution)
        self.distribution, self._name, self._table = distribution, noise.name, NoiseTable(noise)
        self.spread, self.tail_index = self._table.spread, self._table.tail_index
        self.accuracy = max(5 * _AIM, 5 * self._calibration(3)[1], 10 * self._table.error)
        if not self.accuracy <= _WORST_ACCEPTED:
            raise ValueError(
                f"distribution = {self._name} is too rough or heavy-tailed: its shares "
                f"would be off by {self.accuracy:.1g}. Pass one with a smoother density."
            )

    def _calibration(self, strategies: int) -> tuple[int, float]:
        """The fewest nodes that agree with many more, and by how much they differ."""

        def results(nodes: int) -> Array:
            payoffs = ca.MX.sym("p", strategies)
            shares, potential = self._integrals(payoffs, nodes)
            both = ca.Function("both", [payoffs], [ca.vertcat(shares, potential / 10)])
            gaps = np.geomspace(0.03, 1e5, 20)[:, None] * np.linspace(0, 1, strategies) ** 2
            return evaluate(both, np.vstack([-gaps, gaps - gaps.max(axis=1, keepdims=True)]))[0]

        def calibrate() -> tuple[int, float]:
            finest = results(181)
            for nodes in _NODE_COUNTS:
                if (error := float(np.abs(results(nodes) - finest).max())) < _AIM:
                    break
            return nodes, error

        return self.once(("calibration", strategies), calibrate)

    def shares_and_potential(self, payoffs: ca.MX) -> tuple[ca.MX, ca.MX]:
        self.refuse_many(count := payoffs.numel())
        best = ca.mmax(payoffs)
        nodes, error = self._calibration(count)
        if error > self.accuracy:
            raise ValueError(
                f"with strategies = {count}, {self!r} misses its accuracy of {self.accuracy:.1g} "
                f"(the error is {error:.1g}); use fewer strategies or a smoother density."
            )
        shares, potential = self._integrals((payoffs - best) / self.spread, nodes)
        return shares / ca.sum1(shares), best + self.spread * potential

    def _integrals(self, payoffs: ca.MX, nodes: int) -> tuple[ca.MX, ca.MX]:
        """C and W for payoffs whose largest is 0, in units of the table's spread."""
        count, reach = payoffs.numel(), self._table.reach
        cuts = _sorted(payoffs)
        halves = ca.fmin((cuts[1:] - cuts[:-1]) / 2, reach)
        lengths = ca.asinh(ca.vertcat(reach, halves, halves, reach)).T
        abscissae, weights = np.polynomial.legendre.leggauss(nodes)
        angles = ca.DM((abscissae + 1) / 2) @ lengths
        weights = ca.vec(ca.cosh(angles) * (ca.DM(weights / 2) @ lengths))
        offsets = ca.vec(ca.sinh(angles) @ ca.diag(ca.DM([-1] * count + [1] * count)))
        origins = ca.vec(ca.repmat(ca.vertcat(cuts, cuts).T, nodes, 1))
        # The offset is added last, so that it is not lost beside a huge payoff.
        apart = ca.repmat(origins, 1, count) - ca.repmat(payoffs.T, origins.numel(), 1)
        minus_logs, hazards = (
            ca.reshape(values, apart.shape)
            for values in self._table.hazards(ca.vec(apart + ca.repmat(offsets, 1, count)))
        )
        total = ca.sum2(minus_logs)
        all_below = weights * ca.exp(-total)
        level = self._table.hazards(origins + offsets)[0]
        return hazards.T @ all_below, ca.dot(all_below, ca.expm1(ca.fmin(total - count * level, 1)))

    def __repr__(self) -> str:
        return f"IIDNoise({self._name}, mu={self.mu:g})"


def _sorted(values: ca.MX) -> ca.MX:
    """Sort by a network of comparisons, which an expression can hold."""
    symbols = ca.SX.sym("v", values.numel())
    items = ca.vertsplit(symbols)
    for sweep in range(len(items)):
        for i in range(sweep % 2, len(items) - 1, 2):
            items[i : i + 2] = ca.fmin(*items[i : i + 2]), ca.fmax(*items[i : i + 2])
    return ca.Function("sorted", [symbols], [ca.vertcat(*items)])(values)
