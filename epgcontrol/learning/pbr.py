"""Perturbed best response: the shares relax toward a choice function of the payoffs."""

from typing import Any

import casadi as ca

from epgcontrol.choice.base import ChoiceFunction, as_choice
from epgcontrol.learning.base import LearningRule
from epgcontrol.support.validation import as_positive
from epgcontrol.symbolic.solvers.interrupts import interruptible
from epgcontrol.symbolic.systems.model import Params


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
    """

    _built_in = True
    # An error in the shares decays at the revision rate, so it does not add up.
    _tolerance_factors, _forgets_errors = 1000.0, True

    @interruptible
    def __init__(
        self, choice: ChoiceFunction, strategies: int, rate: float = 1, *, name: str = "pbr"
    ) -> None:
        self.choice = as_choice(choice)
        params = {"mu": choice.mu, "rate": as_positive("rate", rate)}
        super().__init__(strategies, params=params, name=name)
        choice._unit_function(self.strategies)
        self._accuracy, self._costly = choice.accuracy, choice._costly

    def _rest_shares(self, payoffs: ca.SX, params: Params) -> ca.SX:
        return self.choice._shares(payoffs / params["mu"])

    def _field(self, shares: ca.SX, payoffs: ca.SX, params: Params) -> ca.SX:
        return params["rate"] * (self._rest_shares(payoffs, params) - shares)

    def _switching_rates(self, shares: ca.SX, payoffs: ca.SX, params: Params) -> ca.SX:
        return ca.repmat(params["rate"] * self._rest_shares(payoffs, params).T, self.strategies, 1)

    def _storage(self, state: ca.SX, inputs: ca.SX, params: Params) -> ca.SX:
        return params["rate"] * params["mu"] * self.choice._shortfall(state, inputs / params["mu"])

    def _payoff_scale(self, params: Params) -> float:
        return float(params["mu"]) * self.choice._spread

    def _storage_unit(self, params: Params) -> Any:
        return params["rate"] * params["mu"] * self.choice._spread

    def _is_proven(self) -> bool:
        return self.choice._is_proven

    def _is_steep(self) -> bool:
        return True

    def _checked_params(self, params: Params) -> Params:
        return {name: as_positive(name, params[name]) for name in ("mu", "rate")}
