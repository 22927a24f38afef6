"""Metrics that sum up one trajectory of a loop, such as its peak and its settling time."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from epgcontrol.analysis.local.equilibrium_choice import (
    choose_equilibrium_near,
    chosen_equilibrium,
    has_unique_endemic_level,
)
from epgcontrol.analysis.local.stability import stability_of
from epgcontrol.loop.beliefs import beliefs_in
from epgcontrol.loop.parts import LoopParts
from epgcontrol.simulation.response import Response
from epgcontrol.support.aliases import Array
from epgcontrol.support.errors import NotApplicableError

# I has settled within this fraction of its endemic level, as in control.step_info.
SETTLING_BAND = 0.02
# An oscillation that has not settled passes through the band too. So I counts as settled only if
# it leaves the band for the last time within this fraction of the run.
_LATEST_SETTLING = 0.8
# The band is relative to the endemic I, so that must not be zero.
_SMALLEST_PREVALENCE = 1e-300


class Performance:
    """A trajectory of a loop with no input, from which the `METRICS` are read.

    `states` has a row for each of the output `times`, and `infectious` and `spend` an entry. The
    spend and the equilibrium are computed only if a metric needs them.
    """

    def __init__(self, loop: LoopParts, times: Array, states: Array) -> None:
        self.loop = loop
        self.times = times
        self.states = states
        self.infectious = loop.prevalence(states)

    @staticmethod
    def of_signals(
        times: Array, infectious: Array, spend: Array, endemic_level: float | None = None
    ) -> "Performance":
        """Return a run known only by its I and its spend.

        If `endemic_level` is None or 0, the run's last I is taken as the endemic one.
        """
        return _PerformanceOfSignals(times, infectious, spend, endemic_level)

    @staticmethod
    def of_response(response: Response) -> "Performance":
        """Return the run that a response's outputs describe. Its last I is taken as endemic."""
        infectious = np.asarray(response.outputs["I"])
        spend = np.asarray(response.outputs["spend"])
        return Performance.of_signals(response.t, infectious, spend)

    @cached_property
    def spend(self) -> Array:
        """The spend at each time."""
        no_input = 0.0
        (column,) = self.loop.compiled.call(
            self.loop.spend, self.states, no_input, self.times[:, None]
        )
        return column[:, 0]

    @cached_property
    def endemic_level(self) -> float:
        """The I at the equilibrium. A loop that changes with time has none, and gives its last."""
        if self.loop.changes_with_time:
            return _final_prevalence(self.infectious)
        if has_unique_endemic_level(self.loop):
            return beliefs_in(self.loop).target  # type: ignore[return-value]
        equilibrium = chosen_equilibrium(self._loop_at_final_equilibrium)
        return float(self.loop.prevalence(equilibrium))

    @cached_property
    def _loop_at_final_equilibrium(self) -> LoopParts:
        """The loop, set to the equilibrium near which the run ends, since it may have several."""
        if not has_unique_endemic_level(self.loop):
            choose_equilibrium_near(self.loop, self.states[-1])
        return self.loop

    def slowest_eigenvalue(self) -> float:
        """Return the largest real part of an eigenvalue, at the equilibrium that the run nears."""
        return -stability_of(self._loop_at_final_equilibrium).decay_rate

    def settling_time(self, endemic_level: float | None = None) -> float:
        """Return the time from which I stays within the band; infinite if it is not seen to.

        The band is centred on `endemic_level`. If that is None, or 0, about which a relative band
        has no width, it is centred on the run's own.
        """
        centre = endemic_level or self.endemic_level
        times = self.times
        is_outside = np.abs(self.infectious - centre) > SETTLING_BAND * centre
        last_outside = len(is_outside) - 1 - is_outside[::-1].argmax()
        if not is_outside[last_outside]:  # I never leaves the band.
            return float(times[0])
        if times[last_outside] > times[0] + _LATEST_SETTLING * (times[-1] - times[0]):
            return math.inf

        # Interpolate linearly between the output times on either side of the band's edge.
        first_inside = last_outside + 1
        error_outside = abs(self.infectious[last_outside] / centre - 1)
        error_inside = abs(self.infectious[first_inside] / centre - 1)
        fraction = (error_outside - SETTLING_BAND) / (error_outside - error_inside)
        return float(times[last_outside] + fraction * (times[first_inside] - times[last_outside]))


class _PerformanceOfSignals(Performance):
    """A run that comes without its loop and its states, so that nothing is left to compute."""

    def __init__(
        self, times: Array, infectious: Array, spend: Array, endemic_level: float | None
    ) -> None:
        self.times = times
        self.infectious = infectious
        self.spend = spend
        self.endemic_level = endemic_level or _final_prevalence(infectious)

    def slowest_eigenvalue(self) -> float:
        raise NotApplicableError("a sampled loop has no eigenvalues; leave that metric out.")


def _final_prevalence(infectious: Array) -> float:
    return max(float(infectious[-1]), _SMALLEST_PREVALENCE)


METRICS: dict[str, Callable[[Performance], float]] = {
    "peak": lambda run: run.infectious.max(),
    "peak_day": lambda run: run.times[run.infectious.argmax()],
    "highest_spend": lambda run: run.spend.max(),
    "final_spend": lambda run: run.spend[-1],
    "settling_time": lambda run: run.settling_time(),
    "slowest_eigenvalue": lambda run: run.slowest_eigenvalue(),
}
