"""Turn a user's NumPy-style function into a CasADi function, and verify the result.

The function runs on stand-ins, once for each way through its `if` statements. The expression that
comes out is compared with plain numeric calls, at points found in every branch. Whatever the runs
change is put back.
"""

import math
from collections.abc import Hashable, Sequence
from contextlib import nullcontext, suppress
from itertools import cycle, islice
from typing import NamedTuple

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from epgcontrol.support.aliases import Array, NumpyCode
from epgcontrol.support.signals import raise_deferred
from epgcontrol.support.text import show
from epgcontrol.symbolic.expressions.building import function, stack
from epgcontrol.symbolic.expressions.evaluation import evaluate
from epgcontrol.symbolic.expressions.switches import Surfaces, can_switch, switches_of
from epgcontrol.symbolic.tracing.numeric_call import call_numerically, leaves_of
from epgcontrol.symbolic.tracing.snapshots import Snapshot
from epgcontrol.symbolic.tracing.symbols import (
    MAX_BRANCHES,
    Path,
    TraceError,
    current_path,
    expression_of,
    stand_in,
)

Point = Sequence[ArrayLike]
Written = dict[tuple[int, Hashable], str]

# Code that writes to a counter or a log must trace alike after this many calls.
_LONG_RUN = 3000
_MOST_TESTS = 200


class Stateful(TraceError):
    """The code has memory, or draws random numbers."""


class _Trace(NamedTuple):
    """`branch` numbers the way through the `if` statements, of which there are `branches`."""

    function: ca.Function
    branch: ca.SX
    branches: int
    tests: ca.SX


def trace(
    code: NumpyCode,
    points: Sequence[Point],
    memory: Snapshot | None = None,
    written: Written | None = None,
) -> ca.Function:
    """Trace `code`, or raise `TraceError` with the likely cause.

    Each of `points` is a tuple of arguments (numbers and arrays) from its domain. The function
    returned takes and gives flat column vectors. A caller that passes `memory` puts it back, and
    `written` gets what the code was seen to change.
    """
    with nullcontext(memory) if memory else Snapshot(code) as memory:
        tracer = _Tracer(code, points[0], memory, {} if written is None else written)
        first = tracer.explore()
        further = tracer.points_in_every_branch(first, points)
        tracer.refuse_memory(first, [*points, *further])
        tracer.verify(first.function, points, further)
    return first.function


