"""Why a bound says nothing, or holds only on a condition, and what would help with these parts."""

import numpy as np

from epgcontrol.analysis.bounds.suprema import is_hopeless, padded, runs_off, supremum
from epgcontrol.analysis.checks.domain import can_be_guarded, guarded_range
from epgcontrol.analysis.local.guesses import balancing_q
from epgcontrol.loop.parts import LoopParts
from epgcontrol.loop.storage import game_storage, loop_storage
from epgcontrol.support.aliases import Array
from epgcontrol.support.validation import show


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
        reset[loop.q] = balancing_q(loop, state)
        if (
            not refined
            and np.isfinite(reset).all()
            and is_enough(loop.call(loop_storage(loop), reset)[0])
        ):
            cures.append("a bumpless start (see revise)")
    if quantity == "peak":
        return f"The level {show(level)} is high enough for everyone to be infectious.{_try(cures)}"
    cures += ["q_limits"] * can_be_guarded(loop)
    return (
        f"At the level {show(level)} everyone can take one strategy, and V then puts no limit on q."
        f"{_try(cures)}"
    )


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
    """The caveat for a loop in which B may get to the threshold, where V ends."""
    reach = loop.mechanism.reach(padded(loop, level), loop.params)
    if max((guarded_range(loop) or [loop.effects.low])[0], reach[0]) > loop.effects.threshold:
        return ""
    return (
        f"It holds only while B stays above the threshold {show(loop.effects.threshold)}, which "
        f"this level does not ensure{'; q_limits would' * can_be_guarded(loop)}."
    )
