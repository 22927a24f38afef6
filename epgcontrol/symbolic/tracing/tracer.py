"""Turn a user's NumPy-style function into a CasADi function, and verify the result.

The method is tracing by operator overloading: the function runs on stand-ins, once for each way
through its `if` statements. The expression that comes out is compared with plain numeric calls, at
points found in every branch. Whatever the runs change is put back. Calling the function on CasADi's
own symbols would not do, since that can give a wrong expression without any error.
"""

import math
from collections.abc import Sequence
from itertools import cycle, islice
from typing import NamedTuple

import casadi as ca
import numpy as np

from epgcontrol.support.aliases import Array, NumpyCode
from epgcontrol.support.signals import raise_deferred
from epgcontrol.support.text import show
from epgcontrol.symbolic.expressions.building import function, stack
from epgcontrol.symbolic.expressions.evaluation import evaluate
from epgcontrol.symbolic.expressions.surfaces import SwitchingSurfaces
from epgcontrol.symbolic.expressions.switches import can_switch, switches_of
from epgcontrol.symbolic.tracing.branches import (
    MAX_BRANCHES,
    ExecutionPath,
    TraceError,
    current_path,
)
from epgcontrol.symbolic.tracing.numeric_call import ArgumentLayout, Point, call_numerically
from epgcontrol.symbolic.tracing.snapshots import Entry, MemoryState, Snapshot
from epgcontrol.symbolic.tracing.stand_ins import expression_of, leaves_of, stand_in

# Code that writes to a counter or a log must still give the same trace after this many calls.
_LONG_HISTORY = 3000
# The relative error that a trace may have at the caller's points.
_TOLERANCE = 1e-9
# The same at points next to a switch, where terms cancel and fewer digits agree.
_TOLERANCE_NEAR_SWITCH = 1e-5
# A value near zero is judged against this share of its median size over the points.
_SHARE_OF_MEDIAN = 1e-2
# The search for points in every branch looks at no more comparisons than this.
_MAX_COMPARISONS = 200
# The number of its starting points: a base, an addition for each branch, and an upper limit.
_BASE_STARTS = 48
_STARTS_PER_BRANCH = 16
_MAX_STARTS = 256
_SEARCH_ROUNDS = 4
# The relative distances from a switching surface at which it tries points. The far ones come first.
_DISTANCES_FROM_SURFACE = (1e-3, -1e-3, 1e-7, -1e-7)
# Last come the points on the surface, rounded to these decimals, for an `==` with a round number.
_DECIMALS_ON_SURFACE = 3


class HasMemory(TraceError):
    """The code remembers earlier calls, or draws random numbers."""


class _Trace(NamedTuple):
    """A traced `function`, and the column of all the `comparisons` that its code makes.

    `branch_number` is an expression for the way through the `if` statements that the arguments
    take, from 1 to `branch_count`.
    """

    function: ca.Function
    comparisons: ca.SX
    branch_number: ca.SX
    branch_count: int


class _Sample(NamedTuple):
    """The `values` of the code at a `point`, which the trace must match to within `tolerance`."""

    point: Point
    values: Array
    tolerance: float


def trace(
    code: NumpyCode, points: Sequence[Point], memory: Snapshot, written: dict[Entry, str]
) -> ca.Function:
    """Trace `code`, or raise `TraceError` with the likely cause.

    Each of `points` is a tuple of arguments from its domain. `memory` is a snapshot of the code,
    which the caller restores. What the code is seen to change is added to `written`, even if
    tracing fails. The function returned takes and gives flat column vectors.
    """
    tracer = _Tracer(code, ArgumentLayout(points[0]), memory, written)
    traced = tracer.trace_all_branches()
    branch_points = tracer.points_in_missed_branches(traced, points)
    tracer.refuse_memory(traced.function, [*points, *branch_points])
    _verify(traced.function, tracer.samples_at(points, branch_points))
    return traced.function