class _Tracer:
    def __init__(self, code: NumpyCode, point: Point, memory: Snapshot, written: Written) -> None:
        self._code, self._memory, self._written = code, memory, written
        self._shapes = [np.shape(argument) for argument in point]
        self._variables = [ca.SX.sym("argument", math.prod(shape)) for shape in self._shapes]

    def explore(self, state: list[object] | None = None) -> _Trace:
        """Run every branch from one state of the memory, by default the user's own."""
        paths: list[Path] = []

        def follow(planned: list[bool]) -> ca.SX:
            if len(paths) == MAX_BRANCHES:
                raise TraceError(
                    f"it has more than {MAX_BRANCHES} ways through its branches; "
                    "use np.where, np.maximum or np.minimum"
                )
            paths.append(path := Path(planned))
            result = ca.vertcat(len(paths), self._run(path, state))
            for depth in reversed(range(len(planned), len(path.conditions))):
                otherwise = follow([*path.decisions[:depth], False])
                if otherwise.shape != result.shape:
                    raise TraceError("its branches return different numbers of values")
                result = ca.if_else(path.conditions[depth], result, otherwise)
            return result

        branch, *values = ca.vertsplit(follow([]))
        try:
            traced = function("traced", self._variables, [stack(values)])
        except RuntimeError:
            raise Stateful("it keeps a value from one call to the next") from None
        return _Trace(traced, branch, len(paths), stack([t for path in paths for t in path.tests]))

    def _run(self, path: Path, state: list[object] | None) -> ca.SX:
        token = current_path.set(path)
        try:
            with np.errstate(all="ignore"):
                result = self._code(*map(stand_in, self._variables, self._shapes))
                expression = stack(list(map(expression_of, leaves_of(result))))
        except Exception as error:
            raise_deferred()
            cause = f"on symbols it raises {type(error).__name__}: {error}"
            raise TraceError(path.refusal or cause) from error
        finally:
            current_path.reset(token)
            drawn_from = self._put_back(state)
        if drawn_from:
            raise Stateful(f"it draws random numbers from {drawn_from}")
        if path.refusal:
            raise TraceError(path.refusal)
        return expression

    def _put_back(self, state: list[object] | None = None) -> str:
        """Undo a call, and name the random generator that it used, if any."""
        changed = [place for place, _ in self._memory.changes(state)]
        if changed:
            self._written |= self._memory.written()
            self._memory.restore(state)
        return next((place.name for place in changed if place.is_generator), "")

    def refuse_memory(self, first: _Trace, points: Sequence[Point]) -> None:
        """Raise unless the code traces to the same expression, whatever calls came before."""
        # Without a switch, every point that is verified shows all that the code does.
        histories: list[Sequence[Point]] = [[]] if can_switch(first.function) else []
        if self._written:
            histories = [*([point] for point in points), list(islice(cycle(points), _LONG_RUN))]
        for history in histories:
            for point in history:
                self._numbers_at(point)
            try:
                same = self.explore(self._memory.read()).function.serialize()
            except TraceError:
                same = None
            if same != first.function.serialize():
                names = show(list(dict.fromkeys(self._written.values())))
                raise Stateful(
                    f"it remembers earlier calls, in {names}"
                    if self._written
                    else "it has memory or draws random numbers"
                )
        if self._written:
            self._memory.restore()

    def _numbers_at(self, point: Point) -> Array | None:
        """The code's result, or None outside its domain."""
        with suppress(Exception):
            return call_numerically(self._code, point)
        raise_deferred()
        return None

    def points_in_every_branch(self, found: _Trace, points: Sequence[Point]) -> list[Point]:
        """Further points, for the branches and the sides of comparisons that `points` miss."""
        if found.tests.is_empty():
            return []
        variables, tests = stack(self._variables), stack(ca.vertsplit(found.tests)[:_MOST_TESTS])
        marks = [found.branch == ca.DM(range(1, found.branches + 1)), tests, ca.logic_not(tests)]
        reached = function("reached", [variables], [stack(marks)])
        rows = np.array([np.concatenate([[], *point], axis=None) for point in points])
        missed = ~evaluate(reached, rows)[0].any(axis=0)
        if not missed.any() or (switches := switches_of(tests)).is_empty():
            return []
        starts = np.resize(rows, (16 * min(found.branches + 3, 16), rows.shape[1]))
        places, across, _ = Surfaces(switches, variables).wander(starts, rounds=4)
        # Far from the surface first; on it only where the numbers are round, for an `==`.
        offsets = (1e-3, -1e-3, 1e-7, -1e-7)
        rows = np.vstack([*(places + offset * across for offset in offsets), places.round(3)])
        hits = evaluate(reached, rows)[0][:, missed] > 0
        chosen = rows[np.unique(hits.argmax(axis=0)[hits.any(axis=0)])] if len(rows) else rows
        ends = np.cumsum([variable.numel() for variable in self._variables])[:-1]
        return [list(map(np.reshape, np.split(row, ends), self._shapes)) for row in chosen]

    def verify(self, traced: ca.Function, points: Sequence[Point], further: list[Point]) -> None:
        expected, usable = [], []
        # Next to a switch, terms cancel and fewer digits agree.
        for point, tolerance in [*((p, 1e-9) for p in points), *((p, 1e-5) for p in further)]:
            if (values := self._numbers_at(point)) is not None:
                expected.append(values)
                usable.append((point, tolerance))
        self._put_back()
        if not any(np.isfinite(values).all() for values in expected):
            raise TraceError("it gives finite numbers at none of the points tried")
        tried, tolerances = zip(*usable, strict=True)
        columns = [np.reshape(column, (len(tried), -1)) for column in zip(*tried, strict=True)]
        (found,) = evaluate(traced, *columns)
        if any(values.shape != found.shape[1:] for values in expected):
            raise TraceError("it returns a different number of values for numbers and for symbols")
        finite = np.isfinite(expected)
        wanted = np.where(finite, expected, 0)
        allowed = np.c_[list(tolerances)] * (np.abs(wanted) + 1e-2 * np.median(np.abs(wanted), 0))
        for row in np.flatnonzero((finite & ~(np.abs(found - wanted) <= allowed)).any(axis=1)):
            raise TraceError(
                f"at {show(tried[row])} it gives {show(expected[row])} but its trace gives "
                f"{show(found[row])}; it must not depend on types, random numbers or earlier calls"
            )
