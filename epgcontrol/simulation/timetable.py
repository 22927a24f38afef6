"""When a sampled planner reads its data and decides, on one grid with the output times."""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from epgcontrol.support.aliases import Array
from epgcontrol.support.text import show

MAX_DECISIONS = 200_000
# A run is compared with its policy's limits so many times in a period: every three hours in a week.
_LIMIT_CHECKS_PER_PERIOD = 56
# Two times that differ by less than this share of the largest are the same time.
_TIME_ROUNDING = 1e-11
# A decision that falls on the last time must not be lost to rounding in a division.
_COUNT_ROUNDING = 1e-12


class Period(NamedTuple):
    """The time from one decision to the next, by indices into the grid.

    `span` runs from the decision to the next one, and includes both. `reading` is the time that the
    decision's data describe.
    """

    span: slice
    reading: int


class Timetable(NamedTuple):
    """The `grid` of all times at which a sampled run needs its state, and indices into it."""

    grid: Array
    periods: list[Period]
    output_indices: Array

    def period_at_outputs(self) -> list[int]:
        """Return the number of the period whose decision is in force at each output time."""
        decisions = [period.span.start for period in self.periods]
        return (np.searchsorted(decisions, self.output_indices, side="right") - 1).tolist()


def timetable_for(times: Array, period: float, delay: float, checks_limits: bool) -> Timetable:
    """Lay out a decision every `period` days from the first time, on data `delay` days old.

    `times` are the output times. `checks_limits` adds times at which to look for breaches.
    """
    decisions = _snapped(times[0] + period * np.arange(_decision_count(times, period)), times)
    # Before the first time, the population is taken to have been in its initial state.
    readings = np.maximum(decisions - delay, times[0])
    readings = _snapped(_snapped(readings, times), decisions)
    pieces = [times, decisions, readings]
    if checks_limits:
        offsets = period * np.arange(1, _LIMIT_CHECKS_PER_PERIOD) / _LIMIT_CHECKS_PER_PERIOD
        checks = decisions[:, None] + offsets
        checks = checks[checks < times[-1]]
        pieces.append(_snapped(_snapped(checks, times), readings))
    grid = np.unique(np.concatenate(pieces))

    boundaries = [*np.searchsorted(grid, decisions), len(grid) - 1]
    spans = [slice(first, last + 1) for first, last in pairwise(boundaries)]
    periods = [
        Period(span, reading)
        for span, reading in zip(spans, np.searchsorted(grid, readings), strict=True)
    ]
    return Timetable(grid, periods, output_indices=np.searchsorted(grid, times))


def _decision_count(times: Array, period: float) -> int:
    count = math.floor((times[-1] - times[0]) / period * (1 + _COUNT_ROUNDING)) + 1
    if count > MAX_DECISIONS:
        raise ValueError(
            f"period = {show(period)} makes {count:,} decisions; the limit is "
            f"{MAX_DECISIONS:,}. Pass a longer period, or use simulate."
        )
    return count


def _snapped(times: Array, anchors: Array) -> Array:
    """Return the `times`, with any that is within rounding of one of the `anchors` set to it."""
    rounding = _TIME_ROUNDING * np.abs(anchors).max()
    next_indices = np.searchsorted(anchors, times - rounding)
    nearest = anchors[np.minimum(next_indices, len(anchors) - 1)]
    return np.where(np.abs(nearest - times) <= rounding, nearest, times)
