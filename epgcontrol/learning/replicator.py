"""The replicator rule: imitation of those who do better."""

import casadi as ca

from epgcontrol.learning.noiseless import NoiselessRule, pairwise_gaps, switching_rate
from epgcontrol.numerics.ode.change_of_coordinates import SMALLEST_POSITIVE
from epgcontrol.support.aliases import Array, Params
from epgcontrol.support.errors import NotApplicableError


class Replicator(NoiselessRule):
    """Agents switch from i to j at the rate x_j φ(p_j − p_i).

    It is not δ-passive: it can be simulated and linearized, but has no storage and no bounds.
    The arguments and φ are as for `Smith`.

    Examples
    --------
    >>> import epgcontrol as epg
    >>> epg.Replicator(strategies=2).dynamics(0, [0.2, 0.8], [1, 0])
    array([ 0.16, -0.16])
    """

    def switching_of(self, shares: ca.SX, payoffs: ca.SX, params: Params) -> ca.SX:
        role_models = ca.repmat(shares.T, self.strategies, 1)
        return role_models * switching_rate(pairwise_gaps(payoffs), params)

    def storage_of(self, state: ca.SX, inputs: ca.SX, params: Params) -> ca.SX:
        raise NotApplicableError(
            "the replicator rule is not δ-passive, so it has no storage and no guarantee; "
            "use PBR, Smith or BNN, or rely on simulate and check_stability."
        )

    def simplex_safeguards(self, values: Array) -> dict[int, float]:
        # Every share grows in proportion to itself, however small it is.
        return dict.fromkeys(range(self.strategies), SMALLEST_POSITIVE)
