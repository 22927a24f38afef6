"""The result of `tune`."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

from epgcontrol.analysis.bounds.result import Bound
from epgcontrol.support.aliases import Array, Params
from epgcontrol.support.results import Result, Rows


@dataclass(frozen=True, repr=False, eq=False)
class Tuning(Result):
    """The result of `tune`. Pass `params` and `state` on to `simulate`. It is true if feasible.

    Attributes
    ----------
    feasible : bool
        Whether the limits are met. If not, this is the closest point found.
    params : dict
        The overrides that put the tuning in force. They always include kappa and upsilon, if the
        mechanism has those, whether they were varied or not.
    state : dict
        The start, with the q to begin from.
    peak, spend : Bound
        Refined bounds, which hold for all time. They are trivial if the start breaks a limit, or if
        a limit is missed by a loop that is not seen to settle. Their `reason` then has the highest
        value that was simulated.
    settling_time : float
        The days until I stays within 2% of its endemic level.
    shortfall : str
        Which limits are missed, and by how much; otherwise empty.
    bounds : mapping
        The refined bound on each signal that has a limit.
    total_spend : float
        Per person, over the horizon.

    Examples
    --------
    >>> import epgcontrol as epg
    >>> game = epg.Game(epg.SIRS(0.1, 0.005), betas=[0.15, 0.19], cost=[0.2, 0])
    >>> law = epg.PassivityMechanism(game, 0.17, r_bar=[0.2, 0], kappa=1, upsilon=3)
    >>> loop = epg.closed_loop(epg.EPG(game, law), epg.PBR(epg.Logit(1), strategies=2))
    >>> start = {"I": 0.016, "R": 0.32, "q": 0, "x": [0.5, 0.5]}
    >>> sorted(epg.tune(loop, start, spend_limit=1, vary=["kappa"]).params)
    ['kappa', 'upsilon']
    """

    feasible: bool
    params: Params
    state: dict[str, float | Array]
    peak: Bound
    spend: Bound
    settling_time: float
    shortfall: str
    bounds: Mapping[str, Bound] = field(default_factory=dict)
    total_spend: float = 0.0

    def __bool__(self) -> bool:
        return self.feasible

    def printed_rows(self) -> Rows:
        if self.feasible:
            yield "limits", "met"
        else:
            yield "limits", f"NOT MET; at the closest point found, {self.shortfall}"
        yield "params", self.params
        yield "start", self.state
        yield "peak", self.peak.verdict
        yield "spend", self.spend.verdict
        for signal, bound in self.bounds.items():
            if signal not in ("I", "spend"):
                yield signal, bound.verdict
        yield "total spend", self.total_spend
        yield "settling time", f"{self.settling_time:.4g} days"
