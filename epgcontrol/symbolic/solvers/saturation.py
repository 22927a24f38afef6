"""Integrate a model some of whose states stop at limits.

A state's rate jumps to zero at its limit. A multistep solver that is shown the jump stalls, or
takes a wrong Jacobian from across it. So each state is either free or pinned, both of which are
smooth, and the solver restarts at every change.
"""

import casadi as ca
import numpy as np

from epgcontrol.support.validation import Array
from epgcontrol.symbolic.expressions.evaluation import evaluate, function
from epgcontrol.symbolic.solvers.coordinates import coordinate_rates
from epgcontrol.symbolic.solvers.integration import Integrator, Settings
from epgcontrol.symbolic.solvers.lsoda import Stalled
from epgcontrol.symbolic.systems.compilation import Compiled

_ZOOM, _ZOOMS = np.linspace(0, 1, 129), 3


def integrator_for(
    compiled: Compiled, start: Array, settings: Settings | None = None
) -> Integrator:
    """Return the integrator that suits a system."""
    limited = any(part.system._saturation(part.params) for part in compiled.blocks)
    return (_SaturatingIntegrator if limited else Integrator)(
        compiled, start, settings or Settings()
    )


class _SaturatingIntegrator(Integrator):
    """Its constants end with: the side each state is pinned at, the limits, and a watch flag."""

    def _equations(self) -> tuple[ca.Function, Array]:
        compiled, values, found = self._compiled, self._compiled.values.copy(), []
        for part in compiled.blocks:
            if saturation := part.system._saturation(part.params):
                values[part.parameters] = saturation.unlimited_values
                found.append(
                    (part.states.start + saturation.state, saturation.low, saturation.high)
                )
        indices, self._low, self._high = (np.array(column) for column in zip(*found, strict=True))
        self._indices = indices.tolist()
        rates, self._watched = compiled.model.derived(
            ("saturation", self._coordinates, *self._indices), self._compile
        )
        # Without slack, rounding could change a state that has just changed straight back.
        slack = self._atol[self._indices]
        return rates, np.r_[values, 0 * slack, self._low - slack, self._high + slack, 0]

    def _compile(self) -> tuple[ca.Function, ca.Function]:
        """The rates, NaN once a watched mode has ended; and its margin, with the free rates."""
        free = coordinate_rates(self._compiled, self._coordinates)
        coordinates, time, constants = free.sx_in()
        sides, low, high = (ca.SX.sym(name, len(self._indices)) for name in ("side", "low", "high"))
        watching, rates, states = (
            ca.SX.sym("watch"),
            free(*free.sx_in()),
            coordinates[self._indices],
        )
        pushes = rates[self._indices]
        room = ca.fmin(states - low, high - states)
        margin = ca.mmin(ca.if_else(sides == 0, room, sides * pushes))
        rates[self._indices] = pushes * (sides == 0)
        rates[0] = ca.if_else(ca.logic_and(watching, margin < 0), np.nan, rates[0])
        arguments = [coordinates, time, ca.vertcat(constants, sides, low, high, watching)]
        return function("rates", arguments, [rates]), function("mode", arguments, [margin, pushes])

    def _solve(self, start: Array, times: Array) -> Array:
        constants, count = self._buffered.inputs[2], len(self._indices)
        path = np.empty((len(times), len(start)))
        path[0], done, now = start, 1, times[0]
        while done < len(times):
            start = start.copy()
            states = start[self._indices] = start[self._indices].clip(self._low, self._high)
            pushes = evaluate(self._watched, start, now, constants)[1]
            sides = ((states >= self._high) & (pushes > 0)) * 1.0
            constants[-3 * count - 1 : -2 * count - 1] = sides - (
                (states <= self._low) & (pushes < 0)
            )
            constants[-1] = 1
            try:
                path[done:] = super()._solve(start, np.r_[now, times[done:]])[1:]
                break
            except Stalled:
                tried = self._buffered.inputs[1][0]
                if not (tried > now and evaluate(self._watched, *self._buffered.inputs)[0][0] < 0):
                    raise
            constants[-1] = 0
            for _ in range(_ZOOMS):
                outputs = times[done : np.searchsorted(times, tried, side="right")]
                grid = np.union1d(np.r_[now + (tried - now) * _ZOOM[:-1], tried], outputs)
                piece = super()._solve(start, grid)
                ended = evaluate(self._watched, piece, grid[:, None], constants)[0][1:, 0] < 0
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
