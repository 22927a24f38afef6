"""A smooth trend through counts, which tells how surprising some of them are.

The method is intervention analysis in a structural time-series model. The logarithm of the cases
per day is the sum of

- a trend whose slope is a random walk,
- a jump and a kink at each known change of transmission,
- an effect of the weekday, and
- noise: that of Poisson counts, and over-dispersion.

So the logarithms z are Gaussian, with a precision matrix P. A shock moves consecutive entries by
one amount. If c is their indicator vector, generalised least squares estimates that amount as
c'Pz / c'Pc, with the variance 1 / c'Pc. For one entry this is its leave-one-out residual.

A short series cannot tell the variances of the model's parts. So each p-value is averaged over a
grid of variances, weighted by their posterior given the shock. A common scale, which multiplies all
of them, is integrated out.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import NamedTuple, Self

import numpy as np
from scipy import special
from scipy.ndimage import median_filter

from epgcontrol.estimation.case_data.counts import Counts
from epgcontrol.support.aliases import Array

# The grid, as standard deviations: of the over-dispersion, of the daily change in the growth rate,
# and of a weekday's effect.
_DISPERSIONS = (0.03, 0.07, 0.15, 0.35, 0.8)
_DRIFTS = (0.0005, 0.003, 0.02)
_WEEKDAY_EFFECTS = (0.0, 0.3)
# A dispersion or a drift above these is less likely beforehand, in proportion to its size.
_USUAL_DISPERSION = 0.15
_USUAL_DRIFT = 0.003
# The degrees of freedom of the prior on the common scale, which fills the gaps of the grid.
_SCALE_DEGREES = 8
# Vague priors, as standard deviations: of the intercept, of a jump at a change, and of a slope.
_INTERCEPT = 10.0
_JUMP = 1.0
_GROWTH = 0.2
# If a shock's information c'Pc is below this, the model allows for that shock already.
_NO_INFORMATION = 1e-5


class Evidence(NamedTuple):
    """A shock's size, as the logarithm of a factor, and its one-sided p-value."""

    size: float
    p_value: float


class _Estimates(NamedTuple):
    """Estimates of shocks, with a row for each point of the grid and a column for each shock.

    `scales` are the common factors on all variances, `weights` the posterior over the grid, and
    `tails` the one-sided p-values.
    """

    sizes: Array
    information: Array
    scales: Array
    weights: Array
    tails: Array


