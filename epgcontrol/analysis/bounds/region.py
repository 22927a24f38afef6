"""An invariant ellipsoid about a loop's equilibrium: a region that the loop never leaves.

The proof itself, by a quadratic Lyapunov function and interval arithmetic, is in
`numerics.interval.ellipsoid`. This module tells it which states can move, and which sums are fixed.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import control as ct
import numpy as np

from epgcontrol.analysis.local.equilibrium import operating_point
from epgcontrol.analysis.local.equilibrium_choice import chosen_equilibrium, parts_for_guess
from epgcontrol.analysis.local.stability import growth_rate_at
from epgcontrol.loop.memo import once_per_loop
from epgcontrol.loop.parts import LoopParts
from epgcontrol.numerics.interval.ellipsoid import Ellipsoid, proved_ellipsoid
from epgcontrol.support.aliases import Array, Params, StateLike, System
from epgcontrol.support.errors import NotApplicableError
from epgcontrol.support.immutable import read_only
from epgcontrol.support.labelled import Labelled
from epgcontrol.support.results import Result, Rows
from epgcontrol.support.text import show
from epgcontrol.symbolic.systems.jacobians import jacobian_at
from epgcontrol.symbolic.tracing.entry_points import interruptible

# A proof that failed is not tried again for an equilibrium within this relative distance.
_SAME_CENTRE = 1e-9


@dataclass(frozen=True, repr=False, eq=False)
class InvariantRegion(Result):
    """The result of `invariant_region`: ``equilibrium.states + axes @ z``, for z up to length 1.

    Attributes
    ----------
    equilibrium : control.OperatingPoint
    axes : ndarray
        A row for each state, and a column for each direction in which the loop can move.
    half_widths : ndarray
        How far each state can be from the equilibrium. It can be indexed by name.
    decay_rate : float
        Inside, the length of z falls at least at this rate per day, until only rounding error is
        left.
    basis : str
        ``"proof"``.

    Examples
    --------
    >>> import epgcontrol as epg
    >>> game = epg.Game(epg.SIRS(0.1, 0.005), betas=[0.15, 0.19], cost=[0.2, 0])
    >>> law = epg.PIMechanism(game, 0.17, [0.2, 0], kp=100, ki=1)
    >>> loop = epg.closed_loop(epg.EPG(game, law), epg.PBR(epg.Logit(1), strategies=2))
    >>> epg.invariant_region(loop).axes.shape
    (5, 4)
    """

    equilibrium: ct.OperatingPoint
    axes: Array
    half_widths: Array
    decay_rate: float
    basis: str
    _ellipsoid: Ellipsoid
    # The loop and the overrides of its parameters, with which a user's state is read.
    _loop: tuple[System, Params]

    def contains(self, state: StateLike) -> bool:
        """Say whether a state, given as a vector or by name, lies in the region."""
        system, params = self._loop
        return self._ellipsoid.radius_of(LoopParts.of(system, params).read(state)) <= 1

    def printed_rows(self) -> Rows:
        system, _ = self._loop
        widths = zip(system.state_labels, self.half_widths, strict=True)
        verdict = f"invariant, and attracts at {self.decay_rate:.2g} a day or more (basis: proof)"
        return [
            ("centre", show(self.equilibrium.named)),
            ("half-widths", ", ".join(f"{label} {width:.2g}" for label, width in widths)),
            ("verdict", verdict),
        ]


@interruptible
def invariant_region(
    loop: System, params: Params | None = None, *, guess: StateLike | None = None
) -> InvariantRegion:
    """Prove, by interval arithmetic, that an ellipsoid about the equilibrium is never left.

    It needs no storage, and holds with no input. The region is small, and far smaller than the set
    of starts that converge; its use is to end a simulation, as ``peak_bound(refine=True)`` does.

    Parameters
    ----------
    loop : control.InterconnectedSystem
    params : mapping, optional
        Overrides of the blocks' parameters.
    guess : array_like or mapping, optional
        Which equilibrium, as for `equilibrium`.

    Raises
    ------
    NotApplicableError
        If there is no proof: the equilibrium is unstable or lies on a kink, some code is not
        traced, or the noise is not logit.

    Examples
    --------
    >>> import epgcontrol as epg
    >>> game = epg.Game(epg.SIRS(0.1, 0.005), betas=[0.15, 0.19], cost=[0.2, 0])
    >>> law = epg.PassivityMechanism(game, 0.17, [0.2, 0], kappa=1, upsilon=3, washout=100)
    >>> loop = epg.closed_loop(epg.EPG(game, law), epg.PBR(epg.Logit(1), strategies=2))
    >>> region = epg.invariant_region(loop, params={"recovery_rate": 0.11})
    >>> region.contains(region.equilibrium), region.contains(epg.equilibrium(loop))
    (True, False)
    """
    parts = parts_for_guess(loop, params, guess)
    equilibrium = chosen_equilibrium(parts)
    ellipsoid = ellipsoid_about(parts, equilibrium)
    if isinstance(ellipsoid, NoProof):
        raise NotApplicableError(f"There is no proof of an invariant region: {ellipsoid.reason}.")
    system = parts.compiled.system
    axes = ellipsoid.basis @ ellipsoid.shape
    return InvariantRegion(
        equilibrium=operating_point(parts, equilibrium),
        axes=axes,
        half_widths=read_only(Labelled(np.linalg.norm(axes, axis=1), system.state_labels)),
        decay_rate=ellipsoid.decay,
        basis="proof",
        _ellipsoid=ellipsoid,
        _loop=(system, dict(params or {})),
    )


class NoProof(NamedTuple):
    """Stands in for a result that cannot be proved, and says why in a phrase."""

    reason: str


class _Attempt(NamedTuple):
    centre: Array
    outcome: Ellipsoid | NoProof


def ellipsoid_about(loop: LoopParts, equilibrium: Array) -> Ellipsoid | NoProof:
    """Return an ellipsoid around an equilibrium that is proved invariant, if there is one."""
    attempts = _earlier_attempts(loop)
    for centre, outcome in attempts:  # A proof is costly, so an earlier one is reused if it fits.
        if isinstance(outcome, NoProof):
            applies = loop.relative_distance(equilibrium, centre) < _SAME_CENTRE
        else:
            applies = outcome.radius_of(equilibrium) < 1
        if applies:
            return outcome
    outcome = _attempt_proof(loop, equilibrium)
    attempts.append(_Attempt(equilibrium, outcome))
    return outcome


@once_per_loop
def _earlier_attempts(loop: LoopParts) -> list[_Attempt]:
    """Return the loop's one list of attempts at a proof, to which the caller adds."""
    return []


