"""Anytime bounds: V never increases, so the loop stays where V is at most its starting level.

I ≤ sup { I : 𝒮 ≤ level }          spend ≤ sup { r'x : V ≤ level }
"""

import contextlib
import math
from dataclasses import dataclass
from itertools import product
from typing import Any

import casadi as ca
import numpy as np

from epgcontrol.analysis.domain import domain_of, guarded_range
from epgcontrol.analysis.equilibrium import find_equilibrium
from epgcontrol.analysis.extremes import fine_times, highest
from epgcontrol.analysis.level_sets import FAR, LevelSet
from epgcontrol.analysis.peak_scan import highest_infectious
from epgcontrol.analysis.theory import is_vouched_for, require_guarantee
from epgcontrol.errors import NotApplicableError, SolverError
from epgcontrol.feedback import Feedback
from epgcontrol.mechanisms.passivity import PassivityMechanism
from epgcontrol.results import Result, Rows
from epgcontrol.symbolic.block import storage_at
from epgcontrol.symbolic.integration import Settings
from epgcontrol.symbolic.interrupts import interruptible
from epgcontrol.symbolic.model import Params
from epgcontrol.symbolic.saturation import integrator_for
from epgcontrol.validation import Array, as_flag, as_nonnegative, show

# A refined bound stops growing its horizon once it is this close to the simulated peak.
_CLOSE_ENOUGH = 1e-3
_REFINEMENTS = 9
_LOWER_THE_LEVEL = "Try refine=True, a larger kappa, or a bumpless start (see revise)."
_IN_ONE_PIECE = (
    "It may miss a part of the level set that is detached from the equilibrium; pass state."
)


@dataclass(frozen=True, repr=False, eq=False)
class Bound(Result):
    """The result of `peak_bound` or `spend_bound`.

    Attributes
    ----------
    quantity : str
        ``"peak"`` or ``"spend"``.
    value : float
        What the infectious fraction, or the spend, never exceeds. It is rounded up.
    ratio : float or None
        For the peak, `value` over the endemic I.
    level : float
        The value of V that the bound rests on.
    horizon : float
        The days simulated before V was at `level`: 0 unless the bound is refined.
    trivial : bool
        Whether the bound says nothing: I ≤ 1, or an infinite spend.
    reason : str
        Why it is trivial or conditional, and what would help; otherwise empty.
    """

    quantity: str
    value: float
    ratio: float | None
    level: float
    horizon: float
    trivial: bool
    reason: str

    @property
    def _verdict(self) -> str:
        claim = f"{'I' if self.quantity == 'peak' else 'spend'} ≤ {show(self.value)}"
        ratio = "" if self.ratio is None else f", {self.ratio:.5g} times the endemic level"
        return f"{'TRIVIAL: ' if self.trivial else ''}{claim}{ratio}. {self.reason}".strip()

    def _rows(self) -> Rows:
        day = f" on day {self.horizon:.5g}, simulated until then" if self.horizon else ""
        return [("bound", self._verdict), ("level", f"V ≤ {show(self.level)}{day}")]


@interruptible
def peak_bound(
    loop: Any,
    state: Any = None,
    level: float | None = None,
    refine: bool = False,
    params: Params | None = None,
) -> Bound:
    """Bound the infectious fraction for all time, with no input.

    Parameters
    ----------
    loop : control.InterconnectedSystem
    state : array_like or mapping, optional
        The start. Pass this or `level`.
    level : float, optional
        A value of V: the bound then holds for every start at or below it (with `q_limits`, for
        those with B in the range that the limits hold).
    refine : bool, optional
        Simulate from `state` until V is so low that the peak seen cannot be exceeded later. This
        is within 0.1% of the true peak, but relies on the rule and on the integrator.
    params : mapping, optional
        Overrides of the blocks' parameters.

    Raises
    ------
    NotApplicableError
        If the theory does not cover the loop: it has no storage, V can increase, or the planner's
        model differs from the true game.
    """
    return _bound_from_arguments("peak", Feedback.of(loop, params), state, level, refine)


@interruptible
def spend_bound(
    loop: Any,
    state: Any = None,
    level: float | None = None,
    refine: bool = False,
    params: Params | None = None,
) -> Bound:
    """Bound the spend r'x for all time. The arguments and errors are those of `peak_bound`."""
    return _bound_from_arguments("spend", Feedback.of(loop, params), state, level, refine)


