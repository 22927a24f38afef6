"""Argument checks. Each returns a clean private copy, or names the argument and the fix."""

import difflib
import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, Self

import numpy as np

from epgcontrol.support.aliases import Array, Numbers, Params, Seed

MAX_STRATEGIES = 300
# Loose enough for shares typed to six decimals.
SIMPLEX_TOLERANCE = 1e-5


def show(value: object) -> str:
    """Format a value for a message or a table."""
    if isinstance(value, Mapping):
        return ", ".join(f"{key} = {show(item)}" for key, item in value.items())
    if (names := getattr(value, "strategies", ())) and isinstance(value, np.ndarray):
        return _listed([f"{name}: {show(item)}" for name, item in zip(names, value, strict=True)])
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return _listed(
            [show(item) for item in (value if len(value) < 10 else [*value[:5], *value[-4:]])]
        )
    if isinstance(value, complex):
        return f"{value:.4g}" if value.imag else f"{value.real:.4g}"
    text = f"{value:.6g}" if isinstance(value, float) else repr(value)
    return f"<{type(value).__name__}>" if "\n" in text or len(text) > 120 else text


def _listed(items: list[str]) -> str:
    return f"[{', '.join(items if len(items) <= 8 else [*items[:4], '...', *items[-2:]])}]"


def as_array(name: str, value: object, *, finite: bool = True) -> Array:
    """Return real numbers of any shape as a new float array."""
    try:
        raw = np.asarray(value)
        if value is None or raw.dtype.kind not in "iufO":
            raise TypeError
        array = np.array(raw, dtype=float)
    except (TypeError, ValueError):
        fix = (
            "its .beta or .reward"
            if hasattr(value, "reward")
            else "real numbers, in a regular array"
        )
        raise TypeError(f"{name} = {show(value)} is not numeric; pass {fix}.") from None
    if not (np.isfinite(array) if finite else ~np.isnan(array)).all():
        raise ValueError(f"{name} = {show(array)} is not finite; pass finite numbers.")
    return array


def as_number(name: str, value: object, *, finite: bool = True) -> float:
    """Return one real number."""
    if isinstance(value, float) and math.isfinite(value):
        return float(value)
    array = as_array(name, value, finite=finite)
    if array.size != 1:
        raise ValueError(f"{name} = {show(array)} has {array.size} entries; pass one number.")
    return array.item()


def as_positive(name: str, value: object, *, finite: bool = True) -> float:
    """Return a number above zero."""
    number = as_number(name, value, finite=finite)
    if number <= 0:
        raise ValueError(f"{name} = {show(number)} must be positive; pass a number above 0.")
    return number


def as_nonnegative(name: str, value: object) -> float:
    """Return a finite number that is zero or more."""
    number = as_number(name, value)
    if number < 0:
        raise ValueError(f"{name} = {show(number)} is negative; pass 0 or more.")
    return number


def as_count(name: str, value: object, least: int, most: int) -> int:
    """Return a whole number from `least` to `most`."""
    number = as_number(name, value)
    if not number.is_integer() or not least <= number <= most:
        raise ValueError(f"{name} = {show(value)} must be a whole number from {least} to {most}.")
    return int(number)


def as_flag(name: str, value: object) -> bool:
    """Return True or False, given as Python's, as NumPy's, or as 1 or 0."""
    is_whole = isinstance(value, int | np.integer | np.bool_)
    if not is_whole or value not in (0, 1):
        raise TypeError(f"{name} = {show(value)} is not a truth value; pass True or False.")
    return bool(value)


def as_optional_flag(name: str, value: object) -> bool | None:
    """Return True or False as `as_flag` does, or None, which asks for the default."""
    return None if value is None else as_flag(name, value)


def as_vector(name: str, value: object, size: int | None = None, *, finite: bool = True) -> Array:
    """Return a read-only 1-D array, of `size` entries if that is given."""
    array = as_array(name, value, finite=finite)
    if array.ndim > 1 and sum(length > 1 for length in array.shape) > 1:
        raise ValueError(f"{name} has shape {array.shape}; pass a flat list of numbers.")
    if size is not None and array.size != size:
        raise ValueError(f"{name} = {show(array)} has {array.size} entries; pass {size}.")
    return read_only(array.reshape(-1))


def as_range(
    name: str, value: Numbers, labels: Sequence[Hashable] = (), *, finite: bool = True
) -> tuple[Array, Array]:
    """Return the two ends, which may be vectors with these labels."""
    if labels_of(value) or not hasattr(value, "__len__") or len(value) != 2:
        raise ValueError(f"{name} = {show(value)} is no range; pass (low, high).")
    low, high = (as_array(name, in_order_of(labels, name, end), finite=finite) for end in value)
    if low.shape != high.shape or (low > high).any():
        raise ValueError(
            f"{name} = {show(value)} is empty; pass (low, high) of one shape, low first."
        )
    return low, high


def as_shares(name: str, value: object, size: int) -> Array:
    """Return a point of the simplex, with rounding errors removed."""
    shares = as_vector(name, value, size)
    if shares.min() < -1e-9 or abs(shares.sum() - 1) > SIMPLEX_TOLERANCE:
        raise ValueError(
            f"{name} = {show(shares)} is off the simplex (its sum is {show(shares.sum())}); "
            "pass shares that are non-negative and sum to 1."
        )
    shares = np.maximum(shares, 0)
    return shares / shares.sum()