class _Tracer:
    """Runs one piece of code, on stand-ins and on numbers, and undoes what the runs change."""

    def __init__(
        self, code: NumpyCode, layout: ArgumentLayout, memory: Snapshot, written: dict[Entry, str]
    ) -> None:
        self._code = code
        self._layout = layout
        self._memory = memory
        self._written = written
        self._variables = [ca.SX.sym("argument", math.prod(shape)) for shape in layout.shapes]

    def trace_all_branches(self, state: MemoryState | None = None) -> _Trace:
        """Run every branch from one `state` of the memory, by default the user's own."""
        paths: list[ExecutionPath] = []
        branch_number, *values = ca.vertsplit(self._trace_subtree([], paths, state))
        try:
            traced = function("traced", self._variables, [stack(values)])
        except RuntimeError:  # The result holds a symbol that is not among the arguments.
            raise HasMemory("it keeps a value from one call to the next") from None
        comparisons = stack([comparison for path in paths for comparison in path.comparisons])
        return _Trace(traced, comparisons, branch_number, branch_count=len(paths))

    def _trace_subtree(
        self, planned: list[bool], paths: list[ExecutionPath], state: MemoryState | None
    ) -> ca.SX:
        """Run every path that begins with the `planned` decisions, and append each to `paths`.

        Return one expression for them all: the number of the branch, and below it the result.
        """
        if len(paths) == MAX_BRANCHES:
            raise TraceError(
                f"it has more than {MAX_BRANCHES} ways through its branches; "
                "use np.where, np.maximum or np.minimum"
            )
        path = ExecutionPath(planned)
        paths.append(path)
        result = ca.vertcat(len(paths), self._run_on_stand_ins(path, state))
        # That run took True at each decision past the plan. Now take False at each, the last first.
        for depth in reversed(range(len(planned), len(path.conditions))):
            otherwise = self._trace_subtree([*path.decisions[:depth], False], paths, state)
            if otherwise.shape != result.shape:
                raise TraceError("its branches return different numbers of values")
            result = ca.if_else(path.conditions[depth], result, otherwise)
        return result

    def _run_on_stand_ins(self, path: ExecutionPath, state: MemoryState | None) -> ca.SX:
        """Run the code along one path, put the memory back to `state`, and return the result."""
        token = current_path.set(path)
        try:
            with np.errstate(all="ignore"):
                result = self._code(*map(stand_in, self._variables, self._layout.shapes))
                expression = stack([expression_of(leaf) for leaf in leaves_of(result)])
        except Exception as error:
            raise_deferred()
            cause = f"on symbols it raises {type(error).__name__}: {error}"
            raise TraceError(path.refusal or cause) from error
        finally:
            current_path.reset(token)
            used_generator = self._undo_changes(state)
        if used_generator:
            raise HasMemory(f"it draws random numbers from {used_generator}")
        if path.refusal:
            raise TraceError(path.refusal)
        return expression

    def _run_on_numbers(self, point: Point) -> Array | None:
        """Return the code's result, or None outside its domain."""
        try:
            return call_numerically(self._code, point)
        except Exception:
            raise_deferred()
            return None

    def _undo_changes(self, state: MemoryState | None = None) -> str:
        """Put the memory back to `state`. Name a random generator that was used; empty if none."""
        changed_places = [place for place, _ in self._memory.changes(state)]
        if changed_places:
            self._written.update(self._memory.written())
            self._memory.restore(state)
        return next((place.name for place in changed_places if place.is_generator), "")

    def refuse_memory(self, traced: ca.Function, points: Sequence[Point]) -> None:
        """Raise unless the code traces to the same expression, whatever calls came before."""
        histories: list[list[Point]]
        if self._written:
            histories = [[point] for point in points]
            histories.append(list(islice(cycle(points), _LONG_HISTORY)))
        elif can_switch(traced):
            histories = [[]]  # No write was seen, so just trace it once more.
        else:
            return  # Code with no switch has one formula, which `_verify` checks at every point.
        for history in histories:
            if self._traces_alike_after(history, traced):
                continue
            if not self._written:
                raise HasMemory("it has memory or draws random numbers")
            names = list(dict.fromkeys(self._written.values()))
            raise HasMemory(f"it remembers earlier calls, in {show(names)}")
        if self._written:
            self._memory.restore()

    def _traces_alike_after(self, history: list[Point], traced: ca.Function) -> bool:
        """Call the code at these points, trace it again, and say whether that gives `traced`."""
        for point in history:
            self._run_on_numbers(point)
        try:
            again = self.trace_all_branches(self._memory.read())
        except TraceError:
            return False
        return again.function.serialize() == traced.serialize()

    def points_in_missed_branches(self, traced: _Trace, points: Sequence[Point]) -> list[Point]:
        """Find further points, in the branches and the sides of comparisons that `points` miss."""
        if traced.comparisons.is_empty():
            return []
        variables = stack(self._variables)
        comparisons = stack(ca.vertsplit(traced.comparisons)[:_MAX_COMPARISONS])
        is_in_branch = traced.branch_number == ca.DM(range(1, traced.branch_count + 1))
        cases = stack([is_in_branch, comparisons, ca.logic_not(comparisons)])
        cases_at = function("cases", [variables], [cases])

        rows = np.array([self._layout.pack(point) for point in points])
        is_missed = ~evaluate(cases_at, rows)[0].any(axis=0)
        if not is_missed.any():
            return []
        candidates = _points_near_switches(comparisons, variables, rows, traced.branch_count)
        if not len(candidates):
            return []
        hits = evaluate(cases_at, candidates)[0][:, is_missed] > 0
        first_hit_of_each_case = hits.argmax(axis=0)[hits.any(axis=0)]
        return [self._layout.unpack(row) for row in candidates[np.unique(first_hit_of_each_case)]]

    def samples_at(self, points: Sequence[Point], branch_points: list[Point]) -> list[_Sample]:
        """Call the code on numbers, at those of the points that are in its domain."""
        samples = []
        for group, tolerance in ((points, _TOLERANCE), (branch_points, _TOLERANCE_NEAR_SWITCH)):
            for point in group:
                values = self._run_on_numbers(point)
                if values is not None:
                    samples.append(_Sample(point, values, tolerance))
        self._undo_changes()
        return samples


