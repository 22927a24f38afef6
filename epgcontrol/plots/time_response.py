"""The four panels of a loop's time response: a compartment, the spend, the shares, and V."""

from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import NamedTuple, Protocol

import control as ct
import numpy as np
from matplotlib import cbook
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.typing import ColorType

from epgcontrol.plots.axis_labels import INFECTIOUS_LABEL, SPEND_LABEL, TIME_LABEL
from epgcontrol.plots.canvas import (
    DATA_GID,
    axes_for,
    control_plot,
    finish_axes,
    group_colours,
    guide_style,
    neutral_colour,
    next_colour,
)
from epgcontrol.plots.names import VerbatimLabel, join_labels, set_label
from epgcontrol.support.aliases import Array, AxesLike, Options
from epgcontrol.support.labelled import indexed_labels
from epgcontrol.support.populations import Populations
from epgcontrol.support.validation import refuse_unknown

# A line style for each strategy. With more strategies they repeat, and the legend names none.
_DASHES = ("-", "--", ":", "-.", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 3)))
# The legends gain a column for every so many groups.
_GROUPS_PER_LEGEND_COLUMN = 5
# Below this fraction of its largest value, V is rounding error, and is not drawn.
_LYAPUNOV_NOISE_FLOOR = 1e-14
# The Matplotlib gid of the note that stands in for V.
_NO_LYAPUNOV_GID = "no V"


class BoundLike(Protocol):
    """A bound, as far as a plot needs it."""

    @property
    def quantity(self) -> str: ...
    @property
    def value(self) -> float: ...


class Curves(NamedTuple):
    """What is drawn, with a row for each time.

    Each of the `compartments` has a column for everybody, and then one for each group, if any.
    `signals` are the names on which a limit may be set, `target` is the target for I, and
    `lyapunov` is the Lyapunov function V.
    """

    time: Array
    people: Populations
    signals: Sequence[str]
    compartments: Mapping[str, Array]
    spend: Array
    shares: Array
    target: Array | None
    lyapunov: Array | None


def plot_loop_response(
    curves: Curves,
    fmt: Sequence[str],
    ax: AxesLike,
    label: str | None,
    bounds: Sequence[BoundLike] | BoundLike,
    limits: Mapping[str, float],
    compartment: str | None,
    properties: Options,
) -> ct.ControlPlot:
    """Draw as many of the four panels as `ax` has axes; the arguments are `Response.plot`'s."""
    bounds = bounds if isinstance(bounds, Sequence) else [bounds]
    if not all(hasattr(bound, "quantity") for bound in bounds):
        raise TypeError(f"bounds = {bounds!r} must be results of peak_bound or spend_bound.")
    refuse_unknown("signal in limits:", limits, curves.signals)
    compartment = compartment or _default_compartment(curves, limits)
    refuse_unknown("compartment", [compartment], curves.compartments)
    group_count = curves.compartments[compartment].shape[1] - 1
    if not label:
        label = "everybody" if group_count else None

    axes = axes_for(ax, shape=(2, 2), size=(9.0, 5.6))
    style = cbook.normalize_kwargs(dict(properties), Line2D)
    if not fmt:  # A format such as "r--" may set the colour itself.
        style.setdefault("color", next_colour(axes[0]))
    compartment_lines = _draw_compartment(axes[0], curves, compartment, fmt, style, label)
    # The other panels take the first line's colour, which `fmt` may have set.
    style["color"] = compartment_lines[0].get_color()
    lines = [compartment_lines]
    for panel, draw in zip(axes[1:], (_draw_spend, _draw_shares, _draw_lyapunov), strict=False):
        lines.append(draw(panel, curves, style))

    panels = _panels_by_signal(axes, compartment, curves.people.groups)
    _draw_bounds(panels, bounds, style["color"], label)
    _draw_limits(panels, limits, compartment)
    _finish_panels(axes, compartment, group_count)
    return control_plot(axes, lines)


def _default_compartment(curves: Curves, limits: Mapping[str, float]) -> str:
    """Return the first compartment that has a limit, or else I."""
    for signal in limits:
        if signal in curves.compartments:
            return signal
    return "I"


def _draw_compartment(
    axes: Axes,
    curves: Curves,
    compartment: str,
    fmt: Sequence[str],
    style: Options,
    label: str | None,
) -> list[Line2D]:
    """Draw the compartment for everybody, then thinly for each group, and the target for I."""
    everybody, *by_group = curves.compartments[compartment].T
    lines = axes.plot(curves.time, everybody, *fmt, gid=DATA_GID, **style)
    set_label(lines[0], label)
    colours = group_colours(len(by_group))
    for group, values, colour in zip(curves.people.groups, by_group, colours, strict=False):
        (line,) = axes.plot(curves.time, values, color=colour, linewidth=1)
        set_label(line, VerbatimLabel(group))
        lines.append(line)
    if curves.target is not None and compartment == "I":
        axes.plot(curves.time, curves.target, "--", label="target", **guide_style())
    return lines


