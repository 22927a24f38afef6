"""Plain Python code as a node of a CasADi expression."""

import math
import threading
from collections.abc import Callable
from functools import partial
from weakref import WeakValueDictionary

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from epgcontrol.support.aliases import Array, Options
from epgcontrol.support.errors import NotApplicableError
from epgcontrol.support.signals import called_from_casadi, deferred
from epgcontrol.symbolic.expressions.finite_differences import estimate_jacobian

# The living callbacks, by the hash of their CasADi function, which every handle on it shares.
_CALLBACKS: "WeakValueDictionary[int, PythonCallback]" = WeakValueDictionary()


class _RangeErrors(threading.local):
    """Whether NumPy has overflowed or underflowed in a user's code, in this thread.

    To find out, set `occurred` to False, evaluate the code, and then read it.
    """

    occurred = False


range_errors = _RangeErrors()


class PythonCallback(ca.Callback):
    """A Python function from a vector of `size` entries to a matrix of `shape`, for expressions.

    `jacobian_of(point, value)` builds its Jacobian as an MX expression; by default that is
    estimated by finite differences. A callback must outlive whatever is built from it.

    The public methods are those that CasADi asks a callback for.
    """

    def __init__(
        self,
        values_at: Callable[[Array], ArrayLike],
        size: int,
        shape: tuple[int, int],
        jacobian_of: Callable[[ca.MX, ca.MX], ca.MX] | None = None,
    ) -> None:
        super().__init__()
        self._values_at = values_at
        self._size = size
        self._shape = shape
        self._jacobian_of = jacobian_of
        self._kept_alive: list[PythonCallback] = []
        self.construct("numeric_call", {"never_inline": True})
        _CALLBACKS[hash(self)] = self

    def _flat_values_at(self, point: Array) -> Array:
        return np.ravel(self._values_at(point), order="F")

    def get_sparsity_in(self, index: int) -> ca.Sparsity:
        return ca.Sparsity.dense(self._size)

    def get_sparsity_out(self, index: int) -> ca.Sparsity:
        return ca.Sparsity.dense(*self._shape)

    def has_eval_buffer(self) -> bool:
        return True

    @called_from_casadi
    def eval_buffer(self, arguments: list[memoryview], results: list[memoryview]) -> int:
        """Write the function's values, or else NaN. An exception is deferred, and never raised."""
        values = np.frombuffer(results[0])
        values[:] = math.nan
        try:
            if deferred.error is None:
                values[:] = self._flat_values_at(np.frombuffer(arguments[0]).copy())
        except NotApplicableError as error:  # A ValueError, but one that is meant for the user.
            deferred.error = error
        except (ArithmeticError, ValueError) as error:
            deferred.cause_of_nan = error  # Outside its domain, where traced code gives NaN too.
        except BaseException as error:
            deferred.error = error
        return 0

    def has_jacobian(self) -> bool:
        return True

    def get_jacobian(
        self, name: str, inputs: list[str], outputs: list[str], options: Options
    ) -> ca.Function:
        point = ca.MX.sym("point", self._size)
        value = ca.MX.sym("value", *self._shape)
        if self._jacobian_of is None:
            estimate = PythonCallback(
                partial(estimate_jacobian, self._flat_values_at),
                size=self._size,
                shape=(value.numel(), self._size),
            )
            self._kept_alive.append(estimate)
            matrix = estimate(point)
        else:
            matrix = self._jacobian_of(point, value)
        return ca.Function(name, [point, value], [matrix], inputs, outputs, {"never_inline": True})


def callbacks_called_by(function: ca.Function) -> list[PythonCallback]:
    """Return the callbacks that a function calls, directly or through other functions."""
    any_depth = -1
    hashes = [hash(callee) for callee in function.find_functions(any_depth)]
    return [_CALLBACKS[key] for key in hashes if key in _CALLBACKS]


def explain_nan(otherwise: str) -> str:
    """Quote the exception that a callback turned into NaN. If none did, return `otherwise`."""
    error = deferred.cause_of_nan
    if error is None:
        return otherwise
    where = getattr(error, "__notes__", ["in a function"])[-1]
    return f"{type(error).__name__} was raised {where}: {str(error).strip().rstrip('.')}."
