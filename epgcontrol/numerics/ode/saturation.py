"""Integrate a model some of whose states saturate, as a switched system.

A state's rate jumps to zero at its limit. A multistep solver that is shown the jump stalls, or
takes a wrong Jacobian from across it. So each such state is either free or pinned at a limit. The
*mode* says which states are pinned. Within a mode the rates are smooth, and the solver restarts at
every switch of mode.

`odeint` has no event detection. So the rates turn NaN past a switch, which stops the solver, and
the switch is then located on ever finer grids of time.
"""

from collections.abc import Callable

import casadi as ca
import numpy as np

from epgcontrol.numerics.ode.change_of_coordinates import Coordinates
from epgcontrol.numerics.ode.lsoda import Stalled
from epgcontrol.numerics.ode.right_hand_side import RateArguments, coordinate_rates
from epgcontrol.support.aliases import Array
from epgcontrol.symbolic.expressions.building import function
from epgcontrol.symbolic.expressions.evaluation import Buffered, evaluate
from epgcontrol.symbolic.systems.compiled import Compiled

# It takes a starting point and the times, and returns the point at each time, in rows.
SmoothSolver = Callable[[Array, Array], Array]

# A switch is bracketed by cutting an interval at these shares of its length.
_CUTS = np.linspace(0, 1, 128, endpoint=False)
# How many times that is done, each time in the cell that holds the switch.
_REFINEMENTS = 3


def saturates(compiled: Compiled) -> bool:
    """Say whether any state of the system stops at a limit."""
    return any(part.system.saturation(part.params) for part in compiled.own_parts)


class SaturatedSystem:
    """The rates of a saturating system in its present mode, and the switching between modes.

    `rates` is the CasADi function, `buffered` its buffer, and `arguments` that buffer's first
    arrays. A free state may pass its limit by its `atol` before it is pinned.
    """

    def __init__(self, compiled: Compiled, coordinates: Coordinates, atol: Array) -> None:
        unlimited_values = compiled.values.copy()
        self._indices: list[int] = []
        limits = []
        for part in compiled.own_parts:
            saturation = part.system.saturation(part.params)
            if saturation:
                unlimited_values[part.parameters] = saturation.unlimited_values
                self._indices.append(part.states.start + saturation.state)
                limits.append(saturation)
        self._low = np.array([limit.low for limit in limits])
        self._high = np.array([limit.high for limit in limits])

        self.rates, self._mode_test = compiled.model.derived(
            ("saturation", coordinates, *self._indices),
            lambda: _switched_functions(coordinate_rates(compiled, coordinates), self._indices),
        )
        self.buffered = Buffered(self.rates)
        *common, self._sides, low_slot, high_slot, self._stops_at_switch = self.buffered.inputs
        self.arguments = RateArguments(*common)
        self.arguments.parameters[:] = unlimited_values
        # Without this slack, rounding could switch a state that has just switched straight back.
        low_slot[:] = self._low - atol[self._indices]
        high_slot[:] = self._high + atol[self._indices]

    def solve(self, solve_smoothly: SmoothSolver, start: Array, times: Array) -> Array:
        """Return the point at each of `times`. Each call of `solve_smoothly` stays in one mode."""
        path = np.empty((len(times), len(start)))
        path[0] = start
        filled = 1
        now = times[0]
        point = start
        while filled < len(times):
            point = self._enter_mode(point, now)
            self._stops_at_switch[0] = 1
            try:
                path[filled:] = solve_smoothly(point, np.append(now, times[filled:]))[1:]
                break
            except Stalled:
                (stopped_at,) = self.arguments.time
                if not (stopped_at > now and self._has_switched(self.arguments.point, stopped_at)):
                    raise  # No switch stopped the solver, so it has really failed.
            self._stops_at_switch[0] = 0
            now, point = self._locate_switch(solve_smoothly, point, now, stopped_at, times, path)
            filled = int(np.searchsorted(times, now, side="right"))
        return path

    def _enter_mode(self, point: Array, time: float) -> Array:
        """Pin each state that presses on a limit. Return the point, clipped to the limits."""
        limited = point[self._indices].clip(self._low, self._high)
        point = point.copy()
        point[self._indices] = limited
        _, free_rates = self._test_mode(point, time)
        self._sides[:] = 0
        self._sides[(limited >= self._high) & (free_rates > 0)] = 1
        self._sides[(limited <= self._low) & (free_rates < 0)] = -1
        return point

    def _locate_switch(
        self,
        solve_smoothly: SmoothSolver,
        point: Array,
        before: float,
        after: float,
        times: Array,
        path: Array,
    ) -> tuple[float, Array]:
        """Return the time and the point just past the first switch between `before` and `after`.

        `point` is that at `before`. The rows of `path` are filled in for the `times` on the way. If
        only a trial step of the solver had switched, the time returned is `after`.
        """
        for _ in range(_REFINEMENTS):
            first_row, stop_row = np.searchsorted(times, [before, after], side="right")
            output_times = times[first_row:stop_row]
            cuts = np.append(before + (after - before) * _CUTS, after)
            grid = np.union1d(cuts, output_times)
            points = solve_smoothly(point, grid)

            has_switched = self._has_switched(points, grid[:, None])[1:]
            past = 1 + int(has_switched.argmax()) if has_switched.any() else len(grid) - 1
            reached = output_times[output_times <= grid[past]]
            path[first_row : first_row + len(reached)] = points[np.searchsorted(grid, reached)]
            before = grid[past - 1]
            after = grid[past]
            point = points[past - 1]
            if not has_switched.any():
                break
        return after, points[past]

    def _has_switched(self, points: Array, times: Array | float) -> Array:
        """Say, for one point or for rows of them, whether the present mode has ended there."""
        margins, _ = self._test_mode(points, times)
        return margins[..., 0] < 0

    def _test_mode(self, points: Array, times: Array | float) -> list[Array]:
        """Return the mode's margin, and the rates that the limited states would have if free.

        The margin is negative where the present mode has ended.
        """
        _, _, *constants = self.buffered.inputs
        return evaluate(self._mode_test, points, times, *constants)


def _switched_functions(
    unlimited_rates: ca.Function, indices: list[int]
) -> tuple[ca.Function, ca.Function]:
    """Return the rates within a mode, and the test of that mode, for limits at these `indices`.

    Both take the `RateArguments` and then four more: the side at which each state is pinned (−1 or
    1, or 0 if it is free), the lower limits, the upper limits, and a flag. While the flag is set,
    the first rate is NaN wherever the mode has ended.
    """
    common = unlimited_rates.sx_in()
    sides = ca.SX.sym("side", len(indices))
    low = ca.SX.sym("low", len(indices))
    high = ca.SX.sym("high", len(indices))
    stops_at_switch = ca.SX.sym("stops_at_switch")

    rates = unlimited_rates(*common)
    free_rates = rates[indices]
    limited = RateArguments(*common).point[indices]
    is_free = sides == 0
    # A state stays free while it is within its limits, and pinned while it presses outward.
    distances = ca.fmin(limited - low, high - limited)
    margin = ca.mmin(ca.if_else(is_free, distances, sides * free_rates))
    rates[indices] = free_rates * is_free  # A product, so that a NaN is not hidden.
    rates[0] = ca.if_else(ca.logic_and(stops_at_switch, margin < 0), np.nan, rates[0])

    arguments = [*common, sides, low, high, stops_at_switch]
    mode_test = function("mode_test", arguments, [margin, free_rates])
    return function("rates", arguments, [rates]), mode_test
