"""A box of uncertain parameters and starting values, as the image of a unit cube."""

from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from epgcontrol.loop.parts import LoopParts
from epgcontrol.studies.starts import start_vector
from epgcontrol.support.aliases import Array, MaybeLabelled, Params, StateLike, System
from epgcontrol.support.validation import as_instance, as_range, refuse_unknown
from epgcontrol.symbolic.systems.state_names import state_names

MAX_DIMENSION = 24

# A point of the unit cube. A coordinate is one uncertain number: 0 at its low end, 1 at its high.
Point: TypeAlias = tuple[float, ...]


class Scenario(NamedTuple):
    """What a point of the box stands for: the overrides, the loop with them, and its start."""

    params: Params
    loop: LoopParts
    start: Array


class UncertaintyBox:
    """The `ranges` of `worst_case`, around a loop with the overrides `params` and a start.

    `loop` is the user's system, and `base` is its parts under those overrides. The box has a
    dimension for each number whose two ends differ.
    """

    def __init__(
        self,
        loop: System,
        base: LoopParts,
        start: StateLike,
        ranges: Mapping[str, tuple[ArrayLike, ArrayLike]],
        params: Params | None,
    ) -> None:
        self._loop = loop
        self._start = start
        self._params = dict(params or {})
        self._parameter_names = base.compiled.names
        as_instance("ranges", ranges, Mapping, "a dict, such as {'recovery_rate': (0.09, 0.11)}")
        known = [*sorted(self._parameter_names), *state_names(base.compiled)]
        refuse_unknown("name in ranges:", ranges, known)
        self.names = list(ranges)
        self._ranges = {name: _read_range(name, ends, base) for name, ends in ranges.items()}
        self.dimension = sum(int((low < high).sum()) for low, high in self._ranges.values())
        if not 1 <= self.dimension <= MAX_DIMENSION:
            raise ValueError(
                f"ranges lets {self.dimension} numbers vary; pass 1 to {MAX_DIMENSION}."
            )
        self._require_possible_ends()

    def values_at(self, point: Point) -> dict[str, Array | float]:
        """Return the value of each name in the ranges, at that point."""
        values: dict[str, Array | float] = {}
        coordinates = iter(point)
        for name, (low, high) in self._ranges.items():
            varies = low < high
            fraction = np.zeros(low.shape)
            fraction[varies] = [next(coordinates) for _ in range(varies.sum())]
            value = (1 - fraction) * low + fraction * high
            values[name] = value if low.ndim else float(value)
        return values

    def scenario_at(self, point: Point) -> Scenario:
        """Return the loop and its start at that point. Raise a ValueError if it cannot occur."""
        params = dict(self._params)
        state_changes = {}
        for name, value in self.values_at(point).items():
            if name in self._parameter_names:
                params[name] = value
            else:
                state_changes[name] = value
        loop = LoopParts.of(self._loop, params)
        return Scenario(params, loop, start_vector(loop, self._start, state_changes))

    def _require_possible_ends(self) -> None:
        for side, coordinate in (("low", 0.0), ("high", 1.0)):
            try:
                self.scenario_at((coordinate,) * self.dimension)
            except ValueError as error:
                raise ValueError(f"at the {side} ends of ranges, {error}") from None


def _read_range(name: str, ends: MaybeLabelled, loop: LoopParts) -> tuple[Array, Array]:
    """Return a range's two ends, matched by label to the groups or to the strategies."""
    labels = loop.game.labels or loop.game.populations.groups
    for population in loop.game.populations:
        if name.endswith(f"_{population.group}"):  # A group's own parameter ends in its name.
            labels = population.labels
    return as_range(f"ranges[{name!r}]", ends, labels)
