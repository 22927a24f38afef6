"""The lowest peak that any schedule of rewards achieves: the yardstick for a mechanism.

`collocation` solves that optimal control problem. Its schedule is then replayed by `simulate`, and
the figures reported are those of the replay.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import control as ct
import numpy as np

from epgcontrol.analysis.local.equilibrium_choice import reference_level
from epgcontrol.design.transient.collocation import Schedule, lowest_peak_schedule
from epgcontrol.loop.open_loop import open_loop
from epgcontrol.loop.parts import LoopParts
from epgcontrol.simulation.continuous import simulate
from epgcontrol.simulation.response import Response
from epgcontrol.support.aliases import Array, AxesLike, Params, StateLike, System
from epgcontrol.support.errors import SolverError
from epgcontrol.support.results import Result, Rows
from epgcontrol.support.text import show
from epgcontrol.support.validation import as_count, as_positive
from epgcontrol.symbolic.tracing.entry_points import interruptible

# The knots are spaced like sinh from 0 to this, so that the intervals are shortest at the start.
_KNOT_GRADING = 5
# The replay has this many output times in each interval.
_TIMES_PER_INTERVAL = 24
# The replay's peak must be within this share of the program's.
_PEAK_TOLERANCE = 1e-3
# A replay that overspends is repeated with lower rewards, up to this many times in all.
_MOST_REPLAYS = 12
# This many corrections lower the rewards only where they overspend. Later ones lower them all.
_LOCAL_CORRECTIONS = 4
# They are lowered by this share more than the overspend.
_SPEND_MARGIN = 1e-6


@dataclass(frozen=True, repr=False, eq=False)
class Transient(Result):
    """The result of `optimal_transient`: a local optimum.

    ``simulate(system, timepts, rewards, state)`` replays it.

    Attributes
    ----------
    peak : float
        The highest infectious fraction within the horizon.
    ratio : float
        `peak` over the loop's endemic level.
    highest_spend : float
    timepts : ndarray
    rewards : ndarray
        A row for each strategy and a column for each time, joined by straight lines.
    system : control.InterconnectedSystem
        The population and its rule, with the rewards as inputs.
    state : dict
        The start, as a state of `system`.
    response : Response
        The replay.

    Examples
    --------
    >>> import epgcontrol as epg
    >>> game = epg.Game(epg.SIRS(0.1, 0.005), betas=[0.15, 0.19], cost=[0.2, 0])
    >>> law = epg.PassivityMechanism(game, 0.17, r_bar=[0.2, 0], kappa=1, upsilon=3)
    >>> loop = epg.closed_loop(epg.EPG(game, law), epg.PBR(epg.Logit(1), strategies=2))
    >>> start = {"I": 0.016, "R": 0.32, "q": 0, "x": [0.5, 0.5]}
    >>> epg.optimal_transient(loop, start, spend_limit=0.5, horizon=300).highest_spend <= 0.5
    True
    """

    peak: float
    ratio: float
    highest_spend: float
    timepts: Array
    rewards: Array
    system: ct.InterconnectedSystem
    state: dict[str, float | Array]
    response: Response

    def printed_rows(self) -> Rows:
        return [
            ("peak", f"I = {show(self.peak)}, {self.ratio:.5g} times the endemic level"),
            ("highest spend", self.highest_spend),
            ("optimum", f"local, over {show(self.timepts[-1])} days; I may rise after them"),
        ]

    def plot(self, ax: AxesLike = None, label: str | None = None) -> ct.ControlPlot:
        """Draw the replay, as `Response.plot` does."""
        return self.response.plot(ax=ax, label=label)


@interruptible
def optimal_transient(
    loop: System,
    state: StateLike,
    spend_limit: float,
    horizon: float,
    *,
    intervals: int = 60,
    params: Params | None = None,
    ipopt_options: Params | None = None,
) -> Transient:
    """Find non-negative rewards that make the peak lowest while the spend keeps to a limit.

    Parameters
    ----------
    loop : control.InterconnectedSystem
        Its game and its rule are used. Its mechanism only sets the endemic level for `ratio`.
    state : array_like or mapping
        The start, as a state of the loop.
    spend_limit : float
        The highest spend allowed at any time.
    horizon : float
        The days over which the peak counts.
    intervals : int, optional
        The pieces of the schedule, shortest at the start. Their number is doubled, up to twice,
        if the replay disagrees with the program.
    params : mapping, optional
        Overrides of the blocks' parameters.
    ipopt_options : mapping, optional
        Passed on to IPOPT.

    Examples
    --------
    >>> import epgcontrol as epg
    >>> game = epg.Game(epg.SIRS(0.1, 0.005), betas=[0.15, 0.19], cost=[0.2, 0])
    >>> law = epg.PassivityMechanism(game, 0.17, r_bar=[0.2, 0], kappa=1, upsilon=3)
    >>> loop = epg.closed_loop(epg.EPG(game, law), epg.PBR(epg.Logit(1), strategies=2))
    >>> start = {"I": 0.016, "R": 0.32, "q": 0, "x": [0.5, 0.5]}
    >>> round(epg.optimal_transient(loop, start, spend_limit=0.5, horizon=300).ratio, 2)
    1.31
    """
    closed = LoopParts.of(loop, params)
    loop_state = closed.read(state)
    spend_limit = as_positive("spend_limit", spend_limit)
    horizon = as_positive("horizon", horizon)
    intervals = as_count("intervals", intervals, 4, 2000)
    endemic_level = reference_level(closed)
    system = open_loop(closed.game, closed.rule)
    system.params.update({name: closed.params[name] for name in system.params})
    plant = LoopParts.of(system)
    start = np.concatenate([loop_state[closed.y], loop_state[closed.x]])

    for count in (intervals, 2 * intervals, 4 * intervals):
        knots = _graded_knots(horizon, count)
        schedule = lowest_peak_schedule(plant, start, knots, spend_limit, dict(ipopt_options or {}))
        replay = _replay_within_limit(system, start, schedule, spend_limit)
        peaks_agree = abs(replay.peak / schedule.peak - 1) < _PEAK_TOLERANCE
        if replay.highest_spend <= spend_limit and peaks_agree:
            return Transient(
                peak=replay.peak,
                ratio=replay.peak / endemic_level,
                highest_spend=replay.highest_spend,
                timepts=replay.times,
                rewards=replay.rewards,
                system=system,
                state=plant.by_name(start),
                response=replay.response,
            )
    raise SolverError(
        f"the schedule's replay peaks at {show(replay.peak)}, not at the program's "
        f"{show(schedule.peak)}; pass more than intervals = {4 * intervals}, or a shorter horizon."
    )


def _graded_knots(horizon: float, intervals: int) -> Array:
    """Return the ends of the intervals, which grow longer from 0 to the horizon."""
    grading = np.sinh(np.linspace(0, _KNOT_GRADING, intervals + 1))
    knots: Array = horizon * grading / np.sinh(_KNOT_GRADING)
    knots[-1] = horizon
    return knots


class _Replay(NamedTuple):
    """A simulation under `rewards`, which has a column for each of `times`."""

    times: Array
    rewards: Array
    response: Response
    peak: float
    highest_spend: float


def _replay_within_limit(
    system: ct.InterconnectedSystem, start: Array, schedule: Schedule, spend_limit: float
) -> _Replay:
    """Simulate the schedule, and lower its rewards until it keeps to the limit, or give up.

    The program limits the spend only at its collocation points. Between them it may be a little
    over.
    """
    intervals = len(schedule.knots) - 1
    positions = np.linspace(0, intervals, intervals * _TIMES_PER_INTERVAL + 1)
    times = np.interp(positions, np.arange(intervals + 1), schedule.knots)
    rewards = np.array([np.interp(times, schedule.knots, row) for row in schedule.rewards])
    for attempt in range(_MOST_REPLAYS):
        response = simulate(system, times, rewards, start)
        spends = np.asarray(response.outputs["spend"])
        highest_spend = float(spends.max())
        if highest_spend <= spend_limit:
            break
        spends_to_correct = spends if attempt < _LOCAL_CORRECTIONS else highest_spend
        rewards *= spend_limit / np.maximum(spends_to_correct * (1 + _SPEND_MARGIN), spend_limit)
    peak = float(response.outputs["I"].max())
    return _Replay(times, rewards, response, peak=peak, highest_spend=highest_spend)
