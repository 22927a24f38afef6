"""The inverse of the peak bound: what it takes to guarantee an overshoot."""

from __future__ import annotations

import math
from typing import cast

import numpy as np
from scipy.optimize import brentq

from epgcontrol.analysis.bounds.lyapunov_bounds import bound_at_level, plain_bound
from epgcontrol.analysis.bounds.result import Bound
from epgcontrol.design.transient.revision import require_passivity_mechanism
from epgcontrol.loop.parts import LoopParts
from epgcontrol.numerics.optimize.scalar import increasing_root
from epgcontrol.support.aliases import Params, StateLike, System
from epgcontrol.support.errors import NotApplicableError
from epgcontrol.support.text import show
from epgcontrol.support.validation import as_number
from epgcontrol.symbolic.tracing.entry_points import interruptible

# An answer is multiplied by this, to put it on the safe side of the root.
_SAFE_SIDE = 1 - 1e-7
# The search for the largest log V starts here, and goes no further from 0 than the limit.
_FIRST_LOG_LEVEL = -8
_LOG_LEVEL_LIMIT = 60
# The values of upsilon that are scanned, eight to a decade, if the highest transmission rate is 1.
_UPSILON_GRID = np.geomspace(1e-4, 1e5, 73)
# To see whether a larger kappa would help, it is multiplied by this.
_HUGE_KAPPA_FACTOR = 1e6


@interruptible
def max_level(loop: System, ratio: float, params: Params | None = None) -> float:
    """Return the largest level of V at which `peak_bound` has at most this `ratio`.

    It is infinite if the ratio allows everyone to be infectious.

    Examples
    --------
    >>> import epgcontrol as epg
    >>> game = epg.Game(epg.SIRS(0.1, 0.005), betas=[0.15, 0.19], cost=[0.2, 0])
    >>> law = epg.PassivityMechanism(game, 0.17, r_bar=[0.2, 0], kappa=1, upsilon=3)
    >>> loop = epg.closed_loop(epg.EPG(game, law), epg.PBR(epg.Logit(1), strategies=2))
    >>> round(epg.peak_bound(loop, level=epg.max_level(loop, ratio=1.15)).ratio, 4)
    1.15
    """
    parts = LoopParts.of(loop, params)
    ratio_limit = _as_ratio(ratio)

    def excess(log_level: float) -> float:
        return _peak_ratio(bound_at_level("peak", parts, math.exp(log_level))) - ratio_limit

    limits = (-_LOG_LEVEL_LIMIT, _LOG_LEVEL_LIMIT)
    log_level = increasing_root(excess, step=2, start=_FIRST_LOG_LEVEL, limits=limits)
    if log_level == -_LOG_LEVEL_LIMIT:
        raise ValueError(f"ratio = {ratio!r} is within rounding of 1; pass 1.0001 or more.")
    if log_level == _LOG_LEVEL_LIMIT:
        return math.inf
    return math.exp(log_level) * _SAFE_SIDE


@interruptible
def max_upsilon(
    loop: System, state: StateLike, ratio: float, params: Params | None = None
) -> float:
    """Return the largest upsilon at which `peak_bound` from `state` has at most this `ratio`.

    A larger upsilon settles B sooner. The result is infinite if every large one will do.

    Raises
    ------
    NotApplicableError
        If no upsilon will do; the message gives the least ratio that one guarantees.

    Examples
    --------
    >>> import epgcontrol as epg
    >>> game = epg.Game(epg.SIRS(0.1, 0.005), betas=[0.15, 0.19], cost=[0.2, 0])
    >>> law = epg.PassivityMechanism(game, 0.17, r_bar=[0.2, 0], kappa=1, upsilon=3)
    >>> loop = epg.closed_loop(epg.EPG(game, law), epg.PBR(epg.Logit(1), strategies=2))
    >>> state = epg.revise(loop, {"beta_bar": 0.165}, bumpless=True).state
    >>> round(epg.max_upsilon(loop, state, ratio=1.2, params={"beta_bar": 0.165}), 2)
    2.04
    """
    parts = LoopParts.of(loop, params)
    ratio_limit = _as_ratio(ratio)
    require_passivity_mechanism(parts, "max_upsilon")
    start = parts.read(state)

    def excess(upsilon: float, kappa: float = parts.params["kappa"]) -> float:
        trial = LoopParts.of(loop, {**(params or {}), "upsilon": upsilon, "kappa": kappa})
        return _peak_ratio(plain_bound("peak", trial, start)) - ratio_limit

    # The bound need not be monotone in upsilon, so the last crossing is found by a scan.
    grid = _UPSILON_GRID / math.sqrt(parts.pace)
    excesses = np.array([excess(upsilon) for upsilon in grid])
    within_limit = np.flatnonzero(excesses <= 0)
    if not within_limit.size:
        best_upsilon = grid[excesses.argmin()]
        kappa_helps = excess(best_upsilon, _HUGE_KAPPA_FACTOR * parts.params["kappa"]) <= 0
        advice = "Raise kappa, start bumplessly (see revise), or use" if kappa_helps else "Use"
        raise NotApplicableError(
            f"no upsilon guarantees ratio = {show(ratio_limit)} from this state; the best is "
            f"{excesses.min() + ratio_limit:.4g}, at upsilon = {best_upsilon:.3g}. "
            f"{advice} tune, which rests on the refined bound."
        )
    last = within_limit[-1]
    if last == len(grid) - 1:
        return math.inf
    return float(brentq(excess, grid[last], grid[last + 1], rtol=1e-10)) * _SAFE_SIDE


def _peak_ratio(bound: Bound) -> float:
    """Return a peak bound over the endemic I. For a peak, that ratio is never None."""
    return cast(float, bound.ratio)


def _as_ratio(ratio: float) -> float:
    value = as_number("ratio", ratio)
    if value <= 1:
        raise ValueError(
            f"ratio = {show(value)} must exceed 1; for an overshoot of 15%, pass 1.15."
        )
    return value
