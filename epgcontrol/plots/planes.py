"""Paths in the plane: the phase plane, and the triangle of three shares."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import control as ct
import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from epgcontrol.plots.axis_labels import INFECTIOUS_LABEL
from epgcontrol.plots.canvas import (
    DATA_GID,
    axes_for,
    control_plot,
    finish_axes,
    guide_style,
    neutral_colour,
    next_colour,
)
from epgcontrol.plots.names import VERBATIM, set_label
from epgcontrol.support.aliases import Array, AxesLike

# Where everybody plays the first, the second and the third strategy.
_CORNERS = np.array([[0, 0], [1, 0], [0.5, np.sqrt(0.75)]])
# How far each corner's name stands above it, in points.
_NAME_OFFSETS = (-16, -16, 8)
_GRID_LINE_SHARES = (0.25, 0.5, 0.75)
# The level sets are drawn at these quantiles of the storage over the plane.
_LEVEL_QUANTILES = (0.03, 0.12, 0.27, 0.48, 0.75)


class PlanePoints(NamedTuple):
    """The coordinates of one point, of a path or of a grid, as two arrays of one shape."""

    horizontal: Array
    vertical: Array


class StorageGrid(NamedTuple):
    """The storage at each point of a grid."""

    points: PlanePoints
    values: Array


def plot_triangle(
    shares_by_label: Mapping[str | None, Array], strategy_names: Sequence[str], ax: AxesLike
) -> ct.ControlPlot:
    """Draw paths of three shares, each with a row for each time, on their simplex."""
    (axes,) = axes_for(ax, size=(5.2, 4.6))
    if not axes.get_lines():  # Axes from an earlier plot have their triangle already.
        _draw_empty_triangle(axes, strategy_names)
    lines = []
    for label, shares in shares_by_label.items():
        horizontal, vertical = (shares @ _CORNERS).T
        lines += _draw_path(axes, PlanePoints(horizontal, vertical), label)
    axes.set(aspect="equal", xlim=(-0.12, 1.12), ylim=(-0.1, 0.96))
    finish_axes(axes, "", "", loc="upper right")
    axes.set_axis_off()
    return control_plot([axes], [lines])


def plot_portrait(
    paths: Sequence[PlanePoints],
    equilibrium: PlanePoints,
    storage: StorageGrid | None,
    x_label: str,
    ax: AxesLike,
) -> ct.ControlPlot:
    """Draw a phase portrait with I upward, over the storage's level sets if there is one."""
    (axes,) = axes_for(ax)
    if storage is not None:
        _draw_level_sets(axes, storage)
    lines = []
    for path in paths:
        lines += _draw_path(axes, path, label=None)
    axes.plot(*equilibrium, "+", color=neutral_colour(), markersize=10, label="equilibrium")
    finish_axes(
        axes, x_label, INFECTIOUS_LABEL, loc="upper center", ncols=3, bbox_to_anchor=(0.5, 1.11)
    )
    return control_plot([axes], [lines])


def _draw_path(axes: Axes, path: PlanePoints, label: str | None) -> list[Line2D]:
    """Draw a path in the next colour, with a hollow circle at its start."""
    colour = next_colour(axes)
    lines = axes.plot(path.horizontal, path.vertical, color=colour, gid=DATA_GID)
    set_label(lines[0], label)
    background = neutral_colour(0)
    start = (path.horizontal[0], path.vertical[0])
    axes.plot(*start, "o", color=colour, markerfacecolor=background, clip_on=False, zorder=3)
    # An empty line, for the legend.
    axes.plot([], [], "o", markerfacecolor=background, label="start", **guide_style())
    return lines


def _draw_empty_triangle(axes: Axes, strategy_names: Sequence[str]) -> None:
    """Draw the outline, the lines along which one share is constant, and the corners' names."""
    outline = _CORNERS[[0, 1, 2, 0]]
    axes.plot(*outline.T, **guide_style())
    for index, corner in enumerate(_CORNERS):
        other_corners = np.delete(_CORNERS, index, axis=0)
        for share in _GRID_LINE_SHARES:
            ends = share * corner + (1 - share) * other_corners
            axes.plot(*ends.T, color=neutral_colour(0.12), linewidth=0.7, zorder=0)
        name = strategy_names[index] if strategy_names else f"x[{index}] = 1"
        offset = (0, _NAME_OFFSETS[index])
        axes.annotate(name, corner, offset, textcoords="offset points", ha="center", **VERBATIM)


def _draw_level_sets(axes: Axes, storage: StorageGrid) -> None:
    quantiles = np.nanquantile(storage.values, _LEVEL_QUANTILES)
    # Rounded to two digits, so that the labels are exact.
    levels = np.unique([float(f"{quantile:.1e}") for quantile in quantiles])
    colour = neutral_colour(0.45)
    contours = axes.contour(
        *storage.points, storage.values, levels=levels, colors=colour, linewidths=0.8
    )
    axes.clabel(contours, fmt="%.2g", fontsize="x-small")
    # An empty line, for the legend.
    axes.plot([], [], color=colour, linewidth=0.8, label="level sets of the storage")
