"""LU factorisation of a sparse matrix of expressions, by Gaussian elimination in a given order.

The pivots are taken from the diagonal, without exchanging rows, and zeros stay zeros. `ca.solve`
would fill them in, and gives no access to the pivots or to the entries of the solution on the way.
"""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass

import casadi as ca

from epgcontrol.symbolic.expressions.building import stack

# The entries of a sparse row by column, or of a sparse column by row.
_SparseVector = dict[int, ca.SX]


def _unlimited(row: int, entry: ca.SX) -> ca.SX:
    return entry


@dataclass(frozen=True, eq=False)
class Factors:
    """The factors L and U of a matrix. Each mapping is keyed by the index of a pivot.

    `lower` holds the multipliers in the pivot's column, and `upper` the other entries in its row.
    `inverse_pivots` are what the rows are multiplied by. `pivots` stand in the order of the rows.
    """

    order: Sequence[int]
    lower: dict[int, _SparseVector]
    upper: dict[int, _SparseVector]
    inverse_pivots: dict[int, ca.SX]
    pivots: ca.SX

    def solve(self, vector: ca.SX, limit: Callable[[int, ca.SX], ca.SX] = _unlimited) -> ca.SX:
        """Return the matrix's inverse times `vector`, by forward and back substitution.

        `limit` takes a row and its entry of the solution, and returns the entry to go on with. The
        forward pass applies it too, to a provisional entry that ignores the later rows, before it
        passes that entry on to them.
        """
        values = ca.vertsplit(vector)
        for pivot in self.order:
            if not self.lower[pivot]:
                continue
            entry = values[pivot] * self.inverse_pivots[pivot]
            limited = limit(pivot, entry)
            passed_on = values[pivot] if limited is entry else limited / self.inverse_pivots[pivot]
            for row, multiplier in self.lower[pivot].items():
                values[row] = values[row] - multiplier * passed_on
        for row in reversed(self.order):
            known = sum(entry * values[column] for column, entry in self.upper[row].items())
            values[row] = limit(row, (values[row] - known) * self.inverse_pivots[row])
        return stack(values)


def factorise(matrix: ca.SX, order: Sequence[int], negative: Collection[int] = ()) -> Factors:
    """Eliminate along the diagonal, taking the rows in this `order`.

    In the rows `negative`, a positive pivot is used with its sign turned, as in a modified Cholesky
    factorisation. The `pivots` that are returned keep their signs.
    """
    rows = _sparse_rows(matrix)
    lower: dict[int, _SparseVector] = {pivot: {} for pivot in order}
    pivots = {}
    inverse_pivots = {}
    for position, pivot in enumerate(order):
        pivots[pivot] = rows[pivot].pop(pivot)
        if pivot in negative:
            inverse_pivots[pivot] = -1 / ca.fabs(pivots[pivot])
        else:
            inverse_pivots[pivot] = 1 / pivots[pivot]
        for row in order[position + 1 :]:
            if pivot not in rows[row]:
                continue
            multiplier = rows[row].pop(pivot) * inverse_pivots[pivot]
            lower[pivot][row] = multiplier
            for column, entry in rows[pivot].items():
                rows[row][column] = rows[row].get(column, 0) - multiplier * entry
    return Factors(
        order=order,
        lower=lower,
        upper=rows,
        inverse_pivots=inverse_pivots,
        pivots=stack([pivots[row] for row in sorted(order)]),
    )


def _sparse_rows(matrix: ca.SX) -> dict[int, _SparseVector]:
    rows: dict[int, _SparseVector] = {row: {} for row in range(matrix.size1())}
    row_indices, column_indices = matrix.sparsity().get_triplet()
    for row, column, entry in zip(row_indices, column_indices, matrix.nonzeros(), strict=True):
        rows[row][column] = ca.SX(entry)
    return rows
