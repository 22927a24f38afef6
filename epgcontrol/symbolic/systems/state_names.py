"""The names by which a user may call the states of a system, and the order of their entries."""

from collections import Counter
from collections.abc import Hashable, Mapping, Sequence

from epgcontrol.support.aliases import MaybeLabelled
from epgcontrol.support.labelled import indexed_labels, indices_by_name
from epgcontrol.support.matching import in_order_of, labels_of
from epgcontrol.symbolic.systems.compiled import Compiled, Part


def state_names(compiled: Compiled) -> Mapping[str, list[int]]:
    """Map each name that can be used to the indices of its states.

    A name is a label such as `x[0]`, or a vector's name such as `x`. It may be the whole system's,
    or that of a block inside it if no other block has the same.
    """
    # The labels are in the key, because a user can change them while the model stays the same.
    systems = (compiled.system, *(part.system for part in compiled.parts))
    labels = tuple(tuple(system.state_index) for system in systems)

    def build() -> dict[str, list[int]]:
        # Later ones win, so that a linear block's default names, x[i], do not hide our shares.
        return (
            _unique_names(compiled.parts)
            | _unique_names(compiled.own_parts)
            | indices_by_name(compiled.system.state_labels)
        )

    return compiled.model.derived(("state names", labels), build)


def _unique_names(parts: Sequence[Part]) -> dict[str, list[int]]:
    """Map each state name that only one of these parts has to its indices in the whole system."""
    meanings: dict[str, list[list[int]]] = {}
    for part in parts:
        for name, indices in indices_by_name(part.system.state_labels).items():
            indices_in_whole = [part.states.start + index for index in indices]
            meanings.setdefault(name, []).append(indices_in_whole)
    return {name: options[0] for name, options in meanings.items() if len(options) == 1}


def copied_starts_in(compiled: Compiled) -> dict[int, int]:
    """Return {index of a state: index of the state whose initial value it copies by default}.

    An observer's estimates are such states: they start at the true compartments.
    """
    names = state_names(compiled)
    sources = {}
    for part in compiled.own_parts:
        for index, source_name in part.system.copied_starts.items():
            if source_name in names:
                sources[part.states.start + index] = names[source_name][0]
    return sources


def in_state_order(
    compiled: Compiled, vector_name: str, argument_name: str, value: MaybeLabelled
) -> MaybeLabelled:
    """Put a labelled value for a vector of states, such as `x`, in the order of those states.

    Its labels may be the signals' own, such as `x[0]`, or the names of the strategies.
    """
    signal_labels = indexed_labels(vector_name, len(state_names(compiled)[vector_name]))
    if not set(signal_labels).isdisjoint(labels_of(value)):
        return in_order_of(signal_labels, argument_name, value)
    return in_order_of(_strategy_labels(compiled, vector_name), argument_name, value)


def _strategy_labels(compiled: Compiled, vector_name: str) -> tuple[Hashable, ...]:
    """Return the user's names for a vector's strategies; empty if the strategies have none."""
    groups = _groups(compiled)
    _, _, group = vector_name.partition("_")  # x_young belongs to the group "young".
    if group in groups:
        return groups[group]
    for part in compiled.own_parts:
        if part.system.entry_labels:
            return part.system.entry_labels
    return ()


def _groups(compiled: Compiled) -> Mapping[str, tuple[Hashable, ...]]:
    """Return {group: the names of its strategies}, from the block that knows them most fully."""
    return max(
        (part.system.groups for part in compiled.own_parts),
        key=lambda groups: (len(groups), any(groups.values())),
        default={},
    )


def flatten_groups(
    compiled: Compiled, values: Mapping[str, MaybeLabelled], name: str
) -> Mapping[str, MaybeLabelled]:
    """Rewrite values that are given by group under the states' full names, as in {"I_young": a}.

    They may come as {"young": {"I": a}}, as {"I": {"young": a}}, or as {"I": a} for every group.
    `name` is the argument's, for messages.
    """
    groups = _groups(compiled)
    if not groups:
        return values
    names = state_names(compiled)
    entries = []
    for key, value in values.items():
        labels = labels_of(value)
        groups_with_key = [group for group in groups if _full_name(key, group) in names]
        if key in groups and labels:
            entries += [(_full_name(state, group=key), value[state]) for state in labels]
        elif key in names or not groups_with_key:
            entries.append((key, value))
        elif not set(labels).isdisjoint(groups):
            entries += [(_full_name(key, group), value[group]) for group in labels]
        else:
            entries += [(_full_name(key, group), value) for group in groups_with_key]
    for key, count in Counter(key for key, _ in entries).items():
        if count > 1:
            raise given_twice(name, key)
    return dict(entries)


def _full_name(state: Hashable, group: Hashable) -> str:
    """Return the name of a state in a group: `x[0]` in "young" is `x_young[0]`."""
    vector, bracket, index = str(state).partition("[")
    return f"{vector}_{group}{bracket}{index}"


def given_twice(name: str, key: str) -> ValueError:
    """Return the error for an argument `name` that has two values for the state `key`."""
    return ValueError(f"{name} gives {key!r} twice, under two names; keep one.")
