"""What a system predicts for some measurements, with the derivatives by the unknowns.

The derivatives come from forward sensitivity analysis. That knows nothing of a jump in the rates,
so it is checked once against a finite difference. If they disagree, finite differences take over.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from epgcontrol.estimation.fitting.unknowns import Unknowns, slices_by_name
from epgcontrol.numerics.ode.sensitivities import Sensitivities
from epgcontrol.numerics.ode.times_and_inputs import InputSignal
from epgcontrol.support.aliases import Array, Params
from epgcontrol.symbolic.systems.compiled import Compiled

# The step of a finite difference, in the coordinates of the search.
_DIFFERENCE_STEP = 1e-5
# The two methods agree if their values differ by at most this share of the largest value,
_VALUE_TOLERANCE = 1e-4
# and their derivatives by at most this share of the largest derivative
_DERIVATIVE_TOLERANCE = 0.02
# plus this share of the largest value, which allows for the error of the difference.
_DIFFERENCE_ERROR = 1e-3


class WithDerivatives(NamedTuple):
    """Some `values`, and a row of their `derivatives` for each coordinate of the point."""

    values: Array
    derivatives: Array


class Prediction(NamedTuple):
    """The means of the measurements of each output, and the state at the last time."""

    means: list[WithDerivatives]
    last_state: WithDerivatives


class Run(NamedTuple):
    """The measured `outputs` with a row for each time, and the state at the last time."""

    outputs: Array
    last_state: Array


class Predictions:
    """Predicts the measurements at any point of the unknowns.

    Parameters
    ----------
    compiled, unknowns
        The system, and what is estimated in it.
    start
        The first state, at the guesses.
    start_jacobians
        For each unknown that is a starting value, the Jacobian of the first state by its entries.
        The other unknowns are parameters.
    stretches
        The times and the inputs of the simulation.
    measurement_matrices
        For each measured output, the matrix that takes its values at all those times to the means
        of its measurements.
    """

    def __init__(
        self,
        compiled: Compiled,
        unknowns: Unknowns,
        *,
        start: Array,
        start_jacobians: Mapping[str, Array],
        stretches: Sequence[InputSignal],
        measurement_matrices: Mapping[str, sparse.csr_array],
    ) -> None:
        self.unknowns = unknowns
        self.uses_differences = False
        self._compiled = compiled
        self._guessed_start = start
        self._stretches = stretches
        self._measurement_matrices = list(measurement_matrices.values())

        self._start_jacobian = np.zeros((len(start), len(unknowns)))
        for name, jacobian in start_jacobians.items():
            self._start_jacobian[:, unknowns.slices[name]] = jacobian
        free_params = {
            name: guess for name, guess in unknowns.guesses.items() if name not in start_jacobians
        }
        self._parameter_jacobian = _parameter_jacobian(compiled, unknowns, free_params)

        outputs = [compiled.system.find_output(name) for name in measurement_matrices]
        self._solver = Sensitivities(
            compiled, outputs, self._parameter_jacobian, self._start_jacobian
        )
        # SciPy asks for the residuals and then for their Jacobian, at the same point.
        self._latest: dict[bytes, Prediction] = {}

    def at(self, point: Array) -> Prediction:
        """Return the prediction at this point. Raises ValueError if the point cannot occur."""
        key = point.tobytes()
        prediction = self._latest.get(key)
        if prediction is None:
            prediction = self._predict(point)
            self._latest = {key: prediction}
        return prediction

    def _predict(self, point: Array) -> Prediction:
        # `outputs` is indexed [time, layer, output], and `last_state` [layer, state].
        # Layer 0 is the value, and layer k + 1 the derivative by coordinate k.
        if self.uses_differences:
            outputs, last_state = self._run_with_differences(point)
        else:
            outputs, last_state = self._run_with_sensitivities(point)
        means = []
        for index, matrix in enumerate(self._measurement_matrices):
            layers = (matrix @ outputs[:, :, index]).T
            means.append(WithDerivatives(layers[0], layers[1:]))
        return Prediction(means, WithDerivatives(last_state[0], last_state[1:]))

    def _run_with_sensitivities(self, point: Array) -> tuple[Array, Array]:
        parameters, start = self._parameters_and_start(point)
        value_derivatives = self.unknowns.value_derivatives_at(point)
        return self._solver.run(parameters, start, value_derivatives, self._stretches)

    def _run_with_differences(self, point: Array) -> tuple[Array, Array]:
        run = self.accurate_run(point)
        layers = [run]
        for direction in np.eye(len(point)):
            layers.append(self._finite_difference(point, run, direction))
        outputs = np.stack([layer.outputs for layer in layers], axis=1)
        return outputs, np.array([layer.last_state for layer in layers])

    def accurate_run(self, point: Array, stretches: Sequence[InputSignal] = ()) -> Run:
        """Simulate at a tight tolerance, with no derivatives; by default over the fit's times."""
        parameters, start = self._parameters_and_start(point)
        return Run(*self._solver.careful(parameters, start, stretches or self._stretches))

    def _finite_difference(self, point: Array, run: Run, direction: Array) -> Run:
        """Differentiate the `run` at `point` along `direction`; backward if forward is refused."""
        step = _DIFFERENCE_STEP
        try:
            moved = self.accurate_run(point + step * direction)
        except ValueError:
            step = -step
            moved = self.accurate_run(point + step * direction)
        return Run((moved.outputs - run.outputs) / step, (moved.last_state - run.last_state) / step)

    def _parameters_and_start(self, point: Array) -> tuple[Array, Array]:
        """Return the packed parameters and the first state. Raises ValueError for invalid ones."""
        values = self.unknowns.values_at(point)
        estimated_part = self._start_jacobian @ values
        guessed_part = self._start_jacobian @ self.unknowns.guessed_values
        start = self._guessed_start + estimated_part - guessed_part
        # A state that is itself an unknown takes that value directly, as the sum above would round.
        is_unknown_state = (self._start_jacobian == 1).any(axis=1)
        start = np.where(is_unknown_state, estimated_part, start)

        estimates = self.unknowns.by_name(values)
        for part in self._compiled.own_parts:
            block_params = {name: estimates.get(name, value) for name, value in part.params.items()}
            checked_params = part.system.resolve(block_params)[0]
            start[part.states] = part.system.checked_state(start[part.states], checked_params)

        is_unknown_parameter = self._parameter_jacobian.any(axis=1)
        parameters = np.where(
            is_unknown_parameter, self._parameter_jacobian @ values, self._compiled.values
        )
        return parameters, start

    def fall_back_on_differences(self, point: Array) -> bool:
        """Switch to finite differences if the sensitivities are wrong at this point.

        Returns whether this call made the switch.
        """
        if self.uses_differences or self._sensitivities_hold(point):
            return False
        self.uses_differences = True
        self._latest = {}
        return True

    def _sensitivities_hold(self, point: Array) -> bool:
        """Whether they agree with a finite difference in one direction that moves every unknown."""
        direction = np.random.default_rng(0).uniform(0.5, 1, len(point))
        run = self.accurate_run(point)
        try:
            difference = self._finite_difference(point, run, direction)
            prediction = self.at(point)
        except ValueError:
            # The blocks refuse a step either way, so there is nothing to compare.
            return True

        for index, matrix in enumerate(self._measurement_matrices):
            values = matrix @ run.outputs[:, index]
            derivative = matrix @ difference.outputs[:, index]
            if not _agrees(prediction.means[index], values, derivative, direction):
                return False
        return True


