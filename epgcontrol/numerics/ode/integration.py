"""Integrate a compiled model. LSODA calls it through a CasADi buffer."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from epgcontrol.numerics.ode.change_of_coordinates import (
    LOWEST_LOGARITHM,
    Coordinates,
    Depths,
    Slots,
    died_out,
    specialised_rates,
)
from epgcontrol.numerics.ode.event_detection import Crossings, has_windows, padded
from epgcontrol.numerics.ode.lsoda import Rates, Stalled, in_own_thread, is_inside_lsoda, lsoda
from epgcontrol.numerics.ode.saturation import Pinning, saturates
from epgcontrol.numerics.ode.scipy_ivp import Survey, by_solve_ivp
from epgcontrol.numerics.ode.stiff_jacobian import slopes_for
from epgcontrol.support.aliases import Array, Options
from epgcontrol.support.errors import ExhaustedError, SimulationError
from epgcontrol.support.signals import deferred, raise_deferred
from epgcontrol.support.text import show
from epgcontrol.support.validation import as_array, as_positive
from epgcontrol.symbolic.expressions.callbacks import explain_nan
from epgcontrol.symbolic.expressions.evaluation import Buffered
from epgcontrol.symbolic.systems.compilation import Compiled

MAX_EVALUATIONS = 3_000_000
_EVALUATIONS_PER_PIECE = 300
RELATIVE_TOLERANCE = 2e-9
DEEP_TROUGH = math.log(1e-7)
# How many times its tolerance a state may be out of its domain, and still be tidied.
_TIDY = 1e3


@dataclass
class SolverSettings:
    """How to integrate. `options` are those of `scipy.integrate.solve_ivp`.

    `evaluations` limits the work, and `atol_factors` multiplies the absolute tolerances. `depths` is
    kept up to date, for a run that goes on from the last state. Such a run sizes the states by the
    `origin` of the whole. A run that is not careful does not look for troughs.
    """

    options: Options = field(default_factory=dict)
    evaluations: int | None = None
    atol_factors: Array | None = None
    depths: Depths = field(default_factory=dict)
    survey: Survey | None = None
    conserved: tuple[tuple[int, int], ...] = ()
    origin: Array | None = None
    is_careful: bool = True


class _Exhausted(Exception):
    """The solver has used its evaluations."""


def depends_on_time(compiled: Compiled) -> bool:
    model = compiled.model
    return model.derived("depends_on_time", lambda: model.rates.jac_sparsity(0, 0).nnz() > 0)


class Integrator:
    """Advances one system, piece by piece, in one thread."""

    def __init__(self, compiled: Compiled, start: Array, settings: SolverSettings) -> None:
        self._compiled, self._settings = compiled, settings
        self._coordinates = Coordinates.of(compiled)._replace(conserved=settings.conserved)
        self._options = dict(settings.options)
        self._max_step = self._users_max_step = as_positive(
            "max_step", self._options.pop("max_step", math.inf), finite=False
        )
        self._may_tighten = not (self._options.keys() & {"rtol", "atol"} or settings.survey)
        self._set_tolerances(start)
        self._pinning = None
        if saturates(compiled):
            self._pinning = pinning = Pinning(compiled, self._coordinates, self._atol)
            rates, self._buffered, self._slots = pinning.rates, pinning.buffered, pinning.slots
        else:
            self._buffered = Buffered(rates := specialised_rates(compiled, self._coordinates))
            self._slots = Slots(*self._buffered.inputs)
            self._slots.parameters[:] = compiled.values
        self._budget = settings.evaluations or MAX_EVALUATIONS
        self._rates, self._allow = _rate_function(self._buffered, self._budget)
        sizes = np.minimum(self._atol / self._rtol, 1)
        self._slopes = slopes_for(compiled, rates, self._buffered.inputs[2:], sizes)
        self._crossings = None
        if has_windows(compiled) and "jac" not in self._options:
            self._crossings = Crossings(compiled, self._coordinates, self._slots)
            self._slopes = self._slopes and padded(self._slopes)
        # Code that was not traced may call LSODA itself.
        self._nested = compiled.model.numeric or is_inside_lsoda()

    def _set_tolerances(self, start: Array) -> None:
        compiled, logarithms = self._compiled, list(self._coordinates.logarithms)
        forgiving = any(part.system.errors_decay for part in compiled.blocks)
        loosened = forgiving and logarithms and "rtol" not in self._options
        relative = as_positive("rtol", self._options.pop("rtol", RELATIVE_TOLERANCE))
        if relative < 1e-13:
            raise ValueError(f"rtol = {relative:g} is below rounding error; pass 1e-13 or more.")
        self._relative, self._rtol = relative, np.full(len(start), relative)
        for part in compiled.blocks if loosened else ():
            self._rtol[part.states] *= part.system.tolerance_factors
        origin = self._settings.origin
        self._atol = self._rtol * compiled.state_scales_from(start if origin is None else origin)
        if "atol" in self._options:
            absolute = as_array("atol", self._options.pop("atol"))
            if absolute.size not in (1, len(start)) or (absolute <= 0).any():
                raise ValueError(
                    f"atol = {show(absolute)} must be positive: one number, or one for each state."
                )
            self._atol[:] = absolute
        self._atol[logarithms], self._rtol[logarithms] = relative, 1e-13
        self._slack = _TIDY * (self._atol + self._rtol)
        self._atol = self._coordinates.in_units(self._atol)

    def advance(
        self,
        state: Array,
        times: Array,
        inputs: ArrayLike = 0.0,
        slope: ArrayLike = 0.0,
        max_step: float = math.inf,
    ) -> Array:
        """Return the state at each of `times`, in rows, starting from `state` at the first.

        The inputs start at `inputs` and change at the constant `slope`. A `SimulationError`
        carries the rows computed so far as `states`.
        """
        self._slots.start[0], self._slots.inputs[:], self._slots.slope[:] = times[0], inputs, slope
        self._max_step = min(max_step, self._users_max_step)
        self._allow(_EVALUATIONS_PER_PIECE)
        deferred.cause_of_nan = None
        start = self._coordinates.enter(state, self._settings.depths)
        try:
            path = self._solve_with_care(start, times)
        except _Exhausted:
            raise self._explain_exhaustion(start) from None
        path = np.asfortranarray(path)  # Everything from here on works a state at a time.
        positive = self._compiled.positive_states
        if self._may_tighten and any(path[1:, i].min() < DEEP_TROUGH for i in positive):
            # Down a long trough, small errors in the other states add up in the logarithm.
            self._may_tighten = False
            self._rtol, self._atol = np.maximum(self._rtol / 100, 1e-13), self._atol / 100
            return self.advance(state, times, inputs, slope, max_step)
        self._settings.depths = self._coordinates.depths_at(path[-1])
        path = self._to_states(path, times)
        path[0] = state
        return path

    def _to_states(self, path: Array, times: Array) -> Array:
        """Leave the coordinates, and tidy; raise if that would hide more than a solver's error."""
        compiled, states = self._compiled, self._coordinates.leave(path)
        if not any(part.system.user_code for part in compiled.blocks):
            compiled.project_onto_domain(states)
            return states
        untidy = states.copy()
        compiled.project_onto_domain(states)
        moved = np.abs(states - untidy) > self._slack * np.maximum(np.abs(states), 1)
        for row in np.flatnonzero(moved.any(axis=1))[:1]:
            index = int(np.where(moved[row], untidy[row], np.inf).argmin())
            error = SimulationError(
                f"{compiled.system.state_labels[index]} = {show(untidy[row, index])} on day "
                f"{times[row]:.4g} is out of its range: fractions must not be negative, and shares "
                "must sum to 1. Let what leaves a compartment or a strategy vanish as it empties.",
                times[row],
            )
            error.states = states[:row]
            raise error
        return states

    def _solve(self, start: Array, times: Array) -> Array:
        if self._pinning is None:
            return self._solve_smoothly(start, times)
        return self._pinning.solve(self._solve_smoothly, start, times)

    def _solve_smoothly(self, start: Array, times: Array) -> Array:
        if (atol_factors := self._settings.atol_factors) is None:
            return self._call_solver(start, times, self._atol)
        shrunk = np.maximum(self._atol * atol_factors, 1e-300)
        atol = np.where(start == 0, self._atol, shrunk)
        if start[atol_factors < 1].all():
            return self._call_solver(start, times, atol)
        # No first step from zero meets so small a tolerance, so that step is taken by itself.
        soon = times[0] + 1e-7 * (times[1] - times[0])
        moved = self._call_solver(start, np.array([times[0], soon]), atol)[-1]
        atol = np.where(moved == 0, self._atol, shrunk)
        return np.vstack([start, self._call_solver(moved, np.r_[soon, times[1:]], atol)[1:]])

    def _call_solver(self, start: Array, times: Array, atol: Array) -> Array:
        size, rates, rtol, survey = len(start), self._rates, self._rtol, self._settings.survey
        if self._crossings:
            rates, start, rtol, atol = self._crossings.widened(rates, start, times, rtol, atol)

        def solve(wrap: Callable[[Rates], Rates]) -> Array:
            if survey is None and self._options in ({}, {"method": "LSODA"}):
                slopes = self._slopes and wrap(self._slopes)
                return lsoda(wrap(rates), start, times, rtol, atol, self._max_step, slopes)
            options = self._options | {
                "rtol": self._relative,
                "atol": atol,
                "max_step": self._max_step,
            }
            return by_solve_ivp(wrap(rates), start, times, self._coordinates, size, survey, options)

        path = in_own_thread(solve) if self._nested else solve(lambda callback: callback)
        return path[:, :size]

    def _solve_with_care(self, start: Array, times: Array) -> Array:
        """Close in on a failure by halving, which gets past it if only a trial step failed."""
        with suppress(Stalled):
            return self._solve(start, times)
        path = np.empty((len(times), len(start)))
        path[0], done, now, stop = start, 1, times[0], times[-1]
        shortest = 1e-12 * max(abs(now), abs(stop))
        failed = True
        while done < len(times):
            if failed:
                raise_deferred()
                (tried,) = self._slots.time
                span = ((tried if now < tried < stop else stop) - now) / 2
                if span < shortest:
                    error = self._explain(now)
                    error.states = self._to_states(path[:done], times)
                    raise error from deferred.cause_of_nan
            else:
                span *= 2
            stop = min(now + span, times[-1])
            reached = int(np.searchsorted(times, stop, side="right"))
            try:
                piece = self._solve(start, np.unique([now, *times[done:reached], stop]))
            except Stalled:
                failed = True
                continue
            path[done:reached], start = piece[1 : 1 + reached - done], piece[-1]
            done, now, failed = reached, stop, False
        return path

    def _explain_exhaustion(self, start: Array) -> SimulationError:
        point, (time,), *_ = self._slots
        growth = np.abs(point) / np.maximum(np.abs(start), 1)
        cause = (
            f"{self._compiled.system.state_labels[growth.argmax()]} blows up."
            if growth.max() > 1e6
            else "the system switches or oscillates too fast for so long a run. Smooth any switch, "
            "lower the gains or the order of a filter, or simulate a shorter time."
        )
        message = f"the solver used its {self._budget:,} evaluations by day {time:.4g}: {cause}"
        return ExhaustedError(message, time)

    def _explain(self, time: float) -> SimulationError:
        compiled, (point, tried, start, level, slope, _) = self._compiled, self._slots
        labels = compiled.system.state_labels
        for index in self._coordinates.logarithms:
            if point[index] <= LOWEST_LOGARITHM and index not in self._coordinates.bottomless:
                return died_out(labels[index], time)
        with np.errstate(all="ignore"):
            state = self._coordinates.leave(point.copy())
        inputs = level + slope * (tried - start)
        if guard := compiled.model.broken_guard(tried, state, inputs, compiled.values):
            return SimulationError(explain_nan(guard.message(time)), time)
        cause = explain_nan(
            "its rates blow up or have no value there. Look for a logarithm, root or division "
            "whose argument leaves its domain."
        )
        return SimulationError(
            f"{compiled.system.name} cannot be integrated past day {time:.4g}, where "
            f"{show(dict(zip(labels, state, strict=True)))}: {cause}",
            time,
        )


def _rate_function(buffered: Buffered, budget: int) -> tuple[Rates, Callable[[int], None]]:
    """Return the solver's callback, which is the hot spot, and a way to extend its budget."""
    (rates,), run = buffered.outputs, buffered.run
    state_slot, time_slot, first_rate = buffered.inputs[0], buffered.inputs[1].data, rates.data
    remaining = budget

    def rates_at(coordinates: Array, time: float) -> Array:
        nonlocal remaining
        state_slot[...] = coordinates
        time_slot[0] = time  # type: ignore[call-overload]
        run()
        if (first := first_rate[0]) != first:
            raise Stalled
        if (remaining := remaining - 1) < 0:
            raise _Exhausted
        return rates

    def allow(more: int) -> None:
        nonlocal remaining
        remaining += more

    return rates_at, allow
