"""Figures that sum up one trajectory of a loop."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from epgcontrol.analysis.local.equilibrium import choose_near, find_equilibrium, has_one_level
from epgcontrol.analysis.local.stability import stability_of
from epgcontrol.loop.beliefs import beliefs_in
from epgcontrol.loop.parts import LoopParts
from epgcontrol.simulation.response import Response
from epgcontrol.support.aliases import Array
from epgcontrol.support.errors import NotApplicableError

# As in control.step_info.
SETTLING_BAND = 0.02
# The band is relative, so a level must not be zero.
_SMALLEST_LEVEL = 1e-300


class Performance:
    """A trajectory at its output times, with no input."""

    def __init__(self, loop: LoopParts, times: Array, states: Array) -> None:
        self.loop, self.times, self.states = loop, times, states
        self.infectious = loop.prevalence(states)

    @classmethod
    def of_signals(
        cls, times: Array, infectious: Array, spend: Array, endemic: float | None = None
    ) -> "Performance":
        """A run that comes without its loop. By default it settles about where it ends."""
        run = object.__new__(cls)
        vars(run).update(
            loop=None,
            times=times,
            infectious=infectious,
            spend=spend,
            endemic=endemic or max(float(infectious[-1]), _SMALLEST_LEVEL),
        )
        return run

    @classmethod
    def of_response(cls, response: Response) -> "Performance":
        return cls.of_signals(
            response.t, np.asarray(response.outputs["I"]), np.asarray(response.outputs["spend"])
        )

    @cached_property
    def spend(self) -> Array:
        return self.loop.compiled.call(self.loop.spend, self.states, 0.0, self.times[:, None])[0][
            :, 0
        ]

    @cached_property
    def endemic(self) -> float:
        """The infectious fraction at the equilibrium; if the loop reads t, that at the end."""
        if self.loop.changes_with_time:
            return max(float(self.infectious[-1]), _SMALLEST_LEVEL)
        if has_one_level(self.loop):
            return beliefs_in(self.loop).target  # type: ignore[return-value]
        return float(self.loop.prevalence(find_equilibrium(self.near_its_end)))

    @cached_property
    def near_its_end(self) -> LoopParts:
        """The loop, set to the equilibrium that the run ends near."""
        if self.loop is None:
            raise NotApplicableError("a sampled loop has no eigenvalues; leave that metric out.")
        if not has_one_level(self.loop):
            choose_near(self.loop, self.states[-1])
        return self.loop

    def settling_time(self, endemic: float | None = None) -> float:
        """The time from which I stays within the band; infinite if it is not seen to."""
        level = endemic or self.endemic
        outside = np.abs(self.infectious - level) > SETTLING_BAND * level
        if not outside[last := len(outside) - 1 - outside[::-1].argmax()]:
            return float(self.times[0])
        # An oscillation that has not settled passes through the band too.
        if self.times[last] > self.times[0] + 0.8 * (self.times[-1] - self.times[0]):
            return math.inf
        before, after = (abs(self.infectious[k] / level - 1) for k in (last, last + 1))
        share = (before - SETTLING_BAND) / (before - after)
        return float(self.times[last] + share * (self.times[last + 1] - self.times[last]))


METRICS: dict[str, Callable[[Performance], float]] = {
    "peak": lambda run: run.infectious.max(),
    "peak_day": lambda run: run.times[run.infectious.argmax()],
    "highest_spend": lambda run: run.spend.max(),
    "final_spend": lambda run: run.spend[-1],
    "settling_time": Performance.settling_time,
    "slowest_eigenvalue": lambda run: -stability_of(run.near_its_end).decay_rate,
}