def _attempt_proof(loop: LoopParts, equilibrium: Array) -> Ellipsoid | NoProof:
    growth_rate = growth_rate_at(loop, equilibrium)
    if growth_rate > 0:
        return NoProof(
            f"the equilibrium is unstable, and grows by a factor e in {1 / growth_rate:.4g} days"
        )
    no_input = np.zeros(loop.compiled.system.ninputs)
    jacobian = jacobian_at(loop.compiled, "rates", equilibrium, no_input)
    can_move = np.asarray(jacobian.any(axis=1))
    # The shares never count as still, even if unused: each group's sum ties them together.
    can_move[loop.x] = True
    still_states = np.flatnonzero(~can_move).tolist()

    fixed_sums = [(shares, 1.0) for shares in loop.simplexes]
    # A leak makes the sum of a group's q decay. Without one, that sum is constant too.
    if not loop.mechanism.leak(loop.params):
        for q_range in loop.zero_sum_ranges:
            if can_move[q_range].any():
                fixed_sums.append((q_range, float(equilibrium[q_range].sum())))

    sizes = loop.state_sizes_at(equilibrium)
    try:
        return proved_ellipsoid(loop.compiled, equilibrium, fixed_sums, still_states, sizes)
    except NotApplicableError as error:
        return NoProof(str(error))
