"""A choice function given by the user's own perturbation Q."""

from __future__ import annotations

import casadi as ca
import cloudpickle
import numpy as np

from epgcontrol.choice.base import ChoiceFunction
from epgcontrol.choice.best_response import SMALLEST_SHARE, BestResponse
from epgcontrol.support.aliases import NumpyCode
from epgcontrol.symbolic.tracing.signatures import takes_params

# Q diverges on the boundary if, when the empty shares go from SMALLEST_SHARE to this,
_FAR_SMALLER_SHARE = SMALLEST_SHARE**1.5
# it grows by more than these relative and absolute amounts together.
_RELATIVE_GROWTH = 1e-9
_ABSOLUTE_GROWTH = 1e-20


class Perturbation(ChoiceFunction):
    """C(p) maximises z'p − mu Q(z) over the simplex.

    Q is traced and checked when the number of strategies is known: in `PBR`, in `optimal_design`,
    or at the first call.

    Parameters
    ----------
    Q : callable
        NumPy-style code from a 1-D array of shares to a number. It must be strictly convex on the
        simplex, with a slope that grows without limit toward the boundary.
    mu : float, optional
        The noise scale.

    Examples
    --------
    >>> import numpy as np
    >>> import epgcontrol as epg
    >>> epg.Perturbation(lambda z: z @ np.log(z))([1, 0]).round(3)
    array([0.731, 0.269])
    """

    accuracy = 1e-12
    costly = True

    def __init__(self, Q: NumpyCode, mu: float = 1) -> None:
        super().__init__(mu)
        takes_params("Q", Q, 1)  # Raises unless Q can be called with the shares.
        self._code = Q

    def shares_of(self, payoffs: ca.SX) -> ca.SX:
        return self._best_response(payoffs.numel()).shares(payoffs)

    def potential_of(self, payoffs: ca.SX) -> ca.SX:
        shares = self.shares_of(payoffs)
        return ca.dot(shares, payoffs) - self._best_response(payoffs.numel()).perturbation(shares)

    def perturbation_of(self, shares: ca.SX) -> ca.SX:
        perturbation = self._best_response(shares.numel()).perturbation
        value = perturbation(ca.fmax(shares, SMALLEST_SHARE))
        nearer_boundary = perturbation(ca.fmax(shares, _FAR_SMALLER_SHARE))
        # A Q that still grows this close to the boundary, as a barrier does, is infinite on it.
        still_grows = nearer_boundary - value > _RELATIVE_GROWTH * ca.fabs(value) + _ABSOLUTE_GROWTH
        is_on_boundary = ca.mmin(shares) <= 0
        return ca.if_else(ca.logic_and(is_on_boundary, still_grows), np.inf, value)

    def _best_response(self, strategies: int) -> BestResponse:
        self.refuse_many(strategies)
        return self.once(("response", strategies), lambda: BestResponse(self._code, strategies))

    def __getstate__(self) -> dict[str, object]:
        # Q may be a lambda, which the standard pickle refuses.
        return {**super().__getstate__(), "_code": cloudpickle.dumps(self._code)}

    def __setstate__(self, state: dict[str, bytes]) -> None:
        vars(self).update(state, _code=cloudpickle.loads(state["_code"]))

    def __repr__(self) -> str:
        return f"Perturbation({getattr(self._code, '__name__', 'Q')}, mu={self.mu:g})"
