"""A compiled system: its model, its parameter values, and where each block lies in them."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import casadi as ca
import control as ct
import numpy as np
from numpy.typing import ArrayLike

from epgcontrol.support.aliases import Array, Params, System
from epgcontrol.support.text import show
from epgcontrol.symbolic.expressions.building import stack
from epgcontrol.symbolic.expressions.evaluation import evaluate
from epgcontrol.symbolic.systems.linear_blocks import linear_scales
from epgcontrol.symbolic.systems.model import Model, unpack_parameters
from epgcontrol.symbolic.systems.modelled import Modelled

# The states of a user's block are taken to matter down to this share of where they start.
_SHARE_OF_START = 1e-2


@dataclass(frozen=True, eq=False)
class Part:
    """An innermost block, with its parameters by name (`params`) and packed (`values`).

    The slices are its place in the whole system's states, in the inputs of all the blocks (the
    model's `wiring`), and in the packed parameters.
    """

    system: System
    params: Params
    values: Array
    states: slice
    inputs: slice
    parameters: slice


class BlockArguments(NamedTuple):
    """What one block's equations take, as expressions in the symbols of the whole model."""

    state: ca.SX
    inputs: ca.SX
    params: Params


@dataclass(frozen=True, eq=False)
class Compiled:
    """A system, its model, and the parameter `values` in force when it was compiled."""

    system: System
    model: Model
    # The innermost blocks, in the order of their states.
    parts: tuple[Part, ...]
    values: Array
    # Every parameter that the blocks declare or read.
    names: frozenset[str]

    @cached_property
    def own_parts(self) -> list[Part]:
        """The parts that are the package's own."""
        return [part for part in self.parts if isinstance(part.system, Modelled)]

    @cached_property
    def nlsys_parts(self) -> list[Part]:
        """The user's `nlsys` blocks: the parts that are neither the package's own nor linear."""
        return [
            part for part in self.parts if not isinstance(part.system, Modelled | ct.StateSpace)
        ]

    @cached_property
    def positive_states(self) -> list[int]:
        """The indices of the states that stay positive."""
        return [
            part.states.start + index
            for part in self.own_parts
            for index in part.system.positive_states
        ]

    def state_scales(self) -> Array:
        """Return the size below which each state no longer matters; 1 where that is unknown."""
        return self._state_scales.copy()

    @cached_property
    def _state_scales(self) -> Array:
        scales = np.ones(self.system.nstates)
        for part in self.parts:
            if isinstance(part.system, Modelled):
                scales[part.states] = part.system.state_scales(part.params)
            elif isinstance(part.system, ct.StateSpace):
                scales[part.states] = linear_scales(part.system)
        return scales

    def state_scales_from(self, start: Array) -> Array:
        """Return `state_scales`, with those of users' blocks guessed from where they start."""
        scales = self.state_scales()
        for part in self.parts:
            if isinstance(part.system, Modelled):
                continue
            relative_size = np.abs(start[part.states] / scales[part.states]).max(initial=0)
            # A start at zero says nothing of the size, and a large start does not raise the scale.
            if relative_size == 0 or relative_size > 1:
                relative_size = 1
            scales[part.states] *= relative_size * _SHARE_OF_START
        return scales

    def parameter_masks(self, names: Iterable[str]) -> Array:
        """Return a row for each named parameter of our blocks, true at its entries of `values`."""
        entry_names = []
        for part in self.own_parts:
            for name, default in part.system.defaults.items():
                entry_names += [name] * np.size(default)
        masks = [[entry_name == name for entry_name in entry_names] for name in names]
        return np.reshape(masks, (-1, len(entry_names))).astype(bool)

    def project_onto_domain(self, states: Array) -> None:
        """Undo, in place, the rounding errors that take rows of states out of their domain."""
        for part in self.own_parts:
            part.system.project_onto_domain(states[:, part.states], part.params)

    def arguments(self, part: Part) -> BlockArguments:
        """Return the state, the input and the parameters of one of our blocks, as expressions."""
        symbols = self.model.symbols
        # The entries are sliced as a list, so that an empty slice is still a column.
        state = stack(ca.vertsplit(symbols.states)[part.states])
        packed_params = stack(ca.vertsplit(symbols.parameters)[part.parameters])
        return BlockArguments(
            state=state,
            inputs=self.model.wiring(*symbols)[part.inputs],
            params=unpack_parameters(packed_params, part.system.defaults),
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

    def show_state(self, state: Array) -> str:
        """Write a state with its labels, for a message."""
        return show(dict(zip(self.system.state_labels, state, strict=True)))
