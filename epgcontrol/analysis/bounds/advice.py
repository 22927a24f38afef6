"""Why a bound says nothing, or holds only on a condition, and what would help with these parts."""

import numpy as np
from scipy.stats import qmc

from epgcontrol.analysis.bounds.suprema import is_hopeless, padded, runs_off, supremum
from epgcontrol.analysis.checks.q_limits import confined_range, q_limits_can_confine
from epgcontrol.analysis.local.guesses import balancing_q
from epgcontrol.games.scope import Scope
from epgcontrol.loop.beliefs import beliefs_in
from epgcontrol.loop.memo import once_per_loop
from epgcontrol.loop.parts import LoopParts
from epgcontrol.loop.storage import game_storage, loop_storage
from epgcontrol.support.aliases import Array
from epgcontrol.support.text import show


def why_trivial(
    quantity: str, loop: LoopParts, level: float, state: Array | None, refined: bool
) -> str:
    if not loop.mechanism.is_passive:
        return _with_a_users_storage(quantity, loop, level, state, refined)

    def is_enough(lower: float) -> bool:
        if quantity == "spend":
            return not runs_off(loop, padded(loop, lower))
        return supremum(quantity, loop, lower) < 1

    cures = ["a lower level"] if state is None else ["refine=True"] * (not refined)
    if state is not None:
        # Only the rule's part of V shrinks with kappa, or with a better q.
        if level < np.inf and is_enough(loop.call(game_storage(loop), state)[0]):
            cures.append("a larger kappa")
        reset = state.copy()
        reset[loop.q] = balancing_q(loop, state) if loop.mechanism.tilts_by_betas else np.nan
        if (
            not refined
            and np.isfinite(reset).all()
            and is_enough(loop.call(loop_storage(loop), reset)[0])
        ):
            cures.append("a bumpless start (see revise)")
    if quantity == "peak":
        return f"The level {show(level)} is high enough for everyone to be infectious.{_try(cures)}"
    extreme = "a strategy can go unused" if loop.neutral else "everyone can take one strategy"
    cures += ["q_limits"] * q_limits_can_confine(loop)
    return f"At the level {show(level)} {extreme}, and V then puts no limit on q.{_try(cures)}"


def _with_a_users_storage(
    quantity: str, loop: LoopParts, level: float, state: Array | None, refined: bool
) -> str:
    free = "I" if quantity == "peak" else "the mechanism's states, and so on the spend"
    if is_hopeless(loop, quantity):
        return (
            f"Even at its least, V puts no limit on {free}. That says nothing of where the loop "
            "goes: simulate it, or add a term to the storage that grows there."
        )
    cures = ["a lower level"] if state is None else ["refine=True"] * (not refined)
    return f"At the level {show(level)}, V puts no limit on {free}.{_try(cures)}"


def _try(cures: list[str]) -> str:
    return f" Try {', or '.join(cures)}." if cures else ""


def condition_on(loop: LoopParts, level: float) -> str:
    """The caveat for a loop that may get to inputs at which its storage is not claimed."""
    scope, found = beliefs_in(loop).scope, loop.mechanism.found_storage
    if (confined_range(loop) or [-np.inf])[0] > scope.low or padded(loop, level) < _level_at_edge(
        loop
    ):
        return ""
    limit = f"B stays above the threshold {show(loop.risk.threshold)}"
    if found or not loop.game.is_scalar:
        limit = f"the loop keeps to {scope}, where the storage was searched"
    elif loop.mechanism.floor:
        limit = f"the loop keeps to {scope}, where the epidemic has one state of rest"
    return (
        f"It holds only while {limit}, which this level does not ensure"
        f"{'; q_limits would' * q_limits_can_confine(loop)}."
    )


@once_per_loop
def _level_at_edge(loop: LoopParts) -> float:
    """The least 𝒮 at shares that are out of scope; infinite if none are."""
    scope, people, mechanism = beliefs_in(loop).scope, loop.game.populations, loop.mechanism
    if scope.floor is None and scope.low <= scope.risk.low:
        return np.inf
    whole, target = Scope.above(scope.game, scope.risk, None), mechanism.target_shares(loop.params)
    outside = whole.shares(qmc.Sobol(whole.dimension, rng=0).random(256))
    outside = np.vstack([outside, whole.risk.shares_with(np.array([whole.low]))])
    if not len(outside := outside[~scope.contains(outside)]):
        return np.inf
    if target is None:
        return 0.0
    edge = scope.edge_between(np.tile(target, (len(outside), 1)), outside)
    least = float(mechanism.least_storage(edge, loop.params).min())
    # Where 𝒮 depends on more than B, the nearest edge is only sampled.
    return least if mechanism.tilts_by_betas else least / (2 + people.strategies / 4)