def as_generator(seed: Seed) -> np.random.Generator:
    """Return a random generator for a seed, a generator, or None (which draws a fresh seed)."""
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise ValueError(
            f"seed = {show(seed)} is no seed; pass a whole number from 0, or a NumPy Generator."
        ) from None


def as_instance(name: str, value: object, kind: type, example: str) -> Any:
    """Return `value` if it is a `kind`; `example` shows how to make one."""
    if not isinstance(value, kind):
        raise TypeError(f"{name} = {show(value)} is not a {kind.__name__}; pass {example}.")
    return value


def labels_of(value: Numbers) -> tuple[Hashable, ...]:
    """The keys of a mapping, or the labels of a Series or of a DataFrame's columns; else empty."""
    if isinstance(value, Mapping):
        return tuple(value)
    return tuple(value.axes[-1]) if hasattr(value, "to_numpy") and hasattr(value, "axes") else ()


def in_order_of(labels: Sequence[Hashable], name: str, value: Numbers) -> Numbers:
    """Return a labelled value in the order of `labels`, if it has those; refuse other names."""
    if (
        isinstance(value, np.ndarray)
        and labels
        and set(names := getattr(value, "strategies", ())) == set(labels)
    ):
        value = dict(zip(names, value, strict=True))
    own = labels_of(value)
    if own and len(own) == len(set(labels)) and set(own) == set(labels):
        if isinstance(value, Mapping):
            return [value[label] for label in labels]
        return value[list(labels)] if value.ndim == 2 else value.loc[list(labels)]
    if all(any(isinstance(label, str) for label in side) for side in (own, labels)):
        raise ValueError(f"{name} is labelled {show(own)}; give it the labels {show(labels)}.")
    return value


def matched(labels: Sequence[Hashable], value: Numbers) -> Numbers:
    """`in_order_of` for a value that need not be one for each label, and then stays as it is."""
    return in_order_of(labels, "", value) if set(labels_of(value)) == set(labels) else value


def all_matched(labels: Sequence[Hashable], params: Params | None) -> Params:
    """The parameters, each of them `matched`."""
    return {name: matched(labels, value) for name, value in _mapping(params).items()}


def _mapping(params: Params | None) -> Params:
    if params is not None and not hasattr(params, "items"):
        raise TypeError(f"params = {show(params)} is not a mapping; pass a dict of numbers.")
    return {} if params is None else params


def as_labels(name: str, value: object) -> tuple[str, ...]:
    """Return distinct names that python-control accepts for signals."""
    labels = (value,) if isinstance(value, str) or not isinstance(value, Iterable) else tuple(value)
    valid = all(isinstance(label, str) and label.isidentifier() for label in labels)
    if not valid or len(set(labels)) < len(labels):
        raise ValueError(f"{name} = {show(value)} must be distinct names, such as ['I', 'R'].")
    return labels


def as_parameters(params: Params | None) -> dict[str, Array | float]:
    """Return a user's own parameters as floats and read-only arrays."""
    arrays = {name: as_array(name, value) for name, value in _mapping(params).items()}
    return {
        name: read_only(array) if array.ndim else array.item() for name, array in arrays.items()
    }


def as_parameters_like(params: Params, defaults: Params) -> Params:
    """Return new values for a user's own parameters, in the shapes of their defaults."""
    values = as_parameters({name: params[name] for name in defaults})
    for name, value in values.items():
        if np.shape(value) != np.shape(defaults[name]):
            raise ValueError(
                f"{name} = {show(value)} has shape {np.shape(value)}; "
                f"pass shape {np.shape(defaults[name])}, like its default."
            )
    return values


def refuse_shared_names(what: str, owners: Mapping[str, Iterable[str]]) -> None:
    """Raise if two owners use one name, since python-control would silently merge them."""
    seen: dict[str, str] = {}
    for owner, names in owners.items():
        for name in names:
            if seen.setdefault(name, owner) != owner:
                raise ValueError(
                    f"{seen[name]} and {owner} both have a {what} called {name!r}; rename yours."
                )


def refuse_unknown(what: str, given: Iterable[object], known: Iterable[str]) -> None:
    """Raise on the first name that is not known, and suggest the nearest."""
    names = list(known)
    for name in given:
        if name not in names:
            by_lower_case = {candidate.lower(): candidate for candidate in names}
            close = difflib.get_close_matches(str(name).lower(), by_lower_case, n=1)
            hint = f"did you mean {by_lower_case[close[0]]!r}? " if close else ""
            choices = ", ".join(names[:40] + ["and more"] * (len(names) > 40)) or "none"
            raise ValueError(f"unknown {what} {name!r}; {hint}Known names: {choices}.")


class Fixed:
    """Each declared attribute is set once. A later change would have no effect, and is refused."""

    def __setattr__(self, name: str, value: object) -> None:
        declared = any(name in getattr(kind, "__annotations__", ()) for kind in type(self).__mro__)
        if not name.startswith("_") and (name in vars(self) or not declared):
            raise AttributeError(
                f"{name} cannot be set on a {type(self).__name__}; build a new one, or override a "
                "parameter through params= or loop.params."
            )
        super().__setattr__(name, value)

    def __deepcopy__(self, memo: object) -> Self:
        return self


def read_only(array: Array) -> Array:
    """Lock an array of our own, so that it can be shared safely."""
    array.flags.writeable = False
    return array
