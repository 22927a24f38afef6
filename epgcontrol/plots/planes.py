"""Paths in the plane: the phase plane, and the triangle of three shares."""

from collections.abc import Mapping, Sequence

import control as ct
import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from epgcontrol.plots.canvas import axes_for, control_plot, finish, guide, ink, next_colour
from epgcontrol.plots.names import VERBATIM, set_label
from epgcontrol.plots.time_response import INFECTIOUS
from epgcontrol.support.aliases import Array, AxesLike

_CORNERS = np.array([[0, 0], [1, 0], [0.5, np.sqrt(0.75)]])


def _draw_path(axes: Axes, across: Array, up: Array, label: str | None) -> list[Line2D]:
    colour = next_colour(axes)
    lines = axes.plot(across, up, color=colour, gid="data")
    set_label(lines[0], label)
    axes.plot(across[0], up[0], "o", color=colour, markerfacecolor=ink(0), clip_on=False, zorder=3)
    axes.plot([], [], "o", markerfacecolor=ink(0), label="start", **guide())
    return lines


def plot_triangle(
    paths: Mapping[str | None, Array], names: Sequence[str], ax: AxesLike
) -> ct.ControlPlot:
    (axes,) = axes_for(ax, size=(5.2, 4.6))
    if not axes.get_lines():
        axes.plot(*_CORNERS[[0, 1, 2, 0]].T, **guide())
        for index, corner in enumerate(_CORNERS):
            for share in (0.25, 0.5, 0.75):
                ends = share * corner + (1 - share) * np.delete(_CORNERS, index, axis=0)
                axes.plot(*ends.T, color=ink(0.12), linewidth=0.7, zorder=0)
            offset = (0, 8 if index == 2 else -16)
            axes.annotate(
                names[index] if names else f"x[{index}] = 1",
                corner,
                offset,
                textcoords="offset points",
                ha="center",
                **VERBATIM,
            )
    lines = []
    for label, shares in paths.items():
        across, up = (shares @ _CORNERS).T
        lines += _draw_path(axes, across, up, label)
    axes.set(aspect="equal", xlim=(-0.12, 1.12), ylim=(-0.1, 0.96))
    finish(axes, "", "", loc="upper right")
    axes.set_axis_off()
    return control_plot([axes], [lines])


def plot_portrait(
    paths: list[tuple[Array, Array]],
    rest: tuple[Array, Array],
    storage: tuple[Array, Array, Array] | None,
    x_label: str,
    ax: AxesLike,
) -> ct.ControlPlot:
    (axes,) = axes_for(ax)
    if storage is not None:
        levels = np.nanquantile(storage[2], [0.03, 0.12, 0.27, 0.48, 0.75])
        levels = np.unique([float(f"{level:.1e}") for level in levels])
        contours = axes.contour(*storage, levels=levels, colors=ink(0.45), linewidths=0.8)
        axes.clabel(contours, fmt="%.2g", fontsize="x-small")
        axes.plot([], [], color=ink(0.45), linewidth=0.8, label="level sets of the storage")
    lines = [line for path in paths for line in _draw_path(axes, *path, None)]
    axes.plot(*rest, "+", color=ink(), markersize=10, label="equilibrium")
    finish(axes, x_label, INFECTIOUS, loc="upper center", ncols=3, bbox_to_anchor=(0.5, 1.11))
    return control_plot([axes], [lines])
