"""The limits on q that keep the transmission rate in a wanted range."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from epgcontrol.analysis.checks.domain import can_be_guarded
from epgcontrol.analysis.local.equilibrium import find_equilibrium
from epgcontrol.analysis.local.guesses import balancing_q, shares_with_rate
from epgcontrol.loop.parts import Feedback
from epgcontrol.support.errors import NotApplicableError
from epgcontrol.support.validation import as_vector, show
from epgcontrol.symbolic.solvers.interrupts import interruptible
from epgcontrol.symbolic.systems.model import Params


@interruptible
def q_limits_for(
    loop: Any, transmission: ArrayLike, params: Params | None = None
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
    """
    feedback = Feedback.of(loop, params)
    feedback.require_direct("q_limits_for")
    if not can_be_guarded(feedback):
        raise NotApplicableError(
            "q_limits hold B in a range only under PassivityMechanism with PBR; pass such a loop."
        )
    feedback = Feedback.of(loop, {**(params or {}), "q_limits": None})
    low, high = as_vector("transmission", transmission, 2, finite=False)
    betas, target = feedback.betas, feedback.params["beta_bar"]
    threshold = max(feedback.threshold, feedback.mechanism.game.epidemic.threshold)  # type: ignore[union-attr]
    if not (low < target < high and max(low, betas[0]) > threshold):
        raise ValueError(
            f"transmission = {show([low, high])} must be (lowest, highest), with beta_bar = "
            f"{show(target)} between them and the lowest above the threshold {show(threshold)}."
        )
    state = find_equilibrium(feedback)

    def limit(rate: float) -> float:
        if not betas[0] < rate < betas[-1]:
            return math.copysign(math.inf, rate - target)
        state[feedback.x] = shares_with_rate(betas, rate, np.zeros(len(betas)))
        return balancing_q(feedback, state)

    return limit(low), limit(high)
