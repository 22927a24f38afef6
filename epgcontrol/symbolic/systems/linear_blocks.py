"""Models of python-control's linear systems."""

from collections.abc import Hashable
from contextlib import suppress

import casadi as ca
import control as ct
import numpy as np
from scipy.linalg import matrix_balance

from epgcontrol.support.aliases import Array
from epgcontrol.symbolic.expressions.building import sparse
from epgcontrol.symbolic.systems.adapters import Recipe
from epgcontrol.symbolic.systems.model import Equations, Model, Symbols


def matrix_key(matrix: Array) -> Hashable:
    return matrix.shape, matrix.dtype.char, matrix.tobytes()


def linear_recipe(system: ct.StateSpace) -> Recipe:
    def build() -> Model:
        symbols = Symbols.of_size(system.nstates, system.ninputs, 0)
        rates, outputs = (
            sparse(np.hstack(row)) @ ca.vertcat(symbols.states, symbols.inputs)
            for row in ((system.A, system.B), (system.C, system.D))
        )
        return Model(symbols, Equations(rates, outputs))

    return tuple(map(matrix_key, (system.A, system.B, system.C, system.D))), build


def balanced(matrix: Array) -> tuple[Array, Array]:
    """The matrix in units that even out its entries, and those units. Padé's span many decades."""
    with np.errstate(invalid="ignore"):  # SciPy casts huge scales to integers, and drops them.
        even, (units, _) = matrix_balance(matrix, permute=False, separate=True)
    return even, units


def steady_state(system: ct.StateSpace, inputs: Array, shift: complex = 0) -> Array:
    """(shift − A)⁻¹ B inputs."""
    dynamics, units = balanced(system.A)
    forcing = system.B / units[:, None] @ inputs
    return (np.linalg.solve(shift * np.eye(len(units)) - dynamics, forcing).T * units).T


def linear_scales(system: ct.StateSpace) -> Array:
    """How large each state gets for a unit input."""
    gains = np.zeros(system.nstates)
    for frequency in np.unique(np.abs(np.linalg.eigvals(system.A))):
        if frequency > 0:
            with suppress(np.linalg.LinAlgError):
                response = steady_state(system, np.eye(system.ninputs), frequency * (0.6 + 0.8j))
                gains = np.fmax(gains, np.abs(response).sum(axis=1))
    return np.where(gains > 0, np.minimum(gains, 1), 1)
