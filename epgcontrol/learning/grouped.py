"""The rules of several groups, side by side as one block."""

from collections.abc import Sequence

import casadi as ca
import numpy as np

from epgcontrol.learning.base import RuleContract
from epgcontrol.learning.custom import LearningRule
from epgcontrol.support.aliases import Array, Params, Scalar
from epgcontrol.support.populations import (
    Populations,
    consecutive_slices,
    merge_group_params,
    params_of_group,
)
from epgcontrol.symbolic.expressions.building import stack
from epgcontrol.symbolic.systems.model import Equations


class GroupedRule(LearningRule):
    """Each signal and parameter is a member's, with its group's name added."""

    def __init__(self, populations: Populations, rules: Sequence[LearningRule]) -> None:
        self._rules = dict(zip(populations.groups, rules, strict=True))
        self.user_code = tuple(dict.fromkeys(code for rule in rules for code in rule.user_code))
        self.accuracy, self.costly = max(r.accuracy for r in rules), any(r.costly for r in rules)
        self.is_proven = all(rule.is_proven for rule in rules)
        self.errors_decay = all(rule.errors_decay for rule in rules)
        self.tolerance_factors = np.repeat([r.tolerance_factors for r in rules], populations.counts)
        self.groups = dict.fromkeys(populations.groups, ())
        params = merge_group_params(
            {group: r.resolve(r.params)[0] for group, r in self._rules.items()}
        )
        RuleContract.__init__(self, populations, params, "rules")

    def members(self, params: Params) -> list[tuple[RuleContract, Params]]:
        return [(r, params_of_group(params, group, r.defaults)) for group, r in self._rules.items()]

    def _each(
        self, shares: ca.SX, payoffs: ca.SX, params: Params
    ) -> list[tuple[RuleContract, tuple[ca.SX, ca.SX, Params]]]:
        pairs = zip(self.members(params), self.populations.slices, strict=True)
        return [(rule, (shares[piece], payoffs[piece], own)) for (rule, own), piece in pairs]

    def checked_params(self, params: Params) -> Params:
        checked = {}
        for group, (rule, own) in zip(self._rules, self.members(params), strict=True):
            try:
                checked[group] = rule.checked_params(own)
            except ValueError as error:
                raise ValueError(f"in group {group!r}, {error}") from None
        return merge_group_params(checked)

    def equations(self, state: ca.SX, inputs: ca.SX, params: Params) -> Equations:
        parts = [rule.equations(*own) for rule, own in self._each(state, inputs, params)]
        guards = [guard for part in parts for guard in part.guards]
        return Equations(stack([part.rates for part in parts]), state, guards)

    def switching_of(self, shares: ca.SX, payoffs: ca.SX, params: Params) -> ca.SX:
        members = self._each(shares, payoffs, params)
        return ca.diagcat(*(rule.switching_of(*own) for rule, own in members))

    def storage_of(self, state: ca.SX, inputs: ca.SX, params: Params) -> ca.SX:
        return sum(rule.storage_of(*own) for rule, own in self._each(state, inputs, params))

    def rest_of(self, payoffs: ca.SX, params: Params) -> ca.SX | None:
        shares = [rule.rest_of(*own[1:]) for rule, own in self._each(payoffs, payoffs, params)]
        return None if any(each is None for each in shares) else stack(shares)

    def payoff_scale(self, params: Params) -> float | None:
        return max(rule.payoff_scale(own) or 0 for rule, own in self.members(params)) or None

    def storage_unit(self, params: Params) -> Scalar:
        return sum(rule.storage_unit(own) for rule, own in self.members(params))

    def simplex_safeguards(self, values: Array) -> dict[int, float] | None:
        rules = self._rules.values()
        pieces = consecutive_slices([sum(map(np.size, rule.defaults.values())) for rule in rules])
        found = [
            rule.simplex_safeguards(values[own]) for rule, own in zip(rules, pieces, strict=True)
        ]
        if all(shares is None for shares in found):
            return None
        return {
            piece.start + index: size
            for shares, piece in zip(found, self.populations.slices, strict=True)
            for index, size in (shares or {}).items()
        }
