"""Join the models of an interconnection's blocks into one model."""

from collections.abc import Sequence
from dataclasses import replace
from graphlib import CycleError, TopologicalSorter

import casadi as ca
import control as ct
import numpy as np

from epgcontrol.symbolic.expressions.building import sparse, split, stack
from epgcontrol.symbolic.systems.model import Equations, Guard, Model, Symbols


def flatten(system: ct.InterconnectedSystem, models: Sequence[Model]) -> Model:
    """Substitute the connections of `system` into the `models` of its blocks."""
    sizes = [[piece.numel() for piece in model.symbols] for model in models]
    _, state_sizes, input_sizes, parameter_sizes = zip(*sizes, strict=True)
    symbols = Symbols.of_size(sum(state_sizes), system.ninputs, sum(parameter_sizes))
    states = split(symbols.states, state_sizes)
    parameters = split(symbols.parameters, parameter_sizes)

    def call(name: str, inputs: ca.SX) -> ca.SX:
        arguments = zip(models, states, split(inputs, input_sizes), parameters, strict=True)
        return stack([getattr(model, name)(symbols.time, *rest) for model, *rest in arguments])

    external = ca.densify(sparse(system.input_map) @ symbols.inputs)
    connections = sparse(system.connect_map)
    passes, suspect = _passes_needed(system, models)
    inputs = external
    for _ in range(passes):
        inputs = external + connections @ call("outputs", inputs)
    outputs = call("outputs", inputs)

    guards = [guard for model in models for guard in model.guards]
    margins = ca.vertsplit(call("margins", inputs)) if guards else []
    guards = [replace(guard, margin=margin) for guard, margin in zip(guards, margins, strict=True)]
    if suspect:
        settled = ca.logic_all(external + connections @ outputs == inputs)
        guards.append(Guard(settled, "The signals have no consistent value", suspect))
    shown = sparse(system.output_map) @ ca.vertcat(outputs, inputs)
    equations = Equations(call("rates", inputs), shown, guards, call("thresholds", inputs))
    numeric = any(model.numeric for model in models)
    return Model(symbols, equations, call("wiring", inputs), owners=models, numeric=numeric)


def _passes_needed(system: ct.InterconnectedSystem, models: Sequence[Model]) -> tuple[int, str]:
    """Find the longest chain of feedthrough, or name a cycle in it.

    A block that was not traced only seems to feed every input through. A cycle that it closes
    is left to a guard, whose message is the second result.
    """
    labels: list[str] = []
    opaque, feeding = [], []
    for block, model in zip(system.syslist, models, strict=True):
        pattern = np.array(ca.DM(model.outputs.jac_sparsity(0, 2), 1).full(), dtype=bool)
        feeding += [len(labels) + np.flatnonzero(row) for row in pattern]
        labels += [f"{block.name}.{label}" for label in block.input_labels]
        opaque += [model.numeric] * block.ninputs
    sources = {
        index: {int(source) for output in np.flatnonzero(row) for source in feeding[output]}
        for index, row in enumerate(system.connect_map)
    }
    depths: dict[int, int] = {}
    try:
        for index in TopologicalSorter(sources).static_order():
            depths[index] = 1 + max((depths[source] for source in sources[index]), default=0)
    except CycleError as error:
        cycle = error.args[1]
        message = (
            f"{system.name} has an algebraic loop, {' -> '.join(labels[i] for i in cycle)}; "
            "break it with a block that has no feedthrough, such as a fast first-order filter."
        )
        if not any(opaque[index] for index in cycle):
            raise ValueError(message) from None
        return len(models), message
    return max(depths.values(), default=0), ""
