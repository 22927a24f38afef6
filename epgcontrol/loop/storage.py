"""The loop's Lyapunov function V = S / weight + 𝒮, assembled from its blocks' storages.

𝒮 is the EPG's storage, and the weight is the mechanism's; in the paper it is kappa. S sums the
storages of the groups' learning rules, by the groups' sizes. If the mechanism leaks at the rate ℓ,
each group's storage also has ℓ times its *regret*: what its shares lose against the best response
to the payoffs at q = 0. A *level* is a value of V.
"""

import math
from typing import NamedTuple

import casadi as ca

from epgcontrol.loop.beliefs import beliefs_in
from epgcontrol.loop.parts import LoopParts
from epgcontrol.mechanisms.base import Mechanism
from epgcontrol.support.aliases import Array, Params
from epgcontrol.support.errors import NotApplicableError
from epgcontrol.symbolic.systems.block import storage_at

# The rounding errors of the two parts of V, as fractions of the terms that cancel in them.
_RULE_ROUNDING = 1e-15
_GAME_ROUNDING = 1e-16
# A safety factor on the accuracy that a rule states for its quadrature.
_QUADRATURE_MARGIN = 10


class StorageTerms(NamedTuple):
    """V = `rule_part` + `game_part`, in the model's symbols."""

    rule_part: ca.SX  # S / weight
    game_part: ca.SX  # 𝒮
    weight: ca.SX | float


def require_weight(mechanism: Mechanism, params: Params) -> None:
    """Raise NotApplicableError if the weight, by which V divides, is zero."""
    if mechanism.storage_weight(params) == 0:
        raise NotApplicableError(
            "kappa = 0 is a constant reward, which has no Lyapunov function; pass kappa > 0."
        )


def storage_terms(loop: LoopParts) -> StorageTerms:
    """Return the two parts of V, and the weight."""
    epg_arguments = loop.compiled.arguments(loop.population)
    game_part = loop.population.system.storage_of(*epg_arguments)
    weight = loop.mechanism.storage_weight(epg_arguments.params)
    return StorageTerms(_rules_storage(loop, epg_arguments.params) / weight, game_part, weight)


def _rules_storage(loop: LoopParts, epg_params: Params) -> ca.SX:
    """Return S: the groups' storages, with their regrets if the mechanism leaks, summed by size."""
    shares, payoffs, params = loop.compiled.arguments(loop.learner)
    leak = loop.mechanism.leak(epg_params)
    target_payoffs = loop.mechanism.target_payoffs_of(epg_params)
    groups = loop.game.populations
    total = 0
    for (rule, rule_params), strategies, group in zip(
        loop.rule.members(params), groups.slices, groups, strict=True
    ):
        term = rule.storage_of(shares[strategies], payoffs[strategies], rule_params)
        if target_payoffs is not None:  # Only a mechanism that can leak has them.
            regret = rule.regret_of(shares[strategies], target_payoffs[strategies], rule_params)
            term += ca.if_else(leak > 0, leak * regret, 0)
        total += group.size * term
    return total


def game_storage(loop: LoopParts) -> ca.Function:
    """Return 𝒮 as a signal, or raise NotApplicableError with the reason why the loop has none."""
    loop.require_direct("the EPG's storage")

    def build() -> ca.SX:
        return loop.population.system.storage_of(*loop.compiled.arguments(loop.population))

    return loop.expression("game_storage", build)


def loop_storage(loop: LoopParts) -> ca.Function:
    """Return V as a signal, or raise NotApplicableError with the reason why the loop has none."""
    loop.require_direct("a Lyapunov function")
    require_weight(loop.mechanism, loop.params)

    def build() -> ca.SX:
        terms = storage_terms(loop)
        return terms.rule_part + terms.game_part

    return loop.expression("lyapunov", build)


def lyapunov_level_at(loop: LoopParts, state: Array) -> float:
    """Return V at a state. A value that rounding has made negative is returned as 0."""
    return max(storage_at(loop.compiled, loop_storage(loop), state), 0.0)


def error_of_level(loop: LoopParts, level: float) -> float:
    """Return how far a computed V of about `level` may be from the true one."""
    weight = loop.mechanism.storage_weight(loop.params)
    leak_size = loop.mechanism.leak(loop.params) * loop.q_scale
    rule_size = (loop.rule.storage_unit(loop.learner.params) + leak_size) / weight
    rounding_error = _RULE_ROUNDING * rule_size + _GAME_ROUNDING * loop.pace
    # Errors of quadrature cancel at rest. They are taken to grow as the square root of the level,
    # until that reaches the size of the rule's terms.
    capped_level = min(max(level, 0), rule_size)
    quadrature_error = _QUADRATURE_MARGIN * loop.rule.accuracy * math.sqrt(capped_level * rule_size)
    return float(rounding_error + quadrature_error)


def needs_checks(loop: LoopParts) -> bool:
    """Return whether the rule has a user's code, or no theorem covers the EPG's storage."""
    return bool(loop.rule.user_code) or not beliefs_in(loop).is_epg_storage_proven


def is_lyapunov_proven(loop: LoopParts) -> bool:
    """Return whether it is a theorem that V does not increase, with no search needed."""
    return loop.rule.is_proven and beliefs_in(loop).is_epg_storage_proven
