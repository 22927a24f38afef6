"""The output-feedback passivity index: how much more passive than necessary a block is, locally.

The index of a linear system G is the largest ρ for which G stays passive under the positive
feedback ρ. Where G can be inverted, it is the least eigenvalue of the Hermitian part of G(jω)⁻¹
over all frequencies, provided that G has no zero in the right half-plane. That least value is found
on a grid, and refined by Brent's method.

python-control's `get_output_fb_index` solves a matrix inequality instead, for which it needs the
optional package CVXOPT.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import control as ct
import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import eig
from scipy.optimize import minimize_scalar

from epgcontrol.analysis.local.frequency import (
    POINTS_PER_DECADE,
    frequency_grid,
    frequency_response_of,
)
from epgcontrol.analysis.local.linearization import linearize
from epgcontrol.learning.custom import LearningRule
from epgcontrol.loop.epg import EPG
from epgcontrol.loop.parts import role_of
from epgcontrol.support.aliases import Array, Params, PerStrategy, StateLike
from epgcontrol.symbolic.tracing.entry_points import interruptible

# Under a feedback gain of this multiple of (fastest pole)/‖B‖‖C‖, the poles of G come close to its
# zeros. The frequency grid is made dense around those too.
_HIGH_GAIN_MULTIPLE = 1e3
# The typical size of an index is 1/‖G‖ at this multiple of the fastest pole, just off a resonance.
_TYPICAL_FREQUENCY_MULTIPLE = 1.1
# An index under this fraction of the typical size is reported as 0.
_ZERO_INDEX = 1e-6
# A negative index that grows by this factor over the grid's outermost decade falls without limit.
_DIVERGENCE_FACTOR = 5
# The relative accuracy of the frequency at which the index is least.
_FREQUENCY_TOLERANCE = 1e-9
# Stability is tested under a feedback that is below the index by this fraction.
_FEEDBACK_BACKOFF = 1e-3
# A pole is unstable if its real part exceeds this fraction of the fastest pole of G.
_STABILITY_TOLERANCE = 1e-9
# A singular value of G(jω) this small beside the largest counts as zero.
_RANK_TOLERANCE = 1e-11
# Two subspaces are the same if the cosines of the angles between them are this close to 1.
_SUBSPACE_TOLERANCE = 1e-9
# A mode that is coupled to the inputs and outputs by less than this fraction of ‖B‖‖C‖ is hidden.
_HIDDEN_MODE_TOLERANCE = 1e-9


@interruptible
def passivity_index(
    block: EPG | LearningRule, state: StateLike, input: PerStrategy, *, params: Params | None = None
) -> float:
    """Return the output-feedback passivity index of a block's linearization along the simplex.

    For a learning rule it is taken from ṗ to ẋ, and for an EPG from ẋ to −ṗ. The linearization is
    passive if the index is at least 0. It is −inf if no output feedback makes it so, and +inf if
    the output does not respond at all.

    Parameters
    ----------
    block : EPG or LearningRule
    state : array_like or mapping
        The block's state.
    input : array_like or mapping
        The payoffs for a rule, and the shares for an EPG.
    params : mapping, optional
        Overrides of the block's parameters.

    Raises
    ------
    NotApplicableError
        If a kink at the point leaves no linearization.

    Examples
    --------
    >>> import epgcontrol as epg
    >>> rule = epg.PBR(epg.Logit(1), strategies=2)
    >>> round(epg.passivity_index(rule, [0.5, 0.5], [0, 0]), 6)
    2.0
    """
    is_epg = role_of(block) == "EPG"
    inputs = block.read_input(state, input)
    system = linearize(block, state, reduced=True, params=params, inputs=inputs)
    if is_epg:  # An EPG is antipassive, so its output is negated.
        system.C = -system.C
        system.D = -system.D
    return _output_feedback_index(system)


def _output_feedback_index(system: ct.StateSpace) -> float:
    response = frequency_response_of(system)
    poles = np.linalg.eigvals(system.A)
    if not poles.any():
        poles = np.ones(1)  # Pure integrators have no frequency of their own, so any will do.
    fastest = np.abs(poles).max()
    high_gain = _HIGH_GAIN_MULTIPLE * fastest / _coupling_size(system)
    near_zeros = _poles_under_feedback(system, high_gain)
    grid = frequency_grid(np.concatenate([poles, near_zeros]))
    on_grid = np.array([_index_of_matrix(matrix) for matrix in response(grid)])
    if not math.isfinite(on_grid.min()):
        return float(on_grid.min())

    typical_size = 1 / np.linalg.norm(response(fastest * _TYPICAL_FREQUENCY_MULTIPLE)[0], 2)
    index = _infimum(response, grid, on_grid, negligible=_ZERO_INDEX * typical_size)
    if index == -math.inf:
        return index
    # The frequency response alone cannot tell whether G is stable under that feedback.
    feedback = index - _FEEDBACK_BACKOFF * (abs(index) + typical_size)
    if (_poles_under_feedback(system, feedback).real > _STABILITY_TOLERANCE * fastest).any():
        return -math.inf
    return 0.0 if abs(index) < _ZERO_INDEX * typical_size else index


def _infimum(
    response: Callable[[ArrayLike], Array], grid: Array, on_grid: Array, negligible: float
) -> float:
    """Return the least index over all frequencies, given its values `on_grid`.

    If it is least at an end of the grid and still falling fast there, the result is −inf, unless
    that least value is within `negligible` of zero.
    """
    lowest = int(on_grid.argmin())
    least = float(on_grid[lowest])
    if 0 < lowest < len(grid) - 1:
        refined = minimize_scalar(
            lambda frequency: _index_of_matrix(response(frequency)[0]),
            bounds=(grid[lowest - 1], grid[lowest + 1]),
            options={"xatol": _FREQUENCY_TOLERANCE * grid[lowest]},
        )
        return min(least, float(refined.fun))
    a_decade_inward = POINTS_PER_DECADE if lowest == 0 else lowest - POINTS_PER_DECADE
    if least < -negligible and least < _DIVERGENCE_FACTOR * on_grid[a_decade_inward]:
        return -math.inf
    return least


def _index_of_matrix(matrix: Array) -> float:
    """Return the least eigenvalue of the Hermitian part of the inverse of one matrix G(jω).

    A singular matrix is inverted on the inputs that have an effect. The result is +inf if none
    has, and −inf if those inputs do not span the same subspace as the outputs.
    """
    left, singular_values, right = np.linalg.svd(matrix)
    rank = np.count_nonzero(singular_values > _RANK_TOLERANCE * singular_values[0])
    if rank == 0:
        return math.inf
    overlap = right[:rank] @ left[:, :rank]
    cosines = np.linalg.svd(overlap, compute_uv=False)
    if cosines.min() < 1 - _SUBSPACE_TOLERANCE:
        return -math.inf
    inverse = overlap.conj().T / singular_values[:rank, None]
    return float(np.linalg.eigvalsh(inverse + inverse.conj().T)[0] / 2)


def _poles_under_feedback(system: ct.StateSpace, gain: float) -> Array:
    """Return the poles under the positive feedback `gain`, without those of hidden modes."""
    feedthrough_inverse = np.linalg.pinv(np.eye(system.noutputs) - gain * system.D)
    closed_loop = system.A + gain * system.B @ feedthrough_inverse @ system.C
    poles, left, right = eig(closed_loop, left=True)
    observability = np.linalg.norm(system.C @ right, axis=0)
    controllability = np.linalg.norm(left.conj().T @ system.B, axis=1)
    return poles[observability * controllability > _HIDDEN_MODE_TOLERANCE * _coupling_size(system)]


def _coupling_size(system: ct.StateSpace) -> float:
    """Return ‖B‖‖C‖, or 1 if that is zero."""
    return float(np.linalg.norm(system.B) * np.linalg.norm(system.C)) or 1.0
