"""Small dense quadratic programs, by the dual active-set solver DAQP that comes with CasADi."""

from functools import lru_cache
from typing import NamedTuple

import casadi as ca
import numpy as np

from epgcontrol.support.aliases import Array
from epgcontrol.support.errors import SolverError
from epgcontrol.symbolic.expressions.evaluation import evaluate

# A solver is built for each size, so the constraints are padded to a multiple of this.
_ROW_MULTIPLE = 32
# The constraint violation that DAQP is asked to stay below.
_PRIMAL_TOLERANCE = 1e-8
# A result with a larger constraint violation than this counts as a failure.
_MAX_VIOLATION = 1e-5
# DAQP gives up after this many iterations for each variable and each constraint.
_ITERATIONS_PER_DIMENSION = 20


class QuadraticSolution(NamedTuple):
    """The minimiser, and the Lagrange multiplier of each row of the constraints."""

    minimiser: Array
    multipliers: Array


def solve_quadratic_program(
    *, hessian: Array, gradient: Array, rows: Array, ceilings: Array, lower: Array, upper: Array
) -> QuadraticSolution:
    """Minimise  ½ d · hessian · d + gradient · d  over the vector d.

    The constraints are  rows · d ≤ ceilings  and  lower ≤ d ≤ upper.  Raises `SolverError` if the
    result violates the former.
    """
    row_count = len(rows)
    # Each added row says 0 ≤ 1.
    padding = _ROW_MULTIPLE - row_count % _ROW_MULTIPLE
    rows = np.pad(rows, ((0, padding), (0, 0)))
    ceilings = np.concatenate([ceilings, np.ones(padding)])

    solver = _solver(variable_count=len(gradient), row_count=len(rows))
    minimiser, multipliers = evaluate(
        solver, hessian.ravel(), gradient, rows.ravel(order="F"), ceilings, lower, upper
    )
    if not (rows @ minimiser <= ceilings + _MAX_VIOLATION).all():
        raise SolverError("a quadratic program was not solved.")
    return QuadraticSolution(minimiser.clip(lower, upper), np.maximum(multipliers[:row_count], 0))


@lru_cache(maxsize=64)
def _solver(variable_count: int, row_count: int) -> ca.Function:
    """Return DAQP as a function with the arguments and results of `solve_quadratic_program`."""
    sparsities = {
        "h": ca.Sparsity.dense(variable_count, variable_count),
        "a": ca.Sparsity.dense(row_count, variable_count),
    }
    max_iterations = _ITERATIONS_PER_DIMENSION * (variable_count + row_count)
    options = {
        "error_on_fail": False,
        "daqp": {"primal_tol": _PRIMAL_TOLERANCE, "iter_limit": max_iterations},
    }
    daqp = ca.conic("quadratic", "daqp", sparsities, options)

    hessian = ca.MX.sym("hessian", variable_count, variable_count)
    gradient = ca.MX.sym("gradient", variable_count)
    rows = ca.MX.sym("rows", row_count, variable_count)
    ceilings = ca.MX.sym("ceilings", row_count)
    lower = ca.MX.sym("lower", variable_count)
    upper = ca.MX.sym("upper", variable_count)
    solution = daqp(h=hessian, g=gradient, a=rows, lba=-np.inf, uba=ceilings, lbx=lower, ubx=upper)
    return ca.Function(
        "quadratic",
        [hessian, gradient, rows, ceilings, lower, upper],
        [solution["x"], solution["lam_a"]],
    )
