"""From a Series of reported cases, as it comes from a file, to counts over known periods."""

import re
from dataclasses import dataclass, field

import numpy as np

from epgcontrol.estimation.dates import is_swapped, read_dates, written
from epgcontrol.support.aliases import Array, Numbers
from epgcontrol.support.optional import import_extra
from epgcontrol.support.text import show
from epgcontrol.support.validation import refuse_unknown

_BLANKS = {"", "-", "–", ".", "..", "na", "n/a", "nan", "null", "none"}
_GROUPED = re.compile(r"[-+]?\d{1,3}(?:([,.'’\s])\d{2,3})(?:\1\d{2,3})*(?<=\d{3})(?:\.0+)?")


@dataclass
class Counts:
    """Each of the `values` covers the days from one of `firsts` to before one of `ends`.

    `notes` say what was done to the series.
    """

    firsts: Array
    ends: Array
    values: Array
    notes: list[str] = field(default_factory=list)

    def note(self, days: Array, what: str) -> None:
        if len(days):
            listed = ", ".join(map(written, days[:3])) + ", ..." * (len(days) > 3)
            self.notes.append(f"{what} ({len(days)}: {listed}).")

    def drop(self, rows: Array, what: str) -> None:
        self.note(self.firsts[rows], what)
        self.firsts = self.firsts[~rows]
        self.ends = self.ends[~rows]
        self.values = self.values[~rows]


def read_counts(
    name: str, series: Numbers, cumulative: bool | str, week: str | None, absent: str
) -> Counts:
    refuse_unknown("value of week:", [week or "start"], ["start", "end"])
    refuse_unknown("value of absent:", [absent], ["missing", "zero"])
    if cumulative not in (True, False, "no"):
        raise ValueError(
            f"cumulative = {show(cumulative)} is neither True, False nor 'no'; pass one."
        )
    if len(series) < 3:
        raise ValueError(f"{name} has {len(series)} entries; pass at least 3.")
    firsts, ends = read_dates(name, list(series.index))
    if ends is None and is_swapped(firsts):
        raise ValueError(
            f"{name} has dates in which day and month seem to have been swapped wherever both are "
            "12 or less. Leave them as text, or parse them with format=."
        )
    order = np.argsort(firsts, kind="stable")
    counts = Counts(
        firsts[order], (firsts + 1 if ends is None else ends)[order], _numbers(name, series)[order]
    )
    _drop_repeats(name, counts)
    if ends is None:
        _place_weeks(name, counts, week, cumulative is True)
    if absent == "zero" and cumulative is not True:
        _fill(counts)
    counts.note(
        _absent(counts),
        "Absent dates are taken in by the next total"
        if cumulative is True
        else "Absent dates count as unknown; pass absent='zero' if they had no cases",
    )
    counts.drop(np.isnan(counts.values), "Blank entries were left out")
    if len(counts.values) < 3 or not counts.values.max() > 0:
        raise ValueError(
            f"{name} has the counts {show(counts.values)}; pass at least 3, with some cases."
        )
    if cumulative is True:
        _take_differences(name, counts)
    else:
        _refuse_mixed_periods(name, counts)
        if cumulative is False:
            _refuse_totals(name, counts)
    counts.drop(
        counts.values < 0,
        "Falls of the total were left out"
        if cumulative is True
        else "Negative counts were left out",
    )
    return counts


def _numbers(name: str, series: Numbers) -> Array:
    pandas = import_extra("pandas")

    def number(entry: Numbers) -> float:
        if not isinstance(entry, str):
            return np.nan if pandas.isna(entry) else float(entry)
        text = entry.strip().replace("−", "-")
        if text.lower() in _BLANKS:
            return np.nan
        if match := _GROUPED.fullmatch(text):
            return float(text.replace(match[1], ""))
        return float(text)

    try:
        values = np.array(list(map(number, series)))
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name} has an entry that is no count ({error}); correct it, or make it blank."
        ) from None
    known = values[~np.isnan(values)]
    # Expected counts from a model have many decimals; a file's means and rates have few.
    if np.isinf(known).any() or (
        (known != known.round()).any() and np.allclose(known, known.round(3), rtol=1e-12, atol=0)
    ):
        raise ValueError(
            f"{name} has {show(known[(known != known.round()) | np.isinf(known)])}, which are no "
            "whole counts. Pass the counts themselves, and no mean or rate; if the dot separates "
            "thousands, read the file with thousands='.'."
        )
    return values


