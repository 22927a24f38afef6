"""The result of `simulate_agents`: the replicates of a finite population."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import control as ct
import numpy as np
from scipy.stats import binomtest

from epgcontrol.plots.bands import QUANTILES, plot_bands
from epgcontrol.simulation.response import Response
from epgcontrol.support.aliases import Array, AxesLike
from epgcontrol.support.results import Result, Rows
from epgcontrol.support.validation import refuse_unknown


@dataclass(frozen=True, repr=False, eq=False)
class Ensemble(Result):
    """The result of `simulate_agents`.

    Attributes
    ----------
    timepts : ndarray
    outputs : mapping
        For each output of `closed_loop`, a row for each replicate and a column for each time.
    deterministic : Response
        The infinite population, from the same start.
    population : int
    extinction_day : ndarray
        When the disease died out in each replicate; infinite where it lasted.
    held_days : ndarray
        For each replicate, the days for which the mechanism had no value while the disease lasted,
        as when chance takes it out of its domain. Its states stood still meanwhile.

    Examples
    --------
    >>> import epgcontrol as epg
    >>> game = epg.Game(epg.SIRS(0.1, 0.005), betas=[0.15, 0.19], cost=[0.2, 0])
    >>> law = epg.PassivityMechanism(game, 0.17, r_bar=[0.2, 0], kappa=1, upsilon=3)
    >>> loop = epg.closed_loop(epg.EPG(game, law), epg.PBR(epg.Logit(1), strategies=2))
    >>> start = {"I": 0.016, "R": 0.32, "q": 0, "x": [0.5, 0.5]}
    >>> epg.simulate_agents(loop, [0, 30], start, population=10**6).extinction_probability
    0.0
    """

    timepts: Array
    outputs: Mapping[str, Array]
    deterministic: Response
    population: int
    extinction_day: Array
    held_days: Array
    # The strategies' names, if they have any.
    _names: tuple[str, ...] = ()

    @property
    def extinction_probability(self) -> float:
        """The share of replicates in which the disease died out."""
        return float(np.isfinite(self.extinction_day).mean())

    def printed_rows(self) -> Rows:
        replicates = len(self.extinction_day)
        extinct = int(np.isfinite(self.extinction_day).sum())
        low, high = binomtest(extinct, replicates).proportion_ci()
        extinction = (
            f"{extinct / replicates:.3g} by day {self.timepts[-1]:.5g} "
            f"({low:.2g} to {high:.2g} at 95%)"
        )
        rows = [
            ("size", f"{replicates:,} replicates of {self.population:,} agents"),
            ("extinction", extinction),
        ]
        held = np.count_nonzero(self.held_days)
        if held:
            rows.append(("held", f"in {held} replicates the mechanism had no value at times"))
        return rows

    def plot(self, signals: Sequence[str] = ("I", "spend"), ax: AxesLike = None) -> ct.ControlPlot:
        """Draw the median and the central 50% and 90% of signals, over the deterministic loop."""
        names = [signals] if isinstance(signals, str) else list(signals)
        refuse_unknown("signal", names, self.outputs)
        quantiles = {name: np.quantile(self.outputs[name], QUANTILES, axis=0) for name in names}
        deterministic = {name: self.deterministic.outputs[name] for name in names}
        return plot_bands(self.timepts, quantiles, deterministic, self._names, ax)
