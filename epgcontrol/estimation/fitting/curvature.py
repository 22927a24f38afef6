"""The normal (Laplace) approximation to the likelihood around a summit.

With J the Jacobian of the residuals, the covariance of the point is the inverse of J'J. Its
principal axes and their standard errors come from the singular value decomposition of J.
"""

import numpy as np

from epgcontrol.estimation.fitting.likelihood import Likelihood, Summit
from epgcontrol.support.aliases import Array

# An axis with a larger relative standard error than this is one that the data cannot tell.
_LARGEST_TOLD_ERROR = 3.0
# A singular value below this share of the largest is the solver's error, and its axis is flat.
_FLAT = 1e-6
# An unknown moves along a flat axis if it makes up this much of it.
_PART_OF_FLAT_AXIS = 1e-3
# An axis is named after the unknowns that move at least this share as far as its main one.
_NAMED_SHARE = 0.1


class Curvature:
    """The covariance of the point is root' root. Each row of `root` belongs to one axis."""

    def __init__(self, likelihood: Likelihood, summit: Summit) -> None:
        size = len(summit.point)
        # Errors are relative: to the estimate, or to the guess if an estimate of any sign is less.
        is_logarithm = likelihood.predictions.unknowns.is_positive
        self._scales = np.where(is_logarithm, 1, np.maximum(np.abs(summit.point), 1))
        jacobian = likelihood.residuals(summit.point, summit.spreads)[1] * self._scales
        _, singular_values, self._axes = np.linalg.svd(jacobian, full_matrices=len(jacobian) < size)
        singular_values = np.pad(singular_values, (0, size - len(singular_values)))
        self._is_flat = singular_values <= _FLAT * singular_values[0]
        self._errors = 1 / np.where(self._is_flat, _FLAT, np.maximum(singular_values, _FLAT))
        self._is_untold = self._errors > _LARGEST_TOLD_ERROR
        self.root = self._errors[:, None] * self._axes * self._scales
        self.standard_errors = np.linalg.norm(self.root, axis=0)

    @property
    def told_root(self) -> Array:
        """The rows of `root` for the axes that the data can tell."""
        return self.root[~self._is_untold]

    @property
    def untold(self) -> list[Array]:
        """For each axis that the data cannot tell, the unknowns that move along it."""
        return [
            np.flatnonzero(np.abs(axis) > _NAMED_SHARE * np.abs(axis).max())
            for axis in self._axes[self._is_untold]
        ]

    @property
    def log_volume(self) -> float:
        """The logarithm of the peak's volume, in which every untold axis is equally wide."""
        widths = np.minimum(self._errors, _LARGEST_TOLD_ERROR)
        return float(np.log(widths).sum() + np.log(self._scales).sum())

    def is_flat_along(self, index: int) -> bool:
        """Whether this unknown can move, with others, and change no prediction to first order."""
        return bool(np.abs(self._axes[self._is_flat, index]).max(initial=0) > _PART_OF_FLAT_AXIS)

    def covariance_with(self, index: int) -> Array:
        """The covariance of each unknown with this one."""
        root = self.root if self.is_flat_along(index) else self.root[~self._is_flat]
        return root.T @ root[:, index]

    def untold_part(self, step: Array) -> Array:
        """The projection of a step on the axes that the data cannot tell."""
        axes = self._axes[self._is_untold]
        return self._scales * (axes.T @ (axes @ (step / self._scales)))
