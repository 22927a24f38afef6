"""What the rules without noise share: agents switch at the rate φ of a payoff gap.

φ(s) = min(gain · max(s, 0), max_rate), and Φ is its integral from 0.
"""

from __future__ import annotations

import math

import casadi as ca

from epgcontrol.learning.base import RuleContract
from epgcontrol.learning.custom import LearningRule
from epgcontrol.support.aliases import Params
from epgcontrol.support.validation import as_positive
from epgcontrol.symbolic.systems.model import Equations, Guard


class NoiselessRule(LearningRule):
    """The base of Smith, BNN and Replicator, with the parameters ``gain`` and ``max_rate``.

    A subclass writes `switching_of` and `storage_of`, from `switching_rate` and
    `switching_integral`. It also sets `is_proven` and `best_responds`, if they are true of it.
    """

    def __init__(
        self,
        strategies: int,
        gain: float = 1,
        max_rate: float | None = None,
        *,
        name: str | None = None,
    ) -> None:
        params = self.checked_params({"gain": gain, "max_rate": max_rate})
        RuleContract.__init__(self, strategies, params, name or type(self).__name__.lower())

    def equations(self, state: ca.SX, inputs: ca.SX, params: Params) -> Equations:
        # The maximum in φ would hide a NaN.
        payoffs_are_finite = Guard(
            ca.fabs(ca.sum1(inputs)) < math.inf,
            "A payoff stops being finite",
            "keep the arguments of the reward function inside its domain.",
        )
        rates = self.field_of(state, inputs, params)
        return Equations(rates=rates, outputs=state, guards=[payoffs_are_finite])

    def checked_params(self, params: Params) -> Params:
        cap = math.inf if params["max_rate"] is None else params["max_rate"]
        return {
            "gain": as_positive("gain", params["gain"]),
            "max_rate": as_positive("max_rate", cap, finite=False),
        }

    def payoff_scale(self, params: Params) -> float | None:
        # The gap at which φ reaches its cap.
        return params["max_rate"] / params["gain"] if params["max_rate"] < math.inf else None


def switching_rate(gap: ca.SX, params: Params) -> ca.SX:
    """Return φ for each entry of `gap`."""
    return ca.fmin(params["gain"] * ca.fmax(gap, 0), params["max_rate"])


def switching_integral(gap: ca.SX, params: Params) -> ca.SX:
    """Return Φ for each entry of `gap`. The one formula holds below the cap and above it."""
    rate = switching_rate(gap, params)
    return rate * (gap - rate / (2 * params["gain"]))


def pairwise_gaps(payoffs: ca.SX) -> ca.SX:
    """Return the matrix that has p_j − p_i at [i, j]."""
    destination_payoffs = ca.repmat(payoffs.T, payoffs.numel(), 1)
    return destination_payoffs - destination_payoffs.T
