"""Choose how many nodes a quadrature needs, by comparing it with a much finer one."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from epgcontrol.support.aliases import Array


class Calibration(NamedTuple):
    """A number of nodes, and the largest error that was seen with it."""

    nodes: int
    error: float


def calibrate(
    integrals_with: Callable[[int], Array],
    *,
    node_counts: Sequence[int],
    reference_nodes: int,
    target_error: float,
) -> Calibration:
    """Return the first of `node_counts` whose error is below the target, or else the last.

    `integrals_with(nodes)` computes some trial integrals. Those with `reference_nodes` are taken
    to be exact.
    """
    reference = integrals_with(reference_nodes)
    for nodes in node_counts:
        error = float(np.abs(integrals_with(nodes) - reference).max())
        if error < target_error:
            break
    return Calibration(nodes, error)
