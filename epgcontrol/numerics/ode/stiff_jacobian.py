"""The Jacobian for LSODA's stiff method, where its own finite differences will not do.

In a system with a linear block of several states, rounding errors swamp them, so such a system gets
the exact Jacobian. In a large system they are too costly, so ours are reused several times.
"""

import math

import casadi as ca
import control as ct
import numpy as np

from epgcontrol.numerics.ode.lsoda import Callback
from epgcontrol.support.aliases import Array
from epgcontrol.symbolic.expressions.building import function, jacobian
from epgcontrol.symbolic.expressions.evaluation import evaluate
from epgcontrol.symbolic.systems.compiled import Compiled

# From this many states on, a Jacobian costs more than the iterations that a stale one adds.
_MANY_STATES = 16
# How many more times a Jacobian is handed out before it is computed anew.
_REUSES = 4
# The step of a finite difference, as a share of the entry's size.
_DIFFERENCE_STEP = 1e-7


def stiff_jacobian(
    compiled: Compiled, rates: ca.Function, constants: list[Array], typical_sizes: Array
) -> Callback | None:
    """Return LSODA's callback for the Jacobian, or None to let it take its own differences.

    `rates` takes a point, whose entries have the `typical_sizes`, the time, and the `constants`.
    """
    for part in compiled.parts:
        if isinstance(part.system, ct.StateSpace) and part.system.nstates > 1:
            return _exact_jacobian(compiled, rates, constants)
    if len(typical_sizes) < _MANY_STATES or compiled.nlsys_parts or compiled.model.numeric:
        return None
    return _ReusedJacobian(rates, constants, typical_sizes).at


def _exact_jacobian(compiled: Compiled, rates: ca.Function, constants: list[Array]) -> Callback:
    """Return the Jacobian by automatic differentiation, with 0 for an entry that is not finite."""

    def build() -> ca.Function:
        point, *other_arguments = rates.sx_in()
        matrix = jacobian(rates(point, *other_arguments), point)
        # CasADi stores a matrix by columns, and NumPy by rows.
        return function("jacobian", [point, *other_arguments], [matrix.T])

    exact = compiled.model.derived(("rate jacobian", id(rates)), build)

    def jacobian_at(point: Array, time: float) -> Array:
        (entries,) = evaluate(exact, point, time, *constants)
        return np.where(np.isfinite(entries), entries, 0).reshape(len(point), -1)

    return jacobian_at


class _ReusedJacobian:
    """Forward differences, which are handed out several times.

    LSODA asks for a Jacobian whenever its step length changes. It needs a fresh one only after a
    step has failed, which shows in that the time has not moved on.
    """

    def __init__(self, rates: ca.Function, constants: list[Array], typical_sizes: Array) -> None:
        self._rates = rates
        self._constants = constants
        self._typical_sizes = typical_sizes
        self._matrix = np.empty(0)
        self._last_time = math.inf
        self._reuses_left = 0

    def at(self, point: Array, time: float) -> Array:
        if time <= self._last_time or self._reuses_left == 0:
            self._matrix = self._forward_differences(point, time)
            self._reuses_left = _REUSES
        else:
            self._reuses_left -= 1
        self._last_time = time
        return self._matrix

    def _forward_differences(self, point: Array, time: float) -> Array:
        steps = _DIFFERENCE_STEP * np.maximum(np.abs(point), self._typical_sizes)
        points = np.vstack([point, point + np.diag(steps)])
        (rates,) = evaluate(self._rates, points, time, *self._constants)
        differences = (rates[1:] - rates[0]).T / steps
        return np.nan_to_num(differences, copy=False, nan=0, posinf=0, neginf=0)
