"""The change of coordinates under which a system is integrated.

The solver works on a *point*, and the model on a *state*. They differ in three ways.

- A positive state is integrated as its logarithm, which keeps it positive and relatively accurate
  however small it gets. So is a share that spreads by imitation, which can then recover even from
  below the smallest floating-point number.
- Shares whose equations do not hold them on the simplex are put back on it before every evaluation.
- The states of a linear block get units in which they are alike in size, since a Padé filter's are
  too far apart for a linear solve.
"""

import math
from typing import NamedTuple

import control as ct
import numpy as np

from epgcontrol.support.aliases import Array
from epgcontrol.symbolic.systems.compiled import Compiled

# A state below this has underflowed. Floating-point numbers end a little further down.
SMALLEST_POSITIVE = 1e-290
LOWEST_LOGARITHM = math.log(SMALLEST_POSITIVE)
# This stands for the logarithm of a share of zero. No rate is large enough to move it.
_LOGARITHM_OF_ZERO = -1e30

# The logarithms of the shares that have underflowed, by their index in the state.
UnderflowedShares = dict[int, float]
# Ranges of states, each as its first index and the index after its last.
StateRanges = tuple[tuple[int, int], ...]


class Coordinates(NamedTuple):
    """How a point is related to a state. It holds only tuples, so that it can key a cache."""

    # The indices of the states that are integrated as logarithms.
    logarithms: tuple[int, ...]
    # Those logarithms that may fall to any depth, each as (index, floor). The floor is a logarithm
    # too. Below it, the share's rate of growth is taken to be that at the floor.
    unbounded_logarithms: tuple[tuple[int, float], ...] = ()
    # Shares that are clipped at zero and divided by their sum.
    simplexes: StateRanges = ()
    # The states of linear blocks, each as (index, unit). The point holds state / unit.
    units: tuple[tuple[int, float], ...] = ()
    # A user's states that are divided by their sum, and may have any sign.
    unit_sums: StateRanges = ()

    @classmethod
    def of(cls, compiled: Compiled, unit_sums: StateRanges = ()) -> "Coordinates":
        """Return the coordinates that a system's blocks ask for."""
        logarithms = list(compiled.positive_states)
        unbounded_logarithms = []
        simplexes = []
        for part in compiled.own_parts:
            floors = part.system.simplex_safeguards(part.values)
            if floors is None:
                continue
            offset = part.states.start
            for index, floor in floors.items():
                logarithms.append(offset + index)
                if floor:  # A floor of 0 says that the rate of growth has no limit at 0.
                    unbounded_logarithms.append((offset + index, math.log(floor)))
            for shares in part.system.simplexes:
                simplexes.append((offset + shares.start, offset + shares.stop))
        return cls(
            logarithms=tuple(logarithms),
            unbounded_logarithms=tuple(unbounded_logarithms),
            simplexes=tuple(simplexes),
            units=_units_of_linear_blocks(compiled),
            unit_sums=unit_sums,
        )

    def in_units(self, values: Array) -> Array:
        """Return a value for each state, such as a tolerance, divided by that state's unit."""
        scaled = values.copy()
        for index, unit in self.units:
            scaled[index] /= unit
        return scaled

    def to_point(self, state: Array, underflowed: UnderflowedShares) -> Array:
        """Return the point for a state. Shares that have underflowed come from `underflowed`."""
        point = self.in_units(state)
        for index in self.logarithms:
            if index in underflowed and state[index] < SMALLEST_POSITIVE:
                point[index] = underflowed[index]
            elif state[index] > 0:
                point[index] = math.log(state[index])
            else:
                point[index] = _LOGARITHM_OF_ZERO
        return point

    def to_states_in_place(self, points: Array) -> Array:
        """Overwrite one point, or rows of them, with the states. Return the same array."""
        for index in self.logarithms:
            np.exp(points[..., index], out=points[..., index])
        for index, unit in self.units:
            points[..., index] *= unit
        for first, stop in self.simplexes:
            # The solver keeps only the ratios of shares that are logarithms, and not their sum.
            if any(first <= index < stop for index in self.logarithms):
                points[..., first:stop] /= points[..., first:stop].sum(axis=-1, keepdims=True)
        return points

    def underflowed_shares(self, point: Array) -> UnderflowedShares:
        """Return the logarithms that would be lost in turning this point into a state."""
        return {
            index: point[index]
            for index, _ in self.unbounded_logarithms
            if point[index] < LOWEST_LOGARITHM
        }


def _units_of_linear_blocks(compiled: Compiled) -> tuple[tuple[int, float], ...]:
    """Return (index, unit) for each state of a linear block.

    The unit is the power of two nearest to the state's scale, so dividing by it adds no rounding.
    """
    units = []
    for part in compiled.parts:
        if isinstance(part.system, ct.StateSpace):
            scales = compiled.state_scales()[part.states]
            for index, scale in enumerate(scales, start=part.states.start):
                units.append((index, 2.0 ** round(math.log2(scale))))
    return tuple(units)
