"""The rules of several groups, side by side as one block."""

from collections.abc import Sequence
from typing import NamedTuple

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
from epgcontrol.symbolic.systems.model import Equations, Guard


class _Member(NamedTuple):
    """One group's rule, its parameters under their own names, and where its strategies lie."""

    rule: RuleContract
    params: Params
    strategies: slice


class GroupedRule(LearningRule):
    """One rule for each group. Agents switch only among the strategies of their own group.

    Each signal and parameter is a member's, with its group's name added, as in ``mu_young``.
    """

    def __init__(self, populations: Populations, rules: Sequence[LearningRule]) -> None:
        self._rules = dict(zip(populations.groups, rules, strict=True))
        self.groups = dict.fromkeys(populations.groups, ())
        # Groups may share a rule, whose functions are then listed once.
        self.user_code = tuple(dict.fromkeys(code for rule in rules for code in rule.user_code))
        self.accuracy = max(rule.accuracy for rule in rules)
        self.costly = any(rule.costly for rule in rules)
        self.is_proven = all(rule.is_proven for rule in rules)
        self.errors_decay = all(rule.errors_decay for rule in rules)
        tolerance_factors = np.array([rule.tolerance_factors for rule in rules])
        self.tolerance_factors = np.repeat(tolerance_factors, populations.counts)
        defaults = {group: rule.resolve(rule.params)[0] for group, rule in self._rules.items()}
        RuleContract.__init__(self, populations, merge_group_params(defaults), "rules")

    def members(self, params: Params) -> list[tuple[RuleContract, Params]]:
        return [
            (rule, params_of_group(params, group, rule.defaults))
            for group, rule in self._rules.items()
        ]

    def checked_params(self, params: Params) -> Params:
        checked = {}
        for group, (rule, rule_params) in zip(self._rules, self.members(params), strict=True):
            try:
                checked[group] = rule.checked_params(rule_params)
            except ValueError as error:
                raise ValueError(f"in group {group!r}, {error}") from None
        return merge_group_params(checked)

    def equations(self, state: ca.SX, inputs: ca.SX, params: Params) -> Equations:
        rates = []
        guards: list[Guard] = []
        for rule, rule_params, strategies in self._located_members(params):
            equations = rule.equations(state[strategies], inputs[strategies], rule_params)
            rates.append(equations.rates)
            guards.extend(equations.guards)
        return Equations(rates=stack(rates), outputs=state, guards=guards)

    def switching_of(self, shares: ca.SX, payoffs: ca.SX, params: Params) -> ca.SX:
        matrices = [
            rule.switching_of(shares[strategies], payoffs[strategies], rule_params)
            for rule, rule_params, strategies in self._located_members(params)
        ]
        return ca.diagcat(*matrices)

    def storage_of(self, state: ca.SX, inputs: ca.SX, params: Params) -> ca.SX:
        return sum(
            rule.storage_of(state[strategies], inputs[strategies], rule_params)
            for rule, rule_params, strategies in self._located_members(params)
        )

    def rest_of(self, payoffs: ca.SX, params: Params) -> ca.SX | None:
        by_group = [
            rule.rest_of(payoffs[strategies], rule_params)
            for rule, rule_params, strategies in self._located_members(params)
        ]
        if any(shares is None for shares in by_group):
            return None
        return stack(by_group)

    def payoff_scale(self, params: Params) -> float | None:
        scales = [rule.payoff_scale(rule_params) for rule, rule_params in self.members(params)]
        return max((scale for scale in scales if scale), default=None)

    def storage_unit(self, params: Params) -> Scalar:
        return sum(rule.storage_unit(rule_params) for rule, rule_params in self.members(params))

    def simplex_safeguards(self, values: Array) -> dict[int, float] | None:
        rules = self._rules.values()
        value_counts = [sum(map(np.size, rule.defaults.values())) for rule in rules]
        by_group = [
            rule.simplex_safeguards(values[entries])
            for rule, entries in zip(rules, consecutive_slices(value_counts), strict=True)
        ]
        if all(safeguards is None for safeguards in by_group):
            return None
        merged = {}
        for safeguards, strategies in zip(by_group, self.populations.slices, strict=True):
            for index, size in (safeguards or {}).items():
                merged[strategies.start + index] = size
        return merged

    def _located_members(self, params: Params) -> list[_Member]:
        pairs = zip(self.members(params), self.populations.slices, strict=True)
        return [_Member(rule, rule_params, strategies) for (rule, rule_params), strategies in pairs]
