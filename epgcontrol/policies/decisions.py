"""One decision of the predictive policy: learn from the data, catch up with today, and plan."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from epgcontrol.games.base import GameContract
from epgcontrol.learning.custom import LearningRule
from epgcontrol.numerics.ode.shooting import Path
from epgcontrol.numerics.optimize.sqp import Horizon, Plan
from epgcontrol.policies.forecast import Forecast
from epgcontrol.policies.memory import Memory
from epgcontrol.simulation.sampled_observer import ExpectedCourse
from epgcontrol.support.aliases import Array, Params
from epgcontrol.support.errors import SolverError
from epgcontrol.support.text import show
from epgcontrol.symbolic.tracing.user_code import UserFunction

# It aims this share inside a limit, for what happens between two steps of the forecast.
_INSIDE = 5e-4
# For a compartment and for any other signal, against a cost of about 1 a period.
_PRICES = (1e5, 1e7)
# By how many units of payoff a lockdown favours the safest strategy: to start a search from, and at
# the most.
_FIRM, _UTMOST = 4.0, 12.0
_MOST_STEPS = 4096
# A plan is followed by a lockdown that shows whether the limits can still be held. An outbreak can
# grow for months under it, so it lasts this long even after a short horizon, if the cap on its
# periods allows. That cap bounds the work when decisions come several times a day.
_LOCKDOWN_DAYS = 182
_MOST_LOCKDOWN_PERIODS = 200
# The steps are checked by halving them in this many periods; later ones are planned again anyway.
_CHECKED_PERIODS = 2
# Further below its aim than this, the error of a signal does not matter.
_FAR_BELOW = -0.1
# The steps for the timing of infections are this many times shorter than those of a plan, because
# the observer takes each step's infections as evenly spread.
_FINER = 4


class Settings(NamedTuple):
    """The policy's parameters: a limit for each limited signal, the margin, and the data's age."""

    limits: Array
    margin: float
    age: float


class Decision(NamedTuple):
    """The policy's outputs, and what it remembers afterwards."""

    rewards: Array
    shortfall: float
    is_stuck: bool
    memory: Memory


