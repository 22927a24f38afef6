"""Walk the nodes of an expression."""

from collections.abc import Iterator

import casadi as ca


def operands_of(node: ca.SX) -> list[ca.SX]:
    """What a call returns counts as an input."""
    return [] if node.is_output() else [node.dep(k) for k in range(node.n_dep())]


def in_order_of_use(results: list[ca.SX]) -> Iterator[ca.SX]:
    """Every node that the results are made of, once, and after its operands."""
    seen: set[int] = set()
    pending = list(results)
    while pending:
        if (node := pending.pop()).element_hash() in seen:
            continue
        if waiting := [item for item in operands_of(node) if item.element_hash() not in seen]:
            pending += [node, *waiting]
        else:
            seen.add(node.element_hash())
            yield node
