"""Simulate a compiled system over a whole run, for inputs that are linear between samples.

The times at which the inputs are sampled are the *knots*. The solver restarts at every knot where
an input bends, so it cannot step over a pulse. A run of a user's own equations is then inspected
for errors that a solver does not notice, and repeated until it shows none.
"""

import math
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from epgcontrol.numerics.ode.integration import Integrator, SolverSettings
from epgcontrol.numerics.ode.right_hand_side import depends_on_time
from epgcontrol.numerics.ode.scipy_ivp import Events, StepRecorder, TerminalEvent
from epgcontrol.numerics.ode.times_and_inputs import inputs_at
from epgcontrol.numerics.ode.tolerances import DEFAULT_RTOL
from epgcontrol.numerics.ode.underflow import UnderflowMonitor
from epgcontrol.numerics.ode.user_fractions import SumDriftMonitor, warn_if_repelled_from_one
from epgcontrol.support.aliases import Array
from epgcontrol.support.errors import SimulationError
from epgcontrol.symbolic.systems.compiled import Compiled

# A run with few output times is also inspected at these shares of its length, which are densest
# near its start.
_PROBES = np.union1d(np.linspace(0, 0.997, 200), np.geomspace(1e-5, 0.1, 56))
# An input bends at a knot if its rate changes there by more than this share.
_BEND = 1e-11
# Spacings of knots are classed by powers of two. This offset keeps a spacing such as 1 or 0.5 off
# the edge of a class, where rounding would decide its side.
_SPACING_CLASS_OFFSET = 0.3


class Trajectory(NamedTuple):
    """The states reached, in rows, with their times; and the error that cut the run short."""

    times: Array
    states: Array
    failure: SimulationError | None = None

    def at(self, times: Array) -> "Trajectory":
        """Return the rows for those of `times` that were reached."""
        if times is self.times:
            return self
        is_kept = np.isin(self.times, times)
        return Trajectory(self.times[is_kept], self.states[is_kept], self.failure)


class _Scenario(NamedTuple):
    """What is simulated: a system, its first state, and its inputs in rows at the knots."""

    compiled: Compiled
    start: Array
    knots: Array
    inputs: Array


class _Piece(NamedTuple):
    """A stretch of time in which the inputs are linear. It lasts until the next one starts."""

    start_time: float
    inputs: Array
    input_rates: Array
    max_step: float


def integrate(
    compiled: Compiled, state: Array, times: Array, settings: SolverSettings | None = None
) -> Array:
    """Return the state at each of `times`, in rows, with no input. Raise if the run fails."""
    no_input = np.zeros((1, compiled.system.ninputs))
    settings = settings or SolverSettings()
    trajectory = integrate_with_inputs(compiled, state, times, no_input, settings)
    if trajectory.failure:
        raise trajectory.failure
    return trajectory.states


def integrate_with_inputs(
    compiled: Compiled,
    state: Array,
    knots: Array,
    inputs: Array,
    settings: SolverSettings,
    at_solver_steps: bool = False,
) -> Trajectory:
    """Return the trajectory from `state`, at the `knots` or else at the solver's own steps.

    `inputs` are as from `read_inputs`. A terminal event among the options ends the run early. So
    does a failure of the solver, which is returned in the trajectory and not raised.
    """
    if len(state) == 0:
        return Trajectory(knots, np.empty((len(knots), 0)))
    scenario = _Scenario(compiled, state, knots, inputs)
    options = dict(settings.options)
    events = options.pop("events", None)
    underflow = UnderflowMonitor(compiled)
    drift = SumDriftMonitor(compiled)

    while True:
        attempt = replace(
            settings,
            options=options,
            atol_factors=underflow.atol_factors,
            unit_sums=drift.unit_sums,
        )
        times = _output_times(scenario, attempt, events, at_solver_steps)
        if not (underflow.is_needed and settings.checks_underflow):
            trajectory = _integrate_by_pieces(scenario, times, attempt)
            break
        trajectory = _integrate_by_pieces(scenario, _with_probes(times), attempt)
        if _passes_inspection(scenario, trajectory, settings, underflow, drift):
            break

    settings.underflowed_shares = attempt.underflowed_shares
    trajectory = trajectory.at(times)
    if trajectory.failure:
        trajectory.failure.states = trajectory.states
    return trajectory


