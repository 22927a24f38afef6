"""What every learning rule provides.

A rule is a block whose input is the payoffs p, and whose state and output are the shares x. One
agent switches from strategy i to strategy j at the rate T_ij(x, p), the revision protocol. The
shares then follow the mean dynamic (Sandholm, Population Games and Evolutionary Dynamics, 2010):

    dx_i/dt = Σ_j x_j T_ji − x_i Σ_j T_ij

A rule may have a storage S(x, p) ≥ 0. It is δ-passive if dS/dt ≤ ṗ'ẋ along every motion: that is,
if ∇ₚS = ẋ and ∇ₓS · ẋ ≤ 0. Without a storage it can be simulated and linearized, but has no V.

To add a built-in rule, as pbr.py does:

1. Subclass `LearningRule`, from custom.py, in a file of its own.
2. In its `__init__`, call ``RuleContract.__init__(self, strategies, params, name)``, where `params`
   has the default of each parameter. That skips `LearningRule.__init__`, which traces users' code.
3. Write `switching_of`, and `storage_of` if the rule has a storage. Write `checked_params` if some
   values of the parameters must be refused.
4. Override those other members of `RuleContract` whose defaults are not true of the rule.
5. Export it from epgcontrol/__init__.py, and list it in docs/api.md.

If agents switch at a rate that grows with a payoff gap, subclass `NoiselessRule` as smith.py does:
it has the parameters and the `__init__` already. ``check_passivity(rule)`` then tests the storage.
"""

from abc import abstractmethod

import casadi as ca
import numpy as np

from epgcontrol.choice.base import ChoiceFunction
from epgcontrol.support.aliases import Array, Params, Scalar
from epgcontrol.support.populations import Populations, one_population
from epgcontrol.support.validation import MAX_STRATEGIES, as_count
from epgcontrol.symbolic.systems.block import Block
from epgcontrol.symbolic.systems.model import Equations

# Below this fraction of an even share, a share's error counts in absolute terms, not relative.
_SHARE_SCALE = 0.1


