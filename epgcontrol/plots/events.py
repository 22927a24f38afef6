"""Marks for the events of a rollout, on a plot over time."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.typing import ColorType

from epgcontrol.plots.canvas import finish_axes

# A change of policy is marked by a vertical line, and a lesser event by a tick along the top.
_KINDS_WITH_LINES = ("switch", "revision")
_TICK_MARKERS = {"poll": "v", "step": "|"}
# As a fraction of the axes' height.
_TICK_HEIGHT = 0.975


def mark_events(
    axes: Axes, days_by_kind: Mapping[str, list[float]], colour: ColorType, with_legend: bool
) -> None:
    """Mark the days of each kind of event, and list the kinds in the legend if asked to."""
    for kind, marker in _TICK_MARKERS.items():
        days = days_by_kind.get(kind)
        if days:
            axes.plot(
                days,
                np.full(len(days), _TICK_HEIGHT),
                marker,
                markersize=4,
                color=colour,
                transform=axes.get_xaxis_transform(),
                label=kind if with_legend else None,
            )
    for kind in _KINDS_WITH_LINES:
        label = kind if with_legend else None
        for day in days_by_kind.get(kind, ()):
            axes.axvline(day, color=colour, linestyle="-.", linewidth=1, label=label)
    finish_axes(axes, axes.get_xlabel(), axes.get_ylabel())
