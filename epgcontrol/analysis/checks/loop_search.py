"""Searches over the states of a loop of an EPG and a rule, whose Lyapunov function is V = S/κ + 𝒮.

Here y is the epidemic's compartments, q the mechanism's states, and x the shares.
"""

from collections.abc import Callable

import casadi as ca

from epgcontrol.analysis.checks.domain import Domain, domain_of, drawn_toward, loop_states
from epgcontrol.analysis.checks.game_search import GAME_DISSIPATION, payoff_gaps
from epgcontrol.analysis.checks.inequalities import (
    CompiledInequalities,
    Inequality,
    excesses_and_sizes,
    storage_not_negative,
    sum_at_most_zero,
)
from epgcontrol.analysis.checks.q_limits import q_limits_allow_target
from epgcontrol.analysis.checks.search import Search, SearchSpace
from epgcontrol.analysis.local.equilibrium_choice import chosen_equilibrium
from epgcontrol.loop.beliefs import beliefs_in
from epgcontrol.loop.parts import LoopParts
from epgcontrol.loop.storage import game_storage, is_lyapunov_proven, loop_storage, storage_terms
from epgcontrol.support.aliases import Array
from epgcontrol.support.errors import NotApplicableError, SolverError
from epgcontrol.support.unit_cube import to_shrink_factor
from epgcontrol.symbolic.expressions.building import derivative, function

# The first three columns of the unit cube decide how y, q and x are each moved toward the
# equilibrium or a suspect state. The next, the *selector*, decides which points are moved at all.
# The others are for `loop_states`.
_SELECTOR_COLUMN = 3
_FIRST_STATE_COLUMN = 4
# The points whose selector is below this are drawn toward the equilibrium.
_DRAWN_IN_BELOW = 0.25
# `to_shrink_factor` moves only the points whose coordinate is under 0.3. With the coordinate
# multiplied by this, it moves nearly all that were selected.
_DRAWN_IN_COORDINATE_SCALE = 0.35
# The points whose selector is above this may copy parts of a suspect state,
_COPYING_ABOVE = 0.6
# each of y, q and x with this chance.
_COPY_CHANCE = 0.6


def lyapunov_search(loop: LoopParts) -> Search:
    """Return the search for a state at which V increases, or a storage is negative or jumps."""
    return _search(loop, "lyapunov_terms", _lyapunov_inequalities)


def game_dissipation_search(loop: LoopParts, suspect: Array) -> Search:
    """Return the search for a state at which κ d𝒮/dt > −ṗ'ẋ, with the ẋ that the rule gives.

    `suspect` is a state at which the inequality failed for another ẋ. Some of the search's points
    copy their y, q or x from it.
    """
    return _search(loop, "supply_terms", _game_dissipation_inequalities, suspect)


def _lyapunov_inequalities(loop: LoopParts) -> list[Inequality]:
    rule_part, game_part, kappa = storage_terms(loop)
    rate_terms = _time_derivative_terms(loop, rule_part) + _time_derivative_terms(loop, game_part)
    is_interior = ca.mmin(loop.model.symbols.states[loop.y]) > 0
    _, _, rule_params = loop.compiled.arguments(loop.learner)
    cancelling_size = loop.rule.storage_unit(rule_params) / kappa
    return [
        sum_at_most_zero("dV/dt ≤ 0", rate_terms),
        storage_not_negative("S", rule_part, is_interior, cancelling_size),
        storage_not_negative("𝒮", game_part, is_interior),
    ]


def _game_dissipation_inequalities(loop: LoopParts) -> list[Inequality]:
    symbols = loop.model.symbols
    _, game_part, kappa = storage_terms(loop)
    terms = _time_derivative_terms(loop, kappa * game_part)
    weighted_share_rates = ca.DM(loop.game.populations.weights) * loop.model.rates(*symbols)[loop.x]
    for payoff_rates in _time_derivative_terms(loop, loop.payoffs(*symbols)):
        terms.append(payoff_rates * weighted_share_rates)
    return [sum_at_most_zero(GAME_DISSIPATION, terms)]


def _state_ranges(loop: LoopParts) -> list[slice]:
    """Return where y, q and x lie in the loop's state, leaving out a q that is empty."""
    return [states for states in (loop.y, loop.q, loop.x) if states.stop > states.start]


def _time_derivative_terms(loop: LoopParts, expression: ca.SX) -> list[ca.SX]:
    """Return the parts of an expression's time derivative that come from y, from q and from x."""
    symbols = loop.model.symbols
    rates = loop.model.rates(*symbols)
    return [
        derivative(expression, symbols.states[states], rates[states])
        for states in _state_ranges(loop)
    ]


