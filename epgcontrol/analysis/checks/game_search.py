"""The search for a point at which an EPG is not δ-antipassive.

An EPG with the storage 𝒮 and the weight κ must have κ d𝒮/dt ≤ −ṗ'ẋ for every motion ẋ of the
shares. A point of the search is the compartments y, the mechanism's states q, the shares x and ẋ.
"""

from dataclasses import replace

import casadi as ca
import numpy as np

from epgcontrol.analysis.checks.domain import Domain
from epgcontrol.analysis.checks.inequalities import (
    Inequality,
    compile_for_block,
    storage_not_negative,
    sum_at_most_zero,
)
from epgcontrol.analysis.checks.result import NamedPoint
from epgcontrol.analysis.checks.search import Search, SearchSpace
from epgcontrol.games.base import GameContract
from epgcontrol.loop.beliefs import Beliefs
from epgcontrol.loop.storage import require_weight
from epgcontrol.support.aliases import Array
from epgcontrol.support.populations import Populations
from epgcontrol.support.unit_cube import to_magnitude
from epgcontrol.symbolic.expressions.building import derivative, jacobian, stack
from epgcontrol.symbolic.systems.compiled import Compiled
from epgcontrol.symbolic.systems.model import unpack_parameters

GAME_DISSIPATION = "κ d𝒮/dt ≤ −ṗ'ẋ"

# The speed of the shares goes this many decades above and below the highest transmission rate.
_SPEED_DECADES = 6
# At this fraction of the points the shares stand still, which tests the epidemic's own dissipation.
_STANDSTILL_FRACTION = 0.1
# This fraction of the terms that cancel in ∇ₓ𝒮·ẋ counts toward the size of the inequality.
_CANCELLED_TERMS_WEIGHT = 1e-3


def game_search(compiled: Compiled) -> Search:
    """Return the search for a compiled EPG."""
    block = compiled.system
    symbols = compiled.model.symbols
    params = compiled.parts[0].params
    storage = block.storage_of(
        symbols.states, symbols.inputs, unpack_parameters(symbols.parameters, block.defaults)
    )
    require_weight(block.mechanism, params)
    share_rates = ca.SX.sym("dx", block.game.strategies)
    inequalities = [
        _dissipation_inequality(compiled, storage, share_rates),
        storage_not_negative("𝒮", storage, is_interior=ca.mmin(_compartments(compiled)) > 0),
    ]
    beliefs = Beliefs(block.mechanism, block.game, params)
    space = _search_space(compiled, beliefs, share_rates)
    return Search(
        compile_for_block(compiled, space.variables, inequalities, accuracy=0.0),
        space,
        must_be_continuous={} if beliefs.is_epg_storage_proven else _may_jump(compiled, storage),
        is_costly=False,
        is_proven=beliefs.is_epg_storage_proven,
        storage_was_searched=block.mechanism.found_storage is not None,
    )


def payoff_gaps(game: GameContract, payoffs: ca.SX) -> ca.SX:
    """Return each payoff less the last of its group. What is paid to a whole group moves nobody."""
    return stack([payoffs[group] - payoffs[group.stop - 1] for group in game.populations.slices])


def _compartments(compiled: Compiled) -> ca.SX:
    return compiled.model.symbols.states[: len(compiled.system.game.epidemic.states)]


def _payoffs(compiled: Compiled) -> ca.SX:
    return compiled.model.outputs(*compiled.model.symbols)[: compiled.system.game.strategies]


def _may_jump(compiled: Compiled, storage: ca.SX) -> dict[str, ca.SX]:
    """Return by name what must be searched for jumps, with numbers for the parameters."""
    parameters = compiled.model.symbols.parameters
    gaps = payoff_gaps(compiled.system.game, _payoffs(compiled))
    return {
        "the payoffs": ca.substitute(gaps, parameters, compiled.values),
        "𝒮": ca.substitute(storage, parameters, compiled.values),
    }


