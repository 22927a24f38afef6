"""Integrate a compiled model.

LSODA calls the model through a CasADi buffer. Positive states are integrated as logarithms,
which keeps them positive and relatively accurate however small they get.
"""

import math
import threading
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import casadi as ca
import numpy as np
from scipy.integrate import ODEintWarning, odeint, solve_ivp

from epgcontrol.errors import SimulationError
from epgcontrol.symbolic.compilation import Compiled
from epgcontrol.symbolic.evaluation import Buffered, deferred, function, raise_deferred
from epgcontrol.symbolic.model import Modelled
from epgcontrol.validation import Array, as_array, as_positive, show

MAX_EVALUATIONS = 3_000_000
_EVALUATIONS_PER_PIECE = 300
_RELATIVE_TOLERANCE = 2e-9
_FEW_PARAMETERS = 30
_DEEP_TROUGH = math.log(1e-7)
_LOWEST_LOGARITHM = math.log(1e-290)

# odeint reports failure by a warning, and the filter that catches it is shared by all threads.
_solver_lock = threading.RLock()


class Stalled(Exception):
    """The solver failed, or tried a point at which the equations do not hold."""


def coordinate_rates(compiled: Compiled) -> ca.Function:
    """The rates in the coordinates of integration. The first is NaN if anything is amiss.

    Its arguments are the coordinates, the time, and constants: the start of the piece, the
    inputs then, their slopes, and the parameters.
    """
    model = compiled.model

    def build() -> ca.Function:
        time, coordinates, inputs, parameters = model.symbols
        start, slope = ca.SX.sym("start"), ca.SX.sym("slope", inputs.numel())
        state = ca.SX(coordinates)
        for index in compiled.positive_states:
            state[index] = ca.exp(coordinates[index])
        arguments = (time, state, inputs + slope * (time - start), parameters)
        rates = model.rates(*arguments)
        valid = ca.logic_all(model.margins(*arguments) > 0) if model.guards else 1
        for index in compiled.positive_states:
            rates[index] /= state[index]
            valid = ca.logic_and(valid, coordinates[index] > _LOWEST_LOGARITHM)
        valid = ca.logic_and(valid, ca.fabs(ca.sum1(rates)) < math.inf)
        rates[0] = ca.if_else(valid, rates[0], math.nan)
        constants = ca.vertcat(start, inputs, slope, parameters)
        return function("coordinate_rates", [coordinates, time, constants], [rates])

    return model.derived("coordinate_rates", build)


def _specialised_rates(compiled: Compiled) -> ca.Function:
    """`coordinate_rates` without the terms that a parameter of zero or infinity switches off."""
    general, values = coordinate_rates(compiled), compiled.values.tolist()
    if len(values) > _FEW_PARAMETERS:
        return general  # Long vectors come in too many patterns to compile each.
    fixed = tuple(value if value == 0 or math.isinf(value) else None for value in values)

    def build() -> ca.Function:
        coordinates, time, constants = general.sx_in()
        known = ca.SX(constants)
        for index, value in enumerate(fixed, start=known.numel() - len(fixed)):
            if value is not None:
                known[index] = value
        return function(
            "rates", [coordinates, time, constants], [general(coordinates, time, known)]
        )

    return compiled.model.derived(("specialised", fixed), build)


def depends_on_time(compiled: Compiled) -> bool:
    model = compiled.model
    return model.derived("depends_on_time", lambda: model.rates.jac_sparsity(0, 0).nnz() > 0)


