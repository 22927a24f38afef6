"""The loop's Lyapunov function V = S/κ + 𝒮: its value, its rate, and whether it can rise."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping

import casadi as ca
import numpy as np

from epgcontrol.analysis.checks.domain import (
    domain_of,
    holds_its_target,
    loop_states,
)
from epgcontrol.analysis.checks.passivity import DISSIPATION, payoff_gaps
from epgcontrol.analysis.checks.search import (
    Check,
    Condition,
    Search,
    at_most_zero,
    measures,
    not_negative,
)
from epgcontrol.analysis.local.equilibrium import find_equilibrium
from epgcontrol.loop.beliefs import beliefs_in
from epgcontrol.loop.parts import LoopParts, once_per_loop
from epgcontrol.loop.storage import game_storage, is_proven, loop_storage, storage_terms
from epgcontrol.support.aliases import Array, Numbers, Params, StateLike, System
from epgcontrol.support.errors import NotApplicableError, SolverError
from epgcontrol.support.unit_cube import SMALLEST_FRACTION, to_shrink_factor
from epgcontrol.symbolic.expressions.building import derivative, function
from epgcontrol.symbolic.systems.block import storage_at
from epgcontrol.symbolic.tracing.entry_points import interruptible


@interruptible
def lyapunov(loop: System, state: StateLike, params: Params | None = None) -> float:
    """Return V at a state, given as a vector or a mapping by name.

    V is infinite where a share is zero and the noise has no mean, as Cauchy's has not.

    Raises
    ------
    NotApplicableError
        If the loop has no V: a block lacks a storage, or kappa is 0.

    Examples
    --------
    >>> import epgcontrol as epg
    >>> game = epg.Game(epg.SIRS(0.1, 0.005), betas=[0.15, 0.19], cost=[0.2, 0])
    >>> law = epg.PassivityMechanism(game, 0.17, r_bar=[0.2, 0], kappa=1, upsilon=3)
    >>> loop = epg.closed_loop(epg.EPG(game, law), epg.PBR(epg.Logit(1), strategies=2))
    >>> start = {"I": 0.016, "R": 0.32, "q": 0, "x": [0.5, 0.5]}
    >>> round(epg.lyapunov(loop, start), 6)
    0.000817
    """
    parts = LoopParts.of(loop, params)
    return storage_at(parts.compiled, loop_storage(parts), parts.read(state))


@interruptible
def lyapunov_rate(loop: System, state: StateLike, params: Params | None = None) -> float:
    """Return dV/dt at a state, with no input.

    Under PBR it is minus infinity where a share is zero, since the storage is vertical there.

    Examples
    --------
    >>> import epgcontrol as epg
    >>> game = epg.Game(epg.SIRS(0.1, 0.005), betas=[0.15, 0.19], cost=[0.2, 0])
    >>> law = epg.PassivityMechanism(game, 0.17, r_bar=[0.2, 0], kappa=1, upsilon=3)
    >>> loop = epg.closed_loop(epg.EPG(game, law), epg.PBR(epg.Logit(1), strategies=2))
    >>> start = {"I": 0.016, "R": 0.32, "q": 0, "x": [0.5, 0.5]}
    >>> epg.lyapunov_rate(loop, start) < 0
    True
    """
    parts = LoopParts.of(loop, params)
    value, point, symbols = loop_storage(parts), parts.read(state), parts.model.symbols
    rate = parts.expression(
        "lyapunov_rate",
        lambda: derivative(value(*symbols), symbols.states, parts.model.rates(*symbols)),
    )
    members = zip(parts.rule.members(parts.learner.params), parts.simplexes, strict=True)
    vertical = any(rule.choice_at(own) and not point[x].all() for (rule, own), x in members)
    point[parts.x] = np.maximum(point[parts.x], SMALLEST_FRACTION)
    from_inside = storage_at(parts.compiled, rate, point)
    return -math.inf if vertical else from_inside


@interruptible
def check_lyapunov(
    loop: System, params: Params | None = None, *, samples: int | None = None
) -> Check:
    """Search for a state at which V increases, or at which a storage is negative or jumps.

    A jump in the payoffs is a fault too, since it moves the rule's storage at once.

    With `q_limits` under PBR, the search keeps to the states that the limits hold the loop in,
    the limits themselves included. A counterexample can be passed on as a state.

    Parameters
    ----------
    loop : control.InterconnectedSystem
    params : mapping, optional
        Overrides of the blocks' parameters.
    samples : int, optional
        How many quasi-random points to start from. By default 32768, or fewer for a costly loop.

    Raises
    ------
    NotApplicableError
        If the loop has no V.

    Examples
    --------
    >>> import epgcontrol as epg
    >>> game = epg.Game(epg.SIRS(0.1, 0.005), betas=[0.15, 0.19], cost=[0.2, 0])
    >>> law = epg.PassivityMechanism(game, 0.17, r_bar=[0.2, 0], kappa=1, upsilon=3)
    >>> loop = epg.closed_loop(epg.EPG(game, law), epg.PBR(epg.Logit(1), strategies=2))
    >>> epg.check_lyapunov(loop, params={"recovery_rate": 0.11}).holds
    False
    """
    return _lyapunov_search(LoopParts.of(loop, params)).run(samples)


@once_per_loop
def lyapunov_check_of(loop: LoopParts) -> Check:
    return _lyapunov_search(loop).run(None)


@once_per_loop
def supply_check_of(loop: LoopParts, suspect: Mapping[str, Numbers]) -> Check:
    """Search for κ d𝒮/dt > −ṗ'ẋ along the loop's own motions, which is all that V needs.

    Some of the points share parts of their state with `suspect`, where it fails for another motion.
    """
    _, symbols = loop_storage(loop), loop.model.symbols

    def conditions() -> list[Condition]:
        state, rates = symbols.states, loop.model.rates(*symbols)
        (_, of_game, weight), payoffs = storage_terms(loop), loop.payoffs(*symbols)
        storage = weight * of_game
        terms = [derivative(storage, state[g], rates[g]) for g in _groups(loop)]
        motion = ca.DM(loop.game.populations.weights) * rates[loop.x]
        terms += [derivative(payoffs, state[g], rates[g]) * motion for g in _groups(loop)]
        return [at_most_zero(DISSIPATION, terms)]

    pinned = loop.read({name: value for name, value in suspect.items() if "/" not in name})
    return _search(loop, "supply_terms", conditions, pinned).run(None)


def _groups(loop: LoopParts) -> list[slice]:
    return [group for group in (loop.y, loop.q, loop.x) if group.stop > group.start]


def _lyapunov_search(loop: LoopParts) -> Search:
    _, symbols = loop_storage(loop), loop.model.symbols

    def conditions() -> list[Condition]:
        state, rates = symbols.states, loop.model.rates(*symbols)
        *storages, weight = storage_terms(loop)
        terms = [derivative(part, state[g], rates[g]) for part in storages for g in _groups(loop)]
        interior = ca.mmin(state[loop.y]) > 0
        unit = loop.rule.storage_unit(loop.compiled.arguments(loop.learner)[2]) / weight
        return [
            at_most_zero("dV/dt ≤ 0", terms),
            not_negative("S", storages[0], interior, unit),
            not_negative("𝒮", storages[1], interior),
        ]

    return _search(loop, "lyapunov_terms", conditions)


def _search(
    loop: LoopParts,
    name: str,
    conditions: Callable[[], list[Condition]],
    pinned: Array | None = None,
) -> Search:
    """A search over the loop's states, some drawn toward its equilibrium, or partly `pinned`."""

    def build() -> tuple[list[str], ca.Function]:
        built, (time, state, inputs, values) = conditions(), loop.model.symbols
        unforced = ca.substitute(measures(built), [time, inputs], [0 * time, 0 * inputs])
        return [condition.name for condition in built], function(name, [state, values], unforced)

    (names, measure), domain = loop.model.derived(name, build), domain_of(loop)
    try:
        rest = None if is_proven(loop) else find_equilibrium(loop)
    except (NotApplicableError, SolverError):
        rest = None

    def states(cube: Array) -> Array:
        rows = loop_states(loop, domain, cube[:, 4:])
        if rest is not None and domain.scope.contains(rest[None, loop.x])[0]:
            drawn = cube[:, 3] < 0.25
            for group, focus in zip(_groups(loop), cube[drawn].T, strict=False):
                near = to_shrink_factor(0.35 * focus[:, None])
                rows[drawn, group] = near * rows[drawn, group] + (1 - near) * rest[group]
        if pinned is not None:
            for group, chance in zip(_groups(loop), cube.T, strict=False):
                rows[(cube[:, 3] > 0.6) & (chance < 0.6), group] = pinned[group]
        return rows

    at, continuous = (0, loop.model.symbols.states, 0, loop.compiled.values), {}
    if not beliefs_in(loop).is_proven:
        payoffs = loop.payoffs(*at)
        continuous = {"the payoffs": payoff_gaps(loop.game, payoffs), "𝒮": game_storage(loop)(*at)}
    if loop.rule.user_code:
        continuous["S"] = loop.expression("rule_storage", lambda: storage_terms(loop)[0])(*at)
    return Search(
        conditions=names,
        measure=measure,
        values=loop.compiled.values,
        dimension=domain.dimension + 5,
        points=states,
        describe=loop.by_name,
        domain=str(domain),
        variables=loop.model.symbols.states,
        continuous=continuous,
        region=lambda rows: domain.region(rows, loop.y, loop.q, loop.x),
        numeric=loop.model.numeric,
        accuracy=loop.rule.accuracy,
        costly=loop.rule.costly,
        is_proven=is_proven(loop) and holds_its_target(loop),
        is_searched=loop.mechanism.found is not None,
    )
