"""Read a user's table of cases into `Counts`, one for each group."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from epgcontrol.estimation.case_data import periods, totals
from epgcontrol.estimation.case_data.counts import Counts, written
from epgcontrol.estimation.case_data.date_advice import OTHER_SEPARATOR
from epgcontrol.estimation.case_data.dates import read_dates
from epgcontrol.estimation.case_data.numbers import is_blank, read_numbers
from epgcontrol.estimation.case_data.screening import Screen, screen_new_cases, screen_totals
from epgcontrol.estimation.case_data.weeks import CALENDARS
from epgcontrol.support.aliases import Array
from epgcontrol.support.optional import import_extra
from epgcontrol.support.text import show
from epgcontrol.support.threads import one_blas_thread
from epgcontrol.support.validation import as_flag, refuse_unknown

if TYPE_CHECKING:
    import pandas as pd

_FEWEST_COUNTS = 3


@dataclass(frozen=True)
class ReadingOptions:
    """What the user says about a series. `fit_cases` documents each option."""

    cumulative: bool | str = False
    week: str | None = None
    absent: str = "missing"
    calendar: str | None = None
    keep: object = False

    def __post_init__(self) -> None:
        if self.week is not None:
            refuse_unknown("value of week:", [self.week], ["start", "end"])
        if self.calendar is not None:
            refuse_unknown("calendar", [self.calendar], CALENDARS)
        refuse_unknown("value of absent:", [self.absent], ["missing", "zero"])
        if not isinstance(self.cumulative, str):
            object.__setattr__(self, "cumulative", as_flag("cumulative", self.cumulative))
        elif self.cumulative != "no":
            raise ValueError(
                f"cumulative = {show(self.cumulative)} is neither True, False nor 'no'; pass one."
            )

    @property
    def are_totals(self) -> bool:
        return self.cumulative is True


@dataclass(frozen=True)
class CaseTable:
    """The new cases of each group in `columns`, and the sorted days when transmission `changes`."""

    columns: list[Counts]
    changes: Array
    notes: tuple[str, ...]

    @property
    def first_day(self) -> int:
        return min(counts.firsts[0] for counts in self.columns)

    @property
    def end_day(self) -> int:
        """The day after the last count."""
        return max(counts.ends[-1] for counts in self.columns)


def read_cases(
    cases: object, groups: Sequence[str], options: ReadingOptions, changes: object = ()
) -> CaseTable:
    """Read a Series, or a table with a column for each group. One population is the group ""."""
    series = _series_by_name(cases, groups)
    columns = [_read_series(name, column, options) for name, column in series.items()]
    calendar = options.calendar
    # With weekly counts, a label such as 2020-10 in `changes` or `keep` is a week, and no month.
    if calendar is None and np.median(columns[0].lengths) == 7:
        calendar = "iso"
    change_days = _read_days("changes", changes, calendar)
    kept_days = _kept_days(options.keep, columns, calendar)
    with one_blas_thread():
        screened = _screened(columns, options, change_days, kept_days)
    for name, counts in zip(series, screened, strict=True):
        _require_cases(name, counts)

    table = CaseTable(screened, change_days, _notes_by_group(groups, screened))
    if table.end_day < max(counts.ends[-1] for counts in columns):
        note = f"The counts that are left end on {written(table.end_day - 1)}, and so does the fit."
        table = replace(table, notes=(*table.notes, note))
    return table


def _series_by_name(cases: object, groups: Sequence[str]) -> dict[str, pd.Series]:
    """Each group's column, under the name by which messages call it."""
    pandas = import_extra("pandas")
    has_groups = groups[0] != ""
    if isinstance(cases, Mapping):
        cases = pandas.DataFrame(cases) if has_groups else pandas.Series(cases)
    if not isinstance(cases, pandas.Series | pandas.DataFrame):
        raise TypeError(f"cases = {show(cases)} has no dates; pass pd.Series(counts, index=dates).")

    table = cases.to_frame() if cases.ndim == 1 else cases
    if table.shape[1] > 1 and not has_groups:
        # A separator at the end of each line makes an empty column.
        is_unnamed = table.columns.astype(str).str.startswith("Unnamed")
        table = table.loc[:, ~(is_unnamed & table.isna().all().to_numpy())]
    if has_groups and cases.ndim == 2:
        table = table.rename(columns=str)
        if set(groups) <= set(table.columns):
            return {f"cases[{group!r}]": table[group] for group in groups}
    elif table.shape[1] == 1 == len(groups):
        return {"cases": table.iloc[:, 0]}

    if table.shape[1] == 0:
        raise ValueError(f"cases has no columns. {OTHER_SEPARATOR}")
    wanted = f"a column for each of {show(groups)}" if has_groups else "one, as table['cases']"
    raise ValueError(
        f"cases has the columns {show(list(table.columns))}; pass {wanted}, with the dates as the "
        "index."
    )


