"""The loop's Lyapunov function V = S/κ + 𝒮: its value, its rate, and whether it can rise."""

from __future__ import annotations

import math

import numpy as np

from epgcontrol.analysis.checks.loop_search import lyapunov_search
from epgcontrol.analysis.checks.result import Check
from epgcontrol.loop.memo import once_per_loop
from epgcontrol.loop.parts import LoopParts
from epgcontrol.loop.storage import loop_storage
from epgcontrol.support.aliases import Array, Params, StateLike, System
from epgcontrol.support.unit_cube import SMALLEST_FRACTION
from epgcontrol.symbolic.expressions.building import derivative
from epgcontrol.symbolic.systems.block import storage_at
from epgcontrol.symbolic.tracing.entry_points import interruptible


@interruptible
def lyapunov(loop: System, state: StateLike, params: Params | None = None) -> float:
    """Return V at a state, given as a vector or a mapping by name.

    V is infinite where a share is zero, if the noise has no mean, as with Cauchy noise.

    Raises
    ------
    NotApplicableError
        If the loop has no V: a block lacks a storage, or kappa is 0.

    Examples
    --------
    >>> import epgcontrol as epg
    >>> game = epg.Game(epg.SIRS(0.1, 0.005), betas=[0.15, 0.19], cost=[0.2, 0])
    >>> law = epg.PassivityMechanism(game, 0.17, r_bar=[0.2, 0], kappa=1, upsilon=3)
    >>> loop = epg.closed_loop(epg.EPG(game, law), epg.PBR(epg.Logit(1), strategies=2))
    >>> start = {"I": 0.016, "R": 0.32, "q": 0, "x": [0.5, 0.5]}
    >>> round(epg.lyapunov(loop, start), 6)
    0.000817
    """
    parts = LoopParts.of(loop, params)
    return storage_at(parts.compiled, loop_storage(parts), parts.read(state))


@interruptible
def lyapunov_rate(loop: System, state: StateLike, params: Params | None = None) -> float:
    """Return dV/dt at a state, with no input.

    Under PBR it is minus infinity where a share is zero, since the storage is vertical there.

    Examples
    --------
    >>> import epgcontrol as epg
    >>> game = epg.Game(epg.SIRS(0.1, 0.005), betas=[0.15, 0.19], cost=[0.2, 0])
    >>> law = epg.PassivityMechanism(game, 0.17, r_bar=[0.2, 0], kappa=1, upsilon=3)
    >>> loop = epg.closed_loop(epg.EPG(game, law), epg.PBR(epg.Logit(1), strategies=2))
    >>> start = {"I": 0.016, "R": 0.32, "q": 0, "x": [0.5, 0.5]}
    >>> epg.lyapunov_rate(loop, start) < 0
    True
    """
    parts = LoopParts.of(loop, params)
    storage = loop_storage(parts)
    point = parts.read(state)
    symbols = parts.model.symbols
    rate = parts.expression(
        "lyapunov_rate",
        lambda: derivative(storage(*symbols), symbols.states, parts.model.rates(*symbols)),
    )
    is_vertical = _is_storage_vertical(parts, point)
    # Where a share is zero, the rate is its limit from inside the simplex. It is evaluated even
    # if the storage is vertical, so that a state outside V's domain is refused.
    point[parts.x] = np.maximum(point[parts.x], SMALLEST_FRACTION)
    rate_from_inside = storage_at(parts.compiled, rate, point)
    return -math.inf if is_vertical else rate_from_inside


@interruptible
def check_lyapunov(
    loop: System, params: Params | None = None, *, samples: int | None = None
) -> Check:
    """Search for a state at which V increases, or at which a storage is negative or jumps.

    A jump in the payoffs is a fault too, since it moves the rule's storage at once.

    With `q_limits` under PBR, the search keeps to the states that the limits hold the loop in,
    the limits themselves included. A counterexample can be passed on as a state.

    Parameters
    ----------
    loop : control.InterconnectedSystem
    params : mapping, optional
        Overrides of the blocks' parameters.
    samples : int, optional
        How many quasi-random points to start from. By default 32768, or fewer for a costly loop.

    Raises
    ------
    NotApplicableError
        If the loop has no V.

    Examples
    --------
    >>> import epgcontrol as epg
    >>> game = epg.Game(epg.SIRS(0.1, 0.005), betas=[0.15, 0.19], cost=[0.2, 0])
    >>> law = epg.PassivityMechanism(game, 0.17, r_bar=[0.2, 0], kappa=1, upsilon=3)
    >>> loop = epg.closed_loop(epg.EPG(game, law), epg.PBR(epg.Logit(1), strategies=2))
    >>> epg.check_lyapunov(loop, params={"recovery_rate": 0.11}).holds
    False
    """
    return lyapunov_search(LoopParts.of(loop, params)).run(samples)


@once_per_loop
def lyapunov_check_of(loop: LoopParts) -> Check:
    """Return `check_lyapunov` for a loop, with the default number of samples."""
    return lyapunov_search(loop).run()


def _is_storage_vertical(loop: LoopParts, state: Array) -> bool:
    """Return whether the rule's storage has an infinite gradient at this state.

    It has where a share is zero in a group whose rule has a choice function.
    """
    members = loop.rule.members(loop.learner.params)
    for (rule, rule_params), shares in zip(members, loop.simplexes, strict=True):
        if rule.choice_at(rule_params) is not None and not state[shares].all():
            return True
    return False
