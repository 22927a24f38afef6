"""One continuous simulation across changes of policy, and the record of those changes."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from epgcontrol.analysis.bounds.levels import plain_bound
from epgcontrol.estimation.polls.noise_scale import Estimate
from epgcontrol.loop.parts import LoopParts
from epgcontrol.loop.storage import level_at
from epgcontrol.numerics.ode.integration import SolverSettings
from epgcontrol.numerics.ode.outputs import outputs_along
from epgcontrol.numerics.ode.times_and_inputs import read_times
from epgcontrol.numerics.ode.trajectories import integrate
from epgcontrol.plots.events import mark_events
from epgcontrol.simulation.loop_curves import Stretch
from epgcontrol.simulation.response import Response
from epgcontrol.simulation.totals import Totals, unforced_totals
from epgcontrol.support.aliases import Array, AxesLike, Params, StateLike, System
from epgcontrol.support.errors import NotApplicableError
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
        V and the bound on I that follows from it, were that policy kept. In a `rollout` both
        take the estimate for the true mu.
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
        def brief(value: Array | float | str | None) -> str:
            if isinstance(value, np.ndarray):
                rounded = np.array([float(f"{entry:.4g}") for entry in value])
                return show(with_strategy_names(rounded, getattr(value, "strategies", ())))
            return "" if value is None else value if isinstance(value, str) else f"{value:.5g}"

        names = (field.name for field in dataclasses.fields(Event))
        columns = {name: [brief(getattr(event, name)) for event in self.events] for name in names}
        return {name: cells for name, cells in columns.items() if any(cells)}

    def to_pandas(self) -> pd.DataFrame:
        """Return the events as a `pandas.DataFrame`."""
        return import_extra("pandas").DataFrame(map(dataclasses.asdict, self.events))

    def plot(self, ax: AxesLike = None, label: str | None = None) -> ct.ControlPlot:
        """Draw the response, as `Response.plot` does, with the events marked."""
        plot = self.response.plot(ax=ax, label=label)
        days: dict[str, list[float]] = {}
        for event in self.events:
            days.setdefault(event.kind, []).append(event.day)
        for index, axes in enumerate(plot.axes.flat):
            mark_events(axes, days, plot.lines[0, 0][0].get_color(), with_legend=index == 0)
        return plot


class Timeline:
    """The true loop, advanced from one event to the next."""

    def __init__(
        self, loop: System, timepts: ArrayLike, state: StateLike, params: Params | None
    ) -> None:
        self._system, self._overrides = loop, dict(params or {})
        self.loop = LoopParts.of(loop, params)
        system = self.loop.compiled.system
        self.times = read_times("timepts", timepts, system.nstates + system.noutputs)
        self.day, self.state = float(self.times[0]), self.loop.read(state, "initial_state")
        self._states = np.empty((len(self.times), system.nstates))
        self._stretches: list[Stretch] = []
        self._events: list[Event] = []
        self._settings = SolverSettings()
        self._totals: list[Totals] = []

    def advance_to(self, day: float, inclusive: bool = False) -> None:
        """Simulate until `day`. Its own output is left for after the event, unless `inclusive`."""
        first = self._stretches[-1][1].stop if self._stretches else 0
        last = int(np.searchsorted(self.times, day, side="right" if inclusive else "left"))
        grid = np.unique(np.concatenate([[self.day], self.times[first:last], [day]]))
        if day > self.day:
            self._totals.append(
                unforced_totals(
                    self.loop.compiled, self.state.copy(), grid, replace(self._settings)
                )
            )
        path = (
            integrate(self.loop.compiled, self.state, grid, self._settings)
            if day > self.day
            else self.state[None]
        )
        self._states[first:last] = path[np.searchsorted(grid, self.times[first:last])]
        if self._stretches and self._stretches[-1][0] is self.loop.compiled:
            first = self._stretches.pop()[1].start
        self._stretches.append((self.loop.compiled, slice(first, last)))
        self.day, self.state = day, path[-1].copy()

    def put_in_force(self, overrides: Params) -> None:
        self._overrides.update(overrides)
        self.loop = LoopParts.of(self._system, self._overrides)
        self.loop.compiled.project_onto_domain(self.state[None])  # New limits may cut q.

    def record(
        self, kind: str, view: LoopParts | None, estimate: Estimate | None = None, note: str = ""
    ) -> None:
        """Add an event, with the level and the bound as the loop `view` has them."""
        level = bound = None
        if view is not None:
            try:
                found = plain_bound("peak", view, self.state)
                level, bound = found.level, found.value
            except NotApplicableError as error:
                note = f"{note} No bound: {error}".strip()
                with suppress(NotApplicableError):
                    level = level_at(view, self.state)
        mu, lower, upper = (getattr(estimate, name, None) for name in ("mu", "lower", "upper"))
        target, reward = map(self.loop.params.get, ("beta_bar", "r_bar"))
        self._events.append(
            Event(self.day, kind, mu, lower, upper, target, reward, level, bound, note)
        )

    def finish(self) -> Rollout:
        self.advance_to(float(self.times[-1]), inclusive=True)
        outputs = np.concatenate(
            [outputs_along(c, self.times[span], self._states[span]) for c, span in self._stretches]
        )

        def totals() -> dict[str, float]:
            pieces = [piece() for piece in self._totals]
            return {name: sum(piece[name] for piece in pieces) for name in pieces[0]}

        response = Response(self._stretches, self.times, outputs, self._states, totals)
        return Rollout(response, tuple(self._events))

    def check_day(self, name: str, day: float) -> float:
        if not self.times[0] <= day <= self.times[-1]:
            raise ValueError(
                f"{name} has the day {show(day)}, outside timepts; pass days from "
                f"{show(self.times[0])} to {show(self.times[-1])}."
            )
        return day
