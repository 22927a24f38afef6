"""Bounds from V: V never increases, so the loop stays where V is at most its starting level.

I ≤ sup { I : 𝒮 ≤ level }          spend ≤ sup { r'x : V ≤ level }
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from epgcontrol.analysis.bounds.advice import condition_on, why_trivial
from epgcontrol.analysis.bounds.excursion import Excursion
from epgcontrol.analysis.bounds.result import (
    CLOSE_ENOUGH,
    Bound,
    integration_error,
    signal_of,
    size_of,
)
from epgcontrol.analysis.bounds.suprema import (
    TRIVIAL,
    basis_of,
    is_hopeless,
    paid_to_all,
    supremum,
)
from epgcontrol.analysis.checks.domain import is_storage_claimed_at
from epgcontrol.analysis.checks.q_limits import confined_range, is_in_confined_range
from epgcontrol.analysis.checks.theory import require_guarantee
from epgcontrol.analysis.local.equilibrium import find_equilibrium, reference_level
from epgcontrol.loop.beliefs import beliefs_in
from epgcontrol.loop.parts import LoopParts
from epgcontrol.loop.storage import (
    error_of_level,
    is_proven,
    loop_storage,
    lyapunov_level_at,
    needs_checks,
)
from epgcontrol.support.aliases import Array
from epgcontrol.support.errors import ExhaustedError, NotApplicableError, SimulationError
from epgcontrol.support.text import show
from epgcontrol.symbolic.expressions.rounding import rounding_error_bound

_EVALUATIONS_OF_A_TEST = 300_000
_MOST_ROWS = 2000
_IN_ONE_PIECE = (
    "It may miss a part of the level set that is detached from the equilibrium; pass state."
)


def plain_bound(quantity: str, loop: LoopParts, state: Array) -> Bound:
    require_guarantee(loop)
    if not is_in_confined_range(loop, state):
        raise NotApplicableError(
            f"state has B = {show(loop.risk_at(state))}, outside the range "
            f"{show(confined_range(loop))} that q_limits hold, where V may increase; "
            "pass refine=True, or widen the limits."
        )
    if loop.mechanism.is_passive and not is_storage_claimed_at(loop, state[None])[0]:
        raise NotApplicableError(
            f"state has {loop.game.epidemic.show_inputs(loop.epidemic_inputs_for(state[loop.x]))}, and the "
            f"storage is known only for {beliefs_in(loop).scope}; pass refine=True."
        )
    return _tested(
        bound_at_level(quantity, loop, lyapunov_level_at(loop, state), state), loop, state
    )


def _tested(bound: Bound, loop: LoopParts, state: Array) -> Bound:
    """Hold a bound that rests on a search to the simulation from its start."""
    if bound.basis != "search" or bound.trivial or bound.level is None:
        return bound
    run = _Descent(loop, state, signal_of(bound.quantity, loop), evaluations=_EVALUATIONS_OF_A_TEST)
    # A run that cannot go on has been tested as far as it went.
    with contextlib.suppress(SimulationError):
        for _ in run:
            if run.level <= max(1e-4 * bound.level, 1e3 * error_of_level(loop, 0)):
                break
    if run.seen[0] <= bound.value:
        return bound
    again = bound_at_level(bound.quantity, loop, bound.level, state, [state, run.summits[0]])
    value = max(again.value, run.seen[0] + integration_error(bound.quantity, loop, run.seen[0]))
    return replace(again, value=value, ratio=_ratio(bound.quantity, loop, value))


def bound_at_level(
    quantity: str,
    loop: LoopParts,
    level: float,
    state: Array | None = None,
    anchors: Sequence[Array] = (),
    refined: bool = False,
) -> Bound:
    require_guarantee(loop)
    # A user's storage may have a level set in pieces, and the loop stays in that of its start.
    if state is not None and not anchors and not is_proven(loop):
        anchors = [state]
    value = supremum(quantity, loop, level, anchors)
    if quantity == "spend" and state is not None:
        value += paid_to_all(loop, state)
    trivial = value == TRIVIAL[quantity]
    reason = (
        why_trivial(quantity, loop, level, state, refined) if trivial else condition_on(loop, level)
    )
    if state is None and not trivial and not loop.mechanism.is_passive:
        reason = f"{reason} {_IN_ONE_PIECE}".strip()
    ratio = _ratio(quantity, loop, value)
    return Bound(quantity, value, ratio, level, 0.0, trivial, reason, basis_of(quantity, loop))


def _ratio(quantity: str, loop: LoopParts, value: float) -> float | None:
    if quantity != "peak":
        return None
    return value / reference_level(loop)


def descended_bound(quantity: str, loop: LoopParts, state: Array) -> Bound:
    """The larger of the peak simulated until a day, and the plain bound from that day's state."""
    require_guarantee(loop)
    signal = signal_of(quantity, loop)
    run = _Descent(loop, state, signal)
    at_rest = float(loop.call(signal, find_equilibrium(loop))[0])

    def from_there() -> Bound:
        return bound_at_level(quantity, loop, run.level, run.state, refined=True)

    promising, tight, why_not = math.inf, None, "V falls so slowly"
    try:
        for _ in run:
            if not is_in_confined_range(loop, run.state) or run.level > promising:
                continue
            later = from_there()
            enough = max(run.seen[0], at_rest) + CLOSE_ENOUGH * size_of(quantity, loop, run.seen[0])
            # Only under the passivity mechanism does a lower level lift the caveat on B.
            unconditional = not later.reason or not loop.mechanism.is_passive
            if (later.value <= enough and unconditional) or (
                later.trivial and is_hopeless(loop, quantity)
            ):
                tight = later
                break
            if not later.trivial and later.value > enough:
                # The excess falls about as the root of the level, so sooner searches are in vain.
                promising = 10 * run.level * ((enough - at_rest) / (later.value - at_rest)) ** 2
    except ExhaustedError:
        why_not = "The loop rings for so long"
    if not is_in_confined_range(loop, run.state):
        raise NotApplicableError(
            f"B is still outside the range that q_limits hold on day {run.day:.4g}; widen them."
        )
    later = _tested(tight, loop, run.state) if tight else from_there()
    value = max(run.seen[0] + integration_error(quantity, loop, run.seen[0]), later.value)
    loose = f"{why_not} that the bound is not tight: the highest value seen is {show(run.seen[0])}."
    reason = later.reason or ("" if tight else loose)
    return replace(
        later, value=value, ratio=_ratio(quantity, loop, value), horizon=run.day, reason=reason
    )


