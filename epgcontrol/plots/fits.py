"""Data beside a fit."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import control as ct
import numpy as np
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

from epgcontrol.plots.axis_labels import TIME_LABEL
from epgcontrol.plots.canvas import PALETTE, axes_for, control_plot, finish_axes, neutral_colour
from epgcontrol.support.aliases import Array, AxesLike


class Panel(NamedTuple):
    """What was `seen`, and the `means` with their `band`. Times may be dates."""

    label: str
    seen_at: Array
    seen: Array
    times: Array
    means: Array
    band: Callable[[], tuple[Array, Array]]
    confidence: float


def plot_fit(panels: Sequence[Panel], ax: AxesLike) -> ct.ControlPlot:
    columns = 1 + (len(panels) > 3)
    rows, lines = math.ceil(len(panels) / columns), []
    axes = axes_for(ax, (rows, columns), (4.0 + 3 * columns, 1.2 + 2.4 * rows))
    for own, panel in zip(axes, panels, strict=False):
        name = f"{panel.confidence:.0%} of the noise"
        own.fill_between(
            panel.times, *panel.band(), color=PALETTE[0], alpha=0.2, linewidth=0, label=name
        )
        lines.append(own.plot(panel.times, panel.means, color=PALETTE[0], label="fit", gid="data"))
        own.plot(panel.seen_at, panel.seen, ".", color=neutral_colour(), markersize=4, label="data")
        if is_dated := np.issubdtype(panel.times.dtype, np.datetime64):
            own.xaxis.set_major_locator(locator := AutoDateLocator())
            own.xaxis.set_major_formatter(ConciseDateFormatter(locator))
        finish_axes(own, "Date" if is_dated else TIME_LABEL, panel.label)
    for spare in axes[len(panels) :] if ax is None else ():
        spare.remove()
    return control_plot(axes[: len(panels)], lines)
