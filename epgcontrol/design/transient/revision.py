"""Move a running loop from one design to another."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from epgcontrol.analysis.bounds.anytime import refined_bound
from epgcontrol.analysis.bounds.lyapunov_bounds import plain_bound
from epgcontrol.analysis.bounds.result import Bound
from epgcontrol.analysis.local.equilibrium_choice import chosen_equilibrium
from epgcontrol.analysis.local.guesses import balancing_q
from epgcontrol.design.targets.result import Design
from epgcontrol.loop.parts import LoopParts
from epgcontrol.mechanisms.base import Mechanism
from epgcontrol.support.aliases import Array, Params, StateLike, System
from epgcontrol.support.errors import NotApplicableError
from epgcontrol.support.results import Result, Rows
from epgcontrol.support.text import show
from epgcontrol.support.validation import as_flag
from epgcontrol.symbolic.tracing.entry_points import interruptible


@dataclass(frozen=True, repr=False, eq=False)
class Revision(Result):
    """The result of `revise`. Pass `state` and `params` on to `simulate` or `spend_bound`.

    Attributes
    ----------
    params : dict
        The overrides that put the new design in force.
    state : dict
        The state just after the revision.
    level : float or None
        The Lyapunov function V there, under the new design. With a washout or an observer it is
        None, and `peak` is a refined bound.
    peak : Bound
        The bound on the infectious fraction from then on.

    Examples
    --------
    >>> import epgcontrol as epg
    >>> game = epg.Game(epg.SIRS(0.1, 0.005), betas=[0.15, 0.19], cost=[0.2, 0])
    >>> law = epg.PassivityMechanism(game, 0.17, r_bar=[0.2, 0], kappa=1, upsilon=3)
    >>> loop = epg.closed_loop(epg.EPG(game, law), epg.PBR(epg.Logit(1), strategies=2))
    >>> epg.revise(loop, {"beta_bar": 0.165}).params
    {'beta_bar': 0.165}
    """

    params: Params
    state: dict[str, float | Array]
    level: float | None
    peak: Bound

    def printed_rows(self) -> Rows:
        return [
            ("params", self.params),
            ("state", self.state),
            ("level", self.level),
            ("peak", self.peak.verdict),
        ]


@interruptible
def revise(
    loop: System,
    design: Design | Params,
    state: StateLike | None = None,
    bumpless: bool = False,
    params: Params | None = None,
) -> Revision:
    """Find the value of V, and the bound on the peak, just after a new design is put in force.

    Parameters
    ----------
    loop : control.InterconnectedSystem
        With a `PassivityMechanism` or a `GradientMechanism` that runs the old design. It is not
        changed.
    design : Design or mapping
        The new design, or new values of parameters such as ``beta_bar`` and ``upsilon``.
    state : array_like or mapping, optional
        The state at the revision. By default the old equilibrium.
    bumpless : bool, optional
        Reset q to the value that makes V least, instead of keeping it. B then does not jolt.
    params : mapping, optional
        Overrides that hold both before and after.

    Examples
    --------
    >>> import epgcontrol as epg
    >>> game = epg.Game(epg.SIRS(0.1, 0.005), betas=[0.15, 0.19], cost=[0.2, 0])
    >>> law = epg.PassivityMechanism(game, 0.17, r_bar=[0.2, 0], kappa=1, upsilon=3)
    >>> loop = epg.closed_loop(epg.EPG(game, law), epg.PBR(epg.Logit(1), strategies=2))
    >>> round(epg.revise(loop, {"beta_bar": 0.165}, bumpless=True).peak.ratio, 2)
    1.3
    """
    before = LoopParts.of(loop, params)
    point = chosen_equilibrium(before) if state is None else before.read(state)
    revised = {**(params or {}), **as_overrides("design", design, before)}
    after = LoopParts.of(loop, revised)
    if as_flag("bumpless", bumpless):
        point = bumpless_state(after, point)
    point = after.read(point)
    if after.mechanism.filters or after.observer:
        peak = refined_bound("peak", after, point)
    else:
        peak = plain_bound("peak", after, point)
    return Revision(params=revised, state=after.by_name(point), level=peak.level, peak=peak)


def as_overrides(name: str, design: Design | Params, loop: LoopParts) -> Params:
    """Return the overrides that put a design in force. `name` is its argument, for a message."""
    if isinstance(design, Design):
        if loop.zero_sum_ranges:  # Only a GradientMechanism has these.
            return {"shares": design.shares, "reward": design.reward}
        return {"beta_bar": design.beta, "r_bar": design.reward}
    if not isinstance(design, Mapping):
        raise TypeError(
            f"{name} = {show(design)} is no design; pass a Design, or a dict of params."
        )
    return dict(design)


def require_passivity_mechanism(loop: LoopParts, purpose: str) -> Mechanism:
    """Return the loop's mechanism, or raise unless it tilts the rewards by q β."""
    loop.require_direct(purpose)
    if not loop.mechanism.pays_q_times_betas:
        raise NotApplicableError(
            f"{purpose} needs a PassivityMechanism on the paper's game, and this loop has a "
            f"{type(loop.mechanism).__name__}; use sweep to explore its parameters."
        )
    return loop.mechanism


def bumpless_state(loop: LoopParts, state: Array) -> Array:
    """Return the state with q where it makes the rule's storage least."""
    require_passivity_mechanism(loop, "a bumpless revision")
    reset = state.copy()
    reset[loop.q] = balancing_q(loop, state)
    if not np.isfinite(reset).all():
        raise NotApplicableError(
            f"state has the shares {show(state[loop.x])}, which no finite q holds still; "
            "pass bumpless=False, or give the mechanism q_limits."
        )
    return reset
