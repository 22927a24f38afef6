"""Example 2 with a planner who changes the design: revisions, safe targets and rollouts."""

from dataclasses import replace

import numpy as np
from scipy.optimize import brentq, minimize_scalar
from scipy.special import logit

from tests.references import example_2, level_sets
from tests.references.example_2 import GAME
from tests.references.model import Design, days

SCENARIO_START = [0.0159, 0.318, 0, 0.997, 0.003]
SWITCH_DAY = 240
# In Scenario 2 the reward moves every 30 days, as far as this level of V allows.
GRADUAL_LEVEL = 4e-4


def _revision(upsilon, q):
    """Return V, and its bound on I over I*, when a loop at rest on a budget of 1 goes to 0.15."""
    loop = example_2.loop(upsilon=upsilon)
    careful = example_2.resting_share(budget=1)
    state = [*GAME.endemic(example_2.design(1).beta), q, careful, 1 - careful]
    level = level_sets.lyapunov(loop, state)
    return {"q": q, "level": level, "peak_bound_ratio": level_sets.peak_bound_ratio(loop, level)}


def revision_that_keeps_q():
    """A revision from a budget of 1 to 0.15, in which q stays at 0."""
    return _revision(upsilon=3, q=0)


def bumpless_revisions():
    """A revision from a budget of 1 to 0.15, with the q that keeps the payoffs' gap, by upsilon."""
    old_gap = logit(example_2.resting_share(budget=1))
    new_gap = logit(example_2.resting_share(budget=0.15))
    return {upsilon: _revision(upsilon, (new_gap - old_gap) / 0.04) for upsilon in (3, 1, 0.5)}


def _cost_of_care_at(beta):
    infectious, _ = GAME.endemic(beta)
    return GAME.cost(infectious)[0]


def _budget_bound(beta, mu_upper):
    """Return the most that this target costs in the long run, for any mu up to mu_upper."""
    careful = (0.19 - beta) / 0.04
    return careful * (mu_upper * logit(careful) + _cost_of_care_at(beta))


def safe_beta():
    """The lowest target that keeps to a budget of 1 for every mu up to 5."""
    return brentq(lambda beta: _budget_bound(beta, 5) - 1, 0.16, 0.17, xtol=1e-15)


def budget_bound_of_first_target():
    """The bound on the long-run spend at the paper's first target, 0.167, for mu up to 5."""
    return _budget_bound(0.167, 5)


def _first_stage():
    """Return the paper's first design, and the states under it until the switch."""
    design = Design(0.167, np.array([_cost_of_care_at(0.167), 0]))
    loop = replace(example_2.loop(), design=design)
    return design, loop.run(SCENARIO_START, days(SWITCH_DAY))


def scenario_1():
    """The paper's switch at once on day 240. The peaks are over the I* of a budget of 1."""
    first_design, states = _first_stage()
    final_loop = example_2.loop(budget=1)
    first_loop = replace(final_loop, design=first_design)
    at_switch = states[:, -1]
    I, _, q = at_switch[:3]
    return {
        "peak_ratio_before": states[0].max() / final_loop.target_infectious,
        "state_at_switch": at_switch,
        "jump_in_reward": final_loop.reward(I, q)[0] - first_loop.reward(I, q)[0],
        "peak_ratio_after": final_loop.peak_ratio(at_switch, days(1500 - SWITCH_DAY)),
    }


def _with_reward(loop, reward):
    return replace(loop, design=Design(loop.design.beta, np.array([reward, 0])))


def _next_reward(loop, state, goal):
    """Return the reward nearest to the goal at which V meets its level, or else is least."""

    def excess(reward):
        return level_sets.lyapunov(_with_reward(loop, reward), state) - GRADUAL_LEVEL

    if excess(goal) <= 0:
        return goal
    least = minimize_scalar(excess, bounds=(loop.design.reward[0], goal), options={"xatol": 1e-12})
    if least.fun > 0:
        return least.x
    return brentq(excess, least.x, goal, xtol=1e-15)


def scenario_2():
    """The paper's gradual switch, from day 240. The peak is over the I* of a budget of 1."""
    first_design, first_states = _first_stage()
    state = first_states[:, -1]
    goal = example_2.design(1).reward[0]
    loop = _with_reward(example_2.loop(budget=1), first_design.reward[0])
    levels = []
    infectious = []
    spends = []
    days_at_goal = []
    for day in range(SWITCH_DAY, 1500, 30):
        reward = _next_reward(loop, state, goal)
        if reward == goal:
            days_at_goal.append(day)
        loop = _with_reward(loop, reward)
        levels.append(level_sets.lyapunov(loop, state))
        states = loop.run(state, days(30))
        infectious.extend(states[0])
        spends.extend(loop.spends(states))
        state = states[:, -1]
    return {
        "level_at_switch": levels[0],
        "peak_ratio_after": max(infectious) / loop.target_infectious,
        "lowest_spend": min(spends),
        "day_of_last_move": days_at_goal[0],
    }


RECIPES = (
    revision_that_keeps_q,
    bumpless_revisions,
    safe_beta,
    budget_bound_of_first_target,
    scenario_1,
    scenario_2,
)
