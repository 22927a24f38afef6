"""Trust-region sequential quadratic programming (SQP), for a `ControlProblem`.

Each iteration minimises a model of the merit, with a quadratic cost and linear constraints, in a
box around the current inputs. Slack variables take up the constraint violations, so this subproblem
always has a solution. A step is accepted if the true merit falls by enough of what the model
predicted. The method is a form of Fletcher's Sℓ₁QP, with a second-order correction (Nocedal and
Wright, Numerical Optimization, 2nd edition, section 18.5).

It is written by hand for speed, since a policy solves such a problem at every decision. On the same
problems, untuned fatrop and IPOPT were over 10 times as slow.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from epgcontrol.numerics.ode.shooting import PathDerivatives
from epgcontrol.numerics.optimize.optimal_control import ControlProblem, Plan, total_violations
from epgcontrol.numerics.optimize.quadratic import solve_quadratic_program
from epgcontrol.support.aliases import Array
from epgcontrol.support.errors import SolverError

MAX_ITERATIONS = 150
# The search ends when the model predicts a smaller reduction than this, relative to the merit.
_TOLERANCE = 1e-4

# The radius of the trust region is the most by which a step may change any input.
_FIRST_RADIUS = 1.0
_MAX_RADIUS = 8.0
# At or below this radius, a step that promises little may only have been held back by the region.
_COLLAPSED_RADIUS = 0.01
# A step that is at least this share of the radius has reached the edge of the region.
_AT_EDGE = 0.99
# The radius is divided by this when a subproblem cannot be solved.
_SHRINK_ON_FAILURE = 4

# The reduction ratio is the fall in the merit, over the fall that the model predicted.
# Above this ratio, a step is accepted.
_ACCEPTABLE_RATIO = 0.02
# Below this ratio, the trust region shrinks.
_POOR_RATIO = 0.2
# Above this ratio, the trust region may grow.
_GOOD_RATIO = 0.6
# Below this ratio, a second-order correction is tried.
_RATIO_TO_CORRECT = 0.7

# The least eigenvalue of the model's Hessian. It keeps the subproblem strictly convex.
_MIN_EIGENVALUE = 1e-3
# A constraint further below zero than this is left out of the model where that saves work.
_FAR_FROM_ACTIVE = -0.5
# A constraint that was left out is taken in if a step would violate it by more than this.
_VIOLATION_TOLERANCE = 1e-5


def locally_optimal_plan(problem: ControlProblem, guess: Array) -> Plan:
    """Search from the inputs `guess` for a local minimum of the merit.

    If the search gets stuck, the result is the best plan that it reached, and its `is_optimal` is
    false. A guess that has no finite merit is returned in the same way.
    """
    plan = problem.plan_with(guess)
    if plan.merit(problem.penalties) == np.inf:
        return plan
    return _Search(problem, plan).run()


def _updated_radius(radius: float, step_length: float, reduction_ratio: float) -> float:
    """Return the radius of the trust region after a step, whether that was accepted or not."""
    if reduction_ratio < _POOR_RATIO:
        return step_length / 3
    if reduction_ratio > _GOOD_RATIO:
        return min(max(radius, 2 * step_length), _MAX_RADIUS)
    return radius


class _Step(NamedTuple):
    """A subproblem's solution: the `change` in the flattened inputs, and the Lagrange multipliers.

    The `multipliers` have the shape of a plan's constraints.
    """

    change: Array
    multipliers: Array

    @property
    def length(self) -> float:
        return np.abs(self.change).max()


class _Search:
    """One run of the method, and what it carries from one iteration to the next.

    The subproblems always use the problem's own penalties. Steps are judged with `_penalties`,
    which follow the multipliers and are at most the problem's.
    """

    def __init__(self, problem: ControlProblem, plan: Plan) -> None:
        self._problem = problem
        self._plan = plan
        self._radius = _FIRST_RADIUS
        self._penalties = np.ones_like(problem.penalties)
        self._multipliers: Array | None = None

    def run(self) -> Plan:
        model = None
        for _ in range(MAX_ITERATIONS):
            if model is None:
                model = _LocalModel(self._problem, self._plan, self._multipliers)
            try:
                step = self._solve_subproblem(model)
                self._update_penalties(step.multipliers)
                merit = self._plan.merit(self._penalties)
                predicted_reduction = merit - model.merit_after(step, self._penalties)
                if predicted_reduction < self._negligible_reduction(merit):
                    return replace(self._plan, is_optimal=not self._has_collapsed(step))
                hoped_for = merit - _RATIO_TO_CORRECT * predicted_reduction
                trial = self._trial_plan(model, step, hoped_for)
            except SolverError:
                self._radius /= _SHRINK_ON_FAILURE
                continue

            reduction_ratio = (merit - trial.merit(self._penalties)) / predicted_reduction
            self._radius = _updated_radius(self._radius, step.length, reduction_ratio)
            if reduction_ratio > _ACCEPTABLE_RATIO:
                self._plan = trial
                self._multipliers = step.multipliers
                model = None
        return self._plan

    def _solve_subproblem(self, model: _LocalModel) -> _Step:
        step = model.best_step(model.constraints, self._radius)
        if self._multipliers is None:
            # The Hessian of the Lagrangian needs multipliers, and these are the first estimate.
            self._multipliers = step.multipliers
            model.update_hessian(step.multipliers)
            step = model.best_step(model.constraints, self._radius)
        return step

    def _update_penalties(self, multipliers: Array) -> None:
        """Set each constraint's penalty to twice the largest sum of its multipliers in any stage.

        A penalty function is exact when its penalties exceed the multipliers. A penalty falls by at
        most half in one update, and never exceeds the problem's.
        """
        free_periods = len(self._plan.inputs)
        by_period = multipliers.sum(axis=1)
        by_stage = np.vstack([by_period[:free_periods], by_period[free_periods:].sum(axis=0)])
        wanted = np.maximum(2 * by_stage.max(axis=0), self._penalties / 2)
        self._penalties = np.minimum(wanted, self._problem.penalties)

    def _negligible_reduction(self, merit: float) -> float:
        """Return the reduction of the current plan's `merit` that is not worth another step."""
        cost = self._plan.cost
        penalised_violations = merit - cost
        return _TOLERANCE * (1 + abs(cost) + penalised_violations / 10)

    def _has_collapsed(self, step: _Step) -> bool:
        """Return whether the trust region has become tiny, and is what limits this step."""
        return self._radius <= _COLLAPSED_RADIUS and step.length >= _AT_EDGE * self._radius

    def _trial_plan(self, model: _LocalModel, step: _Step, hoped_for: float) -> Plan:
        """Return the plan after the step, or after its second-order correction if that is better.

        The correction is tried if the merit is finite but above the one `hoped_for`. It solves the
        subproblem again, allowing for the curvature of the constraints that the step ran into.
        """
        trial = self._plan_after(step)
        trial_merit = trial.merit(self._penalties)
        if hoped_for < trial_merit < np.inf:
            corrected_step = model.best_step(model.constraints_matching(trial, step), self._radius)
            corrected = self._plan_after(corrected_step)
            if corrected.merit(self._penalties) < trial_merit:
                return corrected
        return trial

    def _plan_after(self, step: _Step) -> Plan:
        inputs = self._plan.inputs
        return self._problem.plan_with(inputs + step.change.reshape(inputs.shape))


