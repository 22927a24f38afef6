"""Find the first point of a range at which a condition is met."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import brentq, minimize_scalar

from epgcontrol.games.game import Game
from epgcontrol.support.aliases import Array
from epgcontrol.symbolic.expressions.polyline import polyline_corners

_NEAR_AN_END = np.geomspace(1e-6, 0.05, 12)
_SCAN = np.unique(np.concatenate([np.linspace(0, 1, 129), _NEAR_AN_END, 1 - _NEAR_AN_END]))
# A target keeps this share of the range away from a jump in the costs.
_BESIDE = 1e-9
# And the first of these shares of B away from a fold that is more than the error of its place.
_BESIDE_A_FOLD = np.array([1e-11, 1e-8])
# So many halvings find the rate for an endemic level to within rounding.
_HALVINGS = 52


def lowest_endemic_rate(game: Game) -> float:
    """Where a scan along B begins. At a fold the level drops to zero, so it begins just above."""
    low, high = game.risk.endemic_range
    if low > game.risk.threshold:
        return low
    rates = low * (1 + _BESIDE_A_FOLD)
    is_above_a_fold = game.epidemic.is_bistable_at(rates[:, None]) & (rates < high)
    return float(rates[is_above_a_fold][0]) if is_above_a_fold.any() else low


def telling_rates(game: Game) -> Array:
    """Transmission rates that resolve every step, kink and dip of the endemic costs."""
    places, grid = game.cost_landmarks(game.params)
    if not len(places):
        return np.empty(0)
    low = lowest_endemic_rate(game)
    high = game.risk.high
    ends = game.endemic_levels(np.array([low, high]))
    places = places[(ends[0] < places) & (places < ends[1])]
    levels = np.union1d(ends, grid[(ends[0] < grid) & (grid < ends[1])])
    if len(levels) < 2:
        return np.empty(0)
    corners = polyline_corners(levels, game.costs_at(levels), 1e-3)[1:-1]
    rates = _rates_for(game, np.concatenate([places, corners]), low, high)
    at_places, at_corners = np.split(rates, [len(places)])
    below = at_places - _BESIDE * (high - low)
    above = at_places + _BESIDE * (high - low)
    is_clear = np.searchsorted(below, at_corners) == np.searchsorted(above, at_corners)
    return np.unique(np.concatenate([below, above, at_corners[is_clear]])).clip(low, high)


def _rates_for(game: Game, levels: Array, low: float, high: float) -> Array:
    """The rates at which the endemic I reaches these levels, by bisection."""
    rates = np.full(len(levels), low)
    step = high - low
    for _ in range(_HALVINGS if len(levels) else 0):
        step /= 2
        rates[game.endemic_levels(rates + step) < levels] += step
    return rates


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
        if abs(at(found)) <= 1e-9 * np.ptp(values):
            return found
        # It is a jump: a step in the costs, which the scan brackets, or one of the endemic level.
        if above - below < 1e-6 * (high - low):
            return float(above)
        return float(min(found + _BESIDE * (high - low), above))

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
