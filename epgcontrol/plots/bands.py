"""The spread of many runs over time: their median, and their central 50% and 90%."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import control as ct
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from epgcontrol.plots.axis_labels import LABELS_BY_NAME, TIME_LABEL
from epgcontrol.plots.canvas import (
    DATA_GID,
    axes_for,
    control_plot,
    finish_axes,
    neutral_colour,
    next_colour,
)
from epgcontrol.support.aliases import Array, AxesLike

QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)


class _Band(NamedTuple):
    lower_quantile: float
    upper_quantile: float
    label: str
    opacity: float


_BANDS = (
    _Band(0.05, 0.95, "90% of runs", opacity=0.18),
    _Band(0.25, 0.75, "50% of runs", opacity=0.32),
)
_FAMILY_MEANINGS = {"x": "Share of", "p": "Payoff of", "r": "Reward for"}


def plot_bands(
    times: Array,
    quantiles: Mapping[str, Array],
    deterministic: Mapping[str, Array],
    strategy_names: Sequence[str],
    ax: AxesLike,
) -> ct.ControlPlot:
    """Draw a panel for each signal in `quantiles`, which has a row for each of `QUANTILES`.

    A signal that is in `deterministic` too gets that curve as a dashed line.
    """
    panel_count = len(quantiles)
    axes = axes_for(ax, shape=(panel_count, 1), size=(7.0, 1.2 + 2.4 * panel_count))
    y_labels = _labels_by_signal(strategy_names)
    lines = []
    for panel, (signal, rows) in zip(axes, quantiles.items(), strict=False):
        lines.append(_draw_bands_and_median(panel, times, rows))
        if signal in deterministic:
            panel.plot(
                times,
                deterministic[signal],
                "--",
                color=neutral_colour(),
                linewidth=1.2,
                label="deterministic",
            )
        panel.margins(y=0.17)  # Room for the legend.
        y_label = y_labels.get(signal, signal)
        finish_axes(panel, TIME_LABEL, y_label, ncols=4, loc="upper center", columnspacing=1)
    return control_plot(axes, lines)


def _labels_by_signal(strategy_names: Sequence[str]) -> dict[str, str]:
    """Return the axis label of each signal, such as "Share of masks" for ``x[0]``."""
    labels = dict(LABELS_BY_NAME)
    for family, meaning in _FAMILY_MEANINGS.items():
        for index, name in enumerate(strategy_names):
            labels[f"{family}[{index}]"] = f"{meaning} {name}"
    return labels


def _draw_bands_and_median(axes: Axes, times: Array, rows: Array) -> list[Line2D]:
    colour = next_colour(axes)
    by_quantile = dict(zip(QUANTILES, rows, strict=True))
    for band in _BANDS:
        axes.fill_between(
            times,
            by_quantile[band.lower_quantile],
            by_quantile[band.upper_quantile],
            label=band.label,
            color=colour,
            alpha=band.opacity,
            linewidth=0,
        )
    return axes.plot(times, by_quantile[0.5], color=colour, label="median", gid=DATA_GID)
