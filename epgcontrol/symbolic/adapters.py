"""Models of python-control's own systems: linear ones, and users' `nlsys` blocks."""

import copy
from collections.abc import Callable, Hashable
from typing import Any

import casadi as ca
import control as ct
import numpy as np

from epgcontrol.symbolic.model import Equations, Model, Params, Symbols
from epgcontrol.symbolic.numeric_call import NumericCall
from epgcontrol.symbolic.symbols import TraceError
from epgcontrol.symbolic.tracing import Point, trace, warn_untraced
from epgcontrol.validation import Array

# What identifies a model, and how to build it if it is not in the cache.
Recipe = tuple[Hashable, Callable[[], Model]]


def sparse(matrix: Array) -> ca.DM:
    """Convert a matrix so that its zeros are structural, and so carry no dependence."""
    columns, rows = np.nonzero(matrix.T)
    pattern = ca.Sparsity.triplet(*matrix.shape, rows.tolist(), columns.tolist())
    return ca.DM(pattern, matrix[rows, columns].astype(float).tolist())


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


def linear_scales(system: ct.StateSpace) -> Array:
    """How large each state gets for a unit input: a Padé filter's span many decades."""
    gains = np.zeros(system.nstates)
    for frequency in np.unique(np.abs(np.linalg.eigvals(system.A))):
        if frequency > 0:
            shifted = frequency * (0.6 + 0.8j) * np.eye(system.nstates) - system.A
            try:
                gains = np.fmax(gains, np.abs(np.linalg.solve(shifted, system.B)).sum(axis=1))
            except np.linalg.LinAlgError:
                continue
    return np.where(gains > 0, np.minimum(gains, 1), 1)


class _RecordingParams(dict[str, Any]):
    """Notes the names that a block reads, since it need not have declared them."""

    def __init__(self, params: Params, names: set[str]) -> None:
        super().__init__(params)
        self.names = names

    def __getitem__(self, name: str) -> Any:
        self.names.add(name)
        return super().__getitem__(name)

    def get(self, name: str, default: Any = None) -> Any:
        self.names.add(name)
        return super().get(name, default)

    def __contains__(self, name: object) -> bool:
        self.names.add(str(name))
        return super().__contains__(name)


def nonlinear_recipe(system: ct.NonlinearIOSystem, params: Params, names: set[str]) -> Recipe:
    """Trace a user's block at these parameter values, and add the names it reads to `names`.

    It is traced anew on every call, because its functions may read variables that have changed.
    """
    private = copy.copy(system)
    private._update_params(params)
    private._current_params = _RecordingParams(private._current_params, names)
    points = _trial_points(system.nstates, system.ninputs)
    functions: list[Any] = []
    causes = []
    update: Any = private._rhs if system.nstates else lambda *_: []
    for role, code, size in (
        ("update", update, system.nstates),
        ("output", private._out, system.noutputs),
    ):
        name = f"the {role} function of block {system.name!r}"
        try:
            functions.append(trace(code, points))
        except TraceError as error:
            causes.append(f"in its {role} function, {error}")
            functions.append(NumericCall(name, code, points[0], size))
            _read_names(code, points)
            continue
        if (returned := functions[-1].nnz_out(0)) != size:
            raise ValueError(f"{name} returns {returned} values; it must return {size}.")
    warn_untraced(f"Block {system.name!r}", causes)

    def build() -> Model:
        symbols = Symbols.of_size(system.nstates, system.ninputs, 0)
        equations = Equations(*(function(*symbols[:3]) for function in functions))
        return Model(symbols, equations, owners=functions, numeric=bool(causes))

    return object() if causes else tuple(function.serialize() for function in functions), build


def _read_names(code: Callable[..., Any], points: list[Point]) -> None:
    """Run untraced code on numbers, to see which parameters it reads."""
    for time, state, inputs in points:
        try:
            with np.errstate(all="ignore"):
                code(time, state.copy(), inputs.copy())
        except Exception:  # A real fault is raised again, at a point that the user chose.
            continue


def _trial_points(states: int, inputs: int) -> list[Point]:
    generator = np.random.default_rng(0)
    ranges = ((0.01, 0.4), (0.05, 1), (-1, 1), (-0.01, 0.01), (1, 30), (-30, 30))
    return [
        (time, generator.uniform(*limits, states), generator.uniform(*limits, inputs))
        for time, limits in zip((0.37, 4.1, 0.0, 61.3, 347.9, 2903.1), ranges, strict=True)
    ]
