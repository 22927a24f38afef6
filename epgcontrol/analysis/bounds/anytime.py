"""Bounds for all time, by whichever method is the strongest for the loop."""

from __future__ import annotations

from collections.abc import Callable

from epgcontrol.analysis.bounds.level_sets.supremum import basis_of
from epgcontrol.analysis.bounds.lyapunov_bounds import bound_at_level, descended_bound, plain_bound
from epgcontrol.analysis.bounds.quantities import TRIVIAL_BOUNDS, quantity_of
from epgcontrol.analysis.bounds.result import Bound, best_of, lacking_only_a_proof
from epgcontrol.analysis.bounds.settling import settled_bound
from epgcontrol.analysis.checks.theory import require_guarantee
from epgcontrol.analysis.local.equilibrium_choice import has_unique_endemic_level
from epgcontrol.loop.parts import LoopParts
from epgcontrol.support.aliases import Array, Params, StateLike, System
from epgcontrol.support.errors import NotApplicableError, SolverError
from epgcontrol.support.text import show
from epgcontrol.support.validation import as_flag, as_nonnegative
from epgcontrol.symbolic.tracing.entry_points import interruptible

# A way to bound a quantity for a loop, from a start.
_Method = Callable[[str, LoopParts, Array], Bound]

_REGION_NOT_REACHED = (
    "It rests on a search of V's level set, since no region that is proved invariant was reached "
    "before the simulation ended, as happens when the loop is slow."
)
_PROOF_IS_LOOSER = "It rests on a search, because the bound that can be proved is not tight."


@interruptible
def peak_bound(
    loop: System,
    state: StateLike | None = None,
    level: float | None = None,
    refine: bool = False,
    params: Params | None = None,
    *,
    signal: str = "I",
) -> Bound:
    """Bound the infectious fraction, or another signal, for all time, with no input.

    Parameters
    ----------
    loop : control.InterconnectedSystem
    state : array_like or mapping, optional
        The start. Pass this or `level`.
    level : float, optional
        A value of V: the bound then holds for every start at or below it (with `q_limits`, for
        those with B in the range that the limits hold; with a `GradientMechanism`, for those whose
        q sum to zero in each group).
    refine : bool, optional
        Simulate from `state` until the peak seen cannot be exceeded later: until V is low enough,
        or the loop is in its `invariant_region`. This needs no V, and serves any loop that
        converges. It is within 0.1% of the true peak, but relies on the rule and on the integrator.
    params : mapping, optional
        Overrides of the blocks' parameters.
    signal : str, optional
        Any output or state. All but ``"I"`` and ``"spend"`` need `refine`.

    Raises
    ------
    NotApplicableError
        With `refine`, if the loop does not converge. Without, if the theory does not cover it: it
        has no storage, a check of a part fails, V rises from this start, or the planner's model
        differs from the true game.

    Examples
    --------
    >>> import epgcontrol as epg
    >>> game = epg.Game(epg.SIRS(0.1, 0.005), betas=[0.15, 0.19], cost=[0.2, 0])
    >>> law = epg.PassivityMechanism(game, 0.17, r_bar=[0.2, 0], kappa=1, upsilon=3)
    >>> loop = epg.closed_loop(epg.EPG(game, law), epg.PBR(epg.Logit(1), strategies=2))
    >>> start = {"I": 0.016, "R": 0.32, "q": 0, "x": [0.5, 0.5]}
    >>> round(epg.peak_bound(loop, start, refine=True).value, 4)
    0.0292
    """
    parts = LoopParts.of(loop, params)
    return _bound_from_arguments(quantity_of(signal, parts), parts, state, level, refine)


@interruptible
def spend_bound(
    loop: System,
    state: StateLike | None = None,
    level: float | None = None,
    refine: bool = False,
    params: Params | None = None,
) -> Bound:
    """Bound the spend r'x for all time. The arguments and errors are those of `peak_bound`.

    Examples
    --------
    >>> import epgcontrol as epg
    >>> game = epg.Game(epg.SIRS(0.1, 0.005), betas=[0.15, 0.19], cost=[0.2, 0])
    >>> law = epg.PassivityMechanism(game, 0.17, r_bar=[0.2, 0], kappa=1, upsilon=3)
    >>> loop = epg.closed_loop(epg.EPG(game, law), epg.PBR(epg.Logit(1), strategies=2))
    >>> round(epg.spend_bound(loop, level=1e-5).value, 2)
    0.73
    """
    return _bound_from_arguments("spend", LoopParts.of(loop, params), state, level, refine)


def _bound_from_arguments(
    quantity: str, loop: LoopParts, state: StateLike | None, level: float | None, refine: bool
) -> Bound:
    """Check a user's arguments, and compute the kind of bound that they ask for."""
    if (state is None) == (level is None):
        raise ValueError(f"state = {show(state)} and level = {show(level)}; pass exactly one.")
    if as_flag("refine", refine) and state is None:
        raise ValueError("refine = True simulates from a start; pass state instead of level.")
    if not refine and quantity not in TRIVIAL_BOUNDS:
        raise NotApplicableError(
            f"signal = {quantity!r} is bounded by simulating from a start; pass state and "
            "refine=True."
        )
    if state is None:
        return bound_at_level(quantity, loop, as_nonnegative("level", level))
    if refine:
        return refined_bound(quantity, loop, loop.read(state))
    return plain_bound(quantity, loop, loop.read(state))


def refined_bound(quantity: str, loop: LoopParts, start: Array) -> Bound:
    """Bound a quantity with the help of a simulation from `start`.

    Return the first bound that is tight and rests on no search; failing that, the best of the
    others. If no method gives one, raise the error that says why the loop did not settle.
    """
    fallbacks = []
    refusal = None
    why_no_proof = ""
    for method in _refining_methods(quantity, loop):
        try:
            bound = method(quantity, loop, start)
        except (NotApplicableError, SolverError) as error:
            if method is settled_bound:
                refusal = error
                why_no_proof = _REGION_NOT_REACHED
            continue
        if bound.basis != "search" and not bound.reason:  # No reason means tight, with no caveat.
            return bound
        if method is settled_bound and bound.basis == "search":
            why_no_proof = bound.reason
            if _theory_keeps_it_at_rest(quantity, loop):
                return lacking_only_a_proof(bound, why_no_proof)
        fallbacks.append(bound)

    if refusal is not None and not fallbacks:
        raise refusal
    best = best_of(fallbacks)
    if best.reason:
        return best
    return lacking_only_a_proof(best, why_no_proof or _PROOF_IS_LOOSER)


def _refining_methods(quantity: str, loop: LoopParts) -> list[_Method]:
    """Return the ways to refine this bound, with the likelier to give a proof first."""
    if quantity not in TRIVIAL_BOUNDS:  # V bounds only I and the spend.
        return [settled_bound]
    if basis_of(quantity, loop) == "theorem":
        return [descended_bound, settled_bound]
    return [settled_bound, descended_bound]


def _theory_keeps_it_at_rest(quantity: str, loop: LoopParts) -> bool:
    """Return whether a loop that was simulated to rest is known to stay there.

    Under PBR it is, where the theory applies, since the paper's V has a strict minimum at rest.
    """
    if quantity not in TRIVIAL_BOUNDS:
        return False
    if not has_unique_endemic_level(loop) or loop.rest_shares is None:
        return False
    try:
        require_guarantee(loop)
    except NotApplicableError:
        return False
    return True