def _agrees(means: WithDerivatives, values: Array, derivative: Array, direction: Array) -> bool:
    """Whether the means have these `values`, and this `derivative` along the `direction`."""
    largest_value = np.abs(means.values).max()
    largest_derivative = np.abs(means.derivatives).sum(axis=0).max()
    if not np.allclose(values, means.values, rtol=0, atol=_VALUE_TOLERANCE * largest_value):
        return False
    tolerance = _DERIVATIVE_TOLERANCE * largest_derivative + _DIFFERENCE_ERROR * largest_value
    return np.allclose(derivative, direction @ means.derivatives, rtol=0, atol=tolerance)


def _parameter_jacobian(compiled: Compiled, unknowns: Unknowns, free_params: Params) -> Array:
    """Return the Jacobian of the system's packed parameters by the values of the unknowns.

    Each of the package's blocks packs all its parameters, and a user's `nlsys` only the free ones.
    """
    layouts = [(part, part.system.defaults) for part in compiled.own_parts]
    layouts += [(part, free_params) for part in compiled.nlsys_parts]
    jacobian = np.zeros((len(compiled.values), len(unknowns)))
    for part, packed_params in layouts:
        for name, rows in slices_by_name(packed_params, part.parameters.start).items():
            if name in free_params:
                identity = np.eye(np.size(free_params[name]))
                jacobian[rows, unknowns.slices[name]] = identity[: rows.stop - rows.start]
    return jacobian
