"""Call a user's code on plain numbers, from inside an expression if it cannot be traced."""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import accumulate, pairwise, starmap

import casadi as ca
import cloudpickle
import numpy as np
from numpy.typing import ArrayLike

from epgcontrol.support.aliases import Array, Numbers, NumpyCode
from epgcontrol.support.signals import deferred
from epgcontrol.support.text import show
from epgcontrol.symbolic.expressions.callbacks import PythonCallback
from epgcontrol.symbolic.tracing.memory import audited


def leaves_of(result: Numbers) -> Iterator[Numbers]:
    """Yield the scalars of a nested result, row by row."""
    if isinstance(result, ca.SX | ca.DM):
        yield from (result[index] for index in np.ndindex(*result.shape))
    elif isinstance(result, list | tuple):
        for item in result:
            yield from leaves_of(item)
    elif hasattr(result, "__array__") and not isinstance(result, np.generic):
        yield from leaves_of(np.asarray(result).ravel().tolist())
    else:
        yield result


class ComplexResult(TypeError):
    """A function returned a complex number."""


def _note_range_error(*_: object) -> None:
    deferred.out_of_range = True


def call_numerically(code: NumpyCode, arguments: Sequence[ArrayLike]) -> Array:
    """Call `code` on copies of the arguments, and return its result as a flat array."""
    with np.errstate(all="ignore", under="call", over="call", call=_note_range_error):
        result = code(*(np.array(argument, dtype=float)[()] for argument in arguments))
    if type(result) is np.ndarray and result.dtype == float:
        return result.flatten()
    leaves = list(leaves_of(result))
    for item in leaves:
        if isinstance(item, complex | np.complexfloating):
            raise ComplexResult(f"the complex number {show(item)}; take its real part")
    return np.array([float(item) for item in leaves])


class NumericCall:
    """Callable on expressions like a traced function. It must outlive what is built from it.

    `remembers` says that the code is known to have memory, or to draw random numbers.
    """

    def __init__(
        self, name: str, code: NumpyCode, point: Sequence[ArrayLike], size: int, remembers: bool
    ) -> None:
        self._definition = (name, code, point, size, remembers)
        shapes = [np.shape(argument) for argument in point]
        ends = [0, *accumulate(map(math.prod, shapes))]
        pieces = list(zip(starmap(slice, pairwise(ends)), shapes, strict=True))

        def call(arguments: list[Array]) -> Array:
            try:
                values = call_numerically(code, arguments)
            except ComplexResult as error:
                raise TypeError(f"{name} returns {error}.") from None
            except Exception as error:
                error.add_note(f"in {name}")
                raise
            if len(values) != size:
                raise TypeError(f"{name} returns {len(values)} values; it must return {size}.")
            return values

        def values_at(point: Array) -> Array:
            arguments = [point[piece].reshape(shape) for piece, shape in pieces]
            return audited(name, code, remembers, partial(call, arguments))

        self._node = PythonCallback(values_at, ends[-1], (size, 1))

    def __call__(self, *arguments: ca.SX) -> ca.SX:
        return self._node(ca.vertcat(*arguments))

    def __reduce__(self) -> tuple[object, ...]:
        return _restore, (cloudpickle.dumps(self._definition),)


def _restore(definition: bytes) -> NumericCall:
    return NumericCall(*cloudpickle.loads(definition))
