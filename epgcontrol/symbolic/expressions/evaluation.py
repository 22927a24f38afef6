"""Evaluate CasADi functions on NumPy arrays, without CasADi's per-call conversions.

A plain call of a CasADi function spends nearly all its time on converting its arguments. Here a
function is bound once to arrays, which it then reads and writes in place. For many points at once,
`evaluate` takes CasADi's map of the function, or replays its instructions in NumPy.
"""

import math
import threading
from collections.abc import Callable
from typing import Any, TypeVar

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from epgcontrol.support.aliases import Array
from epgcontrol.support.errors import SolverError
from epgcontrol.support.signals import raise_deferred
from epgcontrol.symbolic.expressions.instructions import Instruction
from epgcontrol.symbolic.expressions.vectorised import replay, replayable_instructions

T = TypeVar("T")

# The most points in one batch. Batches bound the scratch memory, and the wait for Ctrl-C.
_MAP_BATCH = 256
_REPLAY_BATCH = 8192
# Replaying has a fixed cost for each instruction, which fewer points than this do not repay.
_MIN_POINTS_TO_REPLAY = 500
# To bound their memory, a thread drops a function's buffers when they hold this many points.
_MAX_BUFFERED_POINTS = 2048


class _ThreadBuffers(threading.local):
    """One thread's buffers for a function, by their number of points."""

    def __init__(self) -> None:
        self.by_points: dict[int | None, Buffered] = {}


class _FunctionCache:
    """What is slow to ask of a function or to build from it."""

    def __init__(self, function: ca.Function) -> None:
        self.input_sizes = [function.nnz_in(index) for index in range(function.n_in())]
        self.output_sizes = [function.nnz_out(index) for index in range(function.n_out())]
        self.maps_by_points: dict[int, ca.Function] = {}
        self.results_by_builder: dict[Callable[..., object], Any] = {}
        self.buffers = _ThreadBuffers()


def _cache_of(function: ca.Function) -> _FunctionCache:
    """Return a function's cache, which is kept on the function so that it goes when that does."""
    attributes = vars(function)
    if "cache" not in attributes:
        attributes["cache"] = _FunctionCache(function)
    return attributes["cache"]


def cached_on(function: ca.Function, build: Callable[[ca.Function], T]) -> T:
    """Return `build(function)`, which is computed only once for each function."""
    results = _cache_of(function).results_by_builder
    if build not in results:
        results[build] = build(function)
    return results[build]


class Buffered:
    """A function bound to fixed arrays: fill `inputs`, call `run`, read `outputs`.

    With `points`, each array has that many rows. It is for one thread, and can be neither copied
    nor pickled.
    """

    def __init__(self, function: ca.Function, points: int | None = None) -> None:
        cache = _cache_of(function)
        leading_shape = () if points is None else (points,)
        self.inputs = [np.zeros((*leading_shape, size)) for size in cache.input_sizes]
        self.outputs = [np.zeros((*leading_shape, size)) for size in cache.output_sizes]
        if points is not None and points > 1:
            if points not in cache.maps_by_points:
                cache.maps_by_points[points] = function.map(points)
            function = cache.maps_by_points[points]
        self._buffer, self.run = function.buffer()
        for index, array in enumerate(self.inputs):
            if array.size:
                self._buffer.set_arg(index, array.data)
        for index, array in enumerate(self.outputs):
            if array.size:
                self._buffer.set_res(index, array.data)

    def run_checked(self) -> None:
        """Call `run`, and raise if a callback or CasADi itself failed in it."""
        self.run()
        raise_deferred()
        if self._buffer.ret():
            raise SolverError("the evaluation of a function failed inside CasADi.")


def thread_buffer(function: ca.Function, points: int | None = None) -> Buffered:
    """Return this thread's `Buffered` for a function. Binding one takes longer than most calls."""
    buffers = _cache_of(function).buffers.by_points
    if points not in buffers:
        points_held = sum(count for count in buffers if count is not None)
        if points_held >= _MAX_BUFFERED_POINTS:
            buffers.clear()
        buffers[points] = Buffered(function, points)
    return buffers[points]


def evaluate(function: ca.Function, *arguments: ArrayLike) -> list[Array]:
    """Evaluate a function at one point or at many, and return its outputs.

    A 2-D argument holds one point in each row; any other is shared by all points. Each output
    has a row for each point, or is 1-D if no argument was 2-D. Matrices come column by column.
    """
    arrays = [np.asarray(argument, dtype=float) for argument in arguments]
    for array in arrays:
        if array.ndim == 2:
            return _at_many_points(function, arrays, points=len(array))
    return _at_one_point(function, arrays)


def _at_one_point(function: ca.Function, arrays: list[Array]) -> list[Array]:
    buffered = thread_buffer(function)
    for slot, array in zip(buffered.inputs, arrays, strict=True):
        slot[...] = array
    buffered.run_checked()
    return [slot.copy() for slot in buffered.outputs]


def _at_many_points(function: ca.Function, arrays: list[Array], points: int) -> list[Array]:
    if points >= _MIN_POINTS_TO_REPLAY:
        instructions = cached_on(function, replayable_instructions)
        if instructions:
            return _by_replay(function, instructions, arrays, points)
    return _by_map(function, arrays, points)


def _by_replay(
    function: ca.Function, instructions: list[Instruction], arrays: list[Array], points: int
) -> list[Array]:
    """Evaluate by replaying the instructions in NumPy, which wants a column for each point."""
    cache = _cache_of(function)
    results = [np.empty((size, points)) for size in cache.output_sizes]
    for first in range(0, points, _REPLAY_BATCH):
        batch = slice(first, first + _REPLAY_BATCH)
        arguments = [
            array[batch].T if array.ndim == 2 else np.full(size, array)
            for array, size in zip(arrays, cache.input_sizes, strict=True)
        ]
        replay(instructions, arguments, [result[:, batch] for result in results])
    return [result.T for result in results]


def _by_map(function: ca.Function, arrays: list[Array], points: int) -> list[Array]:
    """Evaluate by CasADi's map, in batches of nearly equal size."""
    results = [np.empty((points, size)) for size in _cache_of(function).output_sizes]
    if points == 0:
        return results
    batch_count = math.ceil(points / _MAP_BATCH)
    batch_size = math.ceil(points / batch_count)
    for first in range(0, points, batch_size):
        batch = slice(first, first + batch_size)
        buffered = thread_buffer(function, min(batch_size, points - first))
        for slot, array in zip(buffered.inputs, arrays, strict=True):
            slot[...] = array[batch] if array.ndim == 2 else array
        buffered.run_checked()
        for result, slot in zip(results, buffered.outputs, strict=True):
            result[batch] = slot
    return results
