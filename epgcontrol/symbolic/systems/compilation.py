"""Compile any continuous-time python-control system, with its parameters, into one model."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import control as ct
import numpy as np
from numpy.typing import ArrayLike

from epgcontrol.support.aliases import Array, Params, System
from epgcontrol.support.text import show
from epgcontrol.support.validation import refuse_unknown
from epgcontrol.symbolic.expressions.building import stack
from epgcontrol.symbolic.expressions.evaluation import evaluate
from epgcontrol.symbolic.systems import adapters, linear_blocks
from epgcontrol.symbolic.systems.flattening import flatten
from epgcontrol.symbolic.systems.model import Model, unpack_parameters
from epgcontrol.symbolic.systems.modelled import Modelled
from epgcontrol.symbolic.tracing.memory import refuse_shared_memory
from epgcontrol.symbolic.tracing.user_code import UserCode

_CACHE_SIZE = 64
_cache: OrderedDict[Hashable, Model] = OrderedDict()
_cache_lock = threading.RLock()


@dataclass(frozen=True, eq=False)
class Part:
    """An innermost block, and its place in the states, wiring and parameters of the whole."""

    system: System
    params: Params
    values: Array
    states: slice
    inputs: slice
    parameters: slice


@dataclass(frozen=True, eq=False)
class Compiled:
    """A system, its model, and the parameter values in force when it was compiled."""

    system: System
    model: Model
    parts: tuple[Part, ...]
    values: Array
    # Every parameter that the blocks declare or read.
    names: frozenset[str]

    @cached_property
    def blocks(self) -> list[Part]:
        """The parts that are the package's own."""
        return [part for part in self.parts if isinstance(part.system, Modelled)]

    @cached_property
    def nlsys_parts(self) -> list[Part]:
        """The `nlsys` blocks: those that are neither ours nor linear."""
        return [p for p in self.parts if not isinstance(p.system, Modelled | ct.StateSpace)]

    @cached_property
    def positive_states(self) -> list[int]:
        return [p.states.start + i for p in self.blocks for i in p.system.positive_states]

    def state_scales(self) -> Array:
        return self._scales.copy()

    @cached_property
    def _scales(self) -> Array:
        scales = np.ones(self.system.nstates)
        for part in self.parts:
            if isinstance(part.system, Modelled):
                scales[part.states] = part.system.state_scales(part.params)
            elif isinstance(part.system, ct.StateSpace):
                scales[part.states] = linear_blocks.linear_scales(part.system)
        return scales

    def state_scales_from(self, start: Array) -> Array:
        """`state_scales`, with those of users' blocks guessed from where they start."""
        scales = self.state_scales()
        for part in self.parts:
            if not isinstance(part.system, Modelled):
                size = np.abs(start[part.states] / scales[part.states]).max(initial=0)
                scales[part.states] *= min(size or 1, 1) * 1e-2
        return scales

    def parameter_masks(self, names: Iterable[str]) -> Array:
        """For each of these parameters of our blocks, a row that is true at its values."""
        owners = [
            name
            for p in self.blocks
            for name, v in p.system.defaults.items()
            for _ in range(np.size(v))
        ]
        return np.reshape(
            [[owner == name for owner in owners] for name in names], (-1, len(owners))
        ).astype(bool)

    def project_onto_domain(self, states: Array) -> None:
        """Undo, in place, the rounding errors that take rows of states out of their domain."""
        for part in self.blocks:
            part.system.project_onto_domain(states[:, part.states], part.params)

    def arguments(self, part: Part) -> tuple[ca.SX, ca.SX, Params]:
        """The state, the input and the parameters of one of our blocks, in the model's symbols."""
        symbols = self.model.symbols
        states, values = (
            stack(ca.vertsplit(whole)[piece])
            for whole, piece in (
                (symbols.states, part.states),
                (symbols.parameters, part.parameters),
            )
        )
        return (
            states,
            self.model.wiring(*symbols)[part.inputs],
            unpack_parameters(values, part.system.defaults),
        )

    def call(
        self,
        function: ca.Function,
        states: ArrayLike,
        inputs: ArrayLike = 0.0,
        time: ArrayLike = 0.0,
    ) -> list[Array]:
        """Evaluate a function of the model's symbols, at one state or at rows of them."""
        return evaluate(function, time, states, inputs, self.values)


