"""The first state of a system that is fitted, some of whose entries may be estimated."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from epgcontrol.support.aliases import Array, Params, StateLike, System
from epgcontrol.support.labelled import indices_by_name
from epgcontrol.support.text import show
from epgcontrol.support.validation import refuse_unknown
from epgcontrol.symbolic.systems.compiled import Compiled
from epgcontrol.symbolic.systems.state_names import copied_starts_in, state_names
from epgcontrol.symbolic.systems.states import read_state


class Start(NamedTuple):
    """The first state at the guesses, and its Jacobian by each starting value that is estimated."""

    state: Array
    jacobians: dict[str, Array]


def state_guesses_among(guesses: Params, system: System) -> Params:
    """Return the guesses of starting values. If a parameter shares a name, it takes the guess."""
    names = _state_names_at_any_depth(system) - system.params.keys()
    return {name: guess for name, guess in guesses.items() if name in names}


def _state_names_at_any_depth(system: System) -> set[str]:
    names = set(indices_by_name(system.state_labels))
    for subsystem in getattr(system, "syslist", ()):
        names |= _state_names_at_any_depth(subsystem)
    return names


def read_start(
    compiled: Compiled, initial_state: StateLike, state_guesses: Params, first_inputs: Array
) -> Start:
    """Return the `initial_state`, with the guesses in the places of the estimated states."""
    indices_of = state_names(compiled)
    refuse_unknown("state in estimate:", state_guesses, indices_of)
    estimated = [index for name in state_guesses for index in indices_of[name]]
    if _any_in_block_with_shares(compiled, estimated):
        raise ValueError(
            f"estimate names {show(list(state_guesses))}, and shares cannot vary by themselves; "
            "leave those out."
        )

    if isinstance(initial_state, Mapping):
        initial_state = {**initial_state, **state_guesses}
    state = read_state(compiled, initial_state, "initial_state", first_inputs)
    identity = np.eye(len(state))
    jacobians = {}
    for name, guess in state_guesses.items():
        state[indices_of[name]] = guess
        jacobians[name] = identity[:, indices_of[name]]

    # A state that starts as a copy of another, as an observer's does, follows that one's estimate.
    for copy, source in copied_starts_in(compiled).items():
        if copy not in estimated and state[copy] == state[source]:
            for jacobian in jacobians.values():
                jacobian[copy] = jacobian[source]
    return Start(state, jacobians)


def _any_in_block_with_shares(compiled: Compiled, state_indices: Sequence[int]) -> bool:
    """Whether one of these states is in a block that has shares, which must sum to 1."""
    for part in compiled.own_parts:
        block_indices = range(part.states.start, part.states.stop)
        if part.system.simplexes and any(index in block_indices for index in state_indices):
            return True
    return False
