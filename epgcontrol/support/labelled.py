"""A vector that can be indexed by signal name."""

from collections.abc import Sequence

import numpy as np

from epgcontrol.support.aliases import Array, Numbers
from epgcontrol.support.validation import read_only, refuse_unknown


def indexed(name: str, count: int) -> list[str]:
    return [f"{name}[{index}]" for index in range(count)]


def with_families(labels: list[str]) -> dict[str, list[int]]:
    names: dict[str, list[int]] = {}
    for index, label in enumerate(labels):
        if label.endswith("]"):
            names.setdefault(label[: label.rindex("[")], []).append(index)
    return names | {label: [index] for index, label in enumerate(labels)}


class Labelled(np.ndarray):
    """Indexed by name, such as ``"I"`` or ``"x"``. What is computed from it is a plain array.

    python-control's `NamedSignal` does not serve: on a vector, any name gives the whole vector.
    """

    labels: Sequence[str] = ()

    def __new__(cls, values: Array, labels: Sequence[str]) -> "Labelled":
        vector = np.asarray(values).view(cls)
        vector.labels = list(labels)
        return vector

    def __getitem__(self, key: Numbers) -> Numbers:
        if isinstance(key, str):
            names = with_families(list(self.labels))
            refuse_unknown("signal", [key], names)
            key = names[key][0] if key in self.labels else names[key]
        return np.asarray(self)[key]

    def __array_wrap__(
        self, array: Array, context: object = None, return_scalar: bool = False
    ) -> Numbers:
        return np.asarray(array)[()] if return_scalar else np.asarray(array)

    def __reduce__(self) -> tuple[object, ...]:
        return type(self), (np.asarray(self), self.labels)

    def __repr__(self) -> str:
        return repr(np.asarray(self))


class Named(Labelled):
    """A value for each strategy, which prints with their names and can be indexed by them."""

    @property
    def strategies(self) -> Sequence[str]:
        return self.labels


def with_names(values: Array, names: Sequence[str]) -> Array:
    return read_only(Named(values, names)) if names else values