def _draw_spend(axes: Axes, curves: Curves, style: Options) -> list[Line2D]:
    return axes.plot(curves.time, curves.spend, **style)


def _draw_shares(axes: Axes, curves: Curves, style: Options) -> list[Line2D]:
    """Draw each share, in its group's colour and with its strategy's dashes."""
    populations = curves.people
    group_colour = group_colours(len(populations)) if populations.groups else [style["color"]]
    names: list[str] = []
    colours: list[ColorType] = []
    for population, colour in zip(populations, group_colour, strict=True):
        names += population.names or indexed_labels("x", population.strategies)
        colours += [colour] * population.strategies
    # Strategies of the same name have the same dashes in every group.
    distinct_names = list(dict.fromkeys(names))
    dashes = dict(zip(distinct_names, cycle(_DASHES)))

    lines = []
    for share, name, colour in zip(curves.shares.T, names, colours, strict=True):
        line_style = {**style, "color": colour, "linestyle": dashes[name]}
        lines += axes.plot(curves.time, share, **line_style)
    if len(distinct_names) <= len(_DASHES):
        for name in distinct_names:
            (legend_key,) = axes.plot([], [], linestyle=dashes[name], **guide_style())
            set_label(legend_key, VerbatimLabel(name))
    axes.set_ylim(-0.03, 1.03)
    return lines


def _draw_lyapunov(axes: Axes, curves: Curves, style: Options) -> list[Line2D]:
    """Draw V on a logarithmic axis. While no loop in the panel has a V, a note says so."""
    if curves.lyapunov is None:
        if not axes.get_lines() and not axes.texts:
            _note_no_lyapunov(axes, curves.time)
        return []
    for text in list(axes.texts):
        if text.get_gid() == _NO_LYAPUNOV_GID:
            text.remove()
            axes.autoscale()
    is_finite = np.isfinite(curves.lyapunov)
    largest = curves.lyapunov[is_finite].max(initial=0)
    is_shown = is_finite & (curves.lyapunov > _LYAPUNOV_NOISE_FLOOR * largest)
    if is_shown.any():
        axes.set_yscale("log")
    return axes.plot(curves.time, np.where(is_shown, curves.lyapunov, np.nan), **style)


def _note_no_lyapunov(axes: Axes, time: Array) -> None:
    axes.text(
        0.5,
        0.5,
        "This loop has no V",
        ha="center",
        color=neutral_colour(0.65),
        transform=axes.transAxes,
        gid=_NO_LYAPUNOV_GID,
    )
    axes.set_xlim(time[0], time[-1])


def _panels_by_signal(
    axes: Sequence[Axes], compartment: str, groups: Sequence[str]
) -> dict[str, Axes]:
    """Return the panel of each signal that is shown, and that may have a bound or a limit."""
    panels = {}
    if len(axes) > 1:
        panels["spend"] = axes[1]
    panels[compartment] = axes[0]
    for group in groups:
        panels[f"{compartment}_{group}"] = axes[0]
    return panels


def _draw_bounds(
    panels: Mapping[str, Axes], bounds: Sequence[BoundLike], colour: ColorType, label: str | None
) -> None:
    """Draw each finite bound as a dotted line, in the colour of the response with that label."""
    bound_label = "bound" if label in (None, "everybody") else join_labels("bound", label)
    for bound in bounds:
        signal = "I" if bound.quantity == "peak" else bound.quantity
        if signal in panels and np.isfinite(bound.value):
            line = panels[signal].axhline(bound.value, color=colour, linestyle=":")
            set_label(line, bound_label)


def _draw_limits(panels: Mapping[str, Axes], limits: Mapping[str, float], compartment: str) -> None:
    for signal, limit in limits.items():
        if signal in panels:
            label = "limit" if signal in ("spend", compartment) else f"limit on {signal}"
            line = panels[signal].axhline(
                limit, color=neutral_colour(), linestyle="-.", linewidth=1
            )
            set_label(line, VerbatimLabel(label))


def _finish_panels(axes: Sequence[Axes], compartment: str, group_count: int) -> None:
    compartment_label = INFECTIOUS_LABEL if compartment == "I" else f"Fraction in {compartment}"
    y_labels = (compartment_label, SPEND_LABEL, "Share of each strategy", "Lyapunov function V")
    legend_columns = 1 + group_count // _GROUPS_PER_LEGEND_COLUMN
    for panel, y_label in zip(axes, y_labels, strict=False):
        finish_axes(panel, TIME_LABEL, y_label, ncols=legend_columns)
