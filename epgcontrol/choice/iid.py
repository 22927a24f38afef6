"""Independent noise of one distribution on every payoff.

Let the noise have the density f and the distribution function F, and let there be n strategies.
Integrating over the largest noisy payoff m gives the shares and the potential:

    C_i(p) = ∫ f(m − p_i) Π_{j≠i} F(m − p_j) dm        W(p) = ∫ F(m)ⁿ − Π_j F(m − p_j) dm

Both integrals are cut at every payoff, where the integrand has its peaks and kinks. Gauss-Legendre
nodes run outward from each cut, spaced by sinh so that they reach heavy tails and wide gaps. An
adaptive quadrature such as SciPy's would give no expression for CasADi to differentiate.
"""

from __future__ import annotations

from typing import NamedTuple

import casadi as ca
import numpy as np

from epgcontrol.choice.calibration import Calibration, calibrate
from epgcontrol.choice.distributions import as_noise
from epgcontrol.choice.noise_table import NoiseTable
from epgcontrol.choice.random_utility import RandomUtility
from epgcontrol.support.aliases import Array, Distribution
from epgcontrol.symbolic.expressions.evaluation import evaluate
from epgcontrol.symbolic.tracing.entry_points import interruptible

# The numbers of nodes that are tried for each stretch of the integrals,
_NODE_COUNTS = (16, 24, 32, 48, 64, 96, 128)
# until the results agree with those for this many
_REFERENCE_NODES = 181
# to within this.
_TARGET_ERROR = 2e-9
# The widths of the sets of payoffs at which they are compared, in units of the spread.
_TRIAL_WIDTHS = np.geomspace(0.03, 1e5, 20)
# The potential may be off by this many times as much as a share.
_POTENTIAL_ERROR_ALLOWANCE = 10
# The stated accuracy is estimated for this many strategies,
_ACCURACY_STRATEGIES = 3
# with these margins on the errors of the quadrature and of the table.
_QUADRATURE_MARGIN = 5
_TABLE_MARGIN = 10
# A distribution whose accuracy is worse than this is refused.
_WORST_ACCURACY = 1e-4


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
        self.distribution = distribution
        self._name = noise.name
        self._table = NoiseTable(noise)
        self.spread = self._table.spread
        self.tail_index = self._table.tail_index
        self.accuracy = max(
            _QUADRATURE_MARGIN * _TARGET_ERROR,
            _QUADRATURE_MARGIN * self._calibration(_ACCURACY_STRATEGIES).error,
            _TABLE_MARGIN * self._table.error,
        )
        if not self.accuracy <= _WORST_ACCURACY:
            raise ValueError(
                f"distribution = {self._name} is too rough or heavy-tailed: its shares "
                f"would be off by {self.accuracy:.1g}. Pass one with a smoother density."
            )

    def shares_and_potential(self, payoffs: ca.MX) -> tuple[ca.MX, ca.MX]:
        count = payoffs.numel()
        self.refuse_many(count)
        nodes, error = self._calibration(count)
        if error > self.accuracy:
            raise ValueError(
                f"with strategies = {count}, {self!r} misses its accuracy of {self.accuracy:.1g} "
                f"(the error is {error:.1g}); use fewer strategies or a smoother density."
            )
        best = ca.mmax(payoffs)
        shares, potential = _integrals(self._table, (payoffs - best) / self.spread, nodes)
        return shares / ca.sum1(shares), best + self.spread * potential

    def _calibration(self, strategies: int) -> Calibration:
        return self.once(("calibration", strategies), lambda: _calibrate(self._table, strategies))

    def __repr__(self) -> str:
        return f"IIDNoise({self._name}, mu={self.mu:g})"


