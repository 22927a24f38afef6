"""Correlated normal noise, of covariance Σ.

A strategy is chosen if its noisy payoff exceeds each of the others, so its share is the probability
of an orthant. By Stein's lemma the potential is W(p) = p'C(p) + tr(Σ ∇C(p)), up to a constant.
"""

from __future__ import annotations

import math

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from epgcontrol.choice.calibration import Calibration, calibrate
from epgcontrol.choice.orthant import orthant_probabilities
from epgcontrol.choice.random_utility import RandomUtility
from epgcontrol.support.aliases import Array
from epgcontrol.support.immutable import read_only
from epgcontrol.support.text import show
from epgcontrol.support.validation import as_array
from epgcontrol.symbolic.expressions.building import jacobian
from epgcontrol.symbolic.expressions.evaluation import evaluate
from epgcontrol.symbolic.tracing.entry_points import interruptible

# Every two more strategies add a level of nested quadrature.
MAX_PROBIT_STRATEGIES = 6

# The numbers of nodes that are tried for each integral,
_NODE_COUNTS = (8, 12, 16, 24, 32, 48)
# until the shares agree with those for this many
_REFERENCE_NODES = 67
# to within this.
_TARGET_ERROR = 1e-10
# The sizes of the random payoffs at which they are compared, in units of the spread.
_TRIAL_SIZES = np.geomspace(0.01, 3, 24)
# The stated accuracy is this many times the error that was seen.
_ACCURACY_MARGIN = 10
# A covariance whose accuracy is worse than this is refused.
_WORST_ACCURACY = 1e-5
# An asymmetry or an eigenvalue this small beside the largest entry counts as zero.
_COVARIANCE_TOLERANCE = 1e-10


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
        self.covariance = _as_covariance(covariance)
        # A difference of two independent noises has twice the variance of one.
        self.spread = math.sqrt(np.diag(_covariance_of_differences(self.covariance)).mean() / 2)
        self._nodes, error = _calibrate(self.covariance, self.spread)
        self.accuracy = _ACCURACY_MARGIN * max(_TARGET_ERROR, error)
        if not self.accuracy <= _WORST_ACCURACY:
            raise ValueError(
                f"covariance = {show(self.covariance)} is so nearly singular that the shares would "
                f"be off by {self.accuracy:.1g}; add a little to its diagonal."
            )

    def shares_and_potential(self, payoffs: ca.MX) -> tuple[ca.MX, ca.MX]:
        if payoffs.numel() != len(self.covariance):
            raise ValueError(
                f"covariance is for {len(self.covariance)} strategies, not {payoffs.numel()}; "
                "give it a row and a column for each."
            )
        probabilities = _choice_probabilities(payoffs, self.covariance, self._nodes)
        # The error of the quadrature must not take the shares off the simplex.
        shares = ca.fmax(probabilities, 0) / ca.sum1(ca.fmax(probabilities, 0))
        expected_noise = ca.dot(ca.DM(self.covariance), jacobian(probabilities, payoffs))
        return shares, ca.dot(payoffs, shares) + expected_noise

    def __repr__(self) -> str:
        return f"Probit({show(self.covariance)}, mu={self.mu:g})"


def _choice_probabilities(payoffs: ca.MX, covariance: Array, nodes: int) -> ca.MX:
    """Return for each strategy the probability that no other's noise makes up for its lead."""
    count = len(covariance)
    differences = np.array([_difference_matrix(count, strategy) for strategy in range(count)])
    # Column k has each strategy's lead over the k-th of its rivals.
    leads = [ca.DM(differences[:, k]) @ payoffs for k in range(count - 1)]
    return orthant_probabilities(leads, differences @ covariance @ differences.mT, nodes)


def _calibrate(covariance: Array, spread: float) -> Calibration:
    """Choose the number of nodes, at random payoffs of many sizes."""
    count = len(covariance)
    trial_payoffs = np.random.default_rng(0).normal(size=(len(_TRIAL_SIZES), count))
    trial_payoffs *= spread * _TRIAL_SIZES[:, None]
    payoffs = ca.MX.sym("p", count)

    def shares_with(nodes: int) -> Array:
        probabilities = _choice_probabilities(payoffs, covariance, nodes)
        return evaluate(ca.Function("C", [payoffs], [probabilities]), trial_payoffs)[0]

    return calibrate(
        shares_with,
        node_counts=_NODE_COUNTS,
        reference_nodes=_REFERENCE_NODES,
        target_error=_TARGET_ERROR,
    )


def _difference_matrix(count: int, index: int) -> Array:
    """Return the matrix that subtracts each other entry of a vector from entry `index`."""
    identity = np.eye(count)
    return identity[index] - np.delete(identity, index, axis=0)


def _covariance_of_differences(covariance: Array) -> Array:
    """Return the covariance of the first strategy's noise less each of the others'."""
    differences = _difference_matrix(len(covariance), 0)
    return differences @ covariance @ differences.T


def _as_covariance(covariance: ArrayLike) -> Array:
    """Return the argument as a read-only symmetric matrix, or raise if Probit cannot use it."""
    matrix = as_array("covariance", covariance)
    is_square = matrix.ndim == 2 and matrix.shape[0] == matrix.shape[1]
    if not (is_square and 2 <= len(matrix) <= MAX_PROBIT_STRATEGIES):
        raise ValueError(
            f"covariance has shape {matrix.shape}; pass a square matrix for 2 to "
            f"{MAX_PROBIT_STRATEGIES} strategies."
        )
    tolerance = _COVARIANCE_TOLERANCE * np.abs(matrix).max()
    if np.abs(matrix - matrix.T).max() > tolerance or np.linalg.eigvalsh(matrix)[0] < -tolerance:
        raise ValueError(
            f"covariance = {show(matrix)} is no covariance; pass a symmetric, positive "
            "semidefinite matrix."
        )
    if np.linalg.eigvalsh(_covariance_of_differences(matrix))[0] <= tolerance:
        raise ValueError(
            f"covariance = {show(matrix)} leaves a difference between payoffs without noise; "
            "add a little to its diagonal."
        )
    return read_only((matrix + matrix.T) / 2)
