"""One quantity against another."""

import control as ct

from epgcontrol.plots.canvas import DATA_GID, axes_for, control_plot, finish_axes, next_colour
from epgcontrol.support.aliases import Array, AxesLike


def plot_curve(
    x: Array,
    y: Array,
    axis_labels: tuple[str, str],
    ax: AxesLike,
    label: str | None,
    marker: str = "",
) -> ct.ControlPlot:
    """Draw y against x, in the next colour that the axes have not used."""
    (axes,) = axes_for(ax)
    lines = axes.plot(x, y, marker=marker, color=next_colour(axes), label=label, gid=DATA_GID)
    finish_axes(axes, *axis_labels)
    return control_plot([axes], [lines])
