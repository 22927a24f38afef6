"""Integrate a compiled model over one piece of time, in which its inputs are linear.

The `Integrator` works in layers. From the outside in, it

1. changes the coordinates, and chooses the tolerances;
2. closes in on a failure by bisection, to get past it or to explain it;
3. restarts the solver wherever a state saturates;
4. adds event detection, and calls LSODA or `solve_ivp`.

The solver calls the rates through a CasADi buffer. That callback is the hot path of `simulate`.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from epgcontrol.numerics.ode.change_of_coordinates import (
    Coordinates,
    StateRanges,
    UnderflowedShares,
)
from epgcontrol.numerics.ode.event_detection import EventDetector, has_windows
from epgcontrol.numerics.ode.failures import breakdown_error, exhausted_error, out_of_range_error
from epgcontrol.numerics.ode.lsoda import (
    Callback,
    InitialValueProblem,
    Stalled,
    is_inside_lsoda,
    solve_by_lsoda,
    solve_in_own_thread,
)
from epgcontrol.numerics.ode.right_hand_side import RateArguments, specialised_rates
from epgcontrol.numerics.ode.saturation import SaturatedSystem, saturates
from epgcontrol.numerics.ode.scipy_ivp import StepRecorder, solve_by_solve_ivp
from epgcontrol.numerics.ode.stiff_jacobian import stiff_jacobian
from epgcontrol.numerics.ode.tolerances import choose_tolerances
from epgcontrol.support.aliases import Array, Options
from epgcontrol.support.signals import deferred, raise_deferred
from epgcontrol.support.validation import as_positive
from epgcontrol.symbolic.expressions.evaluation import Buffered
from epgcontrol.symbolic.systems.compiled import Compiled

# The default budget of evaluations of the rates.
MAX_EVALUATIONS = 3_000_000
# Each piece restarts the solver, and adds this much to the budget.
_EVALUATIONS_PER_PIECE = 300
# Below this logarithm of a positive state, small errors in the other states add up in it.
DEEP_TROUGH = math.log(1e-7)
# A piece that goes so deep is solved again, with the default tolerances divided by this.
_TROUGH_TIGHTENING = 100
# The solver gives up if it cannot get through a span of even this share of the time.
_FAILURE_RESOLUTION = 1e-12
# The first step of a state that leaves zero is this share of the first output interval.
_FIRST_STEP_FROM_ZERO = 1e-7
_SMALLEST_ATOL = 1e-300


@dataclass
class SolverSettings:
    """How to integrate."""

    # The options of `scipy.integrate.solve_ivp`.
    options: Options = field(default_factory=dict)
    # The budget of evaluations of the rates. None, or 0, stands for `MAX_EVALUATIONS`.
    evaluations: int | None = None
    # A factor on each state's absolute tolerance.
    atol_factors: Array | None = None
    # The logarithms of shares too small for a state to hold. The integrator keeps them up to date,
    # for a run that goes on from the last state.
    underflowed_shares: UnderflowedShares = field(default_factory=dict)
    # If there is one, it is told of the solver's steps, and of events.
    recorder: StepRecorder | None = None
    # Ranges of a user's states that are held to a sum of 1.
    unit_sums: StateRanges = ()
    # If the run goes on from another, the start of that one. The tolerances are scaled to it.
    origin: Array | None = None
    # Whether to look for states that are lost below their tolerance, and to repeat the run if so.
    checks_underflow: bool = True


class _OutOfEvaluations(Exception):
    """The solver has used its budget."""


class Integrator:
    """Advances one system, piece by piece, in one thread."""

    def __init__(self, compiled: Compiled, start: Array, settings: SolverSettings) -> None:
        self._compiled = compiled
        self._settings = settings
        self._coordinates = Coordinates.of(compiled, settings.unit_sums)

        options = settings.options
        max_step = options.get("max_step", math.inf)
        self._users_max_step = as_positive("max_step", max_step, finite=False)
        self._max_step = self._users_max_step
        origin = start if settings.origin is None else settings.origin
        self._tolerances = choose_tolerances(compiled, self._coordinates, origin, options)
        has_users_tolerances = "rtol" in options or "atol" in options
        self._may_tighten = not has_users_tolerances and settings.recorder is None

        self._budget = settings.evaluations or MAX_EVALUATIONS
        self._bind_rates()
        self._detector = None
        # A user's Jacobian has no row or column for the detector's extra state.
        if has_windows(compiled) and "jac" not in options:
            self._detector = EventDetector(compiled, self._coordinates, self._arguments)
        self._solver = self._choose_solver(len(start))

    def _bind_rates(self) -> None:
        """Bind the rates to a buffer, and make the solver's callbacks from it."""
        compiled = self._compiled
        self._saturated = None
        if saturates(compiled):
            self._saturated = SaturatedSystem(compiled, self._coordinates, self._tolerances.atol)
            rates = self._saturated.rates
            buffered = self._saturated.buffered
            self._arguments = self._saturated.arguments
        else:
            rates = specialised_rates(compiled, self._coordinates)
            buffered = Buffered(rates)
            self._arguments = RateArguments(*buffered.inputs)
            self._arguments.parameters[:] = compiled.values
        self._buffered = buffered  # The callback does not keep it alive, and crashes without it.
        self._rates, self._extend_budget = _rates_callback(buffered, self._budget)
        _, _, *constants = buffered.inputs
        typical_sizes = np.minimum(self._tolerances.atol / self._tolerances.rtol, 1)
        self._jacobian = stiff_jacobian(compiled, rates, constants, typical_sizes)

    def _choose_solver(self, state_count: int) -> Callable[[InitialValueProblem], Array]:
        """Return `odeint`'s LSODA, unless the settings ask for what only `solve_ivp` offers."""
        settings = self._settings
        other_options = dict(settings.options)
        for name in ("rtol", "atol", "max_step"):
            other_options.pop(name, None)
        solver: Callable[[InitialValueProblem], Array] = solve_by_lsoda
        if settings.recorder is not None or other_options not in ({}, {"method": "LSODA"}):
            solver = partial(
                solve_by_solve_ivp,
                coordinates=self._coordinates,
                state_count=state_count,
                recorder=settings.recorder,
                options={**other_options, "rtol": self._tolerances.nominal_rtol},
            )
        # Code that was not traced may call LSODA itself.
        if self._compiled.model.numeric or is_inside_lsoda():
            return partial(solve_in_own_thread, solver)
        return solver

    def advance(
        self,
        state: Array,
        times: Array,
        inputs: ArrayLike = 0.0,
        input_rates: ArrayLike = 0.0,
        max_step: float = math.inf,
    ) -> Array:
        """Return the state at each of `times`, in rows, starting from `state` at the first.

        The inputs start at `inputs` and change at the constant `input_rates`. A `SimulationError`
        carries the rows computed so far as `states`.
        """
        self._arguments.start_time[0] = times[0]
        self._arguments.start_inputs[:] = inputs
        self._arguments.input_rates[:] = input_rates
        self._max_step = min(max_step, self._users_max_step)
        self._extend_budget(_EVALUATIONS_PER_PIECE)
        deferred.cause_of_nan = None

        start = self._coordinates.to_point(state, self._settings.underflowed_shares)
        try:
            path = self._try_to_solve(start, times)
            if path is None:
                path = self._solve_by_bisection(start, times)
        except _OutOfEvaluations:
            raise exhausted_error(self._compiled, start, self._arguments, self._budget) from None
        path = np.asfortranarray(path)  # Everything from here on works a column at a time.

        if self._may_tighten and self._has_deep_trough(path):
            self._may_tighten = False
            self._tolerances = self._tolerances.tightened(_TROUGH_TIGHTENING)
            return self.advance(state, times, inputs, input_rates, max_step)
        self._settings.underflowed_shares = self._coordinates.underflowed_shares(path[-1])
        states = self._to_states(path, times)
        states[0] = state
        return states

    def _has_deep_trough(self, path: Array) -> bool:
        return any(path[1:, index].min() < DEEP_TROUGH for index in self._compiled.positive_states)

    def _to_states(self, path: Array, times: Array) -> Array:
        """Turn rows of points into states in their domain, in place.

        Raise if the projection onto the domain would hide more than the solver's error. Only a
        user's equations can cause that.
        """
        compiled = self._compiled
        states = self._coordinates.to_states_in_place(path)
        if not any(part.system.user_code for part in compiled.own_parts):
            compiled.project_onto_domain(states)
            return states
        unprojected = states.copy()
        compiled.project_onto_domain(states)
        slack = self._tolerances.domain_slack * np.maximum(np.abs(states), 1)
        is_outside = np.abs(states - unprojected) > slack
        if not is_outside.any():
            return states
        row = is_outside.any(axis=1).argmax()
        lowest = int(np.where(is_outside[row], unprojected[row], np.inf).argmin())
        label = compiled.system.state_labels[lowest]
        error = out_of_range_error(label, unprojected[row, lowest], times[row])
        error.states = states[:row]
        raise error

    def _solve_by_bisection(self, start: Array, times: Array) -> Array:
        """Solve in spans of time that halve after a failure, and double after a success.

        That gets past a stall if only a trial step of the solver failed. Otherwise it raises.
        """
        path = np.empty((len(times), len(start)))
        path[0] = start
        filled = 1
        now = times[0]
        point = start
        shortest_span = _FAILURE_RESOLUTION * max(abs(times[0]), abs(times[-1]))
        span = self._half_span_to_failure(now, times[-1])
        while filled < len(times):
            if span < shortest_span:
                error = breakdown_error(self._compiled, self._coordinates, self._arguments, now)
                error.states = self._to_states(path[:filled], times)
                raise error from deferred.cause_of_nan
            stop = min(now + span, times[-1])
            reached = int(np.searchsorted(times, stop, side="right"))
            piece = self._try_to_solve(point, np.unique([now, *times[filled:reached], stop]))
            if piece is None:
                span = self._half_span_to_failure(now, stop)
                continue
            path[filled:reached] = piece[1 : 1 + reached - filled]
            filled = reached
            now = stop
            point = piece[-1]
            span *= 2
        return path

    def _half_span_to_failure(self, now: float, stop: float) -> float:
        """Return half the time from `now` to where the solver stalled on its way to `stop`."""
        raise_deferred()  # The cause may be an exception in a callback, or Ctrl-C.
        (last_tried,) = self._arguments.time
        failure_time = last_tried if now < last_tried < stop else stop
        return (failure_time - now) / 2

    def _try_to_solve(self, start: Array, times: Array) -> Array | None:
        """Return the point at each of `times`, in rows, or None if the solver stalls."""
        try:
            if self._saturated is None:
                return self._solve_smoothly(start, times)
            return self._saturated.solve(self._solve_smoothly, start, times)
        except Stalled:
            return None

    def _solve_smoothly(self, start: Array, times: Array) -> Array:
        """Solve with no switch of saturation on the way, under the settings' `atol_factors`."""
        usual_atol = self._tolerances.atol
        factors = self._settings.atol_factors
        if factors is None:
            return self._call_solver(start, times, usual_atol)
        tight_atol = np.maximum(usual_atol * factors, _SMALLEST_ATOL)
        # No first step from zero meets a tight tolerance, so a state at zero keeps the usual one.
        atol = np.where(start == 0, usual_atol, tight_atol)
        if start[factors < 1].all():  # No tightened state starts at zero.
            return self._call_solver(start, times, atol)
        # One short step moves such states off zero, and their tolerances are then tightened too.
        soon = times[0] + _FIRST_STEP_FROM_ZERO * (times[1] - times[0])
        moved = self._call_solver(start, np.array([times[0], soon]), atol)[-1]
        atol = np.where(moved == 0, usual_atol, tight_atol)
        remainder = self._call_solver(moved, np.append(soon, times[1:]), atol)
        return np.vstack([start, remainder[1:]])

    def _call_solver(self, start: Array, times: Array, atol: Array) -> Array:
        rtol = self._tolerances.rtol
        problem = InitialValueProblem(
            self._rates, self._jacobian, start, times, rtol, atol, self._max_step
        )
        if self._detector is None:
            return self._solver(problem)
        return self._solver(self._detector.augment(problem))[:, : len(start)]


def _rates_callback(buffered: Buffered, budget: int) -> tuple[Callback, Callable[[int], None]]:
    """Return the solver's callback for the rates, and a function that extends its budget.

    The callback is the hot path, so it is a closure that looks up no attribute. It reads and writes
    single numbers through memoryviews, which is quicker than indexing an array.
    """
    point_slot, time_slot, *_ = buffered.inputs
    (rates,) = buffered.outputs
    compute_rates = buffered.run
    time_view = time_slot.data
    rates_view = rates.data
    evaluations_left = budget

    def rates_at(point: Array, time: float) -> Array:
        nonlocal evaluations_left
        point_slot[...] = point
        time_view[0] = time  # type: ignore[call-overload]
        compute_rates()
        first_rate = rates_view[0]
        if first_rate != first_rate:  # It is NaN, which flags any invalid rate.
            raise Stalled
        evaluations_left -= 1
        if evaluations_left < 0:
            raise _OutOfEvaluations
        return rates

    def extend_budget(evaluations: int) -> None:
        nonlocal evaluations_left
        evaluations_left += evaluations

    return rates_at, extend_budget
