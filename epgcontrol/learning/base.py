"""What every learning rule provides: dx/dt = v(x, p), and perhaps a storage S(x, p).

The rule is δ-passive if dS/dt ≤ ṗ'ẋ along every motion: that is, ∇ₚS = ẋ and ∇ₓS · ẋ ≤ 0.
"""

from abc import abstractmethod

import casadi as ca
import numpy as np

from epgcontrol.choice.base import ChoiceFunction
from epgcontrol.support.aliases import Array, Params
from epgcontrol.support.populations import Populations, one_population
from epgcontrol.support.validation import MAX_STRATEGIES, as_count
from epgcontrol.symbolic.systems.block import Block
from epgcontrol.symbolic.systems.model import Equations


class RuleContract(Block):
    """All that the package asks of a rule, beyond a block's. `…_of` builds an expression.

    `accuracy` is how far the computed equations may be from the true ones, and `costly` says that
    they take an inner solve. `is_proven` says that δ-passivity is a theorem, with nothing in it
    that had to be searched. `best_responds` says that the rule rests exactly at best responses.
    """

    accuracy = 1e-15
    costly = is_proven = best_responds = False

    def __init__(self, strategies: int | Populations, params: Params, name: str) -> None:
        if not isinstance(strategies, Populations):
            strategies = one_population(as_count("strategies", strategies, 2, MAX_STRATEGIES))
        self.populations, self.strategies = strategies, strategies.strategies
        self.simplexes, shares = strategies.slices, strategies.signals("x")
        super().__init__(name, strategies.signals("p"), shares, shares, params)

    def members(self, params: Params) -> list[tuple["RuleContract", Params]]:
        """Each group's own rule, and its parameters."""
        return [(self, params)]

    @abstractmethod
    def switching_of(self, shares: ca.SX, payoffs: ca.SX, params: Params) -> ca.SX:
        """The rate at which one agent switches from strategy i to strategy j, at [i, j]."""

    def field_of(self, shares: ca.SX, payoffs: ca.SX, params: Params) -> ca.SX:
        """v."""
        rates = self.switching_of(shares, payoffs, params)
        return rates.T @ shares - shares * ca.sum2(rates)

    def rest_of(self, payoffs: ca.SX, params: Params) -> ca.SX | None:
        """The shares at rest, if the payoffs alone decide them. S is then vertical on the edges."""
        return None

    def regret_of(self, shares: ca.SX, payoffs: ca.SX, params: Params) -> ca.SX:
        """D: what the shares lose against the rule's best response to these payoffs."""
        return ca.mmax(payoffs) - ca.dot(shares, payoffs)

    def choice_at(self, params: Params) -> ChoiceFunction | None:
        """The choice function that gives those shares."""
        return None

    def payoff_scale(self, params: Params) -> float | None:
        """The payoff gap over which the rule's response changes, if it has one."""
        return None

    def storage_unit(self, params: Params) -> ca.SX | float:
        """The size of the terms that cancel in the storage at rest."""
        return 0.0

    def equations(self, state: ca.SX, inputs: ca.SX, params: Params) -> Equations:
        return Equations(self.field_of(state, inputs, params), state)

    def checked_state(self, state: Array, params: Params) -> Array:
        return self.populations.as_shares("x", state)

    def state_scales(self, params: Params) -> Array:
        return 0.1 * self.populations.even_shares

    def input_scales(self, params: Params) -> dict[int, float]:
        scale = self.payoff_scale(params)
        return dict.fromkeys(range(self.strategies), scale) if scale else {}

    def project_onto_domain(self, states: Array, params: Params) -> None:
        np.maximum(states, 0, out=states)
        states /= self.populations.sums(states)
