"""A scipy.stats distribution as a piecewise polynomial that CasADi can differentiate.

Let F(v) be the distribution function. The table holds y = ln(−ln F) against s = asinh(v). The
double logarithm keeps both tails accurate in relative terms, and asinh lets a few thousand pieces
span Cauchy's tails. Each piece interpolates y at Chebyshev–Lobatto points.

The pieces meet at knots, which are numbered so that knot k is at s = k / _PIECES_PER_UNIT. Knot 0
sits at the distribution's location, where Laplace's density has its kink. A smooth spline would
round that kink off.
"""

from collections.abc import Callable
from typing import NamedTuple

import casadi as ca
import numpy as np

from epgcontrol.choice.distributions import Noise
from epgcontrol.support.aliases import Array
from epgcontrol.support.quiet import ignore_warnings

_PIECES_PER_UNIT = 16
_DEGREE = 7
# The table reaches at most this far in s, which is about 1e30 in v.
_LARGEST_S = 70
# The knots on a side are tried in this many chunks, so that SciPy is not asked far beyond a fault.
_CHUNKS = 35
# The table ends before F, or 1 − F, falls below the exponential of minus this.
_LARGEST_LOG_TAIL = 600
# In a tail it also ends where the step of y between knots changes by this fraction of itself.
_LARGEST_STEP_CHANGE = 0.3
# The tails are where |y| is at least this.
_TAIL_START = 2
# Each piece's error is measured at this fraction of its width, which is between two of its nodes.
_ERROR_PROBE = 0.45
# A measured tail index this close to 1 is exactly 1, as Cauchy's is.
_TAIL_INDEX_TOLERANCE = 1e-3
# Quadrature stops where a tail holds less than this,
_LIGHT_TAIL_MASS = 1e-30
# or one unit of s beyond where it holds less than this, if that is nearer.
_HEAVY_TAIL_MASS = 1e-14
# y is capped here, where F has long underflowed, so that −ln F stays finite.
_LARGEST_Y = 50


class TableValues(NamedTuple):
    """−ln F, and the reversed hazard rate f/F, where f is the density."""

    minus_log_cdf: ca.MX
    reversed_hazard: ca.MX


class NoiseTable:
    """The distribution, centred and divided by `spread`.

    Attributes
    ----------
    spread : float
        Half the distribution's interquartile range.
    reach : float
        How far from the centre it has mass worth integrating, in units of `spread`.
    tail_index : float
        Its upper tail falls like v to the power −`tail_index`.
    error : float
        The table's largest error in F.
    """

    def __init__(self, noise: Noise) -> None:
        low, lower_quartile, median, upper_quartile, high = noise.quantile(
            [0.05, 0.25, 0.5, 0.75, 0.95]
        )
        self.spread = float(upper_quartile - lower_quartile) / 2
        # Knot 0 goes where the density may have a kink, unless that lies out in a tail.
        centre = noise.location if low < noise.location < high else median

        def exact_y(knot_positions: Array) -> Array:
            values = centre + self.spread * np.sinh(knot_positions / _PIECES_PER_UNIT)
            return _double_logarithm(noise, median, values)

        knots, y_at_knots = _usable_knots(exact_y)
        # The table must be sound for more than one unit of s on each side.
        if not (knots[0] < -_PIECES_PER_UNIT and knots[-1] > _PIECES_PER_UNIT):
            raise ValueError(
                f"distribution = {noise.name} has no smooth, strictly increasing "
                "distribution function; pass one whose density is positive on the whole line."
            )
        coefficients = _interpolating_polynomials(exact_y, knots)
        self.error = _largest_cdf_error(coefficients, exact_y, knots)
        self.tail_index = _tail_index(y_at_knots)
        self.reach = _reach(knots, y_at_knots)
        self._coefficients = _with_straight_ends(coefficients, y_at_knots)
        self._first_knot = int(knots[0]) - 1  # The straight piece starts one knot earlier.

    def look_up(self, values: ca.MX) -> TableValues:
        """Return −ln F and f/F at each entry of `values`."""
        position = ca.asinh(values) * _PIECES_PER_UNIT - self._first_knot
        last_piece = self._coefficients.shape[1] - 1
        piece = ca.fmin(ca.fmax(ca.floor(position), 0), last_piece)
        offset = position - piece
        # Horner's rule, for y and for its derivative by the offset.
        y = ca.MX(self._coefficients[-1])[piece]
        y_derivative = ca.MX(0)
        for row in self._coefficients[-2::-1]:
            y_derivative = y_derivative * offset + y
            y = y * offset + ca.MX(row)[piece]
        minus_log_cdf = ca.exp(ca.fmin(y, _LARGEST_Y))
        # f/F is the derivative of ln F = −exp(y) by v.
        reversed_hazard = -_PIECES_PER_UNIT * minus_log_cdf * y_derivative / ca.sqrt(1 + values**2)
        return TableValues(minus_log_cdf, reversed_hazard)


