"""The result of a rollout, and the events that it lists."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import control as ct
import numpy as np

from epgcontrol.plots.events import mark_events
from epgcontrol.simulation.response import Response
from epgcontrol.support.aliases import Array, AxesLike
from epgcontrol.support.labelled import with_strategy_names
from epgcontrol.support.optional import import_extra
from epgcontrol.support.results import Result, TabularResult
from epgcontrol.support.text import show

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, repr=False, eq=False)
class Event(Result):
    """One row of a `Rollout`. A field that the planner cannot know on that day is None.

    Attributes
    ----------
    day : float
    kind : str
        ``"start"``, ``"poll"``, ``"switch"``, ``"step"``, ``"revision"`` or ``"end"``.
    mu, lower, upper : float
        The estimate so far, and its interval.
    beta_bar : float
    r_bar : ndarray
        The target and the reward in force from then on.
    level, bound : float
        The Lyapunov function V, and the bound on I that follows from it if that target and reward
        are kept. In a `rollout`, both are computed with the estimate of mu.
    note : str
        Anything amiss, such as a level that could not be met.

    Examples
    --------
    >>> import epgcontrol as epg
    >>> game = epg.Game(epg.SIRS(0.1, 0.005), betas=[0.15, 0.19], cost=[0.2, 0])
    >>> law = epg.PassivityMechanism(game, 0.17, r_bar=[0.2, 0], kappa=1, upsilon=3)
    >>> loop = epg.closed_loop(epg.EPG(game, law), epg.PBR(epg.Logit(1), strategies=2))
    >>> start = {"I": 0.016, "R": 0.32, "q": 0, "x": [0.5, 0.5]}
    >>> result = epg.simulate_revisions(loop, range(400), start, {90: {"beta_bar": 0.16}})
    >>> result.events[1].day, result.events[1].beta_bar
    (90.0, 0.16)
    """

    day: float
    kind: str
    mu: float | None
    lower: float | None
    upper: float | None
    beta_bar: float | None
    r_bar: Array | None
    level: float | None
    bound: float | None
    note: str


@dataclass(frozen=True, repr=False, eq=False)
class Rollout(TabularResult):
    """The result of `rollout` or `simulate_revisions`.

    Attributes
    ----------
    response : Response
        The whole run. On the day of an event, it shows the state just after it.
    events : tuple of Event

    Examples
    --------
    >>> import epgcontrol as epg
    >>> game = epg.Game(epg.SIRS(0.1, 0.005), betas=[0.15, 0.19], cost=[0.2, 0])
    >>> law = epg.PassivityMechanism(game, 0.17, r_bar=[0.2, 0], kappa=1, upsilon=3)
    >>> loop = epg.closed_loop(epg.EPG(game, law), epg.PBR(epg.Logit(1), strategies=2))
    >>> start = {"I": 0.016, "R": 0.32, "q": 0, "x": [0.5, 0.5]}
    >>> result = epg.simulate_revisions(loop, range(400), start, {90: {"beta_bar": 0.16}})
    >>> [event.kind for event in result.events]
    ['start', 'revision']
    """

    response: Response
    events: tuple[Event, ...]

    @property
    def switch_day(self) -> float | None:
        """The day on which the planner left the safe design, if it did."""
        return next((event.day for event in self.events if event.kind == "switch"), None)

    def printed_columns(self) -> Mapping[str, Sequence[str]]:
        """Return a column for each field of the events, but none that is empty throughout."""
        columns = {}
        for field in dataclasses.fields(Event):
            cells = [_as_cell(getattr(event, field.name)) for event in self.events]
            if any(cells):
                columns[field.name] = cells
        return columns

    def to_pandas(self) -> pd.DataFrame:
        """Return the events as a `pandas.DataFrame`."""
        return import_extra("pandas").DataFrame(map(dataclasses.asdict, self.events))

    def plot(self, ax: AxesLike = None, label: str | None = None) -> ct.ControlPlot:
        """Draw the response, as `Response.plot` does, with the events marked."""
        plot = self.response.plot(ax=ax, label=label)
        days_by_kind: dict[str, list[float]] = {}
        for event in self.events:
            days_by_kind.setdefault(event.kind, []).append(event.day)
        colour = plot.lines[0, 0][0].get_color()
        for index, axes in enumerate(plot.axes.flat):
            mark_events(axes, days_by_kind, colour, with_legend=index == 0)
        return plot


def _as_cell(value: Array | float | str | None) -> str:
    """Return a field of an event as short text for a table."""
    if value is None:
        return ""
    if isinstance(value, str):
        return value
    if isinstance(value, np.ndarray):
        rounded = np.array([float(f"{entry:.4g}") for entry in value])
        return show(with_strategy_names(rounded, getattr(value, "strategies", ())))
    return f"{value:.5g}"
