"""Where each group's strategies lie in a vector that has an entry for every strategy.

A group's signals and parameters carry its name as a suffix, as in ``x_young[0]``. One population
is one group without a name, and has no suffix.
"""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from epgcontrol.support.aliases import Array, MaybeLabelled, Params, Traceable
from epgcontrol.support.immutable import read_only
from epgcontrol.support.labelled import indexed_labels, with_strategy_names
from epgcontrol.support.matching import in_order_of, labels_of
from epgcontrol.support.text import show
from epgcontrol.support.validation import as_shares, as_vector


def suffixed(name: str, group: str) -> str:
    """Return ``name_group``, or the name alone if the group has none."""
    return f"{name}_{group}" if group else name


def merge_group_params(params_by_group: Mapping[str, Params]) -> dict[str, Traceable]:
    """Return the groups' parameters as one mapping, in which each name has its group's suffix."""
    merged = {}
    for group, params in params_by_group.items():
        for name, value in params.items():
            merged[suffixed(name, group)] = value
    return merged


def params_of_group(merged: Params, group: str, names: Iterable[str]) -> dict[str, Traceable]:
    """Return one group's parameters out of the merged ones, under their names without a suffix."""
    return {name: merged[suffixed(name, group)] for name in names}


def consecutive_slices(lengths: Sequence[int], start: int = 0) -> list[slice]:
    """Return slices of these lengths, laid end to end from `start`."""
    edges = np.cumsum([start, *lengths]).tolist()
    return [slice(first, stop) for first, stop in pairwise(edges)]


@dataclass(frozen=True)
class Population:
    """One group of people, who choose among the same strategies.

    Attributes
    ----------
    group : str
        Its name, which is empty if it is the only one.
    strategies : int
        How many strategies it has.
    size : float
        Its share of everybody.
    names : tuple of str
        The strategies' names, with which results are printed; it may be empty.
    labels : tuple
        The labels by which a user's values are matched to the strategies; it may be empty.
    """

    group: str
    strategies: int
    size: float = 1.0
    names: tuple[str, ...] = ()
    labels: tuple[Hashable, ...] = ()

    def read(self, name: str, value: MaybeLabelled) -> Array:
        """Return this group's part of the argument `name` as one number for each strategy."""
        if self.group:
            name = f"{name}[{self.group!r}]"
        return as_vector(name, in_order_of(self.labels, name, value), self.strategies)


