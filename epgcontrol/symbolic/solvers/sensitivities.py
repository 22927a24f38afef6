"""A system's outputs over time, with their derivatives by some parameters and initial states.

The derivatives follow the variational equations, which are integrated along with the states. Those
know nothing of a jump in the rates, so a `careful` run takes differences instead.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import casadi as ca
import control as ct
import numpy as np

from epgcontrol.support.aliases import Array
from epgcontrol.symbolic.expressions.evaluation import derivative
from epgcontrol.symbolic.solvers.integration import Settings
from epgcontrol.symbolic.solvers.trajectories import follow, inputs_at
from epgcontrol.symbolic.systems.compilation import Compiled
from epgcontrol.symbolic.systems.model import Equations, Model, Symbols

_EVALUATIONS = 30_000


class Stretch(NamedTuple):
    """Times, and inputs as from `read_inputs`. Each stretch starts where the last one ended."""

    times: Array
    inputs: Array


class Sensitivities:
    """`by_values` and `by_states` have a column for each unknown, which says what it moves."""

    def __init__(
        self, compiled: Compiled, outputs: Sequence[int], by_values: Array, by_states: Array
    ) -> None:
        self._plain, self._by_states, self._outputs = compiled, by_states, list(outputs)
        self._is_discrete = compiled.system.isdtime(strict=True)
        key = ("sensitivities", *outputs, by_values.tobytes(), by_values.shape)
        model = compiled.model.derived(key, lambda: self._larger(by_values))
        labels = [*compiled.system.state_labels]
        labels += [
            f"the slope of {label} by unknown {k}"
            for k in range(by_values.shape[1])
            for label in labels
        ]
        system = ct.NonlinearIOSystem(
            np.zeros, states=labels, inputs=compiled.system.ninputs, name=compiled.system.name
        )
        self._whole = replace(compiled, system=system, model=model)

    def _larger(self, by_values: Array) -> Model:
        """A positive state's slopes are those of its logarithm. Each unknown comes with a unit."""
        model, positive = self._plain.model, self._plain.positive_states
        (time, states, inputs, values), count = model.symbols, by_values.shape[1]
        slopes, units = ca.SX.sym("slopes", states.numel(), count), ca.SX.sym("units", count)
        rates, outputs = model.rates(*model.symbols), model.outputs(*model.symbols)[self._outputs]
        sizes, growth = ca.SX.ones(states.numel()), ca.SX(rates)
        for index in positive:
            sizes[index], growth[index] = states[index], rates[index] / states[index]
        moves = ca.vertcat(ca.diag(sizes) @ slopes, ca.sparsify(ca.DM(by_values)) @ ca.diag(units))
        of_rates, of_outputs = (
            derivative(each, ca.vertcat(states, values), moves) for each in (growth, outputs)
        )
        symbols = Symbols(
            time, ca.vertcat(states, ca.vec(slopes)), inputs, ca.vertcat(values, units)
        )
        equations = Equations(
            ca.vertcat(rates, ca.vec(of_rates)),
            ca.vertcat(outputs, ca.vec(of_outputs)),
            model.guards,
            model.thresholds(*model.symbols),
        )
        return Model(symbols, equations, None, [model], model.numeric)

    def run(
        self, values: Array, start: Array, units: Array, stretches: Sequence[Stretch]
    ) -> tuple[Array, Array]:
        """The outputs, by time, order and output; and the last state, by order and state.

        Order 0 is the value, and order k + 1 the derivative by unknown k, times its unit.
        """
        positive, sizes = self._plain.positive_states, np.ones(len(start))
        sizes[positive] = start[positive]
        whole = replace(self._whole, values=np.r_[values, units])
        point = np.r_[start, (self._by_states * units / sizes[:, None]).ravel("F")]
        outputs, last = self._through(
            whole, point, stretches, Settings({"rtol": 1e-8}, _EVALUATIONS, is_careful=False)
        )
        last = last.reshape(1 + len(units), -1).copy()
        last[1:, positive] *= last[0, positive]
        return outputs.reshape(len(outputs), 1 + len(units), -1), last

    def careful(
        self, values: Array, start: Array, stretches: Sequence[Stretch]
    ) -> tuple[Array, Array]:
        """The outputs by time, and the last state, as `simulate` would give them."""
        outputs, last = self._through(
            replace(self._plain, values=values),
            start,
            stretches,
            Settings({"rtol": 1e-11}, 10 * _EVALUATIONS),
        )
        return outputs[:, self._outputs], last

    def _through(
        self, compiled: Compiled, state: Array, stretches: Sequence[Stretch], settings: Settings
    ) -> tuple[Array, Array]:
        pieces, settings = [], replace(settings, origin=state)
        for times, inputs in stretches:
            given = inputs_at(times, times, inputs)
            if self._is_discrete:
                states = np.tile(state, (len(times), 1))
                for k in range(len(times) - 1):
                    states[k + 1] = compiled.call(
                        compiled.model.rates, states[k], given[k], times[k]
                    )[0]
            else:
                more = replace(settings, evaluations=(settings.evaluations or 0) + 100 * len(times))
                _, states, failure = follow(compiled, state, times, inputs, more)
                if failure:
                    raise failure
            pieces.append(compiled.call(compiled.model.outputs, states, given, times[:, None])[0])
            state = states[-1]
        return np.vstack(pieces), state
