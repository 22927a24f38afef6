"""The highest I, or the highest spend, among the states at which V is at most a level."""

import contextlib
import math
from collections.abc import Sequence
from itertools import product

import casadi as ca
import numpy as np
from scipy.linalg import null_space

from epgcontrol.analysis.bounds.level_sets import FAR, LevelSet
from epgcontrol.analysis.bounds.result import signal_of
from epgcontrol.analysis.checks.domain import domain_of
from epgcontrol.analysis.local.equilibrium import find_equilibrium
from epgcontrol.loop.beliefs import beliefs_in
from epgcontrol.loop.memo import once_per_loop
from epgcontrol.loop.parts import LoopParts
from epgcontrol.loop.storage import error_of_level, game_storage, is_proven, loop_storage
from epgcontrol.support.aliases import Array
from epgcontrol.support.errors import SolverError
from epgcontrol.symbolic.systems.jacobians import jacobian_at

# The value of a bound that says nothing.
TRIVIAL = {"peak": 1.0, "spend": math.inf}


def basis_of(quantity: str, loop: LoopParts) -> str:
    return (
        "theorem"
        if quantity == "peak" and is_proven(loop) and loop.mechanism.tilts_by_betas
        else "search"
    )


def paid_to_all(loop: LoopParts, state: Array) -> float:
    """What the sums of the neutral states add to the spend. The search takes them as zero."""
    centred = state.copy()
    for own in loop.neutral:
        centred[own] -= max(state[own].mean(), 0)
    return float(loop.call(loop.spend, state)[0] - loop.call(loop.spend, centred)[0])


def padded(loop: LoopParts, level: float) -> float:
    return level * (1 + 1e-9) + error_of_level(loop, level)


def supremum(quantity: str, loop: LoopParts, level: float, anchors: Sequence[Array] = ()) -> float:
    """Rounded up. The search starts from the equilibrium, and from each of `anchors`."""
    level, signal = padded(loop, level), signal_of(quantity, loop)
    if quantity == "peak":
        if level == math.inf:
            return 1.0
        value = None
        if beliefs_in(loop).is_proven:
            scope = domain_of(loop).scope
            value = loop.mechanism.peak_within(level, (scope.low, scope.high), loop.params)
        value = value or _maximum(loop, game_storage(loop), level, signal, anchors)[0]
        return min(1.0, value * (1 + 1e-7))
    if runs_off(loop, level):
        return math.inf
    value, where = _maximum(loop, loop_storage(loop), min(level, 1e100), signal, anchors)
    unlimited = np.isinf(np.where(where[loop.q] > 0, loop.limits[1], loop.limits[0]))
    far = np.abs(where[loop.q]) > 0.1 * FAR * loop.q_scale
    return math.inf if (far & unlimited).any() else value


def _maximum(
    loop: LoopParts,
    storage: ca.Function,
    level: float,
    signal: ca.Function,
    anchors: Sequence[Array],
) -> tuple[float, Array]:
    def search(at: float) -> tuple[float, Array]:
        centres, states = [find_equilibrium(loop), *anchors], LevelSet(loop, storage, at)
        # With several equilibria, the one found may lie outside the level set.
        first, *others = [c for c in centres if loop.call(storage, c)[0] <= at] or centres[:1]
        if loop.mechanism.is_passive and len(anchors) == 1:
            others = [centre for centre in others if not states.joins(first, centre)]
        found = (states.maximum(signal, centre) for centre in (first, *others))
        return max(found, key=lambda peak: peak[0])

    # Close to rest, rounding can swamp the search. A higher level still gives a valid bound.
    *lower, last = sorted(
        {max(level, times * error_of_level(loop, 0)) for times in (1e3, 1e5, 1e7, 1e9)}
    )
    for searched in lower:
        with contextlib.suppress(SolverError):
            return search(searched)
    return search(last)


