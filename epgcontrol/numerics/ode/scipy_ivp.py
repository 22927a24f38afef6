"""Solve by `scipy.integrate.solve_ivp`, with the user's options carried into our coordinates."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import OptimizeResult

from epgcontrol.numerics.ode.change_of_coordinates import SMALLEST_POSITIVE, Coordinates
from epgcontrol.numerics.ode.lsoda import Rates, Stalled
from epgcontrol.support.aliases import Array, Numbers, Options
from epgcontrol.support.quiet import ignore_warnings
from epgcontrol.support.text import show

Event = Callable[[float, Array], float]


class Ended(Exception):
    """A terminal event has happened."""


class Survey:
    """Learns, over the pieces of a run, the solver's steps and where `events` end the run."""

    def __init__(self, events: Event | Sequence[Event] | None) -> None:
        listed = events if isinstance(events, Sequence) else [] if events is None else [events]
        self.events: list[Event] = list(listed)
        if not all(map(callable, self.events)):
            raise TypeError(f"events = {show(events)} must be functions of the time and the state.")
        self._seen: list[list[float]] = [[] for _ in self.events]
        self.steps, self.end = np.empty(0), math.inf

    def note(self, solution: OptimizeResult) -> None:
        """Take in a piece, and raise `Ended` if the run stops in it."""
        self.steps = np.union1d(self.steps, solution.sol.ts)
        for event, seen, times in zip(self.events, self._seen, solution.t_events, strict=True):
            for time in times:
                # A piece may be solved twice, and two pieces share their ends.
                if not seen or time > seen[-1] + 1e-7 * abs(time):
                    seen.append(time)
            if 0 < _count(event) <= len(seen):
                self.end = min(self.end, seen[_count(event) - 1])
        if self.end < math.inf:
            self.steps = np.r_[self.steps[self.steps < self.end], self.end]
            raise Ended


def by_solve_ivp(
    rates: Rates,
    start: Array,
    times: Array,
    coordinates: Coordinates,
    size: int,
    survey: Survey | None,
    options: Options,
) -> Array:
    """Return the point at each of `times`, in rows. Its first `size` entries are the system's."""
    options = {"method": "LSODA", **options}
    if "first_step" in options:
        options["first_step"] = min(options["first_step"], times[-1] - times[0])
    if "jac" in options:
        options["jac"] = partial(_jacobian, options["jac"], coordinates, rates)
    if survey is not None:
        options["events"] = [_event(event, coordinates, size) for event in survey.events]
    with ignore_warnings(UserWarning, "lsoda:"):
        solution = solve_ivp(
            lambda time, point: rates(point, time).copy(),
            (times[0], times[-1]),
            start,
            t_eval=times,
            dense_output=survey is not None,
            **options,
        )
    if not solution.success:
        raise Stalled
    if survey is not None:
        survey.note(solution)
    return solution.y.T


def _count(event: Event) -> int:
    return int(getattr(event, "terminal", 0) or 0)


def _event(event: Event, coordinates: Coordinates, size: int) -> Event:
    def at(time: float, point: Array) -> float:
        return event(time, coordinates.leave(point[:size].copy()))

    # Only the survey can count occurrences, since it sees every piece.
    vars(at).update(terminal=_count(event) == 1, direction=getattr(event, "direction", 0))
    return at


def _jacobian(
    given: Numbers, coordinates: Coordinates, rates: Rates, time: float, point: Array
) -> Array:
    state, logarithms = coordinates.leave(point.copy()), list(coordinates.logarithms)
    matrix = given(time, state) if callable(given) else given
    matrix = np.array(matrix.toarray() if hasattr(matrix, "toarray") else matrix, dtype=float)
    sizes = 1 / coordinates.in_units(np.ones_like(state))
    sizes[logarithms] = np.maximum(state[logarithms], SMALLEST_POSITIVE)
    matrix *= sizes / sizes[:, None]
    matrix[logarithms, logarithms] -= rates(point, time)[logarithms]
    return matrix
