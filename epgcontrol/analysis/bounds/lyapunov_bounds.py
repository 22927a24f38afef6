"""Bounds from a level set of the Lyapunov function V.

V never increases, so the loop stays where V is at most its starting level. With 𝒮 for the EPG's
storage, which is never above V, and r'x for the spend,

    I ≤ sup { I : 𝒮 ≤ level }        spend ≤ sup { r'x : V ≤ level }

The *plain* bound takes the level at the start. The *descended* bound simulates first, and takes the
lower level of a later day.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from epgcontrol.analysis.bounds.advice import caveat_on_scope, why_trivial
from epgcontrol.analysis.bounds.level_sets.supremum import basis_of, is_always_trivial, supremum
from epgcontrol.analysis.bounds.monitored_simulation import MonitoredSimulation
from epgcontrol.analysis.bounds.quantities import (
    TIGHTNESS,
    TRIVIAL_BOUNDS,
    integration_error,
    scale_of_peak,
    signal_of,
)
from epgcontrol.analysis.bounds.result import Bound
from epgcontrol.analysis.bounds.trajectory_peaks import Peak
from epgcontrol.analysis.checks.domain import is_storage_claimed_at
from epgcontrol.analysis.checks.q_limits import confined_range, is_in_confined_range
from epgcontrol.analysis.checks.theory import require_guarantee
from epgcontrol.analysis.local.equilibrium_choice import chosen_equilibrium, reference_level
from epgcontrol.loop.beliefs import beliefs_in
from epgcontrol.loop.parts import LoopParts
from epgcontrol.loop.storage import (
    error_of_level,
    is_lyapunov_proven,
    loop_storage,
    lyapunov_level_at,
    needs_checks,
)
from epgcontrol.support.aliases import Array
from epgcontrol.support.errors import ExhaustedError, NotApplicableError
from epgcontrol.support.text import show
from epgcontrol.symbolic.expressions.rounding import rounding_error_bound

# A bound that rests on a search is tested by a simulation, with this budget for each stage.
_TEST_EVALUATIONS = 300_000
# That simulation ends once V has fallen to this fraction of the bound's level.
_TESTED_SHARE_OF_LEVEL = 1e-4
# A value or a rise of V is noise unless it is this many times V's own error.
_NOISE_FACTOR = 1e3
# A rise must also exceed this fraction of V,
_RISE_RTOL = 1e-6
# and this many times the bound on V's rounding error, which stands for the integrator's error.
_ROUNDING_FACTOR = 1e6
# The most states of a stage at which V is evaluated: usually, and if the rule is costly.
_MAX_ROWS = 2000
_MAX_COSTLY_ROWS = 32
# The level set is searched again at this many times the level that is predicted to be low enough.
_PREDICTION_MARGIN = 10

_MAY_BE_IN_PIECES = (
    "It may miss a part of the level set that is detached from the equilibrium; pass state."
)


def plain_bound(quantity: str, loop: LoopParts, start: Array) -> Bound:
    """Bound a quantity on the level set of V that holds `start`."""
    require_guarantee(loop)
    if not is_in_confined_range(loop, start):
        raise NotApplicableError(
            f"state has B = {show(loop.risk_at(start))}, outside the range "
            f"{show(confined_range(loop))} that q_limits hold, where V may increase; "
            "pass refine=True, or widen the limits."
        )
    if loop.mechanism.is_passive and not is_storage_claimed_at(loop, start[None])[0]:
        inputs = loop.game.epidemic.show_inputs(loop.epidemic_inputs_for(start[loop.x]))
        raise NotApplicableError(
            f"state has {inputs}, and the storage is known only for {beliefs_in(loop).scope}; "
            "pass refine=True."
        )
    bound = bound_at_level(quantity, loop, lyapunov_level_at(loop, start), start)
    return _tested_by_simulation(bound, loop, start)


def bound_at_level(
    quantity: str,
    loop: LoopParts,
    level: float,
    start: Array | None = None,
    extra_starts: Sequence[Array] = (),
    refined: bool = False,
) -> Bound:
    """Bound a quantity on the set where V ≤ `level`, for one `start` or for all that are in it.

    `extra_starts` are states of the set from which it is searched, besides the equilibrium.
    `refined` says that `start` was reached by simulation, so that refining is not advised again.
    """
    require_guarantee(loop)
    # A user's storage may have a level set in pieces, and the loop stays in that of its start.
    if start is not None and not extra_starts and not is_lyapunov_proven(loop):
        extra_starts = [start]
    value = supremum(quantity, loop, level, extra_starts)
    if quantity == "spend" and start is not None:
        value += _spend_from_sums_of_q(loop, start)

    trivial = value == TRIVIAL_BOUNDS[quantity]
    if trivial:
        reason = why_trivial(quantity, loop, level, start, refined)
    else:
        reason = caveat_on_scope(loop, level)
        if start is None and not loop.mechanism.is_passive:
            reason = f"{reason} {_MAY_BE_IN_PIECES}".strip()
    return Bound(
        quantity=quantity,
        value=value,
        ratio=_ratio(quantity, loop, value),
        level=level,
        horizon=0.0,
        trivial=trivial,
        reason=reason,
        basis=basis_of(quantity, loop),
    )


def descended_bound(quantity: str, loop: LoopParts, start: Array) -> Bound:
    """Return the larger of the peak simulated until some day, and the plain bound from there on."""
    require_guarantee(loop)
    run = _Descent(quantity, loop, start)
    final = run.run_until(_TightnessTest(quantity, loop).final_bound)
    # A run that only used up its budget still has a state from which to bound the rest.
    if run.failure is not None and not isinstance(run.failure, ExhaustedError):
        raise run.failure
    if not is_in_confined_range(loop, run.state):
        raise NotApplicableError(
            f"B is still outside the range that q_limits hold on day {run.day:.4g}; widen them."
        )

    if final is not None:
        later = _tested_by_simulation(final, loop, run.state)
        reason = later.reason
    else:
        later = run.bound_from_now_on()
        cause = "V falls so slowly" if run.failure is None else "The loop rings for so long"
        reason = later.reason or (
            f"{cause} that the bound is not tight: the highest value seen is "
            f"{show(run.peak.value)}."
        )
    return replace(_raised_to(later, loop, run.peak.value), horizon=run.day, reason=reason)


def _tested_by_simulation(bound: Bound, loop: LoopParts, start: Array) -> Bound:
    """Return the bound, raised if it rests on a search and a simulation is seen to exceed it."""
    if bound.basis != "search" or bound.trivial or bound.level is None:
        return bound
    low_level = max(_TESTED_SHARE_OF_LEVEL * bound.level, _NOISE_FACTOR * error_of_level(loop, 0))
    run = _Descent(bound.quantity, loop, start, _TEST_EVALUATIONS)
    # A run that fails has been tested as far as it went.
    run.run_until(lambda _: run.state if run.level <= low_level else None)
    if run.peak.value <= bound.value:
        return bound
    extra_starts = [start, run.peak.state]
    searched_again = bound_at_level(bound.quantity, loop, bound.level, start, extra_starts)
    return _raised_to(searched_again, loop, run.peak.value)


def _raised_to(bound: Bound, loop: LoopParts, simulated: float) -> Bound:
    """Return the bound, raised if need be to cover a simulated value and its error."""
    value = max(simulated + integration_error(bound.quantity, loop, simulated), bound.value)
    return replace(bound, value=value, ratio=_ratio(bound.quantity, loop, value))


def _ratio(quantity: str, loop: LoopParts, value: float) -> float | None:
    """Return a bound on I as a multiple of the endemic I; None for another quantity."""
    return value / reference_level(loop) if quantity == "peak" else None


def _spend_from_sums_of_q(loop: LoopParts, state: Array) -> float:
    """Return what a start adds to the spend if its q has a positive sum over a zero-sum range.

    Such a sum moves nobody, but is paid. The search of a level set takes it to be zero.
    """
    centred = state.copy()
    for q_range in loop.zero_sum_ranges:
        centred[q_range] -= max(state[q_range].mean(), 0)
    return float(loop.call(loop.spend, state)[0] - loop.call(loop.spend, centred)[0])


class _Descent(MonitoredSimulation):
    """A simulation that records one quantity's peak, and raises if it sees V increase."""

    def __init__(
        self, quantity: str, loop: LoopParts, start: Array, evaluations: int | None = None
    ) -> None:
        super().__init__(loop, start, [signal_of(quantity, loop)], evaluations)
        self._quantity = quantity

    @property
    def peak(self) -> Peak:
        """The quantity's highest value so far."""
        return self.records[0].peak

    @property
    def level(self) -> float:
        """V at the present state; infinite where the storage is not claimed, and bounds nothing."""
        is_claimed = is_storage_claimed_at(self.loop, self.state[None])[0]
        return lyapunov_level_at(self.loop, self.state) if is_claimed else math.inf

    def bound_from_now_on(self) -> Bound:
        """Return the bound on the level set of the present state."""
        return bound_at_level(self._quantity, self.loop, self.level, self.state, refined=True)

    def stages(self) -> Iterator[None]:
        for _ in super().stages():
            # The checks are searches, and can miss a fault that this very trajectory meets.
            if needs_checks(self.loop) and is_in_confined_range(self.loop, self.states[0]):
                _require_no_rise(self.loop, self.times, self.states)
            yield


