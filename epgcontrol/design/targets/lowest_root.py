"""The lowest root of a function that may have several roots, narrow dips and jumps.

A grid search brackets the first change of sign, a bounded minimisation looks into each dip before
it, and Brent's method refines the bracket. SciPy's solvers alone return any root in their bracket.
"""

from collections.abc import Callable

import numpy as np
from scipy.optimize import brentq, minimize_scalar

from epgcontrol.support.aliases import Array

# An answer keeps this share of the searched interval away from a jump.
JUMP_CLEARANCE = 1e-9

# The grid, in shares of the interval, is even, with more points toward both ends.
_NEAR_AN_END = np.geomspace(1e-6, 0.05, 12)
_GRID = np.unique(np.concatenate([np.linspace(0, 1, 129), _NEAR_AN_END, 1 - _NEAR_AN_END]))
# A change of sign is a jump if the value there exceeds this share of the range of the values.
_JUMP_RESIDUAL = 1e-9
# A bracket narrower than this share of the interval is taken for two extra points around a jump.
_NARROW_BRACKET = 1e-6
# A dip is skipped if its height above zero is over this many times its depth below a neighbour.
_DIP_REACH = 10


def lowest_root(
    excess: Callable[[Array], Array], low: float, high: float, extra_points: Array
) -> float:
    """Return the least point from `low` to `high` at which `excess` ≤ 0; `high` if there is none.

    `excess` takes an array of points, and the grid includes the `extra_points`. If the answer is
    at a jump, `excess` may be well below zero there.
    """
    span = high - low
    grid = np.append(low + span * _GRID[:-1], high)
    points = np.union1d(grid, extra_points.clip(low, high))
    values = excess(points)
    not_positive = np.flatnonzero(values <= 0)
    first_met = not_positive[0] if not_positive.size else len(points)

    def excess_at(point: float) -> float:
        return float(excess(np.array([point]))[0])

    for dip in _deep_dips(values):
        if dip >= first_met:
            break
        bracket = _bracket_in_dip(excess_at, points, dip)
        if bracket is not None:
            return _crossing(excess_at, bracket, span=span, value_range=np.ptp(values))
    if first_met == 0:
        return low
    if first_met == len(points):
        return high
    bracket = (points[first_met - 1], points[first_met])
    return _crossing(excess_at, bracket, span=span, value_range=np.ptp(values))


def _deep_dips(values: Array) -> list[int]:
    """Return the indices of the local minima that might reach zero between the grid's points."""
    padded = np.pad(values, 1, mode="reflect")
    lower_neighbours = np.minimum(padded[:-2], padded[2:])
    higher_neighbours = np.maximum(padded[:-2], padded[2:])
    is_minimum = values <= lower_neighbours
    is_deep = values < _DIP_REACH * (higher_neighbours - values)
    return np.flatnonzero(is_minimum & is_deep).tolist()


def _bracket_in_dip(
    excess_at: Callable[[float], float], points: Array, dip: int
) -> tuple[float, float] | None:
    """Return a bracket of the first root around ``points[dip]``; None if the dip stays positive."""
    left = points[max(dip - 1, 0)]
    right = points[min(dip + 1, len(points) - 1)]
    options = {"xatol": 1e-9 * (right - left)}
    bottom = minimize_scalar(excess_at, bounds=(left, right), options=options)
    if bottom.fun <= 0:
        below = points[dip] if points[dip] < bottom.x else left
        return below, bottom.x
    return None


def _crossing(
    excess_at: Callable[[float], float],
    bracket: tuple[float, float],
    *,
    span: float,
    value_range: float,
) -> float:
    """Return the root in the bracket, or the point just past the jump if there is one instead."""
    below, above = bracket
    if excess_at(below) * excess_at(above) > 0:
        # Rounding differs between one point and many, so one end is itself the root.
        return float(min(bracket, key=lambda point: abs(excess_at(point))))
    root = float(brentq(excess_at, below, above, xtol=1e-16 * span, rtol=1e-15))
    if abs(excess_at(root)) <= _JUMP_RESIDUAL * value_range:
        return root
    # It is a jump. At a step in the costs, the caller's extra points already bracket it tightly.
    # A jump of the endemic level has no such points, so the clearance is added here.
    if above - below < _NARROW_BRACKET * span:
        return float(above)
    return float(min(root + JUMP_CLEARANCE * span, above))
