"""The frequency response of a linear system, on a grid that misses no resonance."""

import math
from collections.abc import Callable

import control as ct
import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import schur, solve_triangular

from epgcontrol.support.aliases import Array
from epgcontrol.symbolic.systems.linear_blocks import balanced

_POINTS_PER_DECADE = 100


def response_of(system: ct.StateSpace) -> Callable[[ArrayLike], Array]:
    """G(jω), with a matrix for each frequency. It stays accurate for a badly scaled system."""
    dynamics, scales = balanced(system.A)
    triangle, basis = schur(dynamics, output="complex")
    into, out_of = basis.conj().T @ (system.B / scales[:, None]), system.C * scales @ basis
    identity = np.eye(len(triangle))

    def at(frequencies: ArrayLike) -> Array:
        states = [
            solve_triangular(1j * frequency * identity - triangle, into, check_finite=False)
            for frequency in np.ravel(frequencies)
        ]
        return out_of @ np.array(states) + system.D

    return at


def frequencies_for(poles: Array) -> Array:
    """A grid that spans the poles, open and closed, and is dense around lightly damped ones."""
    sizes = np.abs(poles)
    low, high = 1e-5 * sizes[sizes > 1e-12 * sizes.max()].min(), 1e4 * sizes.max()
    even = np.geomspace(low, high, int(_POINTS_PER_DECADE * math.log10(high / low)))
    ringing = poles[poles.imag > 0]
    offsets = (
        np.sinh(np.linspace(-4, 4, 80)) * np.maximum(-ringing.real, 1e-9 * ringing.imag)[:, None]
    )
    around = (ringing.imag[:, None] + offsets).ravel()
    return np.union1d(even, around[around > low])
