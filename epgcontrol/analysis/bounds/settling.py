"""Bounds that need no Lyapunov function: simulate until the loop is in an invariant ellipsoid.

The bound is the larger of the highest value simulated, and the highest on that ellipsoid, which
interval arithmetic encloses. If no ellipsoid can be proved or reached, the loop is simulated until
it is at rest, and the bound says that it has no proof.
"""

from contextlib import suppress

import numpy as np

from epgcontrol.analysis.bounds.monitored_simulation import MonitoredSimulation
from epgcontrol.analysis.bounds.quantities import (
    TIGHTNESS,
    integration_error,
    scale_of_peak,
    signal_of,
)
from epgcontrol.analysis.bounds.region import NoProof, ellipsoid_about
from epgcontrol.analysis.bounds.result import Bound
from epgcontrol.analysis.local.equilibrium_choice import require_time_invariant
from epgcontrol.analysis.local.stability import growth_rate_at
from epgcontrol.loop.beliefs import beliefs_in
from epgcontrol.loop.memo import once_per_loop
from epgcontrol.loop.parts import LoopParts
from epgcontrol.loop.storage import lyapunov_level_at
from epgcontrol.support.aliases import Array
from epgcontrol.support.errors import NotApplicableError
from epgcontrol.support.text import show

# The budget of evaluations of the rates, for each stage of the simulation.
EVALUATIONS = 500_000
# Without a proof, the loop counts as at rest once half a stage is within this relative distance.
_AT_REST_DISTANCE = 1e-5
# The state's radius in the ellipsoid is multiplied by this, for the integrator's error.
_RADIUS_MARGIN = 1.1
# The ellipsoid is shrunk to the state, but to no less than this fraction of its width.
_LEAST_RADIUS = 1e-3


def settled_bound(quantity: str, loop: LoopParts, start: Array) -> Bound:
    """Bound a quantity from `start`. Raise NotApplicableError if the loop does not settle."""
    require_time_invariant(loop)
    refusals = _refusals_by_start(loop)
    if start.tobytes() in refusals:
        raise NotApplicableError(refusals[start.tobytes()])

    run = MonitoredSimulation(loop, start, [signal_of(quantity, loop)], EVALUATIONS)
    test = _SettlingTest(quantity)
    bound = run.run_until(test.final_bound) or test.provisional_bound
    if bound is not None:
        return bound
    refusal = (
        "the loop does not converge from this start, as far as it was followed, and gets no bound: "
        f"{run.why_unsettled()}"
    )
    refusals[start.tobytes()] = refusal
    raise NotApplicableError(refusal) from run.failure


@once_per_loop
def _refusals_by_start(loop: LoopParts) -> dict[bytes, str]:
    """Return the loop's one record of starts that did not settle, to which the caller adds.

    It saves a bound on another quantity from repeating the long simulation.
    """
    return {}


class _SettlingTest:
    """Decides after each stage whether a bound is as good as it will get.

    `provisional_bound` is the latest that is valid, but that a further stage may improve.
    """

    def __init__(self, quantity: str) -> None:
        self._quantity = quantity
        self.provisional_bound: Bound | None = None

    def final_bound(self, run: MonitoredSimulation) -> Bound | None:
        """Return the bound if no further stage can improve it, and otherwise None.

        That is so if it is proved and tight, or if the loop is at rest and no proof is possible.
        """
        equilibrium = run.nearby_equilibrium()
        if equilibrium is None:
            return None
        (record,) = run.records
        seen = record.peak.value
        slack = TIGHTNESS * scale_of_peak(self._quantity, run.loop, seen, record.magnitude)
        later = _highest_from_now_on(run, equilibrium)

        if isinstance(later, float):
            if later <= seen + slack:
                return self._bound(run, equilibrium, later, basis="proof", reason="")
            reason = f"It is not tight: the highest value seen is {show(seen)}."
            self.provisional_bound = self._bound(run, equilibrium, later, "proof", reason)
            return None

        if not _is_at_rest(run, equilibrium):
            return None
        why = "the region proved is too small to reach" if later is None else later.reason
        reason = f"It was simulated to rest, with no proof that it stays: {why}."
        # The margin covers the motion that is left, and is small enough to keep the bound tight.
        at_rest = run.loop.call(record.signal, run.late_states).max() + slack / 10
        self.provisional_bound = self._bound(run, equilibrium, at_rest, "search", reason)
        # A region that is only small may yet be reached.
        return None if later is None else self.provisional_bound

    def _bound(
        self, run: MonitoredSimulation, equilibrium: Array, later: float, basis: str, reason: str
    ) -> Bound:
        """Return the bound for a signal that never exceeds `later` after the simulated days."""
        loop = run.loop
        (record,) = run.records
        margin = integration_error(self._quantity, loop, record.peak.value, record.magnitude)
        value = float(max(record.peak.value, later) + margin)
        level = None
        with suppress(ValueError):  # The loop may have no V, or none at this state.
            if not beliefs_in(loop).mismatch:
                level = lyapunov_level_at(loop, run.state)
        endemic_level = float(loop.prevalence(equilibrium))
        has_ratio = self._quantity == "peak" and endemic_level > 0
        return Bound(
            quantity=self._quantity,
            value=value,
            ratio=value / endemic_level if has_ratio else None,
            level=level,
            horizon=run.day,
            trivial=False,
            reason=reason,
            basis=basis,
        )


def _highest_from_now_on(run: MonitoredSimulation, equilibrium: Array) -> float | NoProof | None:
    """Return a value that the signal is proved never to exceed again, or why there is none.

    Return None if an invariant ellipsoid is proved, but the loop is not yet inside it.
    """
    ellipsoid = ellipsoid_about(run.loop, equilibrium)
    if isinstance(ellipsoid, NoProof):
        return ellipsoid
    radius = _RADIUS_MARGIN * ellipsoid.radius_of(run.state)
    if radius > 1:
        return None
    # Inside its `core`, which is rounding error, an ellipsoid is not proved to be invariant.
    shrunk = ellipsoid.scaled(max(radius, ellipsoid.core, _LEAST_RADIUS))
    (record,) = run.records
    try:
        value = shrunk.highest(run.loop.compiled, record.signal)
    except NotApplicableError as error:
        return NoProof(str(error))
    return value if value < np.inf else NoProof("the signal has no finite enclosure there")


def _is_at_rest(run: MonitoredSimulation, equilibrium: Array) -> bool:
    """Return whether the last half stage stayed at an equilibrium that is not unstable."""
    distance = run.loop.relative_distance(run.late_states, equilibrium)
    return distance < _AT_REST_DISTANCE and growth_rate_at(run.loop, equilibrium) <= 0
