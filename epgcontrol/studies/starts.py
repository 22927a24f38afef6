"""A loop's start, with some of its states varied."""

from collections.abc import Mapping

import numpy as np

from epgcontrol.loop.parts import LoopParts
from epgcontrol.support.aliases import Array, Numbers
from epgcontrol.support.validation import as_vector, refuse_unknown
from epgcontrol.symbolic.systems.states import flatten_groups, in_state_order, state_names


def start_for(loop: LoopParts, start: Numbers, changes: Mapping[str, Numbers]) -> Array:
    return loop.read(changed(loop, start, changes), "initial_state")


def changed(loop: LoopParts, start: Numbers, changes: Mapping[str, Numbers]) -> Numbers:
    """A start with some of its states changed."""
    if changes:
        names, labels = state_names(loop.compiled), loop.compiled.system.state_labels
        if not isinstance(start, Mapping):
            start = dict(zip(labels, loop.read(start, "initial_state"), strict=True))
        start = flatten_groups(loop.compiled, start, "initial_state")
        refuse_unknown("state name in initial_state:", start, names)
        given, start = [*start.items(), *sorted(changes.items())], {}
        for name, value in given:
            places, value = names[name], in_state_order(loop.compiled, name, name, value)
            value = [value] * len(places) if np.isscalar(value) else value
            start |= zip(
                (labels[k] for k in places), as_vector(name, value, len(places)), strict=True
            )
    return start
