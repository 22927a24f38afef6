"""Simulate a finite population, in which switching and falling ill are random.

Time advances in random steps, called *leaps*. This module chooses their lengths, and `tau_leaping`
takes them.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike

from epgcontrol.loop.closing import in_standard_wiring
from epgcontrol.loop.parts import LoopParts
from epgcontrol.numerics.ode.times_and_inputs import read_times
from epgcontrol.simulation.continuous import simulate
from epgcontrol.studies.ensemble import Ensemble
from epgcontrol.studies.tau_leaping import Replicates
from epgcontrol.support.aliases import Array, Params, Seed, StateLike, System
from epgcontrol.support.errors import SimulationError
from epgcontrol.support.text import show
from epgcontrol.support.validation import as_count, as_generator, as_positive
from epgcontrol.symbolic.systems.jacobians import jacobian_at
from epgcontrol.symbolic.tracing.entry_points import interruptible

MAX_POPULATION = 10**12
MAX_REPLICATES = 1_000_000
MAX_LEAPS = 1_000_000
# Give up at once on a leap that is shorter than this fraction of the one asked for.
_SHORTEST_LEAP_FRACTION = 1e-5
# An output time is reached when the time left is below this fraction of it.
_TIME_ROUNDING = 1e-12
# The time left is rounded up to whole steps, but an excess below this share of a step is ignored.
_LEAP_COUNT_ROUNDING = 1e-9

# The default step is judged at up to this many states of the deterministic run, most of them early.
_STATES_SAMPLED = 20
# It gives at least this many leaps in the loop's fastest time constant,
_LEAPS_PER_TIME_CONSTANT = 3.9
# at least this many in the time between infections at the highest beta,
_LEAPS_PER_INFECTION = 20
# and lets the phase of an oscillation drift by at most this many radians.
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
        The longest time step, in days. By default a quarter of the loop's fastest time constant,
        and at most a twentieth of the time between infections at the highest beta; less if the loop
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
    parts, start = in_standard_wiring(LoopParts.of(loop, params), initial_state, "simulate_agents")
    population = as_count("population", population, 1, MAX_POPULATION)
    replicates = as_count("replicates", replicates, 1, MAX_REPLICATES)
    system = parts.compiled.system
    times = read_times("timepts", timepts, replicates * system.noutputs)
    agents = Replicates(parts, start, population, replicates, as_generator(seed))
    agents.record_extinctions(times[0])
    if np.isfinite(agents.extinction_day[0]):
        raise ValueError(
            f"initial_state has I = {show(parts.prevalence(start))}, which is nobody in "
            f"population = {population}; raise one of them."
        )

    deterministic = simulate(system, times, 0, start, parts.params)
    if step is None:
        step = _default_step(parts, deterministic.x.T, np.ptp(times), population)
    else:
        step = as_positive("step", step)
    outputs = _leap_through(agents, times, step, output_shape=(replicates, system.noutputs))
    return Ensemble(
        timepts=times,
        outputs=dict(zip(system.output_labels, outputs.T, strict=True)),
        deterministic=deterministic,
        population=population,
        extinction_day=agents.extinction_day,
        held_days=agents.held_days,
        _names=parts.game.names,
    )


def _leap_through(
    agents: Replicates, times: Array, step: float, output_shape: tuple[int, int]
) -> Array:
    """Advance in leaps of at most `step`, and return the outputs by time, replicate and signal."""
    if (times[-1] - times[0]) / step > MAX_LEAPS:
        raise ValueError(
            f"step = {show(step)} takes over {MAX_LEAPS:,} leaps; pass a longer one, or shorten "
            "timepts."
        )
    outputs = np.empty((len(times), *output_shape))
    day = float(times[0])
    leaps_left = MAX_LEAPS + len(times)
    for index, output_time in enumerate(times):
        while output_time - day > _TIME_ROUNDING * abs(output_time):
            # Leaps of equal length end exactly at the output time.
            remaining = output_time - day
            leap_count = math.ceil(remaining / step - _LEAP_COUNT_ROUNDING)
            length = agents.leap(day, remaining / leap_count)
            day += length
            leaps_left -= 1
            if leaps_left < 0 or length < _SHORTEST_LEAP_FRACTION * min(remaining, step):
                raise SimulationError(
                    f"agents switch so fast on day {day:.4g} that {MAX_LEAPS:,} leaps will not do; "
                    "give the rule a max_rate, or shorten timepts.",
                    day,
                )
        outputs[index] = agents.take_outputs()
    agents.record_extinctions(times[-1])
    return outputs


def _default_step(loop: LoopParts, path: Array, horizon: float, population: int) -> float:
    """Return a leap that resolves infection, and the loop's modes on its deterministic `path`."""
    eigenvalues = _eigenvalues_along(loop, path, population)
    # The phase of a mode with the frequency ω drifts by (ω · step)² / 6 in each radian, for as
    # long as it rings: until it has decayed, or the run ends.
    frequencies = np.abs(eigenvalues.imag)
    radians_rung = frequencies / np.maximum(np.abs(eigenvalues.real), 1 / horizon)
    leaps_for_phase = frequencies * np.sqrt(radians_rung / (6 * _PHASE_DRIFT))
    leaps_per_day = max(
        _LEAPS_PER_TIME_CONSTANT * np.abs(eigenvalues).max(),
        leaps_for_phase.max(),
        _LEAPS_PER_INFECTION * loop.pace,
    )
    return float(1 / leaps_per_day)


def _eigenvalues_along(loop: LoopParts, path: Array, population: int) -> Array:
    """Return the eigenvalues of the loop's Jacobian at some of the states in the rows of `path`."""
    rows = np.unique(np.geomspace(1, len(path), _STATES_SAMPLED).astype(int) - 1)
    states = path[rows]
    # The mechanism reads these compartments as at least half an agent.
    positive = loop.compiled.positive_states
    states[:, positive] = np.maximum(states[:, positive], 0.5 / population)
    no_input = np.zeros(loop.compiled.system.ninputs)
    by_states_and_inputs = jacobian_at(loop.compiled, "rates", states, no_input)
    by_states = by_states_and_inputs[:, :, : path.shape[1]]
    return np.linalg.eigvals(np.nan_to_num(by_states))
