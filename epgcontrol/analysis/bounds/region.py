"""An ellipsoid about a loop's equilibrium that the loop is proved never to leave."""

from __future__ import annotations

from dataclasses import dataclass

import control as ct
import numpy as np

from epgcontrol.analysis.local.equilibrium import find_equilibrium, loop_at, operating_point
from epgcontrol.analysis.local.stability import growth_rate_at
from epgcontrol.loop.memo import once_per_loop
from epgcontrol.loop.parts import LoopParts
from epgcontrol.numerics.interval.ellipsoid import Ellipsoid, proved_ellipsoid
from epgcontrol.support.aliases import Array, Numbers, Params, StateLike, System
from epgcontrol.support.errors import NotApplicableError
from epgcontrol.support.immutable import read_only
from epgcontrol.support.labelled import Labelled
from epgcontrol.support.results import Result, Rows
from epgcontrol.support.text import show
from epgcontrol.symbolic.systems.jacobians import jacobian_at
from epgcontrol.symbolic.tracing.entry_points import interruptible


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
    _loop: tuple[System, Params]

    def contains(self, state: StateLike) -> bool:
        """Say whether a state, given as a vector or by name, lies in the region."""
        return self._ellipsoid.radius_of(LoopParts.of(*self._loop).read(state)) <= 1

    def printed_rows(self) -> Rows:
        labels = self._loop[0].state_labels
        widths = (
            f"{label} {width:.2g}" for label, width in zip(labels, self.half_widths, strict=True)
        )
        return [
            ("centre", show(self.equilibrium.named)),
            ("half-widths", ", ".join(widths)),
            (
                "verdict",
                f"invariant, and attracts at {self.decay_rate:.2g} a day or more (basis: proof)",
            ),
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
    parts = loop_at(loop, params, guess)
    if isinstance(found := ellipsoid_about(parts, rest := find_equilibrium(parts)), str):
        raise NotApplicableError(f"There is no proof of an invariant region: {found}.")
    axes = found.basis @ found.shape
    widths = read_only(Labelled(np.linalg.norm(axes, axis=1), parts.compiled.system.state_labels))
    point, owner = operating_point(parts, rest), (parts.compiled.system, dict(params or {}))
    return InvariantRegion(point, axes, widths, found.decay, "proof", found, owner)


def ellipsoid_about(loop: LoopParts, rest: Array) -> Ellipsoid | str:
    """One that is proved invariant, or the reason why there is none."""
    known = _attempts(loop)
    for centre, found in known:
        is_same = loop.relative_distance(rest, centre) < 1e-9
        if is_same if isinstance(found, str) else found.radius_of(rest) < 1:
            return found
    known.append((rest, found := _proved(loop, rest)))
    return found


@once_per_loop
def _attempts(loop: LoopParts) -> list[tuple[Array, Ellipsoid | str]]:
    return []


def _proved(loop: LoopParts, rest: Array) -> Ellipsoid | str:
    if (growth := growth_rate_at(loop, rest)) > 0:
        return f"the equilibrium is unstable, and grows by a factor e in {1 / growth:.4g} days"
    compiled = loop.compiled
    moves: Numbers = jacobian_at(compiled, "rates", rest, np.zeros(compiled.system.ninputs)).any(
        axis=1
    )
    moves[loop.x] = True
    sums = [(own, 1.0) for own in loop.simplexes]
    if not loop.mechanism.leak(loop.params):
        sums += [(own, float(rest[own].sum())) for own in loop.neutral if moves[own].any()]
    try:
        return proved_ellipsoid(
            compiled, rest, sums, np.flatnonzero(~moves).tolist(), loop.state_sizes_at(rest)
        )
    except NotApplicableError as error:
        return str(error)
