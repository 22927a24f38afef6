"""The result of a bound, and the choice of the best among several."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace

from epgcontrol.support.results import Result, Rows
from epgcontrol.support.text import show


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
    # Whether the bound is tight and unconditional, and `reason` only says why it has no proof.
    _lacks_only_a_proof: bool = False

    @property
    def verdict(self) -> str:
        """The bound in words, with its basis and its caveats."""
        name = "I" if self.quantity == "peak" else self.quantity
        ratio = "" if self.ratio is None else f", {self.ratio:.5g} times the endemic level"
        verdict = f"{name} ≤ {show(self.value)}{ratio} (basis: {self.basis}). {self.reason}".strip()
        return f"TRIVIAL: {verdict}" if self.trivial else verdict

    def printed_rows(self) -> Rows:
        days = f"for {self.horizon:.5g} days" if self.horizon else ""
        since = " from then on" if self.horizon else ""
        level = None if self.level is None else f"V ≤ {show(self.level)}{since}"
        return [("bound", self.verdict), ("simulated", days), ("level", level)]


def lacking_only_a_proof(bound: Bound, reason: str) -> Bound:
    """Return a tight bound with the `reason` why it has no proof, which is not a caveat."""
    return replace(bound, reason=reason, _lacks_only_a_proof=True)


def best_of(bounds: Iterable[Bound]) -> Bound:
    """Return the lowest of the bounds that are tight and unconditional, or the lowest of all."""

    def has_a_caveat(bound: Bound) -> bool:
        return bool(bound.reason) and not bound._lacks_only_a_proof

    return min(bounds, key=lambda bound: (has_a_caveat(bound), bound.value))
