"""Read numbered weeks, such as 2020-W30, 2020-30, 202030 and the pair (2020, 30).

In both calendars, week 1 is the one that holds 4 January. An ISO 8601 week starts on Monday. An
MMWR week, the "epidemiological week" of the US CDC and of much of the Americas, starts on Sunday.
"""

import datetime as dt
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from epgcontrol.estimation.case_data.counts import day_of, written
from epgcontrol.support.aliases import Array
from epgcontrol.support.text import show


class Calendar(NamedTuple):
    description: str
    first_weekday: int  # Monday is 0.


CALENDARS = {
    "iso": Calendar("ISO weeks, from Monday", 0),
    "mmwr": Calendar("MMWR weeks, from Sunday", 6),
}
_YEAR = r"(?P<year>(?:1[89]|20)\d\d)"
_MARK = r"(?P<mark>[kce]?w|wk|week|s|se)"
_NUMBER = r"(?P<number>\d{1,2})"
_PATTERNS = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        rf"(?P<year>\d{{4}})[-_/ ]?{_MARK}[- ]?{_NUMBER}",
        rf"{_MARK}[- ]?{_NUMBER}[-_/, ]+{_YEAR}",
        rf"{_YEAR}[-_/ ]{_NUMBER}",
        rf"{_YEAR}(?P<number>\d\d)",
    )
]
_SAYS_WEEK = re.compile(r"week|woche|semaine|semana|settimana|^(?:kw|wk)$", re.IGNORECASE)
_SAYS_DAY = re.compile(r"day|doy", re.IGNORECASE)


class Numbered(NamedTuple):
    """A numbered part of a year. It `is_marked` if its label says that it is a week."""

    year: int
    number: int
    is_marked: bool


def are_weeks(labels: Sequence[object]) -> bool:
    """Whether all labels have the form of a week. Months and quarters may have it too."""
    return all(_numbered(label) is not None for label in labels)


def read_weeks(
    name: str, labels: Sequence[object], calendar: str | None, heading: object
) -> tuple[Array, str]:
    """The first day of each week, and a note that says which calendar was taken."""
    weeks = [week for week in map(_numbered, labels) if week is not None]
    is_marked = any(week.is_marked for week in weeks) or _SAYS_WEEK.search(str(heading))
    if not is_marked and calendar is None:
        _refuse_other_periods(name, labels, weeks, str(heading))

    taken = CALENDARS[calendar or "iso"]
    for label, week in zip(labels, weeks, strict=True):
        if not _exists(week, taken):
            raise ValueError(
                f"{name} has {show(label)}, but in {taken.description}, {week.year} has no week "
                f"{week.number}. {_advice_on_calendars(weeks)}"
            )

    firsts = np.array([_first_day(week.year, week.number, taken) for week in weeks])
    earliest = weeks[firsts.argmin()]
    note = (
        f"The labels were read as {taken.description}: week {earliest.number} of {earliest.year} "
        f"starts on {written(firsts.min())}."
    )
    if calendar is None:
        note += " For American epidemiological weeks, pass calendar='mmwr'."
    return firsts, note


def _numbered(label: object) -> Numbered | None:
    if isinstance(label, tuple) and len(label) == 2:
        # A blank row in a file makes floats of the years and weeks.
        year = str(label[0]).removesuffix(".0")
        number = str(label[1]).removesuffix(".0")
        if re.fullmatch(r"\d{4}", year) and re.fullmatch(r"\d{1,3}", number):
            return Numbered(int(year), int(number), is_marked=False)
        label = f"{year}-{number}"
    if not isinstance(label, str):
        return None
    for pattern in _PATTERNS:
        match = pattern.fullmatch(label)
        if match:
            return Numbered(int(match["year"]), int(match["number"]), "mark" in pattern.groupindex)
    return None


def _first_day(year: int, number: int, calendar: Calendar) -> int:
    fourth = dt.date(year, 1, 4)
    days_into_week = (fourth.weekday() - calendar.first_weekday) % 7
    return day_of(fourth) - days_into_week + 7 * (number - 1)


def _exists(week: Numbered, calendar: Calendar) -> bool:
    next_year = _first_day(week.year + 1, 1, calendar)
    return week.number >= 1 and _first_day(week.year, week.number, calendar) < next_year


def _advice_on_calendars(weeks: Sequence[Numbered]) -> str:
    for key, calendar in CALENDARS.items():
        if all(_exists(week, calendar) for week in weeks):
            return f"If these are {calendar.description}, pass calendar={key!r}."
    return (
        "The days around New Year may have been given the wrong year. Pass the daily counts, or "
        "label each week by its first day and pass week='start'."
    )


def _refuse_other_periods(
    name: str, labels: Sequence[object], weeks: Sequence[Numbered], heading: str
) -> None:
    """Nothing says that these are weeks, so refuse them if they could well be something else."""
    are_pairs = isinstance(labels[0], tuple)
    highest = max(week.number for week in weeks)
    if are_pairs:
        loop = "for year, n in cases.index"
        year = "int(year)"
        number = "int(n)"
    else:
        loop = "for text in cases.index.astype(str)"
        year = "int(text[:4])"
        number = "int(float(text[4:].strip('-_/ ')))"

    readings = {}
    if highest <= 12:
        readings["months"] = f"[pd.Period(year={year}, month={number}, freq='M') {loop}]"
    if highest <= 4:
        readings["quarters"] = f"[pd.Period(year={year}, quarter={number}, freq='Q') {loop}]"
    if are_pairs and (highest > 53 or _SAYS_DAY.search(heading)):
        readings["days of the year"] = f"[pd.Period(str({year}), 'D') + {number} - 1 {loop}]"
    if all(_is_short_date(label) for label in labels):
        readings["dates as yymmdd"] = "pd.to_datetime(cases.index.astype(str), format='%y%m%d')"
    if not readings:
        return

    advice = [f"For {kind}, use `cases.index = {line}`." for kind, line in readings.items()]
    if highest <= 53:
        advice.append("For weeks, pass calendar='iso', or calendar='mmwr' if they start on Sunday.")
    raise ValueError(f"{name} has {show(labels)}, which need not be weeks. {' '.join(advice)}")


def _is_short_date(label: object) -> bool:
    """Whether the label can be read as yymmdd."""
    try:
        dt.date.fromisoformat(f"20{label}")
    except ValueError:
        return False
    return str(label).isdigit()
