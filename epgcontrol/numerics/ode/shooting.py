"""The path of a system under inputs that are held for a period each, and its derivatives.

Runge–Kutta steps give the path. Its slopes are chained from the Jacobians at the steps, for all
periods at once, which is far quicker than differentiating the steps. They are good to the square
of the step, and only guide a search.
"""

from typing import NamedTuple

import casadi as ca
import numpy as np

from epgcontrol.support.aliases import Array
from epgcontrol.symbolic.expressions.building import function, jacobian
from epgcontrol.symbolic.expressions.evaluation import evaluate


class Path(NamedTuple):
    """Arrays by period, and by step within it, both ends included.

    `points` has the state and then the input; `values` has the cost and then each excess.
    """

    points: Array
    values: Array


class Shooting:
    """`rates` and `values` are expressions in the `state`, the `inputs` and constant `data`."""

    def __init__(
        self, state: ca.SX, inputs: ca.SX, data: ca.SX, rates: ca.SX, values: ca.SX
    ) -> None:
        self.size, point = state.numel(), ca.vertcat(state, inputs)
        field, length = function("field", [state, inputs, data], [rates]), ca.SX.sym("h")
        stages = [rates]
        for share in (0.5, 0.5, 1):
            stages.append(field(state + share * length * stages[-1], inputs, data))
        moved = state + length / 6 * (stages[0] + 2 * (stages[1] + stages[2]) + stages[3])
        self._step = function("step", [state, ca.vertcat(inputs, length, data)], [moved])
        self._values = function("values", [point, data], [values])
        both = ca.vertcat(rates, values)
        self._slopes = function("slopes", [point, data], [jacobian(both, point).T])
        weights = ca.SX.sym("w", both.numel())
        bends = jacobian(jacobian(ca.dot(weights, both), point).T, point)
        self._bends = function("bends", [point, data, weights], [bends])
        self._runs: dict[int, ca.Function] = {}

    def path(self, start: Array, inputs: Array, lengths: Array, steps: int, data: Array) -> Path:
        """Each row of `inputs` is held for its entry of `lengths`, which takes so many `steps`."""
        if (count := len(inputs) * steps) not in self._runs:
            self._runs[count] = self._step.mapaccum(count)
        given = np.c_[inputs, lengths / steps, np.tile(data, (len(inputs), 1))].repeat(
            steps, axis=0
        )
        states = np.r_[start, evaluate(self._runs[count], start, given.ravel())[0]].reshape(
            -1, self.size
        )
        places = steps * np.arange(len(inputs))[:, None] + np.arange(steps + 1)
        points = np.concatenate([states[places], inputs[:, None].repeat(steps + 1, axis=1)], axis=2)
        (values,) = evaluate(self._values, points.reshape(-1, points.shape[2]), data)
        return Path(points, values.reshape(*places.shape, -1))

    def slopes_at(self, points: Array, data: Array) -> Array:
        """The Jacobian of the rates and then the values, at each point."""
        (flat,) = evaluate(self._slopes, points.reshape(-1, points.shape[-1]), data)
        return np.nan_to_num(flat, False, 0, 0, 0).reshape(*points.shape[:-1], -1, points.shape[-1])

    def bends_at(self, points: Array, data: Array, weights: Array) -> Array:
        """The Hessian of a weighted sum of those, at each point."""
        width = points.shape[-1]
        (flat,) = evaluate(
            self._bends, points.reshape(-1, width), data, weights.reshape(-1, weights.shape[-1])
        )
        return np.nan_to_num(flat, False, 0, 0, 0).reshape(*points.shape, width)


class Tangent:
    """The derivatives of a path by the inputs of its first `free` periods, laid end to end.

    `slopes` has those of the values, by period, step and value.
    """

    def __init__(
        self, shooting: Shooting, points: Array, step: float, free: int, data: Array
    ) -> None:
        self._shooting, self._points, self._step, self._data = shooting, points, step, data
        (periods, steps, width), size = points.shape, shooting.size
        at_points, each = shooting.slopes_at(points, data), np.eye(width)
        self._of_values = at_points[:, :, size:]
        moves = np.zeros((periods, steps - 1, width, width))
        moves[:, :, :size] = step / 2 * (at_points[:, 1:, :size] + at_points[:, :-1, :size])
        self._steps = each + moves @ (each + moves @ (each + moves @ (each + moves / 4) / 3) / 2)
        # From the start of a period to each of its steps, and from the inputs to that start.
        self._within = np.tile(each, (periods, steps, 1, 1))
        for j in range(1, steps):
            self._within[:, j] = self._steps[:, j - 1] @ self._within[:, j - 1]
        self._starts = np.zeros((periods, width, free * (width - size)))
        self._starts[:free, size:] = np.eye(self._starts.shape[2]).reshape(free, width - size, -1)
        for k in range(1, periods):
            self._starts[k, :size] = self._within[k - 1, -1, :size] @ self._starts[k - 1]
        local = (self._of_values @ self._within).reshape(periods, -1, width)
        self.slopes = (local @ self._starts).reshape(periods, steps, -1, self._starts.shape[2])

    def curvature(self, weights: Array) -> Array:
        """The Hessian of the sum of the values times these weights."""
        size, (periods, steps, _) = self._shooting.size, self._points.shape
        sources = np.einsum("kjv,kjvw->kjw", weights, self._of_values)
        ends = np.zeros((periods, size))
        own = np.einsum("kjw,kjws->ks", sources, self._within[..., :size])
        for k in range(periods - 1, 0, -1):
            ends[k - 1] = own[k] + ends[k] @ self._within[k, -1, :size, :size]
        # The costate over each step, of which each end of the step gets half.
        costates, later = np.zeros((periods, steps, size)), ends
        for j in range(steps - 1, 0, -1):
            later = later + sources[:, j, :size]
            costates[:, j] += later
            later = np.einsum("ks,kst->kt", later, self._steps[:, j - 1, :size, :size])
            costates[:, j - 1] += later
        factors = np.concatenate([self._step / 2 * costates, weights], axis=2)
        bends = self._shooting.bends_at(self._points, self._data, factors)
        of_periods = (self._within.swapaxes(2, 3) @ bends @ self._within).sum(axis=1)
        flat = self._starts.reshape(-1, self._starts.shape[2])
        return flat.T @ (of_periods @ self._starts).reshape(flat.shape)
