"""Read the names, the number and the order of the strategies from the arguments of `Game`."""

from collections.abc import Hashable, Sequence

import numpy as np

from epgcontrol.support.aliases import Array, MaybeLabelled
from epgcontrol.support.matching import labels_of
from epgcontrol.support.text import show
from epgcontrol.support.validation import MAX_STRATEGIES

HOW_TO_ORDER = (
    "List the strategies from the most careful (lowest beta, highest cost) to the least, "
    "in the same order in betas and cost; or pass effects=, which needs no order."
)


def read_names(names: Sequence[str] | None, arguments: Sequence[MaybeLabelled]) -> tuple[str, ...]:
    """Return the strategies' names: the user's `names`, or else the labels of one of `arguments`.

    Labels count as names only if they are distinct strings. The result may be empty.
    """
    if names is None:
        return _names_from_labels(arguments)
    listed = np.atleast_1d(names).tolist()
    if not _are_distinct_strings(listed):
        raise ValueError(
            f"names = {show(names)} must be distinct strings, such as ['mask', 'none']."
        )
    return tuple(map(str, listed))


def _names_from_labels(arguments: Sequence[MaybeLabelled]) -> tuple[str, ...]:
    for argument in arguments:
        labels = labels_of(argument)
        if any(isinstance(label, str) for label in labels):
            return tuple(map(str, labels)) if _are_distinct_strings(labels) else ()
    return ()


def _are_distinct_strings(labels: Sequence[Hashable]) -> bool:
    return len(set(labels)) == len(labels) and all(isinstance(label, str) for label in labels)


def first_labels(arguments: Sequence[MaybeLabelled]) -> tuple[Hashable, ...]:
    """Return the labels of the first argument that has any, such as the numbers of a Series."""
    for argument in arguments:
        labels = labels_of(argument)
        if labels:
            return labels
    return ()


def check_strategy_count(count: int, names: Sequence[str]) -> None:
    """Raise unless `count`, the number of costs, is allowed and agrees with any `names`."""
    if not 2 <= count <= MAX_STRATEGIES:
        raise ValueError(f"cost has {count} entries; list 2 to {MAX_STRATEGIES} strategies.")
    if names and len(names) != count:
        raise ValueError(f"names = {show(names)} must name each of {count} strategies.")


def check_beta_order(betas: Array) -> None:
    """Raise unless there are enough transmission rates, and they are strictly increasing."""
    if not 2 <= len(betas) <= MAX_STRATEGIES:
        raise ValueError(f"betas = {show(betas)} must list 2 to {MAX_STRATEGIES} strategies.")
    if not (np.diff(betas) > 0).all():
        raise ValueError(f"betas = {show(betas)} must be strictly increasing. {HOW_TO_ORDER}")


def is_reordering(labels: Sequence[Hashable], other_labels: Sequence[Hashable]) -> bool:
    """Say whether two games have the same strategies, but list them in different orders."""
    return labels != other_labels and set(labels) == set(other_labels)
