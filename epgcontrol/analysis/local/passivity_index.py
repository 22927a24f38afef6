"""How much more passive than necessary a block is, near one point.

The output-feedback index of G is the largest ρ for which G stays passive under the positive
feedback ρ. Where G can be inverted, it is the least eigenvalue of the Hermitian part of G(jω)⁻¹
over all frequencies, provided that G has no zero in the right half-plane.
"""

from __future__ import annotations

import math

import control as ct
import numpy as np
from scipy.linalg import eig
from scipy.optimize import minimize_scalar

from epgcontrol.analysis.local.frequency import frequencies_for, response_of
from epgcontrol.analysis.local.linearization import linearize
from epgcontrol.learning.custom import LearningRule
from epgcontrol.loop.epg import EPG
from epgcontrol.loop.parts import role_of
from epgcontrol.support.aliases import Array, Params, PerStrategy, StateLike
from epgcontrol.symbolic.tracing.entry_points import interruptible

# A gain this small beside the largest counts as none.
_NO_GAIN = 1e-11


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
    sign = 1 if role_of(block) == "rule" else -1
    linear = linearize(block, state, True, params, inputs=block.read_input(state, input))
    linear.C, linear.D = sign * linear.C, sign * linear.D
    response = response_of(linear)

    def least_at(frequency: float) -> float:
        return _least_of_inverse(response(frequency)[0])

    poles = np.linalg.eigvals(linear.A)
    poles = poles if poles.any() else np.ones(1)
    grid = frequencies_for(
        np.r_[poles, _closed_poles(linear, 1e3 * max(np.abs(poles)) / _gain(linear))]
    )
    values = np.array([_least_of_inverse(matrix) for matrix in response(grid)])
    k = int(values.argmin())
    if not math.isfinite(index := float(values[k])):
        return index
    size = 1 / np.linalg.norm(response(np.abs(poles).max() * 1.1)[0], 2)
    if k in (0, len(grid) - 1):
        a_decade_in = values[100 if k == 0 else -101]
        if index < -1e-6 * size and index < 5 * a_decade_in:  # It falls without limit.
            return -math.inf
    else:
        index = min(
            index,
            minimize_scalar(
                least_at, bounds=grid[[k - 1, k + 1]], options={"xatol": 1e-9 * grid[k]}
            ).fun,
        )
    unstable = (
        _closed_poles(linear, index - 1e-3 * (abs(index) + size)).real > 1e-9 * np.abs(poles).max()
    )
    return -math.inf if unstable.any() else 0.0 if abs(index) < 1e-6 * size else float(index)


def _gain(linear: ct.StateSpace) -> float:
    return float(np.linalg.norm(linear.B) * np.linalg.norm(linear.C)) or 1.0


def _least_of_inverse(matrix: Array) -> float:
    """On the inputs that have an effect, which have to span the outputs too."""
    left, gains, right = np.linalg.svd(matrix)
    if not (rank := int((gains > _NO_GAIN * gains[0]).sum())):
        return math.inf
    left, right = left[:, :rank], right[:rank]
    turn = right @ left
    if np.linalg.svd(turn, compute_uv=False).min() < 1 - 1e-9:
        return -math.inf
    inverse = turn.conj().T / gains[:rank, None]
    return float(np.linalg.eigvalsh(inverse + inverse.conj().T)[0] / 2)


def _closed_poles(linear: ct.StateSpace, gain: float) -> Array:
    """The poles of G under the positive feedback `gain`, less those that G does not show."""
    through = np.linalg.pinv(np.eye(linear.noutputs) - gain * linear.D)
    poles, left, right = eig(linear.A + gain * linear.B @ through @ linear.C, left=True)
    shown = np.linalg.norm(linear.C @ right, axis=0) * np.linalg.norm(
        left.conj().T @ linear.B, axis=1
    )
    return poles[shown > 1e-9 * _gain(linear)]
