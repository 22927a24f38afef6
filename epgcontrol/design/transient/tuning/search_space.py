"""The search space of `tune`: what it may vary, and the coordinates in which it does so.

A step of 1 in a coordinate is about a decade in the value that it stands for.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from epgcontrol.analysis.checks.q_limits import q_limits_can_confine
from epgcontrol.loop.parts import LoopParts
from epgcontrol.support.aliases import Array, Params, System
from epgcontrol.support.text import show
from epgcontrol.support.validation import as_range, refuse_unknown

# The argument `vary`: names alone, or (low, high) for each name.
Vary = Sequence[str] | Mapping[str, tuple[ArrayLike, ArrayLike]]
# A point of the space: the coordinates for each name. A name that is left out keeps its value.
Settings = dict[str, Array]

VARIED_BY_DEFAULT = ("kappa", "upsilon", "q_limits", "q")

# The bounds of the coordinates, for a name that comes without a range.
_DEFAULT_BOUNDS: dict[str, list[tuple[float, float]]] = {
    # Decades from the loop's own gain.
    "kappa": [(-2, 3)],
    "upsilon": [(-2, 1.5)],
    # Decades from q's typical size, for the distance of each limit from q's equilibrium.
    "q_limits": [(-1.5, 2), (-1.5, 2)],
    # The inverse sinh of the start's distance from q's equilibrium, over q's typical size.
    "q": [(-4, 4)],
}
# Decades from the loop's own value, for any other gain.
_OTHER_GAIN_BOUNDS: list[tuple[float, float]] = [(-2, 2)]
# A user's range runs from the coordinate 0 to this one.
_RANGE_LENGTH = 3
# A range from zero is stretched by exp(this × the fraction), which spans about three decades.
_STRETCH_FROM_ZERO = 7


class Trial(NamedTuple):
    """The loop with some settings in force, the overrides that do that, and its start."""

    loop: LoopParts
    overrides: Params
    start: Array


class SearchSpace:
    """The coordinates of a search, and their meaning.

    `bounds` has, for each name, the (low, high) of each of its coordinates. The `optional` names
    are to be changed only if that helps.
    """

    def __init__(
        self, loop: System, params: Params, start: Array, *, equilibrium_q: float, vary: Vary
    ) -> None:
        self._loop = loop
        self._params = params
        self._start = start
        self._equilibrium_q = equilibrium_q
        self._parts = LoopParts.of(loop, params)
        self._ranges: dict[str, tuple[Array, Array]] = {}
        self.bounds: dict[str, list[tuple[float, float]]] = {}
        self.optional: list[str] = []

        tunable = _tunable_params(self._parts)
        if isinstance(vary, Mapping):
            self._add_ranges(vary, tunable)
        else:
            self._add_names(vary, tunable)
        if not self.bounds:
            raise ValueError(
                f"vary = {show(vary)} leaves nothing to tune; pass ranges for some of "
                f"{show(list(tunable))}, as in vary={{'kp': (0, 100)}}."
            )

    def _add_ranges(self, vary: Mapping[str, tuple[ArrayLike, ArrayLike]], tunable: Params) -> None:
        """Add a coordinate for each entry of each of the user's ranges."""
        refuse_unknown("entry of vary:", vary, [*tunable, *self._parts.mechanism.states])
        for name, ends in vary.items():
            low, high = as_range(f"vary[{name!r}]", ends, self._parts.game.labels)
            self._ranges[name] = (low, high)
            self.bounds[name] = [(0, _RANGE_LENGTH)] * low.size
        # Try both ends now, so that a block can refuse a bad value before the search begins.
        for end in (0, _RANGE_LENGTH):
            self.trial({name: np.full(len(bounds), end) for name, bounds in self.bounds.items()})

    def _add_names(self, vary: Sequence[str], tunable: Params) -> None:
        """Add the default coordinates for those of the names that this loop has."""
        # A gain is varied by factors, so it must be one positive number. The target is no gain.
        gains = [
            name
            for name, value in tunable.items()
            if np.ndim(value) == 0 and value > 0 and name != "beta_bar"
        ]
        requested = [vary] if isinstance(vary, str) else list(vary)
        refuse_unknown("entry of vary:", requested, dict.fromkeys([*VARIED_BY_DEFAULT, *gains]))
        available = list(gains)
        if self._parts.mechanism.pays_q_times_betas:
            available.append("q")
        if q_limits_can_confine(self._parts):
            available.append("q_limits")
        names = [name for name in requested if name in available]
        if not names and vary is VARIED_BY_DEFAULT:  # The mechanism has none of the usual names.
            names = gains
        self.bounds = {name: _DEFAULT_BOUNDS.get(name, _OTHER_GAIN_BOUNDS) for name in names}
        self.optional = [name for name in ("q_limits", "q") if name in names]

    def trial(self, settings: Settings) -> Trial:
        """Return the loop and its start with these settings in force."""
        parts = self._parts
        values = {name: self._value(name, coordinates) for name, coordinates in settings.items()}
        start = self._start.copy()
        for index, name in enumerate(parts.mechanism.states, parts.q.start):
            if name in values:
                start[index] = values.pop(name)
        if "q_limits" in values and "q" not in settings:
            # The initial q is not to be changed, so the limits are widened to hold it.
            low, high = np.asarray(values["q_limits"])
            first_q = start[parts.q.start]
            values["q_limits"] = (float(min(low, first_q)), float(max(high, first_q)))

        # The overrides always name both of these gains, whether they are varied or not.
        gain_names = [name for name in ("kappa", "upsilon") if name in parts.mechanism.params]
        gains = {name: parts.params[name] for name in gain_names}
        overrides = {**self._params, **gains, **values}
        loop = LoopParts.of(self._loop, overrides)
        start[parts.q] = start[parts.q].clip(*loop.limits)
        return Trial(loop, overrides, start)

    def _value(self, name: str, coordinates: Array) -> float | Array | tuple[float, ...]:
        """Return the value of a parameter, or of a starting state, at these coordinates."""
        parts = self._parts
        if name in self._ranges:
            return _value_in_range(*self._ranges[name], coordinates)
        if name == "q_limits":
            distances = parts.q_scale * 10**coordinates
            return tuple((self._equilibrium_q + distances * [-1, 1]).tolist())
        if name == "q":
            return self._equilibrium_q + parts.q_scale * np.sinh(coordinates[0])
        owner = next(part for part in parts.compiled.parts if name in part.params)
        return float(owner.params[name] * 10 ** coordinates[0])


def _tunable_params(parts: LoopParts) -> Params:
    """Return the parameters of the mechanism and of the user's own blocks, with their values."""
    tunable = {name: parts.params[name] for name in parts.mechanism.params}
    for part in parts.compiled.nlsys_parts:
        tunable.update(part.params)
    return tunable


def _value_in_range(low: Array, high: Array, coordinates: Array) -> float | Array:
    """Return the value in a user's range, which is spaced geometrically if it is positive."""
    fraction = coordinates.reshape(low.shape) / _RANGE_LENGTH
    if (low > 0).all():
        value = low * (high / low) ** fraction
    else:
        # From zero, the small values of a gain matter as much as the large.
        stretched = np.expm1(_STRETCH_FROM_ZERO * fraction) / np.expm1(_STRETCH_FROM_ZERO)
        value = low + (high - low) * np.where(low == 0, stretched, fraction)
    value = np.clip(value, low, high)
    return value if low.ndim else float(value)
