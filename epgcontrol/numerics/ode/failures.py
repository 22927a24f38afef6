"""Work out why an integration failed, and word the error for the user."""

import numpy as np

from epgcontrol.numerics.ode.change_of_coordinates import (
    LOWEST_LOGARITHM,
    SMALLEST_POSITIVE,
    Coordinates,
)
from epgcontrol.numerics.ode.right_hand_side import RateArguments
from epgcontrol.support.aliases import Array
from epgcontrol.support.errors import ExhaustedError, SimulationError
from epgcontrol.support.text import show
from epgcontrol.symbolic.expressions.callbacks import explain_nan
from epgcontrol.symbolic.systems.compiled import Compiled

# A state that has grown by more than this factor is said to blow up.
_BLOW_UP_FACTOR = 1e6


def died_out_error(label: str, time: float, smallest: float = SMALLEST_POSITIVE) -> SimulationError:
    """Return the error for a state that has underflowed."""
    return SimulationError(
        f"{label} falls below {smallest:g} on day {time:.4g}, where floating-point numbers end: "
        "it has died out. Simulate a shorter time.",
        time,
    )


def out_of_range_error(label: str, value: float, time: float) -> SimulationError:
    """Return the error for a state that the user's equations have taken out of its domain."""
    return SimulationError(
        f"{label} = {show(value)} on day {time:.4g} is out of its range: fractions must not be "
        "negative, and shares must sum to 1. Let what leaves a compartment or a strategy vanish as "
        "it empties.",
        time,
    )


def exhausted_error(
    compiled: Compiled, start: Array, last_tried: RateArguments, budget: int
) -> ExhaustedError:
    """Return the error for a solver that has used its `budget` since the point `start`."""
    (time,) = last_tried.time
    growth = np.abs(last_tried.point) / np.maximum(np.abs(start), 1)
    if growth.max() > _BLOW_UP_FACTOR:
        cause = f"{compiled.system.state_labels[growth.argmax()]} blows up."
    else:
        cause = (
            "the system switches or oscillates too fast for so long a run. Smooth any switch, "
            "lower the gains or the order of a filter, or simulate a shorter time."
        )
    message = f"the solver used its {budget:,} evaluations by day {time:.4g}: {cause}"
    return ExhaustedError(message, time)


def breakdown_error(
    compiled: Compiled, coordinates: Coordinates, last_tried: RateArguments, time: float
) -> SimulationError:
    """Return the error for a solver that cannot get past `time`, judged by what it last tried."""
    labels = compiled.system.state_labels
    unbounded = dict(coordinates.unbounded_logarithms)
    for index in coordinates.logarithms:
        if last_tried.point[index] <= LOWEST_LOGARITHM and index not in unbounded:
            return died_out_error(labels[index], time)

    with np.errstate(all="ignore"):
        state = coordinates.to_states_in_place(last_tried.point.copy())
    elapsed = last_tried.time - last_tried.start_time
    inputs = last_tried.start_inputs + last_tried.input_rates * elapsed
    guard = compiled.model.broken_guard(last_tried.time, state, inputs, compiled.values)
    if guard:
        return SimulationError(explain_nan(guard.message(time)), time)

    cause = explain_nan(
        "its rates blow up or have no value there. Look for a logarithm, root or division "
        "whose argument leaves its domain."
    )
    where = show(dict(zip(labels, state, strict=True)))
    return SimulationError(
        f"{compiled.system.name} cannot be integrated past day {time:.4g}, where {where}: {cause}",
        time,
    )
