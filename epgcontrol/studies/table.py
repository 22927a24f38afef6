"""The labelled table that a sweep returns, and how it is filled."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import control as ct
import numpy as np
from numpy.typing import NDArray

from epgcontrol.plots.bands import QUANTILES, plot_bands
from epgcontrol.plots.heatmap import GridSide, plot_heatmap
from epgcontrol.studies.sweep_cases import Cases
from epgcontrol.studies.sweep_job import Job, Outcome
from epgcontrol.support.aliases import Array, AxesLike
from epgcontrol.support.errors import NotApplicableError
from epgcontrol.support.labelled import with_strategy_names
from epgcontrol.support.optional import import_extra
from epgcontrol.support.results import TabularResult
from epgcontrol.support.text import show
from epgcontrol.support.validation import refuse_unknown

if TYPE_CHECKING:
    import pandas as pd

# A longer table prints only its first rows.
_ROWS_SHOWN = 12
# What has an entry for each strategy, and prints with their names.
_PER_STRATEGY = ("x", "betas", "r_bar")


@dataclass(frozen=True, repr=False, eq=False)
class Sweep(TabularResult):
    """The result of `sweep`. ``result[name]`` is a column, with an entry for each run.

    Attributes
    ----------
    varied : mapping
        The columns of what was varied. The last name of the grid changes fastest.
    metrics : mapping
        The columns of the metrics. An entry is NaN only if `errors` has its run, or the run was
        not `finished`.
    trajectories : mapping
        For each signal asked for, a row for each run and a column for each of `timepts`.
    timepts : ndarray
    errors : mapping
        The reason for each failed run or metric, by the run's index.
    finished : ndarray of bool
        False for the runs that Ctrl-C cut off.

    Examples
    --------
    >>> import epgcontrol as epg
    >>> game = epg.Game(epg.SIRS(0.1, 0.005), betas=[0.15, 0.19], cost=[0.2, 0])
    >>> law = epg.PassivityMechanism(game, 0.17, r_bar=[0.2, 0], kappa=1, upsilon=3)
    >>> loop = epg.closed_loop(epg.EPG(game, law), epg.PBR(epg.Logit(1), strategies=2))
    >>> start = {"I": 0.016, "R": 0.32, "q": 0, "x": [0.5, 0.5]}
    >>> table = epg.sweep(loop, range(100), start, grid={"kappa": [1, -1]})
    >>> len(table), list(table.errors)
    (2, [1])
    """

    varied: Mapping[str, Array]
    metrics: Mapping[str, Array]
    trajectories: Mapping[str, Array]
    timepts: Array
    errors: Mapping[int, str]
    finished: NDArray[np.bool_]
    # The strategies' names, if they have any.
    _names: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.finished)

    def __getitem__(self, name: str) -> Array:
        columns = {**self.varied, **self.metrics}
        refuse_unknown("column", [name], columns)
        return columns[name]

    def printed_title(self) -> str:
        title = f"Sweep of {len(self):,} runs"
        if not self.finished.all():
            title += f"; {np.sum(~self.finished):,} NOT RUN"
        if self.errors:
            index, reason = next(iter(self.errors.items()))
            title += f"; {len(self.errors):,} FAILED in whole or in part, "
            title += f"the first being run {index}: {reason}"
        return title

    def printed_columns(self) -> Mapping[str, Sequence[str]]:
        runs_shown = np.arange(min(len(self), _ROWS_SHOWN))
        columns = {"run": runs_shown, **self.varied, **self.metrics}
        return {name: self._printed_cells(name, column) for name, column in columns.items()}

    def _printed_cells(self, name: str, column: Array) -> list[str]:
        entries = list(column[:_ROWS_SHOWN])
        if name in _PER_STRATEGY and column.shape[1:] == (len(self._names),):
            entries = [with_strategy_names(entry, self._names) for entry in entries]
        cells = [show(entry) for entry in entries]
        if len(self) > _ROWS_SHOWN:
            cells.append("...")
        return cells

    def to_pandas(self) -> pd.DataFrame:
        """Return a `pandas.DataFrame`, with a column ``error`` that is empty for a good run."""
        # pandas takes a column of vectors only as a list.
        varied = {
            name: list(column) if column.ndim > 1 else column
            for name, column in self.varied.items()
        }
        errors = [
            self.errors.get(index, "" if is_finished else "not run")
            for index, is_finished in enumerate(self.finished)
        ]
        return import_extra("pandas").DataFrame({**varied, **self.metrics, "error": errors})

    def plot_heatmap(self, metric: str = "peak", ax: AxesLike = None) -> ct.ControlPlot:
        """Draw a metric over a grid of two numbers. Failed and infinite entries are grey."""
        refuse_unknown("metric", [metric], self.metrics)
        changing = {name: column for name, column in self.varied.items() if _changes(column)}
        if not _is_grid_of_two_numbers(list(changing.values())):
            raise NotApplicableError(
                "plot_heatmap needs a grid over two numbers, and this sweep varies "
                f"{show(list(changing))}; use to_pandas to slice it."
            )
        x_name, y_name = changing
        x_values, column_of_run = np.unique(changing[x_name], return_inverse=True)
        y_values, row_of_run = np.unique(changing[y_name], return_inverse=True)
        cells = np.empty((len(y_values), len(x_values)))
        cells[row_of_run, column_of_run] = self.metrics[metric]
        x_side = GridSide(x_name, x_values)
        y_side = GridSide(y_name, y_values)
        return plot_heatmap(x_side, y_side, metric, cells, ax)

    def plot_bands(self, ax: AxesLike = None) -> ct.ControlPlot:
        """Draw the median and the central 50% and 90% of each trajectory kept."""
        # The row of a run that failed, or was cut off, is all NaN.
        complete = {name: rows[~np.isnan(rows[:, 0])] for name, rows in self.trajectories.items()}
        if not complete or any(len(rows) == 0 for rows in complete.values()):
            raise NotApplicableError(
                "this sweep kept no trajectories; pass trajectories=['I'] to sweep."
            )
        quantiles = {name: np.quantile(rows, QUANTILES, axis=0) for name, rows in complete.items()}
        return plot_bands(
            self.timepts, quantiles, deterministic={}, strategy_names=self._names, ax=ax
        )


class TableBuilder:
    """Takes the runs' outcomes in any order, and can make a `Sweep` of them at any time."""

    def __init__(self, job: Job, cases: Cases, strategy_names: tuple[str, ...]) -> None:
        self.run_count = len(cases)
        self._job = job
        self._cases = cases
        self._strategy_names = strategy_names
        self._metrics = np.full((len(job.metrics), len(cases)), np.nan)
        self._trajectories = np.full((len(job.kept_outputs), len(cases), len(job.times)), np.nan)
        self._errors: dict[int, str] = {}
        self._finished = np.zeros(len(cases), dtype=bool)

    def add(self, index: int, outcome: Outcome) -> None:
        self._metrics[:, index] = outcome.metrics
        if outcome.trajectories is not None:
            self._trajectories[:, index] = outcome.trajectories
        if outcome.error:
            self._errors[index] = outcome.error
        self._finished[index] = True

    def table(self) -> Sweep:
        job = self._job
        varied = {name: self._cases.column(name, job.in_order_used) for name in self._cases.names}
        return Sweep(
            varied=varied,
            metrics=dict(zip(job.metrics, self._metrics, strict=True)),
            trajectories=dict(zip(job.kept_outputs, self._trajectories, strict=True)),
            timepts=job.times,
            errors=dict(sorted(self._errors.items())),
            finished=self._finished,
            _names=self._strategy_names,
        )


def _changes(column: Array) -> bool:
    """Return whether the entries differ. They may be of any type, so their text is compared."""
    return len({show(entry) for entry in column}) > 1


def _is_grid_of_two_numbers(columns: Sequence[Array]) -> bool:
    """Return whether these are two columns of numbers, with as many rows as pairs of values."""
    are_numbers = all(column.ndim == 1 and column.dtype == float for column in columns)
    if len(columns) != 2 or not are_numbers:
        return False
    first, second = columns
    return len(np.unique(first)) * len(np.unique(second)) == len(first)
