"""The highest I, or the highest spend, among the states at which V is at most a level."""

import contextlib
import math
from collections.abc import Sequence
from itertools import product

import casadi as ca
import numpy as np
from scipy.linalg import null_space

from epgcontrol.analysis.bounds.excursion import error_of_level
from epgcontrol.analysis.bounds.level_sets import FAR, LevelSet
from epgcontrol.analysis.bounds.peak_scan import highest_infectious
from epgcontrol.analysis.checks.domain import domain_of
from epgcontrol.analysis.checks.lyapunov import is_proven
from epgcontrol.analysis.local.equilibrium import find_equilibrium
from epgcontrol.loop.parts import Feedback
from epgcontrol.support.errors import SolverError
from epgcontrol.support.validation import Array
from epgcontrol.symbolic.systems.jacobians import slopes

# The value of a bound that says nothing.
TRIVIAL = {"peak": 1.0, "spend": math.inf}


def signal_of(quantity: str, loop: Feedback) -> ca.Function:
    if quantity == "spend":
        return loop.spend
    return loop.expression("infectious", lambda: loop.model.symbols.states[loop.infectious])


def basis_of(quantity: str, loop: Feedback) -> str:
    return "theorem" if quantity == "peak" and is_proven(loop) else "search"


def padded(loop: Feedback, level: float) -> float:
    return level * (1 + 1e-9) + error_of_level(loop, level)


def supremum(quantity: str, loop: Feedback, level: float, anchors: Sequence[Array] = ()) -> float:
    """Rounded up. The search starts from the equilibrium, and from each of `anchors`."""
    level, signal = padded(loop, level), signal_of(quantity, loop)
    if quantity == "peak":
        if level == math.inf:
            return 1.0
        if loop.beliefs.is_proven:
            return min(1.0, highest_infectious(loop, level) * (1 + 1e-7))
        return min(1.0, _maximum(loop, loop.game_storage, level, signal, anchors)[0] * (1 + 1e-7))
    if runs_off(loop, level):
        return math.inf
    value, where = _maximum(loop, loop.lyapunov, min(level, 1e100), signal, anchors)
    unlimited = np.isinf(np.where(where[loop.q] > 0, loop.limits[1], loop.limits[0]))
    far = np.abs(where[loop.q]) > 0.1 * FAR * loop.q_scale
    return math.inf if (far & unlimited).any() else value


def _maximum(
    loop: Feedback,
    storage: ca.Function,
    level: float,
    signal: ca.Function,
    anchors: Sequence[Array],
) -> tuple[float, Array]:
    def search(at: float) -> tuple[float, Array]:
        centres = [find_equilibrium(loop), *anchors]
        # With several equilibria, the one found may lie outside the level set.
        inside = [centre for centre in centres if loop.call(storage, centre)[0] <= at] or centres[
            :1
        ]
        found = (LevelSet(loop, storage, at).maximum(signal, centre) for centre in inside)
        return max(found, key=lambda peak: peak[0])

    # Close to rest, rounding can swamp the search. A higher level still gives a valid bound.
    *lower, last = sorted(
        {max(level, times * error_of_level(loop, 0)) for times in (1e3, 1e5, 1e7, 1e9)}
    )
    for searched in lower:
        with contextlib.suppress(SolverError):
            return search(searched)
    return search(last)


def is_hopeless(quantity: str, loop: Feedback) -> bool:
    """Whether the bound says nothing even where V is least."""
    if (key := f"no {quantity} bound") not in loop.found:
        loop.found[key] = (
            not loop.beliefs.is_proven and supremum(quantity, loop, 0) == TRIVIAL[quantity]
        )
    return loop.found[key]


def runs_off(loop: Feedback, level: float) -> bool:
    """Whether the level set holds a ray in the mechanism's states along which the spend grows."""
    return _runs_off_at_a_vertex(loop, level) or _runs_off_unnoticed(loop, level)


def _runs_off_unnoticed(loop: Feedback, level: float) -> bool:
    """A reward that is paid to all moves nobody, so only the mechanism's storage can limit it."""
    rest, no_input = find_equilibrium(loop), np.zeros(loop.compiled.system.ninputs)
    if loop.beliefs.is_proven or not rest[loop.q].size:
        return False
    of_payoffs = slopes(loop.compiled, "wiring", rest, no_input)[loop.learner.inputs, loop.q]
    unnoticed = null_space(np.nan_to_num(of_payoffs - of_payoffs[-1])).T
    near, far = (np.tile(rest, (2 * len(unnoticed), 1)) for _ in range(2))
    for states, distance in ((near, 1e2), (far, 1e4)):
        states[:, loop.q] += distance * loop.q_scale * np.vstack([unnoticed, -unnoticed])
    inside = loop.call(loop.lyapunov, far) <= level + 1e-9 * loop.game._cost_scale
    growing = loop.call(loop.spend, far) - loop.call(loop.spend, near) > loop.game._cost_scale
    return bool((inside & growing).any())


def _runs_off_at_a_vertex(loop: Feedback, level: float) -> bool:
    """Whether the level set holds a vertex at which a state of the mechanism can grow forever."""
    rates, (low, high) = loop.betas, domain_of(loop).transmission
    vertices = np.flatnonzero((low <= rates) & (rates <= high))
    ways = list(product(vertices, range(loop.q.start, loop.q.stop), (-1, 1)))
    if not ways:
        return False
    far = np.tile(find_equilibrium(loop), (len(ways), 1))
    for state, (vertex, index, sign) in zip(far, ways, strict=True):
        state[loop.x] = np.arange(len(rates)) == vertex
        state[index] = np.clip(sign * FAR * loop.q_scale, *loop.limits)
    far[:, loop.y] = loop.endemic_points(far[:, loop.x] @ rates)
    farther = far.copy()
    farther[:, loop.q] = (2 * far[:, loop.q]).clip(*loop.limits)
    if loop.rest_shares is None:
        inside = loop.call(loop.lyapunov, farther)[:, 0] <= level
    else:  # S is zero at rest, but may be infinite at the vertex to which rest tends.
        resting = (loop.call(loop.rest_shares, farther) * farther[:, loop.x]).sum(axis=1) > 0.99
        inside = resting & (loop.call(loop.game_storage, farther)[:, 0] <= level)
    spends = [loop.call(loop.spend, states)[:, 0] for states in (far, farther)]
    growing = spends[1] - spends[0] > 1e-3 * FAR * loop.game._cost_scale
    return bool((inside & growing).any())
