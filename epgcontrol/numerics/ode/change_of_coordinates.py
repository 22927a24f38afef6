"""The coordinates in which a system is integrated.

Positive states are logarithms, which keeps them positive and relatively accurate however small
they get. So are shares that spread by imitation, to any depth. Shares whose equations do not hold
them on the simplex are put back on it before every evaluation. The states of a linear block get
units in which they are alike in size, since a Padé filter's are too far apart for a linear solve.
"""

import math
from typing import NamedTuple

import casadi as ca
import control as ct
import numpy as np

from epgcontrol.support.aliases import Array
from epgcontrol.support.errors import SimulationError
from epgcontrol.symbolic.expressions.building import function, stack
from epgcontrol.symbolic.systems.compilation import Compiled

SMALLEST_POSITIVE = 1e-290
LOWEST_LOGARITHM = math.log(SMALLEST_POSITIVE)
# The logarithm of a share of zero, which no rate can move.
_EMPTY = -1e30
_FEW_PARAMETERS = 30

# The logarithms of shares too small for a floating-point number, by their place in the state.
Depths = dict[int, float]


class Coordinates(NamedTuple):
    """`bottomless` are those `logarithms` that may go below their `floors`, to any depth.

    `conserved` are ranges of a user's states that sum to 1, and may have any sign.
    """

    logarithms: tuple[int, ...]
    bottomless: tuple[int, ...] = ()
    floors: tuple[float, ...] = ()
    simplexes: tuple[tuple[int, int], ...] = ()
    units: tuple[tuple[int, float], ...] = ()
    conserved: tuple[tuple[int, int], ...] = ()

    @classmethod
    def of(cls, compiled: Compiled) -> "Coordinates":
        logarithms, simplexes = list(compiled.positive_states), []
        floors: dict[int, float] = {}
        for part in compiled.blocks:
            if (shares := part.system.simplex_safeguards(part.values)) is not None:
                logarithms += [part.states.start + index for index in shares]
                floors |= {
                    part.states.start + i: math.log(size) for i, size in shares.items() if size
                }
                first = part.states.start
                simplexes += [(first + s.start, first + s.stop) for s in part.system.simplexes]
        units = [
            (index, 2.0 ** round(math.log2(scale)))  # A power of two adds no rounding.
            for part in compiled.parts
            if isinstance(part.system, ct.StateSpace)
            for index, scale in enumerate(compiled.state_scales()[part.states], part.states.start)
        ]
        return cls(
            tuple(logarithms), tuple(floors), tuple(floors.values()), tuple(simplexes), tuple(units)
        )

    def in_units(self, values: Array) -> Array:
        scaled = values.copy()
        for index, unit in self.units:
            scaled[index] /= unit
        return scaled

    def enter(self, state: Array, depths: Depths) -> Array:
        point = self.in_units(state)
        for index in self.logarithms:
            if index in depths and state[index] < SMALLEST_POSITIVE:
                point[index] = depths[index]
            else:
                point[index] = math.log(state[index]) if state[index] > 0 else _EMPTY
        return point

    def leave(self, points: Array) -> Array:
        """Turn one point, or rows of them, into states in place."""
        for index in self.logarithms:
            np.exp(points[..., index], out=points[..., index])
        for index, unit in self.units:
            points[..., index] *= unit
        for first, last in self.simplexes:
            if any(first <= index < last for index in self.logarithms):  # Only ratios are kept.
                points[..., first:last] /= points[..., first:last].sum(axis=-1, keepdims=True)
        return points

    def depths_at(self, point: Array) -> Depths:
        return {index: point[index] for index in self.bottomless if point[index] < LOWEST_LOGARITHM}


class Slots(NamedTuple):
    """The arguments of the rates. From `start` on, the inputs change at the constant `slope`."""

    point: Array
    time: Array
    start: Array
    inputs: Array
    slope: Array
    parameters: Array


def died_out(label: str, time: float, smallest: float = SMALLEST_POSITIVE) -> SimulationError:
    return SimulationError(
        f"{label} falls below {smallest:g} on day {time:.4g}, where floating-point numbers end: "
        "it has died out. Simulate a shorter time.",
        time,
    )


def coordinate_field(compiled: Compiled, chosen: Coordinates) -> ca.Function:
    """From the model's symbols, with a point for the state, to the rates, validity and state."""
    model = compiled.model

    def build() -> ca.Function:
        time, point, inputs, parameters = model.symbols
        state, valid = ca.SX(point), ca.SX(1)
        for index in chosen.logarithms:
            if index in chosen.bottomless:  # Down there, its rate of growth no longer changes.
                floor = chosen.floors[chosen.bottomless.index(index)]
                state[index] = ca.exp(ca.fmax(point[index], floor))
            else:
                state[index] = ca.exp(point[index])
                valid = ca.logic_and(valid, point[index] > LOWEST_LOGARITHM)
        for index, unit in chosen.units:
            state[index] *= unit
        for first, last in chosen.simplexes:
            shares = ca.fmax(state[first:last], 0)
            state[first:last] = shares / ca.sum1(shares)
        for first, last in chosen.conserved:
            state[first:last] /= ca.sum1(state[first:last])
        rates = model.rates(*(arguments := (time, state, inputs, parameters)))
        for index in chosen.logarithms:
            rates[index] /= state[index]
        for index, unit in chosen.units:
            rates[index] /= unit
        for index in chosen.bottomless:  # An inflow would show as a rate this large.
            valid = ca.logic_and(valid, ca.fabs(rates[index]) < 1e100)
        if model.guards:
            valid = ca.logic_and(valid, ca.logic_all(model.margins(*arguments) > 0))
        return ca.Function("coordinate_field", model.symbols, [rates, valid, state])

    return model.derived(("coordinate_field", chosen), build)


def coordinate_rates(compiled: Compiled, coordinates: Coordinates | None = None) -> ca.Function:
    """The rates in these coordinates, by default the positive states' logarithms alone.

    Its arguments are the `Slots`. The first rate is NaN if anything is amiss.
    """
    model, chosen = compiled.model, coordinates or Coordinates(tuple(compiled.positive_states))

    def build() -> ca.Function:
        time, point, inputs, parameters = model.symbols
        start, slope = ca.SX.sym("start"), ca.SX.sym("slope", inputs.numel())
        field = coordinate_field(compiled, chosen)
        rates, valid, _ = field(time, point, inputs + slope * (time - start), parameters)
        valid = ca.logic_and(valid, ca.fabs(ca.sum1(rates)) < math.inf)
        rates[0] = ca.if_else(valid, rates[0], math.nan)
        return function(
            "coordinate_rates", [point, time, start, inputs, slope, parameters], [rates]
        )

    return model.derived(("coordinate_rates", chosen), build)


def specialised_rates(compiled: Compiled, coordinates: Coordinates) -> ca.Function:
    """`coordinate_rates` without the terms that a parameter of zero or infinity switches off."""
    general, values = coordinate_rates(compiled, coordinates), compiled.values.tolist()
    if len(values) > _FEW_PARAMETERS:
        return general  # Long vectors come in too many patterns to compile each.
    fixed = tuple(value if value == 0 or math.isinf(value) else None for value in values)

    def build() -> ca.Function:
        *others, parameters = general.sx_in()
        pairs = zip(ca.vertsplit(parameters), fixed, strict=True)
        known = stack([symbol if value is None else value for symbol, value in pairs])
        return function("rates", [*others, parameters], [general(*others, known)])

    return compiled.model.derived(("specialised", coordinates, fixed), build)
