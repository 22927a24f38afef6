"""Infer the sizes that an `nlsys` left undeclared, as python-control does."""

import copy

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from epgcontrol.support.aliases import MaybeLabelled, Params, StateLike, System
from epgcontrol.support.validation import as_array
from epgcontrol.symbolic.systems.states import as_joined_array
from epgcontrol.symbolic.tracing.snapshots import Snapshot

# The outputs are counted with every state at this value, if the start is given by name.
_TRIAL_STATE = 0.1


def with_sizes(
    system: System,
    state: StateLike,
    inputs: MaybeLabelled,
    params: Params | None,
    times: MaybeLabelled = (),
) -> System:
    """Return the system if it knows its sizes, or else a copy that has those of the arguments.

    `inputs` may have a column for each of `times`.
    """
    if None not in (system.nstates, system.ninputs, system.noutputs):
        return system
    if isinstance(state, ct.OperatingPoint):
        state = state.states
    if system.nstates is None:
        _require_vector(system, "states", state)
    if system.ninputs is None:
        _require_vector(system, "inputs", inputs)
    sized = copy.copy(system)
    if sized.nstates is None:
        sized.set_states(as_joined_array("the state", state).size)
    if sized.ninputs is None:
        sized.set_inputs(_count_inputs(inputs, np.size(times)))
    if sized.noutputs is None:
        sized.set_outputs(_count_outputs(sized, state, params))
    return sized


def _require_vector(system: System, kind: str, value: object) -> None:
    """Raise unless the value tells how many signals of this `kind` the system has."""
    if value is None or isinstance(value, dict):
        raise ValueError(
            f"{system.name} does not declare its {kind}; give it {kind}=, or pass them as a vector."
        )


def _count_inputs(inputs: ArrayLike, time_count: int) -> int:
    """Count the signals in `inputs`. Each is a constant, or has a value for every time."""
    if isinstance(inputs, list | tuple):
        is_one_time_series = 0 < len(inputs) == time_count and np.isscalar(inputs[0])
        if not is_one_time_series:
            return sum(_count_inputs(item, time_count) for item in inputs)
    values = as_array("inputs", inputs)
    if values.ndim > 0 and values.shape[-1] == time_count:
        return values.size // time_count
    return values.size


def _count_outputs(system: System, state: StateLike, params: Params | None) -> int:
    """Count the outputs by calling the output function once, and undo what that call changes."""
    if system.outfcn is None:
        return system.nstates
    if isinstance(state, dict):
        trial_state = np.full(system.nstates, _TRIAL_STATE)
    else:
        trial_state = np.resize(as_joined_array("the state", state), system.nstates)
    with Snapshot(system.output), np.errstate(all="ignore"):
        outputs = system.output(0, trial_state, np.ones(system.ninputs), params)
    return len(outputs)
