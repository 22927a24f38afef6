"""Read and check the matrix of contacts between groups."""

from collections.abc import Mapping, Sequence

from scipy.sparse.csgraph import connected_components

from epgcontrol.support.aliases import Array, MaybeLabelled
from epgcontrol.support.immutable import read_only
from epgcontrol.support.matching import labels_of
from epgcontrol.support.populations import in_group_order
from epgcontrol.support.text import show
from epgcontrol.support.validation import as_array


def read_contacts(contacts: MaybeLabelled, groups: Sequence[str]) -> Array:
    """Return the argument `contacts` as a square matrix, in the order of `groups` on both axes."""
    is_from_pandas = labels_of(contacts) and not isinstance(contacts, Mapping)
    if is_from_pandas:
        rows = _rows_of_table(contacts, groups)
    else:
        rows = in_group_order("contacts", contacts, groups)
    if isinstance(rows, list | tuple):
        rows = [in_group_order("a row of contacts", row, groups) for row in rows]

    matrix = as_array("contacts", rows)
    if matrix.shape != (len(groups), len(groups)):
        raise ValueError(
            f"contacts has shape {matrix.shape}; pass a row and a column for each of "
            f"{show(groups)}."
        )
    if matrix.min() < 0 or not matrix.any():
        raise ValueError(f"contacts = {show(matrix)} must count contacts: 0 or more, not all 0.")
    _check_irreducible(matrix, groups)
    return read_only(matrix)


def _rows_of_table(table: MaybeLabelled, groups: Sequence[str]) -> list[MaybeLabelled] | Array:
    """Return a DataFrame's rows in the order of the groups, or its numbers if it has no labels."""
    if table.ndim == 1:
        raise ValueError("contacts is a Series; pass a square table, such as its unstack().")
    # An axis without labels stands in the order of the other, as in any square table.
    default_labels = tuple(range(len(table)))
    if tuple(table.index) == default_labels:
        table = table.set_axis(table.columns[-len(table) :])
    elif tuple(table.columns) == default_labels:
        table = table.set_axis(table.index, axis=1)
    rows = in_group_order("contacts", table.T, groups)
    return rows if isinstance(rows, list) else table.to_numpy()


def _check_irreducible(matrix: Array, groups: Sequence[str]) -> None:
    """Raise unless the disease can pass from every group to every other."""
    count, component_of_group = connected_components(matrix > 0, connection="strong")
    if count == 1:
        return
    components: list[list[str]] = [[] for _ in range(count)]
    for group, component in zip(groups, component_of_group, strict=True):
        components[component].append(group)
    raise ValueError(
        "contacts splits the population into parts that never meet, or only one way: "
        f"{show(components)}. Model each part by itself, or give them some contacts."
    )
