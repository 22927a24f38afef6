"""Leave out the entries that are wrong, and name each of them in a note."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from epgcontrol.estimation.case_data.counts import Counts, written
from epgcontrol.estimation.case_data.outliers import (
    find_doubtful_ends,
    find_outliers,
    is_routine_zero,
)
from epgcontrol.estimation.case_data.totals import differences, first_total_is_a_count
from epgcontrol.estimation.case_data.wrong_totals import wrong_spans
from epgcontrol.support.aliases import Array


@dataclass(frozen=True)
class Screen:
    """What the screening is told, as days.

    Transmission changes on the `changes`. An entry that covers one of the `kept_days` is no
    outlier. The `suspect_days` have proved wrong in some group, so less evidence is needed there.
    """

    changes: Array
    kept_days: Array
    suspect_days: Array


class Screened(NamedTuple):
    """The counts that are left, and the last day of each entry that was found to be wrong."""

    counts: Counts
    wrong_days: Array


def screen_new_cases(counts: Counts, screen: Screen) -> Screened:
    counts = counts.without(counts.values < 0, "Negative counts were left out")
    counts, wrong_days = _without_outliers(counts, _outliers(counts, screen), screen)
    return Screened(_with_doubts_noted(counts, screen), wrong_days)


def screen_totals(totals: Counts, screen: Screen) -> Screened:
    """Turn running totals into screened new cases.

    A wrong total is left out as a blank is, so the next difference covers its days too.
    """
    is_wrong = np.zeros(len(totals), dtype=bool)
    # One wrong total can hide the next, so look again until none is found.
    while True:
        rows = np.flatnonzero(~is_wrong)
        remaining = totals.select(rows)
        new_cases = differences(remaining)
        outliers = _outliers_among_differences(new_cases, screen)
        for span in wrong_spans(remaining, outliers):
            if remaining.select(span).covers(screen.kept_days).any():
                # The step back to the right total must stay too.
                days = remaining.firsts[span.start : span.stop + 1]
                screen = replace(screen, kept_days=np.append(screen.kept_days, days))
            else:
                is_wrong[rows[span]] = True
        if not is_wrong[rows].any():
            break

    if is_wrong.any():
        wrong_rows = np.flatnonzero(is_wrong).tolist()
        entries = [f"{totals.period(row)} has {totals.values[row]:.0f}" for row in wrong_rows]
        note = _note("Totals that were wrong for a time", entries, totals.firsts[is_wrong])
        new_cases = new_cases.with_note(note)

    counts, wrong_days = _without_outliers(new_cases, outliers, screen)
    counts = _with_first_total_judged(counts, new_cases)
    is_fall = counts.values < 0
    counts = counts.with_note_on(counts.ends[is_fall] - 1, "Falls of the total were left out")
    counts = _with_doubts_noted(counts.select(~is_fall), screen)
    return Screened(counts, np.append(wrong_days, totals.ends[is_wrong] - 1))


def _with_first_total_judged(counts: Counts, new_cases: Counts) -> Counts:
    """Keep or drop the first total, with a note. `counts` are the `new_cases` less the outliers."""
    is_first = counts.firsts == new_cases.firsts[0]
    if not first_total_is_a_count(new_cases):
        return counts.without(is_first, "The first total covers an unknown time, and was left out")
    return counts.with_note_on(
        counts.firsts[is_first & (counts.values > 0)],
        "The first total was taken as the cases of its own period",
    )


def _outliers_among_differences(new_cases: Counts, screen: Screen) -> dict[int, float]:
    """The outliers by row, among those differences of totals that can be counts of new cases."""
    is_count = new_cases.values >= 0
    is_count[0] &= first_total_is_a_count(new_cases)
    rows = np.flatnonzero(is_count)
    outliers = _outliers(new_cases.select(rows), screen)
    return {int(rows[row]): expected for row, expected in outliers.items()}


def _outliers(counts: Counts, screen: Screen) -> dict[int, float]:
    """The outliers with their expected counts, and the zeros that a backlog makes up for."""
    outliers = find_outliers(counts, screen.changes, screen.suspect_days)
    for row, expected in list(outliers.items()):
        excess = counts.values[row] - expected
        zeros = counts.zeros_before(row)
        # A backlog explains the zeros only if it is large enough to hold their cases.
        if expected >= 1 and excess > 0.5 * expected * len(zeros):
            outliers = dict.fromkeys(zeros, expected) | outliers
    return dict(sorted(outliers.items()))


def _without_outliers(counts: Counts, outliers: dict[int, float], screen: Screen) -> Screened:
    is_kept = counts.covers(screen.kept_days)
    rows = [row for row in outliers if not is_kept[row]]
    is_dropped = np.isin(np.arange(len(counts)), rows)
    if rows:
        entries = [_described(counts, row, outliers[row]) for row in rows]
        counts = counts.with_note(_note("Outliers", entries, counts.ends[rows] - 1))
    return Screened(counts.select(~is_dropped), counts.ends[is_dropped] - 1)


def _with_doubts_noted(counts: Counts, screen: Screen) -> Counts:
    """Add notes on doubtful entries that stay: routine zeros, and a low first or last week."""
    counts = counts.with_note_on(
        counts.firsts[is_routine_zero(counts)],
        "Zeros on the same weekdays were fitted as counts, which widens the intervals. If the next "
        "report makes up for them, drop those rows and pass running totals with cumulative=True",
    )
    is_kept = counts.covers(screen.kept_days)
    for row, expected in find_doubtful_ends(counts, screen.changes).items():
        if not is_kept[row]:
            counts = counts.with_note(
                f"{_described(counts, row, expected)}. That may be chance, so it was kept; if it "
                "is wrong, make it blank."
            )
    return counts


def _described(counts: Counts, row: int, expected: float) -> str:
    text = f"{counts.period(row)} has {counts.values[row]:.0f} new cases for about {expected:.0f}"
    if counts.values[row] < expected and row in (0, len(counts) - 1):
        text += ", and may be incomplete"
    return text


def _note(what: str, entries: list[str], days: Array) -> str:
    keep = [written(day) for day in days] if len(days) <= 3 else True
    return (
        f"{what} were left out ({len(entries)}: {'; '.join(entries)}). If they are right, pass "
        f"keep={keep}."
    )
