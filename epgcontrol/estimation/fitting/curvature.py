"""The normal (Laplace) approximation to the likelihood around a maximum.

With J the Jacobian of the residuals, the covariance of the point is the inverse of J'J. Its
principal axes and their standard errors come from the singular value decomposition of J.
"""

import numpy as np

from epgcontrol.estimation.fitting.likelihood import Likelihood, Solution
from epgcontrol.support.aliases import Array

# An axis with a larger relative standard error than this is unidentified: the data cannot tell it.
_LARGEST_IDENTIFIED_ERROR = 3.0
# A singular value below this share of the largest is the solver's error, and its axis is flat.
_FLAT_SHARE = 1e-6
# An unknown moves along a flat axis if its component of that unit vector is above this.
_PART_OF_FLAT_AXIS = 1e-3
# An axis is named after the unknowns that move at least this share as far as its main one.
_NAMED_SHARE = 0.1


class Curvature:
    """The covariance of the point is root' root. Each row of `root` belongs to one axis."""

    def __init__(self, likelihood: Likelihood, solution: Solution) -> None:
        size = len(solution.point)
        # Errors are made relative. That of a logarithm is so already. Any other is divided by the
        # size of the estimate, or by that of the guess (1, in these coordinates) if that is larger.
        is_logarithm = likelihood.unknowns.is_positive
        self._scales = np.where(is_logarithm, 1, np.maximum(np.abs(solution.point), 1))
        jacobian = likelihood.residuals(solution.point, solution.dispersions).jacobian
        jacobian = jacobian * self._scales

        # With fewer residuals than unknowns, the axes that are left over have no curvature.
        _, singular_values, self._axes = np.linalg.svd(jacobian, full_matrices=len(jacobian) < size)
        singular_values = np.pad(singular_values, (0, size - len(singular_values)))
        self._is_flat = singular_values <= _FLAT_SHARE * singular_values[0]

        # A flat axis gets an error that is huge, but finite.
        inverse_errors = np.where(self._is_flat, 0, singular_values).clip(min=_FLAT_SHARE)
        self._errors = 1 / inverse_errors
        self._is_unidentified = self._errors > _LARGEST_IDENTIFIED_ERROR
        self.root = self._errors[:, None] * self._axes * self._scales
        self.standard_errors = np.linalg.norm(self.root, axis=0)

    @property
    def identified_root(self) -> Array:
        """The rows of `root` for the axes that the data can tell."""
        return self.root[~self._is_unidentified]

    @property
    def unidentified_groups(self) -> list[Array]:
        """For each unidentified axis, the indices of the unknowns that move along it."""
        return [
            np.flatnonzero(np.abs(axis) > _NAMED_SHARE * np.abs(axis).max())
            for axis in self._axes[self._is_unidentified]
        ]

    @property
    def log_volume(self) -> float:
        """The logarithm of the peak's volume, with one fixed width for unidentified axes."""
        widths = np.minimum(self._errors, _LARGEST_IDENTIFIED_ERROR)
        return float(np.log(widths).sum() + np.log(self._scales).sum())

    def is_flat_along(self, index: int) -> bool:
        """Whether this unknown can move, with others, and change no prediction to first order."""
        return bool(np.abs(self._axes[self._is_flat, index]).max(initial=0) > _PART_OF_FLAT_AXIS)

    def covariance_with(self, index: int) -> Array:
        """Return the covariance of each unknown with this one."""
        # A flat axis's huge error would swamp an unknown that hardly moves along it.
        root = self.root if self.is_flat_along(index) else self.root[~self._is_flat]
        return root.T @ root[:, index]

    def unidentified_part(self, step: Array) -> Array:
        """Return the projection of a step on the axes that the data cannot tell."""
        axes = self._axes[self._is_unidentified]
        return self._scales * (axes.T @ (axes @ (step / self._scales)))
