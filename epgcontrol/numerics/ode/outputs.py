"""Compute a system's outputs along a trajectory, and refuse any that has no value."""

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from epgcontrol.support.aliases import Array
from epgcontrol.support.errors import SimulationError
from epgcontrol.support.signals import deferred
from epgcontrol.symbolic.expressions.building import function
from epgcontrol.symbolic.expressions.callbacks import explain_nan
from epgcontrol.symbolic.systems.compiled import Compiled
from epgcontrol.symbolic.tracing.memory import calls_in_order


def outputs_along(
    compiled: Compiled, times: Array, states: Array, inputs: ArrayLike = 0.0
) -> Array:
    """Return the outputs, with a row for each time; raise if one is not finite."""
    deferred.cause_of_nan = None
    has_no_states = states.shape[1] == 0
    if compiled.model.numeric or has_no_states:
        outputs = _guarded_outputs(compiled, times, states, inputs)
    else:
        (outputs,) = compiled.call(compiled.model.outputs, states, inputs, times[:, None])
    if not np.isfinite(outputs.T).all():
        row, column = np.argwhere(~np.isfinite(outputs))[0]
        cause = explain_nan("keep the function that computes it inside its domain.")
        raise SimulationError(
            f"output {compiled.system.output_labels[column]} is {outputs[row, column]} on day "
            f"{times[row]:.4g}; {cause}",
            times[row],
        ) from deferred.cause_of_nan
    return outputs


def _guarded_outputs(compiled: Compiled, times: Array, states: Array, inputs: ArrayLike) -> Array:
    """Return the outputs, and raise at the first time at which a guard of the model is broken."""
    model = compiled.model

    def build() -> ca.Function:
        results = [model.outputs(*model.symbols), model.margins(*model.symbols)]
        return function("outputs_and_margins", model.symbols, results)

    with calls_in_order():
        outputs_and_margins = model.derived("outputs and margins", build)
        outputs, margins = compiled.call(outputs_and_margins, states, inputs, times[:, None])
    is_broken = ~(margins > 0)  # A margin of NaN is broken too.
    if is_broken.any():
        row, guard_index = np.argwhere(is_broken)[0]
        message = explain_nan(model.guards[guard_index].message(times[row]))
        raise SimulationError(message, times[row]) from deferred.cause_of_nan
    return outputs
