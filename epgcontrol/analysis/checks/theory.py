"""Whether the Lyapunov theory covers a loop, and if not, why."""

from collections.abc import Iterator

import numpy as np

from epgcontrol.analysis.checks.domain import guarded_range
from epgcontrol.analysis.checks.lyapunov import lyapunov_check_of, supply_check_of
from epgcontrol.analysis.checks.passivity import DISSIPATION, passivity_check_of
from epgcontrol.analysis.checks.search import Check
from epgcontrol.loop.parts import Feedback
from epgcontrol.support.errors import NotApplicableError
from epgcontrol.support.validation import show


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
    if not (loop.beliefs.is_proven and loop.rule._built_in):
        for check in _checks(loop):
            if not check:
                raise NotApplicableError(
                    f"V bounds nothing here, because {check.condition} fails at "
                    f"{show(check.point)}; correct the storage or the law, with the help of "
                    "check_passivity."
                )


def _checks(loop: Feedback) -> Iterator[Check]:
    """In the loop, one block's dissipation can hide a fault of the other, so each is checked."""
    yield lyapunov_check_of(loop)
    if not loop.rule._built_in:
        yield passivity_check_of(loop, loop.learner)
    if not loop.beliefs.is_proven and not (check := passivity_check_of(loop, loop.population)):
        # A law with a leak fails for some motions of the shares, but for none that a rule makes.
        if "supply check" not in loop.found:
            in_motion = check.condition == DISSIPATION
            loop.found["supply check"] = supply_check_of(loop, check.point) if in_motion else check
        yield loop.found["supply check"]
