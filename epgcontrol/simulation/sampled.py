"""A planner that decides at intervals, from late data."""

from __future__ import annotations

import math
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from epgcontrol.loop.closing import canonical, open_loop
from epgcontrol.loop.halves import MechanismBlock
from epgcontrol.loop.parts import LoopParts
from epgcontrol.simulation.response import Response
from epgcontrol.simulation.totals import totals_of
from epgcontrol.support.aliases import Array, Params, StateLike, System
from epgcontrol.support.errors import SimulationError
from epgcontrol.support.validation import as_nonnegative, as_positive, show
from epgcontrol.symbolic.solvers.integration import Integrator, Settings
from epgcontrol.symbolic.solvers.interrupts import interruptible
from epgcontrol.symbolic.solvers.trajectories import outputs_along, read_times
from epgcontrol.symbolic.solvers.troughs import Troughs
from epgcontrol.symbolic.systems.compilation import Compiled, compile_system

MAX_DECISIONS = 200_000


@interruptible
def simulate_sampled(
    loop: System,
    timepts: ArrayLike,
    initial_state: StateLike,
    period: float,
    delay: float = 0,
    params: Params | None = None,
) -> Response:
    """Simulate a loop whose mechanism is sampled and held.

    Every `period` days, starting at the first time, the mechanism reads the compartments and the
    shares as they were `delay` days before, and sets the rewards. Both the reading and the
    rewards are held until the next decision, and q follows its law on the held reading. Before
    the first time, the population is taken to have been in `initial_state`.

    Parameters
    ----------
    loop : control.InterconnectedSystem
        An EPG and a rule, as from `closed_loop`.
    timepts, initial_state, params
        As for `simulate`.
    period : float
        The days between decisions.
    delay : float, optional
        The age of the data, in days.

    Returns
    -------
    Response
        With the signals of `closed_loop`. As `period` and `delay` go to zero it tends to that of
        `simulate`.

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
    parts, start = canonical(LoopParts.of(loop, params), initial_state, "simulate_sampled")
    system = parts.compiled.system
    times = read_times("timepts", timepts, system.nstates + system.noutputs)
    period, delay = as_positive("period", period), as_nonnegative("delay", delay)
    if (count := math.floor((times[-1] - times[0]) / period * (1 + 1e-12)) + 1) > MAX_DECISIONS:
        raise ValueError(
            f"period = {show(period)} makes {count:,} decisions; the limit is {MAX_DECISIONS:,}. "
            "Pass a longer period, or use simulate."
        )
    decisions = _snapped(times[0] + period * np.arange(count), times)
    readings = np.maximum(decisions - delay, times[0])
    grid = np.unique(np.concatenate([times, decisions, readings]))
    decided, read, kept = (np.searchsorted(grid, days) for days in (decisions, readings, times))

    game, strategies = parts.game, parts.game.strategies
    planner = MechanismBlock(game, parts.population.system.mechanism)
    plant = compile_system(open_loop(game, parts.rule, planner), parts.params)
    law = compile_system(planner, planner.resolve(parts.params)[0])

    def run(plant: Compiled, start: Array) -> tuple[Array, Array]:
        states, held = (
            np.empty((len(grid), len(start))),
            np.empty((len(grid), plant.system.ninputs)),
        )
        states[0], troughs = start, Troughs(plant)
        while True:
            integrator = Integrator(plant, start, Settings(shrinking=troughs.shrinking))
            for first, last, reading in zip(
                decided, [*decided[1:], len(grid) - 1], read, strict=True
            ):
                seen = np.concatenate([states[reading, parts.y], states[reading, parts.x]])
                rewards = law.call(law.model.outputs, states[first, parts.q], seen)[0][:strategies]
                if not np.isfinite(rewards).all():
                    day = grid[first]
                    raise SimulationError(f"the reward is {show(rewards)} on day {day:.4g}.", day)
                span = slice(first, last + 1)
                held[span] = np.concatenate([rewards, seen])
                if last > first:
                    states[span] = integrator.advance(states[first], grid[span], held[first])
            if not (troughs and troughs.deepen(grid, states, held)):
                return states, held

    states, held = run(plant, start)
    totals = partial(totals_of, plant, start, lambda system, state: run(system, state)[0][-1])
    columns = [plant.system.find_output(label) for label in system.output_labels]
    outputs = outputs_along(plant, times, states[kept], held[kept])[:, columns]
    return Response(
        [(parts.compiled, slice(None))], times, outputs, states[kept], totals, params=params
    )


def _snapped(days: Array, times: Array) -> Array:
    """Move each day that differs from an output time only by rounding onto that time."""
    rounding = 1e-11 * np.abs(times).max()
    nearest = times[np.minimum(np.searchsorted(times, days - rounding), len(times) - 1)]
    return np.where(np.abs(nearest - days) <= rounding, nearest, days)
