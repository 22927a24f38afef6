"""The root of a system of equations, as an expression with exact derivatives.

This is implicit differentiation. An iteration inside CasADi finds the root, behind a stop-gradient.
Newton steps with the Jacobian held fixed follow. They leave the value as it is, and each makes the
derivatives of one more order exact. They consist of plain operations, on which everything else in
the package works, as it would not on the derivatives of CasADi's own root finder.

The steps after the first are multiplied by a *refinement flag*, which the iteration returns, and
which is 1. They add nothing to a first derivative, but would widen its enclosure, so interval
arithmetic takes the flag as 0.
"""

import math
from collections.abc import Callable
from weakref import WeakValueDictionary

import casadi as ca

from epgcontrol.support.aliases import Scalar
from epgcontrol.symbolic.expressions.building import function, jacobian
from epgcontrol.symbolic.expressions.elimination import Factors
from epgcontrol.symbolic.expressions.stop_gradient import stop_gradient

# Derivatives up to this order are exact.
EXACT_ORDERS = 3
# Passing close by a double root takes about 60 steps, and the way on from there as many again.
MAX_ITERATIONS = 400
# With this tolerance, CasADi's root finder stops only at a step of exactly zero.
_ONLY_AT_ZERO = 1e-300
_ROOTS_BY_HASH: "WeakValueDictionary[int, Root]" = WeakValueDictionary()


class Root:
    """The value of the symbols `point` at which `residual` vanishes, for any value of `data`.

    Parameters
    ----------
    factorise : callable
        Takes the residual's Jacobian and the refinement flag, and returns its factors. They must be
        exact if the flag is 0, and may be regularised if it is 1.
    advance : callable
        Takes the Jacobian, and returns the next point and whether the present one has converged.
    finish : callable
        Takes the point at which the iteration ends, and returns the root to report for it.

    Attributes
    ----------
    residual, jacobian, step : casadi.Function
        Of the point and the data: the residual, its Jacobian, and what `advance` returns.
    finish : casadi.Function
        Of the point.
    iterate : casadi.Function
        Of a start and the data: the root, or NaN if it is not reached, and the refinement flag.
    """

    def __init__(
        self,
        point: ca.SX,
        data: ca.SX,
        residual: ca.SX,
        factorise: Callable[[ca.SX, Scalar], Factors],
        advance: Callable[[ca.SX], tuple[ca.SX, ca.SX]],
        finish: Callable[[ca.SX], ca.SX],
    ) -> None:
        residual_by_point = jacobian(residual, point)
        successor, has_converged = advance(residual_by_point)
        self._factorise = factorise
        self.residual = function("residual", [point, data], [residual])
        self.jacobian = ca.Function("jacobian", [point, data], [residual_by_point])
        self.step = function("step", [point, data], [successor, has_converged])
        self.finish = function("finish", [point], [finish(point)])

        last_point, steps_taken = _iterated(point, data, successor, has_converged)
        root = ca.if_else(steps_taken < MAX_ITERATIONS, self.finish(last_point), math.nan)
        self.iterate = ca.Function("root", [point, data], [root, 1], {"never_inline": True})
        _ROOTS_BY_HASH[hash(self.iterate)] = self

    def __call__(self, start: ca.SX, data: ca.SX) -> ca.SX:
        """Return the root that the iteration reaches from `start`, or NaN."""
        fixed_data = stop_gradient(data)
        root, refinement_flag = map(stop_gradient, self.iterate(stop_gradient(start), fixed_data))
        factors = self._factorise(self.jacobian(root, fixed_data), refinement_flag)
        residual = self.residual(root, data)
        # The first step is exactly zero, and has the root's first derivative.
        root = root - factors.solve(residual - stop_gradient(residual))
        for _ in range(EXACT_ORDERS - 1):
            root = root - refinement_flag * factors.solve(self.residual(root, data))
        return root


def _iterated(
    point: ca.SX, data: ca.SX, successor: ca.SX, has_converged: ca.SX
) -> tuple[ca.SX, ca.SX]:
    """Replace `point` by its `successor` until it has converged. Return it, and the step count.

    CasADi's only loop with an exit is its Newton solver. Told that the Jacobian is the identity,
    that subtracts the residual from its state until the residual is zero. So it is given the
    wanted decrement as its residual.
    """
    state = ca.vertcat(point, ca.SX.sym("steps_taken"))
    decrement = ca.if_else(has_converged, 0, ca.vertcat(point - successor, -1))
    identity = ca.SX.eye(state.numel())
    jacobian_and_residual = ca.Function("step", [state, data], [identity, decrement], {"cse": True})
    # The same residual, in a form whose Jacobian truly is the identity.
    residual = function("decrement", [state, data], [state - stop_gradient(state - decrement)])
    options = {
        "max_iter": MAX_ITERATIONS + 1,
        "abstol": _ONLY_AT_ZERO,
        "abstolStep": _ONLY_AT_ZERO,
        "jacobian_function": jacobian_and_residual,
        "error_on_fail": False,
    }
    loop = ca.rootfinder("loop", "fast_newton", residual, options)
    last_state = loop(ca.vertcat(point, 0), data)
    return last_state[:-1], last_state[-1]


def root_solver_of(called: ca.Function) -> Root | None:
    """Return the `Root` whose `iterate` this function is, or None if it is another function."""
    return _ROOTS_BY_HASH.get(hash(called))
