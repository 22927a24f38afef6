"""Whether the Lyapunov theory covers a loop, and if not, why."""

from collections.abc import Iterator

from epgcontrol.analysis.checks.domain import guarded_range, holds_its_target
from epgcontrol.analysis.checks.lyapunov import lyapunov_check_of, supply_check_of
from epgcontrol.analysis.checks.passivity import DISSIPATION, passivity_check_of
from epgcontrol.analysis.checks.search import Check
from epgcontrol.loop.beliefs import beliefs_in
from epgcontrol.loop.parts import LoopParts
from epgcontrol.loop.storage import loop_storage, needs_checks
from epgcontrol.support.errors import NotApplicableError
from epgcontrol.support.text import show


def require_guarantee(loop: LoopParts) -> None:
    """Raise NotApplicableError unless V is known, or has been checked, never to increase."""
    loop_storage(loop)  # Raises if there is no V.
    if mismatch := beliefs_in(loop).mismatch:
        raise NotApplicableError(
            f"the planner's model differs from the true game ({mismatch}), so V may increase "
            "and bounds nothing. Pass refine=True, which needs no V."
        )
    if not holds_its_target(loop):
        if (guarded := guarded_range(loop)) is None:
            raise NotApplicableError(
                "q_limits keep V from increasing only under PassivityMechanism with PBR; "
                "remove them, or simulate."
            )
        raise NotApplicableError(
            f"q_limits = {show(loop.limits)} hold B in {show(guarded)}, which leaves out "
            f"beta_bar = {show(loop.params['beta_bar'])}; widen them."
        )
    found = loop.mechanism.found
    target = loop.mechanism.target_shares(loop.params) if found else None
    if found and target is not None and not beliefs_in(loop).scope.contains(target[None])[0]:
        raise NotApplicableError(
            f"the storage was found only for {found.searched}, which leaves out the target. Aim "
            "further from the threshold, or simulate."
        )
    if needs_checks(loop) and (fault := _first_fault(loop)):
        raise NotApplicableError(
            f"V bounds nothing here, because {fault}; correct the storage or the law, with the "
            "help of check_passivity."
        )


def _first_fault(loop: LoopParts) -> str:
    """The searches take seconds, so the model keeps the outcome for its latest parameters."""
    key = loop.compiled.values.tobytes()
    known: dict[bytes, str] = loop.model.derived("faults", dict)
    if (fault := None if loop.model.numeric else known.get(key)) is None:
        check = next((check for check in _checks(loop) if not check), None)
        fault = "" if check is None else f"{check.condition} fails at {show(check.point)}"
        known.clear()
        known[key] = fault
    return fault


def _checks(loop: LoopParts) -> Iterator[Check]:
    """In the loop, one block's dissipation can hide a fault of the other, so each is checked."""
    yield lyapunov_check_of(loop)
    if loop.rule.user_code:
        yield passivity_check_of(loop, loop.learner)
    if not beliefs_in(loop).is_proven and not (check := passivity_check_of(loop, loop.population)):
        # A law with a leak fails for some motions of the shares, but for none that a rule makes.
        yield supply_check_of(loop, check.point) if check.condition == DISSIPATION else check
