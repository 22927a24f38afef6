"""Inequalities as expressions, and by how much a point violates them.

An inequality is written as excess ≤ 0. Its violation at a point is the excess, less its rounding
error, as a fraction of the size of the terms that the excess was summed from. So the violation
does not depend on units, and terms that nearly cancel do not refute a true inequality.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import casadi as ca
import numpy as np

from epgcontrol.support.aliases import Array, Scalar
from epgcontrol.symbolic.expressions.building import function, stack
from epgcontrol.symbolic.expressions.evaluation import evaluate
from epgcontrol.symbolic.expressions.rounding import rounding_error_bound
from epgcontrol.symbolic.systems.compiled import Compiled

# The excess and the size given to a storage that is NaN inside its domain. It is finite, so that
# the point counts as a violation and is not skipped.
UNDEFINED_STORAGE = 1e300

# The bound on a rounding error is only of first order, so it counts this many times.
_ROUNDING_SAFETY_FACTOR = 4
# The accuracy of the finite differences that stand in for the derivatives of untraced code.
_FINITE_DIFFERENCE_ACCURACY = 1e-7
# The tolerance on a violation is this multiple of the accuracy of the equations,
_TOLERANCE_PER_ACCURACY = 1e4
# and at least this.
_LEAST_TOLERANCE = 1e-9
# The relative steps to the nearby points at which the noise of finite differences is sampled.
_JITTER_STEPS = (1e-6, -3e-6, 7e-6)


@dataclass(frozen=True)
class Inequality:
    """The inequality `excess` ≤ 0. `size` is the size of the terms that make up the excess."""

    name: str
    excess: ca.SX
    size: ca.SX


def sum_at_most_zero(name: str, terms: Sequence[ca.SX]) -> Inequality:
    """Return the inequality Σ terms ≤ 0."""
    return Inequality(name, excess=ca.sum1(stack(terms)), size=ca.norm_1(stack(terms)))


def storage_not_negative(
    name: str, storage: ca.SX, is_interior: Scalar, cancelling_size: Scalar = 0
) -> Inequality:
    """Return the inequality storage ≥ 0.

    A storage may be infinite, and it may be NaN on the boundary of its domain. A NaN where
    `is_interior` is true is a violation. `cancelling_size` is the size of the terms that cancel
    where the storage is zero, if that is known.
    """
    is_nan = ca.logic_not(storage <= np.inf)
    is_undefined = ca.logic_and(is_interior, is_nan)
    excess = ca.if_else(is_undefined, UNDEFINED_STORAGE, -storage)
    size = ca.if_else(is_undefined, UNDEFINED_STORAGE, ca.fabs(storage))
    return Inequality(f"{name} ≥ 0", excess=excess, size=size + cancelling_size)


def excesses_and_sizes(inequalities: Sequence[Inequality]) -> list[ca.SX]:
    """Return a column of the excesses, and a column of the sizes."""
    excesses = stack([inequality.excess for inequality in inequalities])
    sizes = stack([inequality.size for inequality in inequalities])
    return [excesses, sizes]


class Measurements(NamedTuple):
    """Three arrays, each with a row for each point and a column for each inequality."""

    excess: Array
    size: Array
    rounding_error: Array

    def violations(self, size_floors: Array) -> Array:
        """Return each excess as a fraction of its size, or minus infinity if that is unknown.

        `size_floors` has an amount for each inequality, which is added to its sizes.
        """
        with np.errstate(all="ignore"):
            certain_excess = self.excess - _ROUNDING_SAFETY_FACTOR * self.rounding_error
            violations = certain_excess / (self.size + size_floors)
        return np.where(np.isfinite(violations), violations, -np.inf)


@dataclass(frozen=True)
class CompiledInequalities:
    """Several inequalities, ready to be evaluated at many points.

    Attributes
    ----------
    names
        The inequalities, as they are printed.
    function
        From a point and the `parameter_values` to the `excesses_and_sizes`.
    has_untraced_code
        Whether the function calls Python code, whose derivatives are finite differences.
    accuracy
        How far the computed equations may be from the true ones, apart from rounding.
    """

    names: Sequence[str]
    function: ca.Function
    parameter_values: Array
    has_untraced_code: bool
    accuracy: float

    @property
    def tolerance(self) -> float:
        """The violation up to which an inequality holds."""
        accuracy = _FINITE_DIFFERENCE_ACCURACY if self.has_untraced_code else self.accuracy
        return max(_LEAST_TOLERANCE, _TOLERANCE_PER_ACCURACY * accuracy)

    def measure(self, points: Array) -> Measurements:
        """Evaluate the inequalities at each row of `points`.

        Rounding errors are costly to bound, so they are left at zero for the points at which every
        excess is under a tenth of the tolerance.
        """
        excess, size = evaluate(self.function, points, self.parameter_values)
        errors = np.zeros_like(excess)
        suspects = np.flatnonzero((excess > self.tolerance / 10 * size).any(axis=1))
        if suspects.size:
            errors[suspects] = self._rounding_errors(points[suspects], excess[suspects])
        return Measurements(excess=excess, size=size, rounding_error=errors)

    @cached_property
    def _rounding_bound(self) -> ca.Function:
        return rounding_error_bound(self.function)

    def _rounding_errors(self, points: Array, excess: Array) -> Array:
        """Bound the error of each `excess`, which was computed at `points`."""
        errors, may_overflow = evaluate(self._rounding_bound, points, self.parameter_values)
        if self.has_untraced_code:
            for step in _JITTER_STEPS:
                errors = np.maximum(errors, self._change_under_jitter(points, excess, step))
        # A storage that is NaN because of an overflow is no fault. Untraced code does not report
        # an overflow, so it gets the benefit of the doubt.
        is_excused = (excess >= UNDEFINED_STORAGE) & ((may_overflow > 0) | self.has_untraced_code)
        return errors + np.where(is_excused, np.inf, 0)

    def _change_under_jitter(self, points: Array, excess: Array, step: float) -> Array:
        """Return how much each excess changes when its point moves by the relative `step`.

        The error of a finite difference shows in how it varies between close points.
        """
        irregular_direction = np.cos(np.arange(points.shape[1]) / step)
        nearby_points = points * (1 + step * irregular_direction)
        with np.errstate(invalid="ignore"):
            nearby_excess, _ = evaluate(self.function, nearby_points, self.parameter_values)
            return np.abs(nearby_excess - excess)


def compile_for_block(
    block: Compiled, variables: ca.SX, inequalities: Sequence[Inequality], accuracy: float
) -> CompiledInequalities:
    """Compile inequalities whose symbols are the `variables` and the parameters of a block."""
    arguments = [variables, block.model.symbols.parameters]
    return CompiledInequalities(
        names=[inequality.name for inequality in inequalities],
        function=function("passivity", arguments, excesses_and_sizes(inequalities)),
        parameter_values=block.values,
        has_untraced_code=block.model.numeric,
        accuracy=accuracy,
    )
