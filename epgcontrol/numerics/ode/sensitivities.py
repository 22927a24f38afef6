"""Forward sensitivity analysis: outputs over time, with their derivatives by some unknowns.

For dx/dt = f(x, p), the derivative s of the state by one unknown follows the variational equation

    ds/dt = (∂f/∂x) s + (∂f/∂p) dp,

where dp says how that unknown moves the parameters. It is integrated along with the states. The
equations of different unknowns do not depend on each other, so a large problem is solved in batches
of unknowns, which share one compiled model.

These equations miss the effect of a jump in the rates. For a system that has one, take finite
differences of runs by `Sensitivities.careful`.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import casadi as ca
import control as ct
import numpy as np

from epgcontrol.numerics.ode.integration import SolverSettings
from epgcontrol.numerics.ode.times_and_inputs import InputSignal, inputs_at
from epgcontrol.numerics.ode.trajectories import integrate_with_inputs
from epgcontrol.support.aliases import Array
from epgcontrol.symbolic.expressions.building import derivative
from epgcontrol.symbolic.systems.compiled import Compiled
from epgcontrol.symbolic.systems.model import Equations, Model, Symbols

# The budget of evaluations of the rates for a stretch, in an ordinary run and in a careful one.
_EVALUATIONS = 30_000
_CAREFUL_EVALUATIONS = 300_000
# What each time of the stretch adds to that budget.
_EVALUATIONS_PER_TIME = 100
# What each state adds. On a stiff system LSODA takes up to about a hundred Jacobians, and each
# costs one evaluation for every state.
_EVALUATIONS_PER_STATE = 200
_RTOL = 1e-8
# Careful runs are differenced, which magnifies their errors.
_CAREFUL_RTOL = 1e-11
# LSODA keeps a dense Jacobian, so its memory grows with the square of the number of equations, and
# the work of a stiff step with the cube. A batch has at most this many variational equations.
_MOST_EQUATIONS = 600


class Sensitivities:
    """Computes some `outputs` of a system over time, and their derivatives by the unknowns.

    A run is made of *stretches*, each with its own times and inputs. Each starts from the state in
    which the one before it ended.

    `by_values` is the Jacobian of the parameter values by the unknowns, and `by_states` is that of
    the initial state. Each has a column for each unknown.
    """

    def __init__(
        self, compiled: Compiled, outputs: Sequence[int], by_values: Array, by_states: Array
    ) -> None:
        self._plain = compiled
        self._outputs = list(outputs)
        self._by_values = by_values
        self._by_states = by_states
        self._is_discrete = compiled.system.isdtime(strict=True)

        state_count, unknown_count = by_states.shape
        widest = max(_MOST_EQUATIONS // max(state_count, 1), 1)
        self._batch_count = math.ceil(unknown_count / widest)
        self._batch_width = math.ceil(unknown_count / self._batch_count)
        # For each place in a batch, the parameters that its unknown moves in any of the batches.
        self._is_moved = self._in_batches(by_values).any(axis=0)
        self._augmented = self._augmented_system()

    def _in_batches(self, columns: Array) -> Array:
        """Rearrange a column for each unknown by batch, place in the batch, and row.

        Zeros fill the last batch.
        """
        row_count, unknown_count = columns.shape
        padded = np.zeros((self._batch_count * self._batch_width, row_count))
        padded[:unknown_count] = columns.T
        return padded.reshape(self._batch_count, self._batch_width, row_count)

    def _augmented_system(self) -> Compiled:
        """Return the system, with the variational equations of one batch as further states."""
        plain = self._plain
        key = ("sensitivities", *self._outputs, self._is_moved.tobytes(), self._is_moved.shape)
        model = plain.model.derived(key, self._augmented_model)
        labels = list(plain.system.state_labels)
        for place in range(self._batch_width):
            labels += [f"derivative {place} of {label}" for label in plain.system.state_labels]
        system = ct.NonlinearIOSystem(
            np.zeros, states=labels, inputs=plain.system.ninputs, name=plain.system.name
        )
        return replace(plain, system=system, model=model)

    def _augmented_model(self) -> Model:
        """Return the model of the augmented system, in which the entries of dp are parameters.

        For a positive state, s is the derivative of its logarithm.
        """
        model = self._plain.model
        time, states, inputs, values = model.symbols
        rates = model.rates(*model.symbols)
        outputs = model.outputs(*model.symbols)[self._outputs]

        state_scales = ca.SX.ones(states.numel())
        scaled_rates = ca.SX(rates)
        for index in self._plain.positive_states:
            state_scales[index] = states[index]
            scaled_rates[index] = rates[index] / states[index]

        places, parameters = np.nonzero(self._is_moved)
        pattern = ca.Sparsity.triplet(
            values.numel(), self._batch_width, parameters.tolist(), places.tolist()
        )
        parameter_moves = ca.SX.sym("moves", len(places))
        sensitivities = ca.SX.sym("sensitivities", states.numel(), self._batch_width)
        variables = ca.vertcat(states, values)
        directions = ca.vertcat(
            ca.diag(state_scales) @ sensitivities, ca.SX(pattern, parameter_moves)
        )
        symbols = Symbols(
            time,
            ca.vertcat(states, ca.vec(sensitivities)),
            inputs,
            ca.vertcat(values, parameter_moves),
        )
        equations = Equations(
            ca.vertcat(rates, ca.vec(derivative(scaled_rates, variables, directions))),
            ca.vertcat(outputs, ca.vec(derivative(outputs, variables, directions))),
            model.guards,
            model.thresholds(*model.symbols),
        )
        return Model(symbols, equations, None, [model], model.numeric)

    def run(
        self, values: Array, start: Array, units: Array, stretches: Sequence[InputSignal]
    ) -> tuple[Array, Array]:
        """Return the outputs, by time, order and output; and the last state, by order and state.

        *Order* 0 is the value, and order k + 1 the first derivative by unknown k, times `units[k]`.
        `values` are the packed parameters.
        """
        positive = self._plain.positive_states
        state_moves = self._by_states * units
        state_moves[positive] /= start[positive, None]
        batches = zip(
            self._in_batches(self._by_values * units), self._in_batches(state_moves), strict=True
        )

        width = self._batch_width
        order_count = 1 + self._batch_count * width
        time_count = sum(len(stretch.times) for stretch in stretches)
        outputs = np.empty((time_count, order_count, len(self._outputs)))
        last = np.empty((order_count, len(start)))
        for number, (parameter_moves, first_sensitivities) in enumerate(batches):
            batch_values = np.concatenate([values, parameter_moves[self._is_moved]])
            batch_outputs, batch_last = self._run_stretches(
                replace(self._augmented, values=batch_values),
                np.concatenate([start, first_sensitivities.ravel()]),
                stretches,
                SolverSettings({"rtol": _RTOL}, _EVALUATIONS, checks_underflow=False),
            )
            orders = [0, *range(1 + number * width, 1 + (number + 1) * width)]
            outputs[:, orders] = batch_outputs.reshape(time_count, 1 + width, -1)
            last[orders] = batch_last.reshape(1 + width, -1)
        # For a positive state, the derivative of its logarithm was integrated.
        last[1:, positive] *= last[0, positive]
        return outputs[:, : 1 + len(units)], last[: 1 + len(units)]

    def careful(
        self, values: Array, start: Array, stretches: Sequence[InputSignal]
    ) -> tuple[Array, Array]:
        """Return the outputs by time, and the last state, with no derivatives.

        The run has the safeguards of `simulate`, and a tolerance tight enough for differencing.
        """
        outputs, last = self._run_stretches(
            replace(self._plain, values=values),
            start,
            stretches,
            SolverSettings({"rtol": _CAREFUL_RTOL}, _CAREFUL_EVALUATIONS),
        )
        return outputs[:, self._outputs], last

    def _run_stretches(
        self,
        compiled: Compiled,
        state: Array,
        stretches: Sequence[InputSignal],
        settings: SolverSettings,
    ) -> tuple[Array, Array]:
        """Return all outputs at the times of all stretches, in rows, and the last state."""
        settings = replace(settings, origin=state)
        outputs = []
        for times, inputs in stretches:
            input_rows = inputs_at(times, times, inputs)
            if self._is_discrete:
                states = _iterate_map(compiled, state, times, input_rows)
            else:
                budget = (settings.evaluations or 0) + _EVALUATIONS_PER_TIME * len(times)
                budget += _EVALUATIONS_PER_STATE * len(state)
                budgeted = replace(settings, evaluations=budget)
                _, states, failure = integrate_with_inputs(compiled, state, times, inputs, budgeted)
                if failure:
                    raise failure
            (rows,) = compiled.call(compiled.model.outputs, states, input_rows, times[:, None])
            outputs.append(rows)
            state = states[-1]
        return np.vstack(outputs), state


def _iterate_map(compiled: Compiled, start: Array, times: Array, inputs: Array) -> Array:
    """Return the states of a discrete-time system, whose `rates` give the next state."""
    states = np.tile(start, (len(times), 1))
    for k in range(len(times) - 1):
        states[k + 1] = compiled.call(compiled.model.rates, states[k], inputs[k], times[k])[0]
    return states
