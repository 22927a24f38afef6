"""Argument checks. Each returns a clean private copy, or names the argument and the fix."""

import difflib
import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from epgcontrol.support.aliases import Array, MaybeLabelled, Params, Seed
from epgcontrol.support.immutable import read_only
from epgcontrol.support.matching import in_order_of, labels_of, reordered_if_labelled
from epgcontrol.support.text import show

MAX_STRATEGIES = 300
# Loose enough for shares typed to six decimals.
SIMPLEX_TOLERANCE = 1e-5
# A share may be negative by this much, which is taken for a rounding error.
_NEGATIVE_SHARE_TOLERANCE = 1e-9
# The refusal of an unknown name lists at most this many known ones.
_MOST_NAMES_LISTED = 40
# NumPy's codes for integers, unsigned integers, floats, and objects, which may convert to floats.
_REAL_DTYPE_KINDS = "iufO"


def as_array(name: str, value: object, *, finite: bool = True) -> Array:
    """Return real numbers of any shape as a new float array. `finite=False` allows infinities."""
    try:
        raw = np.asarray(value)
        if value is None or raw.dtype.kind not in _REAL_DTYPE_KINDS:
            raise TypeError
        array = np.array(raw, dtype=float)
    except (TypeError, ValueError):
        is_a_design = hasattr(value, "reward")
        fix = "its .beta or .reward" if is_a_design else "real numbers, in a regular array"
        raise TypeError(f"{name} = {show(value)} is not numeric; pass {fix}.") from None
    is_allowed = np.isfinite(array) if finite else ~np.isnan(array)
    if not is_allowed.all():
        raise ValueError(f"{name} = {show(array)} is not finite; pass finite numbers.")
    return array


def as_number(name: str, value: object, *, finite: bool = True) -> float:
    """Return one real number."""
    if isinstance(value, float) and math.isfinite(value):  # The usual case needs no array.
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
    """Return a read-only 1-D array, of `size` entries if that is given.

    A single number, a row or a column is flattened, and a matrix is refused.
    """
    array = as_array(name, value, finite=finite)
    if array.ndim > 1 and sum(length > 1 for length in array.shape) > 1:
        raise ValueError(f"{name} has shape {array.shape}; pass a flat list of numbers.")
    if size is not None and array.size != size:
        raise ValueError(f"{name} = {show(array)} has {array.size} entries; pass {size}.")
    return read_only(array.reshape(-1))


def as_range(
    name: str, value: MaybeLabelled, labels: Sequence[Hashable] = (), *, finite: bool = True
) -> tuple[Array, Array]:
    """Return the ends of a range (low, high). Labelled ends are put in the order of `labels`."""
    if labels_of(value) or not hasattr(value, "__len__") or len(value) != 2:
        raise ValueError(f"{name} = {show(value)} is no range; pass (low, high).")
    raw_low, raw_high = value
    low = as_array(name, in_order_of(labels, name, raw_low), finite=finite)
    high = as_array(name, in_order_of(labels, name, raw_high), finite=finite)
    if low.shape != high.shape or (low > high).any():
        raise ValueError(
            f"{name} = {show(value)} is empty; pass (low, high) of one shape, low first."
        )
    return low, high


def as_shares(name: str, value: object, size: int) -> Array:
    """Return a point of the simplex, with rounding errors removed."""
    shares = as_vector(name, value, size)
    if shares.min() < -_NEGATIVE_SHARE_TOLERANCE or abs(shares.sum() - 1) > SIMPLEX_TOLERANCE:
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


def as_labels(name: str, value: object) -> tuple[str, ...]:
    """Return distinct names that python-control accepts for signals."""
    if isinstance(value, Iterable) and not isinstance(value, str):
        labels = tuple(value)
    else:
        labels = (value,)
    are_identifiers = all(isinstance(label, str) and label.isidentifier() for label in labels)
    if not are_identifiers or len(set(labels)) < len(labels):
        raise ValueError(f"{name} = {show(value)} must be distinct names, such as ['I', 'R'].")
    return labels


def as_parameters(params: Params | None) -> dict[str, Array | float]:
    """Return a user's own parameters as floats and read-only arrays."""
    checked: dict[str, Array | float] = {}
    for name, value in _as_mapping(params).items():
        array = as_array(name, value)
        checked[name] = read_only(array) if array.ndim else array.item()
    return checked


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


def reordered_params(labels: Sequence[Hashable], params: Params | None) -> Params:
    """Return the parameters, with each value that carries `labels` put in their order."""
    return {
        name: reordered_if_labelled(labels, value) for name, value in _as_mapping(params).items()
    }


def _as_mapping(params: Params | None) -> Params:
    if params is None:
        return {}
    if not hasattr(params, "items"):
        raise TypeError(f"params = {show(params)} is not a mapping; pass a dict of numbers.")
    return params


def refuse_shared_names(what: str, names_by_owner: Mapping[str, Iterable[str]]) -> None:
    """Raise if two owners use one name, since python-control would silently merge them.

    `what` says what the names stand for, such as "parameter".
    """
    first_owners: dict[str, str] = {}
    for owner, names in names_by_owner.items():
        for name in names:
            first_owner = first_owners.setdefault(name, owner)
            if first_owner != owner:
                raise ValueError(
                    f"{first_owner} and {owner} both have a {what} called {name!r}; rename yours."
                )


def refuse_unknown(what: str, names: Iterable[object], known: Iterable[str]) -> None:
    """Raise on the first of `names` that is not known, and suggest the nearest that is.

    `what` says what the names stand for, such as "parameter".
    """
    known_names = list(known)
    for name in names:
        if name not in known_names:
            hint = _spelling_hint(str(name), known_names)
            raise ValueError(f"unknown {what} {name!r}; {hint}Known names: {_listed(known_names)}.")


def _spelling_hint(name: str, known_names: list[str]) -> str:
    """Return a question that suggests the closest known name, or "" if none is close."""
    by_lower_case = {known.lower(): known for known in known_names}
    closest = difflib.get_close_matches(name.lower(), by_lower_case, n=1)
    return f"did you mean {by_lower_case[closest[0]]!r}? " if closest else ""


def _listed(names: list[str]) -> str:
    if len(names) > _MOST_NAMES_LISTED:
        names = [*names[:_MOST_NAMES_LISTED], "and more"]
    return ", ".join(names) or "none"
