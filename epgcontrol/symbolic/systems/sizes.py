"""Infer the sizes that an `nlsys` left undeclared, as python-control does."""

import copy
from typing import Any

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from epgcontrol.support.aliases import Numbers, Params, StateLike, System
from epgcontrol.support.validation import as_array
from epgcontrol.symbolic.systems.states import flat
from epgcontrol.symbolic.tracing.snapshots import Snapshot


def with_sizes(
    system: System,
    state: StateLike,
    inputs: Numbers,
    params: Params | None,
    times: Numbers = (),
) -> Any:
    """Return a system that knows its sizes. `inputs` may have a column for each of `times`."""
    if None not in (system.nstates, system.ninputs, system.noutputs):
        return system
    if isinstance(state, ct.OperatingPoint):
        state = state.states
    for name, size, value in (
        ("states", system.nstates, state),
        ("inputs", system.ninputs, inputs),
    ):
        if size is None and (value is None or isinstance(value, dict)):
            raise ValueError(
                f"{system.name} does not declare its {name}; give it {name}=, or pass them as a "
                "vector."
            )
    sized = copy.copy(system)
    if sized.nstates is None:
        sized.set_states(flat("the state", state).size)
    if sized.ninputs is None:
        sized.set_inputs(_signals_in(inputs, np.size(times)))
    if sized.noutputs is None and sized.outfcn is None:
        sized.set_outputs(sized.nstates)
    elif sized.noutputs is None:
        given = np.full(sized.nstates, 0.1) if isinstance(state, dict) else flat("the state", state)
        with Snapshot(sized.output), np.errstate(all="ignore"):
            first = sized.output(0, np.resize(given, sized.nstates), np.ones(sized.ninputs), params)
        sized.set_outputs(len(first))
    return sized


def _signals_in(inputs: ArrayLike, times: int) -> int:
    if isinstance(inputs, list | tuple) and not (len(inputs) == times and np.isscalar(inputs[0])):
        return sum(_signals_in(item, times) for item in inputs)
    values = as_array("inputs", inputs)
    return values.size // times if values.ndim and values.shape[-1] == times else values.size
