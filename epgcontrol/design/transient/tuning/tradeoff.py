"""The lowest peak that tuning reaches, as a function of the spend allowed."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from epgcontrol.design.transient.tuning.result import Tuning
from epgcontrol.design.transient.tuning.tune import tune
from epgcontrol.plots.curves import plot_curve
from epgcontrol.support.aliases import Array, AxesLike, StateLike, System
from epgcontrol.support.results import TabularResult
from epgcontrol.support.text import show
from epgcontrol.support.validation import as_vector
from epgcontrol.symbolic.tracing.entry_points import interruptible


@dataclass(frozen=True, repr=False, eq=False)
class Tradeoff(TabularResult):
    """The result of `tradeoff`.

    Attributes
    ----------
    spend_limits : ndarray
        In increasing order.
    tunings : tuple of Tuning
        The best found for each limit.

    Examples
    --------
    >>> import epgcontrol as epg
    >>> game = epg.Game(epg.SIRS(0.1, 0.005), betas=[0.15, 0.19], cost=[0.2, 0])
    >>> law = epg.PassivityMechanism(game, 0.17, r_bar=[0.2, 0], kappa=1, upsilon=3)
    >>> loop = epg.closed_loop(epg.EPG(game, law), epg.PBR(epg.Logit(1), strategies=2))
    >>> start = {"I": 0.016, "R": 0.32, "q": 0, "x": [0.5, 0.5]}
    >>> epg.tradeoff(loop, start, [1], vary=["kappa"]).tunings[0].spend.value <= 1
    True
    """

    spend_limits: Array
    tunings: tuple[Tuning, ...]

    def printed_columns(self) -> Mapping[str, Sequence[str]]:
        return {
            "spend limit": list(map(show, self.spend_limits)),
            "met": ["yes" if tuning else "NO" for tuning in self.tunings],
            "peak / I*": [f"{tuning.peak.ratio:.4f}" for tuning in self.tunings],
            "highest spend": [f"{tuning.spend.value:.4g}" for tuning in self.tunings],
            "settling (days)": [f"{tuning.settling_time:.4g}" for tuning in self.tunings],
        }

    def plot(self, ax: AxesLike = None, label: str | None = None) -> ct.ControlPlot:
        """Draw the peak against the spend limit, for the limits that were met."""
        met = np.array([tuning.feasible for tuning in self.tunings])
        ratios = np.array([tuning.peak.ratio for tuning in self.tunings])
        labels = ("Spend limit (per person per day)", "Peak over the endemic level, I / I*")
        return plot_curve(self.spend_limits[met], ratios[met], labels, ax, label, "o")


@interruptible
def tradeoff(loop: System, state: StateLike, spend_limits: ArrayLike, **options: Any) -> Tradeoff:
    """Run `tune` for the lowest peak under each spend limit. `options` are passed on to it.

    Examples
    --------
    >>> import epgcontrol as epg
    >>> game = epg.Game(epg.SIRS(0.1, 0.005), betas=[0.15, 0.19], cost=[0.2, 0])
    >>> law = epg.PassivityMechanism(game, 0.17, r_bar=[0.2, 0], kappa=1, upsilon=3)
    >>> loop = epg.closed_loop(epg.EPG(game, law), epg.PBR(epg.Logit(1), strategies=2))
    >>> start = {"I": 0.016, "R": 0.32, "q": 0, "x": [0.5, 0.5]}
    >>> plot = epg.tradeoff(loop, start, [0.5, 1], vary=["kappa"]).plot()
    """
    limits = np.sort(as_vector("spend_limits", spend_limits))
    if not len(limits):
        raise ValueError("spend_limits = [] is empty; pass at least one limit.")
    tunings: list[Tuning] = []
    for limit in limits:
        tuning = tune(loop, state, spend_limit=limit, minimize="peak", **options)
        # What met a lower limit meets this one too.
        if tunings and _is_better(tunings[-1], than=tuning):
            tuning = tunings[-1]
        tunings.append(tuning)
    return Tradeoff(limits, tuple(tunings))


def _is_better(tuning: Tuning, than: Tuning) -> bool:
    """Return whether `tuning` is feasible, while `than` is either infeasible or peaks higher."""
    if not tuning.feasible:
        return False
    return not than.feasible or tuning.peak.value < than.peak.value
