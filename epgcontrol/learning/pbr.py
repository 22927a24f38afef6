"""Perturbed best response: the shares x relax toward a choice function C of the payoffs p.

W and Q are the potential and the perturbation of C, which choice/base.py defines.
"""

from __future__ import annotations

import casadi as ca

from epgcontrol.choice.base import ChoiceFunction, as_choice
from epgcontrol.learning.base import RuleContract
from epgcontrol.learning.custom import LearningRule
from epgcontrol.support.aliases import Params
from epgcontrol.support.validation import as_positive
from epgcontrol.symbolic.tracing.entry_points import interruptible


class PBR(LearningRule):
    """dx/dt = λ (C(p) − x), with the storage S = λ (W(p) − x'p + Q(x)).

    Its `params` are ``mu`` and ``rate``.

    Parameters
    ----------
    choice : ChoiceFunction
        C, such as ``Logit(mu=1)``.
    strategies : int
        How many there are.
    rate : float, optional
        λ, how often an agent revises, per day.
    name : str, optional
        The system's name.

    Examples
    --------
    >>> import epgcontrol as epg
    >>> epg.PBR(epg.Logit(1), strategies=2).dynamics(0, [1, 0], [0, 0])
    array([-0.5,  0.5])
    """

    # An error in the shares decays at the revision rate and does not add up,
    errors_decay = True
    # so they are integrated with a tolerance that is this many times looser.
    tolerance_factors = 1000.0

    @interruptible
    def __init__(
        self, choice: ChoiceFunction, strategies: int, rate: float = 1, *, name: str = "pbr"
    ) -> None:
        self.choice = as_choice(choice)
        params = {"mu": choice.mu, "rate": as_positive("rate", rate)}
        RuleContract.__init__(self, strategies, params, name)
        choice.unit_function(self.strategies)  # Raises now if C cannot serve so many.
        self.accuracy = choice.accuracy
        self.costly = choice.costly
        self.is_proven = choice.is_proven

    def rest_of(self, payoffs: ca.SX, params: Params) -> ca.SX:
        return self.choice.shares_of(payoffs / params["mu"])

    def field_of(self, shares: ca.SX, payoffs: ca.SX, params: Params) -> ca.SX:
        return params["rate"] * (self.rest_of(payoffs, params) - shares)

    def switching_of(self, shares: ca.SX, payoffs: ca.SX, params: Params) -> ca.SX:
        return ca.repmat(params["rate"] * self.rest_of(payoffs, params).T, self.strategies, 1)

    def regret_of(self, shares: ca.SX, payoffs: ca.SX, params: Params) -> ca.SX:
        return params["mu"] * self.choice.regret_of(shares, payoffs / params["mu"])

    def storage_of(self, state: ca.SX, inputs: ca.SX, params: Params) -> ca.SX:
        return params["rate"] * self.regret_of(state, inputs, params)

    def payoff_scale(self, params: Params) -> float:
        return float(params["mu"]) * self.choice.spread

    def storage_unit(self, params: Params) -> ca.SX:
        return params["rate"] * params["mu"] * self.choice.spread

    def choice_at(self, params: Params) -> ChoiceFunction:
        return self.choice.with_mu(params["mu"])

    def checked_params(self, params: Params) -> Params:
        return {name: as_positive(name, params[name]) for name in ("mu", "rate")}
