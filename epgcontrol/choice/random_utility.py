"""Choice functions that come from noise on the payoffs (additive random utility models).

The noise gives the shares C and the potential W as integrals. The perturbation Q has no closed
form, and is computed from those two.
"""

import math
from abc import abstractmethod
from typing import NamedTuple

import casadi as ca

from epgcontrol.choice.base import ChoiceFunction
from epgcontrol.choice.conjugate import conjugate_callback


class _Integrals(NamedTuple):
    """C¹ and W¹ as functions of the payoffs, for one number of strategies."""

    shares: ca.Function
    potential: ca.Function


class RandomUtility(ChoiceFunction):
    """C_i(p) is the probability that p_i + v_i is the largest, for a random vector v.

    A subclass writes `shares_and_potential`. If the upper tail of its noise falls like v to the
    power −α, it sets `tail_index` to α. The default, infinity, is for a lighter tail.
    """

    costly = True
    # The Q of any noise with a positive density is convex (Hofbauer and Sandholm, 2002).
    is_proven = True
    tail_index = math.inf

    @abstractmethod
    def shares_and_potential(self, payoffs: ca.MX) -> tuple[ca.MX, ca.MX]:
        """Return C¹(p) and W¹(p), or raise ValueError if it cannot serve so many strategies.

        W¹(p) is the expected largest p_i + v_i, up to a constant.
        """

    def shares_of(self, payoffs: ca.SX) -> ca.SX:
        return self._integrals(payoffs.numel()).shares(payoffs)

    def potential_of(self, payoffs: ca.SX) -> ca.SX:
        return self._integrals(payoffs.numel()).potential(payoffs)

    def perturbation_of(self, shares: ca.SX) -> ca.SX:
        count = shares.numel()
        integrals = self._integrals(count)
        perturbation = self.once(
            ("perturbation", count),
            lambda: conjugate_callback(integrals.shares, integrals.potential, self.tail_index),
        )
        return perturbation(shares)

    def _integrals(self, strategies: int) -> _Integrals:
        def build() -> _Integrals:
            payoffs = ca.MX.sym("p", strategies)
            shares, potential = self.shares_and_potential(payoffs)
            # Each stays a single call in a loop's equations, and is not copied into them.
            options = {"never_inline": True}
            return _Integrals(
                shares=ca.Function("shares", [payoffs], [ca.densify(shares)], options),
                potential=ca.Function("potential", [payoffs], [ca.densify(potential)], options),
            )

        return self.once(("integrals", strategies), build)
