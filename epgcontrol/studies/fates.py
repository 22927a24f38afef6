"""Follow a loop from a start for good: until it rests, runs away, or is seen to do neither."""

import math
from typing import NamedTuple

from epgcontrol.analysis.bounds.excursion import Excursion
from epgcontrol.analysis.bounds.settling import fate_of, runaway_of
from epgcontrol.analysis.local.stability import growth_rate_at
from epgcontrol.loop.parts import LoopParts
from epgcontrol.numerics.jit.native import Native
from epgcontrol.support.aliases import Array
from epgcontrol.support.errors import SimulationError

# A loop that stays this close to a stable equilibrium for half a stage has settled.
_SETTLED = 0.02


class Fate(NamedTuple):
    """`growth` is that of the slowest mode at rest. `trouble` says why there is no rest."""

    peak: float
    highest_spend: float
    final_spend: float
    growth: float
    runs_away: bool = False
    trouble: str = ""


def fate_from(loop: LoopParts, state: Array, evaluations: int, native: Native | None) -> Fate:
    run = Excursion(loop, state, loop.level, loop.spend, evaluations=evaluations, native=native)
    stop = None
    try:
        for _ in run:
            if (rest := run.rest()) is None or loop.relative_distance(run.late, rest) > _SETTLED:
                continue
            if (growth := growth_rate_at(loop, rest)) <= 0:
                level, spend = (float(loop.call(s, rest)[0]) for s in (loop.level, loop.spend))
                return Fate(max(run.seen[0], level), max(run.seen[1], spend), spend, growth)
    except SimulationError as error:
        stop = error
    (peak, highest), direction = run.seen, runaway_of(run)
    final = direction * math.inf if direction else float(loop.call(loop.spend, run.states).mean())
    return Fate(peak, max(highest, final), final, math.inf, bool(direction), fate_of(run, stop))
