"""The right-hand side that a solver integrates: a model's rates, after the change of coordinates.

Each function here builds a CasADi function once, and keeps it on the model.
"""

import math
from typing import NamedTuple

import casadi as ca

from epgcontrol.numerics.ode.change_of_coordinates import LOWEST_LOGARITHM, Coordinates
from epgcontrol.support.aliases import Array
from epgcontrol.symbolic.expressions.building import function, stack
from epgcontrol.symbolic.systems.compiled import Compiled

# Longer vectors of parameters come in too many patterns of zeros to compile one function for each.
_MOST_PARAMETERS_TO_SPECIALISE = 30
# An inflow into a share that has underflowed shows as a rate of its logarithm larger than this.
_LARGEST_GROWTH_RATE = 1e100


class RateArguments(NamedTuple):
    """The arguments of `coordinate_rates`, as the arrays of a buffer that is bound to it.

    The inputs are  start_inputs + input_rates · (time − start_time).  After a solver has failed,
    `point` and `time` still hold the last place that it tried.
    """

    point: Array
    time: Array
    start_time: Array
    start_inputs: Array
    input_rates: Array
    parameters: Array


def depends_on_time(compiled: Compiled) -> bool:
    """Say whether the system's rates read the time itself."""
    model = compiled.model
    return model.derived("depends_on_time", lambda: model.rates.jac_sparsity(0, 0).nnz() > 0)


def coordinate_field(compiled: Compiled, coordinates: Coordinates) -> ca.Function:
    """Return the function (time, point, inputs, parameters) → (point's rates, is_valid, state).

    The rates are not valid where a positive state has underflowed, where something flows into a
    share that has, or where one of the model's guards is broken.
    """
    model = compiled.model

    def build() -> ca.Function:
        time, point, inputs, parameters = model.symbols
        state = _state_of(point, coordinates)
        rates = model.rates(time, state, inputs, parameters)
        for index in coordinates.logarithms:
            rates[index] /= state[index]
        for index, unit in coordinates.units:
            rates[index] /= unit

        unbounded = dict(coordinates.unbounded_logarithms)
        is_valid = ca.SX(1)
        for index in coordinates.logarithms:
            if index not in unbounded:
                is_valid = ca.logic_and(is_valid, point[index] > LOWEST_LOGARITHM)
        for index in unbounded:
            is_valid = ca.logic_and(is_valid, ca.fabs(rates[index]) < _LARGEST_GROWTH_RATE)
        if model.guards:
            margins = model.margins(time, state, inputs, parameters)
            is_valid = ca.logic_and(is_valid, ca.logic_all(margins > 0))
        return ca.Function("coordinate_field", model.symbols, [rates, is_valid, state])

    return model.derived(("coordinate_field", coordinates), build)


def _state_of(point: ca.SX, coordinates: Coordinates) -> ca.SX:
    """Return the state at which the model is evaluated for a point."""
    floors = dict(coordinates.unbounded_logarithms)
    state = ca.SX(point)
    for index in coordinates.logarithms:
        if index in floors:  # Below the floor, its rate of growth no longer changes.
            state[index] = ca.exp(ca.fmax(point[index], floors[index]))
        else:
            state[index] = ca.exp(point[index])
    for index, unit in coordinates.units:
        state[index] *= unit
    for first, stop in coordinates.simplexes:
        shares = ca.fmax(state[first:stop], 0)
        state[first:stop] = shares / ca.sum1(shares)
    for first, stop in coordinates.unit_sums:
        state[first:stop] /= ca.sum1(state[first:stop])
    return state


def coordinate_rates(compiled: Compiled, coordinates: Coordinates | None = None) -> ca.Function:
    """Return the function from the `RateArguments` to the rates of the point.

    By default, the only change of coordinates is to the logarithms of the positive states. The
    first rate is NaN if any rate is invalid or not finite, so a caller need test that one alone.
    """
    model = compiled.model
    if coordinates is None:
        coordinates = Coordinates(logarithms=tuple(compiled.positive_states))

    def build() -> ca.Function:
        time, point, start_inputs, parameters = model.symbols
        start_time = ca.SX.sym("start_time")
        input_rates = ca.SX.sym("input_rates", start_inputs.numel())
        inputs = start_inputs + input_rates * (time - start_time)
        field = coordinate_field(compiled, coordinates)
        rates, is_valid, _ = field(time, point, inputs, parameters)
        is_finite = ca.fabs(ca.sum1(rates)) < math.inf
        rates[0] = ca.if_else(ca.logic_and(is_valid, is_finite), rates[0], math.nan)
        arguments = [point, time, start_time, start_inputs, input_rates, parameters]
        return function("coordinate_rates", arguments, [rates])

    return model.derived(("coordinate_rates", coordinates), build)


def specialised_rates(compiled: Compiled, coordinates: Coordinates) -> ca.Function:
    """Return `coordinate_rates` without the terms that a parameter of 0 or infinity removes."""
    general = coordinate_rates(compiled, coordinates)
    values = compiled.values.tolist()
    if len(values) > _MOST_PARAMETERS_TO_SPECIALISE:
        return general
    # None marks a parameter that stays a symbol.
    constants = tuple(value if value == 0 or math.isinf(value) else None for value in values)

    def build() -> ca.Function:
        *other_arguments, parameters = general.sx_in()
        entries = [
            symbol if constant is None else constant
            for symbol, constant in zip(ca.vertsplit(parameters), constants, strict=True)
        ]
        rates = general(*other_arguments, stack(entries))
        return function("rates", [*other_arguments, parameters], [rates])

    return compiled.model.derived(("specialised", coordinates, constants), build)
