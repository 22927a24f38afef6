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

# Euler steps in a day, for a first guess.
_STEPS = 8


class Outbreak(Block):
    """Its inputs are 1 for the present period, and its outputs each group's incidence.

    Its parameters, one for each of `rates`, hold the groups' B in every period. Other inputs are
    zero.
    """

    def __init__(
        self, epidemic: EpidemicContract, rates: list[str], outputs: list[str], periods: int
    ) -> None:
        self.epidemic, self.user_code = epidemic, epidemic.user_code
        self.positive_states = tuple(epidemic.carriers)
        params = dict.fromkeys(rates, np.ones(periods))
        super().__init__(
            "outbreak", indexed_labels("period", periods), outputs, list(epidemic.states), params
        )

    def _inputs(self, rates: ca.SX) -> ca.SX:
        u = ca.SX.zeros(len(self.epidemic.inputs))
        u[self.epidemic.transmission or [0]] = rates
        return u

    def equations(self, state: ca.SX, inputs: ca.SX, params: Params) -> Equations:
        epidemic = self.epidemic
        u = self._inputs(stack([ca.dot(inputs, own) for own in params.values()]))
        return Equations(
            epidemic.rates_of(state, u, epidemic.params),
            epidemic.incidence_of(state, u, epidemic.params),
        )

    def checked_params(self, params: Params) -> Params:
        return as_parameters_like(params, self.defaults)

    def checked_state(self, state: Array, params: Params) -> Array:
        return self.epidemic.checked_state(state)

    def state_scales(self, params: Params) -> Array:
        return np.full(self.nstates, 1e-2)

    def steady_mix(self, state: Array, rates: Array) -> Array:
        """The proportions that the carriers approach near this state, with these rates B.

        They are the dominant eigenvector of the carriers' Jacobian. Other compartments get zero.
        """
        epidemic = self.epidemic
        y = ca.SX.sym("y", self.nstates)
        field = epidemic.rates_of(y, self._inputs(ca.SX(rates)), epidemic.params)
        jacobian = np.array(function("jacobian", [y], [ca.jacobian(field, y)])(state))
        growths, vectors = np.linalg.eig(jacobian[np.ix_(epidemic.carriers, epidemic.carriers)])
        mix = np.zeros(self.nstates)
        mix[epidemic.carriers] = np.abs(vectors[:, growths.real.argmax()])
        return mix

    def driven_by(self, start: Array, cases: Array) -> Array:
        """The incidence that B = 1 would give on each day, had there been these infections."""
        epidemic = self.epidemic
        y = ca.SX.sym("y", self.nstates)
        given = ca.SX.sym("cases", self.noutputs)
        u = self._inputs(ca.SX.ones(self.noutputs))
        unit = epidemic.incidence_of(y, u, epidemic.params)
        rates = epidemic.rates_of(y, self._inputs(given / ca.fmax(unit, 1e-30)), epidemic.params)
        field, length = function("field", [y, given], [rates]), 1 / _STEPS
        moved = y
        for _ in range(_STEPS):
            moved = ca.fmax(moved + length * field(moved, given), 0.1 * moved)
        day = function("day", [y, given], [moved, (unit + ca.substitute(unit, y, moved)) / 2])
        return evaluate(day.mapaccum(len(cases)), start, cases.ravel())[1].reshape(cases.shape)
