"""Call a user's code on plain numbers, from inside an expression if it cannot be traced."""

import math
from collections.abc import Sequence
from functools import partial
from itertools import accumulate, pairwise

import casadi as ca
import cloudpickle
import numpy as np
from numpy.typing import ArrayLike

from epgcontrol.support.aliases import Array, NumpyCode
from epgcontrol.support.text import show
from epgcontrol.symbolic.expressions.callbacks import PythonCallback, range_errors
from epgcontrol.symbolic.tracing.memory import audited_call
from epgcontrol.symbolic.tracing.stand_ins import leaves_of

# The arguments of one call of a user's function: numbers and arrays.
Point = Sequence[ArrayLike]


class ComplexResult(TypeError):
    """A function returned a complex number."""


class ArgumentLayout:
    """Where each argument of a function lies when they are all packed into one vector."""

    def __init__(self, example: Point) -> None:
        self.shapes = [np.shape(argument) for argument in example]
        offsets = [0, *accumulate(math.prod(shape) for shape in self.shapes)]
        self.size = offsets[-1]
        self._slices = [slice(start, stop) for start, stop in pairwise(offsets)]

    def pack(self, point: Point) -> Array:
        return np.concatenate([[], *point], axis=None)

    def unpack(self, vector: Array) -> list[Array]:
        pieces = zip(self._slices, self.shapes, strict=True)
        return [vector[piece].reshape(shape) for piece, shape in pieces]


def call_numerically(code: NumpyCode, arguments: Point) -> Array:
    """Call `code` on copies of the arguments, and return its result as a flat array."""
    with np.errstate(all="ignore", under="call", over="call", call=_note_range_error):
        # Indexing by () turns an array without dimensions into a scalar, and leaves others alone.
        result = code(*(np.array(argument, dtype=float)[()] for argument in arguments))
    if type(result) is np.ndarray and result.dtype == float:
        return result.flatten()
    leaves = list(leaves_of(result))
    for leaf in leaves:
        if isinstance(leaf, complex | np.complexfloating):
            raise ComplexResult(f"the complex number {show(leaf)}; take its real part")
    return np.array([float(leaf) for leaf in leaves])


def _note_range_error(*_: object) -> None:
    range_errors.occurred = True


class NumericCall:
    """Untraced code, callable on expressions. It must outlive whatever is built from it.

    The code takes arguments shaped like the `example`, and returns `size` numbers. `is_stateful`
    says that it is known to remember earlier calls, or to draw random numbers.
    """

    def __init__(
        self, name: str, code: NumpyCode, example: Point, size: int, is_stateful: bool
    ) -> None:
        self._init_arguments = (name, code, example, size, is_stateful)
        layout = ArgumentLayout(example)

        def values_at(vector: Array) -> Array:
            call = partial(_checked_call, name, code, layout.unpack(vector), size)
            return audited_call(name, code, is_stateful, call)

        self._callback = PythonCallback(values_at, layout.size, shape=(size, 1))

    def __call__(self, *arguments: ca.SX) -> ca.SX:
        return self._callback(ca.vertcat(*arguments))

    def __reduce__(self) -> tuple[object, ...]:
        # A callback cannot be pickled, so it is made anew. Only cloudpickle takes a lambda.
        return _unpickle, (cloudpickle.dumps(self._init_arguments),)


def _unpickle(init_arguments: bytes) -> NumericCall:
    return NumericCall(*cloudpickle.loads(init_arguments))


def _checked_call(name: str, code: NumpyCode, arguments: Point, size: int) -> Array:
    """Call `code`, require `size` real numbers of it, and put its `name` on any exception."""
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
