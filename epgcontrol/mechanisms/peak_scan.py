"""sup { I : 𝒮 ≤ level } for a built-in epidemic under the passivity mechanism: exact, and quick.

At each B the storage is convex, so Newton's method from I = 1 stays above the answer and descends
to it. What remains is a scan along B, refined around each of its peaks.
"""

from collections.abc import Callable
from functools import lru_cache

import casadi as ca
import numpy as np

from epgcontrol.games.game import Game
from epgcontrol.numerics.optimize.scalar import highest_peaks
from epgcontrol.support.aliases import Array, Params
from epgcontrol.support.errors import SolverError
from epgcontrol.symbolic.expressions.building import derivative, function
from epgcontrol.symbolic.expressions.evaluation import evaluate

_ZOOM, _ZOOMS = np.linspace(0, 1, 21), 2


@lru_cache(maxsize=8)
def scan_for_peak(
    descend: ca.Function, constants: tuple[float, float, float], low: float, high: float
) -> float:
    """`constants` are the level, the target and upsilon. B runs from `low` to `high`."""

    def heights_at(rates: Array, above: float) -> Array:
        heights = np.full((len(rates), 1), min(above, 1 - 1e-13))
        for _ in range(15):
            heights, last_step = evaluate(descend, heights, rates[:, None], constants)
            if last_step.max() < 1e-8:
                break
        if not np.isfinite(heights).all():
            raise SolverError(f"the peak bound has no finite value at level = {constants[0]:g}.")
        return heights[:, 0]

    def refined(rates: Array, depth: int, above: float) -> float:
        heights = heights_at(rates, above)
        top, k = float(heights.max()), int(heights.argmax())
        if depth == 0 or top > 1 - 1e-12:
            # A parabola through three points rises no further than this above the middle one.
            return (
                top + float(top - heights[k - 1 : k + 2].min()) / 4
                if 0 < k < len(rates) - 1
                else top
            )
        peaks = highest_peaks(heights, 3 if depth == _ZOOMS else 1)
        neighbours = ((rates[max(k - 1, 0)], rates[min(k + 1, len(rates) - 1)]) for k in peaks)
        return max(refined(a + (b - a) * _ZOOM, depth - 1, 1.1 * top) for a, b in neighbours)

    return refined(np.linspace(low, high, 33), _ZOOMS, 1)


def descent_for(game: Game, storage_at: Callable[[ca.SX, ca.SX, Params], ca.SX]) -> ca.Function:
    """Six Newton steps in I at a given B, with the other compartments where 𝒮 is least."""
    infectious, rate, constants = ca.SX.sym("I"), ca.SX.sym("B"), ca.SX.sym("constants", 3)
    (level, target, upsilon), (place,) = ca.vertsplit(constants), game.epidemic.infectious
    endemic = game.epidemic.endemic_of(ca.fmax(rate, game.epidemic.threshold), game.params)
    others, floor = ca.sum1(endemic) - endemic[place], endemic[place]
    state = endemic * ca.if_else(others > 1 - infectious, (1 - infectious) / others, 1)
    state[place] = infectious
    excess = storage_at(state, rate, {"beta_bar": target, "upsilon": upsilon}) - level
    slope = derivative(excess, infectious)
    lower = ca.if_else(ca.logic_and(excess > 0, slope > 0), infectious - excess / slope, infectious)
    arguments = [infectious, rate, constants]
    step = function("step", arguments, [ca.if_else(lower < floor, floor, lower)])
    heights = [infectious]
    for _ in range(6):
        heights.append(step(heights[-1], *arguments[1:]))
    return function(
        "descent", arguments, [heights[-1], (heights[-2] - heights[-1]) / (heights[-1] + 1e-12)]
    )
