"""Limits on a loop's signals, and where a run has passed them."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from epgcontrol.games.base import GameContract
from epgcontrol.support.aliases import Array, Numbers
from epgcontrol.support.matching import labels_of
from epgcontrol.support.results import Result
from epgcontrol.support.text import show
from epgcontrol.support.validation import as_instance, as_number, refuse_unknown


@dataclass(frozen=True, repr=False, eq=False)
class Breach(Result):
    """How a run passed a limit. It is an entry of `Response.breaches`.

    Attributes
    ----------
    limit : float
    shortfall : float
        By how much the highest value is above the limit.
    days : float
        For how long in all.
    first_day, last_day : float

    Examples
    --------
    >>> import epgcontrol as epg
    >>> game = epg.Game(epg.SIS(0.1), betas=[0.15, 0.19], cost=[0.2, 0])
    >>> paid = epg.EPG(game, epg.ConstantReward([0.2, 0]))
    >>> loop = epg.closed_loop(paid, epg.PBR(epg.Logit(0.1), strategies=2))
    >>> policy = epg.PredictivePolicy(loop, {"I": 0.3})
    >>> run = epg.simulate_sampled(loop, [0, 14], {"I": 0.4, "x": [1, 0]}, policy=policy)
    >>> round(run.breaches["I"].shortfall, 6), run.breaches["I"].days
    (0.1, 14.0)
    """

    limit: float
    shortfall: float
    days: float
    first_day: float
    last_day: float

    @property
    def verdict(self) -> str:
        share = f" ({self.shortfall / abs(self.limit):.1%})" if self.limit else ""
        return (
            f"passes its limit of {show(self.limit)} by up to {self.shortfall:.3g}{share}, for "
            f"{self.days:.3g} days between day {self.first_day:.4g} and day {self.last_day:.4g}"
        )


def breach_of(times: Array, values: Array, limit: float) -> Breach | None:
    if not (above := values > limit).any():
        return None
    days, (first, last) = np.trapezoid(1.0 * above, times), times[above][[0, -1]]
    return Breach(limit, float(values.max() - limit), float(days), float(first), float(last))


def as_limits(limits: Numbers, known: Iterable[str], game: GameContract) -> dict[str, float]:
    """The highest value allowed for each of some signals."""
    given = (
        dict(limits)
        if labels_of(limits)
        else as_instance("limits", limits, Mapping, "a dict, such as {'I': 0.03}")
    )
    refuse_unknown("signal in limits:", given, known)
    checked = {name: as_number(f"limits[{name!r}]", value) for name, value in given.items()}
    for name, limit in checked.items():
        if name in (*game.epidemic.states, *game.epidemic.overall_weights) and not 0 < limit < 1:
            raise ValueError(
                f"limits[{name!r}] = {show(limit)} is a fraction of the population; pass one "
                "between 0 and 1, not a count."
            )
    return checked
