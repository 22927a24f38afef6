"""Walk the graph of an expression: its nodes, and the operations at them.

Unlike `instructions`, which reads a compiled function, this gives the subexpressions themselves, so
that new expressions can be built from them.
"""

from collections.abc import Callable, Iterator, Mapping

import casadi as ca

from epgcontrol.symbolic.expressions.building import function, stack

# By CasADi's code for an operation, a function that makes an expression of its operands.
Extractors = Mapping[int, Callable[..., ca.SX]]


def operands_of(node: ca.SX) -> list[ca.SX]:
    """Return the operands of a node. The result of a call has none: it counts as an input."""
    if node.is_output():
        return []
    return [node.dep(index) for index in range(node.n_dep())]


def in_topological_order(results: list[ca.SX]) -> Iterator[ca.SX]:
    """Yield every node that the results are made of, once, and after its operands."""
    visited: set[int] = set()
    pending = list(results)
    while pending:
        node = pending.pop()
        if node.element_hash() in visited:
            continue
        unvisited = [item for item in operands_of(node) if item.element_hash() not in visited]
        if unvisited:
            pending += [node, *unvisited]
        else:
            visited.add(node.element_hash())
            yield node


def operation_codes(compiled: ca.Function) -> list[int]:
    """Return CasADi's code for the operation of each instruction of a function."""
    return [compiled.instruction_id(index) for index in range(compiled.n_instructions())]


def extract(expression: ca.SX, extractors: Extractors) -> ca.SX:
    """Apply the extractors to the operands of every node whose operation has one.

    The results are returned as one column, without repeats and without constants.
    """
    if expression.is_empty():
        return stack([])
    compiled = function("whole", ca.symvar(expression), [expression])
    indices = [index for index, code in enumerate(operation_codes(compiled)) if code in extractors]
    if not indices:
        return stack([])
    nodes = ca.vertsplit(compiled.instructions_sx()[indices])
    extracted = stack([extractors[node.op()](*operands_of(node)) for node in nodes])
    distinct = {entry.element_hash(): entry for entry in ca.vertsplit(ca.cse(extracted))}
    return stack([entry for entry in distinct.values() if not entry.is_constant()])
