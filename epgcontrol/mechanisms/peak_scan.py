"""The highest I in a level set of the passivity mechanism's storage 𝒮, for a built-in epidemic.

At each transmission rate B, 𝒮 is convex in I. So Newton's method on 𝒮 = level, started at I = 1,
stays above the largest root and descends to it. That root is then maximised over B by a grid
search, which is refined around each of its peaks.

Unlike the iterates of a general optimiser, these bound the root from above wherever they stop.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import casadi as ca
import numpy as np

from epgcontrol.games.game import Game
from epgcontrol.numerics.optimize.scalar import highest_peaks
from epgcontrol.support.aliases import Array, Params
from epgcontrol.support.errors import SolverError
from epgcontrol.symbolic.expressions.building import derivative, function
from epgcontrol.symbolic.expressions.evaluation import evaluate

# How many Newton steps one call of the compiled iteration takes.
_STEPS_PER_CALL = 6
# The most calls that are made for one grid.
_MAX_CALLS = 15
# Newton's method stops when its last step is below this fraction of I.
_STEP_TOLERANCE = 1e-8
# That test divides by I plus this, since I may be 0.
_SMALLEST_DIVISOR = 1e-12
# Newton's method starts no higher than this I: at I = 1, the other compartments would be empty.
_HIGHEST_START = 1 - 1e-13
# A peak above this is as good as 1, and is not refined.
_TRIVIAL_PEAK = 1 - 1e-12

# The number of values of B in the first grid.
_FIRST_GRID_POINTS = 33
# How many of its local maxima are refined. On a finer grid, only the highest is.
_FIRST_GRID_PEAKS = 3
# A finer grid, as fractions of the way between the two neighbours of a local maximum.
_FINE_GRID = np.linspace(0, 1, 21)
# How many times the grid is refined.
_REFINEMENTS = 2
# On a finer grid, Newton's method starts at this multiple of the highest I on the coarser one.
_RESTART_FACTOR = 1.1


class LevelSet(NamedTuple):
    """The set 𝒮 ≤ `level`, for the mechanism's parameters `beta_bar` and `upsilon`."""

    level: float
    beta_bar: float
    upsilon: float


@lru_cache(maxsize=8)
def scan_for_peak(iteration: ca.Function, level_set: LevelSet, low: float, high: float) -> float:
    """Return the highest I in the level set, for B from `low` to `high`.

    `iteration` is the result of `newton_iteration`.
    """
    rates = np.linspace(low, high, _FIRST_GRID_POINTS)
    return _refined_peak(iteration, level_set, rates, start=1, refinements_left=_REFINEMENTS)


def _refined_peak(
    iteration: ca.Function, level_set: LevelSet, rates: Array, start: float, refinements_left: int
) -> float:
    """Return the highest I over the grid `rates`, refining it around its local maxima."""
    roots = _largest_roots(iteration, level_set, rates, start)
    highest = float(roots.max())
    if refinements_left == 0 or highest > _TRIVIAL_PEAK:
        return highest + _rise_between_grid_points(roots)

    peak_count = _FIRST_GRID_PEAKS if refinements_left == _REFINEMENTS else 1
    restart = _RESTART_FACTOR * highest
    peaks = []
    for index in highest_peaks(roots, peak_count):
        left = rates[max(index - 1, 0)]
        right = rates[min(index + 1, len(rates) - 1)]
        finer_rates = left + (right - left) * _FINE_GRID
        peaks.append(
            _refined_peak(iteration, level_set, finer_rates, restart, refinements_left - 1)
        )
    return max(peaks)


def _rise_between_grid_points(values: Array) -> float:
    """Bound how far a parabola through the highest value and its neighbours rises above it."""
    index = int(values.argmax())
    if index in (0, len(values) - 1):
        return 0.0
    return float(values[index] - values[index - 1 : index + 2].min()) / 4


def _largest_roots(
    iteration: ca.Function, level_set: LevelSet, rates: Array, start: float
) -> Array:
    """Return the highest I in the level set for each B in `rates`, descending from I = `start`."""
    infectious = np.full((len(rates), 1), min(start, _HIGHEST_START))
    for _ in range(_MAX_CALLS):
        infectious, relative_step = evaluate(iteration, infectious, rates[:, None], level_set)
        if relative_step.max() < _STEP_TOLERANCE:
            break
    if not np.isfinite(infectious).all():
        raise SolverError(f"the peak bound has no finite value at level = {level_set.level:g}.")
    return infectious[:, 0]


def newton_iteration(
    game: Game, storage_of: Callable[[ca.SX, ca.SX, Params], ca.SX]
) -> ca.Function:
    """Compile several Newton steps in I on 𝒮 = level, where ``storage_of(y, B, params)`` is 𝒮.

    The function takes I, B and a `LevelSet`. It returns the new I and the last relative step.
    """
    infectious = ca.SX.sym("I")
    rate = ca.SX.sym("B")
    level_set = ca.SX.sym("level_set", len(LevelSet._fields))
    level, beta_bar, upsilon = ca.vertsplit(level_set)
    arguments = [infectious, rate, level_set]

    (index,) = game.epidemic.infectious
    # Below the threshold the epidemic rests without the disease, as it does at the threshold.
    endemic = game.epidemic.endemic_of(ca.fmax(rate, game.epidemic.threshold), game.params)
    state = _state_of_least_storage(infectious, endemic, index)
    residual = storage_of(state, rate, {"beta_bar": beta_bar, "upsilon": upsilon}) - level
    residual_derivative = derivative(residual, infectious)
    can_descend = ca.logic_and(residual > 0, residual_derivative > 0)
    lowered = ca.if_else(can_descend, infectious - residual / residual_derivative, infectious)
    # 𝒮 is least at the endemic I, so the largest root does not lie below that.
    lowered = ca.if_else(lowered < endemic[index], endemic[index], lowered)
    step = function("step", arguments, [lowered])

    iterates = [infectious]
    for _ in range(_STEPS_PER_CALL):
        iterates.append(step(iterates[-1], rate, level_set))
    relative_step = (iterates[-2] - iterates[-1]) / (iterates[-1] + _SMALLEST_DIVISOR)
    return function("descent", arguments, [iterates[-1], relative_step])


def _state_of_least_storage(infectious: ca.SX, endemic: ca.SX, index: int) -> ca.SX:
    """Build the state at which 𝒮 is least among those that have `infectious` at `index`.

    The other compartments keep their endemic values, and shrink in proportion if those do not fit.
    """
    others = ca.sum1(endemic) - endemic[index]
    room = 1 - infectious
    state = endemic * ca.if_else(others > room, room / others, 1)
    state[index] = infectious
    return state
