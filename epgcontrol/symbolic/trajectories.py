"""Simulate a compiled system for sampled inputs, which are joined by straight lines."""

from collections.abc import Mapping
from itertools import pairwise
from typing import Any

import numpy as np

from epgcontrol.errors import SimulationError
from epgcontrol.symbolic.compilation import Compiled
from epgcontrol.symbolic.integration import depends_on_time
from epgcontrol.symbolic.saturation import integrator_for
from epgcontrol.validation import Array, as_array, labels_of, refuse_unknown, show

MAX_OUTPUT_TIMES = 10_000_000
MAX_OUTPUT_VALUES = 500_000_000


def read_times(name: str, value: Any, signals: int = 1, fewest: int = 2) -> Array:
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


def read_inputs(inputs: Any, labels: list[str], count: int) -> Array:
    """Return the inputs in rows: one row if they are constant, or one for each of `count` times."""
    if labels_of(inputs):  # A pandas object is read by name, along whichever axis has names.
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
    if times is knots:
        return inputs
    return np.transpose([np.interp(times, knots, column) for column in inputs.T])


def integrate(
    compiled: Compiled,
    state: Array,
    times: Array,
    inputs: Array | None = None,
    options: Mapping[str, Any] | None = None,
) -> Array:
    """Return the state at each of `times`, in rows, for inputs as from `read_inputs`.

    The solver restarts at every bend of the inputs, so it cannot step over a pulse. If the
    equations read the time, no step is longer than the spacing of the times around it.
    """
    if len(state) == 0:
        return np.empty((len(times), 0))
    integrator = integrator_for(compiled, state, options)
    inputs = np.zeros((1, compiled.system.ninputs)) if inputs is None else inputs
    timed = depends_on_time(compiled)
    if len(inputs) == 1 and not timed:
        return integrator.advance(state, times, inputs[0])
    inputs, spacings = np.broadcast_to(inputs, (len(times), inputs.shape[1])), np.diff(times)
    slopes = np.diff(inputs, axis=0) / spacings[:, None]
    restarts = ~np.isclose(slopes[1:], slopes[:-1], 1e-11, 0).all(axis=1)
    if timed:  # The offset keeps round spacings away from the edge between two classes.
        restarts |= np.diff(np.floor(np.log2(spacings) + 0.3)) != 0
    path = np.empty((len(times), len(state)))
    path[0] = state
    for first, last in pairwise([0, *(1 + np.flatnonzero(restarts)), len(times) - 1]):
        piece, longest = slice(first, last + 1), spacings[first:last].max() if timed else np.inf
        try:
            path[piece] = integrator.advance(
                path[first], times[piece], inputs[first], slopes[first], longest
            )
        except SimulationError as error:
            error.states = np.vstack([path[:first], _reached(error, path[first])])
            raise
    return path


def _reached(error: SimulationError, start: Array) -> Array:
    return start[None] if error.states is None else error.states


def outputs_along(compiled: Compiled, times: Array, states: Array, inputs: Any = 0.0) -> Array:
    """Return the outputs in rows; raise if one is not finite."""
    model = compiled.model
    (outputs,) = compiled.call(model.outputs, states, inputs, times[:, None])
    if model.numeric or not states.shape[1]:
        (margins,) = compiled.call(model.margins, states, inputs, times[:, None])
        for row, column in np.argwhere(~(margins > 0))[:1]:
            raise SimulationError(model.guards[column].message(times[row]), times[row])
    if not np.isfinite(outputs.T).all():
        row, column = np.argwhere(~np.isfinite(outputs))[0]
        raise SimulationError(
            f"output {compiled.system.output_labels[column]} is {outputs[row, column]} on day "
            f"{times[row]:.4g}; keep the function that computes it inside its domain.",
            times[row],
        )
    return outputs