@once_per_loop
def is_hopeless(loop: LoopParts, quantity: str) -> bool:
    """Whether the bound says nothing even where V is least."""
    return (
        not (beliefs_in(loop).is_proven and loop.mechanism.tilts_by_betas)
        and supremum(quantity, loop, 0) == TRIVIAL[quantity]
    )


def runs_off(loop: LoopParts, level: float) -> bool:
    """Whether the level set holds a ray in the mechanism's states along which the spend grows."""
    if loop.neutral:
        return _reaches_a_face(loop, level)
    return _runs_off_at_a_vertex(loop, level) or _runs_off_unnoticed(loop, level)


def _reaches_a_face(loop: LoopParts, level: float) -> bool:
    """A strategy that nobody takes can be penalised without limit, and the others paid as much."""
    people, target = loop.game.populations, loop.mechanism.target_shares(loop.params)
    own, others = np.eye(people.strategies), people.membership.T @ people.membership
    nearest = target + np.c_[target] * (
        (others - own) / (others - own).sum(axis=1, keepdims=True) - own
    )
    return bool(loop.mechanism.least_storage(nearest, loop.params).min() <= level)


def _runs_off_unnoticed(loop: LoopParts, level: float) -> bool:
    """A reward that is paid to all moves nobody, so only the mechanism's storage can limit it."""
    rest, no_input = find_equilibrium(loop), np.zeros(loop.compiled.system.ninputs)
    if loop.mechanism.is_passive or not rest[loop.q].size:
        return False
    of_payoffs = jacobian_at(loop.compiled, "wiring", rest, no_input)[loop.learner.inputs, loop.q]
    people = loop.game.populations
    lasts = np.repeat([own.stop - 1 for own in people.slices], people.counts)
    unnoticed = null_space(np.nan_to_num(of_payoffs - of_payoffs[lasts])).T
    near, far = (np.tile(rest, (2 * len(unnoticed), 1)) for _ in range(2))
    for states, distance in ((near, 1e2), (far, 1e4)):
        states[:, loop.q] += distance * loop.q_scale * np.vstack([unnoticed, -unnoticed])
    inside = loop.call(loop_storage(loop), far) <= level + 1e-9 * loop.game.cost_scale
    growing = loop.call(loop.spend, far) - loop.call(loop.spend, near) > loop.game.cost_scale
    return bool((inside & growing).any())


def _runs_off_at_a_vertex(loop: LoopParts, level: float) -> bool:
    """Whether the level set holds a vertex at which a state of the mechanism can grow forever."""
    people, rest = loop.game.populations, find_equilibrium(loop)
    # One group goes to a vertex, and the others stay at rest.
    groups = people.membership.T @ people.membership
    vertices = np.eye(people.strategies) + (1 - groups) * rest[loop.x]
    reached = np.flatnonzero(domain_of(loop).scope.contains(vertices))
    if not (ways := list(product(reached, range(loop.q.start, loop.q.stop), (-1, 1)))):
        return False
    far = np.tile(rest, (len(ways), 1))
    for state, (vertex, index, sign) in zip(far, ways, strict=True):
        state[loop.x] = vertices[vertex]
        state[index] = np.clip(sign * FAR * loop.q_scale, *loop.limits)
    far[:, loop.y] = np.where(
        (endemic := loop.endemic_states_for(far[:, loop.x])) > 0, np.minimum(endemic, 1), 1e-12
    )
    farther = far.copy()
    farther[:, loop.q] = (2 * far[:, loop.q]).clip(*loop.limits)
    if loop.rest_shares is None:
        inside = loop.call(loop_storage(loop), farther)[:, 0] <= level
    else:  # S is zero at rest, but may be infinite at the vertex to which rest tends.
        resting = (
            loop.call(loop.rest_shares, farther)[range(len(ways)), [w[0] for w in ways]] > 0.99
        )
        inside = resting & (loop.call(game_storage(loop), farther)[:, 0] <= level)
    spends = [loop.call(loop.spend, states)[:, 0] for states in (far, farther)]
    growing = spends[1] - spends[0] > 1e-3 * FAR * loop.game.cost_scale
    return bool((inside & growing).any())
