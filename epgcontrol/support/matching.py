"""Put a user's labelled values, such as a dict or a pandas Series, into the order that we use."""

from collections.abc import Hashable, Mapping, Sequence

import numpy as np

from epgcontrol.support.aliases import MaybeLabelled
from epgcontrol.support.text import show


def labels_of(value: MaybeLabelled) -> tuple[Hashable, ...]:
    """Return a mapping's keys, a Series' index or a DataFrame's columns; otherwise nothing."""
    if isinstance(value, Mapping):
        return tuple(value)
    is_from_pandas = hasattr(value, "to_numpy") and hasattr(value, "axes")
    return tuple(value.axes[-1]) if is_from_pandas else ()


def in_order_of(labels: Sequence[Hashable], name: str, value: MaybeLabelled) -> MaybeLabelled:
    """Return `value` in the order of `labels`, if it has exactly those. `name` is for messages.

    Other labels are refused when both sets include text. Otherwise the value is returned as it is,
    to be read by position.
    """
    if isinstance(value, np.ndarray) and labels:
        strategy_names = getattr(value, "strategies", ())
        if set(strategy_names) == set(labels):
            value = dict(zip(strategy_names, value, strict=True))

    value_labels = labels_of(value)
    if not value_labels:
        return value
    if len(value_labels) == len(set(labels)) and set(value_labels) == set(labels):
        return _select(value, labels)
    if _includes_text(value_labels) and _includes_text(labels):
        raise ValueError(
            f"{name} is labelled {show(value_labels)}; give it the labels {show(labels)}."
        )
    return value


def reordered_if_labelled(labels: Sequence[Hashable], value: MaybeLabelled) -> MaybeLabelled:
    """Return the value in the order of `labels` if it carries them, and otherwise as it is.

    Unlike `in_order_of`, this serves for a value that need not have an entry for each label.
    """
    if set(labels_of(value)) == set(labels):
        return in_order_of(labels, "", value)
    return value


def _select(value: MaybeLabelled, labels: Sequence[Hashable]) -> MaybeLabelled:
    """Return the entries of a mapping or a Series, or the columns of a DataFrame, by label."""
    if isinstance(value, Mapping):
        return [value[label] for label in labels]
    if value.ndim == 2:
        return value[list(labels)]
    return value.loc[list(labels)]


def _includes_text(labels: Sequence[Hashable]) -> bool:
    return any(isinstance(label, str) for label in labels)
