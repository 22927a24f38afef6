"""Roots and peaks of functions of one variable.

SciPy does the work. This adds the search for a bracket that Brent's method needs, and the peaks at
the two ends, which `find_peaks` leaves out.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy.optimize import brentq
from scipy.signal import find_peaks

from epgcontrol.support.aliases import Array

# The search for a bracket doubles its step at most this many times.
_MAX_DOUBLINGS = 80


def increasing_root(
    excess: Callable[[float], float],
    step: float,
    start: float = 0.0,
    limits: tuple[float, float] = (-math.inf, math.inf),
) -> float:
    """Return where the increasing function `excess` crosses zero, to the limit of rounding.

    The search walks outward from `start`, by `step` at first and twice as far each time. If there
    is no crossing within `limits`, it returns the limit beyond which the root would lie.
    """
    lowest, highest = limits
    near = min(max(start, lowest), highest)
    first_excess = excess(near)
    if first_excess == 0:
        return near
    if first_excess < 0:
        direction = 1
        limit = highest
    else:
        direction = -1
        limit = lowest
    for doubling in range(_MAX_DOUBLINGS):
        far = min(max(near + direction * step * 2**doubling, lowest), highest)
        has_crossed = excess(far) * direction > 0
        if has_crossed:
            return float(brentq(excess, near, far, xtol=1e-16 * step, rtol=1e-15, maxiter=500))
        if far == limit:
            break
        near = far
    return limit


def highest_peaks(values: Array, count: int) -> list[int]:
    """Return the indices of the `count` highest local maxima, lowest first. An end may be one."""
    padded = np.concatenate([[-np.inf], values, [-np.inf]])
    padded_peaks, _ = find_peaks(padded)
    peaks = padded_peaks - 1
    by_height = np.argsort(values[peaks])
    return peaks[by_height[-count:]].tolist()
