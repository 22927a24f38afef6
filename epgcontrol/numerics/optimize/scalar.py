"""Roots and peaks of functions of one variable."""

import math
from collections.abc import Callable

import numpy as np
from scipy.optimize import brentq
from scipy.signal import find_peaks

from epgcontrol.support.aliases import Array

_DOUBLINGS = 80


def increasing_root(
    excess: Callable[[float], float],
    step: float,
    start: float = 0.0,
    limits: tuple[float, float] = (-math.inf, math.inf),
) -> float:
    """Return where an increasing function crosses zero, searching outward from `start`.

    If it does not cross within `limits`, return the limit beyond which the root would lie.
    """
    near = min(max(start, limits[0]), limits[1])
    if (value := excess(near)) == 0:
        return near
    direction, end = (1, limits[1]) if value < 0 else (-1, limits[0])
    for doubling in range(_DOUBLINGS):
        far = min(max(near + direction * step * 2**doubling, limits[0]), limits[1])
        if excess(far) * direction > 0:
            return float(brentq(excess, near, far, xtol=1e-16 * step, rtol=1e-15, maxiter=500))
        if far == end:
            break
        near = far
    return end


def highest_peaks(values: Array, count: int) -> list[int]:
    """The indices of the highest local maxima, the ends included."""
    peaks = find_peaks(np.r_[-np.inf, values, -np.inf])[0] - 1
    return peaks[np.argsort(values[peaks])[-count:]].tolist()
