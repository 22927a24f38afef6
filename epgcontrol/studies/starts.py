"""A loop's initial state, with some of its entries varied."""

from collections.abc import Mapping

import numpy as np

from epgcontrol.loop.parts import LoopParts
from epgcontrol.support.aliases import Array, MaybeLabelled, StateLike
from epgcontrol.support.validation import as_vector, refuse_unknown
from epgcontrol.symbolic.systems.state_names import flatten_groups, in_state_order, state_names

# New values by the name of a state, such as "I", or of a family of states, such as "x".
StateChanges = Mapping[str, MaybeLabelled]


def start_vector(loop: LoopParts, start: StateLike, changes: StateChanges) -> Array:
    """Return the start with these changes, as a checked vector of the loop's states."""
    return loop.read(with_changes(loop, start, changes), "initial_state")


def with_changes(loop: LoopParts, start: StateLike, changes: StateChanges) -> StateLike:
    """Return the start with these changes, as a mapping by label. With none, return it as it is.

    It is not checked as a whole, so the start may lack the states that the changes give.
    """
    if not changes:
        return start
    indices_by_name = state_names(loop.compiled)
    labels = loop.compiled.system.state_labels
    if not isinstance(start, Mapping):
        start = dict(zip(labels, loop.read(start, "initial_state"), strict=True))
    values_by_name = flatten_groups(loop.compiled, start, "initial_state")
    refuse_unknown("state name in initial_state:", values_by_name, indices_by_name)

    # A later value replaces an earlier one. Sorting puts a family such as x before its x[0].
    values_by_label = {}
    for name, value in [*values_by_name.items(), *sorted(changes.items())]:
        indices = indices_by_name[name]
        entries = _entries_of(loop, name, value, len(indices))
        for index, entry in zip(indices, entries, strict=True):
            values_by_label[labels[index]] = entry
    return values_by_label


def _entries_of(loop: LoopParts, name: str, value: MaybeLabelled, count: int) -> Array:
    """Return a number for each of the `count` states called `name`. One number serves for all."""
    ordered = in_state_order(loop.compiled, name, name, value)
    if np.isscalar(ordered):
        ordered = [ordered] * count
    return as_vector(name, ordered, count)
