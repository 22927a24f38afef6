"""A first wave: nobody is immune, and everybody starts on the most careless of three strategies."""

import numpy as np

from tests.references.designs import logit_design
from tests.references.model import Game, Loop, days, logit_rule

START = [1e-4, 0, 0, 0, 0, 1]
MU = 0.4


def _game(lowest_beta):
    betas = np.array([lowest_beta, 0.25, 0.4])
    return Game(recovery=1 / 7, waning=1 / 250, betas=betas, cost=lambda I: np.array([3, 0.8, 0]))


def first_wave():
    """The design's reward for a budget of 0.5, and two years under the paper's mechanism."""
    game = _game(lowest_beta=0.16)
    design = logit_design(game, MU, budget=0.5)
    loop = Loop(game, design, logit_rule(MU), kappa=2, upsilon=1, nonnegative=True)
    times = days(730, 20)
    states = loop.run(START, times)
    spends = loop.spends(states)
    return {
        "reward": design.reward,
        "peak": states[0].max(),
        "highest_spend": spends.max(),
        "total_spend": np.trapezoid(spends, times),
    }


def lockdown():
    """The lowest B and the peak of I, when a budget of 1 takes B below the epidemic's threshold."""
    game = _game(lowest_beta=0.11)
    loop = Loop(game, logit_design(game, MU, budget=1), logit_rule(MU), kappa=10, upsilon=1)
    states = loop.run(START, np.union1d(days(300), days(8000, 1)))
    return {"lowest_beta": (game.betas @ states[3:]).min(), "peak": states[0].max()}


RECIPES = (first_wave, lockdown)
