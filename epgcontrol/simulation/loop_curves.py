"""Work out what the plot of a loop's response shows: the compartments, spend, shares and V."""

from collections.abc import Sequence
from typing import NamedTuple

import casadi as ca
import control as ct
import numpy as np

from epgcontrol.loop.beliefs import beliefs_in
from epgcontrol.loop.parts import LoopParts
from epgcontrol.loop.storage import loop_storage
from epgcontrol.plots.time_response import Curves
from epgcontrol.support.aliases import Array
from epgcontrol.support.errors import NotApplicableError
from epgcontrol.symbolic.systems.compiled import Compiled

# The compiled system that was in force during a stretch of a response's times, and that stretch.
Stretch = tuple[Compiled, slice]


class _StretchCurves(NamedTuple):
    spend: Array
    shares: Array
    target: Array | None
    lyapunov: Array | None


def loop_curves(response: ct.TimeResponseData, stretches: Sequence[Stretch]) -> Curves:
    """Return the curves of a response. Raise NotApplicableError if it is of no epidemic loop."""
    pieces = [_curves_along(response, LoopParts(compiled), span) for compiled, span in stretches]
    first_system, _ = stretches[0]
    first_loop = LoopParts(first_system)
    return Curves(
        response.t,
        first_loop.game.populations,
        [*response.output_labels, *response.state_labels, "I", "spend"],
        _compartments(response, first_loop),
        spend=np.concatenate([piece.spend for piece in pieces]),
        shares=np.concatenate([piece.shares for piece in pieces]),
        target=_joined_if_whole([piece.target for piece in pieces]),
        lyapunov=_joined_if_whole([piece.lyapunov for piece in pieces]),
    )


def _joined_if_whole(pieces: Sequence[Array | None]) -> Array | None:
    """Return the pieces end to end, or None if any of them is None."""
    present = [piece for piece in pieces if piece is not None]
    return np.concatenate(present) if len(present) == len(pieces) else None


def _compartments(response: ct.TimeResponseData, loop: LoopParts) -> dict[str, Array]:
    """Return each compartment with a column for everybody, and then one for each group, if any."""
    epidemic = loop.game.epidemic
    fractions = response.x[loop.y].T
    compartments = {}
    for name, weights in epidemic.overall_weights.items():
        compartments[name] = np.column_stack([fractions @ weights, fractions[:, weights > 0]])
    for index, name in enumerate(epidemic.states):
        compartments[name] = fractions[:, [index]]
    return compartments


def _curves_along(response: ct.TimeResponseData, loop: LoopParts, span: slice) -> _StretchCurves:
    states = response.x.T[span]

    def values_of(signal: ca.Function) -> Array:
        (values,) = loop.compiled.call(signal, states, response.u.T[span], response.t[span, None])
        return values[:, 0]

    try:
        lyapunov = values_of(loop_storage(loop))
    except NotApplicableError:
        lyapunov = None
    target_fraction = beliefs_in(loop).target
    target = None if target_fraction is None else np.full(len(states), target_fraction)
    # Prefer the recorded spend: a sampled run holds its rewards, and the loop's equations do not.
    if "spend" in response.output_labels:
        spend = response.y[response.output_labels.index("spend"), span]
    else:
        spend = values_of(loop.spend)
    return _StretchCurves(spend, states[:, loop.x], target, lyapunov)
