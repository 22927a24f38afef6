"""Tell whether a disease can last, by a scan over I that is independent of rest.py.

Hold I at some value, and let the other compartments come to rest. The *growth rate* at that I is
then (dI/dt)/I. It cannot be positive when everybody is infectious. So if it is positive at any I,
a state of rest lies above that I, and the disease can last.

Newton's method in rest.py can step over a narrow range of positive growth. Here the growth rate is
taken on a grid in I, and each of its local maxima is refined on ever finer grids.
"""

import casadi as ca
import numpy as np

from epgcontrol.epidemics.base import EpidemicContract
from epgcontrol.epidemics.rest import is_possible, nearly_empty
from epgcontrol.epidemics.trial_points import inputs_with_transmission
from epgcontrol.support.aliases import Array, Params
from epgcontrol.symbolic.expressions.building import function, jacobian
from epgcontrol.symbolic.expressions.elimination import factorise
from epgcontrol.symbolic.expressions.evaluation import evaluate

# The first grid has twenty values of I to a decade.
_FIRST_GRID = np.geomspace(1e-9, 1, 181)
# So many grids of so many points place a maximum to about twelve digits, as one at a kink needs.
_REFINEMENTS = 12
_GRID_POINTS = 17
# With I held, the usual flows are linear, and Newton's method takes one step. Others get this many.
_MOST_STEPS = 20
# Newton's method stops when each step is within this relative tolerance plus this absolute one.
_CONVERGED = 1e-8
_ROUNDING = 1e-15
# This is subtracted from the Jacobian's diagonal, lest an isolated compartment make it singular.
_SHIFT = 1e-100


class GrowthScan:
    """The growth rates of one population's epidemic, at these values of its parameters."""

    def __init__(self, epidemic: EpidemicContract, params: Params) -> None:
        self._epidemic = epidemic
        (infectious,) = epidemic.infectious
        size = len(epidemic.states)
        y = ca.SX.sym("y", size)
        u = ca.SX.sym("u", len(epidemic.inputs))
        held_value = ca.SX.sym("level")
        rates = epidemic.rates_of(y, u, params)

        residual = ca.SX(rates)
        residual[infectious] = y[infectious] - held_value
        matrix = jacobian(residual, y) - _SHIFT * ca.SX.eye(size)
        step = factorise(matrix, range(size)).solve(-residual)
        is_moving = ca.logic_any(ca.fabs(step) > _CONVERGED * ca.fabs(y) + _ROUNDING)
        self._newton_step = function("step", [y, u, held_value], [y + step, is_moving])
        growth = ca.if_else(
            is_possible(y, epidemic.groups), rates[infectious] / y[infectious], np.nan
        )
        self._growth = function("growth", [y, u], [growth])

    def fastest_growth(self, transmission: float) -> float:
        """Return the highest growth rate at any I, while any other inputs are zero."""
        inputs = inputs_with_transmission(self._epidemic, transmission)
        growth = self._growth_at(_FIRST_GRID, inputs)
        is_peak = (growth[1:-1] > growth[:-2]) & (growth[1:-1] >= growth[2:])
        peaks = [
            self._peak_between(_FIRST_GRID[index - 1], _FIRST_GRID[index + 1], inputs)
            for index in np.flatnonzero(is_peak) + 1
        ]
        return max([float(growth.max()), *peaks])

    def _peak_between(self, low: float, high: float, inputs: Array) -> float:
        """Return the highest growth rate for I from `low` to `high`."""
        for _ in range(_REFINEMENTS):
            grid = np.linspace(low, high, _GRID_POINTS)
            growth = self._growth_at(grid, inputs)
            best = int(growth.argmax())
            low = grid[max(best - 1, 0)]
            high = grid[min(best + 1, _GRID_POINTS - 1)]
        return float(growth.max())

    def _growth_at(self, grid: Array, inputs: Array) -> Array:
        """Return the growth rate at each I of the grid.

        It is −inf where the other compartments do not come to rest at fractions that can occur.
        """
        states = np.tile(nearly_empty(self._epidemic.groups), (len(grid), 1))
        states[:, self._epidemic.infectious[0]] = grid
        for _ in range(_MOST_STEPS):
            states, is_moving = evaluate(self._newton_step, states, inputs, grid[:, None])
            if not is_moving.any():
                break
        (growth,) = evaluate(self._growth, states, inputs)
        return np.where(np.isnan(growth) | (is_moving > 0), -np.inf, growth).ravel()
