"""Maps from the unit cube, for searches.

Each coordinate gives most of its range to ordinary values, and the rest to the edges, which it
approaches on a logarithmic scale and then reaches.
"""

import numpy as np

from epgcontrol.support.aliases import Array
from epgcontrol.support.populations import Populations

TINY = 1e-30
# By how many decades a quantity without limits may differ from its typical size.
REACH = 4


def fraction(cube: Array) -> Array:
    """Map [0, 1] onto itself, lingering near both ends."""
    knots, gaps = [0.02, 0.06, 0.22, 0.92, 0.98], [TINY, 1e-6, 0.02, 0.02, 1e-9]
    to_end = np.exp(np.interp(cube, knots, np.log(gaps))) * ((cube >= 0.02) & (cube < 0.98))
    middle = 0.02 + 0.96 / 0.7 * (cube - 0.22)
    return np.where(cube < 0.22, to_end, np.where(cube < 0.92, middle, 1 - to_end))


def magnitude(cube: Array, decades: float = REACH) -> Array:
    """Map [0, 1] to sizes from 10^−decades to 10^decades, most of them near 1."""
    return 10 ** np.interp(cube, [0, 0.2, 0.8, 1], [-decades, -1.5, 1, decades])


def signed(cube: Array) -> Array:
    return np.sign(cube - 0.5) * magnitude(np.abs(2 * cube - 1))


def closeness(cube: Array) -> Array:
    """A factor that is 1 for most points, and shrinks the rest toward a state of rest."""
    return 10 ** np.interp(cube, [0, 0.3], [-7, 0])


def simplex(cube: Array, populations: Populations) -> Array:
    """Shares in every group."""
    weights = fraction(cube)
    weights += populations.sums(weights) == 0
    return weights / populations.sums(weights)