def _bound_from_arguments(
    quantity: str, loop: Feedback, state: Any, level: Any, refine: Any
) -> Bound:
    if (state is None) == (level is None):
        raise ValueError(f"state = {show(state)} and level = {show(level)}; pass exactly one.")
    if as_flag("refine", refine) and state is None:
        raise ValueError("refine = True simulates from a start; pass state instead of level.")
    if state is None:
        return bound_at_level(quantity, loop, as_nonnegative("level", level))
    return (refined_bound if refine else plain_bound)(quantity, loop, loop.read(state))


def level_at(loop: Feedback, state: Array) -> float:
    return max(storage_at(loop.compiled, loop.lyapunov, state), 0.0)


def plain_bound(quantity: str, loop: Feedback, state: Array) -> Bound:
    require_guarantee(loop)
    if not _is_guarded(loop, state):
        raise NotApplicableError(
            f"state has B = {show(state[loop.x] @ loop.betas)}, outside the range "
            f"{show(guarded_range(loop))} that q_limits hold, where V may increase; "
            "pass refine=True, or widen the limits."
        )
    return bound_at_level(quantity, loop, level_at(loop, state), state)


def _is_guarded(loop: Feedback, state: Array) -> bool:
    low, high = guarded_range(loop) or (-math.inf, math.inf)
    return bool(low * (1 - 1e-12) <= state[loop.x] @ loop.betas <= high * (1 + 1e-12))


def bound_at_level(
    quantity: str, loop: Feedback, level: float, state: Array | None = None
) -> Bound:
    require_guarantee(loop)
    padded = level * (1 + 1e-9) + _error_of_level(loop, level)
    if quantity == "peak":
        value = min(1.0, _peak(loop, padded, state) * (1 + 1e-7))
        why = f"The level {show(level)} is high enough for everyone to be infectious."
    else:
        value = _spend(loop, padded, state)
        why = (
            f"At the level {show(level)} everyone can take one strategy, and q can then grow "
            "without limit. q_limits would cap it."
        )
    trivial = value == (1 if quantity == "peak" else math.inf)
    reason = f"{why} {_LOWER_THE_LEVEL}" if trivial else _condition(loop, padded)
    if state is None and not trivial and not isinstance(loop.mechanism, PassivityMechanism):
        reason = f"{reason} {_IN_ONE_PIECE}".strip()
    return Bound(quantity, value, _ratio(quantity, loop, value), level, 0.0, trivial, reason)


def _ratio(quantity: str, loop: Feedback, value: float) -> float | None:
    if quantity != "peak":
        return None
    return value / (loop.target or float(find_equilibrium(loop)[loop.infectious]))


def _error_of_level(loop: Feedback, level: float) -> float:
    """How far a computed V may be from the true one. Errors of quadrature cancel at rest."""
    weight = loop.population.system.mechanism._storage_weight(loop.params)
    of_rule = loop.rule._storage_unit(loop.learner.params) / weight
    of_quadrature = 10 * loop.rule._accuracy * math.sqrt(min(level, of_rule) * of_rule)
    return float(1e-15 * of_rule + 1e-16 * loop.betas[-1] + of_quadrature)


def _condition(loop: Feedback, level: float) -> str:
    """The caveat for a loop in which B may get to the threshold, where V ends."""
    if (guarded_range(loop) or loop.betas)[0] > loop.threshold:
        return ""
    if isinstance(loop.mechanism, PassivityMechanism):
        distance = loop.params["upsilon"] * (loop.params["beta_bar"] - loop.threshold)
        if level < distance**2 / 2:
            return ""
    return (
        f"It holds only while B stays above the threshold {show(loop.threshold)}, which this "
        "level does not ensure; q_limits would."
    )


def _infectious(loop: Feedback) -> ca.Function:
    return loop.expression("infectious", lambda: loop.model.symbols.states[loop.infectious])


def _peak(loop: Feedback, level: float, state: Array | None) -> float:
    if level == math.inf:
        return 1.0
    if isinstance(loop.mechanism, PassivityMechanism) and loop.mechanism.game.epidemic._built_in:
        return highest_infectious(loop, level)
    return _maximum(loop, loop.game_storage, level, _infectious(loop), state)[0]


def _spend(loop: Feedback, level: float, state: Array | None) -> float:
    if _runs_off(loop, level):
        return math.inf
    value, where = _maximum(loop, loop.lyapunov, min(level, 1e100), loop.spend, state)
    unlimited = np.isinf(np.where(where[loop.q] > 0, loop.limits[1], loop.limits[0]))
    far = np.abs(where[loop.q]) > 0.1 * FAR * loop.q_scale
    return math.inf if (far & unlimited).any() else value


