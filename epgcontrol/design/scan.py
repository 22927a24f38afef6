"""Find the first point of a range at which a condition is met."""

from collections.abc import Callable

import casadi as ca
import numpy as np
from scipy.optimize import brentq, minimize_scalar

from epgcontrol.games.game import Game
from epgcontrol.support.aliases import Array
from epgcontrol.symbolic.expressions.building import function
from epgcontrol.symbolic.expressions.evaluation import evaluate
from epgcontrol.symbolic.expressions.landmarks import landmarks_of
from epgcontrol.symbolic.expressions.polyline import polyline_corners

_NEAR_AN_END = np.geomspace(1e-6, 0.05, 12)
_SCAN = np.unique(np.concatenate([np.linspace(0, 1, 129), _NEAR_AN_END, 1 - _NEAR_AN_END]))
# A target keeps this share of the range away from a jump in the costs.
_BESIDE = 1e-9


def telling_rates(game: Game) -> Array:
    """Transmission rates that resolve every step, kink and dip of the endemic costs."""
    if not len(game.cost_landmarks(game.params).places):
        return np.empty(0)
    (low, high), share = game.risk.endemic_range, ca.SX.sym("share")
    costs = game.costs_of(game.levels_of(low + (high - low) * share), game.params)
    places, grid = landmarks_of(costs, share)
    beside = np.r_[places - _BESIDE, places + _BESIDE]
    clear = np.searchsorted(places - _BESIDE, grid) == np.searchsorted(places + _BESIDE, grid)
    grid = np.union1d(grid[clear & (grid > 0)], beside).clip(_BESIDE, 1)
    (values,) = evaluate(function("costs", [share], [costs]), grid[:, None])
    return low + (high - low) * np.union1d(polyline_corners(grid, values, 1e-3), beside).clip(0, 1)


def lowest_root(excess: Callable[[Array], Array], low: float, high: float, further: Array) -> float:
    """Return the least point from `low` to `high` at which `excess` is not positive.

    There may be several roots. A scan, which takes in the `further` points, finds the first, and
    looks into every dip before it. At a jump, `excess` may be well below zero there.
    """
    points = np.union1d(np.r_[low + (high - low) * _SCAN[:-1], high], further.clip(low, high))
    values = excess(points)
    first = next(iter(np.flatnonzero(values <= 0)), len(points))

    def at(point: float) -> float:
        return float(excess(np.array([point]))[0])

    def root(below: float, above: float) -> float:
        if at(below) * at(above) > 0:  # Rounding differs between one point and many.
            return float(min(below, above, key=lambda point: abs(at(point))))
        found = float(brentq(at, below, above, xtol=1e-16 * (high - low), rtol=1e-15))
        is_jump = abs(at(found)) > 1e-9 * np.ptp(values) and above - below < 1e-6 * (high - low)
        return float(above) if is_jump else found

    around = np.pad(values, 1, mode="reflect")
    lower, higher = np.minimum(around[:-2], around[2:]), np.maximum(around[:-2], around[2:])
    # A dip is far too shallow to reach zero if its walls are low beside its height.
    for k in np.flatnonzero(
        ((values <= lower) & (values < 10 * (higher - values)))[:first]
    ).tolist():
        ends = points[max(k - 1, 0)], points[min(k + 1, len(points) - 1)]
        bottom = minimize_scalar(at, bounds=ends, options={"xatol": 1e-9 * (ends[1] - ends[0])})
        if bottom.fun <= 0:
            return root(points[k] if points[k] < bottom.x else ends[0], bottom.x)
    if first in (0, len(points)):
        return high if first else low
    return root(*points[first - 1 : first + 1])
