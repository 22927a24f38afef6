"""One continuous simulation across changes of policy, and the record of those changes."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from epgcontrol.analysis.bounds.lyapunov_bounds import plain_bound
from epgcontrol.estimation.polls.noise_scale import Estimate
from epgcontrol.loop.parts import LoopParts
from epgcontrol.loop.storage import lyapunov_level_at
from epgcontrol.numerics.ode.integration import SolverSettings
from epgcontrol.numerics.ode.outputs import outputs_along
from epgcontrol.numerics.ode.times_and_inputs import read_times
from epgcontrol.numerics.ode.trajectories import integrate
from epgcontrol.rollouts.results import Event, Rollout
from epgcontrol.simulation.loop_curves import Stretch
from epgcontrol.simulation.response import Response
from epgcontrol.simulation.totals import Totals, unforced_totals
from epgcontrol.support.aliases import Array, Params, StateLike, System
from epgcontrol.support.errors import NotApplicableError
from epgcontrol.support.text import show
from epgcontrol.support.validation import as_positive, as_vector

# The most events that one period may make. Each of them restarts the integration.
MAX_EVENTS = 10_000


class Timeline:
    """The true loop, advanced from one event to the next.

    `day` and `state` are the present ones, and `loop` has the parameters now in force. `times` are
    those at which the user wants outputs. A *leg* runs from one event to the next, and a *stretch*
    is all the consecutive outputs under the same parameters.
    """

    def __init__(
        self, loop: System, timepts: ArrayLike, state: StateLike, params: Params | None
    ) -> None:
        self._system = loop
        self._overrides = dict(params or {})
        self.loop = LoopParts.of(loop, params)
        system = self.loop.compiled.system
        self.times = read_times("timepts", timepts, system.nstates + system.noutputs)
        self.day = float(self.times[0])
        self.state = self.loop.read(state, "initial_state")

        self._settings = SolverSettings()
        # A row for each of the times. The first `_rows_filled` of them have been simulated.
        self._states = np.empty((len(self.times), system.nstates))
        self._rows_filled = 0
        self._stretches: list[Stretch] = []
        self._totals_by_leg: list[Totals] = []
        self._events: list[Event] = []

    def check_day(self, name: str, day: float) -> float:
        """Return a day from the argument `name`; raise if it lies outside the times."""
        if not self.times[0] <= day <= self.times[-1]:
            raise ValueError(
                f"{name} has the day {show(day)}, outside timepts; pass days from "
                f"{show(self.times[0])} to {show(self.times[-1])}."
            )
        return day

    def read_days(self, name: str, period_or_days: ArrayLike) -> list[float]:
        """Return the days of events, from a list of days or a period that counts from today."""
        if np.ndim(period_or_days) > 0:
            days = np.unique(as_vector(name, period_or_days))
            return [self.check_day(name, day) for day in days.tolist()]
        period = as_positive(name, period_or_days)
        count = int((self.times[-1] - self.day) / period)
        if count > MAX_EVENTS:
            raise ValueError(
                f"{name} = {show(period)} makes over {MAX_EVENTS:,} events; lengthen it."
            )
        days = self.day + period * np.arange(1, count + 1)
        # Rounding may have put the last one after the end.
        return np.minimum(days, self.times[-1]).tolist()

    def advance_to(self, day: float, inclusive: bool = False) -> None:
        """Simulate until `day`.

        An output at `day` itself is to show the state after that day's event, so it is left for the
        next call, unless `inclusive`.
        """
        stop = int(np.searchsorted(self.times, day, side="right" if inclusive else "left"))
        rows = slice(self._rows_filled, stop)
        grid = np.unique(np.concatenate([[self.day], self.times[rows], [day]]))
        path = self._simulate_leg(grid) if day > self.day else self.state[None]

        self._states[rows] = path[np.searchsorted(grid, self.times[rows])]
        self._rows_filled = stop
        self._add_stretch(rows)
        self.day = day
        self.state = path[-1].copy()

    def _simulate_leg(self, grid: Array) -> Array:
        """Return the states at these times, from the present one, and keep the leg's totals."""
        compiled = self.loop.compiled
        # The totals are computed later and only on demand, so they get copies of what changes.
        totals = unforced_totals(compiled, self.state.copy(), grid, replace(self._settings))
        self._totals_by_leg.append(totals)
        return integrate(compiled, self.state, grid, self._settings)

    def _add_stretch(self, rows: slice) -> None:
        """Add these rows to the last stretch, or start a new one if the loop has changed since."""
        if self._stretches:
            last_compiled, last_rows = self._stretches[-1]
            if last_compiled is self.loop.compiled:
                self._stretches.pop()
                rows = slice(last_rows.start, rows.stop)
        self._stretches.append((self.loop.compiled, rows))

    def put_in_force(self, overrides: Params) -> None:
        """Change these parameters from now on."""
        self._overrides.update(overrides)
        self.loop = LoopParts.of(self._system, self._overrides)
        self.loop.compiled.project_onto_domain(self.state[None])  # New limits may cut q.

    def record(
        self,
        kind: str,
        believed_loop: LoopParts | None,
        estimate: Estimate | None = None,
        note: str = "",
    ) -> None:
        """Add an event today.

        Its V and its bound on I are computed for the `believed_loop`, which is the loop as the
        planner takes it to be. Without one, they are None.
        """
        level = None
        bound = None
        if believed_loop is not None:
            try:
                peak_bound = plain_bound("peak", believed_loop, self.state)
                level = peak_bound.level
                bound = peak_bound.value
            except NotApplicableError as error:
                note = f"{note} No bound: {error}".strip()
                with suppress(NotApplicableError):
                    level = lyapunov_level_at(believed_loop, self.state)
        event = Event(
            day=self.day,
            kind=kind,
            mu=None if estimate is None else estimate.mu,
            lower=None if estimate is None else estimate.lower,
            upper=None if estimate is None else estimate.upper,
            beta_bar=self.loop.params.get("beta_bar"),
            r_bar=self.loop.params.get("r_bar"),
            level=level,
            bound=bound,
            note=note,
        )
        self._events.append(event)

    def record_end(self, estimate: Estimate | None, note: str) -> None:
        """Simulate to the last day, and add an event whose `note` says what was left undone."""
        self.advance_to(float(self.times[-1]))
        self.record("end", None, estimate, note)

    def finish(self) -> Rollout:
        """Simulate to the last day, and return the whole run."""
        self.advance_to(float(self.times[-1]), inclusive=True)
        outputs_by_stretch = [
            outputs_along(compiled, self.times[rows], self._states[rows])
            for compiled, rows in self._stretches
        ]
        outputs = np.concatenate(outputs_by_stretch)
        response = Response(self._stretches, self.times, outputs, self._states, self._totals)
        return Rollout(response, tuple(self._events))

    def _totals(self) -> dict[str, float]:
        """Compute the totals of the whole run, as the sums of those of its legs."""
        legs = [compute_totals() for compute_totals in self._totals_by_leg]
        return {name: sum(leg[name] for leg in legs) for name in legs[0]}
