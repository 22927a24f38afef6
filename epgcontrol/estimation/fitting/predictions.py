"""What a system predicts for some measurements, as a function of what is unknown about it.

An unknown that stays positive is searched as its logarithm, and any other in units of its guess.
A `point` is in those coordinates.
"""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from epgcontrol.numerics.ode.sensitivities import Sensitivities, Stretch
from epgcontrol.support.aliases import Array, Numbers, Params
from epgcontrol.support.populations import consecutive_slices
from epgcontrol.symbolic.systems.compiled import Compiled

_STEP = 1e-5


@dataclass(frozen=True)
class Unknowns:
    """`guesses` by name, and the `bounds` of their entries, end to end, in two rows."""

    guesses: Params
    bounds: Array

    @cached_property
    def first(self) -> Array:
        return np.concatenate([[], *self.guesses.values()], axis=None)

    @cached_property
    def places(self) -> dict[str, slice]:
        return dict(
            zip(
                self.guesses,
                consecutive_slices(list(map(np.size, self.guesses.values()))),
                strict=True,
            )
        )

    @cached_property
    def is_positive(self) -> Array:
        return (self.bounds[0] >= 0) & (self.first > 0)

    @cached_property
    def _sizes(self) -> Array:
        return np.abs(self.first) + (self.first == 0)

    def values_at(self, point: Array) -> Array:
        with np.errstate(over="ignore"):
            return self._sizes * np.where(self.is_positive, np.exp(point), point)

    def point_of(self, values: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.where(self.is_positive, np.log(values / self._sizes), values / self._sizes)

    def units_at(self, point: Array) -> Array:
        """The derivative of each value by its coordinate."""
        return np.where(self.is_positive, self.values_at(point), self._sizes)

    def by_name(self, values: Array) -> dict[str, Numbers]:
        """For one vector, or for rows of them."""
        pieces = {
            name: values[..., own].reshape(values.shape[:-1] + np.shape(self.guesses[name]))
            for name, own in self.places.items()
        }
        return {name: piece if piece.ndim else float(piece) for name, piece in pieces.items()}


class Predictions:
    """Each of the `readings` takes one output's values at all times to what was measured of it.

    `moves` says, for each unknown that is a state, how the start changes with its entries.
    """

    def __init__(
        self,
        compiled: Compiled,
        unknowns: Unknowns,
        start: Array,
        moves: Mapping[str, Array],
        stretches: Sequence[Stretch],
        readings: Mapping[str, Numbers],
    ) -> None:
        self.unknowns, self.stretches, self.is_careful = unknowns, stretches, False
        self._compiled, self._start, self._readings = compiled, start, list(readings.values())
        count = len(unknowns.first)
        free = {n: v for n, v in unknowns.guesses.items() if n not in moves}
        self._by_values = np.zeros((len(compiled.values), count))
        self._by_states = np.zeros((len(start), count))
        for name, matrix in moves.items():
            self._by_states[:, unknowns.places[name]] = matrix
        for part in (*compiled.blocks, *compiled.nlsys_parts):
            layout = part.system.defaults if part in compiled.blocks else free
            for name, own in zip(
                layout,
                consecutive_slices(list(map(np.size, layout.values())), part.parameters.start),
                strict=True,
            ):
                if name in free:
                    self._by_values[own, unknowns.places[name]] = np.eye(np.size(free[name]))[
                        : own.stop - own.start
                    ]
        outputs = list(map(compiled.system.find_output, readings))
        self._system = Sensitivities(compiled, outputs, self._by_values, self._by_states)
        self._last: tuple[bytes, tuple[list[Array], Array]] | None = None

    def arguments_at(self, point: Array) -> tuple[Array, Array]:
        """The values and the start; raises ValueError if they cannot occur."""
        compiled, found = self._compiled, self.unknowns.values_at(point)
        start = self._start + self._by_states @ found - self._by_states @ self.unknowns.first
        start = np.where((self._by_states == 1).any(axis=1), self._by_states @ found, start)
        named = self.unknowns.by_name(found)
        for part in compiled.blocks:
            params = part.system.resolve(
                {**part.params, **{k: v for k, v in named.items() if k in part.params}}
            )[0]
            start[part.states] = part.system.checked_state(start[part.states], params)
        return np.where(
            self._by_values.any(axis=1), self._by_values @ found, compiled.values
        ), start

    def __call__(self, point: Array) -> tuple[list[Array], Array]:
        """For each output, and for the last state: a row of values, then rows of slopes."""
        if self._last is None or self._last[0] != point.tobytes():
            outputs, last = self._by_differences(point) if self.is_careful else self._exactly(point)
            read = [(reading @ outputs[:, :, k]).T for k, reading in enumerate(self._readings)]
            self._last = point.tobytes(), (read, last)
        return self._last[1]

    def _exactly(self, point: Array) -> tuple[Array, Array]:
        return self._system.run(
            *self.arguments_at(point), self.unknowns.units_at(point), self.stretches
        )

    def outputs_at(self, point: Array, stretches: Sequence[Stretch] = ()) -> tuple[Array, Array]:
        """The outputs at all times, and the last state."""
        return self._system.careful(*self.arguments_at(point), stretches or self.stretches)

    def _by_differences(self, point: Array) -> tuple[Array, Array]:
        here = self.outputs_at(point)
        slopes = [self._difference(point, here, direction) for direction in np.eye(len(point))]
        outputs, last = zip(here, *slopes, strict=True)
        return np.stack(outputs, axis=1), np.array(last)

    def _difference(
        self, point: Array, here: tuple[Array, Array], direction: Array
    ) -> tuple[Array, Array]:
        try:
            step, there = _STEP, self.outputs_at(point + _STEP * direction)
        except ValueError:
            step, there = -_STEP, self.outputs_at(point - _STEP * direction)
        return (there[0] - here[0]) / step, (there[1] - here[1]) / step

    def become_careful(self, point: Array) -> bool:
        """Do so, and say so, if a careful run disagrees with the values or the slopes here."""
        if self.is_careful:
            return False
        direction = np.random.default_rng(0).uniform(0.5, 1, len(point))
        here = self.outputs_at(point)
        with suppress(ValueError):  # At a corner of what can occur, there is nothing to compare.
            slopes = self._difference(point, here, direction)[0]
            for k, (reading, rows) in enumerate(zip(self._readings, self(point)[0], strict=True)):
                size, steepness = np.abs(rows[0]).max(), np.abs(rows[1:]).sum(axis=0).max()
                self.is_careful |= not (
                    np.allclose(reading @ here[0][:, k], rows[0], rtol=0, atol=1e-4 * size)
                    and np.allclose(
                        reading @ slopes[:, k],
                        direction @ rows[1:],
                        rtol=0,
                        atol=0.02 * steepness + 1e-3 * size,
                    )
                )
        self._last = None if self.is_careful else self._last
        return self.is_careful
