"""Find the landmarks of a function on [0, 1]: the places where it does what a grid could miss.

They are read off the expression. It can jump or bend at the zeros of its switches (see `switches`).
It can have a narrow spike or a steep step at the zeros and turning points of what goes into a
nonlinear operation. All of those are bracketed on a grid, and then found by bisection.
"""

from typing import NamedTuple

import casadi as ca
import numpy as np

from epgcontrol.support.aliases import Array
from epgcontrol.symbolic.expressions.building import derivative, function, stack
from epgcontrol.symbolic.expressions.evaluation import evaluate
from epgcontrol.symbolic.expressions.graph import Extractors, extract
from epgcontrol.symbolic.expressions.switches import switches_of

# A landmark is known to well within this share of its value.
LANDMARK_TOLERANCE = 1e-12
# Two points that are closer than this share of their value count as one place.
_MIN_SEPARATION = 4 * LANDMARK_TOLERANCE
# Bisection ends at this relative width, a few units in the last place.
_BISECTION_TOLERANCE = 1e-15
# Evenly spaced points, and logarithmically spaced ones for what happens near 0.
_BASE_GRID = np.union1d(np.linspace(0, 1, 2049), np.geomspace(1e-12, 1, 1024))
# Between two landmarks a narrower pair may hide, so the search is made up to this many times.
_MAX_PASSES = 5
# The final grid closes in on each side of a landmark, between these relative distances...
_FARTHEST_APPROACH = 0.1
_NEAREST_APPROACH = 1e-10
# ...with eight points to a decade, or fewer if all the landmarks together would need too many.
_APPROACH_POINTS = 73
_MAX_TOTAL_APPROACH_POINTS = 8000

_NONLINEAR_OPERATIONS = (
    *(ca.OP_EXP, ca.OP_EXPM1, ca.OP_LOG, ca.OP_LOG1P),
    *(ca.OP_TANH, ca.OP_COSH, ca.OP_ERF, ca.OP_ATAN, ca.OP_ASINH),
    *(ca.OP_INV, ca.OP_DIV, ca.OP_SQRT, ca.OP_SQ, ca.OP_POW, ca.OP_CONSTPOW),
)
_NONLINEAR_OPERANDS: Extractors = {
    **dict.fromkeys(_NONLINEAR_OPERATIONS, ca.vertcat),
    # These have turning points where their operands have none, so their own values are watched.
    ca.OP_SIN: ca.sin,
    ca.OP_COS: ca.cos,
}


class Landmarks(NamedTuple):
    """The sorted `places` of the landmarks, and a `grid` from 0 to 1 that resolves them.

    The grid has a point just to each side of each place, and grows finer toward it.
    """

    places: Array
    grid: Array


def landmarks_of(expression: ca.SX, variable: ca.SX) -> Landmarks:
    """Find the landmarks of those parts of an expression that depend on `variable` alone."""
    candidates = ca.vertcat(switches_of(expression), extract(expression, _NONLINEAR_OPERANDS))
    watched = stack([item for item in ca.vertsplit(candidates) if _depends_only_on(item, variable)])
    if watched.is_empty():
        return Landmarks(np.empty(0), _BASE_GRID)
    with_derivatives = ca.vertcat(watched, derivative(watched, variable))
    signs = function("signs", [variable], [with_derivatives > 0])
    places = np.empty(0)
    grid = _BASE_GRID[1:]
    for _ in range(_MAX_PASSES):
        new_places = _sign_changes(signs, grid)
        if not new_places.size:
            break
        places = _distinct(np.concatenate([places, new_places]))
        grid = _straddling(grid, places)
    return Landmarks(places[places < 1 - LANDMARK_TOLERANCE], _refined_toward(grid, places))


def _depends_only_on(expression: ca.SX, variable: ca.SX) -> bool:
    return all(ca.is_equal(symbol, variable) for symbol in ca.symvar(expression))


def _sign_changes(signs: ca.Function, grid: Array) -> Array:
    """Bisect each cell of the grid, once for each entry of `signs` that differs at its two ends.

    The cells that already straddle a landmark are too narrow, and are skipped.
    """
    (signs_on_grid,) = evaluate(signs, grid[:, None])
    is_wide = np.diff(grid) > _MIN_SEPARATION * grid[1:]
    changes_sign = signs_on_grid[1:] != signs_on_grid[:-1]
    cells, entries = np.nonzero(changes_sign & is_wide[:, None])
    low = grid[cells]
    high = grid[cells + 1]
    sign_at_low = signs_on_grid[cells, entries]
    brackets = np.arange(len(cells))
    while (high - low > _BISECTION_TOLERANCE * high).any():
        middle = (low + high) / 2
        (signs_at_middle,) = evaluate(signs, middle[:, None])
        is_above_middle = signs_at_middle[brackets, entries] == sign_at_low
        low = np.where(is_above_middle, middle, low)
        high = np.where(is_above_middle, high, middle)
    return high


def _distinct(places: Array) -> Array:
    """Sort places, and drop each that cannot be told from the one before it."""
    places = np.sort(places)
    is_apart = np.diff(places) > _MIN_SEPARATION * places[1:]
    return np.concatenate([places[:1], places[1:][is_apart]])


def _straddling(grid: Array, places: Array) -> Array:
    """Return the grid with a point just to each side of each place, and none between those."""
    next_indices = np.searchsorted(places, grid / (1 + LANDMARK_TOLERANCE))
    next_places = places[np.minimum(next_indices, len(places) - 1)]
    is_clear = np.abs(grid - next_places) > LANDMARK_TOLERANCE * next_places
    both_sides = np.outer(places, [1 - LANDMARK_TOLERANCE, 1 + LANDMARK_TOLERANCE])
    return np.union1d(grid[is_clear], both_sides)


def _refined_toward(grid: Array, places: Array) -> Array:
    """Add 0 and 1 to the grid, and points that close in geometrically on each place."""
    count = min(_APPROACH_POINTS, _MAX_TOTAL_APPROACH_POINTS // max(len(places), 1))
    distances = np.geomspace(_NEAREST_APPROACH, _FARTHEST_APPROACH, count)
    approaches = np.outer(places, np.concatenate([1 - distances, 1 + distances]))
    grid = np.union1d(np.concatenate([[0], grid, [1]]), approaches)
    return grid[grid <= 1]
