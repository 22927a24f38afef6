"""Decide which day a timestamp stands for.

A time of day is usually that of the report, and is ignored. But databases store a date as its local
midnight in UTC, which east of Greenwich falls on the day before.
"""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from epgcontrol.estimation.case_data.counts import written
from epgcontrol.support.aliases import Array

_HOUR = 3600
# The midnights of Europe and Africa are at 21:00 UTC or later, when hardly anybody reports.
_LATE = 21 * _HOUR
# Those further east are at 10:00 UTC or later, which are likely times for a report too.
_EARLIEST_MIDNIGHT = 10 * _HOUR
_TIME = re.compile(
    r"""
    (?:(?<=\d)[T:]|(?<![\d:]))
    (?P<hour>\d{1,2})
    (?: [:h](?P<minute>\d\d) (?::(?P<second>\d\d)(?:[.,]\d+)?)? | (?=\s*[ap]\.?m\b) )
    \s* (?:(?P<half>[ap])\.?m\b\.?)?
    \s* (?P<zone> (?:z|utc|gmt|uhr|h|[a-z]{1,3}[sde]t)?\b \s* (?:[-+]\d{1,2}:?(?:\d\d)?)? )
    (?:\s*[(\[].*[)\]])?
    """,
    re.IGNORECASE | re.VERBOSE,
)
_WHOLE_DATE = re.compile(r"\d{4}|\d+\D+\d+\D+\d+")
_UTC = re.compile(r"z|utc|gmt|(?:utc|gmt)?[-+]00:?(?:00)?", re.IGNORECASE)


class Moment(NamedTuple):
    """A `day` since 1970-01-01, and the `seconds` since its midnight."""

    day: int
    seconds: int
    is_utc: bool


class Clock(NamedTuple):
    """The time of day in a text, and the `rest` of the text."""

    rest: str
    seconds: int
    is_utc: bool


def split_off_time(text: str) -> Clock:
    match = _TIME.search(text)
    if match is None:
        return Clock(text, 0, is_utc=False)
    hour = int(match["hour"])
    if match["half"]:
        hour = hour % 12 + (12 if match["half"].lower() == "p" else 0)
    seconds = _HOUR * hour + 60 * int(match["minute"] or 0) + int(match["second"] or 0)
    rest = text[: match.start()]
    if not _WHOLE_DATE.search(rest):  # As in "Mon Jan 1 08:00:00 2024".
        rest = f"{rest} {text[match.end() :]}"
    return Clock(rest, seconds, is_utc=bool(_UTC.fullmatch(match["zone"].strip())))


def local_days(moments: Sequence[Moment]) -> tuple[Array, list[str]]:
    """The day of each moment, and a note if the moments may be local midnights stored in UTC."""
    days = np.array([moment.day for moment in moments])
    seconds = np.array([moment.seconds for moment in moments])
    is_utc = all(moment.is_utc for moment in moments)
    # 00:00 counts as 24:00, so that it is one hour from 23:00.
    times = np.unique(np.where(seconds == 0, 24 * _HOUR, seconds))

    # Midnight is at one time in UTC, or at two that summer time puts an hour apart.
    has_summer_time = len(times) == 2 and np.ptp(times) == _HOUR
    is_one_local_time = len(times) == 1 or has_summer_time
    is_round = not (times % (_HOUR // 4)).any()  # Time zones differ by whole quarters of an hour.
    if not (seconds.any() and is_one_local_time and is_round):
        return days, []

    clock = f"{times[0] // _HOUR:02}:{times[0] % _HOUR // 60:02}"
    example = written(days[seconds == times[0]].min())
    if times[0] >= _LATE and (is_utc or has_summer_time):
        note = (
            f"Times such as {example} {clock} were read as local midnights stored in UTC, and so "
            "as the next day. To take the dates as written, use "
            "`cases.index = pd.to_datetime(cases.index).date`."
        )
        return np.where(seconds > 0, days + 1, days), [note]
    if times[0] >= (_EARLIEST_MIDNIGHT if is_utc else _LATE):
        note = (
            f"Times such as {example} {clock} were read as that date. If they are local midnights "
            "stored in UTC, each is a day early; then use "
            "`cases.index = pd.to_datetime(cases.index).ceil('D')`."
        )
        return days, [note]
    return days, []
