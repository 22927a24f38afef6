"""A solver in machine code for many runs of one model, generated from the model's expression.

It is a plain explicit Runge–Kutta method. So it declines any run that is stiff, takes a positive
state very near to 0 (a *deep trough*), saturates, meets a threshold of the user's code or fails.
The caller then takes the *ordinary path*, through LSODA, as it does when numba is missing.
"""

import logging
import math
from importlib.util import find_spec
from typing import NamedTuple

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from epgcontrol.numerics.ode.change_of_coordinates import Coordinates
from epgcontrol.numerics.ode.integration import DEEP_TROUGH
from epgcontrol.numerics.ode.right_hand_side import coordinate_field, depends_on_time
from epgcontrol.numerics.ode.underflow import UnderflowMonitor
from epgcontrol.support.aliases import Array
from epgcontrol.support.signals import raise_deferred, relayed_signals
from epgcontrol.symbolic.expressions.building import function, stack
from epgcontrol.symbolic.systems.compiled import Compiled

# With more operations than this in the rates, compiling takes too long.
_MOST_OPERATIONS = 8000
# For a run of more steps than this, LSODA is quicker.
_MOST_STEPS = 8000
# This gives errors like those of the ordinary path, or smaller.
_TOLERANCE = 1e-8
# A rough run has this factor on its tolerances, and may take more steps.
_ROUGH_TOLERANCE_FACTOR = 100.0
_MOST_ROUGH_STEPS = 5 * _MOST_STEPS
# The most times at which a run is inspected for underflow.
_MOST_INSPECTED_TIMES = 256


class NativeRun(NamedTuple):
    """The signals, with a row for each and a column for each time; and the state at the end."""

    signals: Array
    last_state: Array


class Native:
    """Runs a model with no input, for other values of the parameters that were left free.

    `field` and `readout` take a point and the parameters. `field` is as for `dormand_prince_step`.
    `readout` gives `signal_count` signals, and then the state if it is watched for underflow.
    """

    def __init__(
        self, compiled: Compiled, field: ca.Function, readout: ca.Function, signal_count: int
    ) -> None:
        # These import numba, which is optional and slow to import.
        from epgcontrol.numerics.jit.dormand_prince import dense_output, dormand_prince_step
        from epgcontrol.numerics.jit.machine_code import machine_code
        from epgcontrol.numerics.jit.stepping import integrate

        self._coordinates = Coordinates.of(compiled)
        atol, rtol = _tolerances(compiled, self._coordinates)
        # The addresses are good only while these two objects live.
        self._step = machine_code(dormand_prince_step(field, atol, rtol))
        self._dense_output = machine_code(dense_output(readout))
        self._addresses = (self._step.address, self._dense_output.address)
        self._integrate = integrate
        self._signal_count = signal_count
        self._readout_count = readout.nnz_out(0)
        self._no_bounds = np.outer([-1, 1], np.full(compiled.system.nstates, np.inf))
        # The parts of the last run and their bounds, as one pair, which threads replace whole.
        self._cached_bounds: tuple[object, Array] = (None, self._no_bounds)
        self._try_a_step(compiled)

    def _try_a_step(self, compiled: Compiled) -> None:
        """Raise now if numba cannot run the code, as with NUMBA_DISABLE_JIT=1."""
        times = np.array([0.0, 1.0])
        point = np.zeros(compiled.system.nstates)
        readings = np.empty((self._readout_count, len(times)))
        values = np.array(compiled.values)
        self._integrate(
            *self._addresses,
            parameters=values,
            point=point,
            times=times,
            tolerance_factor=1.0,
            bounds=self._no_bounds,
            max_steps=1,
            signals=readings,
        )

    def run(
        self, compiled: Compiled, start: Array, times: Array, is_rough: bool = False
    ) -> NativeRun | None:
        """Run from `start` with the parameter values of `compiled`. Return None to decline.

        A rough run is less accurate, and goes on through a saturation or a trough.
        """
        if is_rough:
            bounds = self._no_bounds
            tolerance_factor = _ROUGH_TOLERANCE_FACTOR
            max_steps = _MOST_ROUGH_STEPS
        else:
            bounds = self._bounds_for(compiled)
            tolerance_factor = 1.0
            max_steps = _MOST_STEPS
        point = self._coordinates.to_point(start, {})
        readings = np.empty((self._readout_count, len(times)))
        has_finished = self._integrate(
            *self._addresses,
            np.array(compiled.values),
            point,
            np.array(times, dtype=float),
            tolerance_factor,
            bounds,
            max_steps,
            readings,
        )
        if not has_finished or not math.isfinite(readings.sum()):
            return None
        signals = readings[: self._signal_count]
        states = readings[self._signal_count :]
        if states.size and not is_rough and _underflows(compiled, times, states):
            return None
        return NativeRun(signals, self._coordinates.to_states_in_place(point))

    def _bounds_for(self, compiled: Compiled) -> Array:
        """Return a row of lower bounds on the point and a row of upper ones.

        They lie where a state saturates, and where a logarithm enters a deep trough.
        """
        cached_parts, bounds = self._cached_bounds
        if cached_parts is compiled.parts:  # Most runs share their parts with the last.
            return bounds
        bounds = self._no_bounds.copy()
        bounds[0, list(self._coordinates.logarithms)] = DEEP_TROUGH
        for part in compiled.own_parts:
            saturation = part.system.saturation(part.params)
            if saturation:
                bounds[:, part.states.start + saturation.state] = (saturation.low, saturation.high)
        self._cached_bounds = (compiled.parts, bounds)
        return bounds


