"""Integrate the population from one decision to the next, under a zero-order hold.

The *plant* is the epidemic with its learning rule, and the rewards as inputs. The loop's own
mechanism runs inside it, on the held reading. With an observer, the plant's last states count the
cases that were reported since the latest decision.
"""

from typing import NamedTuple

import numpy as np

from epgcontrol.loop.open_loop import CASE_COUNT_UNIT, open_loop
from epgcontrol.loop.parts import LoopParts
from epgcontrol.numerics.ode.integration import Integrator, SolverSettings
from epgcontrol.numerics.ode.underflow import UnderflowMonitor
from epgcontrol.simulation.deciders import Decider
from epgcontrol.simulation.sampled_observer import SampledObserver
from epgcontrol.simulation.timetable import Timetable
from epgcontrol.support.aliases import Array
from epgcontrol.support.errors import SimulationError
from epgcontrol.support.text import show
from epgcontrol.symbolic.systems.compilation import compile_system
from epgcontrol.symbolic.systems.compiled import Compiled


class PlannerRecord(NamedTuple):
    """The planner's side of one decision: the observer's state, and the decider's."""

    estimate: Array
    decider_state: Array
    further_outputs: Array


class SampledTrajectory(NamedTuple):
    """The plant's `states` and `held_inputs` at each time of the grid, in rows.

    `records` has the decision that is in force at each output time.
    """

    states: Array
    held_inputs: Array
    records: list[PlannerRecord]


class SampledRun:
    """A loop, its decider and its timetable, ready to be simulated from `loop_start`."""

    def __init__(
        self, loop: LoopParts, decider: Decider, loop_start: Array, timetable: Timetable
    ) -> None:
        self.loop = loop
        self.decider = decider
        self.timetable = timetable
        reporting = loop.observer.reporting if loop.observer else None
        system = open_loop(loop.game, loop.rule, decider.continuous_block, reporting)
        overrides = {name: value for name, value in loop.params.items() if name in system.params}
        self.plant = compile_system(system, overrides)

        start_by_label = dict(zip(loop.compiled.system.state_labels, loop_start, strict=True))
        self.plant_start = np.array(
            [start_by_label.get(label, 0.0) for label in system.state_labels]
        )
        self.estimate_labels = loop.observer.state_labels if loop.observer else []
        self._first_estimate = np.array([start_by_label[label] for label in self.estimate_labels])
        self._shares = [system.find_state(label) for label in loop.game.populations.signals("x")]
        self.case_counters = slice(self._shares[-1] + 1, None)

    def simulate(self) -> SampledTrajectory:
        """Run to the last time. Repeat that with tighter tolerances while a state underflows."""
        underflow = UnderflowMonitor(self.plant)
        while True:
            trajectory = self._simulate_once(SolverSettings(atol_factors=underflow.atol_factors))
            # A counter that a decision has emptied must not be taken for an underflow.
            states = trajectory.states.copy()
            states[:, self.case_counters] = 1 / CASE_COUNT_UNIT
            grid = self.timetable.grid
            if not underflow.tighten_tolerances(grid, states, trajectory.held_inputs):
                return trajectory

    def _simulate_once(self, settings: SolverSettings) -> SampledTrajectory:
        grid = self.timetable.grid
        input_count = self.plant.system.ninputs
        integrator = Integrator(self.plant, self.plant_start, settings)
        data = _PlannersData(self.loop, self._first_estimate, self._shares, grid)
        states = np.tile(self.plant_start, (len(grid), 1))
        held_inputs = np.empty((len(grid), input_count))

        # A policy can have thousands of states, so only those at the output times are recorded.
        period_at_outputs = self.timetable.period_at_outputs()
        recorded_periods = set(period_at_outputs)
        records = {}

        decider_state = self.decider.start
        for number, (span, reading_index) in enumerate(self.timetable.periods):
            day = grid[span.start]
            reading = data.read(states, reading_index, self.decider, decider_state)
            decision = self.decider.decide(day, states[span.start], decider_state, reading)
            if not np.isfinite(decision.rewards).all():
                raise SimulationError(
                    f"the reward is {show(decision.rewards)} on day {day:.4g}.", day
                )
            if number in recorded_periods:
                records[number] = PlannerRecord(
                    data.estimate, decider_state.copy(), decision.further_outputs
                )
            decider_state = decision.next_state

            # The plant takes as much of the reading as a mechanism inside it needs.
            inputs = np.append(decision.rewards, reading)[:input_count]
            held_inputs[span] = inputs
            states[span.start, self.case_counters] = 0
            if len(grid[span]) > 1:  # A decision at the last time has nothing to integrate.
                states[span] = integrator.advance(states[span.start], grid[span], inputs)
                data.add_cases(
                    span, CASE_COUNT_UNIT * np.diff(states[span, self.case_counters], axis=0)
                )
        return SampledTrajectory(states, held_inputs, [records[k] for k in period_at_outputs])

    def replay(self, trajectory: SampledTrajectory, extended: Compiled, state: Array) -> Array:
        """Run `extended`, the plant with its totals added, from `state`; return its last state.

        In each period, the plant starts at the `trajectory`'s state and gets its held inputs.
        """
        integrator = Integrator(extended, state, SolverSettings())
        plant_size = len(self.plant_start)
        for span, _ in self.timetable.periods:
            times = self.timetable.grid[span]
            if len(times) > 1:
                state = np.concatenate([trajectory.states[span.start], state[plant_size:]])
                inputs = trajectory.held_inputs[span.start]
                state = integrator.advance(state, times[[0, -1]], inputs)[-1]
        return state


class _PlannersData:
    """Gives the planner each reading: the true state, or the observer's estimate from the cases."""

    def __init__(self, loop: LoopParts, estimate: Array, shares: list[int], grid: Array) -> None:
        self._compartments = loop.y
        self._shares = shares
        self._grid = grid
        self._observer = SampledObserver(loop.observer, estimate) if loop.observer else None
        groups_reporting = len(loop.game.populations) if loop.observer else 0
        # Row k has the cases that are reported between the times k and k + 1 of the grid.
        self._cases = np.zeros((len(grid), groups_reporting))
        self._last_index = 0

    @property
    def estimate(self) -> Array:
        """The observer's state after the latest reading; empty if there is no observer."""
        return self._observer.estimate if self._observer else np.empty(0)

    def add_cases(self, span: slice, cases: Array) -> None:
        """Note the cases in each step between the times of a span."""
        self._cases[span][:-1] = cases

    def read(self, states: Array, index: int, decider: Decider, decider_state: Array) -> Array:
        """Return the reading for the time `grid[index]`. `index` must never decrease."""
        shares = states[index, self._shares]
        if self._observer is None:
            return np.append(states[index, self._compartments], shares)
        days = self._grid[index] - self._grid[self._last_index]
        cases = self._cases[self._last_index : index].sum(axis=0)
        self._last_index = index
        return self._observer.read(days, cases, shares, decider.expected_course(decider_state))
