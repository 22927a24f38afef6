"""Whether the Lyapunov theory covers a loop, and if not, why."""

from collections.abc import Iterator

from epgcontrol.analysis.checks.game_search import GAME_DISSIPATION
from epgcontrol.analysis.checks.loop_search import game_dissipation_search
from epgcontrol.analysis.checks.lyapunov import lyapunov_check_of
from epgcontrol.analysis.checks.passivity import passivity_check_of
from epgcontrol.analysis.checks.q_limits import confined_range, q_limits_allow_target
from epgcontrol.analysis.checks.result import Check
from epgcontrol.loop.beliefs import beliefs_in
from epgcontrol.loop.memo import once_per_loop
from epgcontrol.loop.parts import LoopParts
from epgcontrol.loop.storage import loop_storage, needs_checks
from epgcontrol.support.errors import NotApplicableError
from epgcontrol.support.text import show


def require_guarantee(loop: LoopParts) -> None:
    """Raise NotApplicableError unless V is known, or has been checked, never to increase."""
    loop_storage(loop)  # Raises if there is no V.
    _require_correct_model(loop)
    _require_target_within_q_limits(loop)
    _require_target_within_storage_scope(loop)
    if needs_checks(loop):
        _require_no_counterexample(loop)


def _require_correct_model(loop: LoopParts) -> None:
    mismatch = beliefs_in(loop).mismatch
    if mismatch:
        raise NotApplicableError(
            f"the planner's model differs from the true game ({mismatch}), so V may increase "
            "and bounds nothing. Pass refine=True, which needs no V."
        )


def _require_target_within_q_limits(loop: LoopParts) -> None:
    if q_limits_allow_target(loop):
        return
    allowed = confined_range(loop)
    if allowed is None:
        raise NotApplicableError(
            "q_limits keep V from increasing only under PassivityMechanism with PBR; "
            "remove them, or simulate."
        )
    raise NotApplicableError(
        f"q_limits = {show(loop.limits)} hold B in {show(allowed)}, which leaves out "
        f"beta_bar = {show(loop.params['beta_bar'])}; widen them."
    )


def _require_target_within_storage_scope(loop: LoopParts) -> None:
    """Raise if the storage came from a search over shares that leave out the target."""
    storage = loop.mechanism.found_storage
    if storage is None:
        return
    target = loop.mechanism.target_shares(loop.params)
    if target is not None and not beliefs_in(loop).scope.contains(target[None])[0]:
        raise NotApplicableError(
            f"the storage was found only for {storage.searched}, which leaves out the target. Aim "
            "further from the threshold, or simulate."
        )


def _require_no_counterexample(loop: LoopParts) -> None:
    """Raise if one of the searches refutes the theory.

    The searches take seconds, so the model caches their outcome for its latest parameters. The
    cache is not used for untraced code, which may read values that have changed since.
    """
    key = loop.compiled.values.tobytes()
    latest: dict[bytes, str] = loop.model.derived("faults", dict)
    fault = None if loop.model.numeric else latest.get(key)
    if fault is None:
        fault = _first_fault(loop)
        latest.clear()
        latest[key] = fault
    if fault:
        raise NotApplicableError(
            f"V bounds nothing here, because {fault}; correct the storage or the law, with the "
            "help of check_passivity."
        )


def _first_fault(loop: LoopParts) -> str:
    """Describe the first check that fails. The text is empty if they all hold."""
    for check in _checks(loop):
        if not check.holds:
            return f"{check.condition} fails at {show(check.point)}"
    return ""


def _checks(loop: LoopParts) -> Iterator[Check]:
    """Yield the check of V, and then that of each block that no theorem covers.

    In the loop, one block's dissipation can hide a fault of the other, so V alone is not enough.
    """
    yield lyapunov_check_of(loop)
    if loop.rule.user_code:
        yield passivity_check_of(loop, loop.learner)
    if not beliefs_in(loop).is_epg_storage_proven:
        check = passivity_check_of(loop, loop.population)
        if not check.holds and check.condition == GAME_DISSIPATION:
            # A law with a leak fails for some motions of the shares, but for none that a rule
            # makes, and those are all that V needs.
            check = _recheck_along_rules_motion(loop, check)
        yield check


@once_per_loop
def _recheck_along_rules_motion(loop: LoopParts, failed: Check) -> Check:
    """Check the EPG's inequality for the ẋ that the rule gives, after it `failed` for another."""
    # The counterexample has entries such as "dx/dt" too, which are no states.
    state = {name: value for name, value in failed.point.items() if "/" not in name}
    return game_dissipation_search(loop, suspect=loop.read(state)).run()
