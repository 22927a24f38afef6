"""Labels of signals, and vectors that can be indexed by them.

Labels such as ``x[0]`` and ``x[1]`` form a family, whose name is ``x``.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from epgcontrol.support.aliases import Array
from epgcontrol.support.immutable import read_only
from epgcontrol.support.validation import refuse_unknown


def indexed_labels(family: str, count: int) -> list[str]:
    """Return the labels ``family[0]``, ``family[1]``, ...."""
    return [f"{family}[{index}]" for index in range(count)]


def indices_by_name(labels: list[str]) -> dict[str, list[int]]:
    """Return the positions in `labels` that each family's name, and each label, stands for."""
    by_family: dict[str, list[int]] = {}
    for index, label in enumerate(labels):
        if label.endswith("]"):
            family = label[: label.rindex("[")]
            by_family.setdefault(family, []).append(index)
    by_label = {label: [index] for index, label in enumerate(labels)}
    return by_family | by_label


class Labelled(np.ndarray):
    """A vector that can also be indexed by a label, such as ``"I"``, or a family, such as ``"x"``.

    What is computed from it is a plain array. python-control's `NamedSignal` does not serve: on a
    vector, any name gives the whole vector.
    """

    labels: Sequence[str] = ()

    def __new__(cls, values: Array, labels: Sequence[str]) -> "Labelled":
        vector = np.asarray(values).view(cls)
        vector.labels = list(labels)
        return vector

    def __getitem__(self, key: Any) -> Any:
        values = np.asarray(self)
        if not isinstance(key, str):
            return values[key]
        indices = indices_by_name(list(self.labels))
        refuse_unknown("signal", [key], indices)
        if key in self.labels:
            return values[indices[key][0]]
        return values[indices[key]]

    def __array_wrap__(
        self, array: Array, context: object = None, return_scalar: bool = False
    ) -> Any:
        """Drop the labels from the result of a NumPy function."""
        plain = np.asarray(array)
        return plain[()] if return_scalar else plain

    def __reduce__(self) -> tuple[object, ...]:
        return type(self), (np.asarray(self), self.labels)

    def __repr__(self) -> str:
        return repr(np.asarray(self))


class Named(Labelled):
    """A value for each strategy, which prints with their names and can be indexed by them."""

    @property
    def strategies(self) -> Sequence[str]:
        return self.labels


def with_strategy_names(values: Array, names: Sequence[str]) -> Array:
    """Return the values as a read-only `Named` vector, or as they are if there are no names."""
    return read_only(Named(values, names)) if names else values
