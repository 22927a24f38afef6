"""The switch in a rollout, from the design in force to the optimal one."""

from typing import NamedTuple

from epgcontrol.design.targets.result import Design
from epgcontrol.design.transient.revision import as_overrides, bumpless_state
from epgcontrol.loop.parts import LoopParts
from epgcontrol.rollouts.planner import Planner
from epgcontrol.rollouts.timeline import Timeline
from epgcontrol.support.text import show
from epgcontrol.support.validation import as_positive, refuse_unknown


class Transition(NamedTuple):
    """How the reward changes, as `rollout` describes. Only a gradual one has a `level` of V."""

    kind: str
    level: float | None
    step_days: float


def read_transition(kind: str, level: float | None, step_days: float) -> Transition:
    """Check the arguments ``transition``, ``level`` and ``step_days`` of `rollout`."""
    refuse_unknown("transition", [kind], ["at_once", "bumpless", "gradual"])
    is_gradual = kind == "gradual"
    has_level = level is not None
    if is_gradual != has_level:
        raise ValueError(
            f"level = {show(level)} and transition = {kind!r}; pass a level with "
            "transition='gradual', and only then."
        )
    if is_gradual:
        level = as_positive("level", level)
        step_days = as_positive("step_days", step_days)
    return Transition(kind, level, step_days)


def switch_to(
    design: Design, transition: Transition, timeline: Timeline, planner: Planner, loop: LoopParts
) -> None:
    """Put a design in force in the true `loop`, from the timeline's present day."""
    if transition.level is not None:
        _switch_gradually(design, timeline, planner, transition.level, transition.step_days)
        return
    timeline.put_in_force(as_overrides("design", design, loop))
    believed_loop = planner.believed_loop(timeline.loop.params)
    if transition.kind == "bumpless":
        timeline.state = bumpless_state(believed_loop, timeline.state)
    timeline.record("switch", believed_loop, planner.estimate, planner.doubts)


def _switch_gradually(
    design: Design, timeline: Timeline, planner: Planner, level: float, step_days: float
) -> None:
    """Change the target at once, and move the reward every `step_days` as far as V ≤ level lets."""
    days = [timeline.day, *timeline.read_days("step_days", step_days)]
    timeline.put_in_force({"beta_bar": design.beta})
    for index, day in enumerate(days):
        timeline.advance_to(day)
        params = timeline.loop.params
        move = planner.move_toward(design.reward, params, timeline.state, level)
        reward = (1 - move.share) * params["r_bar"] + move.share * design.reward
        timeline.put_in_force({"r_bar": reward})

        kind = "step"
        note = ""
        if not move.meets_level:
            note = f"No move meets level = {show(level)}; made the one with the least V."
        if index == 0:
            kind = "switch"
            note = f"{note} {planner.doubts}".strip()
        timeline.record(kind, planner.believed_loop(timeline.loop.params), planner.estimate, note)
        if move.share == 1:
            return

    note = f"The reward never reached {show(design.reward)}; raise level, or simulate longer."
    timeline.record_end(planner.estimate, note)
