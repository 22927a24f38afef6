"""Maximum likelihood from one start, by iteratively reweighted least squares.

For fixed dispersions, the likelihood is greatest where the deviance residuals have the least sum of
squares. So SciPy's least squares and a search for the dispersions take turns.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from epgcontrol.estimation.fitting.noises import LEAST_RELATIVE_DEVIATION, Noise
from epgcontrol.estimation.fitting.predictions import Predictions
from epgcontrol.support.aliases import Array
from epgcontrol.support.errors import SolverError

# Predictions that differ by less than this share of the data's scale differ by the solver's error.
SOLVER_ERROR = 100 * LEAST_RELATIVE_DEVIATION
# The limits of one search: its rounds of reweighting, and the evaluations in each.
_MOST_ROUNDS = 12
_MOST_EVALUATIONS = 200
# Least squares stops at these relative changes in the sum of squares, and in the point.
_COST_TOLERANCE = 1e-9
_STEP_TOLERANCE = 1e-9
# The rounds stop when the log-likelihood gains less than this times the sum of squares' tolerance.
_LEAST_GAIN_RATIO = 1e3


@dataclass(frozen=True)
class Solution:
    """Where one search ended, with each output's dispersion and `means`. A failure has no means."""

    point: Array
    dispersions: list[float]
    log_likelihood: float
    is_converged: bool = True
    means: Sequence[Array] = ()

    @property
    def has_failed(self) -> bool:
        return self.log_likelihood == -math.inf


class Residuals(NamedTuple):
    """The deviance residuals of all outputs, end to end, and their Jacobian by the point."""

    values: Array
    jacobian: Array


class Likelihood:
    """The likelihood of the measurements, as a function of a point of the unknowns.

    `bounds` has the lower and the upper bounds of the point, in two rows. `failure` is the latest
    error that kept the system from giving a prediction.
    """

    def __init__(self, predictions: Predictions, noises: Sequence[Noise]) -> None:
        self.predictions = predictions
        self.unknowns = predictions.unknowns
        self.noises = noises
        self.bounds = np.array([self.unknowns.point_of(row) for row in self.unknowns.bounds])
        self.measurement_count = sum(len(noise.observed) for noise in noises)
        self.estimates_dispersion = any(noise.has_dispersion for noise in noises)
        self.failure: Exception | None = None

    def residuals(self, point: Array, dispersions: Sequence[float]) -> Residuals:
        """Return the residuals, which are infinite where the system has no prediction."""
        try:
            with np.errstate(all="ignore"):
                residuals = self._residuals_or_error(point, dispersions)
                squares = residuals.values @ residuals.values + (residuals.jacobian**2).sum()
                if np.isfinite(squares):
                    return residuals
        except (SolverError, ValueError) as error:
            self.failure = error
        count = self.measurement_count
        return Residuals(np.full(count, np.inf), np.zeros((count, len(point))))

    def _residuals_or_error(self, point: Array, dispersions: Sequence[float]) -> Residuals:
        prediction = self.predictions.at(point)
        values = []
        jacobians = []
        for noise, means, dispersion in zip(
            self.noises, prediction.means, dispersions, strict=True
        ):
            residuals = noise.residuals(means.values, dispersion)
            values.append(residuals.values)
            jacobians.append((means.derivatives * residuals.derivatives).T)
        return Residuals(np.concatenate(values), np.vstack(jacobians))

    def reweighted_least_squares(
        self,
        start: Array,
        dispersions: list[float],
        *,
        fixed_index: int | None = None,
        rounds: int = _MOST_ROUNDS,
        tolerance: float = _COST_TOLERANCE,
    ) -> Solution:
        """Return the local maximum within the bounds that a search from `start` reaches.

        The unknown at `fixed_index`, if there is one, keeps its value.
        """
        solution = Solution(start.clip(*self.bounds), dispersions, -math.inf, is_converged=False)
        if not np.isfinite(self.residuals(solution.point, dispersions).values).all():
            return solution
        is_free = np.arange(len(start)) != fixed_index
        for _ in range(rounds):
            previous = solution
            point, is_converged = self._least_squares(previous, is_free, tolerance)
            solution = self._with_best_dispersions(point, is_converged)
            gain = solution.log_likelihood - previous.log_likelihood
            if gain < _LEAST_GAIN_RATIO * tolerance or not self.estimates_dispersion:
                break
        return solution

    def _least_squares(
        self, start: Solution, is_free: Array, tolerance: float
    ) -> tuple[Array, bool]:
        """Return the best point for the start's dispersions, and whether the search converged."""
        if not is_free.any():
            return start.point, True

        def moved_by(step: Array) -> Array:
            point = start.point.copy()
            point[is_free] += step
            return point

        def residuals_after(step: Array) -> Residuals:
            return self.residuals(moved_by(step), start.dispersions)

        # From x0 = 0, SciPy's first trust region has radius 1: a factor e in a positive unknown.
        with np.errstate(all="ignore"):
            result = least_squares(
                fun=lambda step: residuals_after(step).values,
                x0=np.zeros(is_free.sum()),
                jac=lambda step: residuals_after(step).jacobian[:, is_free],
                bounds=tuple((self.bounds - start.point)[:, is_free]),
                method="dogbox" if np.isfinite(self.bounds).any() else "trf",
                ftol=tolerance,
                xtol=_STEP_TOLERANCE,
                max_nfev=_MOST_EVALUATIONS,
            )
        return moved_by(result.x), result.status > 0

    def _with_best_dispersions(self, point: Array, is_converged: bool) -> Solution:
        means_by_output = [means.values.copy() for means in self.predictions.at(point).means]
        dispersions = []
        log_likelihood = 0.0
        for noise, means in zip(self.noises, means_by_output, strict=True):
            dispersion = noise.best_dispersion(means)
            dispersions.append(dispersion)
            log_likelihood += noise.log_likelihood(means, dispersion)
        return Solution(point, dispersions, log_likelihood, is_converged, means_by_output)

    def drop(self, higher: Solution, lower: Solution, resolution: float = SOLVER_ERROR) -> float:
        """Return how far the log-likelihood falls between two solutions; 0 if they predict alike.

        With data that have no noise, the solver's error alone moves the log-likelihood by tens. So
        predictions are alike if they differ by less than `resolution` times the data's scale.
        """
        if lower.has_failed:
            return math.inf
        for noise, first, second in zip(self.noises, higher.means, lower.means, strict=True):
            with np.errstate(all="ignore"):
                first_residuals = noise.residuals(first, noise.initial_dispersion).values
                second_residuals = noise.residuals(second, noise.initial_dispersion).values
                differences = first_residuals - second_residuals
            if not np.abs(differences).max() < resolution:
                return higher.log_likelihood - lower.log_likelihood
        return 0.0
