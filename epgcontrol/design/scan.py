"""Find the first point of a range at which a condition is met."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import brentq

from epgcontrol.validation import Array

_NEAR_AN_END = np.geomspace(1e-6, 0.05, 12)
_SCAN = np.unique(np.concatenate([np.linspace(0, 1, 129), _NEAR_AN_END, 1 - _NEAR_AN_END]))


def lowest_root(excess: Callable[[Array], Array], low: float, high: float) -> float:
    """Return the least point from `low` to `high` at which `excess` is not positive.

    Costs vary with the endemic level, so there may be several roots: a scan finds the first.
    """
    points = low + (high - low) * _SCAN
    points[-1] = high
    met = np.flatnonzero(excess(points) <= 0)
    if len(met) == 0 or met[0] == 0:
        return low if len(met) else high

    def at(point: float) -> float:
        return float(excess(np.array([point]))[0])

    below, above = points[met[0] - 1 : met[0] + 1]
    if at(below) * at(above) > 0:  # Rounding differs between one point and many.
        return float(min(below, above, key=lambda point: abs(at(point))))
    return float(brentq(at, below, above, xtol=1e-16 * (high - low), rtol=1e-15))
