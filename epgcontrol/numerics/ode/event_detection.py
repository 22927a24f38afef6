"""Keep a solver from stepping over a window, such as a short campaign or a band in a cost.

If the rates are the same before and after a window, a long step across it shows no error. So the
solver gets one more state, whose rate jumps wherever a threshold of the user's code is crossed, and
stays so. Its control of errors then closes in on every crossing.
"""

import casadi as ca
import numpy as np

from epgcontrol.numerics.ode.change_of_coordinates import Coordinates, Slots, coordinate_field
from epgcontrol.numerics.ode.lsoda import Rates
from epgcontrol.support.aliases import Array
from epgcontrol.symbolic.expressions.building import function, jacobian
from epgcontrol.symbolic.expressions.evaluation import Buffered
from epgcontrol.symbolic.systems.compilation import Compiled

# A crossing is placed to within this share of the span of time.
_RESOLUTION = 1e-8
# It counts from so many tolerances past the threshold, on which a state may come to rest.
_NOISE = 30


def has_windows(compiled: Compiled) -> bool:
    return compiled.model.thresholds.nnz_out(0) > 1


class Crossings:
    """Widens what a solver is given by that state. `slots` are those of the rates."""

    def __init__(self, compiled: Compiled, coordinates: Coordinates, slots: Slots) -> None:
        self._slots = slots
        self._sides = Buffered(
            compiled.model.derived(("sides", coordinates), lambda: _sides(compiled, coordinates))
        )

    def widened(
        self, rates: Rates, start: Array, times: Array, rtol: Array, atol: Array
    ) -> tuple[Rates, Array, Array, Array]:
        """The rates, the start and the two tolerances."""
        for slot, value in zip(self._sides.inputs, (*self._slots, rtol, atol), strict=True):
            slot[:] = value
        (point_slot, time_slot, *_), (side,) = self._sides.inputs, self._sides.outputs
        run, wide = self._sides.run, np.empty(len(start) + 1)

        def rates_at(point: Array, time: float) -> Array:
            point_slot[:], time_slot[0] = point[:-1], time
            wide[:-1] = rates(point_slot, time)
            run()
            wide[-1] = side[0]
            return wide

        shortest = max(_RESOLUTION * (times[-1] - times[0]), 1e-12 * abs(times[-1]))
        return rates_at, np.r_[start, 0], np.r_[rtol, 1e-13], np.r_[atol, shortest]


def padded(slopes: Rates) -> Rates:
    """A Jacobian with that state in it."""
    return lambda point, time: np.pad(slopes(point[:-1], time), (0, 1))


def _sides(compiled: Compiled, coordinates: Coordinates) -> ca.Function:
    """One number that changes whenever a side does. Unlike weights keep two from cancelling."""
    time, point, level, parameters = compiled.model.symbols
    start, slope = ca.SX.sym("start"), ca.SX.sym("slope", level.numel())
    rtol, atol = (ca.SX.sym(name, point.numel()) for name in ("rtol", "atol"))
    inputs = level + slope * (time - start)
    state = coordinate_field(compiled, coordinates)(time, point, inputs, parameters)[2]
    gaps = compiled.model.thresholds(time, state, inputs, parameters)
    noise = ca.fabs(jacobian(gaps, point)) @ (atol + rtol * ca.fabs(point))
    weights = ca.DM(1 + np.arange(gaps.numel()) * np.pi % 1)
    arguments = [point, time, start, level, slope, parameters, rtol, atol]
    return function("sides", arguments, [ca.dot(weights, gaps > _NOISE * noise)])
