"""Check each block's dissipation inequality."""

from __future__ import annotations

from dataclasses import replace

import casadi as ca
import numpy as np

from epgcontrol.analysis.checks.domain import Domain
from epgcontrol.analysis.checks.search import (
    Check,
    Condition,
    Search,
    at_most_zero,
    measures,
    not_negative,
)
from epgcontrol.games.base import GameContract
from epgcontrol.learning.custom import LearningRule
from epgcontrol.loop.beliefs import Beliefs
from epgcontrol.loop.epg import EPG
from epgcontrol.loop.parts import LoopParts, once_per_loop, role_of
from epgcontrol.loop.storage import require_weight
from epgcontrol.support.aliases import Array, Numbers, Params
from epgcontrol.support.labelled import with_strategy_names
from epgcontrol.support.populations import suffixed
from epgcontrol.support.unit_cube import SMALLEST_FRACTION, to_magnitude, to_shares
from epgcontrol.symbolic.expressions.building import derivative, function, jacobian, stack
from epgcontrol.symbolic.expressions.jumps import Region
from epgcontrol.symbolic.systems.compilation import Compiled, Part, compile_system
from epgcontrol.symbolic.systems.model import unpack_parameters
from epgcontrol.symbolic.tracing.entry_points import interruptible

DISSIPATION = "κ d𝒮/dt ≤ −ṗ'ẋ"


@interruptible
def check_passivity(
    block: EPG | LearningRule, params: Params | None = None, *, samples: int | None = None
) -> Check:
    """Search for a point at which a block breaks its dissipation inequality.

    A learning rule must have dS/dt ≤ ṗ'ẋ for any motion of the payoffs, and an EPG
    κ d𝒮/dt ≤ −ṗ'ẋ for any motion of the shares. Neither storage may be negative or jump, nor may
    the payoffs jump. An EPG with `q_limits` is searched between them: at a limit the inequality
    depends on the rule, and `check_lyapunov` covers that. With groups, ṗ'ẋ is their mean by size.

    Parameters
    ----------
    block : EPG or LearningRule
    params : mapping, optional
        Overrides of the block's parameters.
    samples : int, optional
        How many quasi-random points to start from. By default 32768, or fewer for a costly block.

    Raises
    ------
    NotApplicableError
        If the block has no storage.

    Examples
    --------
    >>> import epgcontrol as epg
    >>> epg.check_passivity(epg.Smith(strategies=3)).holds
    True
    """
    if role_of(block) == "EPG":
        return _game_search(compile_system(block, params)).run(samples)
    members, checks = block.members(compile_system(block, params).parts[0].params), {}
    for (rule, own), each in zip(members, block.populations, strict=True):
        if (key := (id(rule), rule.packed(own).tobytes())) not in checks:
            checks[key] = check = _rule_search(compile_system(rule, own)).run(samples)
            if not check:
                return replace(
                    check, point={suffixed(k, each.group): v for k, v in check.point.items()}
                )
    weakest = max(checks.values(), key=lambda check: (check.basis == "search", check.worst))
    return replace(weakest, samples=sum(check.samples for check in checks.values()))


def payoff_gaps(game: GameContract, payoffs: ca.SX) -> ca.SX:
    """What is paid to a whole group moves nobody."""
    return stack([payoffs[own] - payoffs[own.stop - 1] for own in game.populations.slices])


def _rule_search(compiled: Compiled) -> Search:
    rule, (_, x, p, values) = compiled.system, compiled.model.symbols
    unknowns = unpack_parameters(values, rule.defaults)
    storage = rule.storage_of(x, p, unknowns)
    field, push = compiled.model.rates(*compiled.model.symbols), ca.SX.sym("dp", p.numel())
    stored, supplied = derivative(storage, p, push), push * field
    conditions = [
        at_most_zero("∇ₓS·ẋ ≤ 0", [derivative(storage, x, field)]),
        Condition(
            "∇ₚS = ẋ", ca.fabs(stored - ca.sum1(supplied)), ca.fabs(stored) + ca.norm_1(supplied)
        ),
        not_negative("S", storage, True, rule.storage_unit(unknowns)),
    ]
    variables, count = ca.vertcat(x, p, push), rule.strategies
    scale = rule.payoff_scale(compiled.parts[0].params) or 1.0

    reach = scale * to_magnitude(np.ones(1))[0]

    def points(cube: Array) -> Array:
        of_x, of_p, of_push, of_size = np.split(cube, [count, 2 * count, 3 * count], axis=1)
        shares = np.maximum(to_shares(of_x, rule.populations), SMALLEST_FRACTION)
        payoffs = scale * to_magnitude(of_size) * (2 * of_p - 1)
        return np.hstack([shares, payoffs, 2 * of_push - 1])

    def region(rows: Array) -> Region:
        return Region(
            rows,
            lambda at: at[:, :count].min(axis=1) > SMALLEST_FRACTION / 2,
            np.repeat([[1, 0, 0]], count, axis=1),
        )

    return Search(
        conditions=[condition.name for condition in conditions],
        measure=function("passivity", [variables, values], measures(conditions)),
        values=compiled.values,
        dimension=3 * count + 1,
        points=points,
        describe=lambda point: {"x": point[:count], "p": point[count : 2 * count]},
        domain=f"the whole simplex, and payoffs up to {reach:.3g} in size",
        variables=variables,
        continuous={"S": ca.substitute(storage, values, compiled.values)} if rule.user_code else {},
        region=region,
        numeric=compiled.model.numeric,
        accuracy=rule.accuracy,
        costly=rule.costly,
        is_proven=rule.is_proven,
    )


