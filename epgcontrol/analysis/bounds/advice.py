"""Why a bound from V says nothing, or holds only on a condition, and what would help.

V is the loop's Lyapunov function, and 𝒮 the EPG's storage, which is one of its two parts. A bound
is *trivial* if it is I ≤ 1, or an infinite spend. The *scope* of 𝒮 is the set of shares for which
it is claimed to be a storage.
"""

import numpy as np
from scipy.stats import qmc

from epgcontrol.analysis.bounds.level_sets.supremum import is_always_trivial, padded_level, supremum
from epgcontrol.analysis.bounds.level_sets.unbounded_spend import is_spend_unbounded
from epgcontrol.analysis.checks.q_limits import confined_range, q_limits_can_confine
from epgcontrol.analysis.local.guesses import balancing_q
from epgcontrol.games.scope import Scope
from epgcontrol.loop.beliefs import beliefs_in
from epgcontrol.loop.memo import once_per_loop
from epgcontrol.loop.parts import LoopParts
from epgcontrol.loop.storage import game_storage, loop_storage
from epgcontrol.support.aliases import Array
from epgcontrol.support.text import show

# The number of sampled shares toward which the edge of the storage's scope is sought.
_EDGE_SAMPLES = 256


def why_trivial(
    quantity: str, loop: LoopParts, level: float, start: Array | None, refined: bool
) -> str:
    """Say why the bound at this level is trivial, and what to try.

    `start` is None if the user gave a level. `refined` says whether the bound is refined already.
    """
    remedies = []
    if start is None:
        remedies.append("a lower level")
    elif not refined:
        remedies.append("refine=True")
    if not loop.mechanism.is_passive:
        return _why_trivial_with_a_users_storage(quantity, loop, level, remedies)

    if start is not None:
        remedies += _remedies_for_the_rules_part(quantity, loop, level, start, refined)
    if quantity == "peak":
        cause = f"The level {show(level)} is high enough for everyone to be infectious."
        return cause + _suggestion(remedies)
    if q_limits_can_confine(loop):
        remedies.append("q_limits")
    extreme = (
        "a strategy can go unused" if loop.zero_sum_ranges else "everyone can take one strategy"
    )
    cause = f"At the level {show(level)} {extreme}, and V then puts no limit on q."
    return cause + _suggestion(remedies)


def _why_trivial_with_a_users_storage(
    quantity: str, loop: LoopParts, level: float, remedies: list[str]
) -> str:
    unlimited = "I" if quantity == "peak" else "the mechanism's states, and so on the spend"
    if is_always_trivial(loop, quantity):
        return (
            f"Even at its least, V puts no limit on {unlimited}. That says nothing of where the "
            "loop goes: simulate it, or add a term to the storage that grows there."
        )
    return f"At the level {show(level)}, V puts no limit on {unlimited}.{_suggestion(remedies)}"


def _remedies_for_the_rules_part(
    quantity: str, loop: LoopParts, level: float, start: Array, refined: bool
) -> list[str]:
    """Return those ways to shrink the rule's part of V that would make the bound nontrivial."""
    remedies = []
    # As kappa grows, V falls to 𝒮.
    if level < np.inf:
        game_level = loop.call(game_storage(loop), start)[0]
        if _is_informative(quantity, loop, game_level):
            remedies.append("a larger kappa")

    # A bumpless start has the q at which the rule's storage is least. That q is known only for a
    # reward of the form q β, and NaN stands for none.
    bumpless = start.copy()
    bumpless[loop.q] = balancing_q(loop, start) if loop.mechanism.pays_q_times_betas else np.nan
    if not refined and np.isfinite(bumpless).all():
        bumpless_level = loop.call(loop_storage(loop), bumpless)[0]
        if _is_informative(quantity, loop, bumpless_level):
            remedies.append("a bumpless start (see revise)")
    return remedies


def _is_informative(quantity: str, loop: LoopParts, level: float) -> bool:
    """Return whether the bound at this level would not be trivial."""
    if quantity == "spend":
        return not is_spend_unbounded(loop, padded_level(loop, level))
    return supremum(quantity, loop, level) < 1


def _suggestion(remedies: list[str]) -> str:
    return f" Try {', or '.join(remedies)}." if remedies else ""


def caveat_on_scope(loop: LoopParts, level: float) -> str:
    """Return the caveat if the loop may reach shares for which 𝒮 is not claimed, or else ""."""
    scope = beliefs_in(loop).scope
    lowest_risk, _ = confined_range(loop) or (-np.inf, np.inf)
    if lowest_risk > scope.low or padded_level(loop, level) < _level_at_edge_of_scope(loop):
        return ""
    if loop.mechanism.found_storage or not loop.game.is_scalar:
        condition = f"the loop keeps to {scope}, where the storage was searched"
    elif loop.mechanism.floor:
        condition = f"the loop keeps to {scope}, where the epidemic has one state of rest"
    else:
        condition = f"B stays above the threshold {show(loop.risk.threshold)}"
    remedy = "; q_limits would" if q_limits_can_confine(loop) else ""
    return f"It holds only while {condition}, which this level does not ensure{remedy}."


@once_per_loop
def _level_at_edge_of_scope(loop: LoopParts) -> float:
    """Return the least 𝒮 on the edge of its scope; infinity if no shares are out of scope."""
    scope = beliefs_in(loop).scope
    outside = _shares_outside(scope)
    if len(outside) == 0:
        return np.inf
    target = loop.mechanism.target_shares(loop.params)
    if target is None:  # The edge is sought from the target, so without one no level is safe.
        return 0.0
    edge = scope.edge_between(np.tile(target, (len(outside), 1)), outside)
    least = float(loop.mechanism.least_storage(edge, loop.params).min())
    if loop.mechanism.pays_q_times_betas:
        return least
    # Where 𝒮 depends on more than B, the nearest edge is only sampled, so a margin is left.
    safety_factor = 2 + loop.game.populations.strategies / 4
    return least / safety_factor


def _shares_outside(scope: Scope) -> Array:
    """Return rows of sampled shares that are out of scope. The safest shares are always tried."""
    if scope.floor is None and scope.low <= scope.risk.low:  # The scope then holds all shares.
        return np.empty((0, scope.game.strategies))
    all_shares = Scope.above(scope.game, scope.risk, floor=None)
    sampled = all_shares.shares(qmc.Sobol(all_shares.dimension, rng=0).random(_EDGE_SAMPLES))
    safest = all_shares.risk.shares_with(np.array([all_shares.low]))
    candidates = np.vstack([sampled, safest])
    return candidates[~scope.contains(candidates)]