def _require_no_rise(loop: LoopParts, times: Array, states: Array) -> None:
    """Raise NotApplicableError if V increases along a trajectory, by more than its error."""
    stride = math.ceil(len(times) / (_MAX_COSTLY_ROWS if loop.rule.costly else _MAX_ROWS))
    times = times[::stride]
    states = states[::stride]
    if not is_storage_claimed_at(loop, states).all():
        return
    values = loop.call(loop_storage(loop), states)[:, 0]
    lowest_yet = np.fmin.accumulate(values)
    with np.errstate(invalid="ignore"):
        noise = _NOISE_FACTOR * error_of_level(loop, lowest_yet[0])
        rises = values - lowest_yet - _RISE_RTOL * np.abs(lowest_yet) - noise
    if not (rises > 0).any():
        return

    # If V's gradient is not zero at rest, the integrator's error in the state makes V rise a
    # little. That is allowed for as a multiple of V's rounding error.
    rounding = loop.model.derived("rounding of V", lambda: rounding_error_bound(loop_storage(loop)))
    rises -= _ROUNDING_FACTOR * np.nanmax(loop.call(rounding, states))
    has_risen = rises > 0
    if has_risen.any():
        row = has_risen.argmax()
        raise NotApplicableError(
            f"V bounds nothing here: from this start it rises, from {show(lowest_yet[row])} to "
            f"{show(values[row])} by day {times[row]:.4g}, near "
            f"{show(loop.by_name(states[row]))}. Correct the storage or the law there."
        )


