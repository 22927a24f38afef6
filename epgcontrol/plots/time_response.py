"""The four panels of a loop's time response."""

from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import NamedTuple, Protocol

import control as ct
import numpy as np
from matplotlib import cbook
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from epgcontrol.plots.canvas import (
    axes_for,
    control_plot,
    finish,
    group_colours,
    guide,
    ink,
    next_colour,
)
from epgcontrol.plots.names import Name, joined, set_label
from epgcontrol.support.aliases import Array, AxesLike, Options
from epgcontrol.support.labelled import indexed_labels
from epgcontrol.support.populations import Populations
from epgcontrol.support.validation import refuse_unknown

TIME = "Time (days)"
INFECTIOUS = "Infectious fraction I"
SPEND = "Spend (per person per day)"
_LABELS = (SPEND, "Share of each strategy", "Lyapunov function V")
_DASHES = ("-", "--", ":", "-.", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 3)))


class Level(Protocol):
    """A bound, as far as a plot needs it."""

    @property
    def quantity(self) -> str: ...
    @property
    def value(self) -> float: ...


class Curves(NamedTuple):
    """What is drawn, with a row for each time.

    Each of the `compartments` has a column for everybody, and then one for each group, if any.
    """

    time: Array
    people: Populations
    signals: Sequence[str]
    compartments: Mapping[str, Array]
    spend: Array
    shares: Array
    target: Array | None
    lyapunov: Array | None


def plot_curves(
    curves: Curves,
    fmt: Sequence[str],
    ax: AxesLike,
    label: str | None,
    bounds: Sequence[Level] | Level,
    limits: Mapping[str, float],
    compartment: str | None,
    properties: Options,
) -> ct.ControlPlot:
    bounds = bounds if isinstance(bounds, Sequence) else [bounds]
    if not all(hasattr(bound, "quantity") for bound in bounds):
        raise TypeError(f"bounds = {bounds!r} must be results of peak_bound or spend_bound.")
    refuse_unknown("signal in limits:", limits, curves.signals)
    compartment = compartment or next((name for name in limits if name in curves.compartments), "I")
    refuse_unknown("compartment", [compartment], curves.compartments)
    everybody, *of_groups = curves.compartments[compartment].T
    label = label or ("everybody" if of_groups else None)
    axes = axes_for(ax, (2, 2), (9.0, 5.6))
    style = cbook.normalize_kwargs(dict(properties), Line2D)
    if not fmt:
        style.setdefault("color", next_colour(axes[0]))
    lines = [axes[0].plot(curves.time, everybody, *fmt, gid="data", **style)]
    set_label(lines[0][0], label)
    colour = style["color"] = lines[0][0].get_color()
    for group, values, own in zip(
        curves.people.groups, of_groups, group_colours(len(of_groups)), strict=False
    ):
        lines[0] += axes[0].plot(curves.time, values, color=own, linewidth=1)
        set_label(lines[0][-1], Name(group))
    if curves.target is not None and compartment == "I":
        axes[0].plot(curves.time, curves.target, "--", label="target", **guide())
    for panel, draw in zip(axes[1:], (_draw_spend, _draw_shares, _draw_lyapunov), strict=False):
        lines.append(draw(panel, curves, style))
    shown = {
        "spend": 1,
        compartment: 0,
        **{f"{compartment}_{group}": 0 for group in curves.people.groups},
    }
    for bound in bounds:
        index = shown.get("I" if bound.quantity == "peak" else bound.quantity, len(axes))
        if index < len(axes) and np.isfinite(bound.value):
            name = "bound" if label in (None, "everybody") else joined("bound", label)
            set_label(axes[index].axhline(bound.value, color=colour, linestyle=":"), name)
    for signal, limit in limits.items():
        if (index := shown.get(signal, len(axes))) < len(axes):
            name = "limit" if signal in ("spend", compartment) else f"limit on {signal}"
            line = axes[index].axhline(limit, color=ink(), linestyle="-.", linewidth=1)
            set_label(line, Name(name))
    first = INFECTIOUS if compartment == "I" else f"Fraction in {compartment}"
    for panel, y_label in zip(axes, (first, *_LABELS), strict=False):
        finish(panel, TIME, y_label, ncols=1 + len(of_groups) // 5)
    return control_plot(axes, lines)


def _draw_spend(axes: Axes, curves: Curves, style: Options) -> list[Line2D]:
    return axes.plot(curves.time, curves.spend, **style)


def _draw_shares(axes: Axes, curves: Curves, style: Options) -> list[Line2D]:
    lines, people = [], curves.people
    names = [each.names or indexed_labels("x", each.strategies) for each in people]
    # A strategy has the same dashes in every group.
    distinct = list(dict.fromkeys(name for own in names for name in own))
    dashes = dict(zip(distinct, cycle(_DASHES)))
    colours = group_colours(len(people)) if people.groups else [style["color"]]
    for piece, own, colour in zip(people.slices, names, colours, strict=True):
        for shares, name in zip(curves.shares[:, piece].T, own, strict=True):
            lines += axes.plot(
                curves.time, shares, **{**style, "color": colour, "linestyle": dashes[name]}
            )
    for name in distinct if len(distinct) <= len(_DASHES) else ():
        (key,) = axes.plot([], [], linestyle=dashes[name], **guide())
        set_label(key, Name(name))
    axes.set_ylim(-0.03, 1.03)
    return lines


def _draw_lyapunov(axes: Axes, curves: Curves, style: Options) -> list[Line2D]:
    if curves.lyapunov is None:
        if not axes.get_lines() and not axes.texts:
            note = "This loop has no V"
            axes.text(
                0.5, 0.5, note, ha="center", color=ink(0.65), transform=axes.transAxes, gid="no V"
            )
            axes.set_xlim(curves.time[0], curves.time[-1])
        return []
    for text in [text for text in axes.texts if text.get_gid() == "no V"]:
        text.remove()
        axes.autoscale()
    finite = np.isfinite(curves.lyapunov)
    # Far below its largest value, V is rounding error.
    shown = finite & (curves.lyapunov > 1e-14 * curves.lyapunov[finite].max(initial=0))
    if shown.any():
        axes.set_yscale("log")
    return axes.plot(curves.time, np.where(shown, curves.lyapunov, np.nan), **style)
