"""Why a bound says nothing, or holds only on a condition, and what would help with these parts."""

import numpy as np

from epgcontrol.analysis.bounds.suprema import is_hopeless, padded, runs_off, supremum
from epgcontrol.analysis.checks.domain import can_be_guarded, guarded_range
from epgcontrol.analysis.local.guesses import balancing_q
from epgcontrol.loop.parts import Feedback
from epgcontrol.mechanisms.passivity import PassivityMechanism
from epgcontrol.support.validation import Array, show


def why_trivial(
    quantity: str, loop: Feedback, level: float, state: Array | None, refined: bool
) -> str:
    if not isinstance(loop.mechanism, PassivityMechanism):
        return _with_a_users_storage(quantity, loop, level, state, refined)

    def is_enough(lower: float) -> bool:
        if quantity == "spend":
            return not runs_off(loop, padded(loop, lower))
        return supremum(quantity, loop, lower) < 1

    cures = ["a lower level"] if state is None else ["refine=True"] * (not refined)
    if state is not None:
        # Only the rule's part of V shrinks with kappa, or with a better q.
        if level < np.inf and is_enough(loop.call(loop.game_storage, state)[0]):
            cures.append("a larger kappa")
        reset = state.copy()
        reset[loop.q] = balancing_q(loop, state)
        if (
            not refined
            and np.isfinite(reset).all()
            and is_enough(loop.call(loop.lyapunov, reset)[0])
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
    quantity: str, loop: Feedback, level: float, state: Array | None, refined: bool
) -> str:
    free = "I" if quantity == "peak" else "the mechanism's states, and so on the spend"
    if is_hopeless(quantity, loop):
        return (
            f"Even at its least, V puts no limit on {free}. That says nothing of where the loop "
            "goes: simulate it, or add a term to the storage that grows there."
        )
    cures = ["a lower level"] if state is None else ["refine=True"] * (not refined)
    return f"At the level {show(level)}, V puts no limit on {free}.{_try(cures)}"


def _try(cures: list[str]) -> str:
    return f" Try {', or '.join(cures)}." if cures else ""


def condition_on(loop: Feedback, level: float) -> str:
    """The caveat for a loop in which B may get to the threshold, where V ends."""
    if (guarded_range(loop) or loop.betas)[0] > loop.threshold:
        return ""
    if isinstance(loop.mechanism, PassivityMechanism):
        distance = loop.params["upsilon"] * (loop.params["beta_bar"] - loop.threshold)
        if padded(loop, level) < distance**2 / 2:
            return ""
    return (
        f"It holds only while B stays above the threshold {show(loop.threshold)}, which this "
        f"level does not ensure{'; q_limits would' * can_be_guarded(loop)}."
    )
