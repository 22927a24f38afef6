"""Models of python-control's own systems: linear ones, and users' `nlsys` blocks."""

import copy
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import control as ct
import numpy as np

from epgcontrol.support.aliases import Array, NumpyCode, Params
from epgcontrol.symbolic.systems.model import Equations, Model, Symbols, unpack_parameters
from epgcontrol.symbolic.tracing.tracer import Point
from epgcontrol.symbolic.tracing.user_code import UserCode, review_user_code

# What identifies a model, and how to build it if it is not in the cache.
Recipe = tuple[Hashable, Callable[[], Model]]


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
) -> list[UserCode]:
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
        UserCode(f"the {role} function of block {system.name!r}", code, points, size)
        for role, code, size in (
            ("update", update, system.nstates),
            ("output", with_free("_out"), system.noutputs),
        )
    ]
    review_user_code(f"Block {system.name!r}", codes)
    return codes


def nonlinear_recipe(system: ct.NonlinearIOSystem, codes: list[UserCode], free: Params) -> Recipe:
    functions, numeric = [code.function for code in codes], any(code.cause for code in codes)

    def build() -> Model:
        symbols = Symbols.of_size(system.nstates, system.ninputs, sum(map(np.size, free.values())))
        arguments = [*symbols[:3], *unpack_parameters(symbols.parameters, free).values()]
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
