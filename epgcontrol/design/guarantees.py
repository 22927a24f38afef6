"""The inverse of the peak bound: what it takes to guarantee an overshoot."""

from __future__ import annotations

import math

import numpy as np
from scipy.optimize import brentq

from epgcontrol.analysis.bounds.levels import bound_at_level, plain_bound
from epgcontrol.design.revision import require_passivity_mechanism
from epgcontrol.loop.parts import LoopParts
from epgcontrol.numerics.optimize.scalar import increasing_root
from epgcontrol.support.aliases import Params, StateLike, System
from epgcontrol.support.errors import NotApplicableError
from epgcontrol.support.text import show
from epgcontrol.support.validation import as_number
from epgcontrol.symbolic.tracing.entry_points import interruptible

# An answer is moved this far to the safe side of the root.
_SAFE_SIDE = 1 - 1e-7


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
    parts, wanted = LoopParts.of(loop, params), _as_ratio(ratio)

    def excess(log_level: float) -> float:
        return bound_at_level("peak", parts, math.exp(log_level)).ratio - wanted  # type: ignore[operator]

    if (found := increasing_root(excess, 2, start=-8, limits=(-60, 60))) == -60:
        raise ValueError(f"ratio = {ratio!r} is within rounding of 1; pass 1.0001 or more.")
    return math.inf if found == 60 else math.exp(found) * _SAFE_SIDE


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
    parts, wanted = LoopParts.of(loop, params), _as_ratio(ratio)
    require_passivity_mechanism(parts, "max_upsilon")
    start = parts.read(state)

    def excess(upsilon: float, kappa: float = parts.params["kappa"]) -> float:
        trial = LoopParts.of(loop, {**(params or {}), "upsilon": upsilon, "kappa": kappa})
        return plain_bound("peak", trial, start).ratio - wanted  # type: ignore[operator]

    # The bound need not be monotone in upsilon, so the last crossing is found by a scan.
    grid = np.geomspace(1e-4, 1e5, 73) / math.sqrt(parts.pace)
    excesses = np.array(list(map(excess, grid)))
    if not (met := np.flatnonzero(excesses <= 0)).size:
        helps = excess(grid[excesses.argmin()], 1e6 * parts.params["kappa"]) <= 0
        advice = "Raise kappa, start bumplessly (see revise), or use" if helps else "Use"
        raise NotApplicableError(
            f"no upsilon guarantees ratio = {show(wanted)} from this state; the best is "
            f"{excesses.min() + wanted:.4g}, at upsilon = {grid[excesses.argmin()]:.3g}. "
            f"{advice} tune, which rests on the refined bound."
        )
    if met[-1] == len(grid) - 1:
        return math.inf
    return float(brentq(excess, *grid[met[-1] : met[-1] + 2], rtol=1e-10)) * _SAFE_SIDE


def _as_ratio(ratio: float) -> float:
    if (value := as_number("ratio", ratio)) <= 1:
        raise ValueError(
            f"ratio = {show(value)} must exceed 1; for an overshoot of 15%, pass 1.15."
        )
    return value
