"""A scipy.stats distribution as a piecewise polynomial that CasADi can differentiate.

The table holds y = ln(−ln F) against s = asinh(v). The double logarithm keeps both tails accurate
in relative terms, and asinh lets a few thousand pieces span Cauchy's tails. A knot sits at the
distribution's location, where Laplace's density has its kink.
"""

from collections.abc import Callable

import casadi as ca
import numpy as np

from epgcontrol.choice.distributions import Noise
from epgcontrol.support.aliases import Array
from epgcontrol.support.quiet import ignore_warnings

_PIECES_PER_UNIT = 16
_DEGREE = 7
_FARTHEST = 70
# Quadrature stops where a tail holds less than this.
_HEAVY_TAIL_MASS, _LIGHT_TAIL_MASS = 1e-14, 1e-30


class NoiseTable:
    """The distribution, centred and divided by `spread`, half its interquartile range.

    `reach` is how far from the centre it has mass worth integrating. Its upper tail falls like
    v to the power −`tail_index`. `error` is the table's largest error in F.
    """

    def __init__(self, noise: Noise) -> None:
        low, first, median, third, high = noise.quantile([0.05, 0.25, 0.5, 0.75, 0.95])
        self.spread = float(third - first) / 2
        centre = noise.location if low < noise.location < high else median
        knots = np.arange(-_FARTHEST * _PIECES_PER_UNIT, _FARTHEST * _PIECES_PER_UNIT + 1)

        def exact(scaled: Array) -> Array:
            return _double_logarithm(noise, median, centre + self.spread * np.sinh(scaled))

        knots, at_knots = _usable(exact, knots)
        if not (knots[0] < -_PIECES_PER_UNIT and knots[-1] > _PIECES_PER_UNIT):
            raise ValueError(
                f"distribution = {noise.name} has no smooth, strictly increasing "
                "distribution function; pass one whose density is positive on the whole line."
            )
        nodes = (1 - np.cos(np.pi * np.arange(_DEGREE + 1) / _DEGREE)) / 2
        values = exact((knots[:-1] + nodes[:, None]) / _PIECES_PER_UNIT)
        powers = np.linalg.solve(np.vander(nodes, increasing=True), values - values[0])
        powers[0] = values[0]
        between = np.polynomial.polynomial.polyval(0.45, powers)
        wanted = exact((knots[:-1] + 0.45) / _PIECES_PER_UNIT)
        self.error = float(np.abs(np.exp(-np.exp(between)) - np.exp(-np.exp(wanted))).max())
        # A straight piece at each end carries the table on, without limit.
        steps = np.diff(at_knots)[[0, -1]]
        ends = np.zeros((_DEGREE + 1, 2))
        ends[0], ends[1] = (at_knots[0] - steps[0], at_knots[-1]), steps
        self._powers = np.hstack([ends[:, :1], powers, ends[:, 1:]])
        self._first_knot = int(knots[0]) - 1

        index = -float(steps[1]) * _PIECES_PER_UNIT
        self.tail_index = 1.0 if abs(index - 1) < 1e-3 else index
        tails = np.where(knots < 0, -np.exp(at_knots), at_knots)
        heavy, light = (
            np.abs(knots[tails > np.log(mass)]).max() / _PIECES_PER_UNIT
            for mass in (_HEAVY_TAIL_MASS, _LIGHT_TAIL_MASS)
        )
        self.reach = float(np.sinh(min(light, heavy + 1)))

    def hazards(self, values: ca.MX) -> tuple[ca.MX, ca.MX]:
        """Return −ln F and f/F for each entry."""
        position = ca.asinh(values) * _PIECES_PER_UNIT - self._first_knot
        piece = ca.fmin(ca.fmax(ca.floor(position), 0), self._powers.shape[1] - 1)
        offset = position - piece
        y, slope = ca.MX(self._powers[-1])[piece], ca.MX(0)
        for row in self._powers[-2::-1]:
            y, slope = y * offset + ca.MX(row)[piece], slope * offset + y
        minus_log = ca.exp(ca.fmin(y, 50))
        return minus_log, -_PIECES_PER_UNIT * minus_log * slope / ca.sqrt(1 + values**2)


def _double_logarithm(noise: Noise, median: float, values: Array) -> Array:
    # Far out, scipy's formulas overflow or lose their digits; `_usable` cuts those values off.
    with ignore_warnings(), np.errstate(all="ignore"):
        upper = values > median
        logarithms = np.empty_like(values)
        logarithms[upper] = np.log1p(-noise.upper_tail(values[upper]))
        logarithms[~upper] = noise.log_lower_tail(values[~upper])
        return np.log(-logarithms)


def _usable(exact: Callable[[Array], Array], knots: Array) -> tuple[Array, Array]:
    """Keep the knots around the centre on which y is finite, and falls smoothly."""
    middle, sides = len(knots) // 2, []
    for outward, sign in ((knots[middle::-1], 1), (knots[middle:], -1)):
        values = np.empty(0)
        for chunk in np.array_split(outward, 35):
            values = np.r_[values, exact(chunk / _PIECES_PER_UNIT)]
            with np.errstate(all="ignore"):
                steps = sign * np.diff(values)
                good = (steps > 0) & (values[1:] > -600) & (values[1:] < np.log(600))
                # Noise from a tail computed as 1 − F shows as a jump in the step.
                good[1:] &= (np.abs(np.diff(steps)) < 0.3 * steps[1:]) | (np.abs(values[2:]) < 2)
            if not good.all():
                values = values[: good.argmin() + 1]
                break
        sides.append(values)
    below, above = sides
    return knots[middle + 1 - len(below) : middle + len(above)], np.r_[below[:0:-1], above]
