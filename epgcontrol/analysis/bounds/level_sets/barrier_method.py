"""Pose the maximum of a signal on a level set as a problem for the log-barrier method.

The method itself is in `numerics.optimize.barrier`. It needs derivatives, the linear inequalities
that bound the states' domain (its *flat walls*), and a start that is strictly inside them all.
"""

from typing import NamedTuple

import casadi as ca
import numpy as np

from epgcontrol.analysis.bounds.level_sets.level_set import LevelSet
from epgcontrol.numerics.optimize.barrier import BarrierProblem
from epgcontrol.support.aliases import Array
from epgcontrol.symbolic.expressions.building import function, jacobian
from epgcontrol.symbolic.expressions.landmarks import LANDMARK_TOLERANCE

# Forward-mode differentiation is the safer with a user's branches, but with more states than this
# its expressions grow too large.
_MAX_STATES_FOR_FORWARD_MODE = 20
# A start is moved each of these fractions of the way to an interior point, until it is feasible.
_NUDGES = np.geomspace(1e-2, 1e-14, 13)
# That interior point has no compartment below this,
_LEAST_COMPARTMENT = 1e-12
# and if its shares are mixed with even ones, it is by this fraction.
_LEAST_MIXING = 1e-6


class _Walls(NamedTuple):
    """The inequalities  row @ state < limit,  for each of the `rows`."""

    rows: Array
    limit: float


def barrier_problem(level_set: LevelSet, objective: ca.Function) -> BarrierProblem:
    """Return the problem of maximising `objective` on the level set."""
    loop = level_set.loop
    size = loop.model.symbols.states.numel()
    values, derivatives = loop.model.derived(
        ("barrier", objective.name(), level_set.storage.name()),
        lambda: _values_and_derivatives(level_set, objective),
    )

    def derivatives_at(state: Array) -> tuple[Array, Array]:
        gradients, hessians = loop.compiled.call(derivatives, state)
        return gradients.reshape(2, size), hessians.reshape(2, size, size)

    walls = _flat_walls(level_set)
    return BarrierProblem(
        values=lambda state: loop.call(values, state),
        derivatives=derivatives_at,
        spine=level_set.spine,
        level=level_set.level,
        rows=np.vstack([wall.rows for wall in walls]),
        limits=np.array([wall.limit for wall in walls for _ in wall.rows], dtype=float),
        conserved=loop.sum_matrix,
    )


def _values_and_derivatives(
    level_set: LevelSet, objective: ca.Function
) -> tuple[ca.Function, ca.Function]:
    """Build two functions: the objective and the storage, and their gradients and Hessians."""
    symbols = level_set.loop.model.symbols
    states = symbols.states
    values = [objective(*symbols), level_set.storage(*symbols)]
    differentiate = jacobian if states.numel() <= _MAX_STATES_FOR_FORWARD_MODE else ca.jacobian
    gradients = [differentiate(value, states).T for value in values]
    hessians = [ca.vec(jacobian(gradient, states)) for gradient in gradients]
    return (
        function("f", symbols, [ca.vertcat(*values)]),
        function("df", symbols, [ca.vertcat(*gradients), ca.vertcat(*hessians)]),
    )


def _flat_walls(level_set: LevelSet) -> list[_Walls]:
    """Return the linear inequalities that the states of the set meet."""
    loop = level_set.loop
    identity = np.eye(loop.compiled.system.nstates)
    group_totals = loop.game.epidemic.totals(identity[:, loop.y]).T
    q_low, q_high = level_set.q_range
    walls = [
        _Walls(-identity[loop.y], 0),
        _Walls(-identity[loop.x], 0),
        _Walls(np.atleast_2d(group_totals), 1),
        _Walls(-identity[loop.q], -q_low),
        _Walls(identity[loop.q], q_high),
    ]

    scope = level_set.domain.scope
    risk_row = loop.risk(identity[:, loop.x])[None]
    if scope.low > loop.risk.low:
        walls.append(_Walls(-risk_row, -scope.low))
    if scope.high < loop.risk.high:
        walls.append(_Walls(risk_row, scope.high))

    band = level_set.band
    if band is not None:
        walls.append(_Walls(-identity[[band.place]], -band.low))
        walls.append(_Walls(identity[[band.place]], band.high))
    return walls


def strictly_inside(
    level_set: LevelSet, problem: BarrierProblem, state: Array, centre: Array
) -> Array | None:
    """Nudge a state, which may lie on a wall, toward `centre`. Return None if that fails."""
    interior = _interior_point(level_set, state, centre)
    for fraction in _NUDGES:
        nudged = state + fraction * (interior - state)
        if problem.is_inside(nudged):
            return nudged
    return None


def _interior_point(level_set: LevelSet, state: Array, centre: Array) -> Array:
    """Return `centre`, moved off the flat walls in a way that hardly changes the storage.

    `state` is the one that is to be nudged. It matters only if the set has a band of I.
    """
    loop = level_set.loop
    interior = centre.copy()
    even_shares = loop.game.populations.even_shares
    if loop.game.is_scalar and not loop.zero_sum_ranges:
        # The EPG's storage depends on the shares only through their risk, which is kept.
        risk = loop.risk_at(centre[None])[:, None]
        interior[loop.x] = loop.risk.moved_to(even_shares[None], risk)[0]
    else:
        interior[loop.x] = centre[loop.x] + _LEAST_MIXING * (even_shares - centre[loop.x])
    interior[loop.y] = np.maximum(interior[loop.y], _LEAST_COMPARTMENT)

    band = level_set.band
    if band is not None:  # The state's own I is kept, since the objective may spike there.
        low = band.low * (1 + LANDMARK_TOLERANCE)
        high = band.high * (1 - LANDMARK_TOLERANCE)
        interior[band.place] = np.clip(state[band.place], low, high)
    return interior
