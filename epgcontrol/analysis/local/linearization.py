"""Exact linearization of any system, and the reduced linearization of a loop."""

from __future__ import annotations

import control as ct
import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag, helmert

from epgcontrol.analysis.local.equilibrium import find_equilibrium
from epgcontrol.loop.parts import LoopParts, has_own_storage, role_of
from epgcontrol.support.aliases import Array, Params, StateLike, System
from epgcontrol.support.errors import NotApplicableError
from epgcontrol.support.labelled import indexed_labels
from epgcontrol.support.matching import reordered_if_labelled
from epgcontrol.support.validation import as_flag
from epgcontrol.symbolic.systems.compilation import as_system, compile_system
from epgcontrol.symbolic.systems.sizes import with_sizes
from epgcontrol.symbolic.systems.state_space import linear_system, linearized_system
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
    alone = len(compiled.parts) == 1 and has_own_storage(compiled.system)
    loop = LoopParts(compiled) if as_flag("reduced", reduced) and not alone else None
    inputs = reordered_if_labelled(sys.entry_labels, inputs) if alone else inputs
    inputs = read_vector(inputs, compiled.system.input_labels, "inputs")
    if point is not None:
        state = read_state(compiled, point, "point", inputs)
    elif all(isinstance(part.system, ct.StateSpace) for part in compiled.parts):
        state = np.zeros(compiled.system.nstates)
    elif alone and role_of(sys) == "rule" and (choice := sys.choice_at(compiled.parts[0].params)):
        state = choice(inputs)
    elif inputs.any():
        raise ValueError("inputs is given without point; pass the state that goes with it.")
    else:
        try:
            loop_to_rest = loop or LoopParts(compiled)
        except NotApplicableError as error:
            raise NotApplicableError(
                f"point = None needs a loop, or pass a point: {error}"
            ) from None
        state = find_equilibrium(loop_to_rest)
    full = linearized_system(compiled, state, inputs)
    if reduced and alone:
        return _along_the_simplex(full, sys)
    return full if loop is None else _reduce(loop, full)


def _along_the_simplex(full: ct.StateSpace, block: System) -> ct.StateSpace:
    """A block from payoffs to shares or back. A common payoff, and the shares' sum, drop out."""
    count, is_rule = full.ninputs, role_of(block) == "rule"
    people = block.populations if is_rule else block.game.populations
    basis = block_diag(*(helmert(strategies).T for strategies in people.counts))
    # A group counts by its size in the supply rate.
    weights = np.sqrt(people.weights)[:, None]
    states = basis if is_rule else np.eye(full.nstates)
    inputs, outputs = (
        indexed_labels(f"{name}_along", basis.shape[1]) for name in ("px" if is_rule else "xp")
    )
    into, out_of = basis / weights, (basis * weights).T
    return linear_system(
        (
            states.T @ full.A @ states,
            states.T @ full.B @ into,
            out_of @ full.C[:count] @ states,
            out_of @ full.D[:count] @ into,
        ),
        name=full.name,
        states=outputs if is_rule else full.state_labels,
        inputs=inputs,
        outputs=outputs,
    )


def simplex_coordinates(loop: LoopParts) -> tuple[Array, Array, list[str]]:
    """The maps to and from coordinates that keep the sums of states fixed, and their labels.

    They leave out the last state of each sum.
    """
    labels, ranges = loop.compiled.system.state_labels, (*loop.simplexes, *loop.neutral)
    lasts, back = [own.stop - 1 for own in ranges], np.eye(len(labels))
    back[lasts] = -loop.sums
    kept = [label for index, label in enumerate(labels) if index not in lasts]
    return np.delete(np.eye(len(labels)), lasts, axis=0), np.delete(back, lasts, axis=1), kept


def reduced_coordinates(loop: LoopParts, dynamics: Array) -> tuple[Array, Array, list[str]]:
    """The maps to and from the reduced states, and their labels."""
    labels, first, risk = loop.compiled.system.state_labels, loop.x.start, loop.risk
    if loop.game.is_scalar and not loop.neutral:
        to = np.delete(np.eye(len(labels)), slice(first + 1, loop.x.stop), axis=0)
        back = to.T.copy()
        to[first, loop.x], back[first, first] = risk.pure, 0
        back[first + np.array([risk.pure.argmin(), risk.pure.argmax()]), first] = (
            np.array([-1, 1]) / risk.span
        )
        if _determined(loop, to @ dynamics, np.abs(to) @ np.abs(dynamics), to, back).all():
            return to, back, [*labels[:first], "B", *labels[loop.x.stop :]]
    return simplex_coordinates(loop)


def _determined(loop: LoopParts, rows: Array, sizes: Array, to: Array, back: Array) -> Array:
    """Which rows, as functions on the simplex, depend on the reduced states alone."""
    tangent = simplex_coordinates(loop)[1]
    kept = back @ to @ tangent
    tolerance = 1e-7 if loop.model.numeric else 1e-10
    slack = tolerance * sizes @ (np.abs(tangent) + np.abs(kept))
    return (np.abs(rows @ (tangent - kept)) <= slack).all(axis=1)


def _reduce(loop: LoopParts, full: ct.StateSpace) -> ct.StateSpace:
    to, back, labels = reduced_coordinates(loop, full.A)
    kept = _determined(loop, full.C, np.abs(full.C), to, back)
    return linear_system(
        (to @ full.A @ back, to @ full.B, full.C[kept] @ back, full.D[kept]),
        name=full.name,
        states=labels,
        inputs=full.input_labels,
        outputs=[label for label, keep in zip(full.output_labels, kept, strict=True) if keep],
    )
