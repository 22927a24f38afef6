"""The transmission rates B at which a scan begins, and those that it must not step over."""

import numpy as np

from epgcontrol.design.targets.lowest_root import JUMP_CLEARANCE
from epgcontrol.games.game import Game
from epgcontrol.support.aliases import Array
from epgcontrol.symbolic.expressions.polyline import polyline_corners

# A fold is located only roughly. A scan begins above it by the first of these shares of B at which
# the endemic point is found.
_FOLD_CLEARANCES = np.array([1e-11, 1e-8])
# The tolerance of the polyline through the costs, whose corners a scan visits.
_POLYLINE_TOLERANCE = 1e-3
# This many bisections find the rate for an endemic level to within rounding.
_BISECTIONS = 52


def lowest_endemic_rate(game: Game) -> float:
    """Return the rate at which a scan begins: the threshold, or the safest rate if that is higher.

    If the threshold is a fold, where the endemic level drops to zero, it begins just above it.
    """
    low, high = game.risk.endemic_range
    if low > game.risk.threshold:
        return low
    rates = low * (1 + _FOLD_CLEARANCES)
    is_above_a_fold = game.epidemic.is_bistable_at(rates[:, None]) & (rates < high)
    if is_above_a_fold.any():
        return float(rates[is_above_a_fold][0])
    return low


def rates_resolving_costs(game: Game) -> Array:
    """Return rates for a scan to visit, so that it misses no step, kink or dip of the costs.

    There is one on each side of every level at which a cost changes its formula (a switch), and one
    at every corner of a polyline through the costs.
    """
    switch_levels, grid = game.cost_landmarks(game.params)
    if not len(switch_levels):
        return np.empty(0)
    low = lowest_endemic_rate(game)
    high = game.risk.high
    level_range = game.endemic_levels(np.array([low, high]))
    switch_levels = _strictly_within(switch_levels, level_range)
    levels = np.union1d(level_range, _strictly_within(grid, level_range))
    if len(levels) < 2:
        return np.empty(0)
    corner_levels = polyline_corners(levels, game.costs_at(levels), _POLYLINE_TOLERANCE)[1:-1]

    rates = _rates_for_levels(game, np.concatenate([switch_levels, corner_levels]), low, high)
    switch_rates, corner_rates = np.split(rates, [len(switch_levels)])
    below = switch_rates - JUMP_CLEARANCE * (high - low)
    above = switch_rates + JUMP_CLEARANCE * (high - low)
    # A corner between the two sides of a switch would be too close to it.
    is_clear = np.searchsorted(below, corner_rates) == np.searchsorted(above, corner_rates)
    return np.unique(np.concatenate([below, above, corner_rates[is_clear]])).clip(low, high)


def _strictly_within(levels: Array, level_range: Array) -> Array:
    lowest, highest = level_range
    return levels[(lowest < levels) & (levels < highest)]


def _rates_for_levels(game: Game, levels: Array, low: float, high: float) -> Array:
    """Return the rates at which the endemic I reaches these levels, by bisection."""
    rates = np.full(len(levels), low)
    if not len(levels):
        return rates
    step = high - low
    for _ in range(_BISECTIONS):
        step /= 2
        is_too_low = game.endemic_levels(rates + step) < levels
        rates[is_too_low] += step
    return rates
