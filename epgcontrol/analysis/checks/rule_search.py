"""The search for a point at which a learning rule is not δ-passive.

A rule with the storage S(x, p) must have dS/dt ≤ ṗ'ẋ for every motion ṗ of the payoffs. That is
so exactly if ∇ₓS·ẋ ≤ 0 and ∇ₚS = ẋ. A point of the search is the shares x, the payoffs p and ṗ.
"""

import casadi as ca
import numpy as np

from epgcontrol.analysis.checks.inequalities import (
    Inequality,
    compile_for_block,
    storage_not_negative,
    sum_at_most_zero,
)
from epgcontrol.analysis.checks.result import NamedPoint
from epgcontrol.analysis.checks.search import Search, SearchSpace
from epgcontrol.support.aliases import Array
from epgcontrol.support.unit_cube import SMALLEST_FRACTION, to_magnitude, to_shares
from epgcontrol.symbolic.expressions.building import derivative
from epgcontrol.symbolic.expressions.jumps import Region
from epgcontrol.symbolic.systems.compiled import Compiled
from epgcontrol.symbolic.systems.model import unpack_parameters


def rule_search(compiled: Compiled) -> Search:
    """Return the search for a compiled rule of one population."""
    rule = compiled.system
    symbols = compiled.model.symbols
    params = unpack_parameters(symbols.parameters, rule.defaults)
    storage = rule.storage_of(symbols.states, symbols.inputs, params)
    payoff_rates = ca.SX.sym("dp", rule.strategies)
    inequalities = [
        *_passivity_inequalities(compiled, storage, payoff_rates),
        storage_not_negative(
            "S", storage, is_interior=True, cancelling_size=rule.storage_unit(params)
        ),
    ]
    space = _search_space(compiled, payoff_rates)
    must_be_continuous = {}
    if rule.user_code:
        must_be_continuous["S"] = ca.substitute(storage, symbols.parameters, compiled.values)
    return Search(
        compile_for_block(compiled, space.variables, inequalities, accuracy=rule.accuracy),
        space,
        must_be_continuous,
        is_costly=rule.costly,
        is_proven=rule.is_proven,
    )


def _passivity_inequalities(
    compiled: Compiled, storage: ca.SX, payoff_rates: ca.SX
) -> list[Inequality]:
    """Return ∇ₓS·ẋ ≤ 0, and the equality ∇ₚS = ẋ as |∇ₚS·ṗ − ẋ·ṗ| ≤ 0."""
    symbols = compiled.model.symbols
    share_rates = compiled.model.rates(*symbols)
    change_by_shares = derivative(storage, symbols.states, share_rates)
    change_by_payoffs = derivative(storage, symbols.inputs, payoff_rates)
    supply_terms = payoff_rates * share_rates
    return [
        sum_at_most_zero("∇ₓS·ẋ ≤ 0", [change_by_shares]),
        Inequality(
            "∇ₚS = ẋ",
            excess=ca.fabs(change_by_payoffs - ca.sum1(supply_terms)),
            size=ca.fabs(change_by_payoffs) + ca.norm_1(supply_terms),
        ),
    ]


def _search_space(compiled: Compiled, payoff_rates: ca.SX) -> SearchSpace:
    """Return the whole simplex, payoffs over several decades, and every direction of ṗ."""
    rule = compiled.system
    symbols = compiled.model.symbols
    count = rule.strategies
    # The columns of a point. The cube has the same, and then one for the size of the payoffs.
    x = slice(0, count)
    p = slice(count, 2 * count)
    p_dot = slice(2 * count, 3 * count)
    # A rule that has no natural payoff gap gives None, and any scale then serves.
    payoff_scale = rule.payoff_scale(compiled.parts[0].params) or 1.0
    largest_payoff = payoff_scale * to_magnitude(np.ones(1))[0]

    def points_from_cube(cube: Array) -> Array:
        shares = np.maximum(to_shares(cube[:, x], rule.populations), SMALLEST_FRACTION)
        payoffs = payoff_scale * to_magnitude(cube[:, -1:]) * (2 * cube[:, p] - 1)
        return np.hstack([shares, payoffs, 2 * cube[:, p_dot] - 1])

    def is_inside(points: Array) -> Array:
        return points[:, x].min(axis=1) > SMALLEST_FRACTION / 2

    def region_around(points: Array) -> Region:
        share_sum = np.zeros((1, points.shape[1]))
        share_sum[:, x] = 1
        return Region(points, is_inside, share_sum)

    def name_point(point: Array) -> NamedPoint:
        return {"x": point[x], "p": point[p]}

    return SearchSpace(
        variables=ca.vertcat(symbols.states, symbols.inputs, payoff_rates),
        dimension=3 * count + 1,
        points_from_cube=points_from_cube,
        region_around=region_around,
        name_point=name_point,
        description=f"the whole simplex, and payoffs up to {largest_payoff:.3g} in size",
    )
