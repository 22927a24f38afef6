"""The unknowns of a fit as one vector, in the user's units and in the coordinates of the search.

An unknown that stays positive is searched as the logarithm of its ratio to its guess, and any other
in units of its guess. Throughout this folder a `point` is in those coordinates, and `values` are in
the user's units.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from epgcontrol.support.aliases import Array, Params
from epgcontrol.support.populations import consecutive_slices

MAX_UNKNOWNS = 200


@dataclass(frozen=True)
class Unknowns:
    """The `guesses` are numbers or arrays by name, whose entries are laid end to end.

    `bounds` has a row with the lower bound of each entry, and a row with the upper.
    """

    guesses: Params
    bounds: Array

    def __len__(self) -> int:
        return len(self.guessed_values)

    @cached_property
    def guessed_values(self) -> Array:
        # The empty list makes the result float, even if every guess is whole.
        return np.concatenate([[], *self.guesses.values()], axis=None)

    @property
    def guessed_point(self) -> Array:
        return self.point_of(self.guessed_values)

    @cached_property
    def slices(self) -> dict[str, slice]:
        """Where the entries of each name lie in the vector."""
        return slices_by_name(self.guesses)

    @cached_property
    def is_positive(self) -> Array:
        """Whether each entry stays positive, and so is searched as a logarithm."""
        lower_bounds = self.bounds[0]
        return (lower_bounds >= 0) & (self.guessed_values > 0)

    @cached_property
    def _scales(self) -> Array:
        return np.where(self.guessed_values == 0, 1, np.abs(self.guessed_values))

    def values_at(self, point: Array) -> Array:
        with np.errstate(over="ignore"):
            return self._scales * np.where(self.is_positive, np.exp(point), point)

    def point_of(self, values: Array) -> Array:
        with np.errstate(all="ignore"):
            ratios = values / self._scales
            return np.where(self.is_positive, np.log(ratios), ratios)

    def value_derivatives_at(self, point: Array) -> Array:
        """Return the derivative of each value by its coordinate."""
        return np.where(self.is_positive, self.values_at(point), self._scales)

    def by_name(self, values: Array) -> Params:
        """Split a vector of values, or each row of a matrix, into the shapes of the guesses."""
        named = {}
        for name, entries in self.slices.items():
            shape = values.shape[:-1] + np.shape(self.guesses[name])
            value = values[..., entries].reshape(shape)
            named[name] = value if value.ndim else float(value)
        return named


def slices_by_name(params: Params, start: int = 0) -> dict[str, slice]:
    """Return where each value lies, if their entries are laid end to end from `start`."""
    sizes = [np.size(value) for value in params.values()]
    return dict(zip(params, consecutive_slices(sizes, start), strict=True))
