"""The Jacobian for LSODA's stiff method, where its own finite differences will not do."""

import math

import casadi as ca
import control as ct
import numpy as np

from epgcontrol.numerics.ode.lsoda import Rates
from epgcontrol.support.aliases import Array
from epgcontrol.symbolic.expressions.building import function, jacobian
from epgcontrol.symbolic.expressions.evaluation import evaluate
from epgcontrol.symbolic.systems.compilation import Compiled

# From this many states on, a Jacobian costs more than the iterations that a stale one adds.
_MANY_STATES, _REUSES = 16, 4


def slopes_for(
    compiled: Compiled, rates: ca.Function, constants: list[Array], sizes: Array
) -> Rates | None:
    """`rates` takes a point, whose entries have these `sizes`, the time and the `constants`."""
    if any(isinstance(p.system, ct.StateSpace) and p.system.nstates > 1 for p in compiled.parts):
        return _exact(compiled, rates, constants)
    if len(sizes) < _MANY_STATES or compiled.nlsys_parts or compiled.model.numeric:
        return None
    return _reused(rates, constants, sizes)


def _exact(compiled: Compiled, rates: ca.Function, constants: list[Array]) -> Rates:
    """Differences would drown in a linear block's rounding."""

    def build() -> ca.Function:
        arguments = rates.sx_in()
        return function("slopes", arguments, [jacobian(rates(*arguments), arguments[0]).T])

    slopes = compiled.model.derived(("rate slopes", id(rates)), build)

    def at(point: Array, time: float) -> Array:
        (flat,) = evaluate(slopes, point, time, *constants)
        return np.where(np.isfinite(flat), flat, 0).reshape(len(point), -1)

    return at


def _reused(rates: ca.Function, constants: list[Array], sizes: Array) -> Rates:
    """LSODA asks anew whenever its step changes. It needs a fresh one only after going back."""
    matrix, last, left = np.empty(0), math.inf, 0

    def at(point: Array, time: float) -> Array:
        nonlocal matrix, last, left
        if time <= last or not left:
            steps = 1e-7 * np.maximum(np.abs(point), sizes)
            (values,) = evaluate(
                rates, np.vstack([point, point + np.diag(steps)]), time, *constants
            )
            matrix = np.nan_to_num((values[1:] - values[0]).T / steps, False, 0, 0, 0)
            left = _REUSES + 1
        last, left = time, left - 1
        return matrix

    return at
