"""Direct single shooting: the path of a system under inputs that are held for a period each.

The system is  dz/dt = f(z, u),  with state z and input u, and some values h(z, u) are recorded
along the way. A point is a state followed by an input. The path comes from fixed steps of the
classical fourth-order Runge–Kutta method.

`PathDerivatives` differentiates the values by the inputs: by forward sensitivities for the
Jacobian, and with the adjoint equation for the Hessian. Both are chained from the Jacobians of f at
the steps, for all periods at once, which is far quicker than having CasADi differentiate the steps.
Their error is of the order of the square of the step. That is enough, as they only guide a search.
"""

from typing import NamedTuple

import casadi as ca
import numpy as np

from epgcontrol.support.aliases import Array
from epgcontrol.symbolic.expressions.building import function, jacobian
from epgcontrol.symbolic.expressions.evaluation import evaluate


class Path(NamedTuple):
    """The points and the values along a path.

    Both are indexed by period, then by node, then by entry. The nodes of a period are the ends of
    its steps, so the last node of one period has the same state as the first node of the next.

    In an optimal control problem, the first value is the running cost. The others are constraints,
    which hold where they are at most zero.
    """

    points: Array
    values: Array

    @property
    def running_cost(self) -> Array:
        return self.values[..., 0]

    @property
    def constraints(self) -> Array:
        return self.values[..., 1:]


class Shooting:
    """A system that can be simulated in fixed steps, and differentiated at any point.

    The `rates` f and the `values` h are expressions in the `state`, the `inputs` and constant
    `data`. The attribute `size` is the number of states.
    """

    def __init__(
        self, state: ca.SX, inputs: ca.SX, data: ca.SX, rates: ca.SX, values: ca.SX
    ) -> None:
        self.size = state.numel()
        self._step = _runge_kutta_step(state=state, inputs=inputs, data=data, rates=rates)
        self._runs_by_step_count: dict[int, ca.Function] = {}

        point = ca.vertcat(state, inputs)
        self._values = function("values", [point, data], [values])

        rates_and_values = ca.vertcat(rates, values)
        # CasADi stores a matrix column by column, so its transpose comes out row by row.
        self._jacobian = function("jacobians", [point, data], [jacobian(rates_and_values, point).T])
        weights = ca.SX.sym("w", rates_and_values.numel())
        gradient = jacobian(ca.dot(weights, rates_and_values), point).T
        self._hessian = function("hessians", [point, data, weights], [jacobian(gradient, point)])

    def path(self, start: Array, inputs: Array, lengths: Array, steps: int, data: Array) -> Path:
        """Simulate from the state `start`, with this number of `steps` in each period.

        Each period has a row of `inputs`, and lasts as long as its entry of `lengths`.
        """
        states = self._states_along(start, inputs, lengths, steps, data)
        first_nodes = steps * np.arange(len(inputs))
        nodes = first_nodes[:, None] + np.arange(steps + 1)
        inputs_at_nodes = inputs[:, None].repeat(steps + 1, axis=1)
        points = np.concatenate([states[nodes], inputs_at_nodes], axis=2)
        (values,) = evaluate(self._values, _as_rows(points), data)
        return Path(points, values.reshape(*nodes.shape, -1))

    def _states_along(
        self, start: Array, inputs: Array, lengths: Array, steps: int, data: Array
    ) -> Array:
        """Return a row for the start, and one for the state after each step."""
        periods = len(inputs)
        step_count = periods * steps
        if step_count not in self._runs_by_step_count:
            self._runs_by_step_count[step_count] = self._step.mapaccum(step_count)
        run = self._runs_by_step_count[step_count]

        constants = np.column_stack([inputs, lengths / steps, np.tile(data, (periods, 1))])
        (later_states,) = evaluate(run, start, constants.repeat(steps, axis=0).ravel())
        return np.concatenate([start, later_states]).reshape(-1, self.size)

    def jacobians_at(self, points: Array, data: Array) -> Array:
        """Return the Jacobian of (f, h) at each point, with 0 for any entry that is not finite."""
        (entries,) = evaluate(self._jacobian, _as_rows(points), data)
        return _zero_unless_finite(entries).reshape(*points.shape[:-1], -1, points.shape[-1])

    def hessians_at(self, points: Array, data: Array, weights: Array) -> Array:
        """Return the Hessian of weights · (f, h) at each point, with 0 where it is not finite."""
        (entries,) = evaluate(self._hessian, _as_rows(points), data, _as_rows(weights))
        return _zero_unless_finite(entries).reshape(*points.shape, points.shape[-1])


def _runge_kutta_step(state: ca.SX, inputs: ca.SX, data: ca.SX, rates: ca.SX) -> ca.Function:
    """Return one step, as a function of the state and of the column (inputs, step length, data)."""
    rates_at = function("field", [state, inputs, data], [rates])
    length = ca.SX.sym("h")
    k1 = rates
    k2 = rates_at(state + 0.5 * length * k1, inputs, data)
    k3 = rates_at(state + 0.5 * length * k2, inputs, data)
    k4 = rates_at(state + length * k3, inputs, data)
    next_state = state + length / 6 * (k1 + 2 * (k2 + k3) + k4)
    return function("step", [state, ca.vertcat(inputs, length, data)], [next_state])


def _as_rows(array: Array) -> Array:
    """Merge all axes but the last."""
    return array.reshape(-1, array.shape[-1])


def _zero_unless_finite(array: Array) -> Array:
    return np.nan_to_num(array, copy=False, nan=0, posinf=0, neginf=0)


