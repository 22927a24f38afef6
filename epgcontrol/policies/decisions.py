"""One decision of the predictive policy.

A reading of the compartments and the shares may be some days old. A decision takes three steps:

1. It corrects the model, by comparing the reading with what the reading before would predict.
2. It estimates today's state, by simulating from the reading under the rewards paid since.
3. It plans from that state, and pays the plan's first reward.
"""

from typing import NamedTuple

import numpy as np

from epgcontrol.numerics.ode.shooting import Path
from epgcontrol.numerics.optimize.optimal_control import Plan
from epgcontrol.policies.forecast import Forecast, ForecastData
from epgcontrol.policies.memory import Memory, Payments
from epgcontrol.policies.plan_search import ROOM_BELOW_LIMIT, PlanSearch
from epgcontrol.simulation.sampled_observer import ExpectedCourse
from epgcontrol.support.aliases import Array

# The steps of `expected_course` are this many times shorter than those of a plan, because the
# observer takes each step's infections as evenly spread.
_COURSE_REFINEMENT = 4


class Settings(NamedTuple):
    """The policy's parameters: each limited signal's limit, the margin, and a reading's age."""

    limits: Array
    margin: float
    data_age: float


class Decision(NamedTuple):
    """The policy's outputs, and what it remembers afterwards."""

    rewards: Array
    shortfall: float
    is_stuck: bool
    memory: Memory


class Decider:
    """Makes a decision every `period` days. `periods` is the number of periods in a plan."""

    def __init__(self, forecast: Forecast, period: float, periods: int) -> None:
        self._forecast = forecast
        self._period = period
        self._periods = periods
        self._search = PlanSearch(forecast, period, periods)

    def decide(self, memory: Memory, reading: Array, settings: Settings) -> Decision:
        """Decide from a reading of the compartments and the shares."""
        forecast = self._forecast
        data = self._forecast_data(memory, settings)
        steps = self._search.steps_from(reading, data)
        past_paths = []

        paid_before = self._paid_between_readings(memory, settings)
        if paid_before.days.size:
            data = forecast.corrected_data(memory.reading, paid_before, reading, steps, data)
            past_paths.append(forecast.replay(memory.reading, paid_before, steps, data))

        today = reading
        paid_since = memory.paid_between(older=settings.data_age, newer=0, period=self._period)
        if paid_since.days.size:
            since_reading = forecast.replay(reading, paid_since, steps, data)
            past_paths.append(since_reading)
            today = forecast.final_state(since_reading)

        plan = self._search.best_plan(today, data, steps, self._warm_start(memory))
        rewards = self._search.rewards_of(plan)
        return Decision(
            rewards=rewards[0],
            shortfall=self._shortfall(plan, past_paths, aims=data.aims, limits=settings.limits),
            is_stuck=not plan.is_optimal,
            memory=memory.after_decision(
                corrections=data.corrections, reading=reading, plan=rewards
            ),
        )

    def expected_course(self, memory: Memory, settings: Settings) -> ExpectedCourse:
        """Return what the corrected model expects between the last reading and the next."""
        paid = self._paid_between_readings(memory, settings)
        if not paid.days.size:
            return ExpectedCourse(days=paid.days, means={}, end={})
        data = self._forecast_data(memory, settings)
        steps = _COURSE_REFINEMENT * self._search.steps_from(memory.reading, data)
        path = self._forecast.replay(memory.reading, paid, steps, data)
        return self._forecast.course_along(path, paid.days, data)

    def _paid_between_readings(self, memory: Memory, settings: Settings) -> Payments:
        """Return the payments from the remembered reading to the one that follows it."""
        age = settings.data_age
        return memory.paid_between(older=age + self._period, newer=age, period=self._period)

    def _forecast_data(self, memory: Memory, settings: Settings) -> ForecastData:
        """Return the remembered corrections, with aims that leave room below the limits."""
        room = np.where(
            self._forecast.is_compartment, ROOM_BELOW_LIMIT + settings.margin, ROOM_BELOW_LIMIT
        )
        return ForecastData(
            corrections=memory.corrections,
            aims=settings.limits - room * np.abs(settings.limits),
            cost_weight=1 / self._forecast.game.cost_scale**2,
        )

    def _warm_start(self, memory: Memory) -> Array | None:
        """Return the inputs of the last plan, shifted by a period, or None if there was none."""
        if not memory.decisions:
            return None
        return np.vstack([memory.plan[1:], memory.plan[-1]]) / self._forecast.reward_unit

    def _shortfall(self, plan: Plan, past_paths: list[Path], aims: Array, limits: Array) -> float:
        """Return the largest share by which a limit is exceeded, in the past or in the plan."""
        stretches = [path.constraints for path in past_paths]
        stretches.append(plan.path.constraints[: self._periods])
        worst = np.max([constraints.max(axis=(0, 1)) for constraints in stretches], axis=0)
        peaks = self._forecast.signals_from(worst, aims)
        shortfalls = (peaks - limits) / self._forecast.scales_of(limits)
        return float(shortfalls.max(initial=0))
