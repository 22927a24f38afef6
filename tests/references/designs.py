"""The optimal design: the rewards that bring the endemic level lowest within a budget."""

import numpy as np
from scipy.optimize import brentq, minimize
from scipy.special import softmax

from tests.references.model import Design


def two_strategy_design(game, careful_share, budget):
    """Return the design that spends the whole budget on the first of two strategies.

    `careful_share(gap)` is the share that chooses it when its payoff is ahead by `gap`.
    """

    def design_at(gap):
        share = careful_share(gap)
        beta = game.betas @ [share, 1 - share]
        infectious, _ = game.endemic(beta)
        return Design(beta, np.array([gap + game.cost(infectious)[0], 0]))

    def excess_reward(gap):
        return design_at(gap).reward[0] - budget / careful_share(gap)

    return design_at(brentq(excess_reward, -0.3, 3, xtol=1e-15))


def best_rewards(objective, spend, budget, count):
    """Minimise objective(rewards) over `count` non-negative rewards that spend the budget.

    The problem is not convex, so this takes the best of several seeded runs of SLSQP.
    """
    starts = np.random.default_rng(0).uniform(0, 4 * budget, (6, count))
    results = [
        minimize(
            objective,
            start,
            method="SLSQP",
            jac="3-point",
            bounds=[(0, None)] * count,
            constraints={"type": "eq", "fun": lambda rewards: spend(rewards) - budget},
            options={"ftol": 1e-14, "maxiter": 300},
        )
        for start in starts
    ]
    converged = [result for result in results if result.success]
    best = min(converged, key=lambda result: result.fun).x
    return np.where(best < 1e-9, 0, best)


def logit_design(game, mu, budget):
    """Return the design for any number of strategies, under logit noise of scale mu."""

    def shares_at(rewards, beta):
        infectious, _ = game.endemic(beta)
        return softmax((rewards - game.cost(infectious)) / mu)

    def resting_beta(rewards):
        def mismatch(beta):
            return game.betas @ shares_at(rewards, beta) - beta

        return brentq(mismatch, 0, 1, xtol=1e-16)

    def spend(rewards):
        return rewards @ shares_at(rewards, resting_beta(rewards))

    rewards = best_rewards(resting_beta, spend, budget, len(game.betas))
    return Design(resting_beta(rewards), rewards)