class RuleContract(Block):
    """All that the package asks of a rule, beyond what it asks of any block.

    A method named `…_of` builds a CasADi expression. Its `shares` and `payoffs` are columns with an
    entry for each strategy. Its `params` has a symbol for each of the rule's parameters, by name:
    read them from there and not from `self`, or a user's overrides will have no effect. The other
    methods are given `params` as numbers, unless they say otherwise.

    Attributes
    ----------
    strategies : int
        How many there are, in all groups together.
    populations : Populations
        Where each group's strategies lie. Only `GroupedRule` has more than one group.
    accuracy : float
        How far the computed equations may be from the true ones. The checks' tolerance follows it.
    costly : bool
        Whether the equations take an inner solve or a quadrature. Searches then try fewer points.
    is_proven : bool
        Whether δ-passivity is a theorem, with nothing in it that had to be searched. Checks report
        the basis "theorem" only then.
    best_responds : bool
        Whether the rule rests exactly where every agent plays a best strategy. `optimal_design`
        needs either this or a choice function.
    """

    accuracy = 1e-15
    costly = False
    is_proven = False
    best_responds = False

    def __init__(self, strategies: int | Populations, params: Params, name: str) -> None:
        if isinstance(strategies, Populations):
            self.populations = strategies
        else:
            self.populations = one_population(as_count("strategies", strategies, 2, MAX_STRATEGIES))
        self.strategies = self.populations.strategies
        self.simplexes = self.populations.slices
        payoffs = self.populations.signals("p")
        shares = self.populations.signals("x")
        super().__init__(name, inputs=payoffs, outputs=shares, states=shares, params=params)

    # What a rule must say.

    @abstractmethod
    def switching_of(self, shares: ca.SX, payoffs: ca.SX, params: Params) -> ca.SX:
        """Return the matrix T of the rates, per day, at which one agent switches from i to j.

        No entry may be negative, and the diagonal has no effect. `simulate_agents` draws from it.
        """

    @abstractmethod
    def storage_of(self, state: ca.SX, inputs: ca.SX, params: Params) -> ca.SX:
        """Return the storage S, where `state` is the shares and `inputs` the payoffs.

        It must not be NaN anywhere on the simplex, edges included. For a rule that has none, raise
        NotApplicableError with the reason, as `LearningRule` does by default.
        """

    @abstractmethod
    def checked_params(self, params: Params) -> Params:
        """Return a clean value for each parameter, or raise ValueError for one that cannot occur.

        It is called on the defaults and on every override. By default `LearningRule` asks only for
        numbers in the shapes of the defaults.
        """

    # What a rule may say.

    def field_of(self, shares: ca.SX, payoffs: ca.SX, params: Params) -> ca.SX:
        """Return dx/dt. By default it is the mean dynamic; override it with a shorter formula."""
        switching = self.switching_of(shares, payoffs, params)
        inflow = switching.T @ shares
        outflow = shares * ca.sum2(switching)
        return inflow - outflow

    def rest_of(self, payoffs: ca.SX, params: Params) -> ca.SX | None:
        """Return the shares at which the rule rests, if the payoffs alone decide them, or None."""
        return None

    def choice_at(self, params: Params) -> ChoiceFunction | None:
        """Return the choice function that gives the shares of `rest_of`, or None.

        A rule that has one is taken to have a storage whose gradient is infinite at a zero share.
        """
        return None

    def regret_of(self, shares: ca.SX, payoffs: ca.SX, params: Params) -> ca.SX:
        """Return what the shares lose against the rule's best response to these payoffs.

        V has this term when the mechanism leaks. The default is for a rule without noise.
        """
        return ca.mmax(payoffs) - ca.dot(shares, payoffs)

    def payoff_scale(self, params: Params) -> float | None:
        """Return the payoff gap over which the rule's response changes, or None if it has none.

        The checks draw payoffs over several decades around it.
        """
        return None

    def storage_unit(self, params: Params) -> Scalar:
        """Return the scale against which the rounding error of S is judged.

        Where S is zero, it may be a difference of terms that cancel. This is their size, or 0 if S
        has no such terms. `params` may be numbers or symbols.
        """
        return 0.0

    def simplex_safeguards(self, values: Array) -> dict[int, float] | None:
        """Say what a solver must do to keep the shares on the simplex; None if it need do nothing.

        A rule of imitation, under which a share grows only in proportion to itself, must name such
        shares as `Replicator` does, so that they are integrated as logarithms. `values` are the
        packed parameters, and `Modelled.simplex_safeguards` describes the result.
        """
        return None

    def members(self, params: Params) -> list[tuple["RuleContract", Params]]:
        """Return each group's rule with its own parameters. A single rule is its only member."""
        return [(self, params)]

    # What any block must say, which is the same for all rules.

    def equations(self, state: ca.SX, inputs: ca.SX, params: Params) -> Equations:
        """Return dx/dt as the rates, and the shares as the outputs."""
        return Equations(rates=self.field_of(state, inputs, params), outputs=state)

    def checked_state(self, state: Array, params: Params) -> Array:
        """Return the state if it is shares in every group, and otherwise raise ValueError."""
        return self.populations.as_shares("x", state)

    def state_scales(self, params: Params) -> Array:
        """Return the size below which each share no longer matters in relative terms."""
        return _SHARE_SCALE * self.populations.even_shares

    def input_scales(self, params: Params) -> dict[int, float]:
        """Return the `payoff_scale` for every payoff, if the rule has one."""
        scale = self.payoff_scale(params)
        return dict.fromkeys(range(self.strategies), scale) if scale else {}

    def project_onto_domain(self, states: Array, params: Params) -> None:
        """Move rows of shares back onto the simplex, in place."""
        np.maximum(states, 0, out=states)
        states /= self.populations.sums(states)
