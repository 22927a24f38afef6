"""A bound, and what all ways of finding one share."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import casadi as ca

from epgcontrol.loop.parts import LoopParts
from epgcontrol.support.results import Result, Rows
from epgcontrol.support.text import show

# A refined bound stops growing its horizon once it is this close to the simulated peak.
CLOSE_ENOUGH = 1e-3


@dataclass(frozen=True, repr=False, eq=False)
class Bound(Result):
    """The result of `peak_bound` or `spend_bound`.

    Attributes
    ----------
    quantity : str
        ``"peak"`` for I, ``"spend"``, or the name of another signal.
    value : float
        What that never exceeds. It is rounded up.
    ratio : float or None
        For the peak, `value` over the endemic I.
    level : float or None
        The value of V at the horizon, if the loop has a V.
    horizon : float
        The days that were simulated: 0 unless the bound is refined.
    trivial : bool
        Whether the bound says nothing: I ≤ 1, or an infinite spend.
    reason : str
        Why it is trivial, conditional or not tight, and what would help; for a refined bound, also
        why it has no proof. Otherwise empty.
    basis : str
        The weakest step that it rests on after the horizon: ``"theorem"``, ``"proof"`` by interval
        arithmetic, or a numerical ``"search"``.

    Examples
    --------
    >>> import epgcontrol as epg
    >>> game = epg.Game(epg.SIRS(0.1, 0.005), betas=[0.15, 0.19], cost=[0.2, 0])
    >>> law = epg.PassivityMechanism(game, 0.17, r_bar=[0.2, 0], kappa=1, upsilon=3)
    >>> loop = epg.closed_loop(epg.EPG(game, law), epg.PBR(epg.Logit(1), strategies=2))
    >>> bound = epg.peak_bound(loop, level=1e-4)
    >>> round(bound.ratio, 2), bound.basis
    (1.27, 'theorem')
    """

    quantity: str
    value: float
    ratio: float | None
    level: float | None
    horizon: float
    trivial: bool
    reason: str
    basis: str = "search"
    _lacks_only_a_proof: bool = False

    @property
    def verdict(self) -> str:
        claim = f"{'I' if self.quantity == 'peak' else self.quantity} ≤ {show(self.value)}"
        ratio = "" if self.ratio is None else f", {self.ratio:.5g} times the endemic level"
        verdict = f"{claim}{ratio} (basis: {self.basis}). {self.reason}".strip()
        return f"TRIVIAL: {verdict}" if self.trivial else verdict

    def printed_rows(self) -> Rows:
        days = f"for {self.horizon:.5g} days" if self.horizon else ""
        level = (
            None if self.level is None else f"V ≤ {show(self.level)}{' from then on' * bool(days)}"
        )
        return [("bound", self.verdict), ("simulated", days), ("level", level)]


def best_of(bounds: Iterable[Bound]) -> Bound:
    """The lowest of those that are tight and unconditional, or else the lowest of all."""

    def has_a_caveat(bound: Bound) -> bool:
        return bool(bound.reason) and not bound._lacks_only_a_proof

    return min(bounds, key=lambda bound: (has_a_caveat(bound), bound.value))


def signal_of(quantity: str, loop: LoopParts) -> ca.Function:
    """The function of the loop's state that a bound on this quantity is about."""
    return loop.signal("I" if quantity == "peak" else quantity)


def size_of(quantity: str, loop: LoopParts, seen: float, reach: float = 0.0) -> float:
    """What a bound's excess over the highest value `seen` is measured against."""
    typical = {"peak": 0.0, "spend": loop.game.cost_scale}.get(quantity, reach + 1e-9)
    return max(abs(seen), 1e-2 * typical)


def integration_error(quantity: str, loop: LoopParts, seen: float, reach: float = 0.0) -> float:
    """A margin for the integrator's error, also that of `simulate` at its defaults."""
    of_terms = {"peak": 0.0, "spend": loop.q_scale * loop.risk.high}.get(quantity, 10 * reach)
    return 1e-6 * max(size_of(quantity, loop, seen), of_terms)