def _search(
    loop: LoopParts,
    name: str,
    inequalities_of: Callable[[LoopParts], list[Inequality]],
    suspect: Array | None = None,
) -> Search:
    loop_storage(loop)  # Raises if there is no V.
    return Search(
        _compile(loop, name, inequalities_of),
        _search_space(loop, suspect),
        must_be_continuous=_may_jump(loop),
        is_costly=loop.rule.costly,
        is_proven=is_lyapunov_proven(loop) and q_limits_allow_target(loop),
        storage_was_searched=loop.mechanism.found_storage is not None,
    )


def _compile(
    loop: LoopParts, name: str, inequalities_of: Callable[[LoopParts], list[Inequality]]
) -> CompiledInequalities:
    """Compile the inequalities at time 0 and with no input. The model keeps them under `name`."""

    def build() -> tuple[list[str], ca.Function]:
        inequalities = inequalities_of(loop)
        time, states, inputs, parameters = loop.model.symbols
        unforced = ca.substitute(
            excesses_and_sizes(inequalities), [time, inputs], [0 * time, 0 * inputs]
        )
        names = [inequality.name for inequality in inequalities]
        return names, function(name, [states, parameters], unforced)

    names, compiled_function = loop.model.derived(name, build)
    return CompiledInequalities(
        names=names,
        function=compiled_function,
        parameter_values=loop.compiled.values,
        has_untraced_code=loop.model.numeric,
        accuracy=loop.rule.accuracy,
    )


def _may_jump(loop: LoopParts) -> dict[str, ca.SX]:
    """Return by name the payoff gaps and the storages that no theorem shows to be continuous."""
    arguments = (0, loop.model.symbols.states, 0, loop.compiled.values)
    expressions = {}
    if not beliefs_in(loop).is_epg_storage_proven:
        expressions["the payoffs"] = payoff_gaps(loop.game, loop.payoffs(*arguments))
        expressions["𝒮"] = game_storage(loop)(*arguments)
    if loop.rule.user_code:
        rule_storage = loop.expression("rule_storage", lambda: storage_terms(loop)[0])
        expressions["S"] = rule_storage(*arguments)
    return expressions


def _search_space(loop: LoopParts, suspect: Array | None) -> SearchSpace:
    """Return the loop's domain, with extra points near its equilibrium and near `suspect`."""
    domain = domain_of(loop)
    equilibrium = _equilibrium_to_probe(loop, domain)

    def points_from_cube(cube: Array) -> Array:
        states = loop_states(loop, domain, cube[:, _FIRST_STATE_COLUMN:])
        if equilibrium is not None:
            _draw_some_toward(equilibrium, loop, states, cube)
        if suspect is not None:
            _copy_some_from(suspect, loop, states, cube)
        return states

    return SearchSpace(
        variables=loop.model.symbols.states,
        dimension=_FIRST_STATE_COLUMN + 1 + domain.dimension,
        points_from_cube=points_from_cube,
        region_around=lambda states: domain.region(states, y=loop.y, q=loop.q, x=loop.x),
        name_point=loop.by_name,
        description=str(domain),
    )


def _equilibrium_to_probe(loop: LoopParts, domain: Domain) -> Array | None:
    """Return the equilibrium to sample near; None if none is in the domain, or V is proven."""
    if is_lyapunov_proven(loop):
        return None
    try:
        equilibrium = chosen_equilibrium(loop)
    except (NotApplicableError, SolverError):
        return None
    return equilibrium if domain.scope.contains(equilibrium[None, loop.x])[0] else None


def _draw_some_toward(equilibrium: Array, loop: LoopParts, states: Array, cube: Array) -> None:
    """Move some rows of `states` toward the equilibrium in place: each of y, q and x separately."""
    rows = cube[:, _SELECTOR_COLUMN] < _DRAWN_IN_BELOW
    for column, part in enumerate(_state_ranges(loop)):
        distance_kept = to_shrink_factor(_DRAWN_IN_COORDINATE_SCALE * cube[rows, column, None])
        states[rows, part] = drawn_toward(equilibrium[part], states[rows, part], distance_kept)


def _copy_some_from(suspect: Array, loop: LoopParts, states: Array, cube: Array) -> None:
    """Overwrite y, q or x in some rows of `states` with those of `suspect`."""
    may_copy = cube[:, _SELECTOR_COLUMN] > _COPYING_ABOVE
    for column, part in enumerate(_state_ranges(loop)):
        rows = may_copy & (cube[:, column] < _COPY_CHANCE)
        states[rows, part] = suspect[part]
