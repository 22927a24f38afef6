"""Integrate a model some of whose states stop at limits.

A state's rate jumps to zero at its limit. A multistep solver that is shown the jump stalls, or
takes a wrong Jacobian from across it. So each state is either free or pinned, both of which are
smooth, and the solver restarts at every change.
"""

from collections.abc import Callable

import casadi as ca
import numpy as np

from epgcontrol.numerics.ode.change_of_coordinates import Coordinates, Slots, coordinate_rates
from epgcontrol.numerics.ode.lsoda import Stalled
from epgcontrol.support.aliases import Array
from epgcontrol.symbolic.expressions.building import function
from epgcontrol.symbolic.expressions.evaluation import Buffered, evaluate
from epgcontrol.symbolic.systems.compilation import Compiled

_ZOOM, _ZOOMS = np.linspace(0, 1, 129), 3


def saturates(compiled: Compiled) -> bool:
    return any(part.system.saturation(part.params) for part in compiled.blocks)


class Pinning:
    """`rates` takes the `Slots`, the side that each state is pinned at, the limits, and a flag.

    While the flag is set, the rates are NaN once a state has to change from free to pinned or back.
    """

    def __init__(self, compiled: Compiled, coordinates: Coordinates, slack: Array) -> None:
        values, found = compiled.values.copy(), []
        for part in compiled.blocks:
            if limit := part.system.saturation(part.params):
                values[part.parameters] = limit.unlimited_values
                found.append((part.states.start + limit.state, limit.low, limit.high))
        indices, self._low, self._high = (np.array(column) for column in zip(*found, strict=True))
        self._indices = indices.tolist()
        self.rates, self._watched = compiled.model.derived(
            ("saturation", coordinates, *self._indices),
            lambda: _pinned(coordinate_rates(compiled, coordinates), self._indices),
        )
        self.buffered = Buffered(self.rates)
        *common, self._sides, low, high, self._watching = self.buffered.inputs
        self.slots = Slots(*common)
        self.slots.parameters[:] = values
        # Without slack, rounding could change a state that has just changed straight back.
        low[:], high[:] = self._low - slack[indices], self._high + slack[indices]

    def _mode(self, points: Array, times: Array | float) -> list[Array]:
        """The margin by which the present mode lasts, and the free rates of the limited states."""
        return evaluate(self._watched, points, times, *self.buffered.inputs[2:])

    def solve(self, smoothly: Callable[[Array, Array], Array], start: Array, times: Array) -> Array:
        """Return the point at each of `times`, by calls of `smoothly` within one mode each."""
        path = np.empty((len(times), len(start)))
        path[0], done, now = start, 1, times[0]
        while done < len(times):
            start = start.copy()
            states = start[self._indices] = start[self._indices].clip(self._low, self._high)
            pushes = self._mode(start, now)[1]
            self._sides[:] = 1.0 * ((states >= self._high) & (pushes > 0))
            self._sides -= (states <= self._low) & (pushes < 0)
            self._watching[0] = 1
            try:
                path[done:] = smoothly(start, np.r_[now, times[done:]])[1:]
                break
            except Stalled:
                (tried,) = self.slots.time
                if not (tried > now and self._mode(self.slots.point, tried)[0][0] < 0):
                    raise
            self._watching[0] = 0
            for _ in range(_ZOOMS):
                outputs = times[done : np.searchsorted(times, tried, side="right")]
                grid = np.union1d(np.r_[now + (tried - now) * _ZOOM[:-1], tried], outputs)
                piece = smoothly(start, grid)
                ended = self._mode(piece, grid[:, None])[0][1:, 0] < 0
                after = 1 + int(ended.argmax()) if ended.any() else len(grid) - 1
                reached = outputs[outputs <= grid[after]]
                path[done : done + len(reached)] = piece[np.searchsorted(grid, reached)]
                now, start, tried = grid[after - 1], piece[after - 1], grid[after]
                done = int(np.searchsorted(times, now, side="right"))
                if not ended.any():
                    break
            now, start = tried, piece[after]
            done = int(np.searchsorted(times, now, side="right"))
        return path


def _pinned(free: ca.Function, indices: list[int]) -> tuple[ca.Function, ca.Function]:
    common, watching = free.sx_in(), ca.SX.sym("watch")
    sides, low, high = (ca.SX.sym(name, len(indices)) for name in ("side", "low", "high"))
    rates, states = free(*common), common[0][indices]
    pushes = rates[indices]
    margin = ca.mmin(ca.if_else(sides == 0, ca.fmin(states - low, high - states), sides * pushes))
    rates[indices] = pushes * (sides == 0)
    rates[0] = ca.if_else(ca.logic_and(watching, margin < 0), np.nan, rates[0])
    arguments = [*common, sides, low, high, watching]
    return function("rates", arguments, [rates]), function("mode", arguments, [margin, pushes])