def _calibrate(table: NoiseTable, strategies: int) -> Calibration:
    """Choose the number of nodes, at payoffs that crowd near the best and near the worst."""
    gaps = _TRIAL_WIDTHS[:, None] * np.linspace(0, 1, strategies) ** 2
    trial_payoffs = np.vstack([-gaps, gaps - gaps.max(axis=1, keepdims=True)])

    def integrals_with(nodes: int) -> Array:
        payoffs = ca.MX.sym("p", strategies)
        shares, potential = _integrals(table, payoffs, nodes)
        compared = ca.vertcat(shares, potential / _POTENTIAL_ERROR_ALLOWANCE)
        return evaluate(ca.Function("integrals", [payoffs], [compared]), trial_payoffs)[0]

    return calibrate(
        integrals_with,
        node_counts=_NODE_COUNTS,
        reference_nodes=_REFERENCE_NODES,
        target_error=_TARGET_ERROR,
    )


class _QuadratureRule(NamedTuple):
    """Three columns with an entry for each node. A node lies at m = cut + offset."""

    cuts: ca.MX
    offsets: ca.MX
    weights: ca.MX


def _quadrature_rule(payoffs: ca.MX, reach: float, nodes: int) -> _QuadratureRule:
    """Return a rule for the whole line, with `nodes` nodes on each side of each payoff.

    A stretch runs from a payoff halfway to the next one, but no further than `reach`. Along it the
    offset is sinh(t), and the Gauss-Legendre rule is applied in t.
    """
    count = payoffs.numel()
    cuts = _sorted(payoffs)
    half_gaps = ca.fmin((cuts[1:] - cuts[:-1]) / 2, reach)
    # First come the stretches that run down from each cut, and then those that run up.
    directions = ca.DM([-1] * count + [1] * count)
    lengths_in_t = ca.asinh(ca.vertcat(reach, half_gaps, half_gaps, reach)).T
    abscissae, unit_weights = np.polynomial.legendre.leggauss(nodes)
    t = ca.DM((abscissae + 1) / 2) @ lengths_in_t
    return _QuadratureRule(
        cuts=ca.vec(ca.repmat(ca.vertcat(cuts, cuts).T, nodes, 1)),
        offsets=ca.vec(ca.sinh(t) @ ca.diag(directions)),
        weights=ca.vec(ca.cosh(t) * (ca.DM(unit_weights / 2) @ lengths_in_t)),
    )


def _integrals(table: NoiseTable, payoffs: ca.MX, nodes: int) -> tuple[ca.MX, ca.MX]:
    """Return C and W for payoffs whose largest is 0, in units of the table's spread."""
    count = payoffs.numel()
    rule = _quadrature_rule(payoffs, table.reach, nodes)
    # m − p_j, with a row for each node. The offset is added last, so that it is not lost beside a
    # huge payoff.
    cuts_less_payoffs = ca.repmat(rule.cuts, 1, count) - ca.repmat(payoffs.T, rule.cuts.numel(), 1)
    noises = cuts_less_payoffs + ca.repmat(rule.offsets, 1, count)
    at_noises = table.look_up(ca.vec(noises))
    reversed_hazards = ca.reshape(at_noises.reversed_hazard, noises.shape)

    # With P = Π_j F(m − p_j), the integrand of C_i is P f(m − p_i) / F(m − p_i).
    minus_log_product = ca.sum2(ca.reshape(at_noises.minus_log_cdf, noises.shape))
    weighted_product = rule.weights * ca.exp(-minus_log_product)
    shares = reversed_hazards.T @ weighted_product

    # That of W is P (F(m)ⁿ / P − 1). The ratio is at most 1, so the cap only stops an overflow.
    minus_log_cdf = table.look_up(rule.cuts + rule.offsets).minus_log_cdf
    log_ratio = ca.fmin(minus_log_product - count * minus_log_cdf, 1)
    potential = ca.dot(weighted_product, ca.expm1(log_ratio))
    return shares, potential


def _sorted(values: ca.MX) -> ca.MX:
    """Sort by odd-even transposition: a fixed network of comparisons, as an expression needs."""
    symbols = ca.SX.sym("v", values.numel())
    items = ca.vertsplit(symbols)
    for sweep in range(len(items)):
        for i in range(sweep % 2, len(items) - 1, 2):
            smaller = ca.fmin(items[i], items[i + 1])
            larger = ca.fmax(items[i], items[i + 1])
            items[i] = smaller
            items[i + 1] = larger
    return ca.Function("sorted", [symbols], [ca.vertcat(*items)])(values)
