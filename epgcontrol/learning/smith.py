"""Smith's rule: pairwise comparison of payoffs."""

import casadi as ca

from epgcontrol.learning.noiseless import (
    NoiselessRule,
    pairwise_gaps,
    switching_integral,
    switching_rate,
)
from epgcontrol.support.aliases import Params


class Smith(NoiselessRule):
    """Agents switch from i to j at the rate φ(p_j − p_i). S = Σ_i x_i Σ_j Φ(p_j − p_i).

    Φ is the integral of φ from 0.

    Parameters
    ----------
    strategies : int
        How many there are.
    gain : float, optional
        The slope of φ(s) = min(gain · max(s, 0), max_rate), per day and unit of payoff.
    max_rate : float, optional
        The cap on φ. There is none by default.
    name : str, optional
        The system's name.

    Examples
    --------
    >>> import epgcontrol as epg
    >>> epg.Smith(strategies=2).dynamics(0, [0.5, 0.5], [1, 0])
    array([ 0.5, -0.5])
    """

    is_proven = True  # By tests/test_proofs.py.
    best_responds = True

    def switching_of(self, shares: ca.SX, payoffs: ca.SX, params: Params) -> ca.SX:
        return switching_rate(pairwise_gaps(payoffs), params)

    def storage_of(self, state: ca.SX, inputs: ca.SX, params: Params) -> ca.SX:
        return ca.dot(state, ca.sum2(switching_integral(pairwise_gaps(inputs), params)))
