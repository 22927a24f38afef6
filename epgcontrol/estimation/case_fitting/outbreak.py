"""An epidemic whose transmission rate steps from period to period, as a block to fit."""

import casadi as ca
import numpy as np

from epgcontrol.epidemics.base import EpidemicContract
from epgcontrol.support.aliases import Array, Params
from epgcontrol.support.labelled import indexed_labels
from epgcontrol.support.validation import as_parameters_like
from epgcontrol.symbolic.expressions.building import function, stack
from epgcontrol.symbolic.expressions.evaluation import evaluate
from epgcontrol.symbolic.systems.block import Block
from epgcontrol.symbolic.systems.model import Equations

# Euler steps in a day, which are accurate enough for a first guess.
_STEPS_PER_DAY = 8
# A step leaves at least this share of each compartment, which keeps it positive.
_LEAST_SHARE_LEFT = 0.1
# Keeps an incidence of zero out of a divisor.
LEAST_INCIDENCE = 1e-30
# The typical size of a compartment, as a fraction of the population.
_STATE_SCALE = 1e-2


class Outbreak(Block):
    """An epidemic in which each group has one transmission rate B in each period.

    It has an input for each period, which is 1 during that period and 0 otherwise. Its outputs are
    the groups' incidences. Each of `rate_names` is a parameter that holds one group's B in every
    period. The epidemic's other inputs are zero.
    """

    def __init__(
        self, epidemic: EpidemicContract, rate_names: list[str], outputs: list[str], periods: int
    ) -> None:
        self.epidemic = epidemic
        self.user_code = epidemic.user_code
        self.positive_states = tuple(epidemic.carriers)
        params = dict.fromkeys(rate_names, np.ones(periods))
        super().__init__(
            "outbreak", indexed_labels("period", periods), outputs, list(epidemic.states), params
        )

    def equations(self, state: ca.SX, inputs: ca.SX, params: Params) -> Equations:
        transmission = stack([ca.dot(inputs, by_period) for by_period in params.values()])
        return Equations(
            self._rates_of(state, transmission), self._incidence_of(state, transmission)
        )

    def _rates_of(self, state: ca.SX, transmission: ca.SX) -> ca.SX:
        inputs = self._epidemic_inputs(transmission)
        return self.epidemic.rates_of(state, inputs, self.epidemic.params)

    def _incidence_of(self, state: ca.SX, transmission: ca.SX) -> ca.SX:
        inputs = self._epidemic_inputs(transmission)
        return self.epidemic.incidence_of(state, inputs, self.epidemic.params)

    def _epidemic_inputs(self, transmission: ca.SX) -> ca.SX:
        inputs = ca.SX.zeros(len(self.epidemic.inputs))
        # If the epidemic marks no input as a transmission rate, its first is taken for one.
        inputs[self.epidemic.transmission or [0]] = transmission
        return inputs

    def checked_params(self, params: Params) -> Params:
        return as_parameters_like(params, self.defaults)

    def checked_state(self, state: Array, params: Params) -> Array:
        return self.epidemic.checked_state(state)

    def state_scales(self, params: Params) -> Array:
        return np.full(self.nstates, _STATE_SCALE)

    def steady_mix(self, state: Array, transmission: Array) -> Array:
        """Return the proportions that the carriers approach near this state, at these rates B.

        They are the dominant eigenvector of the carriers' Jacobian. Other compartments get zero.
        """
        carriers = self.epidemic.carriers
        y = ca.SX.sym("y", self.nstates)
        rates = self._rates_of(y, ca.SX(transmission))
        jacobian = np.array(function("jacobian", [y], [ca.jacobian(rates, y)])(state))
        eigenvalues, eigenvectors = np.linalg.eig(jacobian[np.ix_(carriers, carriers)])
        mix = np.zeros(self.nstates)
        mix[carriers] = np.abs(eigenvectors[:, eigenvalues.real.argmax()])
        return mix

    def unit_incidence_along(self, start: Array, incidence: Array) -> Array:
        """Return the incidence that B = 1 would give, along the path that has this `incidence`.

        Both have a row for each day, and a column for each group. Their ratio estimates B.
        """
        all_days = self._day_with_forced_incidence().mapaccum(len(incidence))
        _, unit_incidence = evaluate(all_days, start, incidence.ravel())
        return unit_incidence.reshape(incidence.shape)

    def _day_with_forced_incidence(self) -> ca.Function:
        """Return the map from a state and an incidence to the state a day later.

        Its second output is the day's mean incidence at B = 1, by the trapezoidal rule.
        """
        state = ca.SX.sym("state", self.nstates)
        incidence = ca.SX.sym("incidence", self.noutputs)
        unit_incidence = self._incidence_of(state, ca.SX.ones(self.noutputs))
        transmission = incidence / ca.fmax(unit_incidence, LEAST_INCIDENCE)
        rates = function("rates", [state, incidence], [self._rates_of(state, transmission)])

        step_length = 1 / _STEPS_PER_DAY
        next_state = state
        for _ in range(_STEPS_PER_DAY):
            euler_step = next_state + step_length * rates(next_state, incidence)
            next_state = ca.fmax(euler_step, _LEAST_SHARE_LEFT * next_state)
        next_unit_incidence = ca.substitute(unit_incidence, state, next_state)
        mean_unit_incidence = (unit_incidence + next_unit_incidence) / 2
        return function("day", [state, incidence], [next_state, mean_unit_incidence])
