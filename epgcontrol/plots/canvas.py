"""What all the plots share: the colours, the axes, the legend, and the object returned."""

from collections.abc import Sequence
from typing import Any

import control as ct
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.typing import ColorType

from epgcontrol.plots.names import VERBATIM, has_verbatim_label, legend_artists
from epgcontrol.support.aliases import AxesLike, Options

# Okabe and Ito's colours, which people with colour blindness can tell apart.
PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
# The Matplotlib gid of the one line that stands for a data set in its axes.
DATA_GID = "data"


def neutral_colour(strength: float = 1.0) -> tuple[float, float, float]:
    """Return a colour between the current style's background (0) and its text (1)."""
    background = np.array(to_rgb(plt.rcParams["axes.facecolor"]))
    text = np.array(to_rgb(plt.rcParams["text.color"]))
    return tuple((background + strength * (text - background)).tolist())


def guide_style() -> Options:
    """Return the properties of a line that guides the eye and is not data, such as a target."""
    return {"color": neutral_colour(0.65), "linewidth": 1.0}


def next_colour(axes: Axes) -> ColorType:
    """Return the colour for one more data set, after those that the axes hold already."""
    data_sets = sum(1 for line in axes.get_lines() if line.get_gid() == DATA_GID)
    colours = (*PALETTE, neutral_colour())
    return colours[data_sets % len(colours)]


def group_colours(count: int) -> Sequence[ColorType]:
    """Return a colour for each group. The palette's first is kept for the whole population."""
    if count < len(PALETTE):
        return PALETTE[1 : count + 1]
    colours = plt.colormaps["plasma"](np.linspace(0.1, 0.85, count))
    return [tuple(colour) for colour in colours]


def axes_for(
    ax: AxesLike, shape: tuple[int, int] = (1, 1), size: tuple[float, float] = (6.0, 4.2)
) -> list[Axes]:
    """Return the user's axes as a flat list, or new ones in a grid of this shape.

    The user may pass fewer axes than the grid has. `size` is that of a new figure, in inches.
    """
    if ax is None:
        _, ax = plt.subplots(*shape, figsize=size, layout="constrained")
    nested_axes = getattr(ax, "axes", ax)  # An earlier plot stands for its axes.
    axes = list(np.array(nested_axes, dtype=object).flat)
    most = shape[0] * shape[1]
    if not 1 <= len(axes) <= most or not all(isinstance(item, Axes) for item in axes):
        raise ValueError(f"ax = {ax!r} cannot hold this plot; pass at most {most} Matplotlib axes.")
    return axes


def finish_axes(axes: Axes, x_label: str, y_label: str, **legend_options: Any) -> None:
    """Give the axes their labels, a grid, and a legend if anything in them has a label."""
    label_axes(axes, x_label, y_label)
    axes.grid(True, alpha=0.25)
    _draw_legend(axes, legend_options)


def label_axes(axes: Axes, x_label: str, y_label: str) -> None:
    """Label both axes. A label may hold a user's name, so it is never typeset."""
    axes.set_xlabel(x_label, **VERBATIM)
    axes.set_ylabel(y_label, **VERBATIM)


def _draw_legend(axes: Axes, options: Options) -> None:
    """Draw a legend in which each label stands once, and the data sets come first."""
    # False sorts before True.
    data_first = sorted(legend_artists(axes), key=lambda artist: artist.get_gid() != DATA_GID)
    artists_by_label = {artist.get_label(): artist for artist in data_first}
    if not artists_by_label:
        return
    # The texts are set afterwards, since Matplotlib may drop one that starts with an underscore.
    placeholders = ["entry"] * len(artists_by_label)
    legend = axes.legend(artists_by_label.values(), placeholders, fontsize="small", **options)
    for text, (label, artist) in zip(legend.get_texts(), artists_by_label.items(), strict=True):
        text.set_text(label)
        if has_verbatim_label(artist):
            text.set(**VERBATIM)


def place_legends(plot: ct.ControlPlot, location: str | bool | None) -> None:
    """Move every legend to a Matplotlib location. False removes them all, and None leaves them."""
    for axes in plot.axes.flat:
        legend = axes.get_legend()
        if legend is None:
            continue
        if location is False or location is np.False_:
            legend.remove()
        elif location is not None:
            legend.set_loc(location)


class _Plot(ct.ControlPlot):
    def set_plot_title(self, title: str, frame: str = "axes") -> None:
        """Set the figure's title. python-control's would change the layout, and fail on some."""
        self.figure.suptitle(title)


def control_plot(axes: Sequence[Axes], lines: Sequence[Sequence[Artist]]) -> ct.ControlPlot:
    """Return the axes, and the lines in each, as python-control's plotting functions do.

    Both are arrays: 2 by 2 for four axes, and otherwise a single row.
    """
    # Filled one by one, since NumPy would make a further dimension of the lists.
    axes_array = np.empty(len(axes), dtype=object)
    lines_array = np.empty(len(axes), dtype=object)
    for index, panel in enumerate(axes):
        axes_array[index] = panel
        lines_array[index] = list(lines[index])
    shape = (2, 2) if len(axes) == 4 else (1, len(axes))
    return _Plot(lines_array.reshape(shape), axes_array.reshape(shape), axes[0].figure)
