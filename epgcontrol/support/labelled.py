"""A vector that can be indexed by signal name."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from epgcontrol.support.validation import Array, refuse_unknown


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

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, str):
            names = with_families(list(self.labels))
            refuse_unknown("signal", [key], names)
            key = names[key][0] if key in self.labels else names[key]
        return np.asarray(self)[key]

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return np.asarray(array)[()] if return_scalar else np.asarray(array)

    def __reduce__(self) -> tuple[Any, ...]:
        return Labelled, (np.asarray(self), self.labels)

    def __repr__(self) -> str:
        return repr(np.asarray(self))
