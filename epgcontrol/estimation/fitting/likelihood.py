"""Maximum likelihood by iteratively reweighted least squares, from one start.

For given spreads, the likelihood is greatest where the deviance residuals have the least sum of
squares. So SciPy's least squares and a search for the spreads take turns.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares

from epgcontrol.estimation.fitting.noises import SMALLEST_SCATTER, Noise
from epgcontrol.estimation.fitting.predictions import Predictions
from epgcontrol.support.aliases import Array
from epgcontrol.support.errors import SolverError

_ROUNDS = 12
_MOST_STEPS = 200
# Predictions that differ by less than this share of the data's scale differ by the solver's error.
SOLVER_ERROR = 100 * SMALLEST_SCATTER


@dataclass(frozen=True)
class Summit:
    """Where a climb ended. `means` has the predictions for each output, if there are any."""

    point: Array
    spreads: list[float]
    log_likelihood: float
    is_converged: bool = True
    means: Sequence[Array] = ()

    @property
    def has_failed(self) -> bool:
        return self.log_likelihood == -math.inf


class Likelihood:
    """The likelihood of the measurements, as a function of a point of the unknowns."""

    def __init__(self, predictions: Predictions, noises: Sequence[Noise]) -> None:
        unknowns = predictions.unknowns
        self.predictions = predictions
        self.noises = noises
        self.bounds = np.array([unknowns.point_of(end) for end in unknowns.bounds])
        self.measurement_count = sum(len(noise.seen) for noise in noises)
        self.estimates_spread = any(noise.has_spread for noise in noises)
        self.failure: Exception | None = None

    def residuals(self, point: Array, spreads: Sequence[float]) -> tuple[Array, Array]:
        """The residuals and their Jacobian. They are infinite where the system has no value."""
        try:
            with np.errstate(all="ignore"):
                residuals, jacobian = self._residuals_or_error(point, spreads)
                if np.isfinite(residuals @ residuals + (jacobian**2).sum()):
                    return residuals, jacobian
        except (SolverError, ValueError) as error:
            self.failure = error
        count = self.measurement_count
        return np.full(count, np.inf), np.zeros((count, len(point)))

    def _residuals_or_error(self, point: Array, spreads: Sequence[float]) -> tuple[Array, Array]:
        residuals = []
        jacobians = []
        for noise, rows, spread in zip(
            self.noises, self.predictions(point)[0], spreads, strict=True
        ):
            output_residuals, by_means = noise.residuals(rows[0], spread)
            residuals.append(output_residuals)
            jacobians.append((rows[1:] * by_means).T)
        return np.concatenate(residuals), np.vstack(jacobians)

    def climb(
        self,
        start: Array,
        spreads: list[float],
        fixed: int | None = None,
        rounds: int = _ROUNDS,
        tolerance: float = 1e-9,
    ) -> Summit:
        """The nearest maximum within the bounds, with one unknown `fixed` if that is given."""
        summit = Summit(start.clip(*self.bounds), spreads, -math.inf, False)
        if not np.isfinite(self.residuals(summit.point, spreads)[0]).all():
            return summit
        is_free = np.arange(len(start)) != fixed
        for _ in range(rounds):
            previous = summit
            summit = self._with_best_spreads(*self._least_squares(previous, is_free, tolerance))
            gain = summit.log_likelihood - previous.log_likelihood
            if gain < 1e3 * tolerance or not self.estimates_spread:
                break
        return summit

    def _least_squares(self, start: Summit, is_free: Array, tolerance: float) -> tuple[Array, bool]:
        """The best point for the start's spreads, and whether the search converged."""
        if not is_free.any():
            return start.point, True

        def moved_by(step: Array) -> Array:
            point = start.point.copy()
            point[is_free] += step
            return point

        # The search runs from zero, which makes its first step one of about a factor e.
        with np.errstate(all="ignore"):
            result = least_squares(
                lambda step: self.residuals(moved_by(step), start.spreads)[0],
                np.zeros(is_free.sum()),
                lambda step: self.residuals(moved_by(step), start.spreads)[1][:, is_free],
                tuple((self.bounds - start.point)[:, is_free]),
                "dogbox" if np.isfinite(self.bounds).any() else "trf",
                ftol=tolerance,
                xtol=1e-9,
                max_nfev=_MOST_STEPS,
            )
        return moved_by(result.x), result.status > 0

    def _with_best_spreads(self, point: Array, is_converged: bool) -> Summit:
        means = [rows[0].copy() for rows in self.predictions(point)[0]]
        spreads = []
        log_likelihood = 0.0
        for noise, mean in zip(self.noises, means, strict=True):
            spread = noise.best_spread(mean)
            spreads.append(spread)
            log_likelihood += noise.log_likelihood(mean, spread)
        return Summit(point, spreads, log_likelihood, is_converged, means)

    def drop(self, higher: Summit, lower: Summit, resolution: float = SOLVER_ERROR) -> float:
        """How far the log-likelihood falls between two summits; 0 if they predict the same.

        With data that have no noise, the solver's error alone moves the log-likelihood by tens. So
        predictions are the same if they differ by less than `resolution` times the data's scale.
        """
        if lower.has_failed:
            return math.inf
        for noise, first, second in zip(self.noises, higher.means, lower.means, strict=True):
            with np.errstate(all="ignore"):
                gaps = (
                    noise.residuals(first, noise.first_spread)[0]
                    - noise.residuals(second, noise.first_spread)[0]
                )
            if not np.abs(gaps).max() < resolution:
                return higher.log_likelihood - lower.log_likelihood
        return 0.0
