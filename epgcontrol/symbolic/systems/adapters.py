"""Models of python-control's own systems: linear ones, and users' `nlsys` blocks."""

import copy
from collections.abc import Callable, Hashable, Iterator
from contextlib import suppress
from typing import Any

import casadi as ca
import control as ct
import numpy as np
from scipy.linalg import matrix_balance

from epgcontrol.support.aliases import Array, NumpyCode, Params
from epgcontrol.symbolic.systems.model import Equations, Model, Symbols, named
from epgcontrol.symbolic.tracing.tracer import Point
from epgcontrol.symbolic.tracing.user_code import Code, review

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


def balanced(matrix: Array) -> tuple[Array, Array]:
    """The matrix in units that even out its entries, and those units. Padé's span many decades."""
    with np.errstate(invalid="ignore"):  # SciPy casts huge scales to integers, and drops them.
        even, (units, _) = matrix_balance(matrix, permute=False, separate=True)
    return even, units


def settled(system: ct.StateSpace, inputs: Array, shift: complex = 0) -> Array:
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
                response = settled(system, np.eye(system.ninputs), frequency * (0.6 + 0.8j))
                gains = np.fmax(gains, np.abs(response).sum(axis=1))
    return np.where(gains > 0, np.minimum(gains, 1), 1)


class _RecordingParams(dict[str, object]):
    """Notes the names that a block reads, since it need not have declared them."""

    def __init__(self, params: Params, names: set[str]) -> None:
        super().__init__(dict.items(params))  # type: ignore[arg-type]
        self.names = names

    def __getitem__(self, name: str) -> object:
        self.names.add(name)
        return super().__getitem__(name)

    def get(self, name: str, default: Any = None) -> Any:
        self.names.add(name)
        return super().get(name, default)

    def __contains__(self, name: object) -> bool:
        self.names.add(str(name))
        return super().__contains__(name)

    def __iter__(self) -> Iterator[str]:
        """Code that takes them all, as `f(**params)` does, may read any."""
        self.names.update(self.keys())
        return super().__iter__()

    def items(self) -> Any:
        return dict(self).items()

    def values(self) -> Any:
        return dict(self).values()


def nonlinear_code(
    system: ct.NonlinearIOSystem, params: Params, names: set[str], free: Params
) -> list[Code]:
    """Trace a user's block at these parameter values, and add the names it reads to `names`.

    The `free` parameters stay symbols. It is traced anew on every call, because its functions may
    read variables that have changed.
    """
    private = copy.copy(system)
    private._update_params(params)
    private._current_params = _RecordingParams(private._current_params, names)
    points = [(*point, *free.values()) for point in _trial_points(system.nstates, system.ninputs)]

    def with_free(method: str) -> NumpyCode:
        def call(time: float, state: Array, inputs: Array, *values: Array) -> Array:
            twin = copy.copy(private)
            twin._current_params = _RecordingParams(own := private._current_params, own.names)
            twin._current_params.update(zip(free, values, strict=True))
            return getattr(twin, method)(time, state, inputs)

        return call if free else getattr(private, method)

    update: NumpyCode = with_free("_rhs") if system.nstates else lambda *_: []
    codes = [
        Code(f"the {role} function of block {system.name!r}", code, points, size)
        for role, code, size in (
            ("update", update, system.nstates),
            ("output", with_free("_out"), system.noutputs),
        )
    ]
    review(f"Block {system.name!r}", codes)
    return codes


def nonlinear_recipe(system: ct.NonlinearIOSystem, codes: list[Code], free: Params) -> Recipe:
    functions, numeric = [code.function for code in codes], any(code.cause for code in codes)

    def build() -> Model:
        symbols = Symbols.of_size(system.nstates, system.ninputs, sum(map(np.size, free.values())))
        arguments = [*symbols[:3], *named(symbols.parameters, free).values()]
        equations = Equations(*(function(*arguments) for function in functions)).made_from(codes)
        return Model(symbols, equations, owners=functions, numeric=numeric)

    return object() if numeric else tuple(function.serialize() for function in functions), build


def _trial_points(states: int, inputs: int) -> list[Point]:
    generator = np.random.default_rng(0)
    ranges = ((0.01, 0.4), (0.05, 1), (-1, 1), (-0.01, 0.01), (1, 30), (-30, 30))
    return [
        (time, generator.uniform(*limits, states), generator.uniform(*limits, inputs))
        for time, limits in zip((0.37, 4.1, 0.0, 61.3, 347.9, 2903.1), ranges, strict=True)
    ]
