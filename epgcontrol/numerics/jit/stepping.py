"""The driver of an adaptive Runge–Kutta method: the loop over its steps, compiled by numba.

The step length is chosen by a proportional–integral (PI) controller (Gustafsson, ACM Trans. Math.
Softw. 17, 1991). SciPy's solvers return to Python for every evaluation of the rates, and CasADi's
CVODES was measured to be slower than `odeint` even so. Here a whole run stays in machine code, and
releases the GIL.

The method comes as the addresses of two C functions, so that this driver is compiled once for all
models, and cached. Each takes a packed vector, the parameters, and a vector to fill.

- `step` takes the step's arguments, and fills its results.
- `dense_output` takes those results, and fills in the signals at a fraction of the step.

The layouts of the two packed vectors are defined here, beside the driver, because numba renews its
cache only when this file changes.
"""

import math
from typing import Any, NamedTuple

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic, register_jitable

from epgcontrol.support.aliases import Array

# The degree of the polynomial that interpolates within a step.
INTERPOLANT_DEGREE = 4

# The first step is this share of the first output interval.
_FIRST_STEP = 1e-4
# The controller aims a little below the length that would just meet the tolerance.
_SAFETY_FACTOR = 0.9
# The limits on the ratio of a step's length to that of the one before.
_SMALLEST_FACTOR = 0.2
_LARGEST_FACTOR = 10.0
# The error estimate grows with the fifth power of the step length.
_ERROR_EXPONENT = 0.2
# The PI controller's exponents, of the present error and of the previous one.
_PRESENT_ERROR_GAIN = 0.18
_PREVIOUS_ERROR_GAIN = 0.12
# The previous error counts as no less than e to this power.
_LOWEST_LOG_ERROR = -9.0
# This is added to each error, so that it has a logarithm.
_TINY_ERROR = 1e-10


class ArgumentOffsets(NamedTuple):
    """Where each field starts in the packed arguments of a step, for a point with n entries."""

    point: int  # n entries
    rates: int  # n entries: the rates at that point
    length: int  # the step length
    tolerance_factor: int  # a factor on all tolerances
    end: int


class ResultOffsets(NamedTuple):
    """Where each field starts in the packed results of a step, for a point with n entries."""

    point: int  # n entries: the point after the step
    rates: int  # n entries: the rates at that point
    error: int  # the error estimate, as a share of the tolerance
    reach: int  # n entries: a bound on how far each entry has moved within the step
    interpolant: int  # n coefficients for each power of the fraction, from the 0th up
    fraction: int  # the driver writes here at what fraction of the step it wants the signals
    end: int


# Python can call such a function, and so can the driver, into which it is compiled. It is inlined
# there, and does without numba's counting of references, so that a call costs nothing.
_jitable = register_jitable(error_model="numpy", _nrt=False, forceinline=True)


@_jitable
def argument_offsets(size: int) -> ArgumentOffsets:
    """Return the layout of a step's arguments, for a point with `size` entries."""
    length = 2 * size
    return ArgumentOffsets(
        point=0, rates=size, length=length, tolerance_factor=length + 1, end=length + 2
    )


@_jitable
def result_offsets(size: int) -> ResultOffsets:
    """Return the layout of a step's results, for a point with `size` entries."""
    error = 2 * size
    reach = error + 1
    interpolant = reach + size
    fraction = interpolant + (INTERPOLANT_DEGREE + 1) * size
    return ResultOffsets(
        point=0,
        rates=size,
        error=error,
        reach=reach,
        interpolant=interpolant,
        fraction=fraction,
        end=fraction + 1,
    )


@_jitable
def _factor_after_rejection(error: float) -> float:
    """Return the factor on the length of a step that failed. The error may be infinite or NaN."""
    if error < np.inf:
        return max(_SMALLEST_FACTOR, _SAFETY_FACTOR * error**-_ERROR_EXPONENT)
    return _SMALLEST_FACTOR


@_jitable
def _pi_controller_factor(log_error: float, previous_log_error: float) -> float:
    """Return the factor on the length of a step that passed.

    The previous step's error steadies the length where stability limits it.
    """
    exponent = _PREVIOUS_ERROR_GAIN * previous_log_error - _PRESENT_ERROR_GAIN * log_error
    return min(_LARGEST_FACTOR, _SAFETY_FACTOR * math.exp(exponent))


@_jitable
def _may_leave_bounds(arguments: Array, results: Array, bounds: Array, is_filling: Array) -> bool:
    """Say whether any entry may have met one of its `bounds` within a step.

    `is_filling` marks the entries that started below their lower bounds and have only risen since.
    It is brought up to date.
    """
    size = len(is_filling)
    argument_at = argument_offsets(size)
    result_at = result_offsets(size)
    for i in range(size):
        before = arguments[argument_at.point + i]
        reach = results[result_at.reach + i]
        is_filling[i] &= results[result_at.point + i] > before
        may_meet_lower = before - reach <= bounds[0, i] and not is_filling[i]
        may_meet_upper = before + reach >= bounds[1, i]
        if may_meet_lower or may_meet_upper:
            return True
    return False


