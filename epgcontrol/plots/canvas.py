"""What all the plots share: the palette, the axes, and the object returned."""

from collections.abc import Sequence
from typing import Any

import control as ct
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.typing import ColorType

from epgcontrol.plots.names import VERBATIM, has_a_name, legend_artists
from epgcontrol.support.aliases import AxesLike, Options

# Okabe and Ito's colours, which people with colour blindness can tell apart.
PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")


def ink(strength: float = 1.0) -> tuple[float, float, float]:
    """A colour between the style's background (0) and its text (1)."""
    background, text = (
        np.array(to_rgb(plt.rcParams[name])) for name in ("axes.facecolor", "text.color")
    )
    return tuple((background + strength * (text - background)).tolist())


def guide() -> Options:
    """The style of a line that is no data."""
    return {"color": ink(0.65), "linewidth": 1.0}


class _Plot(ct.ControlPlot):
    def set_plot_title(self, title: str, frame: str = "axes") -> None:
        """Set the figure's title. python-control's would change the layout, and fail on some."""
        self.figure.suptitle(title)


def axes_for(
    ax: AxesLike, shape: tuple[int, int] = (1, 1), size: tuple[float, float] = (6.0, 4.2)
) -> list[Axes]:
    """Return the user's axes as a flat list, or new ones in a grid of this shape."""
    if ax is None:
        ax = plt.subplots(*shape, figsize=size, layout="constrained")[1]
    axes = list(np.array(getattr(ax, "axes", ax), dtype=object).flat)
    most = shape[0] * shape[1]
    if not 1 <= len(axes) <= most or not all(isinstance(item, Axes) for item in axes):
        raise ValueError(f"ax = {ax!r} cannot hold this plot; pass at most {most} Matplotlib axes.")
    return axes


def next_colour(axes: Axes) -> ColorType:
    """The colour for one more data set, counting the lines marked with the gid "data"."""
    drawn = sum(line.get_gid() == "data" for line in axes.get_lines())
    return (*PALETTE, ink())[drawn % (len(PALETTE) + 1)]


def group_colours(count: int) -> Sequence[ColorType]:
    """The palette's first colour is kept for everybody."""
    if count < len(PALETTE):
        return PALETTE[1 : count + 1]
    return list(map(tuple, plt.colormaps["plasma"](np.linspace(0.1, 0.85, count))))


def finish(axes: Axes, x_label: str, y_label: str, **legend: Any) -> None:
    """Label the axes, and give them a legend in which each label stands once."""
    label_axes(axes, x_label, y_label)
    axes.grid(True, alpha=0.25)
    data_first = sorted(legend_artists(axes), key=lambda artist: artist.get_gid() != "data")
    entries = {artist.get_label(): artist for artist in data_first}
    if not entries:
        return
    # The texts are set afterwards, since Matplotlib may drop one that starts with an underscore.
    placeholders = ["entry"] * len(entries)
    drawn = axes.legend(entries.values(), placeholders, fontsize="small", **legend)
    for text, (label, artist) in zip(drawn.get_texts(), entries.items(), strict=True):
        text.set_text(label)
        if has_a_name(artist):
            text.set(**VERBATIM)


def label_axes(axes: Axes, x_label: str, y_label: str) -> None:
    """An axis label may hold a user's name, and is never typeset."""
    axes.set_xlabel(x_label, **VERBATIM)
    axes.set_ylabel(y_label, **VERBATIM)


def place_legends(plot: ct.ControlPlot, location: str | bool | None) -> None:
    """Move every legend to a Matplotlib location, or remove them all if that is False."""
    for legend in filter(None, (axes.get_legend() for axes in plot.axes.flat)):
        if location is False or location is np.False_:
            legend.remove()
        elif location is not None:
            legend.set_loc(location)


def control_plot(axes: Sequence[Axes], lines: Sequence[Sequence[Artist]]) -> ct.ControlPlot:
    shape = (2, 2) if len(axes) == 4 else (1, len(axes))
    grid, artists = np.empty(len(axes), dtype=object), np.empty(len(axes), dtype=object)
    for index, panel in enumerate(axes):
        grid[index], artists[index] = panel, list(lines[index])
    return _Plot(artists.reshape(shape), grid.reshape(shape), axes[0].figure)
