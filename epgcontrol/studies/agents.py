"""Simulate a finite population, in which switching and falling ill are random."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike

from epgcontrol.loop.closing import canonical
from epgcontrol.loop.parts import LoopParts
from epgcontrol.numerics.ode.times_and_inputs import read_times
from epgcontrol.simulation.continuous import simulate
from epgcontrol.studies.ensemble import Ensemble
from epgcontrol.studies.leaping import Replicates
from epgcontrol.support.aliases import Array, Params, Seed, StateLike, System
from epgcontrol.support.errors import SimulationError
from epgcontrol.support.text import show
from epgcontrol.support.validation import as_count, as_generator, as_positive
from epgcontrol.symbolic.systems.jacobians import jacobian_at
from epgcontrol.symbolic.tracing.entry_points import interruptible

MAX_POPULATION = 10**12
MAX_REPLICATES = 1_000_000
MAX_LEAPS = 1_000_000
_PHASE_DRIFT = 1e-3


@interruptible
def simulate_agents(
    loop: System,
    timepts: ArrayLike,
    initial_state: StateLike,
    population: int,
    replicates: int = 100,
    *,
    seed: Seed = 0,
    step: float | None = None,
    params: Params | None = None,
) -> Ensemble:
    """Simulate replicates of a population of agents who revise and fall ill at random.

    Agents revise on Poisson clocks, and move between compartments at the epidemic's rates, with
    B set by the shares. The mechanism acts on the fractions it observes; it reads an empty
    compartment whose logarithm it may need as half an agent. Once the disease has died out, the
    mechanism's states stand still. An `Observer` gets the random counts: each infection is
    reported by chance. The output ``reported`` is their mean rate since the time before, and 0 at
    the first.

    Parameters
    ----------
    loop : control.InterconnectedSystem
        An EPG and a rule, as from `closed_loop`.
    timepts, initial_state, params
        As for `simulate`. The start is rounded to whole agents.
    population : int
        The number of agents, which groups share by their sizes. The cost hardly depends on it.
    replicates : int, optional
    seed : int or numpy.random.Generator, optional
    step : float, optional
        The longest leap, in days. By default a quarter of the loop's fastest time constant, and
        at most a twentieth of the time between infections at the highest beta; less if the loop
        rings for long.

    Examples
    --------
    >>> import epgcontrol as epg
    >>> game = epg.Game(epg.SIRS(0.1, 0.005), betas=[0.15, 0.19], cost=[0.2, 0])
    >>> law = epg.PassivityMechanism(game, 0.17, r_bar=[0.2, 0], kappa=1, upsilon=3)
    >>> loop = epg.closed_loop(epg.EPG(game, law), epg.PBR(epg.Logit(1), strategies=2))
    >>> start = {"I": 0.016, "R": 0.32, "q": 0, "x": [0.5, 0.5]}
    >>> epg.simulate_agents(loop, [0, 30], start, 1000, replicates=20).outputs["I"].shape
    (20, 2)
    """
    parts, start = canonical(LoopParts.of(loop, params), initial_state, "simulate_agents")
    size = as_count("population", population, 1, MAX_POPULATION)
    replicates = as_count("replicates", replicates, 1, MAX_REPLICATES)
    system = parts.compiled.system
    times = read_times("timepts", timepts, replicates * system.noutputs)
    populations = Replicates(parts, start, size, replicates, as_generator(seed))
    if populations.note_extinctions(times[0]).extinct[0]:
        raise ValueError(
            f"initial_state has I = {show(parts.prevalence(start))}, which is nobody in "
            f"population = {size}; raise one of them."
        )
    deterministic = simulate(system, times, 0, start, parts.params)
    longest = (
        _default_step(parts, deterministic.x.T, np.ptp(times), size)
        if step is None
        else as_positive("step", step)
    )
    if (times[-1] - times[0]) / longest > MAX_LEAPS:
        raise ValueError(
            f"step = {show(longest)} takes over {MAX_LEAPS:,} leaps; pass a longer one, or shorten "
            "timepts."
        )
    outputs = np.empty((len(times), replicates, system.noutputs))
    day, leaps_left = float(times[0]), MAX_LEAPS + len(times)
    for index, until in enumerate(times):
        while (remaining := until - day) > 1e-12 * abs(until):
            length = populations.leap(day, remaining / math.ceil(remaining / longest - 1e-9))
            day, leaps_left = day + length, leaps_left - 1
            if leaps_left < 0 or length * 100 * MAX_LEAPS < min(remaining, longest) * 1e3:
                raise SimulationError(
                    f"agents switch so fast on day {day:.4g} that {MAX_LEAPS:,} leaps will not do; "
                    "give the rule a max_rate, or shorten timepts.",
                    day,
                )
        outputs[index] = populations.outputs()
    populations.note_extinctions(times[-1])
    by_name = dict(zip(system.output_labels, outputs.T, strict=True))
    return Ensemble(
        times,
        by_name,
        deterministic,
        size,
        populations.extinction_day,
        populations.held_days,
        parts.game.names,
    )


def _default_step(loop: LoopParts, path: Array, horizon: float, size: int) -> float:
    states = path[np.unique(np.geomspace(1, len(path), 20).astype(int) - 1)]
    positive = loop.compiled.positive_states
    states[:, positive] = np.maximum(
        states[:, positive], 0.5 / size
    )  # As the mechanism reads them.
    no_input = np.zeros(loop.compiled.system.ninputs)
    matrices = jacobian_at(loop.compiled, "rates", states, no_input)[:, :, : path.shape[1]]
    modes = np.linalg.eigvals(np.nan_to_num(matrices))
    # A ringing mode's phase drifts by (ω · step)² / 6 a radian, for as long as it rings.
    radians = np.abs(modes.imag) / np.maximum(np.abs(modes.real), 1 / horizon)
    for_phase = np.abs(modes.imag) * np.sqrt(radians / (6 * _PHASE_DRIFT))
    return float(1 / max(3.9 * np.abs(modes).max(), for_phase.max(), 20 * loop.pace))