@_jitable
def _copy(source: Array, source_at: int, target: Array, target_at: int, count: int) -> None:
    """Copy `count` entries, from one offset to another, without making slices."""
    for i in range(count):
        target[target_at + i] = source[source_at + i]


@_jitable
def _set_column(matrix: Array, column: int, values: Array) -> None:
    for row in range(len(values)):
        matrix[row, column] = values[row]


@intrinsic
def _call(typing_context: Any, address: Any, packed: Any, parameters: Any, results: Any) -> Any:
    """Call the C function at `address` with pointers to the data of three arrays."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> Any:
        function_type = ir.FunctionType(ir.VoidType(), [ir.DoubleType().as_pointer()] * 3)
        pointers = [
            context.make_array(array_type)(context, builder, array).data
            for array_type, array in zip(signature.args[1:], values[1:], strict=True)
        ]
        builder.call(builder.inttoptr(values[0], function_type.as_pointer()), pointers)
        return context.get_dummy_value()

    return numba.void(address, packed, parameters, results), generate


@_jitable
def _start_at(point: Array, step: int, parameters: Array, arguments: Array, results: Array) -> None:
    """Put the first point and its rates into the `arguments`. A step of no length finds those."""
    size = len(point)
    argument_at = argument_offsets(size)
    _copy(point, 0, arguments, argument_at.point, size)
    arguments[argument_at.length] = 0
    _call(step, arguments, parameters, results)
    _copy(results, result_offsets(size).rates, arguments, argument_at.rates, size)


def _integrate(
    step: int,
    dense_output: int,
    parameters: Array,
    point: Array,
    times: Array,
    tolerance_factor: float,
    bounds: Array,
    max_steps: int,
    signals: Array,
) -> bool:
    """Fill a column of `signals` for each time, and move `point` to the last. Say if that worked.

    It gives up at the `bounds`, which are a row of lower ones and a row of upper ones. An entry may
    start below its lower bound if it then rises, as an empty latent compartment does.
    """
    size = len(point)
    argument_at = argument_offsets(size)
    result_at = result_offsets(size)
    arguments = np.zeros(argument_at.end)
    results = np.empty(result_at.end)
    signals_now = np.empty(len(signals))
    is_filling = np.empty(size, np.bool_)
    for i in range(size):
        is_filling[i] = point[i] < bounds[0, i]
    arguments[argument_at.tolerance_factor] = tolerance_factor
    _start_at(point, step, parameters, arguments, results)

    now = times[0]
    column = 0
    proposed_length = _FIRST_STEP * (times[1] - times[0])
    previous_log_error = _LOWEST_LOG_ERROR
    for _ in range(max_steps):
        step_end = min(now + proposed_length, times[-1])
        length = step_end - now
        if length == 0:  # The step has become too short to move the time.
            return False
        arguments[argument_at.length] = length
        _call(step, arguments, parameters, results)
        error = results[result_at.error] + _TINY_ERROR
        if not error <= 1:  # An error of NaN is rejected too.
            proposed_length = length * _factor_after_rejection(error)
            continue
        if _may_leave_bounds(arguments, results, bounds, is_filling):
            return False

        while column < len(times) and times[column] <= step_end:
            results[result_at.fraction] = (times[column] - now) / length
            _call(dense_output, results, parameters, signals_now)
            _set_column(signals, column, signals_now)
            column += 1
        if column == len(times):
            _copy(results, result_at.point, point, 0, size)
            return True

        _copy(results, result_at.point, arguments, argument_at.point, size)
        _copy(results, result_at.rates, arguments, argument_at.rates, size)
        now = step_end
        log_error = math.log(error)
        proposed_length = length * _pi_controller_factor(log_error, previous_log_error)
        previous_log_error = max(log_error, _LOWEST_LOG_ERROR)
    return False


_VECTOR = numba.float64[::1]
_MATRIX = numba.float64[:, ::1]
_SIGNATURE = numba.boolean(
    numba.intp, numba.intp, _VECTOR, _VECTOR, _VECTOR, numba.float64, _MATRIX, numba.intp, _MATRIX
)

try:
    integrate = numba.njit(_SIGNATURE, nogil=True, error_model="numpy", cache=True)(_integrate)
except Exception:  # There is nowhere to write a cache, or the cache is damaged.
    integrate = numba.njit(_SIGNATURE, nogil=True, error_model="numpy")(_integrate)