class _LocalModel:
    """The problem near a plan, with a quadratic cost and linear constraints.

    `constraints` are the plan's, without the last periods of the tail if those are far from active.
    There is a constraint at every node, but few of them matter. Only those in a working set are
    passed to the quadratic program, and that set grows as needed.
    """

    def __init__(self, problem: ControlProblem, plan: Plan, multipliers: Array | None) -> None:
        self._plan = plan
        self._free_periods = len(plan.inputs)
        self._periods = _periods_to_model(plan)
        self._derivatives = PathDerivatives(
            problem.shooting,
            plan.path.points[: self._periods],
            step_length=problem.period / problem.steps,
            free_periods=self._free_periods,
            data=problem.data,
        )

        is_free = np.arange(self._periods) < self._free_periods
        self._cost_weights = np.outer(is_free, problem.node_weights)
        self._cost_gradient = np.tensordot(self._cost_weights, self._derivatives.jacobian[:, :, 0])

        self.constraints = plan.constraints[: self._periods]
        self._constraint_jacobian = self._derivatives.jacobian[:, :, 1:]
        self._working_set = _is_peak(self.constraints) & (self.constraints > _FAR_FROM_ACTIVE)

        # Each constraint has one slack variable for each stage, which all its nodes there share.
        period, _, constraint = np.indices(self.constraints.shape)
        stage = np.minimum(period, self._free_periods)
        self._slack_index = stage * len(problem.penalties) + constraint
        self._slack_penalties = np.tile(problem.penalties, self._free_periods + 1)

        if multipliers is None:
            multipliers = np.zeros(plan.constraints.shape)
        self.update_hessian(multipliers)

    def update_hessian(self, multipliers: Array) -> None:
        """Take the Hessian of the Lagrangian at these multipliers, made positive definite.

        The constraints with a positive multiplier also join the working set.
        """
        multipliers = multipliers[: self._periods]
        self._working_set |= multipliers > 0
        weights = np.concatenate([self._cost_weights[..., None], multipliers], axis=2)
        self._hessian = _positive_definite(self._derivatives.hessian(weights))

    def best_step(self, constraints: Array, radius: float) -> _Step:
        """Minimise the model within the trust region, from these values of the constraints.

        Whenever the solution violates a constraint outside the working set, the worst such nodes
        join it, and the quadratic program is solved again.
        """
        while True:
            step, slacks = self._solve_on_working_set(constraints, radius)
            predicted = constraints + self._constraint_jacobian @ step.change
            violations = predicted - slacks[self._slack_index]
            is_violated = violations > _VIOLATION_TOLERANCE
            is_missing = is_violated & _is_peak(violations) & ~self._working_set
            if not is_missing.any():
                return step
            self._working_set |= is_missing

    def _solve_on_working_set(self, constraints: Array, radius: float) -> tuple[_Step, Array]:
        """Return the step and the slacks that solve the quadratic program.

        Its variables are the change d in the inputs, and then the slacks s ≥ 0. Each constraint c
        of the working set gives a row  c + ∇c · d ≤ s.  A slack costs its penalty times s + s²/2,
        where the square keeps the program strictly convex.
        """
        working_set = self._working_set
        input_count = len(self._cost_gradient)
        slack_count = len(self._slack_penalties)

        hessian = np.diag(np.concatenate([np.zeros(input_count), self._slack_penalties]))
        hessian[:input_count, :input_count] = self._hessian
        slack_columns = -np.eye(slack_count)[self._slack_index[working_set]]
        # No input may become negative.
        lowest_change = np.maximum(-self._plan.inputs.ravel(), -radius)
        solution = solve_quadratic_program(
            hessian=hessian,
            gradient=np.concatenate([self._cost_gradient, self._slack_penalties]),
            rows=np.hstack([self._constraint_jacobian[working_set], slack_columns]),
            ceilings=-constraints[working_set],
            lower=np.concatenate([lowest_change, np.zeros(slack_count)]),
            upper=np.concatenate([np.full(input_count, radius), np.full(slack_count, np.inf)]),
        )

        change = solution.minimiser[:input_count]
        slacks = solution.minimiser[input_count:]
        multipliers = np.zeros(self._plan.constraints.shape)
        multipliers[: self._periods][working_set] = solution.multipliers
        return _Step(change, multipliers), slacks

    def merit_after(self, step: _Step, penalties: Array) -> float:
        """Return the merit that the model predicts after a step."""
        change = step.change
        cost = self._plan.cost + self._cost_gradient @ change + change @ self._hessian @ change / 2
        constraints = self.constraints + self._constraint_jacobian @ change
        return float(cost + total_violations(constraints, self._free_periods) @ penalties)

    def constraints_matching(self, trial: Plan, step: _Step) -> Array:
        """Return the constraints from which the model would have predicted those of the trial."""
        return trial.constraints[: self._periods] - self._constraint_jacobian @ step.change


def _periods_to_model(plan: Plan) -> int:
    """Count the free periods, and the tail's up to the last with a nearly active constraint."""
    is_nearly_active = (plan.constraints > _FAR_FROM_ACTIVE).any(axis=(1, 2))
    last_period = np.flatnonzero(is_nearly_active).max(initial=0)
    return max(len(plan.inputs), last_period + 1)


def _positive_definite(matrix: Array) -> Array:
    """Return a symmetric matrix with its negative eigenvalues reflected, and small ones raised."""
    eigenvalues, eigenvectors = np.linalg.eigh(matrix)
    return (eigenvectors * np.maximum(np.abs(eigenvalues), _MIN_EIGENVALUE)) @ eigenvectors.T


def _is_peak(constraints: Array) -> Array:
    """Mark the nodes at which each constraint has a local maximum within its period."""
    padded = np.pad(constraints, ((0, 0), (1, 1), (0, 0)), constant_values=-np.inf)
    before = padded[:, :-2]
    after = padded[:, 2:]
    return (constraints > before) & (constraints >= after)