def _maximum(
    loop: Feedback, storage: ca.Function, level: float, signal: ca.Function, state: Array | None
) -> tuple[float, Array]:
    # A user's storage may have a level set in pieces, and the loop stays in that of its start.
    anchors = [find_equilibrium(loop)] + ([] if state is None or is_vouched_for(loop) else [state])

    def search(at: float) -> tuple[float, Array]:
        found = (LevelSet(loop, storage, at).maximum(signal, anchor) for anchor in anchors)
        return max(found, key=lambda peak: peak[0])

    # Close to rest, rounding can swamp the search. A higher level still gives a valid bound.
    *lower, last = sorted(
        {max(level, times * _error_of_level(loop, 0)) for times in (1e3, 1e5, 1e7, 1e9)}
    )
    for searched in lower:
        with contextlib.suppress(SolverError):
            return search(searched)
    return search(last)


def _runs_off(loop: Feedback, level: float) -> bool:
    """Whether the level set holds a vertex at which a state of the mechanism can grow forever."""
    rates, (low, high) = loop.betas, domain_of(loop).transmission
    vertices = np.flatnonzero((low <= rates) & (rates <= high))
    ways = list(product(vertices, range(loop.q.start, loop.q.stop), (-1, 1)))
    if not ways:
        return False
    far = np.tile(find_equilibrium(loop), (len(ways), 1))
    for state, (vertex, index, sign) in zip(far, ways, strict=True):
        state[loop.x] = np.arange(len(rates)) == vertex
        state[index] = np.clip(sign * FAR * loop.q_scale, *loop.limits)
    far[:, loop.y] = loop.endemic_points(far[:, loop.x] @ rates)
    farther = far.copy()
    farther[:, loop.q] = (2 * far[:, loop.q]).clip(*loop.limits)
    if loop.rest_shares is None:
        inside = loop.call(loop.lyapunov, farther)[:, 0] <= level
    else:  # S is zero at rest, but may be infinite at the vertex to which rest tends.
        resting = (loop.call(loop.rest_shares, farther) * farther[:, loop.x]).sum(axis=1) > 0.99
        inside = resting & (loop.call(loop.game_storage, farther)[:, 0] <= level)
    spends = [loop.call(loop.spend, states)[:, 0] for states in (far, farther)]
    growing = spends[1] - spends[0] > 1e-3 * FAR * loop.game._cost_scale
    return bool((inside & growing).any())


def refined_bound(quantity: str, loop: Feedback, state: Array) -> Bound:
    """The larger of the peak simulated until a day, and the plain bound from that day's state."""
    require_guarantee(loop)
    signal = _infectious(loop) if quantity == "peak" else loop.spend
    floor = 0.0 if quantity == "peak" else 1e-2 * loop.game._cost_scale
    integrator = integrator_for(loop.compiled, state, Settings({"rtol": 1e-10}))
    at_rest = float(loop.call(signal, find_equilibrium(loop))[0])
    day, seen, promising, later = 0.0, -math.inf, math.inf, None
    stops = 20 / loop.betas[-1] * 3.0 ** np.arange(_REFINEMENTS)
    for stop in stops:
        times = fine_times(loop, day, stop)
        states = integrator.advance(state, times)
        seen = max(seen, highest(loop, integrator, signal, times, states))
        day, state, size = float(stop), states[-1], max(abs(seen), floor)
        if not _is_guarded(loop, state) or (level_at(loop, state) > promising and stop < stops[-1]):
            continue
        later = bound_at_level(quantity, loop, level_at(loop, state), state)
        enough = max(seen, at_rest) + _CLOSE_ENOUGH * size
        # Only under the passivity mechanism does a lower level lift the caveat on B.
        unconditional = not later.reason or not isinstance(loop.mechanism, PassivityMechanism)
        if later.value <= enough and unconditional:
            reason = later.reason
            break
        if not later.trivial:
            # The excess falls about as the root of the level, so sooner searches would be in vain.
            promising = 10 * later.level * ((enough - at_rest) / (later.value - at_rest)) ** 2
    else:
        if later is None:
            raise NotApplicableError(
                f"B is still outside the range that q_limits hold on day {day:.4g}; widen them."
            )
        reason = later.reason.replace("refine=True, ", "") or (
            f"V falls so slowly that the bound is not tight: the peak until day {day:.4g} is "
            f"{show(seen)}."
        )
    # The margin covers the integrator's error, also that of `simulate` at its defaults.
    terms = size if quantity == "peak" else max(size, loop.q_scale * loop.betas[-1])
    value = max(seen + 1e-6 * terms, later.value)
    ratio = _ratio(quantity, loop, value)
    return Bound(quantity, value, ratio, later.level, day, later.trivial, reason)
