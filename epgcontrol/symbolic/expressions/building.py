"""Build and differentiate CasADi expressions, and make functions of them."""

from collections.abc import Sequence

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from epgcontrol.support.aliases import Array, Scalar


def column(value: ca.SX | ArrayLike) -> ca.SX:
    """Return numbers as a flat column expression, and an expression as it is."""
    if isinstance(value, ca.SX):
        return value
    return ca.SX(np.ravel(value).astype(float))


def stack(items: Sequence[Scalar]) -> ca.SX:
    """Join expressions into one column, even if there are none."""
    return ca.vertcat(ca.SX(0, 1), *items)


def split(vector: ca.SX, sizes: Sequence[int]) -> list[ca.SX]:
    """Cut a column into consecutive pieces of these sizes, some of which may be 0."""
    offsets = np.cumsum([0, *sizes]).tolist()
    return list(ca.vertsplit(vector, offsets))


def sparse(matrix: Array) -> ca.DM:
    """Convert a matrix so that its zeros are structural, and so carry no dependence."""
    columns, rows = np.nonzero(matrix.T)  # CasADi stores a matrix column by column.
    pattern = ca.Sparsity.triplet(*matrix.shape, rows.tolist(), columns.tolist())
    return ca.DM(pattern, matrix[rows, columns].astype(float).tolist())


def function(name: str, inputs: Sequence[ca.SX], outputs: Sequence[Scalar]) -> ca.Function:
    """Make a function with dense outputs, which `Buffered` needs, and no repeated subexpression."""
    dense_outputs = [ca.densify(ca.SX(output)) for output in outputs]
    return ca.Function(name, list(inputs), dense_outputs, {"cse": True})


def derivative(expression: ca.SX, variable: ca.SX, direction: Scalar = 1.0) -> ca.SX:
    """Return the directional derivative: the Jacobian by `variable`, times `direction`.

    It is taken in forward mode, because reverse mode lets a NaN in an untaken branch through.
    """
    if variable.is_empty():
        return ca.SX.zeros(expression.shape)
    return ca.jtimes(expression, variable, ca.SX(direction))


def jacobian(expression: ca.SX, variable: ca.SX) -> ca.SX:
    """Return the Jacobian by `variable`, taken in forward mode for the reason in `derivative`."""
    return ca.jacobian(expression, variable, {"allow_reverse": False})
