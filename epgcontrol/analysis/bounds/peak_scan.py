"""The peak bound where the storage is known to be convex: exact, and quick."""

import math
from functools import lru_cache

import casadi as ca
import numpy as np

from epgcontrol.analysis.bounds.extremes import highest_peaks
from epgcontrol.analysis.checks.domain import domain_of
from epgcontrol.loop.parts import Feedback
from epgcontrol.support.errors import SolverError
from epgcontrol.support.validation import Array
from epgcontrol.symbolic.expressions.evaluation import derivative, evaluate, function
from epgcontrol.symbolic.systems.model import Params

_ZOOM, _ZOOMS = np.linspace(0, 1, 21), 2


def highest_infectious(loop: Feedback, level: float) -> float:
    """sup { I : 𝒮 ≤ level } for a built-in epidemic under the passivity mechanism.

    At each B the storage is convex, so Newton's method from I = 1 stays above the answer and
    descends to it. What remains is a scan along B, refined around each of its peaks.
    """
    descend = loop.model.derived("highest_infectious", lambda: _descent(loop))
    # Rounded up, so that the steps of a gradual revision, all at one level, share one scan.
    mantissa, exponent = math.frexp(level)
    level = math.ldexp(math.ceil(mantissa * 2**24) / 2**24, exponent)
    target, upsilon = loop.params["beta_bar"], loop.params["upsilon"]
    return _scan(descend, level, target, upsilon, domain_of(loop).transmission)


@lru_cache(maxsize=8)
def _scan(
    descend: ca.Function, level: float, target: float, upsilon: float, span: tuple[float, float]
) -> float:
    def heights_at(rates: Array, above: float) -> Array:
        heights = np.full((len(rates), 1), min(above, 1 - 1e-13))
        for _ in range(15):
            heights, last_step = evaluate(
                descend, heights, rates[:, None], [level, target, upsilon]
            )
            if last_step.max() < 1e-8:
                break
        if not np.isfinite(heights).all():
            raise SolverError(f"the peak bound has no finite value at level = {level:g}.")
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

    reach = math.sqrt(2 * level) / upsilon
    low, high = max(target - reach, span[0]), min(target + reach, span[1])
    return refined(np.linspace(low, high, 33), _ZOOMS, 1)


def _least_storage(loop: Feedback, infectious: ca.SX, rate: ca.SX, params: Params) -> ca.SX:
    """𝒮 at given I and B, with the other compartments where they make it least."""
    mechanism = loop.population.system.mechanism
    epidemic = mechanism.game.epidemic
    endemic = epidemic._endemic(rate, params=epidemic.params)
    others = ca.sum1(endemic) - endemic[epidemic._infectious]
    state = endemic * ca.if_else(others > 1 - infectious, (1 - infectious) / others, 1)
    state[epidemic._infectious] = infectious
    return mechanism._storage_at(state, rate, params)


def _descent(loop: Feedback) -> ca.Function:
    infectious, rate, constants = ca.SX.sym("I"), ca.SX.sym("B"), ca.SX.sym("constants", 3)
    level, target, upsilon = ca.vertsplit(constants)
    excess = (
        _least_storage(loop, infectious, rate, {"beta_bar": target, "upsilon": upsilon}) - level
    )
    slope = derivative(excess, infectious)
    floor = loop.population.system.mechanism.game._endemic_level(rate)
    lower = ca.if_else(ca.logic_and(excess > 0, slope > 0), infectious - excess / slope, infectious)
    arguments = [infectious, rate, constants]
    step = function("step", arguments, [ca.if_else(lower < floor, floor, lower)])
    heights = [infectious]
    for _ in range(6):
        heights.append(step(heights[-1], *arguments[1:]))
    return function("descent", arguments, [heights[-1], heights[-2] / heights[-1] - 1])
