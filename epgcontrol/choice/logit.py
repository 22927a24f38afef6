"""The logit choice function: Gumbel noise, or the entropy as perturbation."""

from __future__ import annotations

import casadi as ca

from epgcontrol.choice.base import LOGARITHM_FLOOR, ChoiceFunction


class Logit(ChoiceFunction):
    """C(p) = softmax(p / mu).

    Parameters
    ----------
    mu : float
        The noise scale, in units of payoff. Agents approach best responders as it falls.

    Examples
    --------
    >>> import epgcontrol as epg
    >>> epg.Logit(mu=1)([1, 0]).round(3)
    array([0.731, 0.269])
    """

    is_proven = True
    is_entropic = True

    def __init__(self, mu: float) -> None:
        super().__init__(mu)

    def shares_of(self, payoffs: ca.SX) -> ca.SX:
        weights = ca.exp(payoffs - ca.mmax(payoffs))
        return weights / ca.sum1(weights)

    def log_shares_of(self, payoffs: ca.SX) -> ca.SX:
        return payoffs - self.potential_of(payoffs)

    def potential_of(self, payoffs: ca.SX) -> ca.SX:
        return ca.logsumexp(payoffs)

    def perturbation_of(self, shares: ca.SX) -> ca.SX:
        return ca.dot(shares, ca.log(ca.fmax(shares, LOGARITHM_FLOOR)))

    def __repr__(self) -> str:
        return f"Logit(mu={self.mu:g})"
