"""Read dates as people have them. A date is a whole number of days since 1970."""

import datetime as dt
import re
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from epgcontrol.support.aliases import Array, Numbers
from epgcontrol.support.optional import import_extra
from epgcontrol.support.text import show

_TIME = r"(?:[T ,]+\d{1,2}:\d\d.*)?"
_WEEK = re.compile(r"(\d{4})[-_ ]?K?W[- ]?(\d{1,2})", re.IGNORECASE)
_YEAR_FIRST = re.compile(rf"(\d{{4}})(?:[-/.](\d{{1,2}})[-/.](\d{{1,2}})|(\d\d)(\d\d)){_TIME}")
_YEAR_LAST = re.compile(rf"(\d{{1,2}})[-/.](\d{{1,2}})[-/.](\d{{4}}|\d\d){_TIME}")
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*[.,]* *", re.IGNORECASE)
_MONTH = re.compile(r"jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec", re.IGNORECASE)
_SPAN = re.compile(r"(\d{4}-\d\d-\d\d)/(\d{4}-\d\d-\d\d)")
_EPOCH = dt.date(1970, 1, 1).toordinal()


def written(day: Numbers) -> str:
    return str(np.datetime64(int(day), "D"))


def read_dates(name: str, labels: Sequence[Numbers]) -> tuple[Array, Array | None]:
    """Each label's first day; and the day after its last, if the labels are periods."""
    labels = [
        _WEEKDAY.sub("", label.strip("\ufeff \t\n\r\xa0")) if isinstance(label, str) else label
        for label in labels
    ]
    found = [_YEAR_LAST.fullmatch(label) if isinstance(label, str) else None for label in labels]
    day_first = _is_day_first(name, [match for match in found if match])
    spans = [
        (_ordered(match, day_first), None) if match else _span(label)
        for label, match in zip(labels, found, strict=True)
    ]
    if strays := [label for label, span in zip(labels, spans, strict=True) if span is None]:
        raise ValueError(
            f"{name} has {show(strays)} where dates should be. Drop such entries, or put the dates "
            "in the index, as table.set_index('date')['cases'] does; a date is best written "
            "2020-03-16."
        )
    firsts, ends = zip(*filter(None, spans), strict=True)
    if None in ends and any(ends):
        raise ValueError(f"{name} has both days and longer periods among its dates; keep one kind.")
    return np.array(firsts), None if None in ends else np.array(ends)


def _day(year: Numbers, month: Numbers, day: Numbers) -> int:
    return dt.date(int(year), int(month), int(day)).toordinal() - _EPOCH


def _ordered(match: re.Match[str], day_first: bool) -> int:
    first, second, year = map(int, match.groups())
    year += 0 if year > 99 else 2000 if year < 69 else 1900
    return _day(year, second, first) if day_first else _day(year, first, second)


def _is_day_first(name: str, matches: list[re.Match[str]]) -> bool:
    """The whole column decides, and never one entry by itself."""
    readings = {}
    for day_first in (True, False):
        with suppress(ValueError):
            readings[day_first] = [_ordered(match, day_first) for match in matches]
    _refuse_a_leading_year(name, matches, list(readings.values()))
    if len(readings) == 1 or (readings and readings[True] == readings[False]):
        return next(iter(readings))
    problem = (
        "can be read with the day first or with the month first"
        if readings
        else "are no dates with the day first, nor with the month first"
    )
    raise ValueError(
        f"{name} has {show([match[0] for match in matches])}, which {problem}. Convert them "
        "yourself, as pd.to_datetime(dates, format='%d/%m/%Y') does."
    )


def _refuse_a_leading_year(
    name: str, matches: list[re.Match[str]], readings: list[list[int]]
) -> None:
    """Read as a day, a year of two digits scatters the dates over decades."""
    try:
        days = [_day(2000 + int(match[1]), match[2], match[3]) for match in matches]
    except ValueError:
        return
    if days and all(np.ptp(other) > 10 * np.ptp(days) for other in readings):
        raise ValueError(
            f"{name} has {show([match[0] for match in matches])}, which seem to start with the "
            "year. Convert them yourself, as pd.to_datetime(dates, format='%y-%m-%d') does."
        )


def _span(label: Numbers) -> tuple[int, int | None] | None:
    pandas = import_extra("pandas")
    with suppress(ValueError, TypeError):
        if isinstance(label, pandas.Period):
            first, last = (
                _day(end.year, end.month, end.day) for end in (label.start_time, label.end_time)
            )
            return first, last + 1
        if isinstance(label, dt.date | np.datetime64):
            return _day((stamp := pandas.Timestamp(label)).year, stamp.month, stamp.day), None
        text = (
            "{}-W{}".format(*label) if isinstance(label, tuple) and len(label) == 2 else str(label)
        )
        if match := _WEEK.fullmatch(text):
            return (
                monday := dt.date.fromisocalendar(int(match[1]), int(match[2]), 1).toordinal()
                - _EPOCH
            ), monday + 7
        if match := _YEAR_FIRST.fullmatch(text):
            return _day(*filter(None, match.groups())), None
        if match := _SPAN.fullmatch(text):
            return _day(*match[1].split("-")), _day(*match[2].split("-")) + 1
        if _MONTH.search(text) and len(re.findall(r"\d+", text)) >= 2:
            return _span(pandas.Timestamp(text))
    return None


def is_swapped(days: Array) -> bool:
    """Whether they would stand far closer with day and month swapped wherever that can be done."""
    dates = [dt.date.fromordinal(int(day) + _EPOCH) for day in days]
    swapped = np.array(
        [
            _day(d.year, d.day, d.month) if d.day <= 12 else day
            for d, day in zip(dates, days, strict=True)
        ]
    )
    own, other = (np.diff(np.unique(each)) for each in (days, swapped))
    return bool(
        len(own) == len(other) > 4
        and (other != np.median(other)).sum() < (own != np.median(own)).sum() / 3
    )
