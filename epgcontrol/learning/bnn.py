"""The Brown–von Neumann–Nash rule: comparison with the mean payoff."""

import casadi as ca

from epgcontrol.learning.noiseless import NoiselessRule, switching_integral, switching_rate
from epgcontrol.support.aliases import Params


class BNN(NoiselessRule):
    """Agents switch to j at the rate φ(p_j − x'p). S = Σ_j Φ(p_j − x'p).

    The arguments, φ and Φ are as for `Smith`.

    Examples
    --------
    >>> import epgcontrol as epg
    >>> epg.BNN(strategies=2).dynamics(0, [0.5, 0.5], [1, 0])
    array([ 0.25, -0.25])
    """

    is_proven = True  # By tests/test_proofs.py.
    best_responds = True

    def switching_of(self, shares: ca.SX, payoffs: ca.SX, params: Params) -> ca.SX:
        rates_into = switching_rate(_excess_payoffs(shares, payoffs), params)
        return ca.repmat(rates_into.T, self.strategies, 1)

    def storage_of(self, state: ca.SX, inputs: ca.SX, params: Params) -> ca.SX:
        return ca.sum1(switching_integral(_excess_payoffs(state, inputs), params))


def _excess_payoffs(shares: ca.SX, payoffs: ca.SX) -> ca.SX:
    """Return each payoff less the mean payoff of the population."""
    # Dividing by the sum keeps a rounding error in it from turning a common shift into a gap.
    return payoffs - ca.dot(shares, payoffs) / ca.sum1(shares)
