"""Exact linearization of any system, by automatic differentiation."""

from __future__ import annotations

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from epgcontrol.analysis.local.equilibrium_choice import chosen_equilibrium
from epgcontrol.analysis.local.reduction import reduced_block, reduced_loop
from epgcontrol.loop.parts import LoopParts, has_own_storage, role_of
from epgcontrol.support.aliases import Array, Params, StateLike, System
from epgcontrol.support.errors import NotApplicableError
from epgcontrol.support.matching import reordered_if_labelled
from epgcontrol.support.validation import as_flag
from epgcontrol.symbolic.systems.compilation import as_system, compile_system
from epgcontrol.symbolic.systems.compiled import Compiled
from epgcontrol.symbolic.systems.sizes import with_sizes
from epgcontrol.symbolic.systems.state_space import linearized_system
from epgcontrol.symbolic.systems.states import read_state, read_vector
from epgcontrol.symbolic.tracing.entry_points import interruptible


@interruptible
def linearize(
    sys: System,
    point: StateLike | None = None,
    reduced: bool = False,
    params: Params | None = None,
    *,
    inputs: ArrayLike | None = None,
) -> ct.StateSpace:
    """Linearize a continuous-time system by automatic differentiation, keeping its labels.

    Parameters
    ----------
    sys : control.NonlinearIOSystem or control.TransferFunction
        A loop, a block or any interconnection.
    point : control.OperatingPoint, array_like or mapping, optional
        Where. By default a loop's equilibrium, or the shares at which PBR rests for `inputs`.
    reduced : bool, optional
        For a loop, replace the shares by the one state B, which under PBR is exact, and keep the
        outputs that B determines. Where B is not enough, as in any game but the paper's, only
        the last share of each group is removed, and the last of a `GradientMechanism`'s states.
        For a learning rule or an EPG, keep the shares and the payoffs along the simplex, in
        orthonormal coordinates. The system is then square, and `control.ispassive` applies.
    params : mapping, optional
        Overrides of the blocks' parameters.
    inputs : array_like, optional
        The inputs at the point. By default the operating point's, or zero.

    Raises
    ------
    NotApplicableError
        If the equations have a kink at the point, as Smith's and BNN's do at most equilibria.

    Examples
    --------
    >>> import epgcontrol as epg
    >>> game = epg.Game(epg.SIRS(0.1, 0.005), betas=[0.15, 0.19], cost=[0.2, 0])
    >>> law = epg.PassivityMechanism(game, 0.17, r_bar=[0.2, 0], kappa=1, upsilon=3)
    >>> loop = epg.closed_loop(epg.EPG(game, law), epg.PBR(epg.Logit(1), strategies=2))
    >>> epg.linearize(loop, reduced=True).state_labels
    ['I', 'R', 'q', 'B']
    """
    if inputs is None:
        inputs = point.inputs if isinstance(point, ct.OperatingPoint) else 0
    compiled = compile_system(with_sizes(as_system(sys), point, inputs, params), params)
    is_block = _is_rule_or_epg(compiled)
    loop_to_reduce = None
    if as_flag("reduced", reduced) and not is_block:
        loop_to_reduce = LoopParts(compiled)
    if is_block:
        inputs = reordered_if_labelled(sys.entry_labels, inputs)
    input_vector = read_vector(inputs, compiled.system.input_labels, "inputs")
    if point is None:
        state = _default_state(compiled, input_vector)
    else:
        state = read_state(compiled, point, "point", input_vector)

    full = linearized_system(compiled, state, input_vector)
    if loop_to_reduce is not None:
        return reduced_loop(loop_to_reduce, full)
    return reduced_block(sys, full) if reduced else full


def _is_rule_or_epg(compiled: Compiled) -> bool:
    return len(compiled.parts) == 1 and has_own_storage(compiled.system)


def _default_state(compiled: Compiled, inputs: Array) -> Array:
    """Return the origin of a linear system, the shares at which PBR rests, or an equilibrium."""
    system = compiled.system
    if all(isinstance(part.system, ct.StateSpace) for part in compiled.parts):
        return np.zeros(system.nstates)
    if _is_rule_or_epg(compiled) and role_of(system) == "rule":
        choice = system.choice_at(compiled.parts[0].params)
        if choice is not None:
            return choice(inputs)
    if inputs.any():
        raise ValueError("inputs is given without point; pass the state that goes with it.")
    try:
        loop = LoopParts(compiled)
    except NotApplicableError as error:
        raise NotApplicableError(f"point = None needs a loop, or pass a point: {error}") from None
    return chosen_equilibrium(loop)
