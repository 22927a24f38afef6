"""Small dense quadratic programs, by the active-set solver DAQP that comes with CasADi."""

from functools import lru_cache

import casadi as ca
import numpy as np

from epgcontrol.support.aliases import Array
from epgcontrol.support.errors import SolverError
from epgcontrol.symbolic.expressions.evaluation import evaluate

# A solver is built for each size, so the rows are padded to a multiple of this.
_ROWS = 32


def least_quadratic(
    curvature: Array, slope: Array, rows: Array, ceilings: Array, bounds: tuple[Array, Array]
) -> tuple[Array, Array]:
    """Minimise ½ d'H d + g'd with rows · d ≤ ceilings. Return d and the rows' multipliers."""
    count = len(rows)
    padding = _ROWS - count % _ROWS
    rows, ceilings = np.pad(rows, ((0, padding), (0, 0))), np.r_[ceilings, np.ones(padding)]
    solver = _solver(len(slope), len(rows))
    step, multipliers = evaluate(
        solver, curvature.ravel(), slope, rows.ravel("F"), ceilings, *bounds
    )
    if not (rows @ step <= ceilings + 1e-5).all():
        raise SolverError("a quadratic program was not solved.")
    return step.clip(*bounds), np.maximum(multipliers[:count], 0)


@lru_cache(maxsize=64)
def _solver(size: int, count: int) -> ca.Function:
    shapes = {"h": ca.Sparsity.dense(size, size), "a": ca.Sparsity.dense(count, size)}
    options = {
        "error_on_fail": False,
        "daqp": {"primal_tol": 1e-8, "iter_limit": 20 * (size + count)},
    }
    sizes = {
        "h": (size, size),
        "g": (size,),
        "a": (count, size),
        "uba": (count,),
        "lbx": (size,),
        "ubx": (size,),
    }
    given = {name: ca.MX.sym(name, *shape) for name, shape in sizes.items()}
    found = ca.conic("quadratic", "daqp", shapes, options)(**given, lba=-np.inf)
    return ca.Function("quadratic", list(given.values()), [found["x"], found["lam_a"]])
