"""The highest I, or the highest spend, among the states at which V is at most a level.

V is the loop's Lyapunov function. I is bounded on the level set of the EPG's storage 𝒮, which is
never above V, and the spend on that of V itself.
"""

import math
from collections.abc import Sequence
from contextlib import suppress

import casadi as ca
import numpy as np

from epgcontrol.analysis.bounds.level_sets.global_search import global_maximum
from epgcontrol.analysis.bounds.level_sets.level_set import FARTHEST_Q, LevelSet
from epgcontrol.analysis.bounds.level_sets.unbounded_spend import is_spend_unbounded
from epgcontrol.analysis.bounds.quantities import TRIVIAL_BOUNDS, signal_of
from epgcontrol.analysis.bounds.trajectory_peaks import Peak, highest_of
from epgcontrol.analysis.checks.domain import domain_of
from epgcontrol.analysis.local.equilibrium_choice import chosen_equilibrium
from epgcontrol.loop.beliefs import beliefs_in
from epgcontrol.loop.memo import once_per_loop
from epgcontrol.loop.parts import LoopParts
from epgcontrol.loop.storage import error_of_level, game_storage, is_lyapunov_proven, loop_storage
from epgcontrol.support.aliases import Array
from epgcontrol.support.errors import SolverError

# A level, and the highest I, are rounded up by these fractions.
_LEVEL_MARGIN = 1e-9
_PEAK_MARGIN = 1e-7
# A level is capped at this, since the barrier method needs a finite one.
_HIGHEST_LEVEL = 1e100
# A maximum at a q of this many times its typical size is taken to lie at infinity.
_INFINITE_Q = 0.1 * FARTHEST_Q
# A level is raised to at least the first of these multiples of V's error. If the search fails
# there, the next is tried.
_LEAST_LEVEL_FACTORS = (1e3, 1e5, 1e7, 1e9)


def supremum(
    quantity: str, loop: LoopParts, level: float, extra_starts: Sequence[Array] = ()
) -> float:
    """Return the supremum of I ("peak") or of the spend where V ≤ `level`, rounded up.

    The set may be in several pieces. It is searched from the equilibrium, and from each of the
    `extra_starts`: the loop's start, and then any simulated state that beat an earlier search.
    """
    level = padded_level(loop, level)
    if quantity == "peak":
        return _highest_prevalence(loop, level, extra_starts)
    return _highest_spend(loop, level, extra_starts)


def basis_of(quantity: str, loop: LoopParts) -> str:
    """Return what a bound from `supremum` rests on: a "theorem", or a numerical "search"."""
    # If the reward is q β plus a constant, 𝒮 depends on the shares through B alone. The highest I
    # at each B is then a convex problem, and a scan along B finds the supremum.
    if quantity == "peak" and is_lyapunov_proven(loop) and loop.mechanism.pays_q_times_betas:
        return "theorem"
    return "search"


def padded_level(loop: LoopParts, level: float) -> float:
    """Return a computed level of V, raised to cover its error."""
    return level * (1 + _LEVEL_MARGIN) + error_of_level(loop, level)


@once_per_loop
def is_always_trivial(loop: LoopParts, quantity: str) -> bool:
    """Return whether the bound says nothing even where V is least."""
    if beliefs_in(loop).is_epg_storage_proven and loop.mechanism.pays_q_times_betas:
        return False  # Near its minimum, the paper's V limits both quantities.
    return supremum(quantity, loop, 0) == TRIVIAL_BOUNDS[quantity]


def _highest_prevalence(loop: LoopParts, level: float, extra_starts: Sequence[Array]) -> float:
    if level == math.inf:
        return 1.0
    value = None
    if beliefs_in(loop).is_epg_storage_proven:  # Then the mechanism may know it without a search.
        scope = domain_of(loop).scope
        transmission_range = (scope.low, scope.high)
        value = loop.mechanism.peak_within(level, transmission_range, loop.params)
    if value is None or value == 0:  # The mechanism has no shortcut, or that found no state.
        value = _maximum(
            loop, game_storage(loop), level, signal_of("peak", loop), extra_starts
        ).value
    return min(1.0, value * (1 + _PEAK_MARGIN))


def _highest_spend(loop: LoopParts, level: float, extra_starts: Sequence[Array]) -> float:
    if is_spend_unbounded(loop, level):
        return math.inf
    maximum = _maximum(
        loop, loop_storage(loop), min(level, _HIGHEST_LEVEL), loop.spend, extra_starts
    )
    q = maximum.state[loop.q]
    lower_limit, upper_limit = loop.limits
    has_no_limit = np.isinf(np.where(q > 0, upper_limit, lower_limit))
    is_far = np.abs(q) > _INFINITE_Q * loop.q_scale
    return math.inf if (is_far & has_no_limit).any() else maximum.value


def _maximum(
    loop: LoopParts,
    storage: ca.Function,
    level: float,
    signal: ca.Function,
    extra_starts: Sequence[Array],
) -> Peak:
    """Search for the signal's maximum where `storage` ≤ `level`.

    Close to rest, rounding can swamp the search. It is then made at a higher level, which still
    gives a valid bound.
    """

    def search_at(searched_level: float) -> Peak:
        level_set = LevelSet(loop, domain_of(loop), storage, searched_level)
        centres = _centres(level_set, extra_starts)
        return highest_of([global_maximum(level_set, signal, centre) for centre in centres])

    error = error_of_level(loop, 0)
    levels = sorted({max(level, factor * error) for factor in _LEAST_LEVEL_FACTORS})
    for searched_level in levels[:-1]:
        with suppress(SolverError):
            return search_at(searched_level)
    return search_at(levels[-1])


def _centres(level_set: LevelSet, extra_starts: Sequence[Array]) -> list[Array]:
    """Return the states to search from: those of the equilibrium and the starts in the set.

    If none of them is in it, the equilibrium is returned all the same.
    """
    loop = level_set.loop
    equilibrium = chosen_equilibrium(loop)
    # With several equilibria, the chosen one may lie outside the level set.
    inside = [
        state
        for state in (equilibrium, *extra_starts)
        if loop.call(level_set.storage, state)[0] <= level_set.level
    ]
    if not inside:
        return [equilibrium]
    first, *others = inside
    # A state that beat an earlier search always gets a search of its own.
    has_only_the_loops_start = len(extra_starts) == 1
    if loop.mechanism.is_passive and has_only_the_loops_start:
        # A start in the same piece of the set needs no search of its own.
        others = [state for state in others if not level_set.connects(first, state)]
    return [first, *others]
