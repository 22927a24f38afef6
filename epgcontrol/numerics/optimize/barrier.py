"""Climb to a local maximum without ever leaving the feasible set.

A level set of a storage can be a thin, curved tube, and the storage has no value far outside it.
IPOPT steps out of such a tube and does not find its way back, so this is a primal barrier
method: damped Newton steps on  objective + weight · Σ ln(slack),  for ever smaller weights.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from epgcontrol.support.aliases import Array
from epgcontrol.support.errors import SolverError

_MAX_STEPS = 3000
_FINAL_GAP = 5e-8


@dataclass(frozen=True)
class Ascent:
    """Maximise f subject to g < level, rows @ point < limits, and a fixed conserved @ point.

    `values` gives (f, g) at a point, and `derivatives` their two gradients and two Hessians.
    `spine` is a function of the point whose curvature the tube follows; steps are bent to match.
    """

    values: Callable[[Array], Array]
    derivatives: Callable[[Array], tuple[Array, Array]]
    spine: Callable[[Array], Array]
    level: float
    rows: Array
    limits: Array
    conserved: Array

    def is_inside(self, point: Array) -> bool:
        return bool(np.isfinite(self._merit(point, 1.0)))

    def climb(
        self, point: Array, base: float, span: float, beaten: float = -np.inf
    ) -> tuple[float, Array]:
        """Return a number just above a local maximum, and a point near it.

        `span` is how far the objective is expected to rise above `base`. The climb ends early once
        it is plain that the maximum is below `beaten`.
        """
        gap, top = 1e-1, np.inf
        while gap >= _FINAL_GAP and not (gap < 1e-2 and top < beaten):
            point, centred = self._centre(point, gap * span / (2 * len(self.limits)))
            value = float(self.values(point)[0])
            if centred:  # At the centre, the maximum is within the gap.
                top = value + 2 * gap * span
            elif top < np.inf:
                break  # Rounding ends the progress here, and the last estimate stands.
            elif gap > 5:
                raise SolverError(
                    "the search for the bound stalled, as it can where a reward or a storage has a "
                    "kink in another state than I; smooth that kink."
                )
            if value - base > 2 * span:
                span = value - base
            else:
                gap *= 0.1 if centred else 10
        return max(top, value), point

    def _merit(self, point: Array, weight: float) -> float:
        slacks = self.limits - self.rows @ point
        if not (slacks > 0).all():
            return -np.inf
        objective, constraint = self.values(point)
        if not (constraint < self.level and np.isfinite(objective)):
            return -np.inf
        # The curved wall counts as much as all the flat ones, which keeps the path off it.
        walls = len(slacks) * np.log(self.level - constraint) + np.log(slacks).sum()
        return float(objective / weight + walls)

    def _centre(self, point: Array, weight: float) -> tuple[Array, bool]:
        merit = self._merit(point, weight)
        for _ in range(_MAX_STEPS):
            step, promised = self._newton_step(point, weight)
            if promised < 1e-3:
                return point, True
            here = self.spine(point)
            tangent = (self.spine(point + 1e-3 * step) - self.spine(point - 1e-3 * step)) / 2e-3
            for length in 0.5 ** np.arange(40):
                trial = point + length * step
                if length > 1e-3:
                    trial += self.spine(trial) - here - length * tangent
                if (better := self._merit(trial, weight)) > merit + 1e-2 * length * promised:
                    point, merit = trial, better
                    break
            else:
                return point, promised < 0.3
        return point, False

    def _newton_step(self, point: Array, weight: float) -> tuple[Array, float]:
        """The step, and the gain that its slope promises."""
        gradients, hessians = self.derivatives(point)
        room = self.level - self.values(point)[1]
        flat = self.rows / (self.limits - self.rows @ point)[:, None]
        curved, count = gradients[1] / room, len(self.limits)
        slope = gradients[0] / weight - flat.sum(axis=0) - count * curved
        curvature = flat.T @ flat + count * (np.outer(curved, curved) + hessians[1] / room)
        curvature -= hessians[0] / weight
        if not np.isfinite(curvature).all():
            raise SolverError("the search for the bound met a storage without finite derivatives.")
        scales = np.maximum(np.abs(np.diag(curvature)), 1e-300) ** -0.5
        basis = np.linalg.svd(self.conserved * scales)[2][len(self.conserved) :] * scales
        sizes, axes = np.linalg.eigh(basis @ curvature @ basis.T)
        # Taking sizes turns a saddle's downhill directions uphill.
        along = axes.T @ basis @ slope / np.maximum(np.abs(sizes), 1e-15 * np.abs(sizes).max())
        step = basis.T @ axes @ along
        return step, float(slope @ step)
