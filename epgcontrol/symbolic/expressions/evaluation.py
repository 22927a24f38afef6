"""Build CasADi functions, and call them without CasADi's per-call conversions."""

import math
import threading
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from epgcontrol.support.aliases import Array
from epgcontrol.support.errors import SolverError
from epgcontrol.support.signals import raise_deferred
from epgcontrol.symbolic.expressions.vectorised import replay, replayable_instructions

T = TypeVar("T")

# Batches bound the scratch memory, and the wait for Ctrl-C.
_MAP_BATCH = 256
_REPLAY_BATCH = 8192
_WORTH_REPLAYING = 500
_BUFFERED_POINTS = 2048


class _Facts:
    """What is slow to ask of a function, kept on the function itself."""

    def __init__(self, function: ca.Function) -> None:
        self.input_sizes = [function.nnz_in(index) for index in range(function.n_in())]
        self.output_sizes = [function.nnz_out(index) for index in range(function.n_out())]
        self._built: dict[Hashable, Any] = {}
        self.per_thread = threading.local()

    @classmethod
    def of(cls, function: ca.Function) -> "_Facts":
        if "facts" not in vars(function):
            vars(function)["facts"] = cls(function)
        return vars(function)["facts"]

    def once(self, build: Callable[..., T], *arguments: Hashable) -> T:
        key = (build, *arguments[1:])
        if key not in self._built:
            self._built[key] = build(*arguments)
        return self._built[key]


def cached_on(function: ca.Function, build: Callable[[ca.Function], T]) -> T:
    """`build(function)`, which is kept on the function."""
    return _Facts.of(function).once(build, function)


class Buffered:
    """A function bound to fixed arrays: fill `inputs`, call `run`, read `outputs`.

    With `points`, each array has that many rows. It is for one thread, and can be neither copied
    nor pickled.
    """

    def __init__(self, function: ca.Function, points: int | None = None) -> None:
        facts, rows = _Facts.of(function), () if points is None else (points,)
        self.inputs = [np.zeros((*rows, size)) for size in facts.input_sizes]
        self.outputs = [np.zeros((*rows, size)) for size in facts.output_sizes]
        if points is not None and points > 1:
            function = facts.once(ca.Function.map, function, points)
        self._buffer, self.run = function.buffer()
        for bind, arrays in (
            (self._buffer.set_arg, self.inputs),
            (self._buffer.set_res, self.outputs),
        ):
            for index, array in enumerate(arrays):
                if array.size:
                    bind(index, array.data)

    def run_checked(self) -> None:
        self.run()
        raise_deferred()
        if self._buffer.ret():
            raise SolverError("the evaluation of a function failed inside CasADi.")


def evaluate(function: ca.Function, *arguments: ArrayLike) -> list[Array]:
    """Evaluate at one point or at many.

    A 2-D argument holds one point in each row; any other is shared by all points. Each output
    has a row for each point, or is 1-D if no argument was 2-D. Matrices come column by column.
    """
    arrays = [np.asarray(argument, dtype=float) for argument in arguments]
    count = next((len(array) for array in arrays if array.ndim == 2), None)
    if count is None:
        buffered = thread_buffer(function, None)
        for slot, array in zip(buffered.inputs, arrays, strict=True):
            slot[...] = array
        buffered.run_checked()
        return [slot.copy() for slot in buffered.outputs]
    facts = _Facts.of(function)
    instructions = None
    if count >= _WORTH_REPLAYING:
        instructions = facts.once(replayable_instructions, function)
    if not instructions:
        return _by_map(function, arrays, count)
    results = [np.empty((size, count)) for size in facts.output_sizes]
    for first in range(0, count, _REPLAY_BATCH):
        rows = slice(first, first + _REPLAY_BATCH)
        entries = [
            array[rows].T if array.ndim == 2 else np.full(size, array)
            for array, size in zip(arrays, facts.input_sizes, strict=True)
        ]
        replay(instructions, entries, [result[:, rows] for result in results])
    return [result.T for result in results]


def thread_buffer(function: ca.Function, points: int | None = None) -> Buffered:
    """Binding a buffer takes longer than most calls, so each thread keeps its latest ones."""
    buffers = vars(_Facts.of(function).per_thread).setdefault("buffers", {})
    if points not in buffers:
        if sum(filter(None, buffers)) >= _BUFFERED_POINTS:
            buffers.clear()
        buffers[points] = Buffered(function, points)
    return buffers[points]


def _by_map(function: ca.Function, arrays: list[Array], points: int) -> list[Array]:
    results = [np.empty((points, size)) for size in _Facts.of(function).output_sizes]
    batch = math.ceil(points / math.ceil(points / _MAP_BATCH)) if points else 1
    for first in range(0, points, batch):
        rows = slice(first, first + batch)
        buffered = thread_buffer(function, min(batch, points - first))
        for slot, array in zip(buffered.inputs, arrays, strict=True):
            slot[...] = array[rows] if array.ndim == 2 else array
        buffered.run_checked()
        for result, slot in zip(results, buffered.outputs, strict=True):
            result[rows] = slot
    return results
