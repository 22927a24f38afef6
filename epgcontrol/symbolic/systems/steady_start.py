"""Start linear blocks at the steady state for the input that they get at the start.

A delay or a filter then passes its input on unchanged, as if that had always been applied. A
controller starts at its DC gain times its input, which can be huge; the user is warned of that.
"""

import warnings

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from epgcontrol.support.aliases import Array
from epgcontrol.support.text import show
from epgcontrol.symbolic.systems.compiled import Compiled, Part
from epgcontrol.symbolic.systems.linear_blocks import steady_state
from epgcontrol.symbolic.tracing.user_code import caller_stacklevel

# An input is huge at this many times its usual size. Such a reward leaves nobody a choice.
_FAR_OUT_OF_SCALE = 20
# A delay or a filter has a DC gain of 1, and is never the cause of a large signal.
_AMPLIFYING_GAIN = 2


def linear_parts(compiled: Compiled) -> list[Part]:
    """Return the linear blocks that have one steady state for each input."""
    linear = (part for part in compiled.parts if isinstance(part.system, ct.StateSpace))
    return [part for part in linear if part.system.nstates and _is_invertible(part.system.A)]


def _is_invertible(matrix: Array) -> bool:
    sign_of_determinant, _ = np.linalg.slogdet(matrix)
    return bool(sign_of_determinant != 0)


def settle_linear_parts(
    compiled: Compiled, parts: list[Part], state: Array, inputs: ArrayLike
) -> bool:
    """Put linear blocks at their steady states, in place, and say whether that worked."""
    # Each pass settles one more block of a chain, and the last confirms it.
    for _ in range(len(parts) + 1):
        before = state.copy()
        (wiring,) = compiled.call(compiled.model.wiring, state, inputs)
        for part in parts:
            state[part.states] = steady_state(part.system, wiring[part.inputs])
    return bool(np.allclose(state, before, rtol=1e-9, atol=0))


def start_at_steady_state(
    compiled: Compiled, parts: list[Part], state: Array, inputs: ArrayLike, name: str
) -> None:
    """Fill in the states of `parts`, which the argument `name` leaves out and which are zero."""
    (wiring_from_zero,) = compiled.call(compiled.model.wiring, state, inputs)
    if not settle_linear_parts(compiled, parts, state, inputs):
        block_names = [part.system.name for part in parts]
        raise ValueError(
            f"{name} leaves out the states of {show(block_names)}, which have no rest "
            "there; give them values."
        )
    (wiring,) = compiled.call(compiled.model.wiring, state, inputs)
    amplifiers = [part for part in parts if _amplifies(part, state, wiring)]
    if not amplifiers:
        return
    signal = _signal_out_of_scale(compiled, wiring, wiring_from_zero)
    if signal:
        labels = compiled.system.state_labels
        zeros = {label: 0 for part in amplifiers for label in labels[part.states]}
        warnings.warn(
            f"{name} leaves out the states of {show([part.system.name for part in amplifiers])}. "
            "Such a block starts at the steady state for its first input, and not at zero, so "
            f"{signal}. To start from zero, add {zeros} to {name}.",
            stacklevel=caller_stacklevel(),
        )


def _amplifies(part: Part, state: Array, wiring: Array) -> bool:
    block_input = wiring[part.inputs]
    output = part.system.C @ state[part.states] + part.system.D @ block_input
    return bool(np.linalg.norm(output) > _AMPLIFYING_GAIN * np.linalg.norm(block_input))


def _signal_out_of_scale(compiled: Compiled, wiring: Array, wiring_from_zero: Array) -> str:
    """Describe an input of one of our blocks that the steady start makes huge; empty if none."""
    labels = {}
    usual_size = 0.0
    for part in compiled.own_parts:
        for index, scale in part.system.input_scales(part.params).items():
            labels[part.inputs.start + index] = part.system.input_labels[index]
            usual_size = max(usual_size, scale)
    for place, label in labels.items():
        if abs(wiring[place] - wiring_from_zero[place]) > _FAR_OUT_OF_SCALE * usual_size:
            return f"{label} starts at {wiring[place]:.5g}, where {usual_size:.3g} is a usual size"
    return ""
