"""Read a state that the user gives as a vector or by name."""

import math
from collections import Counter
from collections.abc import Hashable, Mapping

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from epgcontrol.support.aliases import Array, Numbers
from epgcontrol.support.labelled import indexed_labels, indices_by_name
from epgcontrol.support.matching import in_order_of, labels_of
from epgcontrol.support.text import show
from epgcontrol.support.validation import as_array, as_number, as_vector, refuse_unknown
from epgcontrol.symbolic.systems.compilation import Compiled
from epgcontrol.symbolic.systems.steady_start import linear_parts, start_at_steady_state


def read_state(
    compiled: Compiled,
    state: Numbers,
    name: str,
    inputs: ArrayLike = 0.0,
    defaults: Array | None = None,
) -> Array:
    """Return `state` as a checked vector. `name` is the argument's, for messages.

    States that a mapping leaves out take their `defaults`, if there are any.
    """
    if isinstance(state, ct.OperatingPoint):
        state = state.states
    if hasattr(state, "keys") and any(isinstance(key, str) for key in state.keys()):  # noqa: SIM118
        vector = _from_names(
            compiled, flatten_groups(compiled, dict(state), name), name, inputs, defaults
        )
    else:
        vector = read_vector(state, compiled.system.state_labels, name)
    for part in compiled.blocks:
        try:
            vector[part.states] = part.system.checked_state(vector[part.states], part.params)
        except ValueError as error:
            raise ValueError(f"{name}: {error}") from None
    return vector


def flat(name: str, value: Numbers) -> Array:
    """Return numbers as an array, with the pieces of a list joined end to end."""
    if isinstance(value, list | tuple):
        return np.concatenate([[], *(as_array(name, item).ravel() for item in value)])
    return as_array(name, value)


def read_vector(value: Numbers, labels: list[str], name: str) -> Array:
    """Read a vector as python-control does, but never pad it with zeros."""
    vector = flat(name, in_order_of(labels, name, value))
    if vector.ndim == 0:
        return np.full(len(labels), vector)
    if vector.size != len(labels):
        raise ValueError(
            f"{name} = {show(vector)} has {vector.size} entries; pass one for each of "
            f"{show(labels)}."
        )
    return vector.ravel()


def state_names(compiled: Compiled) -> Mapping[str, list[int]]:
    """Map each name that can be used to its states: `x[0]`, `x`, and blocks' own if unique."""
    systems = (compiled.system, *(part.system for part in compiled.parts))
    labels = tuple(tuple(system.state_index) for system in systems)
    return compiled.model.derived(("state names", labels), lambda: _state_names(compiled))


def _state_names(compiled: Compiled) -> dict[str, list[int]]:
    names: dict[str, list[int]] = {}
    # Ours come second, so that a linear block's default names, x[i], do not hide the shares.
    for parts in (compiled.parts, compiled.blocks):
        found: dict[str, list[list[int]]] = {}
        for part in parts:
            for label, indices in indices_by_name(part.system.state_labels).items():
                found.setdefault(label, []).append([part.states.start + i for i in indices])
        names |= {label: places[0] for label, places in found.items() if len(places) == 1}
    return names | indices_by_name(compiled.system.state_labels)


def in_state_order(compiled: Compiled, key: str, name: str, value: Numbers) -> Numbers:
    """The states `key` have the signals' own labels, or those that a block was built with."""
    own = indexed_labels(key, len(state_names(compiled)[key]))
    users = next(filter(None, (p.system.entry_labels for p in compiled.blocks)), ())
    for group, labels in _groups(compiled).items():
        users = labels if key.partition("_")[2] == group else users
    return in_order_of(own if set(own) & set(labels_of(value)) else users, name, value)


def _groups(compiled: Compiled) -> Mapping[str, tuple[Hashable, ...]]:
    return max(
        (p.system.groups for p in compiled.blocks),
        key=lambda g: (len(g), any(g.values())),
        default={},
    )


def flatten_groups(
    compiled: Compiled, given: Mapping[str, Numbers], name: str
) -> Mapping[str, Numbers]:
    """Turn {"young": {"I": a}}, {"I": {"young": a}}, and {"I": a} for all, into {"I_young": a}."""
    if not (groups := _groups(compiled)):
        return given
    names, entries = state_names(compiled), []

    def within(key: Hashable, group: Hashable) -> str:
        family, bracket, index = str(key).partition("[")
        return f"{family}_{group}{bracket}{index}"

    for key, value in given.items():
        having = [group for group in groups if within(key, group) in names]
        if key in groups and labels_of(value):
            entries += [(within(own, key), value[own]) for own in labels_of(value)]
        elif key in names or not having:
            entries.append((key, value))
        elif set(labels_of(value)) & set(groups):
            entries += [(within(key, group), value[group]) for group in labels_of(value)]
        else:
            entries += [(within(key, group), value) for group in having]
    for key, count in Counter(key for key, _ in entries).items():
        if count > 1:
            raise ValueError(f"{name} gives {key!r} twice, under two names; keep one.")
    return dict(entries)


def _from_names(
    compiled: Compiled,
    given: Mapping[str, Numbers],
    name: str,
    inputs: ArrayLike,
    defaults: Array | None,
) -> Array:
    names, labels = state_names(compiled), compiled.system.state_labels
    refuse_unknown(f"state name in {name}:", given, names)
    optional = [p.states.start + i for p in compiled.blocks for i in p.system.optional_states]
    entries = [math.nan] * len(labels)
    seen: set[int] = set()
    for key, value in given.items():
        if not seen.isdisjoint(names[key]):
            raise ValueError(f"{name} gives {key!r} twice, under two names; keep one.")
        seen.update(indices := names[key])
        if len(indices) == 1 or (np.isscalar(value) and set(indices) <= set(optional)):
            for index in indices:
                entries[index] = as_number(f"{name}[{key!r}]", value)
        else:
            entry = f"{name}[{key!r}]"
            values = as_vector(entry, in_state_order(compiled, key, entry, value), len(indices))
            for index, number in zip(indices, values, strict=True):
                entries[index] = number
    vector = np.array(entries)
    resting = [part for part in linear_parts(compiled) if np.isnan(vector[part.states]).all()]
    for part in resting:
        vector[part.states] = 0
    if defaults is not None:
        vector = np.where(np.isnan(vector), defaults, vector)
    for index, twin in copied_starts_in(compiled).items():
        vector[index] = vector[twin if np.isnan(vector[index]) else index]
    for index in optional:
        vector[index] = 0 if math.isnan(vector[index]) else vector[index]
    if missing := [label for label, value in zip(labels, vector, strict=True) if math.isnan(value)]:
        raise ValueError(f"{name} has no value for {show(missing)}; give every state a value.")
    if resting:
        start_at_steady_state(compiled, resting, vector, inputs, name)
    return vector


def copied_starts_in(compiled: Compiled) -> dict[int, int]:
    """For each state that starts as another does, that one's place."""
    names = state_names(compiled)
    return {
        part.states.start + index: names[name][0]
        for part in compiled.blocks
        for index, name in part.system.copied_starts.items()
        if name in names
    }
