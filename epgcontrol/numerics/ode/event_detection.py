"""Event detection by error control, which keeps a solver from stepping over a window.

A window is a short campaign, say, or a narrow band in a cost. If the rates are the same before and
after it, a long step across it shows no error. `odeint` has no event detection, and that of
`solve_ivp` compares only the two ends of a step.

So the solver gets one more state, the detector. Its rate jumps wherever a threshold of the user's
code is crossed, and keeps its new value. The solver's error control then closes in on every
crossing.
"""

import casadi as ca
import numpy as np

from epgcontrol.numerics.ode.change_of_coordinates import Coordinates
from epgcontrol.numerics.ode.lsoda import Callback, InitialValueProblem
from epgcontrol.numerics.ode.right_hand_side import RateArguments, coordinate_field
from epgcontrol.numerics.ode.tolerances import SMALLEST_RTOL
from epgcontrol.support.aliases import Array
from epgcontrol.symbolic.expressions.building import function, jacobian
from epgcontrol.symbolic.expressions.evaluation import Buffered
from epgcontrol.symbolic.systems.compiled import Compiled

# A crossing is placed to within this share of the span of time,
_SHARE_OF_SPAN = 1e-8
# or to within this share of the time itself if that is more, because of rounding.
_SHARE_OF_TIME = 1e-12
# A state may come to rest on a threshold, so a crossing counts only this many tolerances past it.
_TOLERANCES_PAST = 30


def has_windows(compiled: Compiled) -> bool:
    """Say whether the model has two thresholds or more, between which a window could lie."""
    return compiled.model.thresholds.nnz_out(0) > 1


class EventDetector:
    """Adds the detector to a problem. `arguments` are those of the problem's rates."""

    def __init__(
        self, compiled: Compiled, coordinates: Coordinates, arguments: RateArguments
    ) -> None:
        self._arguments = arguments
        detector_rate = compiled.model.derived(
            ("detector rate", coordinates), lambda: _detector_rate(compiled, coordinates)
        )
        self._buffered = Buffered(detector_rate)

    def augment(self, problem: InitialValueProblem) -> InitialValueProblem:
        """Return the problem with the detector as the last entry of its point."""
        values = (*self._arguments, problem.rtol, problem.atol)
        for slot, value in zip(self._buffered.inputs, values, strict=True):
            slot[:] = value
        times = problem.times
        # The detector's rate jumps by about 1, so its error is about that in a crossing's time.
        resolution = max(_SHARE_OF_SPAN * (times[-1] - times[0]), _SHARE_OF_TIME * abs(times[-1]))
        return problem._replace(
            rates=self._augmented_rates(problem.rates, len(problem.start)),
            jacobian=None if problem.jacobian is None else _augmented_jacobian(problem.jacobian),
            start=np.append(problem.start, 0),
            rtol=np.append(problem.rtol, SMALLEST_RTOL),
            atol=np.append(problem.atol, resolution),
        )

    def _augmented_rates(self, rates: Callback, state_count: int) -> Callback:
        point_slot, time_slot, *_ = self._buffered.inputs
        (detector_rate,) = self._buffered.outputs
        compute_detector_rate = self._buffered.run
        all_rates = np.empty(state_count + 1)

        def rates_at(point: Array, time: float) -> Array:
            point_slot[:] = point[:-1]
            time_slot[0] = time
            all_rates[:-1] = rates(point_slot, time)
            compute_detector_rate()
            all_rates[-1] = detector_rate[0]
            return all_rates

        return rates_at


def _augmented_jacobian(jacobian_at: Callback) -> Callback:
    """The detector adds a row and a column of zeros."""
    return lambda point, time: np.pad(jacobian_at(point[:-1], time), (0, 1))


def _detector_rate(compiled: Compiled, coordinates: Coordinates) -> ca.Function:
    """Return the function from the `RateArguments`, rtol and atol to the detector's rate.

    That rate is a weighted count of the thresholds that the state is past.
    """
    time, point, start_inputs, parameters = compiled.model.symbols
    start_time = ca.SX.sym("start_time")
    input_rates = ca.SX.sym("input_rates", start_inputs.numel())
    rtol = ca.SX.sym("rtol", point.numel())
    atol = ca.SX.sym("atol", point.numel())

    inputs = start_inputs + input_rates * (time - start_time)
    _, _, state = coordinate_field(compiled, coordinates)(time, point, inputs, parameters)
    gaps = compiled.model.thresholds(time, state, inputs, parameters)
    gap_tolerances = ca.fabs(jacobian(gaps, point)) @ (atol + rtol * ca.fabs(point))
    is_past = gaps > _TOLERANCES_PAST * gap_tolerances
    # The weights lie between 1 and 2. They all differ, so that two crossings cannot cancel.
    weights = ca.DM(1 + (np.arange(gaps.numel()) * np.pi) % 1)
    arguments = [point, time, start_time, start_inputs, input_rates, parameters, rtol, atol]
    return function("detector_rate", arguments, [ca.dot(weights, is_past)])