class Decider:
    """The inputs of a `Plan` are rewards in the forecast's unit."""

    def __init__(
        self,
        game: GameContract,
        rule: LearningRule,
        of_rule: Params,
        limited: Sequence[str],
        reward: Array,
        cost: UserFunction | None,
        period: float,
        periods: int,
    ) -> None:
        self._game = game
        self._period = period
        self._periods = periods
        self._is_default = cost is None
        self._forecast = Forecast(game, rule, of_rule, limited, reward, cost)
        self._reward = reward
        self._design = np.tile(reward / self._forecast.unit, (periods, 1))
        self._firm = self._lockdown(_FIRM, periods)
        lockdown_periods = min(math.ceil(_LOCKDOWN_DAYS / period), _MOST_LOCKDOWN_PERIODS)
        self._utmost = self._lockdown(_UTMOST, max(periods, lockdown_periods))
        is_money = [name.startswith(("spend", "r", "p")) for name in limited]
        self._is_immediate = np.array(is_money, dtype=bool) & ~self._forecast.is_fraction

    def _lockdown(self, advantage: float, periods: int) -> Array:
        """Inputs that favour the safest strategy by so many units of payoff, whatever it costs."""
        risk = self._game.risk
        safest = risk.shares_with(np.array([risk.low]))[0].round()
        highest_costs = self._game.costs_at(np.array([0, 0.01, 0.1])).max(axis=0).clip(0)
        return np.tile(safest * (highest_costs / self._forecast.unit + advantage), (periods, 1))

    def decide(self, memory: Memory, reading: Array, settings: Settings) -> Decision:
        """Decide from a reading of the compartments and the shares."""
        forecast = self._forecast
        aims = self._aims(settings)
        steps = self._steps_from(reading, self._data(memory.corrections, aims))
        corrections, past = self._learn(memory, reading, settings, steps)
        data = self._data(corrections, aims)

        today = reading
        since_reading = memory.paid_between(settings.age, 0, self._period)
        if since_reading.days.size:
            past.append(forecast.replayed(reading, since_reading, steps, data))
            today = forecast.end_of(past[-1])

        plan = self._checked_plan(today, data, steps, self._warm_start(memory))
        if plan.inputs is self._design:
            # The design's reward is paid as it was given, without the rounding of a change of unit.
            rewards = np.tile(self._reward, (self._periods, 1))
        else:
            rewards = forecast.unit * plan.inputs
        paid = np.vstack([rewards[0], memory.paid[:-1]])
        return Decision(
            rewards=rewards[0],
            shortfall=self._shortfall(plan, past, settings),
            is_stuck=not plan.is_optimal,
            memory=Memory(memory.decisions + 1, corrections, reading, paid, rewards),
        )

    def expected_course(self, memory: Memory, settings: Settings) -> ExpectedCourse:
        """What the corrected model expects between the last reading and the next."""
        paid = memory.paid_between(settings.age + self._period, settings.age, self._period)
        if not paid.days.size:
            return ExpectedCourse(days=paid.days, means={}, end={})
        data = self._data(memory.corrections, self._aims(settings))
        steps = _FINER * self._steps_from(memory.reading, data)
        path = self._forecast.replayed(memory.reading, paid, steps, data)
        return self._forecast.course_along(path, paid.days, data)

    def _aims(self, settings: Settings) -> Array:
        inside = np.where(self._forecast.is_fraction, _INSIDE + settings.margin, _INSIDE)
        return settings.limits - inside * np.abs(settings.limits)

    def _data(self, corrections: Array, aims: Array) -> Array:
        """The forecast's data."""
        return np.concatenate([corrections, aims, [1 / self._game.cost_scale**2]])

    def _steps_from(self, state: Array, data: Array) -> int:
        """The steps that a period takes, under the design's reward or under a lockdown."""
        points = np.hstack([[state, state], [self._design[0], self._utmost[0]]])
        return self._forecast.steps_for(self._period, points, data)

    def _learn(
        self, memory: Memory, reading: Array, settings: Settings, steps: int
    ) -> tuple[Array, list[Path]]:
        """The new corrections, and with them the path from the last reading, if time has passed."""
        forecast = self._forecast
        paid = memory.paid_between(settings.age + self._period, settings.age, self._period)
        if not paid.days.size:
            return memory.corrections, []
        aims = self._aims(settings)

        def path_with(corrections: Array) -> Path:
            return forecast.replayed(memory.reading, paid, steps, self._data(corrections, aims))

        def foresee(corrections: Array) -> Array:
            return forecast.end_of(path_with(corrections))

        corrections = forecast.learnt(reading, foresee, memory.corrections)
        return corrections, [path_with(corrections)]

    def _warm_start(self, memory: Memory) -> Array | None:
        """The last plan, a period on."""
        if not memory.decisions:
            return None
        return np.vstack([memory.plan[1:], memory.plan[-1]]) / self._forecast.unit

    def _shortfall(self, plan: Plan, past: list[Path], settings: Settings) -> float:
        """The largest share by which a limit is passed, on the `past` paths or in the plan."""
        is_fraction = self._forecast.is_fraction
        aims = self._aims(settings)
        values = [*(path.values for path in past), plan.path.values[: self._periods]]
        worst = np.max([stretch[..., 1:].max(axis=(0, 1)) for stretch in values], axis=0)
        highest = aims + self._sizes(aims) * worst
        highest[is_fraction] = aims[is_fraction] * np.exp(worst[is_fraction])
        shares = (highest - settings.limits) / self._sizes(settings.limits)
        return float(shares.max(initial=0))

    def _sizes(self, limits: Array) -> Array:
        """What a miss is measured against. A limit on money may be zero."""
        of_money = np.maximum(np.abs(limits), 1e-2 * self._game.cost_scale)
        return np.where(self._forecast.is_fraction, limits, of_money)

    def _checked_plan(self, today: Array, data: Array, steps: int, warm: Array | None) -> Plan:
        """The best plan, in steps so short that halving them changes its first periods no more."""
        while steps <= _MOST_STEPS:
            horizon = self._horizon(today, data, steps)
            plan = self._best(horizon, warm)
            if plan.charge(horizon.prices) < np.inf:
                if self._is_resolved(plan, horizon, steps):
                    return plan
                warm = plan.inputs
            steps *= 2
        raise SolverError(
            f"PredictivePolicy has no forecast from {show(today)}, even in {_MOST_STEPS} steps a "
            "period. Keep the rule, the costs and the flows smooth and finite, or shorten period."
        )

    def _is_resolved(self, plan: Plan, horizon: Horizon, steps: int) -> bool:
        """Whether steps half as long give the same peaks, within the room left below the limits."""
        inputs = np.vstack([plan.inputs, horizon.tail])[:_CHECKED_PERIODS]
        lengths = np.full(len(inputs), self._period)
        finer = horizon.shooting.path(horizon.start, inputs, lengths, 2 * steps, horizon.data)
        fine_peaks = finer.values[..., 1:].max(axis=1).clip(_FAR_BELOW)
        peaks = plan.path.values[: len(inputs), :, 1:].max(axis=1).clip(_FAR_BELOW)
        # A limit that is missed by more than 5% needs less precision.
        tolerance = 0.8 * _INSIDE * max(1, 20 * peaks.max(initial=0))
        return bool(np.abs(fine_peaks - peaks).max(initial=0) < tolerance)

    def _horizon(self, today: Array, data: Array, steps: int) -> Horizon:
        is_fraction, periods = self._forecast.is_fraction, self._periods
        counts = np.ones((periods + len(self._utmost), steps + 1, len(is_fraction)), dtype=bool)
        # Only a signal that the reward enters can jump at a decision.
        counts[:, 0], counts[periods:] = self._is_immediate, is_fraction
        prices = np.where(is_fraction, *_PRICES)
        horizon = Horizon(
            self._forecast.shooting, today, data, self._period, self._utmost, counts, prices
        )
        if self._is_default:
            return horizon
        costs = [horizon.plan(inputs).cost for inputs in (self._design, self._firm)]
        size = (np.ptp(costs) + 0.1 * np.abs(costs).max()) / periods
        return replace(horizon, data=np.r_[data[:-1], data[-1] / (size if size > 0 else 1)])

    def _best(self, horizon: Horizon, warm: Array | None) -> Plan:
        """The problem is not convex, so a plan that misses a limit, or is stuck, gets rivals."""
        design = horizon.plan(self._design)
        if self._is_default and (design.excesses <= 0).all():
            return replace(design, is_optimal=True)
        plans = []
        for guess in self._guesses(warm):
            plan = horizon.improved(horizon.plan(guess))
            plans.append(plan)
            if plan.is_optimal and plan.excesses.max(initial=0) < _INSIDE / 2:
                break
            if guess is self._firm and _two_optima_agree(plans, horizon.prices):
                break
        return _cheapest(plans, horizon.prices)

    def _guesses(self, warm: Array | None) -> list[Array]:
        """The inputs to search from, the most promising first."""
        guesses = []
        if warm is not None:
            guesses.append(warm)
        if self._is_immediate.any():
            guesses.append(np.zeros_like(self._design))
        return [*guesses, self._firm, self._design]


def _two_optima_agree(plans: list[Plan], prices: Array) -> bool:
    """Whether the two best searches ended within 1%, so that a third is unlikely to do better."""
    charges = sorted(plan.charge(prices) for plan in plans if plan.is_optimal)
    return len(charges) > 1 and math.isclose(charges[0], charges[1], rel_tol=1e-2)


def _cheapest(plans: list[Plan], prices: Array) -> Plan:
    """The first within 0.1% of the least charge, with a preference for one that is not stuck."""
    least = min(plan.charge(prices) for plan in plans)
    cheap = [plan for plan in plans if plan.charge(prices) <= least + 1e-3 * abs(least)]
    return max(cheap, key=lambda plan: plan.is_optimal)
