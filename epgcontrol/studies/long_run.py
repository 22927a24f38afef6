"""Simulate a loop from a start until it settles, runs away, or is seen to do neither."""

import math
from typing import NamedTuple

from epgcontrol.analysis.bounds.monitored_simulation import MonitoredSimulation
from epgcontrol.analysis.local.stability import growth_rate_at
from epgcontrol.loop.parts import LoopParts
from epgcontrol.numerics.jit.native import Native
from epgcontrol.support.aliases import Array

# The simulation goes in ever longer stages. A loop has settled if it stays within this relative
# distance of an equilibrium for the later half of one.
_SETTLED_DISTANCE = 0.02


class Outcome(NamedTuple):
    """What becomes of a loop in the long run."""

    # The highest I, and the highest spend, at any time.
    peak: float
    highest_spend: float
    # The spend at rest. If the loop does not settle: the last stage's mean, or ±∞ if it runs away.
    final_spend: float
    # The growth rate of the slowest mode at rest; infinite if the loop does not settle.
    growth: float
    runs_away: bool = False
    # Why the loop was not seen to settle; empty if it was.
    trouble: str = ""


def long_run_outcome(
    loop: LoopParts, start: Array, evaluations: int, native: Native | None
) -> Outcome:
    """Simulate from `start`, in the machine code `native` if there is any.

    `evaluations` limits how often the loop's rates are evaluated in a stage.
    """
    run = MonitoredSimulation(loop, start, [loop.signal("I"), loop.spend], evaluations, native)
    outcome = run.run_until(_outcome_if_settled)
    return _unsettled_outcome(run) if outcome is None else outcome


def _outcome_if_settled(run: MonitoredSimulation) -> Outcome | None:
    """Return the outcome if the run has settled at an equilibrium that is not unstable."""
    loop = run.loop
    equilibrium = run.nearby_equilibrium()
    if equilibrium is None:
        return None
    if loop.relative_distance(run.late_states, equilibrium) > _SETTLED_DISTANCE:
        return None
    growth_rate = growth_rate_at(loop, equilibrium)
    if not growth_rate <= 0:  # NaN does not count as stable either.
        return None
    prevalence, spend = run.records
    final_prevalence = float(loop.call(prevalence.signal, equilibrium)[0])
    final_spend = float(loop.call(spend.signal, equilibrium)[0])
    return Outcome(
        peak=max(prevalence.peak.value, final_prevalence),
        highest_spend=max(spend.peak.value, final_spend),
        final_spend=final_spend,
        growth=growth_rate,
    )


def _unsettled_outcome(run: MonitoredSimulation) -> Outcome:
    prevalence, spend = run.records
    direction = run.runaway_direction()
    if direction:
        final_spend = direction * math.inf
    else:
        final_spend = float(run.loop.call(spend.signal, run.states).mean())
    return Outcome(
        peak=prevalence.peak.value,
        highest_spend=max(spend.peak.value, final_spend),
        final_spend=final_spend,
        growth=math.inf,
        runs_away=direction != 0,
        trouble=run.why_unsettled(),
    )