def native_for(compiled: Compiled, free: ArrayLike, signals: ca.SX) -> Native | None:
    """Compile the model and the `signals`, which are expressions in its symbols.

    `free` says, for each parameter value, whether it may differ between runs. Return None if the
    model does not suit this solver, or if numba is missing or fails.
    """
    coordinates = Coordinates.of(compiled)
    if not _is_suitable(compiled, coordinates, signals) or not find_spec("numba"):
        return None
    field, readout = _field_and_readout(compiled, coordinates, free, signals)
    try:
        with relayed_signals(holding=True):  # Ctrl-C would leave numba half imported.
            return Native(compiled, field, readout, signals.numel())
    except Exception as error:
        raise_deferred()  # It may be a signal handler's.
        # The ordinary path gives the same results, so this is worth no warning.
        logging.getLogger("epgcontrol").info("Running without machine code: %r", error)
        return None


def _is_suitable(compiled: Compiled, coordinates: Coordinates, signals: ca.SX) -> bool:
    """Say whether the model is autonomous, small, and needs no safeguard of the ordinary path."""
    model = compiled.model
    reads_time = depends_on_time(compiled) or ca.depends_on(signals, model.symbols.time)
    is_too_large = model.rates.n_instructions() > _MOST_OPERATIONS
    return not (reads_time or is_too_large or compiled.nlsys_parts or coordinates.simplexes)


def _field_and_readout(
    compiled: Compiled, coordinates: Coordinates, free: ArrayLike, signals: ca.SX
) -> tuple[ca.Function, ca.Function]:
    """Return the two functions that `Native` takes. Parameters that are not free are constants."""
    model = compiled.model
    _, point, inputs, parameters = model.symbols
    entries = zip(np.asarray(free), ca.vertsplit(parameters), compiled.values, strict=True)
    values = stack([symbol if is_free else value for is_free, symbol, value in entries])
    no_input = ca.DM.zeros(inputs.numel())

    rates, is_valid, state = coordinate_field(compiled, coordinates)(0, point, no_input, values)
    readings = function("signals", model.symbols, [signals])(0, state, no_input, values)
    if UnderflowMonitor(compiled).is_needed:
        readings = ca.vertcat(readings, state)
    gaps = model.thresholds(0, state, no_input, values)
    field = function("field", [point, parameters], [rates, is_valid, gaps])
    return field, function("readout", [point, parameters], [readings])


def _tolerances(compiled: Compiled, coordinates: Coordinates) -> tuple[Array, Array]:
    """Return the absolute tolerances of the point's entries, and the relative ones."""
    rtol = np.full(compiled.system.nstates, _TOLERANCE)
    atol = rtol * compiled.state_scales()
    # An absolute error in a logarithm is a relative error in its state.
    logarithms = list(coordinates.logarithms)
    atol[logarithms] = _TOLERANCE
    rtol[logarithms] = 0
    return coordinates.in_units(atol), rtol


def _underflows(compiled: Compiled, times: Array, states: Array) -> bool:
    """Say whether the ordinary path would repeat this run. `states` has a column for each time."""
    count = min(len(times), _MOST_INSPECTED_TIMES)
    sample = np.linspace(0, len(times) - 1, count, dtype=int)
    no_input = np.zeros((count, compiled.system.ninputs))
    return UnderflowMonitor(compiled).tighten_tolerances(times[sample], states.T[sample], no_input)
