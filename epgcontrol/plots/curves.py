"""One quantity against another: curves, heat maps and bands."""

from collections.abc import Callable, Mapping, Sequence

import control as ct
import numpy as np
from matplotlib.axes import Axes
from matplotlib.typing import ColorType

from epgcontrol.plots.canvas import axes_for, control_plot, finish, ink, label_axes, next_colour
from epgcontrol.plots.names import VERBATIM
from epgcontrol.plots.time_response import INFECTIOUS, SPEND, TIME
from epgcontrol.support.aliases import Array, AxesLike, Options

_AXIS_LABELS = {
    "I": INFECTIOUS,
    "B": "Transmission rate B (per day)",
    "spend": SPEND,
    "peak": "Peak infectious fraction",
    "peak_day": "Day of the peak",
    "highest_spend": "Highest spend (per person per day)",
    "final_spend": "Final spend (per person per day)",
    "settling_time": "Settling time (days)",
    "slowest_eigenvalue": "Real part of the slowest eigenvalue (per day)",
}
_BANDS = ((0.05, 0.95, "90%"), (0.25, 0.75, "50%"))
QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)


def plot_curve(
    across: Array,
    up: Array,
    labels: tuple[str, str],
    ax: AxesLike,
    label: str | None,
    marker: str = "",
) -> ct.ControlPlot:
    (axes,) = axes_for(ax)
    lines = axes.plot(across, up, marker=marker, color=next_colour(axes), label=label, gid="data")
    finish(axes, *labels)
    return control_plot([axes], [lines])


def plot_heatmap(
    names: tuple[str, str, str], across: Array, up: Array, values: Array, ax: AxesLike
) -> ct.ControlPlot:
    """`values` has a row for each of `up`. Cells without a finite value are left grey."""
    (axes,) = axes_for(ax)
    edges = [
        _cell_edges(ticks, scale)
        for ticks, scale in ((across, axes.set_xscale), (up, axes.set_yscale))
    ]
    axes.set_facecolor(ink(0.15))
    label_axes(axes, names[0], names[1])
    for axis, ticks in ((axes.xaxis, across), (axes.yaxis, up)):
        if len(ticks) <= 8:
            axis.set_ticks(ticks, [f"{tick:.3g}" for tick in ticks])
            axis.set_ticks([], minor=True)
    mesh = axes.pcolormesh(*edges, np.ma.masked_invalid(values), cmap="viridis")
    colour_bar = axes.figure.colorbar(mesh, ax=axes)
    colour_bar.set_label(_AXIS_LABELS.get(names[2], names[2]), **VERBATIM)
    return control_plot([axes], [[mesh]])


def _cell_edges(ticks: Array, set_scale: Callable[[str], None]) -> Array:
    geometric = len(ticks) > 2 and ticks[0] > 0 and np.allclose(np.diff(np.log(ticks), 2), 0)
    set_scale("log" if geometric else "linear")
    centres = np.log(ticks) if geometric else ticks
    halves = np.diff(centres) / 2 if len(ticks) > 1 else np.array([0.5])
    edges = np.r_[centres[0] - halves[0], centres + np.r_[halves, halves[-1]][-len(ticks) :]]
    return np.exp(edges) if geometric else edges


def plot_bands(
    times: Array,
    quantiles: Mapping[str, Array],
    references: Mapping[str, Array],
    names: Sequence[str],
    ax: AxesLike,
) -> ct.ControlPlot:
    """Draw a panel for each signal, from its rows of `QUANTILES` and a reference curve."""
    count = len(quantiles)
    axes = axes_for(ax, (count, 1), (7.0, 1.2 + 2.4 * count))
    labels = _AXIS_LABELS | {
        f"{family}[{index}]": f"{meaning} {name}"
        for family, meaning in (("x", "Share of"), ("p", "Payoff of"), ("r", "Reward for"))
        for index, name in enumerate(names)
    }
    lines = []
    for panel, (name, rows) in zip(axes, quantiles.items(), strict=False):
        colour, by_level = next_colour(panel), dict(zip(QUANTILES, rows, strict=True))
        for index, (low, high, share) in enumerate(_BANDS):
            style: Options = {"color": colour, "alpha": 0.18 + 0.14 * index, "linewidth": 0}
            panel.fill_between(
                times, by_level[low], by_level[high], label=f"{share} of runs", **style
            )
        lines.append(panel.plot(times, by_level[0.5], color=colour, label="median", gid="data"))
        if name in references:
            panel.plot(
                times, references[name], "--", color=ink(), linewidth=1.2, label="deterministic"
            )
        panel.margins(y=0.17)  # Room for the legend.
        finish(panel, TIME, labels.get(name, name), ncols=4, loc="upper center", columnspacing=1)
    return control_plot(axes, lines)


def mark_events(
    axes: Axes, days: Mapping[str, list[float]], colour: ColorType, with_legend: bool
) -> None:
    """Mark a switch of policy by a line, and lesser events by ticks along the top."""
    for kind, marker in (("poll", "v"), ("step", "|")):
        if ticks := days.get(kind):
            axes.plot(
                ticks,
                np.full(len(ticks), 0.975),
                marker,
                markersize=4,
                color=colour,
                transform=axes.get_xaxis_transform(),
                label=kind if with_legend else None,
            )
    for kind in ("switch", "revision"):
        for day in days.get(kind, ()):
            axes.axvline(
                day, color=colour, linestyle="-.", linewidth=1, label=kind if with_legend else None
            )
    finish(axes, axes.get_xlabel(), axes.get_ylabel())
