"""The frequency response of a linear system, and a grid of frequencies that misses no resonance.

The response is computed from the Schur form of the balanced matrix A, with one triangular solve for
each frequency. Without Slycot python-control solves with A as it is, and the states of an epidemic
and of a mechanism can differ in size by many decades.
"""

import math
from collections.abc import Callable

import control as ct
import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import schur, solve_triangular

from epgcontrol.support.aliases import Array
from epgcontrol.symbolic.systems.linear_blocks import balanced

POINTS_PER_DECADE = 100

# The grid runs from this multiple of the slowest pole
_LOWEST_MULTIPLE = 1e-5
# to this multiple of the fastest.
_HIGHEST_MULTIPLE = 1e4
# A pole this small beside the fastest is a rounded zero.
_ZERO_POLE = 1e-12
# The frequencies added around a resonance, in units of its half-width: densest at the peak.
_RESONANCE_OFFSETS = np.sinh(np.linspace(-4, 4, 80))
# An undamped or unstable pole is given a half-width of this fraction of its frequency.
_LEAST_RELATIVE_WIDTH = 1e-9


def frequency_response_of(system: ct.StateSpace) -> Callable[[ArrayLike], Array]:
    """Return the function from frequencies ω to G(jω), which has a matrix for each frequency."""
    balanced_matrix, scales = balanced(system.A)
    triangular, basis = schur(balanced_matrix, output="complex")
    input_matrix = basis.conj().T @ (system.B / scales[:, None])
    output_matrix = system.C * scales @ basis
    identity = np.eye(len(triangular))

    def response(frequencies: ArrayLike) -> Array:
        states = [
            solve_triangular(1j * omega * identity - triangular, input_matrix, check_finite=False)
            for omega in np.ravel(frequencies)
        ]
        return output_matrix @ np.array(states) + system.D

    return response


def frequency_grid(poles: Array) -> Array:
    """Return sorted frequencies that span the poles, and are dense around each complex one."""
    magnitudes = np.abs(poles)
    nonzero_magnitudes = magnitudes[magnitudes > _ZERO_POLE * magnitudes.max()]
    low = _LOWEST_MULTIPLE * nonzero_magnitudes.min()
    high = _HIGHEST_MULTIPLE * magnitudes.max()
    logarithmic = np.geomspace(low, high, int(POINTS_PER_DECADE * math.log10(high / low)))

    resonant = poles[poles.imag > 0]
    half_widths = np.maximum(-resonant.real, _LEAST_RELATIVE_WIDTH * resonant.imag)
    around_peaks = (resonant.imag[:, None] + _RESONANCE_OFFSETS * half_widths[:, None]).ravel()
    return np.union1d(logarithmic, around_peaks[around_peaks > low])
