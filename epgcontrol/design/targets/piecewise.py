"""An optimum at a step, at a kink or beside a fold, by an active-set and trust-region method.

The values of a compartment at which a cost or a flow changes its formula are *walls*. They cut the
states into *cells*, in each of which the design's program is smooth. It is solved in one cell, and
then in those beyond the walls that it ends at, for as long as that lowers the harm. Within a cell,
a trust region keeps the optimiser from crossing a fold to the unstable branch. It limits the
*carriers*, which are the compartments from which the disease can spread or return.
"""

from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property

import casadi as ca
import numpy as np

from epgcontrol.design.targets.formulation import Box
from epgcontrol.design.targets.state_programs import BoxedProgram, Solution, StateFormulation
from epgcontrol.support.aliases import Array
from epgcontrol.support.errors import SolverError
from epgcontrol.symbolic.expressions.landmarks import landmarks_of
from epgcontrol.symbolic.expressions.switches import switches_of

# A cell keeps this share away from its walls, which is more than the optimiser's error.
_CLEARANCE = 1e-7
# An interior-point method stops just short of an active bound. Within this share, it touches it.
_TOUCHING = 1e-5
# The trust radius is the logarithm of the factor by which a carrier may change.
_FIRST_RADIUS = 0.7
# A failed step shrinks the radius by this factor, down to the least.
_SHRINK_FACTOR = 0.25
_LEAST_RADIUS = 1e-4
# The search in one cell gives up after this many steps.
_MOST_TRUST_STEPS = 60
# A neighbouring cell must lower the harm by this share.
_LEAST_IMPROVEMENT = 1e-9


class PiecewiseSearch:
    """The search over cells. It builds nothing until it is used, since most designs need none."""

    def __init__(self, formulation: StateFormulation) -> None:
        self._formulation = formulation

    @cached_property
    def _program(self) -> BoxedProgram:
        return BoxedProgram(self._formulation)

    @cached_property
    def _walls(self) -> list[Array]:
        """The walls of each compartment in increasing order, with 0 before them and 1 after."""
        game = self._formulation.game
        epidemic = game.epidemic
        y = ca.SX.sym("y", len(epidemic.states))
        u = ca.SX.sym("u", len(epidemic.inputs))
        equations = ca.vertcat(
            epidemic.rates_of(y, u, game.params), game.costs_of(y[epidemic.infectious], game.params)
        )
        switches = switches_of(equations)
        walls = []
        for compartment in ca.vertsplit(y):
            has_walls = ca.depends_on(switches, compartment)
            places = landmarks_of(equations, compartment).places if has_walls else np.empty(0)
            walls.append(np.concatenate([[0], places, [1]]))
        return walls

    @property
    def has_walls(self) -> bool:
        """Whether any cost or flow changes its formula."""
        return any(len(walls) > 2 for walls in self._walls)

    def optimum(self, shares: Array) -> Solution:
        """Return the local optimum that is reached from these shares, from cell to cell."""
        harm_at = self._formulation.harm_at
        best = self._optimum_in_cell(shares, self._formulation.endemic_state(shares))
        while True:
            neighbours = []
            for state in self._across_the_walls(best.state):
                with suppress(SolverError):
                    neighbours.append(self._optimum_in_cell(best.shares, state))
            lowest = min(neighbours, key=lambda solution: harm_at(solution.state), default=best)
            if harm_at(lowest.state) > (1 - _LEAST_IMPROVEMENT) * harm_at(best.state):
                return best
            best = lowest

    def _cell_around(self, state: Array) -> Box:
        """Return the cell that holds the state, less the clearance from its walls."""
        lower = np.empty(len(state))
        upper = np.empty(len(state))
        for index, walls in enumerate(self._walls):
            above = np.searchsorted(walls[1:-1], state[index]) + 1
            lower[index] = walls[above - 1] * (1 + _CLEARANCE)
            upper[index] = walls[above] * (1 - _CLEARANCE)
        return Box(lower, upper)

    def _across_the_walls(self, state: Array) -> Iterator[Array]:
        """Yield the state moved just beyond each wall that it touches, and beyond all of them."""
        cell = self._cell_around(state)
        # One clearance reaches the wall, a second the next cell, and a third its interior.
        beyond = np.where(_touches(state, cell.lower), cell.lower * (1 - 3 * _CLEARANCE), state)
        beyond = np.where(_touches(state, cell.upper), cell.upper * (1 + 3 * _CLEARANCE), beyond)
        touching = np.flatnonzero(beyond != state)
        for index in touching:
            moved = state.copy()
            moved[index] = beyond[index]
            yield moved
        if len(touching) > 1:
            yield beyond

    def _optimum_in_cell(self, shares: Array, state: Array) -> Solution:
        """Return the optimum in the cell around `state`, by moving a trust region within it."""
        carriers = self._formulation.epidemic.carriers
        if not state[carriers].any():
            raise SolverError("optimal_design failed: the disease dies out at its start.")
        cell = self._cell_around(state)
        radius = _FIRST_RADIUS
        best = None
        for _ in range(_MOST_TRUST_STEPS):
            region = self._trust_region(state, radius)
            box = Box(np.maximum(cell.lower, region.lower), np.minimum(cell.upper, region.upper))
            try:
                best = self._program.optimum(shares, box)
            except SolverError:
                radius *= _SHRINK_FACTOR
                if radius > _LEAST_RADIUS:
                    continue
                if best is None:
                    raise
                return best
            shares = best.shares
            state = best.state
            if not (_touches(state, region.lower) | _touches(state, region.upper)).any():
                return best
        raise SolverError("optimal_design failed: its trust region did not come to rest.")

    def _trust_region(self, state: Array, radius: float) -> Box:
        """Return the states whose carriers are within a factor exp(radius) of this state's."""
        carriers = self._formulation.epidemic.carriers
        region = Box(np.zeros(len(state)), np.ones(len(state)))
        region.lower[carriers] = state[carriers] * np.exp(-radius)
        region.upper[carriers] = state[carriers] * np.exp(radius)
        return region


def _touches(state: Array, bounds: Array) -> Array:
    """Return, for each compartment, whether it is at its bound."""
    return np.abs(state - bounds) < _TOUCHING * bounds