class _Descent(Excursion):
    """An excursion that knows the `level` of V, and holds V to its claim."""

    @property
    def level(self) -> float:
        """Where the storage is not claimed, V bounds nothing."""
        is_claimed = is_storage_claimed_at(self.loop, self.state[None])[0]
        return lyapunov_level_at(self.loop, self.state) if is_claimed else math.inf

    def __iter__(self) -> Iterator[None]:
        for _ in super().__iter__():
            if needs_checks(self.loop) and is_in_confined_range(self.loop, self.states[0]):
                self._refuse_a_rise(self.times, self.states)
            yield

    def _refuse_a_rise(self, times: Array, states: Array) -> None:
        """The checks are searches, and can miss a fault that this very trajectory meets."""
        loop = self.loop
        stride = math.ceil(len(times) / (32 if loop.rule.costly else _MOST_ROWS))
        times, states = times[::stride], states[::stride]
        if not is_storage_claimed_at(loop, states).all():
            return
        values = loop.call(loop_storage(loop), states)[:, 0]
        lowest = np.fmin.accumulate(values)
        with np.errstate(invalid="ignore"):
            rises = values - lowest - 1e-6 * np.abs(lowest) - 1e3 * error_of_level(loop, lowest[0])
        if (rises > 0).any():
            rounding = loop.model.derived(
                "rounding of V", lambda: rounding_error_bound(loop_storage(loop))
            )
            # Where V has a slope at rest, the integrator's error shows in it, as rounding does.
            rises -= 1e6 * np.nanmax(loop.call(rounding, states))
        for row in np.flatnonzero(rises > 0)[:1]:
            raise NotApplicableError(
                f"V bounds nothing here: from this start it rises, from {show(lowest[row])} to "
                f"{show(values[row])} by day {times[row]:.4g}, near "
                f"{show(loop.by_name(states[row]))}. Correct the storage or the law there."
            )