@dataclass(frozen=True)
class TrendModel:
    """The Gaussian model of the `logs`, which are z less its median.

    `degrees` are the degrees of freedom of the common scale. In the fields after it, the first axis
    runs over the grid.
    """

    counts: Counts
    logs: Array
    degrees: int
    dispersion_variances: Array
    noise_variances: Array
    precisions: Array
    # The part of -2 log(prior × likelihood) that does not depend on the counts.
    penalties: Array

    @classmethod
    def of(cls, counts: Counts, changes: Array) -> Self:
        """The model of these counts, with no shocks. Transmission changes on the days `changes`."""
        shifted = counts.values + 0.5  # So that a count of zero has a logarithm.
        logs = np.log(shifted / counts.lengths)
        # With this variance, a squared residual in logarithms is close to the Poisson deviance.
        typical = np.exp(median_filter(logs, size=5, mode="mirror")) * counts.lengths
        poisson_variances = typical ** (-1 / 3) * shifted ** (-2 / 3)

        grid = product(_DISPERSIONS, _DRIFTS, _WEEKDAY_EFFECTS if counts.is_daily else [0.0])
        dispersions, drifts, weekday_effects = np.transpose(list(grid))
        priors = (_USUAL_DISPERSION / dispersions).clip(max=1) * (_USUAL_DRIFT / drifts).clip(max=1)
        noise_variances = dispersions[:, None] ** 2 + poisson_variances
        weekdays = counts.ends % 7
        diagonal = np.arange(len(counts))
        drift_covariance = _drift_covariance(counts.middles - counts.middles[0])
        covariances = np.multiply.outer(drifts**2, drift_covariance)
        covariances += _piecewise_linear_covariance(counts, changes)
        covariances += np.multiply.outer(weekday_effects**2, weekdays[:, None] == weekdays)
        covariances[:, diagonal, diagonal] += noise_variances
        return cls(
            counts=counts,
            logs=logs - np.median(logs),
            degrees=_SCALE_DEGREES + len(counts),
            dispersion_variances=dispersions**2,
            noise_variances=noise_variances,
            precisions=np.linalg.inv(covariances),
            penalties=np.linalg.slogdet(covariances).logabsdet - 2 * np.log(priors),
        )

    def with_shock(self, rows: range) -> Self:
        """The model in which these entries may have moved together by any amount."""
        indicator = np.zeros(len(self.logs))
        indicator[rows.start : rows.stop] = 1
        return self._with_regressor(indicator)

    def with_change(self, row: int) -> Self:
        """The model in which the trend may jump and turn by any amount, just before this entry."""
        weeks_after = (self.counts.middles - self.counts.firsts[row]).clip(0) / 7
        return self.with_shock(range(row, len(self.logs)))._with_regressor(weeks_after)

    def _with_regressor(self, regressor: Array) -> Self:
        """The model with any multiple of the regressor added: a rank-one update of P."""
        weighted = self.precisions @ regressor
        information = weighted @ regressor
        if information.min() < _NO_INFORMATION:
            return self
        explained = weighted[:, :, None] * (weighted / information[:, None])[:, None, :]
        return replace(
            self,
            precisions=np.subtract(self.precisions, explained, out=explained),
            penalties=self.penalties + np.log(information),
            degrees=self.degrees - 1,
        )

    def scan(self, shocks: Sequence[range]) -> tuple[Array, Array]:
        """The size and the Gaussian p-value of each of many shocks, taken by itself."""
        estimates = self._estimates(shocks)
        sizes = (estimates.weights * estimates.sizes).sum(axis=0)
        p_values = (estimates.weights * estimates.tails).sum(axis=0)
        return sizes, p_values

    def evidence_for(self, rows: range) -> Evidence:
        """Test one shock, by the larger of its Gaussian and its negative binomial p-value.

        Small or scattered counts have heavier tails than the Gaussian's.
        """
        estimates = _Estimates(*(column[:, 0] for column in self._estimates([rows])))
        gaussian = estimates.weights @ estimates.tails
        negative_binomial = estimates.weights @ self._count_tails(rows, estimates)
        size = estimates.weights @ estimates.sizes
        return Evidence(float(size), float(max(gaussian, negative_binomial)))

    def _estimates(self, shocks: Sequence[range]) -> _Estimates:
        """Estimate each shock by generalised least squares, at every point of the grid."""
        starts = np.array([rows.start for rows in shocks])
        stops = np.array([rows.stop for rows in shocks])
        # Sums over consecutive entries are differences of cumulative sums.
        weighted_logs = self.precisions @ self.logs
        log_sums = np.pad(weighted_logs.cumsum(axis=1), [(0, 0), (1, 0)])
        sums = _summed_area_tables(self.precisions)
        information = sums[:, stops, stops] - sums[:, starts, stops]
        information += sums[:, starts, starts] - sums[:, stops, starts]
        is_new = information.min(axis=0) >= _NO_INFORMATION
        information = np.where(is_new, information, 1)
        sizes = np.where(is_new, log_sums[:, stops] - log_sums[:, starts], 0) / information

        degrees = self.degrees - 1
        explained = sizes**2 * information
        unexplained = (weighted_logs @ self.logs)[:, None] - explained
        scales = (_SCALE_DEGREES + unexplained.clip(0)) / degrees
        deviances = self.penalties[:, None] + np.log(information) + degrees * np.log(scales)
        weights = special.softmax(-deviances / 2, axis=0)
        tails = _student_tail(explained / scales, degrees)
        return _Estimates(sizes, information, scales, weights, tails)

    def _count_tails(self, rows: range, estimates: _Estimates) -> Array:
        """The one-sided negative binomial p-value of these rows' sum, at each point of the grid."""
        count = self.counts.values[rows].sum()
        means = (count + 0.5 * len(rows)) * np.exp(-estimates.sizes.clip(-50, 50))
        noise_variances = 1 / (1 / self.noise_variances[:, rows]).sum(axis=1)
        trend_variances = (1 / estimates.information - noise_variances).clip(0)
        shapes = 1 / (estimates.scales * (self.dispersion_variances / len(rows) + trend_variances))
        at_most = special.betainc(shapes, count + 1, shapes / (shapes + means))
        at_least = special.betainc(max(count, 1e-9), shapes, means / (shapes + means))
        return np.minimum(at_most, at_least)


def _summed_area_tables(matrices: Array) -> Array:
    """Return for each matrix the table whose entry (i, j) is the sum of `matrix[:i, :j]`."""
    count, rows, columns = matrices.shape
    # Adding whole slices in place, with the grid as the last axis, is quicker than `np.cumsum`.
    tables = np.zeros((rows + 1, columns + 1, count))
    tables[1:, 1:] = np.moveaxis(matrices, 0, -1)
    for row in range(rows):
        tables[row + 1] += tables[row]
    for column in range(columns):
        tables[:, column + 1] += tables[:, column]
    return np.moveaxis(tables, -1, 0)


def _student_tail(t_squared: Array, degrees: int) -> Array:
    """One tail of Student's t, by a normal approximation that is much quicker than SciPy's t."""
    return special.ndtr(-np.sqrt((degrees - 0.5) * np.log1p(t_squared / degrees)))


def _piecewise_linear_covariance(counts: Counts, changes: Array) -> Array:
    """The prior covariance of a line that has a jump and a kink at each change."""
    columns = [np.full(len(counts), _INTERCEPT), _GROWTH * (counts.middles - counts.middles.mean())]
    for change in changes[(counts.firsts[0] < changes) & (changes < counts.ends[-1])]:
        share_after = ((counts.ends - change) / counts.lengths).clip(0, 1)
        mean_days_after = (counts.ends + np.maximum(counts.firsts, change)) / 2 - change
        columns.append(_JUMP * share_after)
        columns.append(_GROWTH * share_after * mean_days_after)
        # A period that holds the change mixes both sides, though not evenly in logarithms.
        columns.append(_JUMP * share_after * (1 - share_after))
    design = np.transpose(columns)
    return design @ design.T


def _drift_covariance(times: Array) -> Array:
    """The covariance of an integrated Wiener process, at these times since its start."""
    earlier = np.minimum.outer(times, times)
    later = np.maximum.outer(times, times)
    return earlier**2 * (3 * later - earlier) / 6
