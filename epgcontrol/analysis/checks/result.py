"""The result of a search for a counterexample."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from epgcontrol.support.aliases import Array
from epgcontrol.support.results import Result, Rows
from epgcontrol.support.text import show

# A point as users see it, such as {"I": 0.02, "R": 0.3, "x": array([0.4, 0.6])}.
NamedPoint = dict[str, float | Array]


@dataclass(frozen=True, repr=False, eq=False)
class Check(Result):
    """The result of a numerical search for a counterexample. It is true if none was found.

    Attributes
    ----------
    holds : bool
        Whether no counterexample was found. By itself that is evidence, and no proof.
    worst : float
        The largest violation, as a fraction of the size of the terms: at most 1.
    tolerance : float
        The violation up to which the check holds.
    condition : str
        The inequality that `worst` belongs to.
    point : dict
        Where it is, by name.
    searched : str
        The conditions and the domain.
    samples : int
        How many points were tried.
    skipped : int
        How many of them gave no finite value.
    basis : str
        ``"theorem"`` if the check holds and the parts are built-in ones for which that is proven,
        and otherwise ``"search"``.

    Examples
    --------
    >>> import epgcontrol as epg
    >>> check = epg.check_passivity(epg.BNN(strategies=2))
    >>> check.basis, check.counterexample
    ('theorem', None)
    """

    holds: bool
    worst: float
    tolerance: float
    condition: str
    point: Mapping[str, float | Array]
    searched: str
    samples: int
    skipped: int
    basis: str = "search"

    @property
    def counterexample(self) -> NamedPoint | None:
        """The worst point if the check fails, and otherwise None."""
        return None if self.holds else dict(self.point)

    def __bool__(self) -> bool:
        return self.holds

    @property
    def verdict(self) -> str:
        if self.holds:
            return f"no counterexample in {self.samples:,} points (basis: {self.basis})"
        return f"REFUTED: {self.condition} fails at {show(self.point)}"

    def printed_rows(self) -> Rows:
        worst = f"{self.worst:.2g} of the terms' size; the tolerance is {self.tolerance:.0e}"
        skipped = f"{self.skipped:,} points without a finite value" if self.skipped else ""
        return [
            ("verdict", self.verdict),
            ("worst", worst),
            ("searched", self.searched),
            ("skipped", skipped),
        ]