def _double_logarithm(noise: Noise, median: float, values: Array) -> Array:
    """Return ln(−ln F), each value from the tail that is accurate on its side of the median."""
    # Far out, SciPy's formulas overflow or lose their digits. `_usable_knots` cuts those off.
    with ignore_warnings(), np.errstate(all="ignore"):
        is_upper = values > median
        log_cdf = np.empty_like(values)
        log_cdf[is_upper] = np.log1p(-noise.survival(values[is_upper]))
        log_cdf[~is_upper] = noise.log_cdf(values[~is_upper])
        return np.log(-log_cdf)


def _usable_knots(exact_y: Callable[[Array], Array]) -> tuple[Array, Array]:
    """Return the knots around the centre on which y is finite and falls smoothly, and y there."""
    below = _usable_y_outward(exact_y, direction=-1)
    above = _usable_y_outward(exact_y, direction=1)
    # Both sides start at knot 0.
    knots = np.arange(1 - len(below), len(above))
    return knots, np.concatenate([below[:0:-1], above])


def _usable_y_outward(exact_y: Callable[[Array], Array], direction: int) -> Array:
    """Return y at the knots from 0 outward in a `direction`, 1 or −1, while it is sound."""
    knots = direction * np.arange(_LARGEST_S * _PIECES_PER_UNIT + 1)
    y = np.empty(0)
    for chunk in np.array_split(knots, _CHUNKS):
        y = np.concatenate([y, exact_y(chunk)])
        with np.errstate(all="ignore"):
            # y falls as v rises, so these steps should all be positive.
            steps = -direction * np.diff(y)
            is_in_range = (y[1:] > -_LARGEST_LOG_TAIL) & (y[1:] < np.log(_LARGEST_LOG_TAIL))
            is_sound = (steps > 0) & is_in_range
            # Noise from a tail computed as 1 − F shows as a jump in the step.
            is_smooth = np.abs(np.diff(steps)) < _LARGEST_STEP_CHANGE * steps[1:]
            is_sound[1:] &= is_smooth | (np.abs(y[2:]) < _TAIL_START)
        if not is_sound.all():
            first_bad_step = is_sound.argmin()
            return y[: first_bad_step + 1]
    return y


def _interpolating_polynomials(exact_y: Callable[[Array], Array], knots: Array) -> Array:
    """Return a column of coefficients for each piece, by rising power of the offset in [0, 1]."""
    offsets = (1 - np.cos(np.pi * np.arange(_DEGREE + 1) / _DEGREE)) / 2
    y = exact_y(knots[:-1] + offsets[:, None])
    # The constant term is set apart, so that the solve does not round it.
    coefficients = np.linalg.solve(np.vander(offsets, increasing=True), y - y[0])
    coefficients[0] = y[0]
    return coefficients


def _largest_cdf_error(
    coefficients: Array, exact_y: Callable[[Array], Array], knots: Array
) -> float:
    interpolated = np.polynomial.polynomial.polyval(_ERROR_PROBE, coefficients)
    exact = exact_y(knots[:-1] + _ERROR_PROBE)
    return float(np.abs(np.exp(-np.exp(interpolated)) - np.exp(-np.exp(exact))).max())


def _with_straight_ends(coefficients: Array, y_at_knots: Array) -> Array:
    """Add a straight piece at each end, which carries the table on without limit."""
    first_step = y_at_knots[1] - y_at_knots[0]
    last_step = y_at_knots[-1] - y_at_knots[-2]
    higher_powers = np.zeros(_DEGREE - 1)
    before = [y_at_knots[0] - first_step, first_step, *higher_powers]
    after = [y_at_knots[-1], last_step, *higher_powers]
    return np.column_stack([before, coefficients, after])


def _tail_index(y_at_knots: Array) -> float:
    """Return −dy/ds at the upper end, where y is close to ln(1 − F) and s to ln 2v."""
    index = -float(y_at_knots[-1] - y_at_knots[-2]) * _PIECES_PER_UNIT
    return 1.0 if abs(index - 1) < _TAIL_INDEX_TOLERANCE else index


def _reach(knots: Array, y_at_knots: Array) -> float:
    """Return the distance from the centre beyond which both tails can be neglected."""
    log_tail_masses = np.where(knots < 0, -np.exp(y_at_knots), y_at_knots)

    def farthest_s_holding(mass: float) -> float:
        return np.abs(knots[log_tail_masses > np.log(mass)]).max() / _PIECES_PER_UNIT

    s = min(farthest_s_holding(_LIGHT_TAIL_MASS), farthest_s_holding(_HEAVY_TAIL_MASS) + 1)
    return float(np.sinh(s))
