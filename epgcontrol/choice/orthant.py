"""Orthant probabilities of the multivariate normal distribution, by Plackett's reduction.

Plackett's identity (Biometrika 41, 1954) gives the derivative of P(Z ≤ limits) by the correlation
of Z_i and Z_j. It is the density of that pair at its limits, times the probability that the others
are below theirs given that pair: an orthant two dimensions smaller. So an orthant is that of
independent variables, plus integrals along a straight path from no correlation to the true one.

These integrands are smooth, so a few Gauss-Legendre nodes give a deterministic result that CasADi
can differentiate. SciPy's `multivariate_normal.cdf` gives only numbers, and in more than two
dimensions they are randomised estimates.
"""

import math
from itertools import combinations

import casadi as ca
import numpy as np

from epgcontrol.support.aliases import Array


def orthant_probabilities(limits: list[ca.MX], covariances: Array, nodes: int) -> ca.MX:
    """Return a column with P(Z ≤ limits) for each of a batch of normal vectors Z of mean zero.

    `covariances` has a matrix for each vector. `limits` has a column for each dimension, with an
    entry for each vector. Each integral uses `nodes` nodes.
    """
    batch = len(covariances)
    size = len(limits)
    deviations = np.sqrt(np.diagonal(covariances, axis1=1, axis2=2))
    correlations = covariances / deviations[:, :, None] / deviations[:, None, :]
    standard_limits = [limits[k] / ca.DM(deviations[:, k]) for k in range(size)]
    probabilities = math.prod(map(_normal_cdf, standard_limits), start=ca.MX(1))

    # From here on there is a larger batch: the whole of the first, at each node of the path.
    fractions, weights = _path_quadrature(nodes)
    path = np.eye(size) + fractions[:, None, None, None] * (correlations - np.eye(size))
    path = path.reshape(nodes * batch, size, size)
    path_limits = [ca.repmat(limit, nodes, 1) for limit in standard_limits]
    for i, j in combinations(range(size), 2):
        rho = path[:, i, j]
        integrand = _pair_density_kernel(path_limits[i], path_limits[j], rho)
        if size > 2:
            integrand *= orthant_probabilities(*_given_pair(path_limits, path, i, j), nodes)
        # Along the path, rho changes at the rate of the true correlation.
        rho_weights = np.outer(weights, correlations[:, i, j]).ravel()
        normaliser = 2 * np.pi * np.sqrt(1 - rho**2)
        terms = ca.DM(rho_weights / normaliser) * integrand
        probabilities += ca.sum2(ca.reshape(terms, batch, nodes))
    return probabilities


def _normal_cdf(z: ca.MX) -> ca.MX:
    return (1 + ca.erf(z / math.sqrt(2))) / 2


def _path_quadrature(nodes: int) -> tuple[Array, Array]:
    """Return nodes and weights on [0, 1] that crowd toward 1, where the density sharpens.

    They are Gauss-Legendre's in u, for the node 1 − u³.
    """
    abscissae, weights = np.polynomial.legendre.leggauss(nodes)
    u = (abscissae + 1) / 2
    return 1 - u**3, 1.5 * u**2 * weights


def _pair_density_kernel(first: ca.MX, second: ca.MX, rho: Array) -> ca.MX:
    """Return the density of two standard normals of correlation `rho`, without its normaliser."""
    quadratic_form = first**2 - ca.DM(2 * rho) * first * second + second**2
    return ca.exp(quadratic_form * ca.DM(-0.5 / (1 - rho**2)))


def _given_pair(
    limits: list[ca.MX], covariances: Array, i: int, j: int
) -> tuple[list[ca.MX], Array]:
    """Condition on Z_i and Z_j being at their limits.

    Return the other variables' limits less their conditional means, and their covariances.
    """
    pair = [i, j]
    others = [k for k in range(len(limits)) if k not in pair]
    cross_covariances = covariances[:, others][:, :, pair]
    regression = cross_covariances @ np.linalg.inv(covariances[:, pair][:, :, pair])
    centred_limits = []
    for row, k in enumerate(others):
        on_i = ca.DM(regression[:, row, 0])
        on_j = ca.DM(regression[:, row, 1])
        centred_limits.append(limits[k] - on_i * limits[i] - on_j * limits[j])
    explained = regression @ cross_covariances.mT
    return centred_limits, covariances[:, others][:, :, others] - explained
