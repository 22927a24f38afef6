"""Draw data beside the curve that was fitted to them, with a band for the noise."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import control as ct
import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.lines import Line2D

from epgcontrol.plots.axis_labels import TIME_LABEL
from epgcontrol.plots.canvas import (
    DATA_GID,
    PALETTE,
    axes_for,
    control_plot,
    finish_axes,
    neutral_colour,
)
from epgcontrol.support.aliases import Array, AxesLike

_MOST_PANELS_IN_ONE_COLUMN = 3
# The figure's size in inches: a margin, and so much for each column or row.
_MARGIN_WIDTH = 4.0
_COLUMN_WIDTH = 3
_MARGIN_HEIGHT = 1.2
_ROW_HEIGHT = 2.4


class Panel(NamedTuple):
    """One output's `observed` values, and its fitted `means` at the `times`, which may be dates.

    `band` computes the lower and upper curves between which the noise keeps a share `confidence`
    of the data.
    """

    label: str
    observed_times: Array
    observed: Array
    times: Array
    means: Array
    band: Callable[[], tuple[Array, Array]]
    confidence: float


def plot_fit(panels: Sequence[Panel], ax: AxesLike) -> ct.ControlPlot:
    """Draw each panel on axes of its own."""
    columns = 1 if len(panels) <= _MOST_PANELS_IN_ONE_COLUMN else 2
    rows = math.ceil(len(panels) / columns)
    size = (_MARGIN_WIDTH + _COLUMN_WIDTH * columns, _MARGIN_HEIGHT + _ROW_HEIGHT * rows)
    grid = axes_for(ax, (rows, columns), size)
    lines = [_draw_panel(axes, panel) for axes, panel in zip(grid, panels, strict=False)]
    # Remove the unused axes of a new figure, but never those that the caller passed.
    if ax is None:
        for spare in grid[len(panels) :]:
            spare.remove()
    return control_plot(grid[: len(panels)], lines)


def _draw_panel(axes: Axes, panel: Panel) -> list[Line2D]:
    """Draw the band, the fitted curve and the data, and return the curve's line."""
    lower, upper = panel.band()
    band_label = f"{panel.confidence:.0%} of the noise"
    axes.fill_between(
        panel.times, lower, upper, color=PALETTE[0], alpha=0.2, linewidth=0, label=band_label
    )
    curve = axes.plot(panel.times, panel.means, color=PALETTE[0], label="fit", gid=DATA_GID)
    axes.plot(
        panel.observed_times,
        panel.observed,
        ".",
        color=neutral_colour(),
        markersize=4,
        label="data",
    )

    is_dated = np.issubdtype(panel.times.dtype, np.datetime64)
    if is_dated:
        locator = AutoDateLocator()
        axes.xaxis.set_major_locator(locator)
        axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    finish_axes(axes, "Date" if is_dated else TIME_LABEL, panel.label)
    return curve
