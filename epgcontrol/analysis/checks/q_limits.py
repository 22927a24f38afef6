"""What limits on the mechanism's state q do to the shares.

Under the undamped `PassivityMechanism` with PBR, the shares relax toward a function of q alone.
Limits on q then confine the transmission rate B to a range. Inside that range V still does not
increase, provided that the range contains the planner's target.
"""

import math

import numpy as np

from epgcontrol.loop.beliefs import beliefs_in
from epgcontrol.loop.memo import once_per_loop
from epgcontrol.loop.parts import LoopParts
from epgcontrol.support.aliases import Array

# A B that is outside its range by this fraction is taken to be a rounded end of the range.
_ROUNDING_SLACK = 1e-12


def q_limits_can_confine(loop: LoopParts) -> bool:
    """Return whether limits on q would confine B to a range in this loop."""
    return loop.mechanism.limits_confine_input and loop.rest_shares is not None


@once_per_loop
def confined_range(loop: LoopParts) -> tuple[float, float] | None:
    """Return the lowest and highest B that q's limits allow, or None if no limits confine B."""
    if not (np.isfinite(loop.limits).any() and q_limits_can_confine(loop)):
        return None
    lower_limit, upper_limit = loop.limits
    low = _resting_risk(loop, lower_limit) if np.isfinite(lower_limit) else loop.risk.low
    high = _resting_risk(loop, upper_limit) if np.isfinite(upper_limit) else loop.risk.high
    return float(low), float(high)


def q_limits_allow_target(loop: LoopParts) -> bool:
    """Return whether q has no limits, or limits that confine B to a range around its target."""
    if np.isinf(loop.limits).all():
        return True
    allowed = confined_range(loop)
    target = beliefs_in(loop).target_input
    if allowed is None or target is None:
        return False
    low, high = allowed
    return bool(low < target[0] < high)


def is_in_confined_range(loop: LoopParts, state: Array) -> bool:
    """Return whether B at `state` is in the `confined_range`. Without such a range, it is."""
    low, high = confined_range(loop) or (-math.inf, math.inf)
    return bool(low * (1 - _ROUNDING_SLACK) <= loop.risk_at(state) <= high * (1 + _ROUNDING_SLACK))


def _resting_risk(loop: LoopParts, q: float) -> float:
    """Return the B at which the rule rests while the mechanism's state stays at `q`."""
    state = np.zeros(loop.compiled.system.nstates)
    # The payoffs do not depend on the compartments, which need only be inside their domain.
    state[loop.y] = loop.endemic_states_for(loop.game.riskiest_shares)[0]
    state[loop.q] = q
    return float(loop.risk(loop.call(loop.rest_shares, state)))
