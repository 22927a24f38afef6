"""Compile any continuous-time python-control system, with its parameters, into one model."""

from collections.abc import Mapping

import control as ct
import numpy as np

from epgcontrol.support.aliases import Array, Params, System
from epgcontrol.support.text import show
from epgcontrol.support.validation import refuse_unknown
from epgcontrol.symbolic.systems.compiled import Compiled, Part
from epgcontrol.symbolic.systems.flattening import flatten
from epgcontrol.symbolic.systems.linear_blocks import linear_model
from epgcontrol.symbolic.systems.model import Model
from epgcontrol.symbolic.systems.model_cache import cached_model, matrix_key
from epgcontrol.symbolic.systems.modelled import Modelled
from epgcontrol.symbolic.systems.nlsys_blocks import nlsys_model, trace_block
from epgcontrol.symbolic.tracing.memory import refuse_shared_memory
from epgcontrol.symbolic.tracing.user_code import UserCode


def as_system(sys: System) -> ct.NonlinearIOSystem:
    """Return the system in a form with states: a transfer function becomes a `StateSpace`."""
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

    `free` are further overrides, which stay symbols even in users' `nlsys` blocks. Unless `free` is
    None, the system may be in discrete time, and its rates are then the next state.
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
    free = free or {}
    overrides = {**(params or {}), **free}
    compiler = _Compiler(free)
    model = compiler.model_of(system, overrides)
    refuse_unknown("parameter", overrides, sorted(compiler.parameter_names))
    refuse_shared_memory([code.footprint for code in compiler.user_code])
    values = np.concatenate([part.values for part in compiler.parts])
    return Compiled(
        system, model, tuple(compiler.parts), values, frozenset(compiler.parameter_names)
    )


class _Compiler:
    """Visits the blocks of a system in the order of their states, and collects what they hold."""

    def __init__(self, free: Params) -> None:
        self.parts: list[Part] = []
        self.parameter_names: set[str] = set()
        self.user_code: list[UserCode] = []
        self._free = free
        self._state_count = 0
        self._input_count = 0
        self._parameter_count = 0

    def model_of(self, system: System, overrides: Params) -> Model:
        """Return the model of a block of any kind, and add its innermost blocks to `parts`."""
        params = {**system.params, **overrides}
        if isinstance(system, ct.InterconnectedSystem):
            return self._visit_interconnection(system, params)
        if isinstance(system, Modelled):
            return self._visit_our_block(system, params)
        if isinstance(system, ct.StateSpace):
            self._add_part(system, params, values=np.empty(0))
            return linear_model(system)
        return self._visit_nlsys(system, params)

    def _visit_interconnection(self, system: ct.InterconnectedSystem, params: Params) -> Model:
        models = [self.model_of(block, params) for block in system.syslist]
        # Only our own blocks are sure to declare every parameter that they read.
        if all(isinstance(block, Modelled) for block in system.syslist):
            refuse_unknown("parameter", system.params, sorted(self.parameter_names))
        self.parameter_names.update(system.params)
        maps = (system.connect_map, system.input_map, system.output_map)
        key = (*models, *map(matrix_key, maps))
        return cached_model(key, lambda: flatten(system, models))

    def _visit_our_block(self, block: Modelled, params: Params) -> Model:
        block_params, values = block.resolve(params)
        self.parameter_names.update(block_params)
        self.user_code += block.user_code
        self._add_part(block, block_params, values)
        return block.model()

    def _visit_nlsys(self, system: ct.NonlinearIOSystem, params: Params) -> Model:
        self.parameter_names.update(system.params)
        code = trace_block(system, params, self._free, names_read=self.parameter_names)
        self.user_code += code
        model = nlsys_model(system, code, self._free)
        self._add_part(system, params, np.concatenate([[], *self._free.values()], axis=None))
        return model

    def _add_part(self, system: System, params: Params, values: Array) -> None:
        states = slice(self._state_count, self._state_count + system.nstates)
        inputs = slice(self._input_count, self._input_count + system.ninputs)
        parameters = slice(self._parameter_count, self._parameter_count + len(values))
        self.parts.append(Part(system, params, values, states, inputs, parameters))
        self._state_count = states.stop
        self._input_count = inputs.stop
        self._parameter_count = parameters.stop
