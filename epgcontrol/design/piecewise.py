"""An optimum at a step, at a kink or beside a fold, by an active-set and trust-region method.

The values of a compartment at which a cost or a flow changes its formula are *walls*. They cut the
states into *cells*, in each of which the design's program is smooth. It is solved in one cell, and
then in those beyond the walls that it ends at, for as long as that lowers the harm. Within a cell,
a trust region on the carriers keeps the optimiser from crossing a fold to the unstable branch.
"""

from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property

import casadi as ca
import numpy as np

from epgcontrol.design.programs import Box, BoxedProgram, Problem, Solution
from epgcontrol.support.aliases import Array
from epgcontrol.support.errors import SolverError
from epgcontrol.symbolic.expressions.landmarks import landmarks_of
from epgcontrol.symbolic.expressions.switches import switches_of

# A cell keeps this share away from its walls, which is more than the optimiser's error.
_CLEARANCE = 1e-7
# An interior point ends within this share of a bound that is active.
_TOUCHING = 1e-5
# The trust radius is the logarithm of the factor by which a carrier may change.
_FIRST_RADIUS = 0.7
_LEAST_RADIUS = 1e-4
_SHRINKING = 0.25
_MOST_TRUST_STEPS = 60
# A neighbouring cell must lower the harm by this share.
_GAIN = 1e-9


class PiecewiseSearch:
    """Nothing is built until it is needed, since most designs need none of this."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem

    @cached_property
    def _program(self) -> BoxedProgram:
        return BoxedProgram(self._problem)

    @cached_property
    def _walls(self) -> list[Array]:
        """For each compartment, in increasing order from 0 to 1."""
        game = self._problem.market.game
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
        return any(len(walls) > 2 for walls in self._walls)

    def optimum(self, shares: Array) -> Solution:
        """The least harm that is reached from these shares."""
        harm_at = self._problem.harm_at
        best = self._optimum_in_cell(shares, self._problem.rest_at(shares))
        while True:
            neighbours = []
            for state in self._across_the_walls(best.state):
                with suppress(SolverError):
                    neighbours.append(self._optimum_in_cell(best.shares, state))
            lowest = min(neighbours, key=lambda solution: harm_at(solution.state), default=best)
            if harm_at(lowest.state) > (1 - _GAIN) * harm_at(best.state):
                return best
            best = lowest

    def _cell_around(self, state: Array) -> Box:
        lower = np.empty(len(state))
        upper = np.empty(len(state))
        for index, walls in enumerate(self._walls):
            above = np.searchsorted(walls[1:-1], state[index]) + 1
            lower[index] = walls[above - 1] * (1 + _CLEARANCE)
            upper[index] = walls[above] * (1 - _CLEARANCE)
        return Box(lower, upper)

    def _across_the_walls(self, state: Array) -> Iterator[Array]:
        """The state again, moved just beyond each wall that it touches, and beyond all of them."""
        cell = self._cell_around(state)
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
        """In the cell around `state`."""
        carriers = self._problem.epidemic.carriers
        if not state[carriers].any():
            raise SolverError("optimal_design failed: the disease dies out at its start.")
        cell = self._cell_around(state)
        radius = _FIRST_RADIUS
        best = None
        for _ in range(_MOST_TRUST_STEPS):
            region = Box(np.zeros(len(state)), np.ones(len(state)))
            region.lower[carriers] = state[carriers] * np.exp(-radius)
            region.upper[carriers] = state[carriers] * np.exp(radius)
            box = Box(np.maximum(cell.lower, region.lower), np.minimum(cell.upper, region.upper))
            try:
                best = self._program.optimum(shares, box)
            except SolverError:
                radius *= _SHRINKING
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


def _touches(state: Array, bounds: Array) -> Array:
    return np.abs(state - bounds) < _TOUCHING * bounds
