"""Solve by `scipy.integrate.solve_ivp`, for the options that `odeint` lacks.

Those are other methods, events, and output at the solver's own steps. The user writes events and a
Jacobian in terms of the state, so both are carried through the change of coordinates here.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from numpy.typing import ArrayLike
from scipy.integrate import solve_ivp
from scipy.optimize import OptimizeResult

from epgcontrol.numerics.ode.change_of_coordinates import SMALLEST_POSITIVE, Coordinates
from epgcontrol.numerics.ode.lsoda import Callback, InitialValueProblem, Stalled
from epgcontrol.support.aliases import Array, Options
from epgcontrol.support.quiet import ignore_warnings
from epgcontrol.support.text import show

# As for `solve_ivp`: a function of the time and the state, which is zero at the event.
Event = Callable[[float, Array], float]
Events = Event | Sequence[Event] | None

# Two occurrences of an event that are closer than this share of the time are the same one.
_SAME_OCCURRENCE = 1e-7


class TerminalEvent(Exception):
    """A terminal event has happened, and the run ends."""


class StepRecorder:
    """Records the solver's steps over the pieces of a run, and where an event ends that run.

    `steps` holds the times of the steps. `end_time` is infinite until a terminal event happens.
    """

    def __init__(self, events: Events) -> None:
        self.events: list[Event] = []
        if isinstance(events, Sequence):
            self.events.extend(events)
        elif events is not None:
            self.events.append(events)
        if not all(callable(event) for event in self.events):
            raise TypeError(f"events = {show(events)} must be functions of the time and the state.")
        self._occurrences: list[list[float]] = [[] for _ in self.events]
        self.steps = np.empty(0)
        self.end_time = math.inf

    def record(self, solution: OptimizeResult) -> None:
        """Take in the solution of one piece, and raise `TerminalEvent` if the run ends in it."""
        self.steps = np.union1d(self.steps, solution.sol.ts)
        by_event = zip(self.events, self._occurrences, solution.t_events, strict=True)
        for event, occurrences, new_times in by_event:
            for time in new_times:
                # A piece may be solved twice, and two pieces share their ends.
                if not occurrences or time > occurrences[-1] + _SAME_OCCURRENCE * abs(time):
                    occurrences.append(time)
            terminal_count = _terminal_count(event)
            if 0 < terminal_count <= len(occurrences):
                self.end_time = min(self.end_time, occurrences[terminal_count - 1])
        if self.end_time < math.inf:
            self.steps = np.append(self.steps[self.steps < self.end_time], self.end_time)
            raise TerminalEvent


def solve_by_solve_ivp(
    problem: InitialValueProblem,
    *,
    coordinates: Coordinates,
    state_count: int,
    recorder: StepRecorder | None,
    options: Options,
) -> Array:
    """Return the point at each of the problem's times, in rows, or raise `Stalled`.

    The first `state_count` entries of a point belong to the system. The problem's `rtol` and
    `jacobian` are LSODA's alone; `solve_ivp` takes its own from the `options`.
    """
    times = problem.times
    options = {"method": "LSODA", **options, "atol": problem.atol, "max_step": problem.max_step}
    if "first_step" in options:
        options["first_step"] = min(options["first_step"], times[-1] - times[0])
    if "jac" in options:
        options["jac"] = partial(_jacobian_at_point, options["jac"], coordinates, problem.rates)
    if recorder is not None:
        options["events"] = [
            _event_of_points(event, coordinates, state_count) for event in recorder.events
        ]
    with ignore_warnings(UserWarning, "lsoda:"):
        solution = solve_ivp(
            # The rates come in a buffer, which the next call overwrites.
            lambda time, point: problem.rates(point, time).copy(),
            (times[0], times[-1]),
            problem.start,
            t_eval=times,
            dense_output=recorder is not None,
            **options,
        )
    if not solution.success:
        raise Stalled
    if recorder is not None:
        recorder.record(solution)
    return solution.y.T


def _terminal_count(event: Event) -> int:
    """Return at which occurrence the event ends the run, or 0 if it never does."""
    return int(getattr(event, "terminal", 0) or 0)


def _event_of_points(event: Event, coordinates: Coordinates, state_count: int) -> Event:
    """Turn an event that takes a state into one that takes a point."""

    def event_at(time: float, point: Array) -> float:
        return event(time, coordinates.to_states_in_place(point[:state_count].copy()))

    # Only the recorder can count to a later occurrence, since it sees every piece.
    is_terminal = _terminal_count(event) == 1
    vars(event_at).update(terminal=is_terminal, direction=getattr(event, "direction", 0))
    return event_at


def _jacobian_at_point(
    users_jacobian: Callable[[float, Array], ArrayLike] | ArrayLike,
    coordinates: Coordinates,
    rates: Callback,
    time: float,
    point: Array,
) -> Array:
    """Return the Jacobian of the point's rates, by the chain rule from that of the state's."""
    state = coordinates.to_states_in_place(point.copy())
    matrix = users_jacobian(time, state) if callable(users_jacobian) else users_jacobian
    if hasattr(matrix, "toarray"):  # It is sparse.
        matrix = matrix.toarray()
    jacobian = np.array(matrix, dtype=float)

    logarithms = list(coordinates.logarithms)
    state_per_point = 1 / coordinates.in_units(np.ones_like(state))
    state_per_point[logarithms] = np.maximum(state[logarithms], SMALLEST_POSITIVE)
    jacobian *= state_per_point / state_per_point[:, None]
    # The rate of ln x is f / x, and the derivative of its denominator adds this term.
    jacobian[logarithms, logarithms] -= rates(point, time)[logarithms]
    return jacobian
