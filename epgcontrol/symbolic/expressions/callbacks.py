"""Plain Python code as a node of a CasADi expression."""

import math
from collections.abc import Callable
from functools import partial
from weakref import WeakValueDictionary

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from epgcontrol.support.aliases import Array, Options
from epgcontrol.support.errors import NotApplicableError
from epgcontrol.support.signals import called_from_casadi, deferred

_RELATIVE_STEP = 6e-6
# By the hash of a CasADi function, which is the same for every handle on it.
_NODES: "WeakValueDictionary[int, PythonCallback]" = WeakValueDictionary()


@np.errstate(invalid="ignore", over="ignore")
def finite_differences(values_at: Callable[[Array], Array], point: Array) -> Array:
    """Estimate a Jacobian by central differences, with steps that keep each entry's sign."""
    columns = []
    for index, entry in enumerate(point):
        step = np.zeros_like(point)
        step[index] = _RELATIVE_STEP * (abs(entry) or 1)
        slope = (values_at(point + step) - values_at(point - step)) / (2 * step[index])
        if 0 < abs(entry) < 1e-3:
            # A tiny entry may be a rounded zero, which needs a longer step to show its effect.
            wide = np.sign(step) * _RELATIVE_STEP * 1e-3
            centre = values_at(point)
            lost = np.abs(slope * step[index]) <= 1e-11 * np.abs(centre)
            longer, longest = (
                (values_at(point + k * wide) - centre) / (k * wide[index]) for k in (1, 8)
            )
            doubt = np.minimum(0.1 * np.abs(longer), 0.01 * np.abs(slope - longer))
            straight = (abs(entry) < 1e-5) & (np.abs(longest - longer) < doubt)
            slope = np.where(lost | straight, longer, slope)
        columns.append(slope)
    return np.transpose(columns)


class PythonCallback(ca.Callback):
    """A Python map from a vector to a matrix, callable on expressions.

    `slopes(point, value)` builds its Jacobian as an MX expression; by default that is estimated
    by finite differences. A node must outlive whatever is built from it.
    """

    def __init__(
        self,
        values_at: Callable[[Array], ArrayLike],
        size: int,
        shape: tuple[int, int],
        slopes: Callable[[ca.MX, ca.MX], ca.MX] | None = None,
    ) -> None:
        super().__init__()
        self._values_at, self._size, self._shape, self._slopes = values_at, size, shape, slopes
        self._children: list[PythonCallback] = []
        self.construct("numeric_call", {"never_inline": True})
        _NODES[hash(self)] = self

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
        target = np.frombuffer(results[0])
        target[:] = math.nan
        try:
            if deferred.error is None:
                target[:] = self._flat_values_at(np.frombuffer(arguments[0]).copy())
        except NotApplicableError as error:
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
        point, value = ca.MX.sym("point", self._size), ca.MX.sym("value", *self._shape)
        if self._slopes is None:
            estimate = partial(finite_differences, self._flat_values_at)
            self._children.append(PythonCallback(estimate, self._size, (value.numel(), self._size)))
            slopes = self._children[-1](point)
        else:
            slopes = self._slopes(point, value)
        return ca.Function(name, [point, value], [slopes], inputs, outputs, {"never_inline": True})


def callbacks_called_by(function: ca.Function) -> list[PythonCallback]:
    """The nodes that a function calls, directly or through other functions."""
    any_depth = -1
    hashes = (hash(callee) for callee in function.find_functions(any_depth))
    return [_NODES[key] for key in hashes if key in _NODES]


def explain_nan(otherwise: str) -> str:
    """Quote the exception that a numeric call turned into NaN, if there was one."""
    if (error := deferred.cause_of_nan) is None:
        return otherwise
    where = getattr(error, "__notes__", ["in a function"])[-1]
    return f"{type(error).__name__} was raised {where}: {str(error).strip().rstrip('.')}."
