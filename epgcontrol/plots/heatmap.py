"""A metric over a grid of two numbers."""

from typing import NamedTuple

import control as ct
import numpy as np
from matplotlib.axis import Axis

from epgcontrol.plots.axis_labels import LABELS_BY_NAME
from epgcontrol.plots.canvas import axes_for, control_plot, label_axes, neutral_colour
from epgcontrol.plots.names import VERBATIM
from epgcontrol.support.aliases import Array, AxesLike

# A side of the grid with up to this many values has a tick at each.
_MOST_VALUES_TICKED = 8


class GridSide(NamedTuple):
    """What is varied along one side of the grid, and its values in rising order."""

    name: str
    values: Array

    @property
    def is_geometric(self) -> bool:
        """Whether the values rise by a constant factor, so that the axis is logarithmic."""
        # Any two values would pass this test, and a logarithm needs positive ones.
        if len(self.values) > 2 and self.values[0] > 0:
            return np.allclose(np.diff(np.log(self.values), n=2), 0)
        return False

    def cell_edges(self) -> Array:
        """Return the edges of cells around the values, halfway between them on the axis."""
        if self.is_geometric:
            return np.exp(_edges_around(np.log(self.values)))
        return _edges_around(self.values)


def plot_heatmap(
    x: GridSide, y: GridSide, metric: str, values: Array, ax: AxesLike
) -> ct.ControlPlot:
    """Draw the metric's `values`, with a row for each y. A cell that is not finite is grey."""
    (axes,) = axes_for(ax)
    axes.set_xscale("log" if x.is_geometric else "linear")
    axes.set_yscale("log" if y.is_geometric else "linear")
    axes.set_facecolor(neutral_colour(0.15))
    label_axes(axes, x.name, y.name)
    _tick_each_if_few(axes.xaxis, x.values)
    _tick_each_if_few(axes.yaxis, y.values)
    finite_values = np.ma.masked_invalid(values)
    mesh = axes.pcolormesh(x.cell_edges(), y.cell_edges(), finite_values, cmap="viridis")
    colour_bar = axes.figure.colorbar(mesh, ax=axes)
    colour_bar.set_label(LABELS_BY_NAME.get(metric, metric), **VERBATIM)
    return control_plot([axes], [[mesh]])


def _tick_each_if_few(axis: Axis, values: Array) -> None:
    if len(values) <= _MOST_VALUES_TICKED:
        axis.set_ticks(values, [f"{value:.3g}" for value in values])
        axis.set_ticks([], minor=True)


def _edges_around(centres: Array) -> Array:
    """Return the edges of cells: the midpoints between centres, and half a gap beyond each end."""
    if len(centres) == 1:
        return centres[0] + np.array([-0.5, 0.5])
    half_gaps = np.diff(centres) / 2
    first = centres[0] - half_gaps[0]
    last = centres[-1] + half_gaps[-1]
    return np.hstack([first, centres[:-1] + half_gaps, last])
