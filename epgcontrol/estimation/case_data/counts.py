"""Counts over known periods. A day is a whole number of days since 1970-01-01."""

import datetime as dt
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from epgcontrol.support.aliases import Array

_EPOCH = dt.date(1970, 1, 1)
# A note on a routine matter, such as blank entries, names only the first few dates.
_DATES_IN_A_NOTE = 3


def day_of(date: dt.date) -> int:
    return date.toordinal() - _EPOCH.toordinal()


def date_of(day: int) -> dt.date:
    return _EPOCH + dt.timedelta(days=int(day))


def written(day: int) -> str:
    """The day as text, such as 2020-03-16."""
    return date_of(day).isoformat()


@dataclass(frozen=True)
class Counts:
    """Entry k has the count `values[k]`, for the days from `firsts[k]` to `ends[k] - 1`.

    The entries are in order of time. `notes` say what was done to the series.
    """

    firsts: Array
    ends: Array
    values: Array
    notes: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.values)

    @property
    def lengths(self) -> Array:
        """The number of days that each entry covers."""
        return self.ends - self.firsts

    @property
    def middles(self) -> Array:
        return (self.firsts + self.ends) / 2

    @property
    def is_daily(self) -> bool:
        """Whether most entries cover less than a week."""
        return bool(np.median(self.lengths) < 7)

    def period(self, row: int) -> str:
        """The date of an entry, or its first and last dates."""
        first = written(self.firsts[row])
        last = written(self.ends[row] - 1)
        return first if first == last else f"{first} to {last}"

    def covers(self, days: Array) -> Array:
        """Whether each entry covers one of these days."""
        is_within = (self.firsts[:, None] <= days) & (days < self.ends[:, None])
        return np.asarray(is_within.any(axis=1))

    def zeros_before(self, row: int) -> range:
        """The rows of the unbroken run of zeros that ends just before this row."""
        first = row
        while first > 0 and self.values[first - 1] == 0:
            first -= 1
        return range(first, row)

    def select(self, rows: Array | slice) -> Self:
        return replace(
            self, firsts=self.firsts[rows], ends=self.ends[rows], values=self.values[rows]
        )

    def with_note(self, note: str) -> Self:
        return replace(self, notes=(*self.notes, note))

    def with_note_on(self, days: Array, what: str) -> Self:
        """Add a note about these days, if there are any."""
        if len(days) == 0:
            return self
        dates = [written(day) for day in days[:_DATES_IN_A_NOTE]]
        if len(days) > _DATES_IN_A_NOTE:
            dates.append("...")
        return self.with_note(f"{what} ({len(days)}: {', '.join(dates)}).")

    def without(self, is_dropped: Array, why: str) -> Self:
        """Leave out some entries, with a note."""
        return self.with_note_on(self.firsts[is_dropped], why).select(~is_dropped)
