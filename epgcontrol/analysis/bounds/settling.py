"""Bounds without V: simulate until the loop is in a region that it is proved never to leave."""

from contextlib import suppress

import numpy as np

from epgcontrol.analysis.bounds.excursion import Excursion
from epgcontrol.analysis.bounds.region import ellipsoid_about
from epgcontrol.analysis.bounds.result import (
    CLOSE_ENOUGH,
    Bound,
    integration_error,
    signal_of,
    size_of,
)
from epgcontrol.analysis.local.equilibrium import require_constant
from epgcontrol.analysis.local.stability import growth_rate_at
from epgcontrol.loop.beliefs import beliefs_in
from epgcontrol.loop.memo import once_per_loop
from epgcontrol.loop.parts import LoopParts
from epgcontrol.loop.storage import lyapunov_level_at
from epgcontrol.numerics.interval.ellipsoid import Ellipsoid
from epgcontrol.support.aliases import Array
from epgcontrol.support.errors import ExhaustedError, NotApplicableError, SimulationError
from epgcontrol.support.text import show

EVALUATIONS = 500_000
# Without a proof, the loop counts as at rest once half a stage is this close to it.
_AT_REST = 1e-5


def settled_bound(quantity: str, loop: LoopParts, state: Array) -> Bound:
    """The larger of the highest value simulated, and the highest in the region that is reached."""
    require_constant(loop)
    if refusal := _refusals(loop).get(key := state.tobytes()):
        raise NotApplicableError(refusal)
    signal, loose, stop = signal_of(quantity, loop), None, None
    run = Excursion(loop, state, signal, evaluations=EVALUATIONS)
    try:
        for _ in run:
            if (rest := run.rest()) is None:
                continue
            slack = CLOSE_ENOUGH * size_of(quantity, loop, run.seen[0], run.reach[0])
            later = _later(run, quantity, ellipsoid_about(loop, rest))
            if isinstance(later, float) and later < np.inf:
                if later <= run.seen[0] + slack:
                    return _bound(quantity, run, rest, later, "proof", "")
                reason = f"It is not tight: the highest value seen is {show(run.seen[0])}."
                loose = _bound(quantity, run, rest, later, "proof", reason)
            elif (
                loop.relative_distance(run.late, rest) < _AT_REST
                and growth_rate_at(loop, rest) <= 0
            ):
                why = later if isinstance(later, str) else "the region proved is too small to reach"
                reason = f"It was simulated to rest, with no proof that it stays: {why}."
                last = loop.call(signal, run.late).max() + slack / 10
                loose = _bound(quantity, run, rest, last, "search", reason)
                if isinstance(later, str):
                    break
    except SimulationError as error:
        stop = error
    if loose:
        return loose
    _refusals(loop)[key] = (
        "the loop does not converge from this start, as far as it was followed, and gets no bound: "
        f"{fate_of(run, stop)}"
    )
    raise NotApplicableError(_refusals(loop)[key]) from stop


@once_per_loop
def _refusals(loop: LoopParts) -> dict[bytes, str]:
    return {}


def _later(run: Excursion, quantity: str, region: Ellipsoid | str) -> float | str:
    """What the signal never exceeds from now on, or the reason why that cannot be proved."""
    if isinstance(region, str):
        return region
    # The tenth to spare is for the integrator's error.
    if (radius := 1.1 * region.radius_of(run.state)) > 1:
        return np.inf
    loop = run.loop
    inner = region.scaled(max(radius, region.core, 1e-3))
    try:
        value = inner.highest(loop.compiled, signal_of(quantity, loop))
    except NotApplicableError as error:
        return str(error)
    return value if value < np.inf else "the signal has no finite enclosure there"


def _bound(
    quantity: str, run: Excursion, rest: Array, later: float, basis: str, reason: str
) -> Bound:
    loop, level, (seen,) = run.loop, None, run.seen
    value = float(max(seen, later) + integration_error(quantity, loop, seen, run.reach[0]))
    with suppress(ValueError):
        level = None if beliefs_in(loop).mismatch else lyapunov_level_at(loop, run.state)
    endemic = float(loop.prevalence(rest))
    ratio = value / endemic if quantity == "peak" and endemic > 0 else None
    return Bound(quantity, value, ratio, level, run.day, False, reason, basis)


def runaway_of(run: Excursion) -> float:
    """The sign of the spend's growth without limit, or 0. Each stage is three times the last."""
    if len(run.ends) < 4:
        return 0.0
    steps = np.diff(run.loop.call(run.loop.spend, np.array(run.ends[-4:]))[:, 0])
    within = run.loop.call(run.loop.spend, run.late)[:, 0]
    swings = np.abs(np.diff(within)).sum() - abs(within[-1] - within[0])
    # An oscillation's ends can rise by chance, but it goes back as far as it goes forth.
    is_steady = abs(steps[-1]) > max(swings, 0.1 * run.loop.game.cost_scale)
    with np.errstate(all="ignore"):
        return float(np.sign(steps[-1]) * (is_steady and (steps[1:] / steps[:-1] > 0.9).all()))


def fate_of(run: Excursion, stop: SimulationError | None) -> str:
    """What a loop that has not settled was seen to do."""
    loop, levels = run.loop, run.loop.prevalence(run.states)
    findings = []
    if runaway_of(run):
        spend = loop.call(loop.spend, run.state)[0]
        findings.append(f"its spend runs away, to {spend:.4g} by day {run.day:.0f}.")
    if stop is not None and not isinstance(stop, ExhaustedError):
        findings.append(f"{'The' if findings else 'the'} simulation stops, because {stop}")
    if findings:
        return " ".join(findings)
    if not run.day:
        return str(stop)
    if np.ptp(levels) < 1e-3 * levels.max():
        return (
            f"I is near {levels[-1]:.4g} on day {run.day:.0f}, but at no stable equilibrium yet; "
            "if check_stability finds one, the other states may only be slow to reach it."
        )
    cut = ", where the solver's work ran out; it may yet settle" * (stop is not None)
    swings = f"between {levels.min():.4g} and {levels.max():.4g}"
    return f"I still moves {swings} by day {run.day:.0f}{cut}."