class _TightnessTest:
    """Decides after each stage whether V is low enough for the bound to be tight."""

    def __init__(self, quantity: str, loop: LoopParts) -> None:
        self._quantity = quantity
        signal = signal_of(quantity, loop)
        self._value_at_rest = float(loop.call(signal, chosen_equilibrium(loop))[0])
        # A search of the level set is costly, and is not made while V is above this.
        self._promising_level = math.inf

    def final_bound(self, run: _Descent) -> Bound | None:
        """Return the bound from now on, if a lower level would not improve the overall bound."""
        loop = run.loop
        if not is_in_confined_range(loop, run.state) or run.level > self._promising_level:
            return None
        later = run.bound_from_now_on()
        slack = TIGHTNESS * scale_of_peak(self._quantity, loop, run.peak.value)
        tight_value = max(run.peak.value, self._value_at_rest) + slack
        # Only under a passive mechanism can a lower level remove the caveat on the storage's scope.
        caveat_may_lift = bool(later.reason) and loop.mechanism.is_passive
        if later.value <= tight_value and not caveat_may_lift:
            return later
        if later.trivial:
            return later if is_always_trivial(loop, self._quantity) else None
        if later.value > tight_value:
            # The excess over the value at rest falls about as the square root of the level.
            fraction = (tight_value - self._value_at_rest) / (later.value - self._value_at_rest)
            self._promising_level = _PREDICTION_MARGIN * run.level * fraction**2
        return None
