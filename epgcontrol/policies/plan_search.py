"""The search for the predictive policy's plan: a multistart of SQP, with a check of the step size.

The problem is not convex in the rewards, so a search that gets stuck or misses a limit is repeated
from other guesses. The best plan is then simulated again in steps half as long. If that changes its
peaks, the whole search is repeated in the shorter steps.

All inputs here are rewards in the forecast's unit, with a row for each period. A plan's *merit* is
its cost plus the penalties on its violations, so lower is better.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from epgcontrol.numerics.optimize.optimal_control import ControlProblem, Plan
from epgcontrol.numerics.optimize.sqp import locally_optimal_plan
from epgcontrol.policies.forecast import Forecast, ForecastData
from epgcontrol.support.aliases import Array
from epgcontrol.support.errors import SolverError
from epgcontrol.support.text import show

# The policy aims this share below a limit, for what happens between two steps of the forecast.
ROOM_BELOW_LIMIT = 5e-4

# The penalties on violations, against a cost of about 1 a period. Where limits conflict, the lower
# penalty makes those on compartments give way.
_COMPARTMENT_PENALTY = 1e5
_OTHER_PENALTY = 1e7

# A lockdown favours one strategy by this many reward units. A search may start from the firm
# lockdown, and the strictest follows each plan.
_FIRM_ADVANTAGE = 4.0
_STRICTEST_ADVANTAGE = 12.0
# Costs may depend on I. A lockdown makes up for each strategy's highest cost at these values of I.
_PREVALENCES = (0, 0.01, 0.1)
# A plan is followed by a lockdown that shows whether the limits can still be held. An outbreak can
# grow for months under it, so it lasts this long even after a short horizon, if the cap on its
# periods allows. That cap bounds the work when decisions come several times a day.
_LOCKDOWN_DAYS = 182
_MAX_LOCKDOWN_PERIODS = 200

# The most steps in a period.
_MAX_STEPS = 4096
# The steps are checked by halving them in this many periods; later ones are planned again anyway.
_CHECKED_PERIODS = 2
# Halving the steps may move a peak by this much, which is most of the room below the limit.
_PEAK_TOLERANCE = 0.8 * ROOM_BELOW_LIMIT
# A constraint below this is so far from binding that its error does not matter.
_FAR_BELOW = -0.1

# Two local optima whose merits are within this share of each other count as the same.
_SAME_OPTIMUM = 1e-2
# Plans whose merits are within this share of the least count as equally good.
_EQUALLY_GOOD = 1e-3


class _Lockdown(NamedTuple):
    """Inputs that pay for one strategy in each group.

    `favoured` is 1 for those strategies, and 0 for the others. The `firm` inputs are a guess to
    start a search from, and the stricter `tail` follows each plan.
    """

    favoured: Array
    firm: Array
    tail: Array


class PlanSearch:
    """Finds the best plan. `periods` counts its periods, and `period` is the days in each."""

    def __init__(self, forecast: Forecast, period: float, periods: int) -> None:
        self._forecast = forecast
        self._period = period
        self._periods = periods
        objective = forecast.objective
        self._has_default_cost = objective.cost is None

        self._design = np.tile(objective.design_reward / forecast.reward_unit, (periods, 1))
        game = forecast.game
        highest_costs = game.costs_at(np.array(_PREVALENCES)).max(axis=0).clip(0)
        self._highest_costs = highest_costs / forecast.reward_unit
        is_safest = game.risk.shares_with(np.array([game.risk.low]))[0].round()
        self._safest = self._lockdown(is_safest)

        # The spend, the rewards and the payoffs jump when a new reward is paid.
        has_money_name = [name.startswith(("spend", "r", "p")) for name in objective.limited]
        self._is_money = np.array(has_money_name, dtype=bool) & ~forecast.is_compartment

    def _lockdown(self, favoured: Array) -> _Lockdown:
        """Return inputs that make up for the favoured strategies' costs, and add an advantage."""
        lockdown_periods = min(math.ceil(_LOCKDOWN_DAYS / self._period), _MAX_LOCKDOWN_PERIODS)
        firm = favoured * (self._highest_costs + _FIRM_ADVANTAGE)
        strictest = favoured * (self._highest_costs + _STRICTEST_ADVANTAGE)
        return _Lockdown(
            favoured,
            firm=np.tile(firm, (self._periods, 1)),
            tail=np.tile(strictest, (max(self._periods, lockdown_periods), 1)),
        )

    def _best_lockdown(self, problem: ControlProblem) -> _Lockdown:
        """Return the lockdown that misses the limits on compartments least, if it starts now.

        That is the safest strategy's, if behaviour sets only the transmission rate. With further
        inputs, the strategy with the lowest endemic level may be too slow to stop a wave, as
        vaccination is. Each group's strategies are then tried in turn.
        """
        game = self._forecast.game
        best = self._safest
        if len(game.epidemic.inputs) == len(game.epidemic.transmission):
            return best
        least_miss = self._miss_under(best, problem)
        for group in game.populations.slices:
            for strategy in range(group.start, group.stop):
                if least_miss <= 0:
                    return best
                favoured = best.favoured.copy()
                favoured[group] = 0
                favoured[strategy] = 1
                candidate = self._lockdown(favoured)
                miss = self._miss_under(candidate, problem)
                if miss < least_miss:
                    best = candidate
                    least_miss = miss
        return best

    def _miss_under(self, lockdown: _Lockdown, problem: ControlProblem) -> float:
        """Return the summed violation of the limits on compartments, under a lockdown from now."""
        plan = replace(problem, tail=lockdown.tail).plan_with(lockdown.tail[: self._periods])
        violations = plan.constraints[..., self._forecast.is_compartment].clip(0)
        return float(np.nan_to_num(violations.sum(), nan=np.inf))

    def steps_from(self, state: Array, data: ForecastData) -> int:
        """Return the steps that a period needs, under the design's reward and under a lockdown."""
        under_design = np.concatenate([state, self._design[0]])
        under_lockdown = np.concatenate([state, self._safest.tail[0]])
        points = np.array([under_design, under_lockdown])
        return self._forecast.steps_for(self._period, points, data)

    def rewards_of(self, plan: Plan) -> Array:
        """Return the rewards of a plan, with a row for each period."""
        if plan.inputs is self._design:
            # The design's reward is paid as it was given, without the rounding of a change of unit.
            return np.tile(self._forecast.objective.design_reward, (self._periods, 1))
        return self._forecast.reward_unit * plan.inputs

    def best_plan(
        self, state: Array, data: ForecastData, steps: int, warm_start: Array | None
    ) -> Plan:
        """Return the best plan from a state. The `steps` in a period double until they suffice."""
        while steps <= _MAX_STEPS:
            problem = self._problem(state, data, steps)
            lockdown = self._best_lockdown(problem)
            if lockdown is not self._safest:
                problem = replace(problem, tail=lockdown.tail)
            plan = self._multistart(problem, warm_start, lockdown)
            if plan.merit(problem.penalties) < np.inf:
                if _has_enough_steps(plan, problem):
                    return plan
                warm_start = plan.inputs
            steps *= 2
        raise SolverError(
            f"PredictivePolicy has no forecast from {show(state)}, even in {_MAX_STEPS} steps a "
            "period. Keep the rule, the costs and the flows smooth and finite, or shorten period."
        )

    def _problem(self, state: Array, data: ForecastData, steps: int) -> ControlProblem:
        """Return the problem from a state, with its cost scaled to about 1 a period."""
        is_compartment = self._forecast.is_compartment
        problem = ControlProblem(
            shooting=self._forecast.shooting,
            start=state,
            data=data.packed(),
            period=self._period,
            tail=self._safest.tail,
            is_enforced=self._enforced_constraints(steps),
            penalties=np.where(is_compartment, _COMPARTMENT_PENALTY, _OTHER_PENALTY),
        )
        if self._has_default_cost:
            return problem
        scaled = data._replace(cost_weight=data.cost_weight / self._typical_cost(problem))
        return replace(problem, data=scaled.packed())

    def _enforced_constraints(self, steps: int) -> Array:
        """Mark where each limit is enforced, by period, node and limit."""
        is_compartment = self._forecast.is_compartment
        shape = (self._periods + len(self._safest.tail), steps + 1, len(is_compartment))
        is_enforced = np.ones(shape, dtype=bool)
        # A period's first node repeats the one before it, except for a signal that jumps.
        is_enforced[:, 0] = self._is_money
        # The lockdown after the plan only has to hold the compartments, whatever it spends.
        is_enforced[self._periods :] = is_compartment
        return is_enforced

    def _typical_cost(self, problem: ControlProblem) -> float:
        """Return the size of the user's cost in a period, from the design and from a lockdown."""
        costs = [problem.plan_with(inputs).cost for inputs in (self._design, self._safest.firm)]
        # A tenth of the costs themselves keeps the size positive when the two are equal.
        size = (np.ptp(costs) + 0.1 * np.abs(costs).max()) / self._periods
        return size if size > 0 else 1

    def _multistart(
        self, problem: ControlProblem, warm_start: Array | None, lockdown: _Lockdown
    ) -> Plan:
        """Search from one guess after another, and return the best plan.

        It stops early at an optimum that holds the limits, or when two optima agree.
        """
        design_plan = problem.plan_with(self._design)
        if self._has_default_cost and (design_plan.constraints <= 0).all():
            # It holds the limits at a cost of zero.
            return replace(design_plan, is_optimal=True)

        plans = []
        for guess in self._guesses(warm_start, lockdown):
            plan = locally_optimal_plan(problem, guess)
            plans.append(plan)
            holds_limits = plan.constraints.max(initial=0) < ROOM_BELOW_LIMIT / 2
            if plan.is_optimal and holds_limits:
                break
            if guess is lockdown.firm and _two_optima_agree(plans, problem.penalties):
                break
        return _best_of(plans, problem.penalties)

    def _guesses(self, warm_start: Array | None, lockdown: _Lockdown) -> list[Array]:
        """Return the inputs to search from, the most promising first."""
        guesses = []
        if warm_start is not None:
            guesses.append(warm_start)
        if self._is_money.any():  # The other guesses may all break a limit on money.
            no_reward = np.zeros_like(self._design)
            guesses.append(no_reward)
        return [*guesses, lockdown.firm, self._design]