def _dissipation_inequality(compiled: Compiled, storage: ca.SX, share_rates: ca.SX) -> Inequality:
    """Return κ d𝒮/dt + ṗ'ẋ ≤ 0, with separate terms for each state and for the shares."""
    block = compiled.system
    symbols = compiled.model.symbols
    kappa = block.mechanism.storage_weight(unpack_parameters(symbols.parameters, block.defaults))
    weighted_storage = kappa * storage
    payoffs = _payoffs(compiled)
    group_sizes = ca.DM(block.game.populations.weights)

    variables = [*ca.vertsplit(symbols.states), symbols.inputs]
    rates = [*ca.vertsplit(compiled.model.rates(*symbols)), share_rates]
    storage_terms = []
    supply_terms = []
    for variable, rate in zip(variables, rates, strict=True):
        storage_terms.append(derivative(weighted_storage, variable, rate))
        supply_terms.append(derivative(payoffs, variable, rate) * share_rates * group_sizes)
    inequality = sum_at_most_zero(GAME_DISSIPATION, storage_terms + supply_terms)

    # Where ∇ₓ𝒮 is nearly zero it is a small difference of large terms, whose rounding is not
    # small. Its sensitivity to relative changes of y tells how large those terms are.
    y = _compartments(compiled)
    change_by_shares = derivative(weighted_storage, symbols.inputs, share_rates)
    cancelled_size = ca.norm_1(jacobian(change_by_shares, y).T * y)
    return replace(inequality, size=inequality.size + _CANCELLED_TERMS_WEIGHT * cancelled_size)


def _search_space(compiled: Compiled, beliefs: Beliefs, share_rates: ca.SX) -> SearchSpace:
    """Return the EPG's domain, together with every ẋ along the simplex."""
    block = compiled.system
    symbols = compiled.model.symbols
    populations = block.game.populations
    domain = _domain_inside_limits(compiled, beliefs)
    typical_speed = block.game.pace_at(compiled.parts[0].params)
    count = block.game.strategies
    # The columns of a point.
    y = slice(0, len(block.game.epidemic.states))
    q = slice(y.stop, block.nstates)
    x = slice(q.stop, q.stop + count)
    x_dot = slice(x.stop, x.stop + count)

    def points_from_cube(cube: Array) -> Array:
        for_speed, for_direction, for_domain = np.split(cube, [1, 1 + count], axis=1)
        points = domain.points(for_domain)
        moving_speed = typical_speed * to_magnitude(for_speed, _SPEED_DECADES)
        speed = np.where(for_speed > _STANDSTILL_FRACTION, moving_speed, 0)
        direction = _along_simplex(for_direction, populations)
        return np.hstack([points.y, points.q, points.x, speed * direction])

    def name_point(point: Array) -> NamedPoint:
        by_name = dict(zip(block.state_labels, point[: block.nstates].tolist(), strict=True))
        by_name.update(populations.by_signal("x", point[x]))
        for signal, rates in populations.by_signal("x", point[x_dot]).items():
            by_name[f"d{signal}/dt"] = rates
        return by_name

    return SearchSpace(
        variables=ca.vertcat(symbols.states, symbols.inputs, share_rates),
        dimension=1 + count + domain.dimension,
        points_from_cube=points_from_cube,
        region_around=lambda points: domain.region(points, y=y, q=q, x=x),
        name_point=name_point,
        description=f"{domain}; any dx/dt along the simplex",
    )


def _domain_inside_limits(compiled: Compiled, beliefs: Beliefs) -> Domain:
    """Return the domain with q strictly inside its limits.

    At a limit the inequality depends on the rule, so it cannot be checked for the EPG alone.
    """
    block = compiled.system
    params = compiled.parts[0].params
    low, high = block.mechanism.limits(params)
    if np.isfinite(low):
        low = np.nextafter(low, np.inf)
    if np.isfinite(high):
        high = np.nextafter(high, -np.inf)
    q_scale = block.mechanism.state_scale(block.game, params)
    return Domain(block.game, beliefs.scope, block.mechanism, q_scale, q_limits=(low, high))


def _along_simplex(vectors: Array, populations: Populations) -> Array:
    """Project each row onto the vectors that sum to zero in every group."""
    projected = vectors - populations.sums(vectors) * populations.even_shares
    # Remove the projection's rounding error, so that even a tiny vector sums to zero.
    for group in populations.slices:
        last = group.stop - 1
        projected[:, last] = -projected[:, group.start : last].sum(axis=1)
    return projected
