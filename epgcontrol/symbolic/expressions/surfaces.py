"""Find points on switching surfaces, the sets on which one of a column of functions is zero.

The method is a damped Newton iteration on one equation in many unknowns. Each step is the shortest
that zeroes the linearization, with every entry measured relative to its own size. It finds a
surface however small the region behind it is, which sampling would not. SciPy's root finders take
one point at a time and as many equations as unknowns; here all the points move at once.
"""

from collections.abc import Callable
from typing import NamedTuple

import casadi as ca
import numpy as np

from epgcontrol.support.aliases import Array
from epgcontrol.symbolic.expressions.building import function, jacobian
from epgcontrol.symbolic.expressions.evaluation import evaluate

_MAX_NEWTON_STEPS = 40
# The iteration leaves a point alone at this relative distance from its surface.
_CONVERGED_DISTANCE = 1e-14
# A point that ends within this relative distance counts as on the surface.
_ACCEPTED_DISTANCE = 1e-12
# The iteration gives up on a point whose Newton step has been damped to this share.
_MIN_STEP_LENGTH = 1e-6
# An entry's scale shrinks with it only to this share of its first size, so that it can cross zero.
_MIN_RELATIVE_SCALE = 1e-3
# Points are repeated until there are at least this many for each surface.
_POINTS_PER_SURFACE = 4
# Between rounds a point steps this far off its surface, relative to its size.
_STEP_OFF = 1e-7


class SurfacePoints(NamedTuple):
    """Rows of `points` on surfaces, and for each a step `across` it, of relative length 1."""

    points: Array
    across: Array

    def moved_across(self, distance: float) -> Array:
        """Return the points at this signed relative distance from their surfaces."""
        return self.points + distance * self.across

    def selected(self, rows: Array) -> "SurfacePoints":
        return SurfacePoints(self.points[rows], self.across[rows])

    @classmethod
    def joined(cls, batches: list["SurfacePoints"]) -> "SurfacePoints":
        return cls(
            points=np.concatenate([batch.points for batch in batches]),
            across=np.concatenate([batch.across for batch in batches]),
        )


class SwitchingSurfaces:
    """The zeros of a column of `switches`, in the space of `variables`.

    Each row of `conserved` is 1 at some entries and 0 at the others. A point that is moved keeps
    the sum of those entries, as shares must.
    """

    def __init__(
        self, switches: ca.SX, variables: ca.SX, conserved: Array | tuple[()] = ()
    ) -> None:
        self._count = switches.numel()
        self._conserved = conserved
        index = ca.SX.sym("index")
        switch = ca.sum1(ca.if_else(index == ca.DM(range(self._count)), switches, 0))
        self._value_and_gradient = function(
            "switch", [variables, index], [switch, jacobian(switch, variables)]
        )

    def explore(
        self, starts: Array, rounds: int, is_inside: Callable[[Array], Array] | None = None
    ) -> SurfacePoints:
        """Move rows of points from one random surface to the next, and return all the arrivals.

        Going on from the last surface gets into corners that several of them cut off. Arrivals for
        which `is_inside` is false are left out.
        """
        generator = np.random.default_rng(0)
        point_count = max(len(starts), _POINTS_PER_SURFACE * self._count)
        points = np.resize(starts, (point_count, starts.shape[1]))
        arrivals = []
        for _ in range(rounds):
            switch_indices = generator.permutation(point_count) % self._count
            projected = self._project(points, switch_indices[:, None])
            has_arrived = np.isfinite(projected.across.sum(axis=1))
            if is_inside is not None:
                has_arrived &= is_inside(projected.points)
            arrivals.append(projected.selected(has_arrived))
            sides = generator.choice([-1, 1], (point_count, 1))
            off_surface = projected.points + _STEP_OFF * sides * projected.across
            points = np.where(has_arrived[:, None], off_surface, points)
        return SurfacePoints.joined(arrivals)

    @np.errstate(all="ignore")
    def _project(self, points: Array, switch_indices: Array) -> SurfacePoints:
        """Move each row onto the surface of its switch. `across` is NaN where that fails."""
        first_sizes = np.where(points == 0, 1.0, np.abs(points))
        values, gradients = evaluate(self._value_and_gradient, points, switch_indices)
        step_lengths = np.ones_like(values)
        for _ in range(_MAX_NEWTON_STEPS):
            scales = np.maximum(np.abs(points), _MIN_RELATIVE_SCALE * first_sizes)
            across = self._steepest_direction(gradients, scales)
            distances = values / (gradients * across).sum(axis=1, keepdims=True)
            is_far = np.abs(distances) > _CONVERGED_DISTANCE
            if not (is_far & (step_lengths > _MIN_STEP_LENGTH)).any():
                break
            trials = points - np.nan_to_num(step_lengths * distances * across)
            trial_values, trial_gradients = evaluate(
                self._value_and_gradient, trials, switch_indices
            )
            is_better = np.abs(trial_values) < np.abs(values)
            points = np.where(is_better, trials, points)
            values = np.where(is_better, trial_values, values)
            gradients = np.where(is_better, trial_gradients, gradients)
            step_lengths = np.where(is_better, np.minimum(2 * step_lengths, 1), step_lengths / 4)
        is_on_surface = np.abs(distances) < _ACCEPTED_DISTANCE
        return SurfacePoints(points, np.where(is_on_surface, across, np.nan))

    def _steepest_direction(self, gradients: Array, scales: Array) -> Array:
        """Return the directions of steepest ascent, in units of `scales`, that keep the sums.

        In each, the entry that is largest relative to its scale is as large as that scale.
        """
        directions = scales**2 * gradients
        rows = np.arange(len(scales))
        for summed in self._conserved:
            weights = scales**2 * summed
            directions -= weights * (directions @ summed / (weights @ summed))[:, None]
            # The largest entry takes up the rounding, so that the sum is kept exactly.
            largest = weights.argmax(axis=1)
            directions[rows, largest] = 0
            directions[rows, largest] = -directions @ summed
        return directions / np.abs(directions / scales).max(axis=1, keepdims=True)
