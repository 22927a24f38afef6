"""Parse dates that are written as text, in one order of day, month and year for the whole column.

Each text is reduced to its fields, such as "14 3 2024", which pandas parses with explicit formats.
A month that was written as a word keeps a mark, as in "14 m3 2024".
"""

import datetime as dt
import re
import unicodedata
from collections.abc import Sequence

import numpy as np

from epgcontrol.estimation.case_data.counts import date_of, day_of, written
from epgcontrol.estimation.case_data.date_words import IDLE_WORDS, MONTH_NUMBERS
from epgcontrol.estimation.case_data.time_zones import Moment, split_off_time
from epgcontrol.support.aliases import Array
from epgcontrol.support.optional import import_extra
from epgcontrol.support.text import show

_UNAMBIGUOUS = ("%Y %m %d", "%Y m%m %d", "%d m%m %Y", "m%m %d %Y", "m%m %d %y")
_DAY_FIRST = ("%d %m %Y", "%d %m %y", "%d m%m %y")
_MONTH_FIRST = ("%m %d %Y", "%m %d %y", "%d m%m %y")
_YEAR_FIRST = ("%y %m %d", "%y m%m %d")
_COMPACT = re.compile(r"([12]\d{3})(\d\d)(\d\d)")
_FULL_YEAR = re.compile(r"\d{4}")
_HALF_A_CENTURY = 50 * 365


def parse_dates(name: str, texts: Sequence[str]) -> tuple[list[Moment | None], list[str]]:
    """The moment of each text, or None if it is no date; and notes on what was assumed."""
    if not texts:
        return [], []
    clocks = [split_off_time(text) for text in texts]
    fields = np.array([" ".join(date_fields(clock.rest)) for clock in clocks])
    days = _parse(fields, _UNAMBIGUOUS)
    is_unread = np.isnan(days)
    if is_unread.any():
        days[is_unread] = _parse_in_one_order(name, np.array(texts)[is_unread], fields[is_unread])

    notes = []
    has_short_year = ~np.isnan(days) & [not _FULL_YEAR.search(field) for field in fields]
    if has_short_year.any():
        days[has_short_year] = _in_the_past(days[has_short_year])
        first = written(days[has_short_year].min())
        notes.append(f"The years have two digits, and the first date was read as {first}.")

    moments = [
        None if np.isnan(day) else Moment(int(day), clock.seconds, clock.is_utc)
        for day, clock in zip(days, clocks, strict=True)
    ]
    return moments, notes


def date_fields(text: str) -> list[str]:
    """The fields of a date: its numbers, "m3" for March, and any word that is not known."""
    compact = _COMPACT.fullmatch(text.strip())
    if compact:
        return list(compact.groups())
    letters = unicodedata.normalize("NFD", text.lower())
    unaccented = "".join(letter for letter in letters if not unicodedata.combining(letter))
    words = re.findall(r"\d+|[^\W\d_]+", unicodedata.normalize("NFC", unaccented))
    words = [word for word in words if word in MONTH_NUMBERS or word not in IDLE_WORDS]
    if len(words) > 3 and words[0] == "mar":  # Here it is Tuesday, as in mardi.
        words = words[1:]
    return [f"m{MONTH_NUMBERS[word]}" if word in MONTH_NUMBERS else word for word in words]


def _parse(fields: Array, formats: Sequence[str]) -> Array:
    """The day by the first format that suits each entry, and NaN if none does."""
    pandas = import_extra("pandas")
    days = np.full(len(fields), np.nan)
    # pandas would read the words "now" and "today" under any format.
    has_three_fields = np.char.count(fields, " ") == 2
    for pattern in formats:
        rows = np.flatnonzero(np.isnan(days) & has_three_fields)
        stamps = pandas.to_datetime(fields[rows].tolist(), format=pattern, errors="coerce")
        parsed = stamps.dropna().to_numpy().astype("datetime64[D]")
        days[rows[stamps.notna()]] = parsed.astype(int)
    return days


def _parse_in_one_order(name: str, texts: Array, fields: Array) -> Array:
    """The days, in the one order of day and month that suits every date.

    It refuses if neither order does, or if both do and they give different days.
    """
    day_first = _parse(fields, _DAY_FIRST)
    month_first = _parse(fields, _MONTH_FIRST)
    is_date = ~np.isnan(day_first) | ~np.isnan(month_first)
    readings = [days for days in (day_first, month_first) if not np.isnan(days[is_date]).any()]

    year_first = _parse(fields, _YEAR_FIRST)
    if _starts_with_the_year(year_first, readings):
        raise ValueError(
            f"{name} has {show(texts)}, which seem to start with the year. If so, convert them "
            "with `cases.index = pd.to_datetime(cases.index, format='mixed', yearfirst=True)`."
        )
    if not readings:
        only_day_first = texts[is_date & np.isnan(month_first)][0]
        only_month_first = texts[is_date & np.isnan(day_first)][0]
        raise ValueError(
            f"{name} has {show(only_day_first)}, with the day first, and {show(only_month_first)}, "
            "with the month first. Write all dates in one order; 2020-03-16 is best."
        )
    if not np.array_equal(readings[0], readings[-1], equal_nan=True):
        raise ValueError(
            f"{name} has {show(texts[is_date])}, which can be read with the day first or with the "
            "month first. Convert them with "
            "`cases.index = pd.to_datetime(cases.index, format='mixed', dayfirst=True)`, or with "
            "dayfirst=False."
        )
    return readings[0]


def _starts_with_the_year(year_first: Array, other_readings: Sequence[Array]) -> bool:
    """Whether the dates are better read with a two-digit year first, as in 20-03-16.

    Any other reading then fails, or takes the day for the year and scatters them over decades.
    """
    if np.isnan(year_first).any():
        return False
    return all(
        np.isnan(days).any() or np.ptp(days) > 10 * np.ptp(year_first) for days in other_readings
    )


def _in_the_past(days: Array) -> Array:
    """The days, with future ones moved back a century if their two-digit years were misread.

    pandas puts such years between 1969 and 2068. They count as misread if all the days are in the
    future, or if they span over 50 years, as a series that runs from '68 into '69 then does.
    """
    is_future = days > day_of(dt.date.today())
    spans_the_pivot = np.ptp(days) > _HALF_A_CENTURY
    if not (is_future.all() or spans_the_pivot):
        return days
    dates = [date_of(day) for day in days[is_future]]
    moved = days.copy()
    moved[is_future] = [day_of(date.replace(year=date.year - 100)) for date in dates]
    return moved
