"""Recognise running totals, and turn them into new cases."""

from dataclasses import replace

import numpy as np
from scipy import stats
from scipy.ndimage import median_filter

from epgcontrol.estimation.case_data.counts import Counts
from epgcontrol.support.aliases import Array
from epgcontrol.support.text import show

# Shares of the steps from one entry to the next. Corrections make real totals fall in up to a tenth
# of the steps. New cases fall in about half, but hardly ever while they grow fast.
_MOST_FALLS = 0.15
_HARDLY_ANY_FALLS = 0.03
# The entries that it takes to judge a series at all, and to tell its corrections from noise.
_FEWEST_TO_JUDGE = 8
_FEWEST_TO_JUDGE_FALLS = 20
# A fall is gentle if it leaves more than this share of the count.
_GENTLE_FALL = 0.7
# Smaller counts often repeat themselves, and so seldom fall.
_FEWEST_CASES = 10
# A correction is so many standard deviations below the usual step, both by the scatter of the steps
# and by Poisson noise.
_FAR_OUTSIDE = 4
_SIGN_TEST_LEVEL = 1e-4


def checked_as_new_cases(name: str, counts: Counts) -> Counts:
    """Refuse counts that look like running totals, and add a note to those that might be."""
    started = counts.select(slice(np.argmax(counts.values > 0), None))
    values = started.values
    if len(values) < _FEWEST_TO_JUDGE or np.mean(np.diff(values) < 0) > _MOST_FALLS:
        return counts

    falls_like_a_total = _falls_like_a_total(started)
    if falls_like_a_total and _levels_off(values):
        raise ValueError(
            f"{name} looks cumulative: it rises from {show(values[0])} to {show(values.max())} and "
            "hardly ever falls. Pass cumulative=True; or cumulative='no' if these really are new "
            "cases."
        )
    # New cases that fall only at the end have passed their peak, and scarce ones are mostly zero.
    ends_at_the_top = values[-2:].max() == values.max()
    if falls_like_a_total or ends_at_the_top:
        return counts.with_note(
            "The counts hardly ever fall; if they are running totals, pass cumulative=True."
        )
    return counts


def _falls_like_a_total(counts: Counts) -> bool:
    """Whether the few falls are those of corrections, and not those of noise."""
    values = counts.values
    steps = np.diff(values)
    is_fall = steps < 0
    if is_fall.mean() <= _HARDLY_ANY_FALLS:
        return True
    if _has_peaked(values) or np.median(values) < _FEWEST_CASES:
        return False
    if np.median(np.diff(counts.firsts) / counts.lengths[1:]) > 1:
        return True  # New cases on such scattered dates would be refused anyway.
    if len(values) < _FEWEST_TO_JUDGE_FALLS:
        return False
    return _falls_stand_out(values) or _is_smoother_than_poisson(values)


def _has_peaked(values: Array) -> bool:
    """Whether the large counts fall only gently and in the last quarter, as a wave's top does."""
    steps = np.diff(values)
    falls = np.flatnonzero((steps < 0) & (values[:-1] > values.max() / 10))
    is_still_rising = (steps[-3:] > 0).all() and values[-1] == values.max()
    if len(falls) == 0 or is_still_rising:
        return False
    are_gentle = (values[falls + 1] > _GENTLE_FALL * values[falls]).all()
    return bool(are_gentle and falls[0] >= 0.75 * len(values))


def _falls_stand_out(values: Array) -> bool:
    """Whether nearly all falls lie far outside the scatter of the steps, as corrections do."""
    steps = np.diff(values)
    neighbours = np.arange(-4, 5) != 0
    usual_steps = median_filter(steps, footprint=neighbours, mode="mirror")
    residuals = (steps - usual_steps) / np.maximum(np.abs(usual_steps), 1)
    is_correction = residuals < -_FAR_OUTSIDE * stats.median_abs_deviation(
        residuals, scale="normal"
    )
    is_correction &= usual_steps - steps > _FAR_OUTSIDE * np.sqrt(2 * np.abs(values[:-1]))
    is_fall = steps < 0
    # A dip on one day of every week makes a seventh of the steps fall.
    return bool(is_fall.mean() < 1 / 8 and (is_fall & ~is_correction).mean() <= _HARDLY_ANY_FALLS)


def _is_smoother_than_poisson(values: Array) -> bool:
    """Whether a sign test finds the second differences smaller than those of Poisson counts.

    The second difference of independent counts has six times the variance of one count.
    """
    poisson_medians = stats.norm.ppf(0.75) * np.sqrt(6 * np.abs(values[1:-1]))
    is_smaller = np.abs(np.diff(values, n=2)) < poisson_medians
    return bool(stats.binom.sf(is_smaller.sum() - 1, len(is_smaller), 0.5) < _SIGN_TEST_LEVEL)


def _levels_off(values: Array) -> bool:
    """Whether the growth in the last quarter has slowed, or is slow in a long series.

    New cases can rise for long too, but then at a steady relative rate.
    """
    if np.ptp(values) == 0:
        return False
    quarters = np.linspace(0, len(values) - 1, 5).astype(int)
    growth = np.diff(np.log(np.maximum.accumulate(values)[quarters]))
    has_slowed = growth[-1] < 0.5 * growth[:-1].max()
    is_long_and_slow = len(values) > 30 and (values == values.round()).all() and growth[-1] < 1
    return bool(has_slowed or is_long_and_slow)


def refuse_many_falls(name: str, totals: Counts) -> None:
    falls = np.count_nonzero(np.diff(totals.values, prepend=0) < 0)
    if falls > max(2, _MOST_FALLS * len(totals)):
        raise ValueError(
            f"cumulative = True, but {name} falls {falls} times; pass cumulative=False for new "
            "cases."
        )


def differences(totals: Counts) -> Counts:
    """The new cases since the total before. The first total stays as it is."""
    firsts = np.append(totals.firsts[0], totals.ends[:-1])
    return replace(totals, firsts=firsts, values=np.diff(totals.values, prepend=0))


def first_total_is_a_count(new_cases: Counts) -> bool:
    """Whether the first total can be the cases of its own period, judged by the next few."""
    if len(new_cases) == 1:
        return True
    rates = new_cases.values / new_cases.lengths
    # A much larger one holds the cases from before the series began.
    is_small = rates[0] <= 3 * np.median(rates[1:4]) + 5
    # If reports come every few days, the first also covers more than its own day.
    is_as_long = np.median(new_cases.lengths[1:4]) < 2 * new_cases.lengths[0]
    return bool(is_small and (is_as_long or rates[0] == 0))