def _points_near_switches(
    comparisons: ca.SX, variables: ca.SX, rows: Array, branch_count: int
) -> Array:
    """Starting from `rows`, find rows on and beside the surfaces where the comparisons change."""
    switches = switches_of(comparisons)
    if switches.is_empty():
        return rows[:0]
    start_count = min(_BASE_STARTS + _STARTS_PER_BRANCH * branch_count, _MAX_STARTS)
    starts = np.resize(rows, (start_count, rows.shape[1]))
    on_surfaces = SwitchingSurfaces(switches, variables).explore(starts, _SEARCH_ROUNDS)
    beside = [on_surfaces.moved_across(distance) for distance in _DISTANCES_FROM_SURFACE]
    return np.vstack([*beside, on_surfaces.points.round(_DECIMALS_ON_SURFACE)])


def _verify(traced: ca.Function, samples: list[_Sample]) -> None:
    """Raise unless the traced function gives every finite value of the samples."""
    if not any(np.isfinite(sample.values).all() for sample in samples):
        raise TraceError("it gives finite numbers at none of the points tried")
    by_argument = zip(*(sample.point for sample in samples), strict=True)
    arguments = [np.reshape(argument, (len(samples), -1)) for argument in by_argument]
    (traced_values,) = evaluate(traced, *arguments)
    if any(sample.values.shape != traced_values.shape[1:] for sample in samples):
        raise TraceError("it returns a different number of values for numbers and for symbols")

    expected = np.array([sample.values for sample in samples])
    is_finite = np.isfinite(expected)
    expected = np.where(is_finite, expected, 0)
    scales = np.abs(expected) + _SHARE_OF_MEDIAN * np.median(np.abs(expected), axis=0)
    tolerances = np.array([[sample.tolerance] for sample in samples])
    agrees = np.abs(traced_values - expected) <= tolerances * scales
    is_wrong = (is_finite & ~agrees).any(axis=1)
    if is_wrong.any():
        row = is_wrong.argmax()
        raise TraceError(
            f"at {show(samples[row].point)} it gives {show(samples[row].values)} but its trace "
            f"gives {show(traced_values[row])}; it must not depend on types, random numbers or "
            "earlier calls"
        )
