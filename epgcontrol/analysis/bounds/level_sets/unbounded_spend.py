"""Whether a level set holds a ray in the mechanism's states q along which the spend grows.

The spend then has no supremum there. V is the loop's Lyapunov function, the sum of the rule's part
and the EPG's storage 𝒮. Three kinds of ray are tested.
"""

from itertools import product

import numpy as np
from scipy.linalg import null_space

from epgcontrol.analysis.bounds.level_sets.level_set import FARTHEST_Q
from epgcontrol.analysis.checks.domain import domain_of
from epgcontrol.analysis.local.equilibrium_choice import chosen_equilibrium
from epgcontrol.loop.parts import LoopParts
from epgcontrol.loop.storage import game_storage, loop_storage
from epgcontrol.support.aliases import Array
from epgcontrol.symbolic.systems.jacobians import jacobian_at

# A ray that moves nobody is tested at these multiples of q's typical size,
_NEAR_DISTANCE = 1e2
_FAR_DISTANCE = 1e4
# where V may exceed the level by this fraction of the costs' size, for its rounding error.
_LEVEL_SLACK = 1e-9
# At a vertex, the spend grows if doubling q adds this many times the costs' size to it.
_VERTEX_GROWTH = 1e-3 * FARTHEST_Q
# A rule rests at a vertex if it gives that strategy more than this share.
_VERTEX_SHARE = 0.99
# This stands in for a compartment that is empty at a vertex.
_LEAST_COMPARTMENT = 1e-12


def is_spend_unbounded(loop: LoopParts, level: float) -> bool:
    """Return whether the spend is found to grow without limit on the set where V ≤ `level`."""
    if loop.zero_sum_ranges:
        return _can_leave_a_strategy_unused(loop, level)
    return _grows_at_a_vertex(loop, level) or _grows_without_moving_anyone(loop, level)


def _can_leave_a_strategy_unused(loop: LoopParts, level: float) -> bool:
    """Return whether the set reaches a face of the simplex.

    A strategy that nobody takes can be penalised without limit, and the others paid as much.
    """
    target = loop.mechanism.target_shares(loop.params)
    assert target is not None  # A mechanism with zero-sum ranges names its target.
    identity = np.eye(loop.game.populations.strategies)
    is_rival = _same_group(loop) - identity
    # Row i takes strategy i's share away, and divides it evenly among its rivals.
    transfers = is_rival / is_rival.sum(axis=1, keepdims=True) - identity
    nearest_on_faces = target + target[:, None] * transfers
    return bool(loop.mechanism.least_storage(nearest_on_faces, loop.params).min() <= level)


def _grows_without_moving_anyone(loop: LoopParts, level: float) -> bool:
    """Return whether the set holds a ray that pays more to all of a group's strategies alike.

    Such a reward moves nobody, so only the mechanism's storage can limit it.
    """
    equilibrium = chosen_equilibrium(loop)
    # The passivity mechanism's q always changes a payoff difference, so it has no such ray.
    if loop.mechanism.is_passive or not loop.mechanism.states:
        return False
    directions = _directions_that_move_nobody(loop, equilibrium)

    def states_at(distance: float) -> Array:
        states = np.tile(equilibrium, (len(directions), 1))
        states[:, loop.q] += distance * loop.q_scale * directions
        return states

    near = states_at(_NEAR_DISTANCE)
    far = states_at(_FAR_DISTANCE)
    cost_scale = loop.game.cost_scale
    is_inside = loop.call(loop_storage(loop), far) <= level + _LEVEL_SLACK * cost_scale
    is_growing = loop.call(loop.spend, far) - loop.call(loop.spend, near) > cost_scale
    return bool((is_inside & is_growing).any())


def _directions_that_move_nobody(loop: LoopParts, equilibrium: Array) -> Array:
    """Return a row for each direction of q that alters no payoff difference within a group.

    The opposite of each direction has a row too.
    """
    no_input = np.zeros(loop.compiled.system.ninputs)
    wiring_jacobian = jacobian_at(loop.compiled, "wiring", equilibrium, no_input)
    payoff_jacobian = wiring_jacobian[loop.learner.inputs, loop.q]
    groups = loop.game.populations
    last_in_group = np.repeat([strategies.stop - 1 for strategies in groups.slices], groups.counts)
    difference_jacobian = payoff_jacobian - payoff_jacobian[last_in_group]
    basis = null_space(np.nan_to_num(difference_jacobian)).T
    return np.vstack([basis, -basis])


def _grows_at_a_vertex(loop: LoopParts, level: float) -> bool:
    """Return whether the set holds a ray on which a whole group keeps to one strategy."""
    strategies, far = _far_states_at_vertices(loop)
    if not strategies:
        return False
    farther = far.copy()
    farther[:, loop.q] = (2 * far[:, loop.q]).clip(*loop.limits)
    if loop.rest_shares is None:
        is_inside = loop.call(loop_storage(loop), farther)[:, 0] <= level
    else:
        # The rule's storage is zero at rest, but may be infinite at the vertex to which rest tends.
        choices = loop.call(loop.rest_shares, farther)
        rests_there = choices[np.arange(len(farther)), strategies] > _VERTEX_SHARE
        is_inside = rests_there & (loop.call(game_storage(loop), farther)[:, 0] <= level)
    far_spends = loop.call(loop.spend, far)[:, 0]
    growth = loop.call(loop.spend, farther)[:, 0] - far_spends
    return bool((is_inside & (growth > _VERTEX_GROWTH * loop.game.cost_scale)).any())


def _far_states_at_vertices(loop: LoopParts) -> tuple[list[int], Array]:
    """Return rows of states at the vertices of the simplex, and first the strategy of each row.

    In each row one whole group takes that strategy, and one entry of q is far out, up or down.
    The other groups keep their shares at rest, and the epidemic is at its endemic point.
    """
    equilibrium = chosen_equilibrium(loop)
    identity = np.eye(loop.game.populations.strategies)
    vertices = identity + (1 - _same_group(loop)) * equilibrium[loop.x]
    in_scope = np.flatnonzero(domain_of(loop).scope.contains(vertices))
    rays = list(product(in_scope, range(loop.q.start, loop.q.stop), (-1, 1)))
    states = np.tile(equilibrium, (len(rays), 1))
    if not rays:
        return [], states
    for state, (strategy, q_place, sign) in zip(states, rays, strict=True):
        state[loop.x] = vertices[strategy]
        state[q_place] = np.clip(sign * FARTHEST_Q * loop.q_scale, *loop.limits)
    endemic = loop.endemic_states_for(states[:, loop.x])
    states[:, loop.y] = np.where(endemic > 0, np.minimum(endemic, 1), _LEAST_COMPARTMENT)
    return [int(strategy) for strategy, _, _ in rays], states


def _same_group(loop: LoopParts) -> Array:
    """Return the matrix with 1 where two strategies belong to one group, and 0 elsewhere."""
    membership = loop.game.populations.membership
    return membership.T @ membership
