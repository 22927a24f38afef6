"""Limits on a loop's signals, and where a run has passed them."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from epgcontrol.games.base import GameContract
from epgcontrol.support.aliases import Array, MaybeLabelled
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
        How long the signal was above the limit, in all.
    first_day, last_day : float
        The first and the last time at which it was above.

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
        # A limit of 0 has no percentage.
        share = f" ({self.shortfall / abs(self.limit):.1%})" if self.limit else ""
        return (
            f"passes its limit of {show(self.limit)} by up to {self.shortfall:.3g}{share}, for "
            f"{self.days:.3g} days between day {self.first_day:.4g} and day {self.last_day:.4g}"
        )


def breach_of(times: Array, values: Array, limit: float) -> Breach | None:
    """Describe how a signal with these values passes a limit, or return None if it does not."""
    is_above = values > limit
    if not is_above.any():
        return None
    return Breach(
        limit=limit,
        shortfall=float(values.max() - limit),
        days=float(np.trapezoid(is_above.astype(float), times)),
        first_day=float(times[is_above][0]),
        last_day=float(times[is_above][-1]),
    )


def as_limits(
    limits: MaybeLabelled, signals: Iterable[str], game: GameContract
) -> dict[str, float]:
    """Check a user's `limits`, which may name any of the `signals`, and return them as floats."""
    if not labels_of(limits):
        as_instance("limits", limits, Mapping, "a dict, such as {'I': 0.03}")
    by_signal = dict(limits)
    refuse_unknown("signal in limits:", by_signal, signals)
    checked = {name: as_number(f"limits[{name!r}]", value) for name, value in by_signal.items()}
    compartments = (*game.epidemic.states, *game.epidemic.overall_weights)
    for name, limit in checked.items():
        if name in compartments and not 0 < limit < 1:
            raise ValueError(
                f"limits[{name!r}] = {show(limit)} is a fraction of the population; pass one "
                "between 0 and 1, not a count."
            )
    return checked
