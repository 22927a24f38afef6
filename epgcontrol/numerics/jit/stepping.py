"""The loop over the steps of an explicit method, compiled by numba. Only `native` imports it.

The method comes as the addresses of two C functions, so that this is compiled once for all models,
and cached. Both read the parameters second. For a point with n entries:

- `step` takes the point, its slope, the step's length and a factor on the tolerance. It gives the
  next point and slope, the error as a share of the tolerance, how far each entry may have moved on
  the way, and the 5 n coefficients of that way.
- `signals` takes what `step` gave, and then a share of the step. It gives the signals there.
"""

import math
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

from epgcontrol.support.aliases import Array


@intrinsic
def _call(context: Any, address: Any, point: Any, values: Any, results: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(ir.VoidType(), [ir.DoubleType().as_pointer()] * 3)
        arrays = zip(signature.args[1:], arguments[1:], strict=True)
        data = [context.make_array(of)(context, builder, array).data for of, array in arrays]
        builder.call(builder.inttoptr(arguments[0], kind.as_pointer()), data)
        return context.get_dummy_value()

    return numba.void(address, point, values, results), generate


def _integrate(
    step: int,
    signals: int,
    values: Array,
    point: Array,
    times: Array,
    looseness: float,
    walls: Array,
    most_steps: int,
    out: Array,
) -> bool:
    """Fill a column of `out` for each time, and move `point` to the last. Say if that worked.

    It gives up at the `walls`, which are a row of lower ones and one of upper ones. An entry may
    start below its lower wall if it then rises, as an empty latent stage does.
    """
    size, now, column, wanted, before = len(point), times[0], 0, 1e-4 * (times[1] - times[0]), -9.0
    given, found, seen = np.zeros(2 * size + 2), np.empty(8 * size + 2), np.empty(len(out))
    is_filling = np.empty(size, np.bool_)
    for i in range(size):
        given[i], is_filling[i] = point[i], point[i] < walls[0, i]
    given[-1] = looseness
    _call(step, given, values, found)  # A step of no length finds the first slope.
    for i in range(size, 2 * size):
        given[i] = found[i]
    for _ in range(most_steps):
        end = min(now + wanted, times[-1])
        length = given[-2] = end - now
        if length == 0:
            return False
        _call(step, given, values, found)
        error = found[2 * size] + 1e-10
        if not error <= 1:
            wanted = length * (max(0.2, 0.9 * error**-0.2) if error < np.inf else 0.2)
            continue
        for i in range(size):
            reach = found[2 * size + 1 + i]
            is_filling[i] &= found[i] > given[i]
            may_meet_floor = given[i] - reach <= walls[0, i] and not is_filling[i]
            may_meet_ceiling = given[i] + reach >= walls[1, i]
            if may_meet_floor or may_meet_ceiling:
                return False
            given[i], given[size + i] = found[i], found[size + i]
        while column < len(times) and times[column] <= end:
            found[-1] = (times[column] - now) / length
            _call(signals, found, values, seen)
            for i in range(len(seen)):
                out[i, column] = seen[i]
            column += 1
        if column == len(times):
            for i in range(size):
                point[i] = given[i]
            return True
        # The last error steadies the length where stability limits it.
        logarithm = math.log(error)
        wanted = length * min(10.0, 0.9 * math.exp(0.12 * before - 0.18 * logarithm))
        now, before = end, max(logarithm, -9.0)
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
