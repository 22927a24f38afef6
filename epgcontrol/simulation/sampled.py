"""A planner that decides at intervals, from late data."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from epgcontrol.loop.closing import in_standard_wiring
from epgcontrol.loop.parts import LoopParts
from epgcontrol.numerics.ode.times_and_inputs import read_times
from epgcontrol.simulation.deciders import Decider, SampledMechanism, SampledPolicy
from epgcontrol.simulation.policy_arguments import as_policy, split_params, split_start
from epgcontrol.simulation.response import Response
from epgcontrol.simulation.sampled_response import response_of
from epgcontrol.simulation.sampled_run import SampledRun
from epgcontrol.simulation.timetable import timetable_for
from epgcontrol.support.aliases import Array, Params, StateLike, System
from epgcontrol.support.validation import as_nonnegative, as_positive
from epgcontrol.symbolic.systems.states import read_state
from epgcontrol.symbolic.tracing.entry_points import interruptible


@interruptible
def simulate_sampled(
    loop: System,
    timepts: ArrayLike,
    initial_state: StateLike,
    period: float | None = None,
    delay: float = 0,
    params: Params | None = None,
    *,
    policy: System | None = None,
) -> Response:
    """Simulate a loop whose mechanism is sampled and held.

    Every `period` days, starting at the first time, the mechanism reads the compartments and the
    shares as they were `delay` days before, and sets the rewards. Both the reading and the
    rewards are held until the next decision, and q follows its law on the held reading. Before
    the first time, the population is taken to have been in `initial_state`.

    With an `Observer`, the planner gets the total of the cases reported between two readings. The
    observer runs through that period, with the cases spread along the trend of its own estimate,
    and its last estimate is the reading. Under a `PredictivePolicy` the cases are spread as that
    policy expects them, which makes the estimate exact if the policy's model is.

    Parameters
    ----------
    loop : control.InterconnectedSystem
        An EPG and a rule, as from `closed_loop`.
    timepts, initial_state, params
        As for `simulate`.
    period : float
        The days between decisions. By default the `policy`'s dt.
    delay : float, optional
        The age of the data, in days.
    policy : control.InputOutputSystem, optional
        A discrete-time system that takes the place of the loop's mechanism. Name its inputs after
        what it reads: compartments, shares x[i], and with an observer ``reported``, the last
        period's cases per person per day (0 until there is one). Name its outputs after the rewards
        r[i] that it pays; the others are zero. Its states start at 0 unless `initial_state` names
        them. `params` reach it too. If it has a parameter ``data_age`` that `params` do not set,
        that is set to `delay`.

    Returns
    -------
    Response
        With the signals of `closed_loop`. As `period` and `delay` go to zero it tends to that of
        `simulate`. A policy's states and further outputs come last, with ``policy_`` before a name
        that the loop has too.

    Examples
    --------
    >>> import epgcontrol as epg
    >>> game = epg.Game(epg.SIRS(0.1, 0.005), betas=[0.15, 0.19], cost=[0.2, 0])
    >>> law = epg.PassivityMechanism(game, 0.17, r_bar=[0.2, 0], kappa=1, upsilon=3)
    >>> loop = epg.closed_loop(epg.EPG(game, law), epg.PBR(epg.Logit(1), strategies=2))
    >>> start = {"I": 0.016, "R": 0.32, "q": 0, "x": [0.5, 0.5]}
    >>> response = epg.simulate_sampled(loop, range(365), start, period=7, delay=14)
    >>> print(response.outputs["I"].max().round(4))
    0.029
    """
    delay = as_nonnegative("delay", delay)
    decider: Decider
    if policy is None:
        parts, start = in_standard_wiring(
            LoopParts.of(loop, params), initial_state, "simulate_sampled"
        )
        decider = SampledMechanism(parts)
        period = as_positive("period", period)
    else:
        policy, period = as_policy(policy, period)
        loop_params, policy_params = split_params(policy, loop, params)
        parts = LoopParts.of(loop, loop_params)
        loop_start, policy_start = split_start(policy, parts, initial_state)
        start = _read_start_without_mechanism(parts, loop_start)
        parts, start = in_standard_wiring(parts, start, "simulate_sampled")
        decider = SampledPolicy(policy, parts, policy_params, policy_start, delay)

    system = parts.compiled.system
    times = read_times("timepts", timepts, system.nstates + system.noutputs)
    timetable = timetable_for(times, period, delay, checks_limits=bool(decider.limits))
    run = SampledRun(parts, decider, start, timetable)
    return response_of(run, run.simulate(), params)


def _read_start_without_mechanism(loop: LoopParts, state: StateLike) -> Array:
    """Read a start that may leave out the mechanism's states, since a policy replaces it."""
    defaults = np.full(loop.compiled.system.nstates, np.nan)
    # q has no effect under a policy, so any value in the mechanism's range for it will do.
    defaults[loop.q] = np.clip(0, *loop.limits)
    return read_state(loop.compiled, state, "initial_state", defaults=defaults)
