"""Index a response's signals by a family's name, as in ``outputs["x"]`` for all the shares."""

from typing import Any

import control as ct
import numpy as np

from epgcontrol.support.aliases import Array
from epgcontrol.support.labelled import indices_by_name


class _FamilySignals(ct.NamedSignal):
    """python-control's array of named signals, in which "x" also stands for every "x[i]"."""

    signal_axis = 0

    def __getitem__(self, key: Any) -> Array:
        name, *further_indices = key if isinstance(key, tuple) and key else (key,)
        labels = self.signal_labels or []
        if not isinstance(name, str) or name in labels:
            return super().__getitem__(key)
        families = indices_by_name(labels)
        if name not in families:
            return super().__getitem__(key)
        # python-control drops the axis of the signals if there is only one.
        table = np.asarray(self) if self.ndim > 1 else np.expand_dims(self, self.signal_axis)
        return np.take(table, families[name], self.signal_axis)[:, *further_indices]


class _TransposedFamilySignals(_FamilySignals):
    signal_axis = 1


def signals_with_families(name: str) -> property:
    """Return python-control's property `name` of a response, with families added."""

    def signals(response: ct.TimeResponseData) -> Array | None:
        plain = getattr(ct.TimeResponseData, name).fget(response)
        if plain is None:
            return None
        return plain.view(_TransposedFamilySignals if response.transpose else _FamilySignals)

    return property(signals, doc=f"The {name}, which can be indexed by name.")