def _output_times(
    scenario: _Scenario, settings: SolverSettings, events: Events, at_solver_steps: bool
) -> Array:
    """Return the times to report. If the solver's steps or an event set them, run to find out."""
    if events is None and not at_solver_steps:
        return scenario.knots
    ends = scenario.knots[[0, -1]]
    recorder = StepRecorder(events)
    with suppress(TerminalEvent):
        _integrate_by_pieces(scenario, ends, replace(settings, recorder=recorder))
    times = np.union1d(ends, recorder.steps) if at_solver_steps else scenario.knots
    return times[times <= recorder.end_time]


def _with_probes(times: Array) -> Array:
    """Add times if there are few, since a trough may lie between two that are far apart."""
    if len(times) >= len(_PROBES):
        return times
    return np.union1d(times, times[0] + np.ptp(times) * _PROBES)


def _passes_inspection(
    scenario: _Scenario,
    trajectory: Trajectory,
    settings: SolverSettings,
    underflow: UnderflowMonitor,
    drift: SumDriftMonitor,
) -> bool:
    """Say whether a run can be kept. If not, a monitor now holds the settings for a repeat."""
    times, states, _ = trajectory
    inputs = inputs_at(times, scenario.knots, scenario.inputs)
    if drift.revise_sums(times, states, inputs):
        return False
    if underflow.tighten_tolerances(times, states, inputs, settings.origin):
        return False
    if not drift.unit_sums:
        rtol = settings.options.get("rtol", DEFAULT_RTOL)
        warn_if_repelled_from_one(scenario.compiled, times, states, inputs, rtol)
    return True


def _integrate_by_pieces(scenario: _Scenario, times: Array, settings: SolverSettings) -> Trajectory:
    """Return the trajectory at `times`, restarting the solver for each piece of the inputs."""
    pieces = _pieces_until(scenario, times[-1])
    start_times = [piece.start_time for piece in pieces]
    grid = times if times is scenario.knots else np.union1d(times, start_times)
    boundary_rows = [*np.searchsorted(grid, start_times), len(grid) - 1]

    integrator = Integrator(scenario.compiled, scenario.start, settings)
    state = scenario.start
    rows_so_far = [state[None]]
    for piece, (first, last) in zip(pieces, pairwise(boundary_rows), strict=True):
        try:
            states = integrator.advance(
                state, grid[first : last + 1], piece.inputs, piece.input_rates, piece.max_step
            )
        except SimulationError as error:
            if error.states is not None:
                rows_so_far.append(error.states[1:])
            states = np.vstack(rows_so_far)
            return Trajectory(grid[: len(states)], states, error).at(times)
        rows_so_far.append(states[1:])
        state = states[-1]
    if len(pieces) != 1:  # A single piece is the whole run already, and is not copied.
        states = np.vstack(rows_so_far)
    return Trajectory(grid, states).at(times)


def _pieces_until(scenario: _Scenario, end_time: float) -> list[_Piece]:
    """Cut the run at every bend of the inputs, and return the pieces that start before `end_time`.

    If the equations read the time, no step is longer than the spacing of the knots around it. So
    the run is then also cut where that spacing changes much.
    """
    compiled, _, knots, inputs = scenario
    if end_time <= knots[0]:
        return []
    reads_time = depends_on_time(compiled)
    if len(inputs) == 1 and not reads_time:
        return [_Piece(knots[0], inputs[0], np.zeros(inputs.shape[1]), math.inf)]

    inputs = np.broadcast_to(inputs, (len(knots), inputs.shape[1]))
    spacings = np.diff(knots)
    input_rates = np.diff(inputs, axis=0) / spacings[:, None]
    # One entry for each knot but the first and the last.
    is_cut = ~np.isclose(input_rates[1:], input_rates[:-1], rtol=_BEND, atol=0).all(axis=1)
    if reads_time:
        spacing_classes = np.floor(np.log2(spacings) + _SPACING_CLASS_OFFSET)
        is_cut |= np.diff(spacing_classes) != 0
    inner_cuts = (1 + np.flatnonzero(is_cut)).tolist()

    pieces = []
    for first, last in pairwise([0, *inner_cuts, len(knots) - 1]):
        if knots[first] < end_time:
            max_step = spacings[first:last].max() if reads_time else math.inf
            pieces.append(_Piece(knots[first], inputs[first], input_rates[first], max_step))
    return pieces
