"""Example 2 with one thing changed: the rule, the costs, the strategies or the planner's model."""

from dataclasses import replace

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit

from tests.references import example_2, level_sets
from tests.references.designs import logit_design, two_strategy_design
from tests.references.example_2 import GAME, OLD_ENDEMIC, START
from tests.references.model import Design, Loop, days, integrate, logit_rule

CONSTANT_COST_GAME = replace(GAME, cost=lambda I: np.array([0.2, 0]))
# Without noise, a budget of 0.1 pays half of the people their cost of 0.2.
NOISELESS_DESIGN = Design(0.17, np.array([0.2, 0]))
WRONG_MODELS = {
    "as modelled": GAME,
    "faster recovery": replace(GAME, recovery=0.11),
    "slower waning": replace(GAME, waning=0.0025),
    "less transmission": replace(GAME, betas=0.8 * GAME.betas),
}


def _with_cost_of_care(cost_of_care):
    return replace(GAME, cost=lambda I: np.array([cost_of_care(I), 0]))


def _smith_rule(x, payoffs):
    """Return dx/dt for two strategies, with a gain and a highest rate of 0.1."""
    gap = payoffs[0] - payoffs[1]
    inflow = x[1] * np.clip(0.1 * gap, 0, 0.1) - x[0] * np.clip(-0.1 * gap, 0, 0.1)
    return np.array([inflow, -inflow])


def smith():
    """Smith's rule from the endemic point of B = 0.15, by upsilon: I over I*, and its bound."""
    figures = {}
    for upsilon in (0.806, 0.316):
        loop = Loop(CONSTANT_COST_GAME, NOISELESS_DESIGN, _smith_rule, 1, upsilon)
        # The payoffs start equal, so the rule's storage starts at 0.
        level = loop.storage(*OLD_ENDEMIC[:2], 0.15)
        figures[upsilon] = {
            "peak_ratio": loop.peak_ratio(OLD_ENDEMIC, days(2500)),
            "peak_bound_ratio": level_sets.peak_bound_ratio(loop, level),
        }
    return figures


def four_strategy_designs():
    """The optimal design for four strategies with mu = 0.1, by budget."""
    game = replace(
        GAME,
        betas=np.array([0.11, 0.125, 0.15, 0.19]),
        cost=lambda I: np.array([0.9 - 0.5 * I, 0.35 - 0.3 * I, 0.12 - 0.1 * I, 0]),
    )
    return {budget: logit_design(game, 0.1, budget)._asdict() for budget in (0.05, 0.2, 0.5)}


def highest_spend_past_a_kink():
    """The highest spend when the cost of care rises by 0.3 between I = 0.022 and I = 0.023."""
    game = _with_cost_of_care(lambda I: 0.2 + 0.3 * np.interp(I, [0.022, 0.023], [0, 1]))
    design = two_strategy_design(game, lambda gap: expit(gap / 0.02), 0.1)
    loop = Loop(game, design, logit_rule(0.02), kappa=1, upsilon=3)
    careful = (0.19 - design.beta) / 0.04
    start = [loop.target_infectious, 0.34, 0, careful, 1 - careful]
    return loop.spends(loop.run(start, days(300, 100))).max()


def cost_with_a_jump():
    """The peak of I, and the bound that V suggests, if care costs 0.5 more above I = 0.02."""
    design = two_strategy_design(CONSTANT_COST_GAME, expit, 0.15)
    truth = _with_cost_of_care(lambda I: 0.7 if I > 0.02 else 0.2)
    loop = Loop(CONSTANT_COST_GAME, design, logit_rule(1), kappa=1, upsilon=3, true_game=truth)
    careful = (0.19 - design.beta) / 0.04
    start = [0.0195, 0.4, 0, careful, 1 - careful]
    bound_ratio = level_sets.peak_bound_ratio(loop, level_sets.lyapunov(loop, start))
    return {
        "peak": loop.run(start, days(3000, 1))[0].max(),
        "peak_bound": bound_ratio * loop.target_infectious,
    }


def three_equilibria():
    """The levels at which an SIS epidemic rests, if the cost of care rises steeply at I = 0.44."""

    def drift(I):
        gap = -0.3 * np.tanh((I - 0.44) / 0.02)
        B = 0.19 - 0.04 * expit(gap / 0.1)
        return 1 - 0.1 / B - I

    return [brentq(drift, *ends) for ends in ((0.3, 0.4), (0.4, 0.455), (0.455, 0.5))]


def _run_with_washout(loop, washout, times):
    """Return the loop's states, when a filter takes the lasting part out of the push −∂U/∂B."""

    def rates(extended_state):
        state = extended_state[:-1]
        offset = extended_state[-1]
        push = loop.game.push(*state[:2], loop.game.betas @ state[3:])
        loop_rates = loop.rates(state)
        loop_rates[2] -= loop.kappa * offset
        return [*loop_rates, (push - offset) / washout]

    return integrate(rates, [*START, 0], times)[:-1]


def wrong_models():
    """Ten years of non-negative rewards, by truth: without a washout, and with one of 100 days."""
    ten_years = days(3650, 1)
    figures = {}
    for name, truth in WRONG_MODELS.items():
        loop = replace(example_2.loop(), nonnegative=True, true_game=truth)
        plain = loop.run(START, ten_years)
        washed = _run_with_washout(loop, 100, ten_years)
        figures[name] = {
            "final_spend": loop.spends(plain)[-1],
            "final_spend_with_washout": loop.spends(washed)[-1],
            "peak": plain[0].max(),
            "peak_with_washout": washed[0].max(),
        }
    return figures


RECIPES = (
    smith,
    four_strategy_designs,
    highest_spend_past_a_kink,
    cost_with_a_jump,
    three_equilibria,
    wrong_models,
)