def _game_search(compiled: Compiled) -> Search:
    block, symbols, params = compiled.system, compiled.model.symbols, compiled.parts[0].params
    game, mechanism, count = block.game, block.mechanism, block.game.strategies
    _, state, x, values = symbols
    unknowns = unpack_parameters(values, block.defaults)
    storage = block.storage_of(state, x, unknowns)
    require_weight(mechanism, params)
    weighted = mechanism.storage_weight(unknowns) * storage
    rates, payoffs = compiled.model.rates(*symbols), compiled.model.outputs(*symbols)[:count]
    motion = ca.SX.sym("dx", count)
    moves = [*zip(ca.vertsplit(state), ca.vertsplit(rates), strict=True), (x, motion)]
    terms = [derivative(weighted, variable, rate) for variable, rate in moves]
    people = game.populations
    terms += [
        derivative(payoffs, variable, rate) * motion * ca.DM(people.weights)
        for variable, rate in moves
    ]
    dissipation = at_most_zero(DISSIPATION, terms)
    # Where G is nearly zero it is a small difference, whose rounding is not small.
    y = state[: len(game.epidemic.states)]
    cancelled = ca.norm_1(jacobian(derivative(weighted, x, motion), y).T * y)
    conditions = [
        replace(dissipation, size=dissipation.size + 1e-3 * cancelled),
        not_negative("𝒮", storage, ca.mmin(y) > 0),
    ]
    variables, size = ca.vertcat(state, x, motion), block.nstates

    beliefs = Beliefs(mechanism, game, params)
    is_proven, pace = beliefs.is_proven, game.pace_at(params)
    scale, limits = mechanism.state_scale(game, params), mechanism.limits(params)
    inside = (np.nextafter(limits[0], np.inf), np.nextafter(limits[1], -np.inf))
    inside = tuple(np.where(np.isfinite(limits), inside, limits))
    domain = Domain(game, beliefs.scope, mechanism, scale, inside)

    def points(cube: Array) -> Array:
        of_size, of_motion, rest = np.split(cube, [1, count + 1], axis=1)
        y, q, shares = domain.points(rest)
        direction = of_motion - people.sums(of_motion) * people.even_shares
        for own in people.slices:  # Even a tiny one must sum to zero.
            direction[:, own.stop - 1] = -direction[:, own.start : own.stop - 1].sum(axis=1)
        speed = pace * to_magnitude(of_size, 6) * (of_size > 0.1)
        return np.hstack([y, q, shares, speed * direction])

    def describe(point: Array) -> dict[str, Numbers]:
        by_name = dict(zip(block.state_labels, point[:size].tolist(), strict=True))
        shares, motion = (people.by_signal("x", part) for part in np.split(point[size:], 2))
        return by_name | shares | {f"d{name}/dt": rates for name, rates in motion.items()}

    suspects = {} if is_proven else {"the payoffs": payoff_gaps(game, payoffs), "𝒮": storage}
    places = slice(y.numel()), slice(y.numel(), size), slice(size, size + count)
    return Search(
        conditions=[condition.name for condition in conditions],
        measure=function("passivity", [variables, values], measures(conditions)),
        values=compiled.values,
        dimension=domain.dimension + count + 1,
        points=points,
        describe=describe,
        domain=f"{domain}; any dx/dt along the simplex",
        variables=variables,
        continuous={k: ca.substitute(v, values, compiled.values) for k, v in suspects.items()},
        region=lambda rows: domain.region(rows, *places),
        numeric=compiled.model.numeric,
        accuracy=0.0,
        costly=False,
        is_proven=is_proven,
        is_searched=mechanism.found is not None,
    )


@once_per_loop
def passivity_check_of(loop: LoopParts, part: Part) -> Check:
    """`check_passivity` for a block of a loop, with the game's names for the strategies."""
    # Without its leak, a mechanism must be passive for V to hold with it.
    leaking = part is loop.population and loop.mechanism.leak(loop.params)
    check = check_passivity(part.system, {**part.params, **({"leak": 0} if leaking else {})})
    point = {
        k: with_strategy_names(v, loop.game.names) if np.ndim(v) else v
        for k, v in check.point.items()
    }
    return replace(check, point=point)
