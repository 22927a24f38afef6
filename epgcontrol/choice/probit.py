"""Correlated normal noise.

Each share is the probability of an orthant. Plackett's identity (Biometrika 41, 1954) reduces an
orthant to integrals along the correlation, of orthants two dimensions smaller. These integrands
are smooth, so a few Gauss-Legendre nodes give a deterministic and differentiable result.
By Stein's lemma W(p) = p'C(p) + tr(Σ ∇C(p)), up to a constant.
"""

from __future__ import annotations

import math
from itertools import combinations

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from epgcontrol.choice.random_utility import RandomUtility
from epgcontrol.support.aliases import Array
from epgcontrol.support.immutable import read_only
from epgcontrol.support.text import show
from epgcontrol.support.validation import as_array
from epgcontrol.symbolic.expressions.evaluation import evaluate
from epgcontrol.symbolic.tracing.entry_points import interruptible

MAX_PROBIT_STRATEGIES = 6
_NODE_COUNTS = (8, 12, 16, 24, 32, 48)
_AIM, _WORST_ACCEPTED = 1e-10, 1e-5


class Probit(RandomUtility):
    """Each agent adds mu times one draw of N(0, covariance) to the payoffs, and takes the largest.

    Parameters
    ----------
    covariance : array_like
        Symmetric and positive semidefinite, for 2 to 6 strategies. No difference between the
        strategies' noises may be certain.
    mu : float, optional
        The noise scale, which multiplies the standard deviations.

    Attributes
    ----------
    accuracy : float
        The error of the shares, estimated for this covariance by refining the quadrature.
        It is 1e-9 unless the covariance is nearly singular.

    Examples
    --------
    >>> import epgcontrol as epg
    >>> epg.Probit([[1, 0.5], [0.5, 1]])([1, 0]).round(3)
    array([0.841, 0.159])
    """

    @interruptible
    def __init__(self, covariance: ArrayLike, mu: float = 1) -> None:
        super().__init__(mu)
        self.covariance = _checked(covariance)
        count = len(self.covariance)
        differences = _differences(count, 0)
        self.spread = math.sqrt(np.diag(differences @ self.covariance @ differences.T).mean() / 2)
        payoffs = ca.MX.sym("p", count)
        trials = np.random.default_rng(0).normal(size=(24, count))
        trials *= self.spread * np.geomspace(0.01, 3, 24)[:, None]

        def results(nodes: int) -> Array:
            return evaluate(ca.Function("C", [payoffs], [self._orthants(payoffs, nodes)]), trials)[
                0
            ]

        finest = results(67)
        for self._nodes in _NODE_COUNTS:
            if (error := float(np.abs(results(self._nodes) - finest).max())) < _AIM:
                break
        self.accuracy = 10 * max(_AIM, error)
        if not self.accuracy <= _WORST_ACCEPTED:
            raise ValueError(
                f"covariance = {show(self.covariance)} is so nearly singular that the shares would "
                f"be off by {self.accuracy:.1g}; add a little to its diagonal."
            )

    def _orthants(self, payoffs: ca.MX, nodes: int) -> ca.MX:
        count = len(self.covariance)
        differences = np.array([_differences(count, index) for index in range(count)])
        limits = [ca.DM(differences[:, k]) @ payoffs for k in range(count - 1)]
        return _orthant(limits, differences @ self.covariance @ differences.mT, nodes)

    def shares_and_potential(self, payoffs: ca.MX) -> tuple[ca.MX, ca.MX]:
        if payoffs.numel() != len(self.covariance):
            raise ValueError(
                f"covariance is for {len(self.covariance)} strategies, not {payoffs.numel()}; "
                "give it a row and a column for each."
            )
        orthants = self._orthants(payoffs, self._nodes)
        shares = ca.fmax(orthants, 0) / ca.sum1(ca.fmax(orthants, 0))
        slopes = ca.jacobian(orthants, payoffs, {"allow_reverse": False})
        return shares, ca.dot(payoffs, shares) + ca.dot(ca.DM(self.covariance), slopes)

    def __repr__(self) -> str:
        return f"Probit({show(self.covariance)}, mu={self.mu:g})"


def _differences(count: int, index: int) -> Array:
    """The matrix that subtracts each other entry from entry `index`."""
    identity = np.eye(count)
    return identity[index] - np.delete(identity, index, axis=0)


def _orthant(limits: list[ca.MX], covariances: Array, nodes: int) -> ca.MX:
    """P(Z ≤ limits) for a batch of normal vectors; `limits` has one column for each dimension."""
    batch, size = len(covariances), len(limits)
    deviations = np.sqrt(np.diagonal(covariances, axis1=1, axis2=2))
    correlations = covariances / deviations[:, :, None] / deviations[:, None, :]
    limits = [
        limit / ca.DM(deviation) for limit, deviation in zip(limits, deviations.T, strict=True)
    ]
    total = math.prod([(1 + ca.erf(limit / math.sqrt(2))) / 2 for limit in limits], start=ca.MX(1))
    abscissae, weights = np.polynomial.legendre.leggauss(nodes)
    # Nodes crowd toward full correlation, where the density sharpens.
    roots = (abscissae + 1) / 2
    along, weights = 1 - roots**3, 1.5 * roots**2 * weights
    path = np.eye(size) + along[:, None, None, None] * (correlations - np.eye(size))
    path = path.reshape(nodes * batch, size, size)
    limits = [ca.repmat(limit, nodes, 1) for limit in limits]
    for i, j in combinations(range(size), 2):
        rho, rest = path[:, i, j], [k for k in range(size) if k not in (i, j)]
        square = limits[i] ** 2 - ca.DM(2 * rho) * limits[i] * limits[j] + limits[j] ** 2
        term = ca.exp(square * ca.DM(-0.5 / (1 - rho**2)))
        if rest:
            cross = path[:, rest][:, :, [i, j]]
            gains = cross @ np.linalg.inv(path[:, [i, j]][:, :, [i, j]])
            given = [
                limits[k] - ca.DM(gain[:, 0]) * limits[i] - ca.DM(gain[:, 1]) * limits[j]
                for k, gain in zip(rest, gains.swapaxes(0, 1), strict=True)
            ]
            term *= _orthant(given, path[:, rest][:, :, rest] - gains @ cross.mT, nodes)
        scale = np.outer(weights, correlations[:, i, j]).ravel() / (2 * np.pi * np.sqrt(1 - rho**2))
        total += ca.sum2(ca.reshape(ca.DM(scale) * term, batch, nodes))
    return total


def _checked(covariance: ArrayLike) -> Array:
    matrix = as_array("covariance", covariance)
    if matrix.ndim != 2 or not 2 <= len(matrix) == matrix.shape[1] <= MAX_PROBIT_STRATEGIES:
        raise ValueError(
            f"covariance has shape {matrix.shape}; pass a square matrix for 2 to "
            f"{MAX_PROBIT_STRATEGIES} strategies."
        )
    slack = 1e-10 * np.abs(matrix).max()
    if np.abs(matrix - matrix.T).max() > slack or np.linalg.eigvalsh(matrix)[0] < -slack:
        raise ValueError(
            f"covariance = {show(matrix)} is no covariance; pass a symmetric, positive "
            "semidefinite matrix."
        )
    differences = _differences(len(matrix), 0)
    if np.linalg.eigvalsh(differences @ matrix @ differences.T)[0] <= slack:
        raise ValueError(
            f"covariance = {show(matrix)} leaves a difference between payoffs without noise; "
            "add a little to its diagonal."
        )
    return read_only((matrix + matrix.T) / 2)
