"""Trace a user's own `control.nlsys` block, and make a model of it."""

import copy
from collections.abc import Iterator
from typing import Any, NamedTuple

import control as ct
import numpy as np

from epgcontrol.support.aliases import NumpyCode, Params, Traceable
from epgcontrol.symbolic.systems.model import (
    Equations,
    Model,
    Symbols,
    packed_size,
    unpack_parameters,
)
from epgcontrol.symbolic.systems.model_cache import cached_model
from epgcontrol.symbolic.tracing.numeric_call import Point
from epgcontrol.symbolic.tracing.user_code import UserCode, review_user_code

# A block's domain is unknown, so its trace is verified at several scales and signs. Each row has a
# time, and the range from which the states and the inputs are drawn.
_TRIALS = (
    (0.37, (0.01, 0.4)),
    (4.1, (0.05, 1)),
    (0.0, (-1, 1)),
    (61.3, (-0.01, 0.01)),
    (347.9, (1, 30)),
    (2903.1, (-30, 30)),
)


class BlockCode(NamedTuple):
    """A block's two functions, of the time, the state, the input and each free parameter."""

    update: UserCode
    output: UserCode


class _RecordingParams(dict[str, object]):
    """Parameters that note in `names_read` what a block reads, which it need not have declared."""

    def __init__(self, params: Params, names_read: set[str]) -> None:
        # dict.items copies another of these without counting as a read.
        super().__init__(dict.items(params))  # type: ignore[arg-type]
        self.names_read = names_read

    def __getitem__(self, name: str) -> object:
        self.names_read.add(name)
        return super().__getitem__(name)

    def get(self, name: str, default: Any = None) -> Any:
        self.names_read.add(name)
        return super().get(name, default)

    def __contains__(self, name: object) -> bool:
        self.names_read.add(str(name))
        return super().__contains__(name)

    def __iter__(self) -> Iterator[str]:
        """Note every name: code that takes them all, as `f(**params)` does, may read any."""
        self.names_read.update(self.keys())
        return super().__iter__()

    # These two go through a copy, so that every name is noted as read.

    def items(self) -> Any:
        return dict(self).items()

    def values(self) -> Any:
        return dict(self).values()


def trace_block(
    system: ct.NonlinearIOSystem, params: Params, free: Params, names_read: set[str]
) -> BlockCode:
    """Trace a user's block at these parameter values, and add those it reads to `names_read`.

    The `free` parameters stay symbols. The block is traced anew on every call, because its
    functions may read variables that have changed.
    """
    private = copy.copy(system)
    private._update_params(params)
    private._current_params = _RecordingParams(private._current_params, names_read)
    update = _taking_free_parameters(private, "_rhs", free) if system.nstates else _no_rates
    output = _taking_free_parameters(private, "_out", free)
    points = [(*point, *free.values()) for point in _trial_points(system.nstates, system.ninputs)]
    code = BlockCode(
        UserCode(f"the update function of block {system.name!r}", update, points, system.nstates),
        UserCode(f"the output function of block {system.name!r}", output, points, system.noutputs),
    )
    review_user_code(f"Block {system.name!r}", code)
    return code


def _no_rates(*_: Traceable) -> list[float]:
    return []


def _taking_free_parameters(private: ct.NonlinearIOSystem, name: str, free: Params) -> NumpyCode:
    """Return the method `name` of a block, with one more argument for each `free` parameter."""
    if not free:
        return getattr(private, name)
    # A snapshot follows a closure's variables, but does not read the package's own code. So `call`
    # must hold the method itself, which leads on to the user's function and its memory.
    method = getattr(type(private), name)

    def call(time: Traceable, state: Traceable, inputs: Traceable, *values: Traceable) -> Traceable:
        params = _RecordingParams(private._current_params, private._current_params.names_read)
        params.update(zip(free, values, strict=True))
        block = copy.copy(private)
        block._current_params = params
        return method(block, time, state, inputs)

    return call


def _trial_points(state_count: int, input_count: int) -> list[Point]:
    generator = np.random.default_rng(0)
    points: list[Point] = []
    for time, (low, high) in _TRIALS:
        state = generator.uniform(low, high, state_count)
        inputs = generator.uniform(low, high, input_count)
        points.append((time, state, inputs))
    return points


def nlsys_model(system: ct.NonlinearIOSystem, code: BlockCode, free: Params) -> Model:
    """Return the model of a block with this code. Its parameters are the `free` ones."""
    update = code.update.function
    output = code.output.function
    is_traced = code.update.is_traced and code.output.is_traced

    def build() -> Model:
        symbols = Symbols.of_size(system.nstates, system.ninputs, packed_size(free))
        free_symbols = unpack_parameters(symbols.parameters, free).values()
        arguments = [symbols.time, symbols.states, symbols.inputs, *free_symbols]
        equations = Equations(update(*arguments), output(*arguments)).with_thresholds_of(code)
        return Model(symbols, equations, owners=[update, output], numeric=not is_traced)

    # Untraced code cannot be compared with other code, so its key equals no other.
    key = (update.serialize(), output.serialize()) if is_traced else object()
    return cached_model(key, build)
