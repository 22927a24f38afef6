"""Read a state that the user gives as a vector or by name.

Throughout, `name` is the name of the user's argument, for messages.
"""

import math
from collections.abc import Mapping

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from epgcontrol.support.aliases import Array, MaybeLabelled
from epgcontrol.support.matching import in_order_of
from epgcontrol.support.text import show
from epgcontrol.support.validation import as_array, as_number, as_vector, refuse_unknown
from epgcontrol.symbolic.systems.compiled import Compiled
from epgcontrol.symbolic.systems.state_names import (
    copied_starts_in,
    flatten_groups,
    given_twice,
    in_state_order,
    state_names,
)
from epgcontrol.symbolic.systems.steady_start import linear_parts, start_at_steady_state


def read_state(
    compiled: Compiled,
    state: MaybeLabelled,
    name: str,
    inputs: ArrayLike = 0.0,
    defaults: Array | None = None,
) -> Array:
    """Return `state` as a vector that every block has checked.

    States that a mapping leaves out take their `defaults`, if there are any. A linear block that it
    leaves out starts at its steady state, given the system's `inputs`.
    """
    if isinstance(state, ct.OperatingPoint):
        state = state.states
    if _is_given_by_name(state):
        values = flatten_groups(compiled, dict(state), name)
        vector = _read_by_name(compiled, values, name, inputs, defaults)
    else:
        vector = read_vector(state, compiled.system.state_labels, name)
    for part in compiled.own_parts:
        try:
            vector[part.states] = part.system.checked_state(vector[part.states], part.params)
        except ValueError as error:
            raise ValueError(f"{name}: {error}") from None
    return vector


def read_vector(value: MaybeLabelled, labels: list[str], name: str) -> Array:
    """Read a vector with these labels as python-control does, but never pad it with zeros."""
    vector = as_joined_array(name, in_order_of(labels, name, value))
    if vector.ndim == 0:
        return np.full(len(labels), vector)
    if vector.size != len(labels):
        raise ValueError(
            f"{name} = {show(vector)} has {vector.size} entries; pass one for each of "
            f"{show(labels)}."
        )
    return vector.ravel()


def as_joined_array(name: str, value: MaybeLabelled) -> Array:
    """Return numbers as an array, with the pieces of a list joined end to end."""
    if isinstance(value, list | tuple):
        return np.concatenate([[], *(as_array(name, piece).ravel() for piece in value)])
    return as_array(name, value)


def _is_given_by_name(state: MaybeLabelled) -> bool:
    # Iterating over a Series gives its values, so the keys are asked for.
    return hasattr(state, "keys") and any(isinstance(key, str) for key in state.keys())  # noqa: SIM118


def _read_by_name(
    compiled: Compiled,
    values: Mapping[str, MaybeLabelled],
    name: str,
    inputs: ArrayLike,
    defaults: Array | None,
) -> Array:
    """Build a state from values by name, and fill in the states that may be left out."""
    optional = [
        part.states.start + index
        for part in compiled.own_parts
        for index in part.system.optional_states
    ]
    vector = _place_values(compiled, values, name, optional)
    omitted_linear_parts = [
        part for part in linear_parts(compiled) if np.isnan(vector[part.states]).all()
    ]
    for part in omitted_linear_parts:
        vector[part.states] = 0
    if defaults is not None:
        vector = np.where(np.isnan(vector), defaults, vector)
    for index, source in copied_starts_in(compiled).items():
        if math.isnan(vector[index]):
            vector[index] = vector[source]
    for index in optional:
        if math.isnan(vector[index]):
            vector[index] = 0
    missing = [index for index, entry in enumerate(vector.tolist()) if math.isnan(entry)]
    if missing:
        labels = [compiled.system.state_labels[index] for index in missing]
        raise ValueError(f"{name} has no value for {show(labels)}; give every state a value.")
    if omitted_linear_parts:
        start_at_steady_state(compiled, omitted_linear_parts, vector, inputs, name)
    return vector


def _place_values(
    compiled: Compiled, values: Mapping[str, MaybeLabelled], name: str, optional: list[int]
) -> Array:
    """Return a state vector with each of the values in its place, and NaN elsewhere.

    One number may stand for a whole vector of states only if all of those are `optional`.
    """
    names = state_names(compiled)
    refuse_unknown(f"state name in {name}:", values, names)
    entries = [math.nan] * compiled.system.nstates
    filled: set[int] = set()
    for key, value in values.items():
        indices = names[key]
        if not filled.isdisjoint(indices):
            raise given_twice(name, key)
        filled.update(indices)
        entry_name = f"{name}[{key!r}]"
        if len(indices) == 1 or (np.isscalar(value) and set(indices) <= set(optional)):
            for index in indices:
                entries[index] = as_number(entry_name, value)
        else:
            ordered = in_state_order(compiled, key, entry_name, value)
            numbers = as_vector(entry_name, ordered, len(indices))
            for index, number in zip(indices, numbers, strict=True):
                entries[index] = number
    return np.array(entries)
