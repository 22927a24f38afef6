"""Machine code for many runs of one model, generated from its expression. It needs numba.

It is a plain explicit method. So it declines any run that is stiff, sinks deep, saturates, meets a
threshold of the user's code or fails, and the caller then takes the ordinary path.
"""

import logging
import math
from collections.abc import Sequence
from importlib.util import find_spec

import casadi as ca
import numpy as np

from epgcontrol.numerics.jit.dormand_prince import step_of, within_a_step
from epgcontrol.numerics.ode.change_of_coordinates import Coordinates, coordinate_field
from epgcontrol.numerics.ode.integration import DEEP_TROUGH, depends_on_time
from epgcontrol.numerics.ode.underflow import UnderflowMonitor
from epgcontrol.support.aliases import Array, Numbers
from epgcontrol.support.signals import raise_deferred, relayed_signals
from epgcontrol.symbolic.expressions.building import function, stack
from epgcontrol.symbolic.systems.compilation import Compiled

# Past so many steps, LSODA is quicker; past so many operations, compiling takes too long.
_MOST_STEPS, _MOST_OPERATIONS = 8000, 8000
# This gives errors like those of the ordinary path, or smaller. A rough run's is many times that.
_TOLERANCE, _ROUGH = 1e-8, 100.0


class Native:
    """Runs with no input, for other values of the parameters that were left free."""

    def __init__(self, compiled: Compiled, functions: Sequence[ca.Function], count: int) -> None:
        from epgcontrol.numerics.jit.machine_code import machine_code
        from epgcontrol.numerics.jit.stepping import integrate

        self._functions, self._integrate = list(map(machine_code, functions)), integrate
        self._addresses = [each.address for each in self._functions]
        self._count, self._rows = count, functions[1].nnz_out(0)
        self._coordinates = Coordinates.of(compiled)
        self._open = np.outer([-1, 1], np.full(compiled.system.nstates, np.inf))
        self._last: tuple[object, Array] = None, self._open
        self._try_a_step(compiled)

    def _try_a_step(self, compiled: Compiled) -> None:
        """Raise now if numba cannot run the code, as with NUMBA_DISABLE_JIT=1."""
        times = np.array([0.0, 1.0])
        point = np.zeros(compiled.system.nstates)
        signals = np.empty((self._rows, len(times)))
        values = np.array(compiled.values)
        self._integrate(*self._addresses, values, point, times, 1.0, self._open, 1, signals)

    def run(
        self, compiled: Compiled, start: Array, times: Array, is_rough: bool = False
    ) -> tuple[Array, Array] | None:
        """A row for each signal, and the last state; or None.

        A rough run is less accurate, and goes on through a saturation or a trough.
        """
        walls, looseness = (self._open, _ROUGH) if is_rough else (self._walls_of(compiled), 1.0)
        point, out = self._coordinates.enter(start, {}), np.empty((self._rows, len(times)))
        arguments = np.array(compiled.values), point, np.array(times, dtype=float), looseness
        if not self._integrate(
            *self._addresses, *arguments, walls, _MOST_STEPS * (1 + 4 * is_rough), out
        ):
            return None
        signals, states = out[: self._count], out[self._count :]
        if not math.isfinite(out.sum()) or (
            states.size and not is_rough and _sinks(compiled, times, states)
        ):
            return None
        return signals, self._coordinates.leave(point)

    def _walls_of(self, compiled: Compiled) -> Array:
        """Where states saturate or sink deep. Most runs share their parts with the last."""
        parts, walls = self._last
        if parts is not compiled.parts:
            walls = self._open.copy()
            walls[0, list(self._coordinates.logarithms)] = DEEP_TROUGH
            for part in compiled.blocks:
                if limit := part.system.saturation(part.params):
                    walls[:, part.states.start + limit.state] = limit.low, limit.high
            self._last = compiled.parts, walls
        return walls


def _sinks(compiled: Compiled, times: Array, states: Array) -> bool:
    some = np.linspace(0, len(times) - 1, min(len(times), 256), dtype=int)
    no_input = np.zeros((len(some), compiled.system.ninputs))
    return UnderflowMonitor(compiled).tighten_tolerances(times[some], states.T[some], no_input)


def native_for(compiled: Compiled, free: Numbers, signals: ca.SX) -> Native | None:
    """Compile the model and the `signals`, which are expressions in its symbols.

    Return None if the model has no such form, or if numba is missing or fails.
    """
    coordinates, model = Coordinates.of(compiled), compiled.model
    is_timed = depends_on_time(compiled) or ca.depends_on(signals, model.symbols.time)
    is_too_large = model.rates.n_instructions() > _MOST_OPERATIONS
    if is_timed or is_too_large or compiled.nlsys_parts or coordinates.simplexes:
        return None
    if not find_spec("numba"):
        return None
    _, point, inputs, parameters = model.symbols
    entries = zip(free, ca.vertsplit(parameters), compiled.values, strict=True)
    known = stack([symbol if is_free else value for is_free, symbol, value in entries])
    none = ca.DM.zeros(inputs.numel())
    rates, valid, state = coordinate_field(compiled, coordinates)(0, point, none, known)
    shown = function("signals", model.symbols, [signals])(0, state, none, known)
    shown = ca.vertcat(shown, state) if UnderflowMonitor(compiled) else shown
    gaps = model.thresholds(0, state, none, known)
    field = function("field", [point, parameters], [rates, valid, gaps])
    readings = function("readings", [point, parameters], [shown])
    functions = step_of(field, *_tolerances(compiled, coordinates)), within_a_step(readings)
    try:
        with relayed_signals(holding=True):  # Ctrl-C would leave numba half imported.
            return Native(compiled, functions, signals.numel())
    except Exception as error:
        raise_deferred()  # It may be a signal handler's.
        # The ordinary path gives the same results, so this is worth no warning.
        logging.getLogger("epgcontrol").info("Running without machine code: %r", error)
        return None


def _tolerances(compiled: Compiled, coordinates: Coordinates) -> tuple[Array, Array]:
    """The absolute ones and the relative ones."""
    relative = np.full(compiled.system.nstates, _TOLERANCE)
    absolute, logarithms = relative * compiled.state_scales(), list(coordinates.logarithms)
    absolute[logarithms], relative[logarithms] = _TOLERANCE, 0
    return coordinates.in_units(absolute), relative
