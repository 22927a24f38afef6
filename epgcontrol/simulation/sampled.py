"""A planner that decides at intervals, from late data."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from itertools import pairwise

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from epgcontrol.loop.closing import CASE_COUNT_UNIT, in_standard_wiring, open_loop
from epgcontrol.loop.parts import LoopParts
from epgcontrol.numerics.ode.integration import Integrator, SolverSettings
from epgcontrol.numerics.ode.outputs import outputs_along
from epgcontrol.numerics.ode.times_and_inputs import read_times
from epgcontrol.numerics.ode.underflow import UnderflowMonitor
from epgcontrol.simulation.breaches import breach_of
from epgcontrol.simulation.policies import (
    OwnMechanism,
    Policy,
    as_policy,
    split_params,
    split_start,
)
from epgcontrol.simulation.readings import Reader
from epgcontrol.simulation.response import Response
from epgcontrol.simulation.totals import totals_of
from epgcontrol.support.aliases import Array, Params, StateLike, System
from epgcontrol.support.errors import SimulationError
from epgcontrol.support.text import show
from epgcontrol.support.validation import as_nonnegative, as_positive
from epgcontrol.symbolic.systems.compilation import compile_system
from epgcontrol.symbolic.systems.compiled import Compiled
from epgcontrol.symbolic.systems.states import read_state
from epgcontrol.symbolic.tracing.entry_points import interruptible

MAX_DECISIONS = 200_000
# So many times in a period, a run is held to its policy's limits.
_WATCHES = 56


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
    observer runs through that period, with them spread along its trend, and its estimate is the
    reading. Under a `PredictivePolicy` they are spread as that policy expects them, which makes the
    estimate exact if its model is.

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
        them. `params` reach it too, and one of its own called ``data_age`` is set to `delay`.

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
    decider: OwnMechanism | Policy
    delay = as_nonnegative("delay", delay)
    if policy is None:
        parts, start = in_standard_wiring(
            LoopParts.of(loop, params), initial_state, "simulate_sampled"
        )
        decider, period = OwnMechanism(parts), as_positive("period", period)
    else:
        system, period = as_policy(policy, period)
        of_loop, of_policy = split_params(system, loop, params)
        parts = LoopParts.of(loop, of_loop)
        given, own = split_start(system, parts, initial_state)
        unused = np.full(parts.compiled.system.nstates, np.nan)
        unused[parts.q] = np.clip(0, *parts.limits)
        start = read_state(parts.compiled, given, "initial_state", defaults=unused)
        parts, start = in_standard_wiring(parts, start, "simulate_sampled")
        decider = Policy(system, parts, of_policy, own, delay)
    closed = parts.compiled.system
    times = read_times("timepts", timepts, closed.nstates + closed.noutputs)
    run = _Run(parts, decider, start, times, period, delay)
    return run.response(params)


class _Run:
    """A sampled run, on a `grid` that has the output times, the decisions and the readings."""

    def __init__(
        self,
        loop: LoopParts,
        decider: OwnMechanism | Policy,
        start: Array,
        times: Array,
        period: float,
        delay: float,
    ) -> None:
        if (count := math.floor((times[-1] - times[0]) / period * (1 + 1e-12)) + 1) > MAX_DECISIONS:
            raise ValueError(
                f"period = {show(period)} makes {count:,} decisions; the limit is "
                f"{MAX_DECISIONS:,}. Pass a longer period, or use simulate."
            )
        decisions = _snapped(times[0] + period * np.arange(count), times)
        readings = _snapped(_snapped(np.maximum(decisions - delay, times[0]), times), decisions)
        watched = (
            decisions[:, None] + period * np.arange(1, _WATCHES if decider.limits else 0) / _WATCHES
        )
        watched = _snapped(_snapped(watched[watched < times[-1]], times), readings)
        self.grid = grid = np.unique(np.concatenate([times, decisions, readings, watched]))
        decided, self._read, self._kept = (
            np.searchsorted(grid, d) for d in (decisions, readings, times)
        )
        self._spans = [
            slice(first, last + 1) for first, last in pairwise([*decided, len(grid) - 1])
        ]
        self._loop, self._decider, observer = loop, decider, loop.observer
        system = open_loop(loop.game, loop.rule, decider.block, observer and observer.reporting)
        self._plant = compile_system(
            system, {k: v for k, v in loop.params.items() if k in system.params}
        )
        named = dict(zip(loop.compiled.system.state_labels, start, strict=True))
        self._start = np.array([named.get(label, 0.0) for label in system.state_labels])
        self._estimate = np.array(
            [named[label] for label in observer.state_labels] if observer else []
        )
        self._x = [system.find_state(label) for label in loop.game.populations.signals("x")]
        self._counters = slice(self._x[-1] + 1, None)
        self._troughs = UnderflowMonitor(self._plant)
        self._advance()
        while self._troughs.tighten_tolerances(grid, self._without_resets(), self.held):
            self._advance()

    def _without_resets(self) -> Array:
        """The states, with counters that cannot be taken for sunk when a decision empties them."""
        states = self.states.copy()
        states[:, self._counters] = 1 / CASE_COUNT_UNIT
        return states

    def _advance(self) -> None:
        """Fill in the plant's `states` and `held` inputs, and what was `noted` at the decisions."""
        grid = self.grid
        decider = self._decider
        strategies = self._loop.game.strategies
        ninputs = self._plant.system.ninputs
        settings = SolverSettings(atol_factors=self._troughs.atol_factors)
        integrator = Integrator(self._plant, self._start, settings)
        observer = self._loop.observer
        reader = Reader(observer, self._estimate) if observer else None
        states = np.tile(self._start, (len(grid), 1))
        held = np.empty((len(grid), ninputs))
        cases = np.zeros_like(states[:, self._counters])

        # A policy can have thousands of states, so only those at the output times are noted.
        firsts = [span.start for span in self._spans]
        in_force = (np.searchsorted(firsts, self._kept, side="right") - 1).tolist()
        shown = set(in_force)
        notes = {}

        memory = decider.start
        before = 0
        for decision, (span, now) in enumerate(zip(self._spans, self._read, strict=True)):
            day = grid[span.start]
            state = states[span.start]
            x = states[now, self._x]
            if reader:
                reported = cases[before:now].sum(axis=0)
                course = decider.expected_course(memory)
                seen = reader.read(grid[now] - grid[before], reported, x, course)
                estimate = reader.estimate
            else:
                seen = np.append(states[now, self._loop.y], x)
                estimate = np.empty(0)

            outputs, next_memory = decider.decide(day, state, memory, seen)
            rewards = outputs[:strategies]
            if not np.isfinite(rewards).all():
                raise SimulationError(f"the reward is {show(rewards)} on day {day:.4g}.", day)
            if decision in shown:
                notes[decision] = np.concatenate([estimate, memory, outputs[strategies:]])

            inputs = np.append(rewards, seen)[:ninputs]
            held[span] = inputs
            state[self._counters] = 0
            if len(grid[span]) > 1:
                states[span] = integrator.advance(state, grid[span], inputs)
                cases[span][:-1] = CASE_COUNT_UNIT * np.diff(states[span, self._counters], axis=0)
            memory = next_memory
            before = now

        self.states = states
        self.held = held
        self.noted = np.array([notes[decision] for decision in in_force])

    def _replayed(self, counting: Compiled, state: Array) -> Array:
        """The last state of a plant with further states. No decision is made again."""
        integrator, size = Integrator(counting, state, SolverSettings()), len(self._start)
        for span in self._spans:
            if len(times := self.grid[span]) > 1:
                state = np.r_[self.states[span.start], state[size:]]
                state = integrator.advance(state, times[[0, -1]], self.held[span.start])[-1]
        return state

    def response(self, params: Params | None) -> Response:
        plant, loop, decider, kept = self._plant, self._loop, self._decider, self._kept
        times, system = self.grid[kept], loop.compiled.system
        estimates = loop.observer.state_labels if loop.observer else []
        noted = np.split(self.noted.T, [len(estimates) + len(decider.state_labels)])
        outputs = outputs_along(plant, times, self.states[kept], self.held[kept])
        states = dict(zip(plant.system.state_labels, self.states[kept].T, strict=True))
        states |= dict(zip([*estimates, *decider.state_labels], noted[0], strict=True))
        signals = states | dict(zip(plant.system.output_labels, outputs.T, strict=True))
        signals |= dict(zip(decider.output_labels, noted[1], strict=True))
        shown = loop.compiled
        state_labels = system.state_labels
        output_labels = system.output_labels
        if decider.block is None:
            replaced = {*loop.mechanism.states, *loop.mechanism.filters}
            state_labels = [
                *plant.system.state_labels[: self._x[-1] + 1],
                *estimates,
                *decider.state_labels,
            ]
            output_labels = [
                *(s for s in output_labels if s not in replaced),
                *decider.output_labels,
            ]
            labels = {
                "inputs": system.input_labels,
                "outputs": output_labels,
                "states": state_labels,
            }
            shown = replace(
                plant, system=ct.NonlinearIOSystem(np.zeros, np.zeros, name=system.name, **labels)
            )
        response = Response(
            [(shown, slice(None))],
            times,
            np.transpose([signals[label] for label in output_labels]),
            np.transpose([states[label] for label in state_labels]),
            partial(totals_of, plant, self._start, self._replayed),
            params=params,
        )
        if decider.limits:
            self._note_breaches(response)
        return response

    def _note_breaches(self, response: Response) -> None:
        plant, response.limits = self._plant, dict(self._decider.limits)
        outputs, notes = outputs_along(plant, self.grid, self.states, self.held), []
        for name, limit in response.limits.items():
            if breach := breach_of(self.grid, outputs[:, plant.system.find_output(name)], limit):
                response.breaches[name] = breach
                notes.append(f"{name} {breach.verdict}.")
        if stuck := self._decider.stuck_days:
            notes.append(
                f"The policy's search ended short of an optimum on the days {show(stuck)}."
            )
        response.message = " ".join(notes) or None


def _snapped(days: Array, times: Array) -> Array:
    """Move each day that differs from an output time only by rounding onto that time."""
    rounding = 1e-11 * np.abs(times).max()
    nearest = times[np.minimum(np.searchsorted(times, days - rounding), len(times) - 1)]
    return np.where(np.abs(nearest - days) <= rounding, nearest, days)