def _drop_repeats(name: str, counts: Counts) -> None:
    again = np.r_[False, np.diff(counts.firsts) == 0]
    before = np.roll(counts.values, 1)
    if (differs := again & ~np.isclose(counts.values, before, 0, 0, equal_nan=True)).any():
        raise ValueError(
            f"{name} has several different counts for {written(counts.firsts[differs][0])}. Select "
            "one region or age group, or add them up with groupby(level=0).sum(), or keep the "
            "latest with groupby(level=0).last()."
        )
    counts.drop(again, "Repeated rows were kept once")


def _place_weeks(name: str, counts: Counts, week: str | None, is_total: bool) -> None:
    if (gaps := np.diff(counts.firsts)).size and not (gaps % 7).any():
        if np.median(gaps) > 7 and not is_total and gaps.min() > 7:
            raise ValueError(
                f"{name} has dates {gaps.min()} days apart; give it a PeriodIndex, which says what "
                "each count covers."
            )
        if week is None:
            raise ValueError(
                f"{name} is weekly, on dates such as {written(counts.firsts[0])}. Say whether "
                "those are a week's first day or its last, with week='start' or week='end'."
            )
        counts.firsts = counts.firsts - 6 * (week == "end")
        counts.ends = counts.firsts + 7
    elif week is not None:
        raise ValueError(
            f"week = {week!r}, but the dates of {name} are not whole weeks apart; leave it out, or "
            "correct them."
        )


def _absent(counts: Counts) -> Array:
    """The first days of the periods that have no row."""
    step = int(np.median(counts.ends - counts.firsts))
    gaps = zip(counts.ends[:-1].tolist(), counts.firsts[1:].tolist(), strict=True)
    return np.array([day for gap in gaps for day in range(*gap, step)], dtype=int)


def _fill(counts: Counts) -> None:
    counts.note(added := _absent(counts), "Absent dates count as having no cases")
    order = np.argsort(firsts := np.r_[counts.firsts, added])
    counts.firsts, counts.values = firsts[order], np.r_[counts.values, 0 * added][order]
    counts.ends = np.r_[counts.firsts[1:], counts.ends[-1]]


def _refuse_mixed_periods(name: str, counts: Counts) -> None:
    """A count after a long gap may be that of the whole gap."""
    gaps = np.diff(counts.firsts) / (counts.ends - counts.firsts)[:-1]
    weekly: Numbers = (
        np.flatnonzero(np.convolve(gaps == 7, np.ones(3), "valid") == 3) if len(gaps) > 2 else []
    )
    if len(weekly) or np.median(gaps) > 3:
        day = written(counts.firsts[weekly[0] if len(weekly) else 0])
        raise ValueError(
            f"{name} has counts on single days that lie far apart, from {day} on, so it is not "
            "clear what each covers. Pass cases.cumsum() with cumulative=True if each covers the "
            "days since the last, or absent='zero' if the other days had none."
        )


def _refuse_totals(name: str, counts: Counts) -> None:
    """Counts can rise for long too, but then at a steady rate, or with the noise of their size."""
    values = counts.values[np.argmax(counts.values > 0) :]
    if len(values) < 8 or (np.diff(values) < 0).mean() > 0.03:
        return
    growth = np.diff(
        np.log(np.maximum.accumulate(values)[np.linspace(0, len(values) - 1, 5).astype(int)])
    )
    if np.ptp(values) and (
        growth[-1] < 0.5 * growth[:-1].max()
        or (len(values) > 30 and (values == values.round()).all() and growth[-1] < 1)
    ):
        raise ValueError(
            f"{name} looks cumulative: it rises from {show(values[0])} to {show(values[-1])} and "
            "hardly ever falls. Pass cumulative=True; or cumulative='no' if these really are new "
            "cases."
        )
    counts.notes.append(
        "The counts hardly ever fall; if they are running totals, pass cumulative=True."
    )


def _take_differences(name: str, counts: Counts) -> None:
    new = np.diff(counts.values, prepend=0)
    if (new < 0).sum() > max(2, 0.15 * len(new)):
        raise ValueError(
            f"cumulative = True, but {name} falls {(new < 0).sum()} times; pass cumulative=False "
            "for new cases."
        )
    counts.firsts, counts.values = np.r_[counts.firsts[0], counts.ends[:-1]], new
    rates = new / (counts.ends - counts.firsts)
    if rates[0] > 3 * np.median(rates[1:4]) + 5:
        counts.drop(
            np.arange(len(new)) == 0, "The first total covers an unknown time, and was left out"
        )
    elif new[0]:
        counts.note(counts.firsts[:1], "The first total was taken as the cases of its own period")