def _has_enough_steps(plan: Plan, problem: ControlProblem) -> bool:
    """Return whether steps half as long give nearly the same peaks in the plan's first periods."""
    inputs = np.vstack([plan.inputs, problem.tail])[:_CHECKED_PERIODS]
    lengths = np.full(len(inputs), problem.period)
    finer = problem.shooting.path(problem.start, inputs, lengths, 2 * problem.steps, problem.data)
    finer_peaks = finer.constraints.max(axis=1).clip(_FAR_BELOW)
    peaks = plan.path.constraints[: len(inputs)].max(axis=1).clip(_FAR_BELOW)
    # A limit that is missed by more than a twentieth needs less precision, in proportion.
    tolerance = _PEAK_TOLERANCE * max(1, 20 * peaks.max(initial=0))
    return bool(np.abs(finer_peaks - peaks).max(initial=0) < tolerance)


def _two_optima_agree(plans: list[Plan], penalties: Array) -> bool:
    """Return whether the two best optima are alike, so that a third is unlikely to do better."""
    merits = sorted(plan.merit(penalties) for plan in plans if plan.is_optimal)
    return len(merits) > 1 and math.isclose(merits[0], merits[1], rel_tol=_SAME_OPTIMUM)


def _best_of(plans: list[Plan], penalties: Array) -> Plan:
    """Return the first plan with about the least merit, preferring one that is not stuck."""
    least = min(plan.merit(penalties) for plan in plans)
    good_enough = least + _EQUALLY_GOOD * abs(least)
    candidates = [plan for plan in plans if plan.merit(penalties) <= good_enough]
    for plan in candidates:
        if plan.is_optimal:
            return plan
    return candidates[0]
