"""Maps from the unit cube to the quantities that a search for a counterexample varies.

A coordinate lies in [0, 1]. Each map gives most of that range to ordinary values, and the rest to
the extremes, which it approaches on a logarithmic scale. All work on arrays of coordinates.
"""

import numpy as np

from epgcontrol.support.aliases import Array
from epgcontrol.support.populations import Populations

# The smallest fraction above zero that a search tries.
SMALLEST_FRACTION = 1e-30
# By how many decades a quantity without limits may differ from its typical size.
DECADES_SEARCHED = 4

# The coordinates at which `to_fraction` passes from one piece to the next.
_ZERO_UNTIL = 0.02
_LINEAR_FROM = 0.22
_LINEAR_UNTIL = 0.92
_ONE_FROM = 0.98
# The linear piece takes 0.7 of the coordinate's range to the fractions from 0.02 to 0.98.
_LINEAR_MARGIN = 0.02
_LINEAR_SLOPE = 0.96 / 0.7
# On the logarithmic pieces: the fraction's distance from 0 or from 1, by coordinate.
_DISTANCE_FROM_END = {
    _ZERO_UNTIL: SMALLEST_FRACTION,
    0.06: 1e-6,
    _LINEAR_FROM: _LINEAR_MARGIN,
    _LINEAR_UNTIL: _LINEAR_MARGIN,
    _ONE_FROM: 1e-9,
}


def to_fraction(coordinates: Array) -> Array:
    """Map coordinates to fractions: linearly in the middle, and logarithmically near 0 and 1.

    The outermost coordinates give exactly 0 and exactly 1.
    """
    knots = list(_DISTANCE_FROM_END)
    log_distances = np.log(list(_DISTANCE_FROM_END.values()))
    distance_from_end = np.exp(np.interp(coordinates, knots, log_distances))
    is_at_an_end = (coordinates < _ZERO_UNTIL) | (coordinates >= _ONE_FROM)
    distance_from_end = np.where(is_at_an_end, 0.0, distance_from_end)

    linear = _LINEAR_MARGIN + _LINEAR_SLOPE * (coordinates - _LINEAR_FROM)
    linear_or_near_one = np.where(coordinates < _LINEAR_UNTIL, linear, 1 - distance_from_end)
    return np.where(coordinates < _LINEAR_FROM, distance_from_end, linear_or_near_one)


def to_magnitude(coordinates: Array, decades: float = DECADES_SEARCHED) -> Array:
    """Map coordinates to sizes from 10^−decades to 10^decades, most of them from 0.03 to 10."""
    exponents = np.interp(coordinates, [0, 0.2, 0.8, 1], [-decades, -1.5, 1, decades])
    return 10**exponents


def to_signed_magnitude(coordinates: Array) -> Array:
    """Map coordinates above 0.5 to the sizes of `to_magnitude`, and those below to negatives."""
    return np.sign(coordinates - 0.5) * to_magnitude(np.abs(2 * coordinates - 1))


def to_shrink_factor(coordinates: Array) -> Array:
    """Map coordinates to factors by which a point's distance from an equilibrium is multiplied.

    The factor rises logarithmically from 1e-7 at the coordinate 0, and is 1 from 0.3 on.
    """
    exponents = np.interp(coordinates, [0, 0.3], [-7, 0])
    return 10**exponents


def to_shares(coordinates: Array, populations: Populations) -> Array:
    """Map rows with a coordinate for each strategy to shares that sum to 1 in every group."""
    weights = to_fraction(coordinates)
    # A group whose weights are all zero spreads evenly.
    weights = np.where(populations.sums(weights) == 0, 1.0, weights)
    return weights / populations.sums(weights)
