"""The labelled table that a sweep returns."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import control as ct
import numpy as np
from numpy.typing import NDArray

from epgcontrol.plots.curves import QUANTILES, plot_bands, plot_heatmap
from epgcontrol.support.aliases import Array, AxesLike, Numbers
from epgcontrol.support.errors import NotApplicableError
from epgcontrol.support.labelled import with_strategy_names
from epgcontrol.support.optional import import_extra
from epgcontrol.support.results import TabularResult
from epgcontrol.support.text import show
from epgcontrol.support.validation import refuse_unknown

if TYPE_CHECKING:
    import pandas as pd

_ROWS_SHOWN = 12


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

    varied: Mapping[str, Numbers]
    metrics: Mapping[str, Array]
    trajectories: Mapping[str, Array]
    timepts: Array
    errors: Mapping[int, str]
    finished: NDArray[np.bool_]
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
        for index, reason in list(self.errors.items())[:1]:
            title += f"; {len(self.errors):,} FAILED in whole or in part, "
            title += f"the first being run {index}: {reason}"
        return title

    def printed_columns(self) -> Mapping[str, Sequence[str]]:
        columns: dict[str, Numbers] = {"run": range(len(self)), **self.varied, **self.metrics}
        for name in {"x", "betas", "r_bar"}.intersection(self.varied):
            if self.varied[name].shape[1:] == (len(self._names),):
                columns[name] = [
                    with_strategy_names(row, self._names) for row in columns[name][:_ROWS_SHOWN]
                ]
        more = ["..."] * (len(self) > _ROWS_SHOWN)
        return {name: [*map(show, values[:_ROWS_SHOWN]), *more] for name, values in columns.items()}

    def to_pandas(self) -> pd.DataFrame:
        """Return a `pandas.DataFrame`, with a column ``error`` that is empty for a good run."""
        columns = {name: list(v) if v.ndim > 1 else v for name, v in self.varied.items()}
        errors = [
            self.errors.get(i, "" if done else "not run") for i, done in enumerate(self.finished)
        ]
        return import_extra("pandas").DataFrame({**columns, **self.metrics, "error": errors})

    def plot_heatmap(self, metric: str = "peak", ax: AxesLike = None) -> ct.ControlPlot:
        """Draw a metric over a grid of two numbers. Failed and infinite entries are grey."""
        refuse_unknown("metric", [metric], self.metrics)
        varied = {k: v for k, v in self.varied.items() if len(set(map(show, v))) > 1}
        numeric = len(varied) == 2 and all(
            v.ndim == 1 and v.dtype == float for v in varied.values()
        )
        ticks = [np.unique(values, return_inverse=True) for values in varied.values() if numeric]
        if not ticks or len(ticks[0][0]) * len(ticks[1][0]) != len(self):
            raise NotApplicableError(
                "plot_heatmap needs a grid over two numbers, and this sweep varies "
                f"{show(list(varied))}; use to_pandas to slice it."
            )
        (across, columns), (up, rows) = ticks
        values = np.empty((len(up), len(across)))
        values[rows, columns] = self.metrics[metric]
        first, second = varied
        return plot_heatmap((first, second, metric), across, up, values, ax)

    def plot_bands(self, ax: AxesLike = None) -> ct.ControlPlot:
        """Draw the median and the central 50% and 90% of each trajectory kept."""
        complete = {name: rows[~np.isnan(rows[:, 0])] for name, rows in self.trajectories.items()}
        if not complete or not all(map(len, complete.values())):
            raise NotApplicableError(
                "this sweep kept no trajectories; pass trajectories=['I'] to sweep."
            )
        bands = {name: np.quantile(rows, QUANTILES, axis=0) for name, rows in complete.items()}
        return plot_bands(self.timepts, bands, {}, self._names, ax)
