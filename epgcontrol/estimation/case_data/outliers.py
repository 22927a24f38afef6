"""Find the counts that their neighbours cannot explain, without a model of the epidemic.

The method is stepwise selection of shocks in the model of `trend_model.py`. A *shock* multiplies
consecutive entries by one factor, and its *size* is the logarithm of that factor. The shocks that
are tried are single entries, short runs, and lasting shifts. A shift is a change that the user did
not declare: it is allowed for, and is no outlier.

A *level* here is always a significance level, so a higher one asks for less evidence.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.ndimage import find_objects, label

from epgcontrol.estimation.case_data.counts import Counts
from epgcontrol.estimation.case_data.trend_model import TrendModel
from epgcontrol.support.aliases import Array

# The chance that some entry of a clean series is taken for an outlier. Runs get half as much.
_FALSE_ALARMS = 2e-3
# A first or last period is often incomplete, so a low count there needs less evidence. A last week
# needs less still: it is incomplete more often than not, and it sets the estimate of the state.
_END_LEVEL = 1.5e-3
_LAST_WEEK_LEVEL = 5e-3
# Chance seldom makes a count too low by more than this factor, but missing days do.
_MOSTLY_MISSING_FACTOR = 2.7
# The level for such a count is multiplied by this.
_MOSTLY_MISSING_LENIENCE = 4
# The level for an entry that is suspect already: its date has proved wrong in another group, or it
# is part of a shock that was found.
_SUSPECT_LEVEL = 0.05
# The level for a lasting shift.
_SHIFT_LEVEL = 1e-4
# An outlier must stand out at this level even if transmission changed just before or after it.
_NO_CHANGE_LEVEL = 0.02
# A few weekly counts seldom prove much, so a low first or last one is doubtful at this level,
# if it is off by enough to matter.
_DOUBTFUL_LEVEL = 0.03
_DOUBTFUL_FIRST_FACTOR = 2.0
_DOUBTFUL_LAST_FACTOR = 1.4

# Entries within these factors of what was expected stay, however smooth the series is.
_HARMLESS_FACTOR = 1.3
_HARMLESS_FACTOR_OF_A_RUN = 2.0
# The most entries in a run that may be an outlier: of zeros, and of other daily counts.
_LONGEST_RUN_OF_ZEROS = 14
_LONGEST_RUN = 4
# A long series is judged in overlapping windows of entries, since its noise changes over time.
_WINDOW = 70
# So many entries at each side of a window only give context, and are judged in the next window.
_MARGIN = 10
# A shorter series is not judged.
_FEWEST_ENTRIES = 4
# Outliers hide each other, so the search goes on for so many steps that find nothing.
_LOOK_AHEAD = 3


class Shock(NamedTuple):
    """A shock to these `rows`, with the significance levels for a rise and for a fall."""

    rows: range
    level_if_high: float
    level_if_low: float
    is_shift: bool = False

    def level(self, size: float) -> float:
        """The p-value below which a shock of this size is taken as real."""
        if size > 0:
            return self.level_if_high
        is_mostly_missing = size < -math.log(_MOSTLY_MISSING_FACTOR)
        return self.level_if_low * (_MOSTLY_MISSING_LENIENCE if is_mostly_missing else 1)


def find_outliers(counts: Counts, changes: Array, suspect_days: Array) -> dict[int, float]:
    """The row of each outlier, with the count that was expected there. No count may be negative.

    `changes` are the days on which transmission is known to change. An entry that covers one of the
    `suspect_days` needs less evidence.
    """
    rows = np.flatnonzero(~is_routine_zero(counts))
    if len(rows) < _FEWEST_ENTRIES:
        return {}
    outliers = {}
    for window, core in _windows(len(rows)):
        nearby = counts.select(rows[window])
        model = TrendModel.of(nearby, changes)
        known_changes = np.searchsorted(nearby.ends, changes, side="right")
        known_changes = known_changes[(known_changes > 0) & (known_changes < len(nearby))].tolist()
        candidates = [
            *_single_entries(nearby, counts, suspect_days),
            *_runs(nearby, counts),
            *_shifts(nearby, known_changes),
        ]
        shocks = _backward_elimination(model, _forward_selection(model, candidates))
        if not shocks:
            continue
        suspects = _rows_of_outliers(model, shocks, known_changes)
        for row, expected in _confirmed(model, shocks, suspects):
            if window.start + row in core:
                outliers[int(rows[window][row])] = expected
    return outliers


def find_doubtful_ends(counts: Counts, changes: Array) -> dict[int, float]:
    """The row and the expected count of a first or last week that is low, perhaps by chance."""
    if len(counts) < _FEWEST_ENTRIES or counts.is_daily:
        return {}
    doubtful = {}
    length = min(len(counts), _WINDOW)
    # The first row of the first window, and the last row of the last.
    for start, row in ((0, 0), (len(counts) - length, length - 1)):
        nearby = counts.select(slice(start, start + length))
        evidence = TrendModel.of(nearby, changes).evidence_for(range(row, row + 1))
        factor = _DOUBTFUL_FIRST_FACTOR if row == 0 else _DOUBTFUL_LAST_FACTOR
        if evidence.size < -math.log(factor) and evidence.p_value < _DOUBTFUL_LEVEL:
            doubtful[start + row] = _expected(nearby, row, evidence.size)
    return doubtful


def _expected(counts: Counts, row: int, size: float) -> float:
    """The count without a shock of this size. The half is the one that `TrendModel` adds."""
    return (counts.values[row] + 0.5) * math.exp(-size)


def is_routine_zero(counts: Counts) -> Array:
    """Whether each entry is a zero on a weekday that is mostly zero within three weeks of it.

    Such a day has no report, and tells nothing about the trend.
    """
    is_zero = counts.values == 0
    is_routine = np.zeros(len(counts), dtype=bool)
    is_single_day = counts.lengths == 1
    for row in np.flatnonzero(is_zero & is_single_day):
        distances = np.abs(counts.firsts - counts.firsts[row])
        is_near = distances <= 21
        same_weekday = is_zero[is_near & (distances % 7 == 0)]
        is_usual = same_weekday.sum() >= 2 and same_weekday.mean() > 0.5
        # Among scarce cases, zeros are just counts.
        is_routine[row] = is_usual and counts.values[distances < 7].mean() > 5
    return is_routine


def _windows(count: int) -> Iterator[tuple[slice, range]]:
    """Each window of rows, and its core: the rows that are judged in this window and no other."""
    pieces = 1 if count <= _WINDOW else math.ceil(count / (_WINDOW - 2 * _MARGIN))
    for core in np.array_split(np.arange(count), pieces):
        window = slice(max(core[0] - _MARGIN, 0), core[-1] + 1 + _MARGIN)
        yield window, range(core[0], core[-1] + 1)


def _single_entries(window: Counts, series: Counts, suspect_days: Array) -> list[Shock]:
    """A candidate shock for each entry of the `window`, which is a part of the whole `series`."""
    # Bonferroni's correction, for two signs at each entry.
    level = _FALSE_ALARMS / (2 * len(series))
    levels_if_high = np.where(window.covers(suspect_days), _SUSPECT_LEVEL, level)
    end_levels = np.zeros(len(window))
    end_levels[window.firsts == series.firsts[0]] = _END_LEVEL
    end_levels[window.ends == series.ends[-1]] = _END_LEVEL if series.is_daily else _LAST_WEEK_LEVEL
    levels_if_low = np.maximum(levels_if_high, end_levels)
    return [
        Shock(range(row, row + 1), levels_if_high[row], levels_if_low[row])
        for row in range(len(window))
    ]


def _runs(window: Counts, series: Counts) -> list[Shock]:
    """A candidate shock for each run of zeros and, if the counts are daily, each short run."""
    runs = _runs_of_zeros(window)
    if window.is_daily:
        for length in range(2, min(_LONGEST_RUN, len(window) // 3) + 1):
            runs += [range(row, row + length) for row in range(len(window) - length + 1)]
    level = _FALSE_ALARMS / (4 * _LONGEST_RUN * len(series))
    return [Shock(rows, level, level) for rows in runs]


def _runs_of_zeros(window: Counts) -> list[range]:
    longest = min(_LONGEST_RUN_OF_ZEROS, len(window) // 3)
    runs = [range(run.start, run.stop) for (run,) in find_objects(label(window.values == 0)[0])]
    return [run for run in runs if 2 <= len(run) <= longest]


def _shifts(window: Counts, known_changes: Sequence[int]) -> list[Shock]:
    return [
        Shock(range(row, len(window)), _SHIFT_LEVEL, _SHIFT_LEVEL, is_shift=True)
        for row in _possible_changes(window, known_changes)
    ]


def _possible_changes(window: Counts, other_changes: Sequence[int]) -> list[int]:
    """The rows at which a lasting shift may start.

    Each side of such a row is longer than a short run, and is not just a run of zeros. The row is
    not close to `other_changes`, since two changes would explain any outlier between them.
    """
    shortest = _LONGEST_RUN + 1 if window.is_daily else 2
    zeros = _runs_of_zeros(window)
    rows = []
    for row in range(shortest, len(window) - shortest + 1):
        is_crowded = any(0 < abs(row - other) < shortest for other in other_changes)
        if not (is_crowded or range(row) in zeros or range(row, len(window)) in zeros):
            rows.append(row)
    return rows


def _shift_rows(shocks: Sequence[Shock]) -> list[int]:
    return [shock.rows.start for shock in shocks if shock.is_shift]


def _forward_selection(model: TrendModel, candidates: Sequence[Shock]) -> list[Shock]:
    """The likeliest shocks, one after another, up to the last that is significant."""
    chosen: list[Shock] = []
    kept_count = 0
    most_shocks = max(len(model.counts) // 4, 1)
    while len(chosen) < min(most_shocks, kept_count + _LOOK_AHEAD):
        if chosen:
            model = model.with_shock(chosen[-1].rows)
        sizes, p_values = model.scan([shock.rows for shock in candidates])
        levels = [shock.level(size) for shock, size in zip(candidates, sizes, strict=True)]
        ratios = p_values / levels
        chosen.append(candidates[int(ratios.argmin())])
        if ratios.min() < 1:
            kept_count = len(chosen)
        if chosen[-1].is_shift:
            possible = _possible_changes(model.counts, _shift_rows(chosen))
            candidates = [
                shock for shock in candidates if not shock.is_shift or shock.rows.start in possible
            ]
    return chosen[:kept_count]


def _backward_elimination(model: TrendModel, shocks: Sequence[Shock]) -> list[Shock]:
    """Drop the weakest shock until each is significant beside the others."""
    remaining = list(shocks)
    while remaining:
        ratios = []
        for shock, others in _each_beside_the_others(model, remaining):
            evidence = others.evidence_for(shock.rows)
            ratios.append(evidence.p_value / shock.level(evidence.size))
        if max(ratios) < 1:
            break
        del remaining[np.argmax(ratios)]
    return remaining


def _each_beside_the_others(
    model: TrendModel, shocks: Sequence[Shock]
) -> Iterator[tuple[Shock, TrendModel]]:
    """Each shock, with the model that allows for all the others."""
    for index, shock in enumerate(shocks):
        others = model
        for later in shocks[index + 1 :]:
            others = others.with_shock(later.rows)
        yield shock, others
        model = model.with_shock(shock.rows)


def _rows_of_outliers(
    model: TrendModel, shocks: Sequence[Shock], known_changes: Sequence[int]
) -> list[int]:
    """The rows of the shocks that are large enough to matter, and that no change explains."""
    changes = _possible_changes(model.counts, [*known_changes, *_shift_rows(shocks)])
    rows: set[int] = set()
    for shock, others in _each_beside_the_others(model, shocks):
        size = others.evidence_for(shock.rows).size
        harmless = _HARMLESS_FACTOR if len(shock.rows) == 1 else _HARMLESS_FACTOR_OF_A_RUN
        is_large = abs(size) > math.log(harmless)
        if is_large and not shock.is_shift and not _may_be_a_change(others, shock, changes):
            rows.update(shock.rows)
    return sorted(rows)


def _may_be_a_change(model: TrendModel, shock: Shock, possible_changes: Sequence[int]) -> bool:
    """Whether a change of transmission just before or after the shock would explain it.

    The last days before a lockdown stand far above those after it, yet they are no outliers.
    """
    level = max(_NO_CHANGE_LEVEL, 2 * shock.level_if_high)
    for row in {shock.rows.start, shock.rows.stop}.intersection(possible_changes):
        _, p_values = model.with_change(row).scan([shock.rows])
        if p_values[0] > level:
            return True
    return False


def _confirmed(
    model: TrendModel, shocks: Sequence[Shock], rows: Sequence[int]
) -> Iterator[tuple[int, float]]:
    """Each row with its expected count, unless it is a sound entry inside a run of wrong ones."""
    for shift in _shift_rows(shocks):
        model = model.with_shock(range(shift, len(model.counts)))
    entries = [Shock(range(row, row + 1), _SUSPECT_LEVEL, _SUSPECT_LEVEL) for row in rows]
    for entry, others in _each_beside_the_others(model, entries):
        row = entry.rows.start
        size, p_value = others.evidence_for(entry.rows)
        is_far_off = abs(size) > math.log(_HARMLESS_FACTOR) and p_value < entry.level(size)
        if is_far_off or model.counts.values[row] == 0:
            yield row, _expected(model.counts, row, size)
