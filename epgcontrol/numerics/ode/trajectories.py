"""Simulate a compiled system for sampled inputs, which are joined by straight lines."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from epgcontrol.numerics.ode.integration import (
    RELATIVE_TOLERANCE,
    Integrator,
    SolverSettings,
    depends_on_time,
)
from epgcontrol.numerics.ode.scipy_ivp import Ended, Survey
from epgcontrol.numerics.ode.underflow import UnderflowMonitor
from epgcontrol.numerics.ode.user_fractions import Shares, warn_of_repelled
from epgcontrol.support.aliases import Array, Numbers
from epgcontrol.support.errors import SimulationError
from epgcontrol.support.matching import labels_of
from epgcontrol.support.signals import deferred
from epgcontrol.support.text import show
from epgcontrol.support.validation import as_array, refuse_unknown
from epgcontrol.symbolic.expressions.building import function
from epgcontrol.symbolic.expressions.callbacks import explain_nan
from epgcontrol.symbolic.systems.compilation import Compiled
from epgcontrol.symbolic.tracing.memory import calls_in_order

MAX_OUTPUT_TIMES = 10_000_000
MAX_OUTPUT_VALUES = 500_000_000
_PROBES = np.union1d(np.linspace(0, 0.997, 200), np.geomspace(1e-5, 0.1, 56))


def read_times(name: str, value: Numbers, signals: int = 1, fewest: int = 2) -> Array:
    """Return increasing times, few enough for this many signals to be stored at each."""
    count = np.size(value) if not isinstance(value, range) else len(value)
    if count > (most := min(MAX_OUTPUT_TIMES, MAX_OUTPUT_VALUES // max(signals, 1))):
        raise ValueError(f"{name} has {count:,} entries; pass at most {most:,}.")
    times = as_array(name, value)
    if times.ndim != 1 or len(times) < fewest or not (times[1:] > times[:-1]).all():
        raise ValueError(
            f"{name} = {show(times)} must be {fewest} or more increasing times, "
            "such as np.linspace(0, 1000, 1001)."
        )
    return times


def read_inputs(inputs: Numbers, labels: list[str], count: int) -> Array:
    """Return the inputs in rows: one row if they are constant, or one for each of `count` times."""
    if labels_of(inputs) and not isinstance(inputs, Mapping):
        # A pandas object is read by name, along whichever axis has names.
        named = (table for table in (inputs, inputs.T) if isinstance(labels_of(table)[0], str))
        inputs = next(map(dict, named), inputs)
    if isinstance(inputs, Mapping):
        refuse_unknown("input", inputs, labels)
        inputs = [inputs.get(label, 0.0) for label in labels]
    if isinstance(inputs, list | tuple) and not (len(labels) == 1 and len(inputs) == count):
        pieces = [as_array("inputs", item) for item in inputs]
        if any(piece.ndim and piece.shape[-1] == count for piece in pieces) and (
            sum(piece.size for piece in pieces) != len(labels)
        ):
            inputs = np.vstack([_over_time(piece, count) for piece in pieces])
        else:
            inputs = np.concatenate([[], *(piece.ravel() for piece in pieces)])
    values = as_array("inputs", inputs)
    if values.ndim == 0 or values.shape in ((len(labels),), (len(labels), 1)):
        return np.full((1, len(labels)), values.ravel())
    if values.shape == (len(labels), count) or (values.shape, len(labels)) == ((count,), 1):
        return values.reshape(-1, count).T
    raise ValueError(
        f"inputs has shape {values.shape}; pass one number, one for each of {show(labels)}, "
        f"or an array of shape {(len(labels), count)}."
    )


def _over_time(piece: Array, count: int) -> Array:
    if piece.ndim and piece.shape[-1] == count:
        return piece
    return np.repeat(piece.reshape(-1, 1), count, axis=1)


def inputs_at(times: Array, knots: Array, inputs: Array) -> Array:
    """Interpolate rows of inputs, given at `knots`, to a row for each of `times`."""
    if len(inputs) == 1 or not inputs.shape[1]:
        return np.broadcast_to(inputs[0], (len(times), inputs.shape[1]))
    return np.transpose([np.interp(times, knots, column) for column in inputs.T])


class Trajectory(NamedTuple):
    """The states reached, in rows, with their times; and the error that cut the run short."""

    times: Array
    states: Array
    failure: SimulationError | None = None

    def at(self, times: Array) -> "Trajectory":
        """The rows for those of `times` that were reached."""
        if times is self.times:
            return self
        kept = np.isin(self.times, times)
        return Trajectory(self.times[kept], self.states[kept], self.failure)


def integrate(
    compiled: Compiled, state: Array, times: Array, settings: SolverSettings | None = None
) -> Array:
    """Return the state at each of `times`, in rows, with no input."""
    inputs = np.zeros((1, compiled.system.ninputs))
    run = integrate_with_inputs(compiled, state, times, inputs, settings or SolverSettings())
    if run.failure:
        raise run.failure
    return run.states


def integrate_with_inputs(
    compiled: Compiled,
    state: Array,
    knots: Array,
    inputs: Array,
    settings: SolverSettings,
    own_steps: bool = False,
) -> Trajectory:
    """Run to each of `knots`, or to the solver's `own_steps`, with inputs as from `read_inputs`.

    A terminal event among the options ends the run early.
    """
    if len(state) == 0:
        return Trajectory(knots, np.empty((len(knots), 0)))
    options, troughs = dict(settings.options), UnderflowMonitor(compiled)
    events, shares = options.pop("events", None), Shares(compiled)
    run_to = partial(_by_pieces, compiled, state, knots, inputs)
    while True:
        times = knots
        trial = replace(
            settings, options=options, atol_factors=troughs.atol_factors, conserved=shares.held
        )
        if own_steps or events is not None:
            with suppress(Ended):
                run_to(knots[[0, -1]], replace(trial, survey=(survey := Survey(events))))
            times = np.union1d(knots[[0, -1]], survey.steps) if own_steps else knots
            times = times[times <= survey.end]
        # A trough may lie between two times that are far apart.
        sparse = troughs and settings.is_careful and len(times) < len(_PROBES)
        run = run_to(
            np.union1d(times, times[0] + np.ptp(times) * _PROBES) if sparse else times, trial
        )
        if not (troughs and settings.is_careful):
            break
        seen = (run.times, run.states, inputs_at(run.times, knots, inputs))
        if not (shares.reconsider(*seen) or troughs.tighten_tolerances(*seen, settings.origin)):
            if not shares.held:
                warn_of_repelled(compiled, *seen, 500 * options.get("rtol", RELATIVE_TOLERANCE))
            break
    settings.depths, run = trial.depths, run.at(times)
    if run.failure:
        run.failure.states = run.states
    return run


def _by_pieces(
    compiled: Compiled,
    state: Array,
    knots: Array,
    inputs: Array,
    times: Array,
    settings: SolverSettings,
) -> Trajectory:
    """The solver restarts at every bend of the inputs, so it cannot step over a pulse.

    If the equations read the time, no step is longer than the spacing of the knots around it.
    """
    timed, ends, slopes = depends_on_time(compiled), [0, len(knots) - 1], np.zeros_like(inputs)
    if len(inputs) > 1 or timed:
        inputs, spacings = np.broadcast_to(inputs, (len(knots), inputs.shape[1])), np.diff(knots)
        slopes = np.diff(inputs, axis=0) / spacings[:, None]
        restarts = ~np.isclose(slopes[1:], slopes[:-1], 1e-11, 0).all(axis=1)
        if timed:  # The offset keeps round spacings away from the edge between two classes.
            restarts |= np.diff(np.floor(np.log2(spacings) + 0.3)) != 0
        ends[1:1] = (1 + np.flatnonzero(restarts)).tolist()
    bends = [knots[end] for end in ends if knots[end] < times[-1]]
    grid = times if times is knots else np.union1d(times, bends)
    integrator, pieces = Integrator(compiled, state, settings), [state[None]]
    rows = pairwise([*np.searchsorted(grid, bends), len(grid) - 1])
    for (first, last), (begin, end) in zip(pairwise(ends), rows, strict=False):
        longest = spacings[first:last].max() if timed else np.inf
        try:
            piece = integrator.advance(
                pieces[-1][-1], grid[begin : end + 1], inputs[first], slopes[first], longest
            )
        except SimulationError as error:
            states = np.vstack(pieces if error.states is None else [*pieces, error.states[1:]])
            return Trajectory(grid[: len(states)], states, error).at(times)
        pieces.append(piece[1:])
    return Trajectory(grid, piece if len(pieces) == 2 else np.vstack(pieces)).at(times)


def outputs_along(
    compiled: Compiled, times: Array, states: Array, inputs: ArrayLike = 0.0
) -> Array:
    """Return the outputs in rows; raise if one is not finite."""
    model, deferred.cause_of_nan = compiled.model, None
    if model.numeric or not states.shape[1]:

        def build() -> ca.Function:
            both = [model.outputs(*model.symbols), model.margins(*model.symbols)]
            return function("both", model.symbols, both)

        with calls_in_order():
            outputs, margins = compiled.call(
                model.derived("outputs and margins", build), states, inputs, times[:, None]
            )
        for row, column in np.argwhere(~(margins > 0))[:1]:
            message = explain_nan(model.guards[column].message(times[row]))
            raise SimulationError(message, times[row]) from deferred.cause_of_nan
    else:
        (outputs,) = compiled.call(model.outputs, states, inputs, times[:, None])
    if not np.isfinite(outputs.T).all():
        row, column = np.argwhere(~np.isfinite(outputs))[0]
        cause = explain_nan("keep the function that computes it inside its domain.")
        raise SimulationError(
            f"output {compiled.system.output_labels[column]} is {outputs[row, column]} on day "
            f"{times[row]:.4g}; {cause}",
            times[row],
        ) from deferred.cause_of_nan
    return outputs