class Populations(tuple[Population, ...]):
    """The groups, in the order in which their strategies lie in a vector."""

    @cached_property
    def groups(self) -> tuple[str, ...]:
        """The groups' names; empty for one population."""
        return tuple(population.group for population in self if population.group)

    @cached_property
    def strategies(self) -> int:
        """The number of strategies in all groups together."""
        return sum(self.counts)

    @cached_property
    def counts(self) -> list[int]:
        """The number of strategies in each group."""
        return [population.strategies for population in self]

    @cached_property
    def slices(self) -> list[slice]:
        """Where each group's strategies lie."""
        return consecutive_slices(self.counts)

    @cached_property
    def sizes(self) -> Array:
        """Each group's share of everybody."""
        return read_only(np.array([population.size for population in self]))

    @cached_property
    def weights(self) -> Array:
        """For each strategy, the size of its group."""
        return read_only(np.repeat(self.sizes, self.counts))

    @cached_property
    def membership(self) -> Array:
        """A matrix with a row for each group, which has ones at its strategies."""
        return read_only(np.repeat(np.eye(len(self)), self.counts, axis=1))

    @property
    def even_shares(self) -> Array:
        """The shares at which every group spreads evenly over its strategies."""
        return 1 / np.repeat(self.counts, self.counts)

    def signals(self, family: str) -> list[str]:
        """Return a label for each strategy: ``x[0]``, ..., or ``x_young[0]``, ..., ``x_old[0]``."""
        labels = []
        for population in self:
            labels += indexed_labels(suffixed(family, population.group), population.strategies)
        return labels

    def labels_by_group(self) -> dict[str, tuple[Hashable, ...]]:
        """Return the labels of each group's strategies; empty for one population."""
        return {population.group: population.labels for population in self if population.group}

    def signal_per_group(self, name: str) -> list[str]:
        """Return a label for each group: ``name``, or ``name_young``, ``name_old``, ...."""
        return [suffixed(name, population.group) for population in self]

    def sums(self, rows: Array) -> Array:
        """Return, for each entry of each row, the sum over its group.

        The result broadcasts against `rows`: for one population it has a single column.
        """
        if len(self) == 1:
            return rows.sum(axis=-1, keepdims=True)
        starts = [group_slice.start for group_slice in self.slices]
        group_sums = np.add.reduceat(rows, starts, axis=-1)
        return np.repeat(group_sums, self.counts, axis=-1)

    def split_by_group(self, name: str, value: MaybeLabelled) -> list[MaybeLabelled]:
        """Return the argument `name` for each group, from a mapping by group or a value for all."""
        if not self.is_by_group(value):
            return [value] * len(self)
        return list(in_order_of(self.groups, name, dict(value)))

    def is_by_group(self, value: MaybeLabelled) -> bool:
        """Return whether any of the value's labels is the name of a group."""
        return bool(set(labels_of(value)) & set(self.groups))

    def read(self, name: str, value: MaybeLabelled) -> Array:
        """Return the argument `name` as a read-only vector with one number for each strategy.

        With groups it may be a mapping or a DataFrame by group, a row for each group, one value
        for all groups, or all the numbers end to end.
        """
        if not self.groups:
            (population,) = self
            return with_strategy_names(population.read(name, value), population.names)

        if labels_of(value):
            is_a_table = getattr(value, "ndim", 1) == 2
            if is_a_table and not self.is_by_group(value):
                value = value.T  # The groups may label its rows.
        elif self._has_a_row_per_group(value):
            value = dict(zip(self.groups, value, strict=True))
        else:
            end_to_end = as_vector(name, value)
            if end_to_end.size == self.strategies:
                return end_to_end

        values_by_group = zip(self, self.split_by_group(name, value), strict=True)
        vectors = [population.read(name, part) for population, part in values_by_group]
        return read_only(np.concatenate(vectors))

    def _has_a_row_per_group(self, value: MaybeLabelled) -> bool:
        if not isinstance(value, Sequence | np.ndarray):
            return False
        return all(np.ndim(row) > 0 for row in value) and len(value) == len(self)

    def as_shares(self, name: str, value: Array) -> Array:
        """Return the argument `name` rescaled to sum to 1 in each group; raise if it is far off."""
        vector = as_vector(name, value, self.strategies)
        shares = [
            as_shares(suffixed(name, population.group), vector[group_slice], population.strategies)
            for population, group_slice in zip(self, self.slices, strict=True)
        ]
        return np.concatenate(shares)

    def named(self, values: Array) -> Array | Mapping[str, Array]:
        """Return a vector as users get it: with the strategies' names, and by group if any."""
        by_group = self._named_by_group(values)
        return by_group if self.groups else by_group[""]

    def by_signal(self, family: str, values: Array) -> dict[str, Array]:
        """Return a vector as ``{"x": ...}``, or as ``{"x_young": ..., "x_old": ...}``."""
        by_group = self._named_by_group(values)
        return {suffixed(family, group): part for group, part in by_group.items()}

    def _named_by_group(self, values: Array) -> dict[str, Array]:
        return {
            population.group: with_strategy_names(np.array(values[group_slice]), population.names)
            for population, group_slice in zip(self, self.slices, strict=True)
        }

    def __str__(self) -> str:
        if not self.groups:
            return f"{self.strategies} strategies"
        return f"the groups {show(self.groups)} with {show(self.counts)} strategies"


def one_population(
    strategies: int, names: tuple[str, ...] = (), labels: tuple[Hashable, ...] = ()
) -> Populations:
    """Return the layout of a game without groups."""
    return Populations([Population("", strategies, names=names, labels=labels)])


def in_group_order(name: str, value: MaybeLabelled, groups: Sequence[str]) -> MaybeLabelled:
    """Return the entries of the argument `name` in the order of the groups, if it has labels.

    Labels are compared as text. pandas' default numbering 0, 1, ... does not count as labels.
    """
    labels = labels_of(value)
    has_default_index = not isinstance(value, Mapping) and labels == tuple(range(len(labels)))
    if not labels or has_default_index:
        return value
    entries = {str(label): value[label] for label in labels}
    if len(labels) != len(groups) or set(entries) != set(groups):
        raise ValueError(f"{name} is labelled {show(labels)}; give it the labels {show(groups)}.")
    return [entries[group] for group in groups]
