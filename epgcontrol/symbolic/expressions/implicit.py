"""The root of a system of equations, as an expression with exact derivatives.

An iteration inside CasADi finds the root, and is hidden from differentiation. Newton steps with the
Jacobian held fixed follow. They leave the value as it is, and each makes the derivatives of one
more order exact, at the cost of plain operations on which everything else in the package works.
The steps after the first have a factor of 1 that the iteration returns. They add nothing to a first
derivative but doubt, so interval arithmetic takes that factor as 0.
"""

import math
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple, Protocol
from weakref import WeakValueDictionary

import casadi as ca

from epgcontrol.support.aliases import Scalar
from epgcontrol.symbolic.expressions.building import function, jacobian, stack
from epgcontrol.symbolic.expressions.stop_gradient import stop_gradient

EXACT_ORDERS = 3
# Passing close by a double root takes about 60 steps, and the way on from there as many again.
MAX_ITERATIONS = 400
_ROOTS: "WeakValueDictionary[int, Root]" = WeakValueDictionary()


class Solve(Protocol):
    """Applies a matrix's inverse.

    `limit` takes a row and its entry of the solution, and returns the entry to go on with. It is
    applied in the elimination too, to the part of the entry that the later rows allow for.
    """

    def __call__(self, vector: ca.SX, limit: Callable[[int, ca.SX], ca.SX] = ...) -> ca.SX: ...


class Factors(NamedTuple):
    """`pivots` stand in the order of the matrix's rows."""

    solve: Solve
    pivots: ca.SX


def _unlimited(row: int, entry: ca.SX) -> ca.SX:
    return entry


def factorised(matrix: ca.SX, order: Sequence[int], negative: Collection[int] = ()) -> Factors:
    """Eliminate along the diagonal in this order, keeping zeros. `ca.solve` would fill them in.

    In the rows `negative`, a positive pivot is used with its sign turned, as in a modified Cholesky
    factorisation. The `pivots` that are returned keep their signs.
    """
    rows: list[dict[int, ca.SX]] = [{} for _ in order]
    for row, column, entry in zip(*matrix.sparsity().get_triplet(), matrix.nonzeros(), strict=True):
        rows[row][column] = ca.SX(entry)
    lower: dict[int, list[tuple[int, ca.SX]]] = {pivot: [] for pivot in order}
    pivots = {}
    inverses = {}
    for done, pivot in enumerate(order, 1):
        pivots[pivot] = rows[pivot].pop(pivot)
        inverses[pivot] = -1 / ca.fabs(pivots[pivot]) if pivot in negative else 1 / pivots[pivot]
        for row in (row for row in order[done:] if pivot in rows[row]):
            factor = rows[row].pop(pivot) * inverses[pivot]
            lower[pivot].append((row, factor))
            for column, entry in rows[pivot].items():
                rows[row][column] = rows[row].get(column, 0) - factor * entry

    def solve(vector: ca.SX, limit: Callable[[int, ca.SX], ca.SX] = _unlimited) -> ca.SX:
        values = ca.vertsplit(vector)
        for pivot in order:
            if not lower[pivot]:
                continue
            entry = values[pivot] * inverses[pivot]
            limited = limit(pivot, entry)
            passed_on = values[pivot] if limited is entry else limited / inverses[pivot]
            for row, factor in lower[pivot]:
                values[row] = values[row] - factor * passed_on
        for row in reversed(order):
            known = sum(entry * values[column] for column, entry in rows[row].items())
            values[row] = limit(row, (values[row] - known) * inverses[row])
        return stack(values)

    return Factors(solve, stack([pivots[row] for row in sorted(order)]))


class Root:
    """The root of `residual`, in `point`, for any `data`.

    `factorise` takes a Jacobian apart, exactly if its second argument is 0, and `advance` gives the
    next point and whether the present one will do, from the Jacobian. `finish` may touch up the
    point at which that ends.
    """

    def __init__(
        self,
        point: ca.SX,
        data: ca.SX,
        residual: ca.SX,
        factorise: Callable[[ca.SX, Scalar], Factors],
        advance: Callable[[ca.SX], tuple[ca.SX, ca.SX]],
        finish: Callable[[ca.SX], ca.SX],
    ) -> None:
        slopes, self._factorise = jacobian(residual, point), factorise
        self.residual = function("residual", [point, data], [residual])
        self.slopes = ca.Function("slopes", [point, data], [slopes])
        successor, is_last = advance(slopes)
        self.step = function("step", [point, data], [successor, is_last])
        self.finish = function("finish", [point], [finish(point)])
        # A Newton solver whose Jacobian is the identity is CasADi's only loop with an exit.
        state = ca.vertcat(point, ca.SX.sym("count"))
        change = ca.if_else(is_last, 0, ca.vertcat(point - successor, -1))
        identity = ca.Function(
            "step", [state, data], [ca.SX.eye(state.numel()), change], {"cse": True}
        )
        options = {"max_iter": MAX_ITERATIONS + 1, "abstol": 1e-300, "abstolStep": 1e-300}
        loop = ca.rootfinder(
            "loop",
            "fast_newton",
            function("change", [state, data], [state - stop_gradient(state - change)]),
            {**options, "jacobian_function": identity, "error_on_fail": False},
        )
        last = loop(ca.vertcat(point, 0), data)
        found = ca.if_else(last[-1] < MAX_ITERATIONS, self.finish(last[:-1]), math.nan)
        self.iterate = ca.Function("root", [point, data], [found, 1], {"never_inline": True})
        _ROOTS[hash(self.iterate)] = self

    def __call__(self, start: ca.SX, data: ca.SX) -> ca.SX:
        """The root that the iteration reaches from `start`, or NaN."""
        root, one = map(stop_gradient, self.iterate(stop_gradient(start), stop_gradient(data)))
        solve = self._factorise(self.slopes(root, stop_gradient(data)), one).solve
        residual = self.residual(root, data)
        root = root - solve(residual - stop_gradient(residual))
        for _ in range(EXACT_ORDERS - 1):
            root = root - one * solve(self.residual(root, data))
        return root


def root_behind(called: ca.Function) -> Root | None:
    """The root whose iteration this function is, if it is one."""
    return _ROOTS.get(hash(called))
