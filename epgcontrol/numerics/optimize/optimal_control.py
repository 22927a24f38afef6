"""A finite-horizon optimal control problem with soft constraints, which `sqp` solves.

A non-negative input is to be chosen for each of the first periods, which are called free. Fixed
inputs, the tail, follow them. The cost is the sum of the free periods' mean running costs. The
constraints should be at most zero along the whole path, so the tail acts as a terminal constraint.

A plan is judged by an exact penalty function, its merit, of which less is better:

    merit = cost + Σ penalty · violation.

The sum is over the constraints and the stages. Each free period is a stage, and the whole tail is
one more. A violation is the most by which a constraint exceeds zero in a stage. With penalties high
enough, constraints that can be met are met, and the others are violated as little as possible.
"""

from dataclasses import dataclass

import numpy as np

from epgcontrol.numerics.ode.shooting import Path, Shooting
from epgcontrol.support.aliases import Array

# The tail must keep its constraints this far below zero. Without room to spare, the next plan would
# need the tail's extreme inputs exactly, and the least error would change its cost a great deal.
_TAIL_ROOM = 2e-3


@dataclass(frozen=True)
class Plan:
    """A row of `inputs` for each free period, and what follows from them.

    `constraints` is indexed by period, node and constraint. Unlike the path's, it includes the
    tail's room, and is minus infinity where a constraint is not enforced. `is_optimal` says that
    the plan is known to be a local optimum.
    """

    inputs: Array
    path: Path
    cost: float
    constraints: Array
    is_optimal: bool = False

    def merit(self, penalties: Array) -> float:
        """Return the cost plus the penalised violations, or infinity if that is not a number."""
        merit = self.cost + total_violations(self.constraints, len(self.inputs)) @ penalties
        return float(merit) if np.isfinite(merit) else np.inf


def total_violations(constraints: Array, free_periods: int) -> Array:
    """Return each constraint's violation, summed over the stages."""
    by_period = constraints.max(axis=1, initial=0)
    in_tail = by_period[free_periods:].max(axis=0, initial=0)
    return np.vstack([by_period[:free_periods], in_tail]).sum(axis=0)


@dataclass(frozen=True)
class ControlProblem:
    """The problem from the state `start`. Its inputs and its cost should be scaled to about 1.

    `data` are the constants of the `shooting`, and `period` is the length of each period. `tail`
    has a row of inputs for each period after the free ones. `is_enforced` is indexed by period,
    node and constraint, so its shape also sets the number of steps. `penalties` has one entry for
    each constraint.
    """

    shooting: Shooting
    start: Array
    data: Array
    period: float
    tail: Array
    is_enforced: Array
    penalties: Array

    @property
    def steps(self) -> int:
        """The number of steps in a period."""
        return self.is_enforced.shape[1] - 1

    @property
    def node_weights(self) -> Array:
        """The weights of a period's nodes that give the mean over it, by the trapezoid rule."""
        weights = np.ones(self.steps + 1)
        weights[[0, -1]] = 0.5
        return weights / weights.sum()

    def plan_with(self, inputs: Array) -> Plan:
        """Simulate the free periods under these inputs, and then the tail."""
        free_periods = len(inputs)
        all_inputs = np.vstack([inputs, self.tail])
        lengths = np.full(len(all_inputs), self.period)
        path = self.shooting.path(self.start, all_inputs, lengths, self.steps, self.data)

        cost = (path.running_cost[:free_periods] @ self.node_weights).sum()
        constraints = np.where(self.is_enforced, path.constraints, -np.inf)
        constraints[free_periods:] += _TAIL_ROOM
        return Plan(inputs, path, float(cost), constraints)