class Integrator:
    """Advances one system, piece by piece, in one thread. Get one from `integrator_for`.

    `options` are those of `scipy.integrate.solve_ivp`. `evaluations` limits the work.
    """

    def __init__(
        self,
        compiled: Compiled,
        start: Array,
        options: Mapping[str, Any] | None = None,
        evaluations: int | None = None,
    ) -> None:
        self._compiled = compiled
        self._positive = compiled.positive_states
        self._options = dict(options or {})
        self._max_step = self._users_max_step = as_positive(
            "max_step", self._options.pop("max_step", math.inf), finite=False
        )
        self._may_tighten = not self._options.keys() & {"rtol", "atol"}
        self._set_tolerances(start)
        rates, constants = self._equations()
        self._buffered = Buffered(rates)
        self._buffered.inputs[2][1 + 2 * compiled.system.ninputs :] = constants
        self._rates, self._allow = _rate_function(self._buffered, evaluations or MAX_EVALUATIONS)

    def _equations(self) -> tuple[ca.Function, Array]:
        """The rate function, and those of its constants that follow the inputs."""
        return _specialised_rates(self._compiled), self._compiled.values

    def _set_tolerances(self, start: Array) -> None:
        forgiving = any(part.system._forgets_errors for part in self._compiled.blocks)
        loosened = forgiving and self._positive and "rtol" not in self._options
        relative = as_positive("rtol", self._options.pop("rtol", _RELATIVE_TOLERANCE))
        if relative < 1e-13:
            raise ValueError(f"rtol = {relative:g} is below rounding error; pass 1e-13 or more.")
        self._relative, scales = relative, self._compiled.state_scales()
        self._rtol = np.full(len(start), relative)
        for part in self._compiled.parts:
            if not isinstance(part.system, Modelled):
                # Nothing else tells how small a user's states are.
                size = np.abs(start[part.states]).max(initial=0)
                scales[part.states] = np.minimum(scales[part.states], size or 1) * 1e-2
            elif loosened:
                self._rtol[part.states] *= part.system._tolerance_factors
        self._atol = self._rtol * scales
        if "atol" in self._options:
            absolute = as_array("atol", self._options.pop("atol"))
            if absolute.size not in (1, len(start)) or (absolute <= 0).any():
                raise ValueError(
                    f"atol = {show(absolute)} must be positive: one number, or one for each state."
                )
            self._atol[:] = absolute
        self._atol[self._positive], self._rtol[self._positive] = relative, 1e-13

    def advance(
        self,
        state: Array,
        times: Array,
        inputs: Any = 0.0,
        slope: Any = 0.0,
        max_step: float = math.inf,
    ) -> Array:
        """Return the state at each of `times`, in rows, starting from `state` at the first.

        The inputs start at `inputs` and change at the constant `slope`. A `SimulationError`
        carries the rows computed so far as `states`.
        """
        constants, count = self._buffered.inputs[2], self._compiled.system.ninputs
        constants[0], self._max_step = times[0], min(max_step, self._users_max_step)
        constants[1 : 1 + count], constants[1 + count : 1 + 2 * count] = inputs, slope
        self._allow(_EVALUATIONS_PER_PIECE)
        deferred.cause_of_nan = None
        coordinates = state.copy()
        coordinates[self._positive] = np.log(state[self._positive])
        try:
            path = self._solve(coordinates, times)
        except Stalled:
            path = self._solve_with_care(coordinates, times)
        path = np.asfortranarray(path)  # Everything from here on works a state at a time.
        if self._may_tighten and any(path[:, i].min() < _DEEP_TROUGH for i in self._positive):
            # Down a long trough, small errors in the other states add up in the logarithm.
            self._may_tighten = False
            self._rtol, self._atol = np.maximum(self._rtol / 100, 1e-13), self._atol / 100
            return self.advance(state, times, inputs, slope, max_step)
        path = self._to_states(path)
        path[0] = state
        return path

    def _to_states(self, path: Array) -> Array:
        for index in self._positive:
            np.exp(path[:, index], out=path[:, index])
        self._compiled.tidy(path)
        return path

    def _solve(self, start: Array, times: Array) -> Array:
        if self._options not in ({}, {"method": "LSODA"}):
            return self._solve_ivp(start, times)
        # LSODA cannot take a first step that is lost in rounding.
        if times[1] - times[0] < (unresolved := 1e-14 * abs(times[0])):
            times = np.where(times - times[0] < unresolved, times[0], times)
        with _solver_lock, warnings.catch_warnings(action="error", category=ODEintWarning):
            try:
                return odeint(
                    self._rates,
                    start,
                    times,
                    rtol=self._rtol,
                    atol=self._atol,
                    tcrit=times[-1:],
                    hmax=self._max_step if self._max_step < math.inf else 0.0,
                    mxstep=2 * MAX_EVALUATIONS,
                )
            except ODEintWarning:
                raise Stalled from None

    def _solve_ivp(self, start: Array, times: Array) -> Array:
        solution = solve_ivp(
            lambda time, coordinates: self._rates(coordinates, time).copy(),
            (times[0], times[-1]),
            start,
            t_eval=times,
            rtol=self._relative,
            atol=self._atol,
            max_step=self._max_step,
            **self._options,
        )
        if not solution.success:
            raise Stalled
        return solution.y.T

    def _solve_with_care(self, start: Array, times: Array) -> Array:
        """Close in on a failure by halving, which gets past it if only a trial step failed."""
        path = np.empty((len(times), len(start)))
        path[0], done, now, stop = start, 1, times[0], times[-1]
        shortest = 1e-12 * max(abs(now), abs(stop))
        failed = True
        while done < len(times):
            if failed:
                raise_deferred()
                tried = self._buffered.inputs[1][0]
                span = ((tried if now < tried < stop else stop) - now) / 2
                if span < shortest:
                    error = self._explain(now)
                    error.states = self._to_states(path[:done])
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

    def _explain(self, time: float) -> SimulationError:
        compiled, (coordinates, tried, constants) = self._compiled, self._buffered.inputs
        labels, count = compiled.system.state_labels, compiled.system.ninputs
        for index in self._positive:
            if coordinates[index] <= _LOWEST_LOGARITHM:
                return SimulationError(
                    f"{labels[index]} falls below 1e-290 on day {time:.4g}, where floating-point "
                    "numbers end: it has died out. Simulate a shorter time.",
                    time,
                )
        state = coordinates.copy()
        with np.errstate(over="ignore"):
            state[self._positive] = np.exp(state[self._positive])
        level, slope = constants[1 : 1 + 2 * count].reshape(2, count)
        inputs = level + slope * (tried[0] - constants[0])
        if guard := compiled.model.broken_guard(tried, state, inputs, compiled.values):
            return SimulationError(guard.message(time), time)
        return SimulationError(
            f"{compiled.system.name} cannot be integrated past day {time:.4g}, where "
            f"{show(dict(zip(labels, state, strict=True)))}: its rates blow up or have no value "
            "there. Look for a logarithm, root or division whose argument leaves its domain.",
            time,
        )


def _rate_function(
    buffered: Buffered, budget: int
) -> tuple[Callable[..., Array], Callable[[int], None]]:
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
            raise SimulationError(
                f"the solver used its {budget:,} evaluations by day {time:.4g}. The "
                "system blows up, switches or oscillates too fast for it: smooth any switch, "
                "lower the gains, or simulate a shorter time.",
                time,
            )
        return rates

    def allow(more: int) -> None:
        nonlocal remaining
        remaining += more

    return rates_at, allow
