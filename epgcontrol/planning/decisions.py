"""One decision of the predictive policy: learn from the data, catch up with today, and plan."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from epgcontrol.games.base import GameContract
from epgcontrol.learning.custom import LearningRule
from epgcontrol.numerics.optimize.sqp import Horizon, Plan
from epgcontrol.planning.forecast import Forecast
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


class Decider:
    """Rewards are in the forecast's unit here."""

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
        self._forecast = forecast = Forecast(game, rule, of_rule, limited, reward, cost)
        self._reward, self._design = reward, np.tile(reward / forecast.unit, (periods, 1))
        safest = game.risk.between(np.array([game.risk.low]))[0].round()
        dearest = game.costs_at(np.array([0, 0.01, 0.1])).max(axis=0).clip(0) / forecast.unit
        self._firm, self._utmost = (
            np.tile(safest * (dearest + k), (periods, 1)) for k in (_FIRM, _UTMOST)
        )
        self._is_immediate = (
            np.array([name.startswith(("spend", "r", "p")) for name in limited])
            & ~forecast.is_fraction
        )

    def decide(
        self, memory: list[Array], seen: Array, limits: Array, margin: float, age: float
    ) -> tuple[Array, Array]:
        """The outputs, and the next state."""
        (decisions,), corrections, before, paid, planned = memory
        forecast, period, count = self._forecast, self._period, self._game.strategies
        paid, seen = paid.reshape(-1, count) / forecast.unit, self._checked(seen)
        aims = limits - np.abs(limits) * (_INSIDE + margin * forecast.is_fraction)
        data = np.r_[corrections, aims, 1 / self._game.cost_scale**2]
        points = np.hstack([np.tile(seen, (2, 1)), [self._design[0], self._utmost[0]]])
        steps = forecast.steps_for(period, points, data)

        def carried(state: Array, older: float, newer: float, corrections: Array) -> Array:
            """From one age to another. There is no time before the first decision."""
            ends = np.clip(period * np.arange(len(paid) + 1), newer, min(older, period * decisions))
            given = np.r_[corrections, data[len(corrections) :]]
            return forecast.carried(state, paid[::-1], np.diff(ends)[::-1], steps, given)

        if decisions * period > age:
            corrections = forecast.learnt(
                seen, lambda c: carried(before, age + period, age, c), corrections
            )
            data[: len(corrections)] = corrections
        today = carried(seen, age, 0, corrections)
        shifted = planned.reshape(-1, count)[
            np.minimum(np.arange(self._periods) + 1, self._periods - 1)
        ]
        plan = self._checked_plan(
            today, data, steps, shifted / forecast.unit if decisions else None
        )
        rewards = (
            self._reward[None].repeat(self._periods, 0)
            if plan.inputs is self._design
            else forecast.unit * plan.inputs
        )
        worst = plan.excesses[: self._periods].max(axis=(0, 1))
        highest = aims + np.where(
            forecast.is_fraction, aims * np.expm1(worst), self._sizes(aims) * worst
        )
        shortfall = max(
            ((highest - limits) / self._sizes(limits, forecast.is_fraction)).max(initial=0), 0
        )
        later = [
            [decisions + 1],
            corrections,
            seen,
            rewards[0],
            forecast.unit * paid[:-1].ravel(),
            rewards.ravel(),
        ]
        return np.r_[rewards[0], shortfall, not plan.is_optimal], np.r_[*later]

    def _sizes(self, limits: Array, exact: Array | bool = False) -> Array:
        return np.where(exact, limits, np.maximum(np.abs(limits), 1e-2 * self._game.cost_scale))

    def _checked(self, seen: Array) -> Array:
        epidemic, people = self._game.epidemic, self._game.populations
        y, x = np.split(seen, [len(epidemic.states)])
        if len(x) != people.strategies or y.min() < -1e-9 or epidemic.totals(y).max() > 1 + 1e-6:
            raise ValueError(
                f"the policy's input is {show(seen)}; pass the fractions {show(epidemic.states)}, "
                "and then the shares."
            )
        return np.r_[y.clip(0), people.as_shares("x", x)]

    def _checked_plan(self, today: Array, data: Array, steps: int, warm: Array | None) -> Plan:
        """The best plan, in steps so short that halving them changes its first periods no more."""
        shooting, lengths = self._forecast.shooting, np.full(min(2, self._periods), self._period)
        while steps <= _MOST_STEPS:
            horizon = self._horizon(today, data, steps)
            plan = self._best(horizon, warm)
            if plan.charge(horizon.prices) < np.inf:
                finer = shooting.path(
                    today, plan.inputs[:2], lengths, 2 * steps, horizon.data
                ).values[..., 1:]
                coarse = plan.path.values[:2, :, 1:]
                errors = np.maximum(finer.max(axis=1), -0.1) - np.maximum(coarse.max(axis=1), -0.1)
                if np.abs(errors).max(initial=0) < _INSIDE * 0.8 * max(
                    1, coarse.max(initial=0) * 20
                ):
                    return plan
                warm = plan.inputs
            steps *= 2
        raise SolverError(
            f"PredictivePolicy has no forecast from {show(today)}, even in {_MOST_STEPS} steps a "
            "period. Keep the rule, the costs and the flows smooth and finite, or shorten period."
        )

    def _horizon(self, today: Array, data: Array, steps: int) -> Horizon:
        is_fraction, periods = self._forecast.is_fraction, self._periods
        counts = np.ones((2 * periods, steps + 1, len(is_fraction)), dtype=bool)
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
        found = []
        for inputs in (
            warm,
            *[0 * self._firm] * bool(self._is_immediate.any()),
            self._firm,
            self._design,
        ):
            if inputs is not None:
                found.append(plan := horizon.improved(horizon.plan(inputs)))
                if plan.is_optimal and plan.excesses.max(initial=0) < _INSIDE / 2:
                    break
                charges = [each.charge(horizon.prices) for each in found if each.is_optimal]
                if (
                    inputs is self._firm
                    and len(charges) > 1
                    and math.isclose(*sorted(charges)[:2], rel_tol=1e-2)
                ):
                    break
        least = min(plan.charge(horizon.prices) for plan in found)
        return max(
            found,
            key=lambda plan: (
                plan.charge(horizon.prices) <= least + 1e-3 * abs(least),
                plan.is_optimal,
            ),
        )
