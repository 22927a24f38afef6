"""A fixed schedule of policy revisions."""

from __future__ import annotations

from collections.abc import Mapping

from numpy.typing import ArrayLike

from epgcontrol.design.optimal import Design
from epgcontrol.design.revision import as_overrides, bumpless_state
from epgcontrol.loop.parts import LoopParts
from epgcontrol.planning.timeline import Rollout, Timeline
from epgcontrol.support.aliases import Params, StateLike, System
from epgcontrol.support.validation import as_flag, as_number, show
from epgcontrol.symbolic.solvers.interrupts import interruptible


@interruptible
def simulate_revisions(
    loop: System,
    timepts: ArrayLike,
    initial_state: StateLike,
    revisions: Mapping[float, Design | Params],
    bumpless: bool = False,
    params: Params | None = None,
) -> Rollout:
    """Simulate a loop whose policy, or any other parameter, changes on given days.

    Parameters
    ----------
    loop : control.InterconnectedSystem
    timepts, initial_state, params
        As for `simulate`.
    revisions : mapping
        For each day, a `Design` or a dict of parameters, which stay in force from then on.
    bumpless : bool, optional
        Reset q at each revision, as `revise` does.
    """
    timeline, bumpless = (
        Timeline(loop, timepts, initial_state, params),
        as_flag("bumpless", bumpless),
    )
    if not isinstance(revisions, Mapping):
        raise TypeError(f"revisions = {show(revisions)} is not a mapping; pass {{day: design}}.")
    changes = {
        timeline.check_day("revisions", as_number("a day of revisions", day)): as_overrides(
            f"revisions[{day}]", design
        )
        for day, design in revisions.items()
    }
    for overrides in changes.values():  # Refuse a bad one before simulating anything.
        LoopParts.of(loop, {**(params or {}), **overrides})
    timeline.record("start", timeline.loop)
    for day in sorted(changes):
        timeline.advance_to(day)
        timeline.put_in_force(changes[day])
        if bumpless:
            timeline.state = bumpless_state(timeline.loop, timeline.state)
        timeline.record("revision", timeline.loop)
    return timeline.finish()