class PathDerivatives:
    """The derivatives of the values along a path by its free inputs.

    The free inputs are those of the first `free_periods`, laid end to end. The attribute `jacobian`
    is indexed by period, node, value and free input.
    """

    def __init__(
        self, shooting: Shooting, points: Array, step_length: float, free_periods: int, data: Array
    ) -> None:
        self._shooting = shooting
        self._points = points
        self._step_length = step_length
        self._data = data
        periods, nodes, point_size = points.shape

        jacobians = shooting.jacobians_at(points, data)
        rate_jacobians = jacobians[:, :, : shooting.size]
        self._value_jacobians = jacobians[:, :, shooting.size :]

        # The chain rule leads from the free inputs to the first point of a period, from there to
        # the point at each of its nodes, and from there to the values.
        self._step_transitions = _step_transitions(rate_jacobians, step_length)
        self._points_by_start = _accumulated(self._step_transitions)
        self._starts_by_inputs = _starts_by_inputs(
            self._points_by_start, state_size=shooting.size, free_periods=free_periods
        )
        values_by_start = self._value_jacobians @ self._points_by_start
        values_by_inputs = values_by_start.reshape(periods, -1, point_size) @ self._starts_by_inputs
        self.jacobian = values_by_inputs.reshape(periods, nodes, -1, values_by_inputs.shape[-1])

    def hessian(self, weights: Array) -> Array:
        """Return the Hessian by the free inputs of the weighted sum of all values along the path.

        The `weights` are indexed by period, node and value. At each node, the costate says how much
        the rates add to that sum. The Hessians of both are carried back to the free inputs.
        """
        # In the subscripts, p is the period, n the node, v the value, and i and j are entries.
        gradients = np.einsum("pnv,pnvi->pni", weights, self._value_jacobians)
        all_weights = np.concatenate([self._rate_weights(gradients), weights], axis=2)
        by_points = self._shooting.hessians_at(self._points, self._data, all_weights)

        transitions = self._points_by_start
        by_starts = (transitions.swapaxes(2, 3) @ by_points @ transitions).sum(axis=1)
        # With the periods stacked, one product also sums over them.
        starts = self._starts_by_inputs
        return _as_rows(starts).T @ _as_rows(by_starts @ starts)

    def _rate_weights(self, gradients: Array) -> Array:
        """Return the weight of the rates at each node: the costate, by the trapezoid rule.

        `gradients` are those of each node's weighted values by its point. The costate is the
        gradient by the state of all later weighted values. It is found backward in time.
        """
        size = self._shooting.size
        periods, nodes, _ = self._points.shape
        costate_sums = np.zeros((periods, nodes, size))
        costate = self._costates_at_period_ends(gradients)
        for node in range(nodes - 1, 0, -1):
            costate = costate + gradients[:, node, :size]
            costate_sums[:, node] += costate
            transition = self._step_transitions[:, node - 1, :size, :size]
            costate = np.einsum("pi,pij->pj", costate, transition)
            costate_sums[:, node - 1] += costate
        return self._step_length / 2 * costate_sums

    def _costates_at_period_ends(self, gradients: Array) -> Array:
        """Return, for each period, the gradient of later periods' values by its last state."""
        size = self._shooting.size
        periods = len(self._points)
        within_period = np.einsum("pni,pnij->pj", gradients, self._points_by_start[..., :size])
        costates = np.zeros((periods, size))
        for period in range(periods - 1, 0, -1):
            transition = self._points_by_start[period, -1, :size, :size]
            costates[period - 1] = within_period[period] + costates[period] @ transition
        return costates


def _step_transitions(rate_jacobians: Array, step_length: float) -> Array:
    """Return the transition matrix of each step: the Jacobian of its last point by its first.

    It is exp(step_length · A), where A is the mean of the rates' Jacobians at both ends of the
    step. The input is held, so its rows of A are zero.
    """
    periods, nodes, state_size, point_size = rate_jacobians.shape
    exponents = np.zeros((periods, nodes - 1, point_size, point_size))
    exponents[:, :, :state_size] = (
        step_length / 2 * (rate_jacobians[:, 1:] + rate_jacobians[:, :-1])
    )
    return _taylor_expm(exponents, order=4)


def _taylor_expm(matrices: Array, order: int) -> Array:
    """Return the Taylor series of each matrix's exponential up to this order, by Horner's rule."""
    identity = np.eye(matrices.shape[-1])
    series = identity + matrices / order
    for power in range(order - 1, 0, -1):
        series = identity + matrices @ series / power
    return series


def _accumulated(step_transitions: Array) -> Array:
    """Return the Jacobian of the point at each node by the first point of its period."""
    periods, steps, point_size, _ = step_transitions.shape
    transitions = np.tile(np.eye(point_size), (periods, steps + 1, 1, 1))
    for step in range(steps):
        transitions[:, step + 1] = step_transitions[:, step] @ transitions[:, step]
    return transitions


def _starts_by_inputs(points_by_start: Array, state_size: int, free_periods: int) -> Array:
    """Return the Jacobian of the first point of each period by the free inputs."""
    periods, _, point_size, _ = points_by_start.shape
    input_size = point_size - state_size
    free_inputs = free_periods * input_size
    jacobians = np.zeros((periods, point_size, free_inputs))
    # A free period's input is its own block of the free inputs.
    jacobians[:free_periods, state_size:] = np.eye(free_inputs).reshape(
        free_periods, input_size, free_inputs
    )
    # A period starts in the state in which the one before it ended.
    for period in range(1, periods):
        end_by_start = points_by_start[period - 1, -1, :state_size]
        jacobians[period, :state_size] = end_by_start @ jacobians[period - 1]
    return jacobians
