"""Gather the plant's and the planner's signals of a sampled run into one `Response`."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import control as ct
import numpy as np

from epgcontrol.numerics.ode.outputs import outputs_along
from epgcontrol.simulation.breaches import breach_of
from epgcontrol.simulation.response import Response
from epgcontrol.simulation.sampled_run import SampledRun, SampledTrajectory
from epgcontrol.simulation.totals import totals_of
from epgcontrol.support.aliases import Array, Params
from epgcontrol.support.text import show
from epgcontrol.symbolic.systems.compiled import Compiled


def response_of(run: SampledRun, trajectory: SampledTrajectory, params: Params | None) -> Response:
    """Return the run's signals at the output times, with the limits that it passed."""
    at_outputs = run.timetable.output_indices
    times = run.timetable.grid[at_outputs]
    plant_states = trajectory.states[at_outputs]
    plant_outputs = outputs_along(
        run.plant, times, plant_states, trajectory.held_inputs[at_outputs]
    )
    estimates, decider_states, further_outputs = zip(*trajectory.records, strict=True)
    states = {
        **_by_label(run.plant.system.state_labels, plant_states),
        **_by_label(run.estimate_labels, estimates),
        **_by_label(run.decider.state_labels, decider_states),
    }
    signals = {
        **states,
        **_by_label(run.plant.system.output_labels, plant_outputs),
        **_by_label(run.decider.output_labels, further_outputs),
    }

    has_a_policy = run.decider.continuous_block is None
    # The response takes its labels, and their order, from this system.
    shown = _labelled_for_a_policy(run) if has_a_policy else run.loop.compiled
    response = Response(
        [(shown, slice(None))],
        times,
        outputs=np.transpose([signals[label] for label in shown.system.output_labels]),
        states=np.transpose([states[label] for label in shown.system.state_labels]),
        totals=partial(totals_of, run.plant, run.plant_start, partial(run.replay, trajectory)),
        params=params,
    )
    if run.decider.limits or run.decider.stuck_days:
        _add_breaches(response, run, trajectory)
    return response


def _by_label(labels: Sequence[str], rows: Array | Sequence[Array]) -> dict[str, Array]:
    """Return the columns of a table that has a row for each time."""
    return dict(zip(labels, np.asarray(rows, dtype=float).T, strict=True))


def _labelled_for_a_policy(run: SampledRun) -> Compiled:
    """Return the plant with the labels of a loop in which the policy replaces the mechanism."""
    loop_system = run.loop.compiled.system
    replaced = {*run.loop.mechanism.states, *run.loop.mechanism.filters}
    kept_outputs = [label for label in loop_system.output_labels if label not in replaced]
    population_states = run.plant.system.state_labels[: run.case_counters.start]
    # This system is never run. It only carries the names.
    labels_only = ct.NonlinearIOSystem(
        np.zeros,
        np.zeros,
        name=loop_system.name,
        inputs=loop_system.input_labels,
        outputs=[*kept_outputs, *run.decider.output_labels],
        states=[*population_states, *run.estimate_labels, *run.decider.state_labels],
    )
    return replace(run.plant, system=labels_only)


def _add_breaches(response: Response, run: SampledRun, trajectory: SampledTrajectory) -> None:
    """Compare the run with its policy's limits on the whole grid, and say what went wrong."""
    grid = run.timetable.grid
    outputs = outputs_along(run.plant, grid, trajectory.states, trajectory.held_inputs)
    response.limits = dict(run.decider.limits)
    notes = []
    for name, limit in response.limits.items():
        breach = breach_of(grid, outputs[:, run.plant.system.find_output(name)], limit)
        if breach is not None:
            response.breaches[name] = breach
            notes.append(f"{name} {breach.verdict}.")
    if run.decider.stuck_days:
        days = show(run.decider.stuck_days)
        notes.append(f"The policy's search ended short of an optimum on the days {days}.")
    response.message = " ".join(notes) or None
