"""Find a storage's coefficients by a linear program, against an adversary.

Both U and dU/dt are linear in the coefficients. The program maximises the margin t in

    dU/dt ≤ −t · Σ |rate of each term|          U ≥ t · Σ |term|

at the points that it knows, and the adversary adds those at which the solution does worst.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import linprog

from epgcontrol.storages.adversary import Adversary
from epgcontrol.storages.forms import StorageForm
from epgcontrol.support.aliases import Array
from epgcontrol.support.errors import SolverError

_MOST_ROUNDS = 150
# Shares of the program's margin: what a candidate has at known points, and must keep at new ones.
_AIMED, _KEPT = 0.6, 0.2
# That many thorough searches must find nothing, and more where they are cheap.
_CLEAN_SEARCHES = 3
# A solution with a thinner margin than this can fail in pockets that one search in ten finds. It
# must stand so many more.
_THIN_MARGIN = 2e-3
_CONFIRMING_SEARCHES = 48
# The status by which linprog says that not even a margin of 0 can be had.
_INFEASIBLE = 2


class Solution(NamedTuple):
    """`margin` is the least at any of the `samples` that these coefficients were tried at."""

    coefficients: Array
    margin: float
    samples: int


def solve_for_storage(form: StorageForm, adversary: Adversary) -> Solution | None:
    """None if the program shows that there is none, or the adversary never gives in."""
    count = form.term_count
    rows, coefficients = adversary.random_rows(50 + 2 * count), None
    for _ in range(_MOST_ROUNDS):
        best, margin = _widest_margin(rows, form.lowest_coefficients)
        if margin < form.family.least_margin:
            return None
        coefficients = best if coefficients is None else _toward(coefficients, best, rows, margin)
        rows = rows[np.argsort(np.maximum(rows @ best, rows @ coefficients))[-(100 + 6 * count) :]]
        adversary.samples, least = 0, float(-(rows @ coefficients).max())
        for search in range(1 + max(_CLEAN_SEARCHES, 120 // count)):
            found = adversary.worst_rows(coefficients, thorough=search > 0)
            margins = -found @ coefficients
            least, rows = min(least, margins.min()), np.vstack([rows, found[margins < margin]])
            if least < _KEPT * margin:
                break
        else:
            return Solution(coefficients, float(least), adversary.samples)
    return None


def is_refuted(solution: Solution, adversary: Adversary) -> bool:
    """Whether an adversary that had no part in finding a solution has a counterexample to it."""
    if solution.margin >= _THIN_MARGIN:
        return False
    for _ in range(_CONFIRMING_SEARCHES):
        rows = adversary.worst_rows(solution.coefficients, thorough=True)
        if (rows @ solution.coefficients).max() > 0:
            return True
    return False


def _widest_margin(rows: Array, lowest_coefficients: Array) -> tuple[Array, float]:
    count = rows.shape[1]
    result = linprog(
        np.r_[np.zeros(count), -1],
        A_ub=np.c_[rows, np.ones(len(rows))],
        b_ub=np.zeros(len(rows)),
        bounds=[(lowest, 1) for lowest in lowest_coefficients] + [(0, 1)],
        method="highs-ds",
        options={"presolve": False},
    )
    if result.status == _INFEASIBLE:
        return lowest_coefficients, 0.0
    if not result.success:
        raise SolverError(f"the linear program for the storage failed: {result.message}")
    return result.x[:-1], float(result.x[-1])


def _toward(last: Array, best: Array, rows: Array, margin: float) -> Array:
    """Go only as far as it takes: the program's own solutions jump from corner to corner."""
    before, after = rows @ last, rows @ best
    short = before > -_AIMED * margin
    share = ((before[short] + _AIMED * margin) / (before - after)[short]).max(initial=0)
    return last + min(share, 1) * (best - last)