def as_system(sys: System) -> ct.NonlinearIOSystem:
    """Return a system that has states, converting a transfer function."""
    if isinstance(sys, ct.TransferFunction):
        return ct.ss(sys, name=sys.name, inputs=sys.input_labels, outputs=sys.output_labels)
    if not isinstance(sys, ct.NonlinearIOSystem):
        raise TypeError(
            f"sys = {show(sys)} is not a python-control system with dynamics; pass a block, "
            "a loop from closed_loop, or any other NonlinearIOSystem or TransferFunction."
        )
    return sys


def compile_system(
    sys: System, params: Params | None = None, free: Params | None = None
) -> Compiled:
    """Compile `sys` with `params` overriding its own, by python-control's rules.

    `free` are further overrides, which stay symbols in users' blocks too. With them, the system may
    be in discrete time, and its rates are then the next state.
    """
    system = as_system(sys)
    if params is not None and not isinstance(params, Mapping):
        raise TypeError(f"params = {show(params)} is not a mapping; pass a dict of names.")
    if system.isdtime(strict=True) and free is None:
        raise ValueError(f"{system.name} has dt = {system.dt}; pass a continuous-time system.")
    if None in (system.nstates, system.ninputs, system.noutputs):
        raise ValueError(
            f"{system.name} does not declare its size; give it inputs=, outputs= and states=."
        )
    walk, params = _Walk(free or {}), {**(params or {}), **(free or {})}
    model = walk.visit(system, params)
    refuse_unknown("parameter", params, sorted(walk.names))
    refuse_shared_memory([code.footprint for code in walk.codes])
    values = np.concatenate([part.values for part in walk.parts])
    return Compiled(system, model, tuple(walk.parts), values, frozenset(walk.names))


class _Walk:
    """Visits the blocks of a system in the order of their states."""

    def __init__(self, free: Params) -> None:
        self._free = free
        self.parts: list[Part] = []
        self.names: set[str] = set()
        self.codes: list[UserCode] = []
        self._ends = (0, 0, 0)

    def visit(self, system: System, overrides: Params) -> Model:
        params: Params = {**system.params, **overrides}
        values = np.empty(0)
        if isinstance(system, ct.InterconnectedSystem):
            models = [self.visit(block, params) for block in system.syslist]
            maps = (system.connect_map, system.input_map, system.output_map)
            if all(isinstance(block, Modelled) for block in system.syslist):
                refuse_unknown("parameter", system.params, sorted(self.names))
            self.names.update(system.params)
            key = (*models, *map(linear_blocks.matrix_key, maps))
            return _cached(key, lambda: flatten(system, models))
        if isinstance(system, Modelled):
            params, values = system.resolve(params)
            self.names.update(params)
            self.codes += system.user_code
            model = system.model()
        elif isinstance(system, ct.StateSpace):
            model = _cached(*linear_blocks.linear_recipe(system))
        else:
            self.names.update(system.params)
            self.codes += (codes := adapters.nonlinear_code(system, params, self.names, self._free))
            model = _cached(*adapters.nonlinear_recipe(system, codes, self._free))
            values = np.concatenate([[], *self._free.values()], axis=None)
        self._add(system, params, values)
        return model

    def _add(self, system: System, params: Params, values: Array) -> None:
        states, inputs, parameters = starts = self._ends
        self._ends = (states + system.nstates, inputs + system.ninputs, parameters + len(values))
        self.parts.append(Part(system, params, values, *map(slice, starts, self._ends)))


def _cached(key: Hashable, build: Callable[[], Model]) -> Model:
    """Keyed by content, so that a system changed in place is never served a stale model."""
    with _cache_lock:
        if key not in _cache:
            _cache[key] = build()
            if len(_cache) > _CACHE_SIZE:
                _cache.popitem(last=False)
        _cache.move_to_end(key)
        return _cache[key]
