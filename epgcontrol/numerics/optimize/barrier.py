"""A primal log-barrier method, which finds a local maximum without leaving the feasible set.

For ever smaller weights, damped Newton steps maximise  objective / weight + Σ ln(slack).  That is
called centring, and its result is within the duality gap, weight · (number of logarithms), of the
maximum (Boyd and Vandenberghe, Convex Optimization, section 11.3).

A level set of a storage can be a thin, curved tube, and the storage has no value far outside it.
IPOPT steps out of such a tube and does not find its way back.

The boundary of each inequality is called a *wall*: the linear ones are flat, and one is curved.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from epgcontrol.numerics.optimize.newton import DampedNewton, Stop
from epgcontrol.support.aliases import Array
from epgcontrol.support.errors import SolverError

# Duality gaps, as shares of how far the objective is expected to rise.
_FIRST_GAP = 1e-1
_FINAL_GAP = 5e-8
# Once the gap is below this, the search may stop because its estimate is below a known maximum.
_TRUSTED_GAP = 1e-2
# A wider gap is easier to centre for. If even one wider than this fails, the search gives up.
_WIDEST_GAP = 5

_MAX_NEWTON_STEPS = 3000
_MAX_LINE_SEARCH_TRIALS = 40
# Armijo's condition: a step must gain this share of what the gradient promises.
_SUFFICIENT_GAIN = 1e-2
# A point is centred once a full step promises less than this gain in the merit.
_CENTRED_GAIN = 1e-3
# If the line search fails, this looser test decides.
_NEARLY_CENTRED_GAIN = 0.3
# The spine is differenced over this share of a step. Shorter trials are not bent.
_SPINE_DIFFERENCE = 1e-3
# Eigenvalues of the Hessian below this share of the largest are rounding error.
_EIGENVALUE_FLOOR = 1e-15


@dataclass(frozen=True)
class BarrierProblem:
    """Maximise f subject to g < level, rows @ point < limits, and a fixed conserved @ point.

    `values` gives (f, g) at a point, and `derivatives` their two gradients and two Hessians.
    `spine` maps a point to the centre line of the tube. Each step is bent as much as that line
    bends, so that it stays in the tube.
    """

    values: Callable[[Array], Array]
    derivatives: Callable[[Array], tuple[Array, Array]]
    spine: Callable[[Array], Array]
    level: float
    rows: Array
    limits: Array
    conserved: Array

    def is_inside(self, point: Array) -> bool:
        """Say whether a point meets every inequality strictly, as a start has to."""
        return bool(np.isfinite(self.merit(point, weight=1.0)))

    def merit(self, point: Array, weight: float) -> float:
        """Return f / weight plus the logarithmic barrier, or −∞ outside the feasible set."""
        linear_slacks = self.limits - self.rows @ point
        if not (linear_slacks > 0).all():
            return -np.inf
        objective, constraint = self.values(point)
        if not (constraint < self.level and np.isfinite(objective)):
            return -np.inf
        # The curved wall counts as much as all the flat ones, which keeps the path off it.
        curved_barrier = len(linear_slacks) * np.log(self.level - constraint)
        barrier = curved_barrier + np.log(linear_slacks).sum()
        return float(objective / weight + barrier)

    def maximise(
        self, point: Array, base: float, span: float, beaten: float = -np.inf
    ) -> tuple[float, Array]:
        """Return a number just above a local maximum of f, and a point near that maximum.

        The search starts from `point`, which is strictly feasible. `span` is how far f is expected
        to rise above `base`. `beaten` is a value of f that is already known to be reached, and the
        search ends early once this maximum is plainly below it.
        """
        # There is one for each flat wall, and the curved wall counts as many again.
        logarithm_count = 2 * len(self.limits)
        gap = _FIRST_GAP
        upper_estimate = np.inf
        while gap >= _FINAL_GAP:
            if gap < _TRUSTED_GAP and upper_estimate < beaten:
                break
            point, is_centred = _Centring(self, gap * span / logarithm_count).centre(point)
            objective = float(self.values(point)[0])
            if is_centred:  # At the centre, the maximum is within the gap.
                upper_estimate = objective + 2 * gap * span
            elif upper_estimate < np.inf:
                break  # Rounding ends the progress here, and the last estimate stands.
            elif gap > _WIDEST_GAP:
                raise SolverError(
                    "the search for the bound stalled, as it can where a reward or a storage has a "
                    "kink in another state than I; smooth that kink."
                )
            if objective - base > 2 * span:
                span = objective - base  # It was underestimated, so this gap is tried again.
            elif is_centred:
                gap *= 0.1
            else:
                gap *= 10
        return max(upper_estimate, objective), point


class _Iterate(NamedTuple):
    point: Array
    merit: float


class _Step(NamedTuple):
    """A Newton step, and the spine and its derivative along the step at the step's start.

    `promised_gain` is the merit's derivative along the step: the square of the Newton decrement.
    """

    direction: Array
    promised_gain: float
    spine: Array
    spine_tangent: Array


class _Centring(DampedNewton[_Iterate, _Step]):
    """The damped Newton iteration that maximises a problem's merit, for one weight."""

    def __init__(self, problem: BarrierProblem, weight: float) -> None:
        self._problem = problem
        self._weight = weight

    def centre(self, point: Array) -> tuple[Array, bool]:
        """Return the point reached from `point`, and whether it is the centre."""
        start = _Iterate(point, self._problem.merit(point, self._weight))
        end, stop, last_step = self.solve(start, _MAX_NEWTON_STEPS)
        if stop is Stop.STALLED and last_step is not None:
            return end.point, last_step.promised_gain < _NEARLY_CENTRED_GAIN
        return end.point, stop is Stop.CONVERGED

    def newton_step(self, iterate: _Iterate) -> _Step | Stop:
        point = iterate.point
        gradient, negative_hessian = self._merit_derivatives(point)
        if not np.isfinite(negative_hessian).all():
            raise SolverError("the search for the bound met a storage without finite derivatives.")
        direction = _uphill_direction(gradient, negative_hessian, self._problem.conserved)
        promised_gain = float(gradient @ direction)
        if promised_gain < _CENTRED_GAIN:
            return Stop.CONVERGED
        spine = self._problem.spine
        nudge = _SPINE_DIFFERENCE * direction
        spine_tangent = (spine(point + nudge) - spine(point - nudge)) / (2 * _SPINE_DIFFERENCE)
        return _Step(direction, promised_gain, spine(point), spine_tangent)

    def try_step(self, iterate: _Iterate, step: _Step, length: float) -> _Iterate | None:
        trial = iterate.point + length * step.direction
        if length > _SPINE_DIFFERENCE:
            # Bend the step by as much as the spine has left its tangent.
            trial += self._problem.spine(trial) - step.spine - length * step.spine_tangent
        merit = self._problem.merit(trial, self._weight)
        if merit > iterate.merit + _SUFFICIENT_GAIN * length * step.promised_gain:
            return _Iterate(trial, merit)
        return None

    def max_trials(self, step: _Step) -> int:
        return _MAX_LINE_SEARCH_TRIALS

    def _merit_derivatives(self, point: Array) -> tuple[Array, Array]:
        """Return the gradient of the merit, and its Hessian with the sign reversed."""
        problem = self._problem
        gradients, hessians = problem.derivatives(point)
        objective_gradient, constraint_gradient = gradients
        objective_hessian, constraint_hessian = hessians
        curved_slack = problem.level - problem.values(point)[1]
        linear_slacks = problem.limits - problem.rows @ point
        wall_count = len(linear_slacks)

        # The gradients of −ln(slack): a row for each flat wall, and one for the curved wall.
        flat = problem.rows / linear_slacks[:, None]
        curved = constraint_gradient / curved_slack
        gradient = objective_gradient / self._weight - flat.sum(axis=0) - wall_count * curved
        curved_hessian = np.outer(curved, curved) + constraint_hessian / curved_slack
        barrier_hessian = flat.T @ flat + wall_count * curved_hessian
        return gradient, barrier_hessian - objective_hessian / self._weight


def _uphill_direction(gradient: Array, negative_hessian: Array, conserved: Array) -> Array:
    """Return the Newton step within the null space of `conserved`, modified so that it rises."""
    # Scaling the Hessian to a unit diagonal takes the states' units out of its eigenvalues.
    scales = np.maximum(np.abs(np.diag(negative_hessian)), 1e-300) ** -0.5
    _, _, singular_vectors = np.linalg.svd(conserved * scales)
    null_space = singular_vectors[len(conserved) :] * scales
    eigenvalues, eigenvectors = np.linalg.eigh(null_space @ negative_hessian @ null_space.T)
    # Taking absolute values turns a saddle's downhill directions uphill.
    curvatures = np.abs(eigenvalues)
    curvatures = np.maximum(curvatures, _EIGENVALUE_FLOOR * curvatures.max())
    components = eigenvectors.T @ null_space @ gradient / curvatures
    return null_space.T @ eigenvectors @ components
