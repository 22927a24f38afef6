"""The model, steady state and scales of a linear block, dx/dt = A x + B u, y = C x + D u."""

import casadi as ca
import control as ct
import numpy as np
from scipy.linalg import matrix_balance

from epgcontrol.support.aliases import Array
from epgcontrol.symbolic.expressions.building import sparse
from epgcontrol.symbolic.systems.model import Equations, Model, Symbols
from epgcontrol.symbolic.systems.model_cache import cached_model, matrix_key

# Gains are taken at values of s on this ray, which is away from every stable pole.
_PROBE_DIRECTION = 0.6 + 0.8j


def linear_model(system: ct.StateSpace) -> Model:
    """Return the model of a linear block."""

    def build() -> Model:
        symbols = Symbols.of_size(system.nstates, system.ninputs, parameters=0)
        states_and_inputs = ca.vertcat(symbols.states, symbols.inputs)
        rates = sparse(np.hstack([system.A, system.B])) @ states_and_inputs
        outputs = sparse(np.hstack([system.C, system.D])) @ states_and_inputs
        return Model(symbols, Equations(rates, outputs))

    key = tuple(map(matrix_key, (system.A, system.B, system.C, system.D)))
    return cached_model(key, build)


def balanced(matrix: Array) -> tuple[Array, Array]:
    """Return a matrix in units that even out its entries, and those units.

    The entries of a Padé approximation, for one, span many decades.
    """
    with np.errstate(invalid="ignore"):  # SciPy casts huge scales to integers, and drops them.
        balanced_matrix, (units, _) = matrix_balance(matrix, permute=False, separate=True)
    return balanced_matrix, units


def steady_state(system: ct.StateSpace, inputs: Array, s: complex = 0) -> Array:
    """Return (s I − A)⁻¹ B inputs, which for s = 0 is the state at rest under constant inputs.

    `inputs` may be a matrix, with one input vector in each column.
    """
    balanced_dynamics, units = balanced(system.A)
    forcing = (system.B / units[:, None]) @ inputs
    balanced_state = np.linalg.solve(s * np.eye(len(units)) - balanced_dynamics, forcing)
    return (balanced_state.T * units).T


def linear_scales(system: ct.StateSpace) -> Array:
    """Estimate how large each state gets for a unit input, but return no more than 1.

    That is its largest gain at the frequencies of the poles. A state with no gain gets the scale 1.
    """
    gains = np.zeros(system.nstates)
    frequencies = np.unique(np.abs(np.linalg.eigvals(system.A)))
    for frequency in frequencies[frequencies > 0]:
        try:
            response = steady_state(system, np.eye(system.ninputs), frequency * _PROBE_DIRECTION)
        except np.linalg.LinAlgError:  # An unstable pole lies at this very s.
            continue
        gains = np.fmax(gains, np.abs(response).sum(axis=1))
    return np.where(gains > 0, np.minimum(gains, 1), 1)
