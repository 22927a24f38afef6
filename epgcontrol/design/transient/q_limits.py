"""The limits on q that keep the transmission rate in a wanted range."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike

from epgcontrol.analysis.checks.q_limits import q_limits_can_confine
from epgcontrol.analysis.local.equilibrium_choice import chosen_equilibrium
from epgcontrol.analysis.local.guesses import balancing_q
from epgcontrol.loop.beliefs import beliefs_in
from epgcontrol.loop.parts import LoopParts
from epgcontrol.support.aliases import Params, System
from epgcontrol.support.errors import NotApplicableError
from epgcontrol.support.text import show
from epgcontrol.support.validation import as_vector
from epgcontrol.symbolic.tracing.entry_points import interruptible


@interruptible
def q_limits_for(
    loop: System, transmission: ArrayLike, params: Params | None = None
) -> tuple[float, float]:
    """Return the `q_limits` under which a B that starts in a range stays in it.

    Parameters
    ----------
    loop : control.InterconnectedSystem
        With a `PassivityMechanism` and `PBR`. Any limits that it has are ignored.
    transmission : (float, float)
        The lowest and the highest B, one on each side of `beta_bar`. The lowest must be above the
        epidemic's threshold. An end at or beyond the strategies' own rates needs no limit, and
        gets an infinite one.
    params : mapping, optional
        Overrides of the blocks' parameters.

    Examples
    --------
    >>> import epgcontrol as epg
    >>> game = epg.Game(epg.SIRS(0.1, 0.005), betas=[0.15, 0.19], cost=[0.2, 0])
    >>> law = epg.PassivityMechanism(game, 0.17, r_bar=[0.2, 0], kappa=1, upsilon=3)
    >>> loop = epg.closed_loop(epg.EPG(game, law), epg.PBR(epg.Logit(1), strategies=2))
    >>> [round(q, 2) for q in epg.q_limits_for(loop, transmission=(0.16, 0.18))]
    [-27.47, 27.47]
    """
    parts = LoopParts.of(loop, params)
    parts.require_direct("q_limits_for")
    if not q_limits_can_confine(parts):
        raise NotApplicableError(
            "q_limits hold B in a range only under PassivityMechanism with PBR; pass such a loop."
        )
    parts = LoopParts.of(loop, {**(params or {}), "q_limits": None})
    low, high = as_vector("transmission", transmission, 2, finite=False)
    risk = beliefs_in(parts).scope.risk
    target = parts.params["beta_bar"]
    threshold = risk.threshold
    if not (low < target < high and max(low, risk.low) > threshold):
        raise ValueError(
            f"transmission = {show([low, high])} must be (lowest, highest), with beta_bar = "
            f"{show(target)} between them and the lowest above the threshold {show(threshold)}."
        )
    state = chosen_equilibrium(parts)

    def limit_for(rate: float) -> float:
        """Return the q at which B stands still at this rate; infinite if B never gets there."""
        if not risk.low < rate < risk.high:
            return math.copysign(math.inf, rate - target)
        # With equal payoffs, this is just some mix of the strategies that has the rate.
        state[parts.x] = risk.best_shares(rate, np.zeros(parts.game.strategies))
        return balancing_q(parts, state)

    return limit_for(low), limit_for(high)
