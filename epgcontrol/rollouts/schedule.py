"""The simulation of a loop whose parameters are revised on a fixed schedule."""

from __future__ import annotations

from collections.abc import Mapping

from numpy.typing import ArrayLike

from epgcontrol.design.targets.result import Design
from epgcontrol.design.transient.revision import as_overrides, bumpless_state
from epgcontrol.loop.parts import LoopParts
from epgcontrol.rollouts.results import Rollout
from epgcontrol.rollouts.timeline import Timeline
from epgcontrol.support.aliases import Params, StateLike, System
from epgcontrol.support.text import show
from epgcontrol.support.validation import as_flag, as_number
from epgcontrol.symbolic.tracing.entry_points import interruptible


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

    Examples
    --------
    >>> import epgcontrol as epg
    >>> game = epg.Game(epg.SIRS(0.1, 0.005), betas=[0.15, 0.19], cost=[0.2, 0])
    >>> law = epg.PassivityMechanism(game, 0.17, r_bar=[0.2, 0], kappa=1, upsilon=3)
    >>> loop = epg.closed_loop(epg.EPG(game, law), epg.PBR(epg.Logit(1), strategies=2))
    >>> start = {"I": 0.016, "R": 0.32, "q": 0, "x": [0.5, 0.5]}
    >>> plot = epg.simulate_revisions(loop, range(400), start, {90: {"beta_bar": 0.16}}).plot()
    """
    timeline = Timeline(loop, timepts, initial_state, params)
    bumpless = as_flag("bumpless", bumpless)
    overrides_by_day = _read_revisions(revisions, timeline)
    for overrides in overrides_by_day.values():  # Refuse a bad one before simulating anything.
        LoopParts.of(loop, {**(params or {}), **overrides})

    timeline.record("start", timeline.loop)
    for day in sorted(overrides_by_day):
        timeline.advance_to(day)
        timeline.put_in_force(overrides_by_day[day])
        if bumpless:
            timeline.state = bumpless_state(timeline.loop, timeline.state)
        timeline.record("revision", timeline.loop)
    return timeline.finish()


def _read_revisions(
    revisions: Mapping[float, Design | Params], timeline: Timeline
) -> dict[float, Params]:
    """Return the parameters that each revision overrides, by its day."""
    if not isinstance(revisions, Mapping):
        raise TypeError(f"revisions = {show(revisions)} is not a mapping; pass {{day: design}}.")
    overrides_by_day: dict[float, Params] = {}
    for key, design in revisions.items():
        day = timeline.check_day("revisions", as_number("a day of revisions", key))
        overrides_by_day[day] = as_overrides(f"revisions[{key}]", design, timeline.loop)
    return overrides_by_day
