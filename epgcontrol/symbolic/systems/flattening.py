"""Join the models of an interconnection's blocks into one model.

python-control finds the blocks' inputs by iteration: it starts from the external inputs, computes
the outputs, passes those along the connections, and repeats until nothing changes. Here the same
iteration is done once, on expressions, as often as the longest chain of feedthrough needs.
"""

from collections.abc import Sequence
from dataclasses import replace
from graphlib import CycleError, TopologicalSorter
from typing import NamedTuple

import casadi as ca
import control as ct
import numpy as np

from epgcontrol.symbolic.expressions.building import sparse, split, stack
from epgcontrol.symbolic.systems.model import Equations, Guard, Model, Symbols


class _Feedthrough(NamedTuple):
    """How many `passes` settle the inputs, and the message for an algebraic loop that may exist."""

    passes: int
    possible_loop: str = ""


class _SideBySide:
    """The models of some blocks, not yet connected, on the `symbols` of the whole system."""

    def __init__(self, models: Sequence[Model], external_inputs: int) -> None:
        state_sizes = [model.symbols.states.numel() for model in models]
        parameter_sizes = [model.symbols.parameters.numel() for model in models]
        self.symbols = Symbols.of_size(sum(state_sizes), external_inputs, sum(parameter_sizes))
        self._models = models
        self._input_sizes = [model.symbols.inputs.numel() for model in models]
        self._states = split(self.symbols.states, state_sizes)
        self._parameters = split(self.symbols.parameters, parameter_sizes)

    def stacked(self, function_name: str, block_inputs: ca.SX) -> ca.SX:
        """Call one function of every model, given the inputs of all, and stack the results."""
        inputs = split(block_inputs, self._input_sizes)
        results = []
        for index, model in enumerate(self._models):
            arguments = Symbols(
                self.symbols.time, self._states[index], inputs[index], self._parameters[index]
            )
            results.append(getattr(model, function_name)(*arguments))
        return stack(results)

    def guards(self, block_inputs: ca.SX) -> list[Guard]:
        """Return the guards of all the models, with their margins in the whole's symbols."""
        guards = [guard for model in self._models for guard in model.guards]
        if not guards:
            return []
        margins = ca.vertsplit(self.stacked("margins", block_inputs))
        return [replace(guard, margin=new) for guard, new in zip(guards, margins, strict=True)]


def flatten(system: ct.InterconnectedSystem, models: Sequence[Model]) -> Model:
    """Substitute the connections of `system` into the `models` of its blocks."""
    blocks = _SideBySide(models, system.ninputs)
    from_outside = ca.densify(sparse(system.input_map) @ blocks.symbols.inputs)
    connections = sparse(system.connect_map)
    feedthrough = _analyze_feedthrough(system, models)
    inputs = from_outside
    for _ in range(feedthrough.passes):
        inputs = from_outside + connections @ blocks.stacked("outputs", inputs)
    outputs = blocks.stacked("outputs", inputs)

    guards = blocks.guards(inputs)
    if feedthrough.possible_loop:
        is_consistent = ca.logic_all(from_outside + connections @ outputs == inputs)
        event = "The signals have no consistent value"
        guards.append(Guard(is_consistent, event, remedy=feedthrough.possible_loop))
    equations = Equations(
        rates=blocks.stacked("rates", inputs),
        outputs=sparse(system.output_map) @ ca.vertcat(outputs, inputs),
        guards=guards,
        thresholds=blocks.stacked("thresholds", inputs),
    )
    return Model(
        blocks.symbols,
        equations,
        wiring=blocks.stacked("wiring", inputs),
        owners=models,
        numeric=any(model.numeric for model in models),
    )


def _analyze_feedthrough(system: ct.InterconnectedSystem, models: Sequence[Model]) -> _Feedthrough:
    """Find the length of the longest chain of feedthrough, or raise if there is an algebraic loop.

    A block that was not traced only seems to feed every input through. So a cycle that it closes
    may be harmless, and is left to a guard.
    """
    sources = _feedthrough_graph(system, models)
    chain_lengths: dict[int, int] = {}
    try:
        for index in TopologicalSorter(sources).static_order():
            longest_before = max((chain_lengths[source] for source in sources[index]), default=0)
            chain_lengths[index] = longest_before + 1
    except CycleError as error:
        cycle = error.args[1]
        message = _describe_algebraic_loop(system, cycle)
        is_untraced = np.repeat(
            [model.numeric for model in models], [block.ninputs for block in system.syslist]
        )
        if not is_untraced[cycle].any():
            raise ValueError(message) from None
        return _Feedthrough(passes=len(models), possible_loop=message)
    return _Feedthrough(passes=max(chain_lengths.values(), default=0))


def _feedthrough_graph(
    system: ct.InterconnectedSystem, models: Sequence[Model]
) -> dict[int, set[int]]:
    """Map each input of a block to the inputs that it depends on with no state in between.

    The inputs of all the blocks are numbered in one sequence, as in python-control's `connect_map`.
    """
    inputs_of_output = []
    first_input = 0
    for block, model in zip(system.syslist, models, strict=True):
        sparsity = model.outputs.jac_sparsity(0, Symbols._fields.index("inputs"))
        depends_on_input = np.array(ca.DM(sparsity, 1).full(), dtype=bool)
        inputs_of_output += [first_input + np.flatnonzero(row) for row in depends_on_input]
        first_input += block.ninputs
    sources: dict[int, set[int]] = {}
    for index, gains in enumerate(system.connect_map):
        sources[index] = set()
        for output in np.flatnonzero(gains):
            sources[index].update(inputs_of_output[output].tolist())
    return sources


def _describe_algebraic_loop(system: ct.InterconnectedSystem, cycle: list[int]) -> str:
    labels = [f"{block.name}.{label}" for block in system.syslist for label in block.input_labels]
    return (
        f"{system.name} has an algebraic loop, {' -> '.join(labels[index] for index in cycle)}; "
        "break it with a block that has no feedthrough, such as a fast first-order filter."
    )
