"""The places where a function of one positive variable does something that a grid could miss.

They are read off the expression: the zeros of its switches, where it can jump or bend, and the
zeros and turning points of what goes into a nonlinear operation, where it can have a narrow spike
or a steep step.
"""

from typing import NamedTuple

import casadi as ca
import numpy as np

from epgcontrol.support.aliases import Array
from epgcontrol.symbolic.expressions.building import derivative, function, stack
from epgcontrol.symbolic.expressions.evaluation import evaluate
from epgcontrol.symbolic.expressions.switches import read_operations, switches_of

# A landmark is known to well within this share of its value.
LANDMARK_TOLERANCE = 1e-12
_NONLINEAR = "EXP EXPM1 TANH COSH ERF ATAN ASINH INV DIV SQRT SQ LOG LOG1P POW CONSTPOW"
_ARGUMENTS = {getattr(ca, f"OP_{name}"): ca.vertcat for name in _NONLINEAR.split()}
_ARGUMENTS |= {ca.OP_SIN: ca.sin, ca.OP_COS: ca.cos}  # These turn where their arguments do not.
_FRACTIONS = np.union1d(np.linspace(0, 1, 2049), np.geomspace(1e-12, 1, 1024))
_NESTING = 5
_MOST_RUNGS = 8000


class Landmarks(NamedTuple):
    """`grid` spans 0 to 1, has a point on each side of each place, and closes in on it."""

    places: Array
    grid: Array


def landmarks_of(expression: ca.SX, variable: ca.SX) -> Landmarks:
    """Find those between 0 and 1, in the parts of `expression` that depend on nothing else."""
    both = ca.vertcat(switches_of(expression), read_operations(expression, _ARGUMENTS))
    own = stack(
        [
            item
            for item in ca.vertsplit(both)
            if all(ca.is_equal(symbol, variable) for symbol in ca.symvar(item))
        ]
    )
    if own.is_empty():
        return Landmarks(np.empty(0), _FRACTIONS)
    signs = function("signs", [variable], [ca.vertcat(own, derivative(own, variable)) > 0])
    places, grid = np.empty(0), _FRACTIONS[1:]
    # Between two places found, a narrower pair may hide.
    for _ in range(_NESTING):
        if not (found := _sign_changes(signs, grid)).size:
            break
        places = np.sort(np.r_[places, found])
        places = places[np.r_[True, np.diff(places) > 4 * LANDMARK_TOLERANCE * places[1:]]]
        nearest = places[
            np.minimum(np.searchsorted(places, grid / (1 + LANDMARK_TOLERANCE)), len(places) - 1)
        ]
        clear = np.abs(grid - nearest) > LANDMARK_TOLERANCE * nearest
        grid = np.union1d(
            grid[clear], np.outer(places, [1 - LANDMARK_TOLERANCE, 1 + LANDMARK_TOLERANCE])
        )
    rungs = np.geomspace(1e-10, 0.1, min(73, _MOST_RUNGS // max(len(places), 1)))
    grid = np.union1d(np.r_[0, grid, 1], np.outer(places, np.r_[1 - rungs, 1 + rungs]))
    return Landmarks(places[places < 1 - LANDMARK_TOLERANCE], grid[grid <= 1])


def _sign_changes(signs: ca.Function, grid: Array) -> Array:
    (on_grid,) = evaluate(signs, grid[:, None])
    apart = np.diff(grid) > 4 * LANDMARK_TOLERANCE * grid[1:]
    cells, which = np.nonzero((on_grid[1:] != on_grid[:-1]) & apart[:, None])
    low, high, at_low = grid[cells], grid[cells + 1], on_grid[cells, which]
    while (high - low > 1e-15 * high).any():
        middle = (low + high) / 2
        same = evaluate(signs, middle[:, None])[0][np.arange(len(cells)), which] == at_low
        low, high = np.where(same, middle, low), np.where(same, high, middle)
    return high
