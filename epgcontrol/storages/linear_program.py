"""Find a storage's coefficients by a linear program, against an adversary.

This is a cutting-plane method, also known as counterexample-guided synthesis. Both U and dU/dt are
linear in the coefficients. The program maximises the margin t in

    dU/dt ≤ −t · Σ |rate of each term|          U ≥ t · Σ |term|

at the points that it knows, and the adversary adds those at which the solution does worst. Each
inequality at each point is one *row*: row · coefficients ≤ −t.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import linprog

from epgcontrol.storages.adversary import Adversary
from epgcontrol.storages.forms import StorageForm
from epgcontrol.support.aliases import Array
from epgcontrol.support.errors import SolverError

_MOST_ROUNDS = 150
# The first program has the rows of this many random points, plus so many for each term.
_FIRST_POINTS = 50
_FIRST_POINTS_PER_TERM = 2
# Only this many of the tightest rows go on to the next round, plus so many for each term.
_KEPT_ROWS = 100
_KEPT_ROWS_PER_TERM = 6
# A candidate is moved until it has this fraction of the program's margin at the known points.
_AIMED_SHARE = 0.6
# It is accepted if it keeps this fraction at the new points that the adversary finds.
_REQUIRED_SHARE = 0.2
# At least this many thorough searches must find nothing.
_CLEAN_SEARCHES = 3
# Searches are cheap for a form with few terms, so it gets this number divided by its term count.
_SEARCHES_TIMES_TERMS = 120
# A solution with a thinner margin than this can fail in pockets that one search in ten finds.
_THIN_MARGIN = 2e-3
# It must therefore pass this many further searches.
_CONFIRMING_SEARCHES = 48
# The status by which linprog says that not even a margin of 0 can be had.
_INFEASIBLE = 2


class Solution(NamedTuple):
    """Coefficients that passed every search, their least margin, and the count of points tried."""

    coefficients: Array
    margin: float
    samples: int


def solve_for_storage(form: StorageForm, adversary: Adversary) -> Solution | None:
    """Return coefficients that make the form a storage, as far as the adversary can tell.

    The result is None if the program shows that there are none, or the adversary never gives in.
    """
    rows = adversary.random_rows(_FIRST_POINTS + _FIRST_POINTS_PER_TERM * form.term_count)
    kept_count = _KEPT_ROWS + _KEPT_ROWS_PER_TERM * form.term_count
    candidate = None
    for _ in range(_MOST_ROUNDS):
        optimum, margin = _widest_margin(rows, form.lowest_coefficients)
        if margin < form.family.least_margin:
            return None
        candidate = optimum if candidate is None else _step_toward(candidate, optimum, rows, margin)
        tightness = np.maximum(rows @ optimum, rows @ candidate)
        rows = rows[np.argsort(tightness)[-kept_count:]]
        adversary.samples = 0
        least_margin, rows = _challenge(candidate, adversary, rows, margin)
        if not least_margin < _REQUIRED_SHARE * margin:
            return Solution(candidate, least_margin, adversary.samples)
    return None


def is_refuted(solution: Solution, adversary: Adversary) -> bool:
    """Say whether a fresh adversary finds a counterexample. Only a thin margin is searched so."""
    if solution.margin >= _THIN_MARGIN:
        return False
    for _ in range(_CONFIRMING_SEARCHES):
        rows = adversary.worst_rows(solution.coefficients, thorough=True)
        if (rows @ solution.coefficients > 0).any():
            return True
    return False


def _challenge(
    candidate: Array, adversary: Adversary, rows: Array, margin: float
) -> tuple[float, Array]:
    """Search once quickly and then thoroughly, until the candidate fails or passes every search.

    `margin` is that of the linear program. Return the candidate's least margin, and the `rows`
    together with the new ones at which it has less than `margin`.
    """
    least_margin = float(-(rows @ candidate).max())
    thorough_searches = max(_CLEAN_SEARCHES, _SEARCHES_TIMES_TERMS // len(candidate))
    for search in range(1 + thorough_searches):
        new_rows = adversary.worst_rows(candidate, thorough=search > 0)
        margins = -new_rows @ candidate
        # fmin skips a NaN, so a point without a value cannot hide the counterexamples beside it.
        least_margin = float(np.fmin.reduce(margins, initial=least_margin))
        rows = np.vstack([rows, new_rows[margins < margin]])
        if least_margin < _REQUIRED_SHARE * margin:
            break
    return least_margin, rows


def _widest_margin(rows: Array, lowest_coefficients: Array) -> tuple[Array, float]:
    """Solve the linear program, whose unknowns are the coefficients and then the margin."""
    result = linprog(
        np.append(np.zeros(len(lowest_coefficients)), -1),
        A_ub=np.column_stack([rows, np.ones(len(rows))]),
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


def _step_toward(candidate: Array, optimum: Array, rows: Array, margin: float) -> Array:
    """Move the candidate toward the optimum, until it has the aimed margin at every row.

    It goes no further, because the program's own solutions jump from corner to corner.
    """
    before = rows @ candidate
    after = rows @ optimum
    aimed_margin = _AIMED_SHARE * margin
    falls_short = before > -aimed_margin
    needed_lengths = (before[falls_short] + aimed_margin) / (before - after)[falls_short]
    step_length = min(needed_lengths.max(initial=0), 1)
    return candidate + step_length * (optimum - candidate)
