"""Find running totals that leave their course by one wrong step, and return to it by another.

A step is the difference of two totals. A lone wrong step is a backlog or a lasting correction, and
says nothing against the totals after it.
"""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from scipy.ndimage import find_objects, label, median_filter

from epgcontrol.estimation.case_data.counts import Counts
from epgcontrol.estimation.case_data.totals import differences
from epgcontrol.support.aliases import Array

# A total that is off by some number of cases is put right within so many entries.
_LONGEST_ERROR = 21
# Errors cancel if at most this share of the first is left.
_LEFT_OF_AN_ERROR = 0.5
# A total that is off by a factor may stay so for longer, if the factor's logarithm is above this.
_SMALLEST_LOG_FACTOR = 0.2
# A later step undoes the factor if at most this share of its logarithm is left.
_LEFT_OF_A_FACTOR = 0.3


class _Steps(NamedTuple):
    """How far each step is from the usual one: in cases, and as the log of a factor on the total.

    A step `is_wrong` if it is a fall or an outlier, and `is_large` if it is far above the usual.
    """

    errors: Array
    log_factors: Array
    is_wrong: Array
    is_large: Array


def wrong_spans(totals: Counts, outliers: Collection[int]) -> list[slice]:
    """The rows of each stretch of wrong totals. `outliers` are the rows of outlying steps."""
    # Once there have been cases, a total of zero stands for a blank.
    is_lost = (totals.values == 0) & (np.maximum.accumulate(totals.values) > 0)
    spans = [span for (span,) in find_objects(label(is_lost)[0])]

    new_cases = differences(totals)
    is_wrong = new_cases.values < 0
    is_wrong[list(outliers)] = True
    if is_wrong[1:].all():  # No sound step is left to judge the others by.
        return spans
    steps = _judged_steps(totals, new_cases, is_wrong)
    # Whether each step is still outside every span. The largest errors are paired first.
    is_free = np.ones(len(totals), dtype=bool)
    is_free[0] = False  # The first total has no course to leave.
    for row in sorted(np.flatnonzero(is_wrong).tolist(), key=lambda row: -abs(steps.errors[row])):
        pair = _with_its_partner(row, steps, is_free, is_fall=new_cases.values[row] < 0)
        if pair is not None and new_cases.values[pair].sum() >= 0:
            # A total that stood still just before was wrong already.
            stale = [zero for zero in new_cases.zeros_before(pair.start) if zero in outliers]
            start = max(min(stale, default=pair.start), 1)
            is_free[start : pair.stop] = False
            spans.append(slice(start, pair.stop - 1))
    return spans


def _judged_steps(totals: Counts, new_cases: Counts, is_wrong: Array) -> _Steps:
    """Compare each step with the usual one, which is a running median of the sound steps."""
    trusted = new_cases.select(np.flatnonzero(~is_wrong[1:]) + 1)
    rates = median_filter(trusted.values / trusted.lengths, size=5, mode="mirror")
    usual = np.interp(new_cases.middles, trusted.middles, rates) * new_cases.lengths
    errors = new_cases.values - usual
    # The error as a share of the total that was due. Adding one keeps the logarithms finite.
    due = totals.values - errors
    log_factors = np.log1p(totals.values.clip(0)) - np.log1p(due.clip(0))
    return _Steps(errors, log_factors, is_wrong, is_large=errors > 2 * usual + 5)


def _with_its_partner(row: int, steps: _Steps, is_free: Array, is_fall: bool) -> slice | None:
    """The steps from this wrong one to another that undoes it, if there is one."""
    # A fall is evidence by itself, so its partner need only be large.
    is_suspect = steps.is_wrong | steps.is_large if is_fall else steps.is_wrong
    distances = np.abs(np.arange(len(is_free)) - row)
    is_candidate = (is_suspect | (distances == 1)) & (steps.errors * steps.errors[row] < 0)

    # What each candidate leaves of the error, divided by the most that it may leave.
    leftovers = {}
    for other in np.flatnonzero(is_candidate).tolist():
        start = min(row, other)
        stop = max(row, other) + 1
        if not is_free[start:stop].all():
            continue
        leftover = np.inf
        if distances[other] <= _LONGEST_ERROR:
            leftover = abs(steps.errors[start:stop].sum() / steps.errors[row]) / _LEFT_OF_AN_ERROR
        if is_fall and abs(steps.log_factors[row]) > _SMALLEST_LOG_FACTOR:
            share = abs(1 + steps.log_factors[other] / steps.log_factors[row])
            leftover = min(leftover, share / _LEFT_OF_A_FACTOR)
        leftovers[start, stop] = leftover
    if not leftovers or min(leftovers.values()) >= 1:
        return None
    return slice(*min(leftovers, key=leftovers.__getitem__))