def _read_series(name: str, series: pd.Series, options: ReadingOptions) -> Counts:
    """The entries that are not blank, each with its period. Totals are still totals."""
    series = series[[not _is_empty_row(label, entry) for label, entry in series.items()]]
    if len(series) < _FEWEST_COUNTS:
        raise ValueError(f"{name} has {len(series)} entries; pass at least {_FEWEST_COUNTS}.")
    dates = read_dates(name, list(series.index), options.calendar, series.index.names[-1])
    values, number_notes = read_numbers(name, series.tolist(), series.name)

    has_plain_dates = dates.ends is None
    ends = dates.firsts + 1 if dates.ends is None else dates.ends
    counts = Counts(dates.firsts, ends, values, (*dates.notes, *number_notes))
    counts = counts.select(np.argsort(dates.firsts, kind="stable"))
    labels_differ = len(set(series.index)) > len(set(dates.firsts))
    counts = periods.without_repeats(name, counts, labels_differ)
    if has_plain_dates:
        counts = periods.as_weeks_if_weekly(name, counts, options.week, options.are_totals)
    counts = _with_gaps_settled(counts, options)
    _require_cases(name, counts)

    if options.are_totals:
        totals.refuse_many_falls(name, counts)
        return counts
    if options.cumulative is False:  # With "no", the user vouches that these are new cases.
        counts = totals.checked_as_new_cases(name, counts)
    if has_plain_dates:
        periods.refuse_unclear_periods(name, counts)
    return counts


def _is_empty_row(label: object, entry: object) -> bool:
    """A row with neither a date nor a count, such as bare separators or a line of remarks."""
    return is_blank(entry) and not re.search(r"\d", str(label))


def _with_gaps_settled(counts: Counts, options: ReadingOptions) -> Counts:
    """Treat the dates without a row as the options say, and leave out the blank entries."""
    absent = periods.absent_days(counts)
    if options.are_totals:
        counts = counts.with_note_on(absent, "Absent dates are taken in by the next total")
    elif options.absent == "zero":
        counts = periods.with_absent_as_zero(counts)
    else:
        counts = counts.with_note_on(
            absent, "Absent dates count as unknown; pass absent='zero' if they had no cases"
        )
    return counts.without(np.isnan(counts.values), "Blank entries were left out")


def _require_cases(name: str, counts: Counts) -> None:
    if len(counts) < 2 or not counts.values.max() > 0:
        raise ValueError(
            f"{name} has the counts {show(counts.values)}; pass at least {_FEWEST_COUNTS}, with "
            f"some cases. {' '.join(counts.notes)}".strip()
        )


def _read_days(name: str, dates: object, calendar: str | None) -> Array:
    """The days, in order, of an argument that is one date or several."""
    is_several = isinstance(dates, Iterable) and not isinstance(dates, str)
    labels = list(dates) if is_several else [dates]  # type: ignore[call-overload]
    if not labels:
        return np.empty(0, dtype=int)
    if isinstance(labels[0], tuple):  # A pair is (year, week).
        calendar = calendar or "iso"
    try:
        return np.sort(read_dates(name, labels, calendar).firsts)
    except ValueError as error:
        # The rest of that message is advice about an index.
        cause = str(error).split(". ")[0]
        raise ValueError(f"{cause}. Write each date as '2020-03-16'.") from None


def _kept_days(keep: object, columns: Sequence[Counts], calendar: str | None) -> Array:
    """The days that the argument `keep` protects from screening: all, none, or those it names."""
    first = min(counts.firsts[0] for counts in columns)
    end = max(counts.ends[-1] for counts in columns)
    if isinstance(keep, int | np.integer | np.bool_):
        return np.arange(first, end) if as_flag("keep", keep) else np.empty(0, dtype=int)
    days = _read_days("keep", keep, calendar)
    outside = days[(days < first) | (days >= end)]
    if len(outside):
        raise ValueError(
            f"keep has {written(outside[0])}; pass dates from {written(first)} to "
            f"{written(end - 1)}, or True to keep every entry."
        )
    return days


def _screened(
    columns: Sequence[Counts], options: ReadingOptions, changes: Array, kept_days: Array
) -> list[Counts]:
    screen_column = screen_totals if options.are_totals else screen_new_cases
    screen = Screen(changes, kept_days, suspect_days=np.empty(0, dtype=int))
    results = [screen_column(counts, screen) for counts in columns]
    wrong_days = np.concatenate([result.wrong_days for result in results])
    if len(columns) > 1 and len(wrong_days):
        # A backlog or an incomplete week strikes all groups, but a small one hardly shows it.
        screen = replace(screen, suspect_days=wrong_days)
        results = [screen_column(counts, screen) for counts in columns]
    return [result.counts for result in results]


def _notes_by_group(groups: Sequence[str], columns: Sequence[Counts]) -> tuple[str, ...]:
    return tuple(
        f"{group}: {note}" if group else note
        for group, counts in zip(groups, columns, strict=True)
        for note in counts.notes
    )
