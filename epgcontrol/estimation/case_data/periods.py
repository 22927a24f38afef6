"""Decide which days each count covers: its own day, a week, or the days since the last report."""

from dataclasses import replace

import numpy as np

from epgcontrol.estimation.case_data.counts import Counts, date_of, written
from epgcontrol.estimation.case_data.date_advice import AS_MONTHS
from epgcontrol.support.aliases import Array

_SINCE_THE_LAST = (
    "If each covers the days since the last, put the oldest row first, use "
    "`cases = cases.astype(float).cumsum()` and pass cumulative=True"
)
# If the median spacing is above this, each count hardly covers only its own date.
_FAR_APART = 3
# In standard errors: how clearly the counts must show whether they grow with the gap before them.
_CLEARLY = 3.0


def without_repeats(name: str, counts: Counts, labels_differ: bool) -> Counts:
    """Keep equal rows once, and refuse different counts for one date.

    `labels_differ` says that one date has several labels, such as different times of day.
    """
    is_repeat = np.append(False, np.diff(counts.firsts) == 0)
    is_equal = np.isclose(counts.values, np.roll(counts.values, 1), 0, 0, equal_nan=True)
    conflicts = counts.firsts[is_repeat & ~is_equal]
    if len(conflicts):
        by_date = "pd.to_datetime(cases.index).date" if labels_differ else "cases.index"
        raise ValueError(
            f"{name} has several different counts for {written(conflicts[0])}. Select one region "
            f"or age group; or add them up with `cases = cases.astype(float).groupby({by_date})"
            ".sum(min_count=1)`; or keep the latest with "
            f"`cases = cases.groupby({by_date}).last()`."
        )
    return counts.without(is_repeat, "Repeated rows were kept once")


def as_weeks_if_weekly(name: str, counts: Counts, week: str | None, are_totals: bool) -> Counts:
    """Turn dates that are whole weeks apart into weeks, which they start or end as `week` says."""
    gaps = np.diff(counts.firsts)
    if len(gaps) == 0 or (gaps % 7).any():
        if week is not None:
            raise ValueError(
                f"week = {week!r}, but the dates of {name} are not whole weeks apart; leave it "
                "out, or correct them."
            )
        return counts
    # A running total takes in all the days since the last, however many they are.
    if gaps.min() > 7 and not are_totals:
        raise ValueError(
            f"{name} has dates {gaps.min()} days apart, so it is not clear what each count covers. "
            f"{_SINCE_THE_LAST} and week='end'."
        )
    if week is None:
        raise ValueError(
            f"{name} is weekly, on dates such as {written(counts.firsts[0])}. Say whether "
            "those are a week's first day or its last, with week='start' or week='end'."
        )
    firsts = counts.firsts - 6 if week == "end" else counts.firsts
    return replace(counts, firsts=firsts, ends=firsts + 7)


def absent_days(counts: Counts) -> Array:
    """The first days of the periods that have no row."""
    step = int(np.median(counts.lengths))
    gaps = zip(counts.ends[:-1].tolist(), counts.firsts[1:].tolist(), strict=True)
    return np.array([day for start, stop in gaps for day in range(start, stop, step)], dtype=int)


def with_absent_as_zero(counts: Counts) -> Counts:
    added = absent_days(counts)
    firsts = np.append(counts.firsts, added)
    values = np.append(counts.values, np.zeros(len(added)))
    order = np.argsort(firsts)
    ends = np.append(firsts[order][1:], counts.ends[-1])
    filled = Counts(firsts[order], ends, values[order], counts.notes)
    return filled.with_note_on(added, "Absent dates count as having no cases")


def refuse_unclear_periods(name: str, counts: Counts) -> None:
    """Refuse counts on plain dates if each may cover the whole gap before it."""
    # A spacing is the time since the entry before, in the entry's own lengths: 1 means no gap.
    spacings = np.diff(counts.firsts) / counts.lengths[1:]
    # Daily reports often give way to weekly ones.
    starts_weekly = (spacings[:-2] == 7) & (spacings[1:-1] == 7) & (spacings[2:] == 7)
    is_far_apart = np.median(spacings) > _FAR_APART
    if not (starts_weekly.any() or is_far_apart or _may_cover_the_gaps(counts, spacings)):
        return

    dates = [date_of(day) for day in counts.firsts]
    if len({date.day for date in dates}) == 1 or all(date_of(end).day == 1 for end in counts.ends):
        raise ValueError(f"{name} has one date in each month. {AS_MONTHS}")
    row = starts_weekly.argmax() if starts_weekly.any() else (spacings > 1).argmax()
    raise ValueError(
        f"{name} has gaps between its counts, from {written(counts.firsts[row])} on, so it is not "
        f"clear what each covers. {_SINCE_THE_LAST}. If they are running totals already, "
        "just pass cumulative=True. If the dates without a row had no cases, pass absent='zero'. "
        "If the gaps are unknown, say what each count covers with a PeriodIndex, such as "
        "cases.to_period('D')."
    )


def _may_cover_the_gaps(counts: Counts, spacings: Array) -> bool:
    """Whether the counts may cover the gaps before them; if they do, they grow with the gap."""
    if np.count_nonzero(spacings > 1) < 3:
        return False
    exponent, error = _growth_with_the_gap(counts, spacings)
    # A weekday pattern alone can give an exponent of about a half.
    if exponent > max(0.5 + _CLEARLY * error / 2, _CLEARLY * error):
        return True
    # Reports on fixed weekdays, or on every other day, get no benefit of the doubt.
    weekdays = np.unique(counts.firsts % 7)
    is_schedule = np.ptp(spacings) == 0 or (len(weekdays) <= 4 and len(counts) >= 2 * len(weekdays))
    is_clearly_single = exponent < min(0.5, 1 - _CLEARLY * error)
    return bool(is_schedule and counts.lengths.max() == 1 and not is_clearly_single)


def _growth_with_the_gap(counts: Counts, spacings: Array) -> tuple[float, float]:
    """The exponent p in count ∝ spacing^p, by least squares, and its standard error."""
    times = counts.middles[1:]
    log_counts = _excess_over_neighbours(times, np.log(counts.values[1:].clip(0) + 0.5))
    log_spacings = _excess_over_neighbours(times, np.log(spacings))
    variation = log_spacings @ log_spacings
    if len(log_counts) < 4 or variation < 1e-9:
        return 0.0, np.inf
    exponent = log_spacings @ log_counts / variation
    residuals = log_counts - exponent * log_spacings
    # The factor allows for neighbouring residuals, which share their noise.
    return exponent, np.sqrt(2 * np.mean(residuals**2) / variation)


def _excess_over_neighbours(times: Array, values: Array) -> Array:
    """Each inner value less the line through its two neighbours, which removes the trend."""
    share = (times[1:-1] - times[:-2]) / (times[2:] - times[:-2])
    return values[1:-1] - (1 - share) * values[:-2] - share * values[2:]
