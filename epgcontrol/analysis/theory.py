"""Whether the Lyapunov theory covers a loop, and if not, why."""

import numpy as np

from epgcontrol.analysis.domain import guarded_range
from epgcontrol.analysis.lyapunov import lyapunov_check_of
from epgcontrol.errors import NotApplicableError
from epgcontrol.feedback import Feedback
from epgcontrol.mechanisms.passivity import PassivityMechanism
from epgcontrol.validation import show


def is_vouched_for(loop: Feedback) -> bool:
    """Whether the loop has only parts whose storages are known from the literature."""
    mechanism = loop.mechanism
    passivity = isinstance(mechanism, PassivityMechanism) and mechanism.game.epidemic._built_in
    return passivity and loop.rule._built_in


def require_guarantee(loop: Feedback) -> None:
    """Raise NotApplicableError unless V is known, or has been checked, never to increase."""
    loop.lyapunov  # noqa: B018 (raises if there is no V)
    if loop.mismatch:
        raise NotApplicableError(
            f"the planner's model differs from the true game ({loop.mismatch}), so V may increase "
            "and bounds nothing. Build the mechanism on the true game, or simulate."
        )
    if np.isfinite(loop.limits).any():
        guarded = guarded_range(loop)
        if guarded is None:
            raise NotApplicableError(
                "q_limits keep V from increasing only under PassivityMechanism with PBR; "
                "remove them, or simulate."
            )
        if not guarded[0] < loop.params["beta_bar"] < guarded[1]:
            raise NotApplicableError(
                f"q_limits = {show(loop.limits)} hold B in {show(guarded)}, which leaves out "
                f"beta_bar = {show(loop.params['beta_bar'])}; widen them."
            )
    if not is_vouched_for(loop) and not (check := lyapunov_check_of(loop)):
        raise NotApplicableError(
            f"V bounds nothing here, because {check.condition} fails at {show(check.point)}; "
            "correct the storage or the law, with the help of check_passivity."
        )
