"""Read a column of dates, weeks or periods."""

import datetime as dt
import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from epgcontrol.estimation.case_data.counts import date_of, day_of
from epgcontrol.estimation.case_data.date_advice import AS_MONTHS, unreadable_dates
from epgcontrol.estimation.case_data.date_text import parse_dates
from epgcontrol.estimation.case_data.time_zones import Moment, local_days
from epgcontrol.estimation.case_data.weeks import are_weeks, read_weeks
from epgcontrol.support.aliases import Array
from epgcontrol.support.optional import import_extra

# How pandas writes a period, such as a week.
_PERIOD_AS_TEXT = re.compile(r"(\d{4}-\d\d-\d\d)/(\d{4}-\d\d-\d\d)")
# Parsers give a date that has no year one of these.
_DEFAULT_YEARS = (1, 1900)


class Dates(NamedTuple):
    """Each label's first day and, if the labels are periods, the day after its last."""

    firsts: Array
    ends: Array | None
    notes: tuple[str, ...] = ()


def read_dates(
    name: str, labels: Sequence[object], calendar: str | None, heading: object = None
) -> Dates:
    """Read labels of any kind. `heading` is the column's name, which may say what they are."""
    labels = [_tidied(label) for label in labels]
    if are_weeks(labels):
        firsts, note = read_weeks(name, labels, calendar, heading)
        return Dates(firsts, firsts + 7, (note,))

    periods = [_as_period(label) for label in labels]
    known_periods = [period for period in periods if period is not None]
    if len(known_periods) == len(labels):
        firsts, ends = np.transpose(known_periods)
        return Dates(firsts, ends)

    moments, notes = _read_moments(name, labels)
    known_moments = [moment for moment in moments if moment is not None]
    if len(known_moments) < len(labels):
        # The odd ones out are those that differ from the column's usual kind.
        weeks = [label if are_weeks([label]) else None for label in labels]
        kinds: list[Sequence[object]] = [moments, periods, weeks]
        usual = min(kinds, key=lambda kind: kind.count(None))
        strays = [label for label, value in zip(labels, usual, strict=True) if value is None]
        raise unreadable_dates(name, strays, len(labels))

    days, zone_notes = local_days(known_moments)
    _refuse_swapped(name, days)
    return Dates(days, None, (*notes, *zone_notes, *_notes_on_a_missing_year(days)))


def _tidied(label: object) -> object:
    """Text without odd characters, and numbers as text. Other labels stay as they are."""
    if isinstance(label, float | np.floating) and float(label).is_integer():
        return str(int(label))
    if isinstance(label, int | float | np.number):
        return str(label)
    if isinstance(label, str):
        return unicodedata.normalize("NFKC", label).strip("\ufeff\u200b \t\n\r")
    return label


def _as_period(label: object) -> tuple[int, int] | None:
    """A period's first day and the day after its last, or None if the label is no period."""
    pandas = import_extra("pandas")
    if isinstance(label, pandas.Period):
        return day_of(label.start_time), day_of(label.end_time) + 1
    match = _PERIOD_AS_TEXT.fullmatch(label) if isinstance(label, str) else None
    if match is None:
        return None
    try:
        first, last = map(dt.date.fromisoformat, match.groups())
    except ValueError:
        return None
    return day_of(first), day_of(last) + 1


def _read_moments(name: str, labels: Sequence[object]) -> tuple[list[Moment | None], list[str]]:
    """The moment of each timestamp or text, and None for a label that is no date."""
    texts = [label for label in labels if isinstance(label, str)]
    parsed, notes = parse_dates(name, texts)
    by_text = dict(zip(texts, parsed, strict=True))
    moments = [by_text[label] if isinstance(label, str) else _moment_of(label) for label in labels]
    return moments, notes


def _moment_of(label: object) -> Moment | None:
    pandas = import_extra("pandas")
    if not isinstance(label, dt.date | np.datetime64) or pandas.isna(label):
        return None
    stamp = pandas.Timestamp(label)
    seconds = 3600 * stamp.hour + 60 * stamp.minute + stamp.second
    return Moment(day_of(stamp), seconds, is_utc=stamp.tzname() == "UTC")


def _notes_on_a_missing_year(days: Array) -> list[str]:
    year = date_of(days.min()).year
    if year not in _DEFAULT_YEARS:
        return []
    return [
        f"The dates start in the year {year}, which a parser gives to dates that have no year. "
        "If they run past New Year or a 29 February, parse them again with their years."
    ]


def _refuse_swapped(name: str, days: Array) -> None:
    """Refuse dates in which an earlier parser seems to have swapped day and month.

    One that judges each entry by itself does so wherever both are 12 or less. The sign of it is
    that swapping them back leaves under a third as many irregular steps between the dates.
    """
    steps = np.diff(np.unique(days))
    swapped_steps = np.diff(np.unique([_swapped(day) for day in days]))
    if len(steps) != len(swapped_steps) or len(steps) < 5:
        return
    if 3 * _count_irregular(swapped_steps) >= _count_irregular(steps):
        return
    message = (
        f"{name} has dates in which day and month seem to have been swapped wherever both are 12 "
        "or less. Leave them as text when you read the file, or swap them back with "
        "`cases.index = [d.replace(month=d.day, day=d.month) if d.day <= 12 else d "
        "for d in pd.to_datetime(cases.index)]`."
    )
    if all(date_of(day).day == 1 for day in days):
        message = f"{name} has one date in each month. {AS_MONTHS} Otherwise, {message}"
    raise ValueError(message)


def _swapped(day: int) -> int:
    date = date_of(day)
    return day_of(date.replace(month=date.day, day=date.month)) if date.day <= 12 else day


def _count_irregular(steps: Array) -> int:
    return int(np.count_nonzero(steps != np.median(steps)))
