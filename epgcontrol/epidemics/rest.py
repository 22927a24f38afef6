"""The point at which an epidemic rests for a constant input, by a safeguarded Newton's method.

With the other compartments at rest for each I, the epidemic is one equation dI/dt = g(I), and the
last pivot of its Jacobian is g'(I). From a state with nearly everybody infectious, Newton's method
descends to the highest root of g: the endemic point if there is one, and otherwise the disease-free
point. That takes plain steps where g is concave, as in the standard epidemics. Reinfection or
limited treatment bend g the other way, and three safeguards then act:

- A positive pivot is used with its sign turned, so a step always goes the way that the epidemic
  itself moves. It leaves a repelling root, and passes a maximum of g that stays below zero.
- A step that would take an I below zero is shortened, and the other compartments follow suit.
- A trust radius halves whenever the steps turn back, which ends any cycle about a kink.

From a state with hardly anybody infectious, the same steps lead to the lowest root that attracts.

A step can still pass over a narrow range in which g is positive. growth_scan.py checks for that.

SciPy's root finders would not serve: the root must be the highest, and must be part of a CasADi
expression, since a mechanism's law differentiates it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import casadi as ca
import numpy as np

from epgcontrol.support.aliases import Array, Scalar
from epgcontrol.symbolic.expressions.building import column
from epgcontrol.symbolic.expressions.elimination import Factors, factorise
from epgcontrol.symbolic.expressions.evaluation import evaluate
from epgcontrol.symbolic.expressions.implicit import Root

# Below this fraction of infectious people, rounding hides whether the disease lasts.
_NOBODY = 1e-13
# Where it does not last, any compartment below this is taken to be empty.
_NEARLY_EMPTY = 1e4 * _NOBODY
# A fraction may be this far below 0, and a sum of them this far above 1, by rounding.
_RANGE_TOLERANCE = 1e-9
# The Jacobian's diagonal is lowered by a relative and an absolute amount, lest it be singular.
_RELATIVE_SHIFT = 1e-15
_ABSOLUTE_SHIFT = 1e-100
# The iteration stops when each step is within this relative tolerance plus this absolute one.
_CONVERGED = 1e-8
_ROUNDING = 1e-15
# Where g is not concave, I falls by at most this fraction in a step, lest it pass over a root.
_CAUTIOUS_FALL = 0.2
# A step that overshoots zero by less than this fraction of I is nearing the disease-free point.
_SLIGHT_OVERSHOOT = 0.02
# The trust radius must regrow more slowly than it shrinks, or a cycle could keep it up.
_SHRINKING = 0.5
_REGROWTH = 1.2
# The first step may change I by all of itself. It usually goes down, hence the sign.
_FIRST_RADIUS = -1.0
# It stays above _CONVERGED, so that a step that it has cut never passes for the last.
_LEAST_RADIUS = 1e-6
# The carriers of an outbreak that is too small to change the other compartments.
_FEW = 1e-9
# The descent to the highest root starts with this I in each group: the `high_start`.
_NEARLY_EVERYBODY = 0.98
# Each other compartment starts at this, divided by the number of states in its group.
_SPREAD_OVER_OTHERS = 0.01


class Tangent(NamedTuple):
    """A linearization of ŷ(u): ŷ is `rest` at the `inputs`, and ∂ŷ/∂u is `jacobian`, by columns."""

    inputs: ca.SX
    rest: ca.SX
    jacobian: ca.SX


class RestSolver:
    """Finds the y at which `rates` vanish. They are expressions in the state `y` and the `data`.

    The data are the inputs and the parameters. The other arguments are as in `EpidemicContract`.

    The iteration carries one more unknown, whose own equation holds it at zero in the result. It
    is the trust radius, as a fraction of I, with the sign of the last step.
    """

    def __init__(
        self,
        y: ca.SX,
        data: ca.SX,
        rates: ca.SX,
        infectious: list[int],
        carriers: list[int],
        groups: Sequence[slice],
    ) -> None:
        self._y = y
        self._infectious = infectious
        self._carriers = carriers
        self._groups = groups
        self.high_start = nearly_empty(groups)
        self.high_start[infectious] = _NEARLY_EVERYBODY
        self._signed_radius = ca.SX.sym("radius")
        self._residual = ca.vertcat(rates, self._signed_radius)
        unknowns = ca.vertcat(y, self._signed_radius)
        # With I held fixed the other compartments are stable, so they make safe pivots.
        self._order = [i for i in range(unknowns.numel()) if i not in infectious] + infectious
        self._root = Root(
            unknowns,
            data,
            self._residual,
            factorise=self._factorise,
            advance=self._advance,
            finish=self._finish,
        )

    def __call__(self, start: ca.SX, data: ca.SX) -> ca.SX:
        """Return the state of rest that is reached from `start`, or NaN, as an expression."""
        return self._root(ca.vertcat(start, _FIRST_RADIUS), data)[:-1]

    def predicted_start(self, u: ca.SX, tangent: Tangent) -> ca.SX:
        """Return a start for the inputs u, from a tangent at other inputs.

        The linear prediction is used if the tangent is at an endemic point, and no compartment is
        predicted to halve or to double. Otherwise the result is the `high_start`.
        """
        rest = tangent.rest
        step = ca.reshape(tangent.jacobian, rest.numel(), -1) @ (u - tangent.inputs)
        conditions = ca.vertcat(-step <= rest / 2, step <= rest, rest[self._infectious] > 0)
        return ca.if_else(ca.logic_all(conditions), rest + step, column(self.high_start))

    def highest(self, data: Array) -> Array:
        """Return the state of rest with the highest I, or NaN, for each row of `data`."""
        return self._reached(self.high_start[None], data)

    def lowest(self, data: Array) -> Array:
        """Return where a small outbreak comes to rest, or NaN, for each row of `data`."""
        empty = nearly_empty(self._groups)
        empty[self._carriers] = 0
        disease_free = self._reached(empty[None], data)
        # That solve fails if a flow, such as one in √I, has no derivative at I = 0.
        starts = np.where(np.isnan(disease_free), empty, disease_free)
        starts[:, self._carriers] += _FEW
        return self._reached(starts, data)

    def _reached(self, starts: Array, data: Array) -> Array:
        """Run the iteration in numbers, from one row of `starts` or from one for each case."""
        unknowns = np.full((len(data), self._residual.numel()), _FIRST_RADIUS)
        unknowns[:, :-1] = starts
        roots, _ = evaluate(self._root.iterate, unknowns, data)
        return roots[:, :-1]

    def _regularised(self, jacobian: ca.SX, switch: Scalar) -> ca.SX:
        """Return the Jacobian with its diagonal lowered if `switch` is 1, and as it is if 0."""
        # A compartment that nobody leaves, or an input at the very threshold, makes it singular.
        shift = _RELATIVE_SHIFT * ca.norm_1(ca.diag(jacobian)[:-1]) + _ABSOLUTE_SHIFT
        return jacobian - switch * shift * ca.SX.eye(jacobian.size1())

    def _factorise(self, jacobian: ca.SX, switch: Scalar) -> Factors:
        return factorise(self._regularised(jacobian, switch), self._order)

    def _advance(self, jacobian: ca.SX) -> tuple[ca.SX, ca.SX]:
        """Return the unknowns after one step, and whether the present ones have converged."""
        factors = factorise(self._regularised(jacobian, 1), self._order, negative=self._carriers)
        is_repelling = ca.mmax(factors.pivots[self._carriers]) > 0
        radius = ca.fabs(self._signed_radius)

        def limit(row: int, change: ca.SX) -> ca.SX:
            if row not in self._infectious:
                return change
            return _limited(change, self._y[row], radius, is_repelling)

        step = factors.solve(-self._residual, limit)[:-1]
        change = ca.sum1(step[self._infectious])
        next_radius = _updated_radius(radius, turns_back=self._signed_radius * change < 0)
        successor = ca.vertcat(self._y + step, ca.if_else(change > 0, next_radius, -next_radius))
        return successor, self._has_converged(step, is_repelling)

    def _has_converged(self, step: ca.SX, is_repelling: ca.SX) -> ca.SX:
        is_small = ca.logic_all(ca.fabs(step) <= _CONVERGED * ca.fabs(self._y) + _ROUNDING)
        # Beside a repelling disease-free point a step is tiny, and yet as large as I itself.
        carriers = ca.norm_1(self._y[self._carriers])
        is_settled = ca.norm_1(step[self._carriers]) <= _CONVERGED * carriers
        return ca.logic_and(is_small, ca.logic_or(ca.logic_not(is_repelling), is_settled))

    def _finish(self, unknowns: ca.SX) -> ca.SX:
        """Return NaN for an impossible state, and exact zeros where the disease has died out."""
        rest = unknowns[:-1]
        has_died_out = ca.sum1(rest[self._infectious]) < _NOBODY
        cleaned = ca.if_else(ca.logic_and(has_died_out, rest < _NEARLY_EMPTY), 0, rest)
        return ca.vertcat(ca.if_else(is_possible(rest, self._groups), cleaned, np.nan), 0)


def _updated_radius(radius: ca.SX, turns_back: ca.SX) -> ca.SX:
    smaller = ca.fmax(_SHRINKING * radius, _LEAST_RADIUS)
    larger = ca.fmin(_REGROWTH * radius, 1)
    return ca.if_else(turns_back, smaller, larger)


def _limited(change: ca.SX, I: ca.SX, radius: ca.SX, is_repelling: ca.SX) -> ca.SX:
    """Return Newton's `change` of I, cut to the trust radius and so that I stays positive."""
    overshoot = -(I + change)
    is_convex = ca.logic_or(is_repelling, overshoot > _SLIGHT_OVERSHOOT * I)
    # A slight overshoot is reflected at zero, which keeps the convergence quadratic.
    largest_fall = ca.if_else(is_convex, _CAUTIOUS_FALL * I, I - ca.fmax(overshoot, 0))
    reach = radius * I
    within = ca.fmin(ca.fmax(change, -ca.fmin(largest_fall, reach)), reach)
    # The test against infinity fails only for NaN, which fmin and fmax would hide from the result.
    return ca.if_else(ca.logic_and(I > 0, overshoot <= np.inf), within, change)


def is_possible(y: ca.SX, groups: Sequence[slice]) -> ca.SX:
    """Return 1 if no fraction is negative and no group's sum exceeds 1, but for rounding."""
    totals = ca.vertcat(*(ca.sum1(y[group]) for group in groups))
    return ca.logic_and(ca.mmin(y) > -_RANGE_TOLERANCE, ca.mmax(totals) < 1 + _RANGE_TOLERANCE)


def nearly_empty(groups: Sequence[slice]) -> Array:
    """Return a state with few in each compartment. None is empty, as a flow may divide by one."""
    sizes = [group.stop - group.start for group in groups]
    return _SPREAD_OVER_OTHERS / np.repeat(sizes, sizes)
