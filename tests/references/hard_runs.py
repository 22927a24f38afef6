"""Runs that strain an integrator, each written in coordinates in which it is easy."""

from dataclasses import replace

import numpy as np
from scipy.special import expit, logit

from tests.references import example_2
from tests.references.example_2 import GAME
from tests.references.model import Design, Loop, days, integrate, logit_rule
from tests.references.variants import CONSTANT_COST_GAME, NOISELESS_DESIGN


def infectious_under_imitation():
    """I on day 1095 under the replicator rule, with kappa = 4 and upsilon = 1."""

    def log_odds_rule(x, payoffs):
        return [payoffs[0] - payoffs[1]]

    loop = Loop(CONSTANT_COST_GAME, NOISELESS_DESIGN, log_odds_rule, kappa=4, upsilon=1)

    def rates(state):
        I, R, q, log_odds = state
        return loop.rates(np.array([I, R, q, expit(log_odds), expit(-log_odds)]))

    return integrate(rates, [0.005, 0.2, 0, 0], [0, 1095])[0, -1]


def infectious_under_imitation_and_a_fine():
    """I on day 300 of Example 2 under the replicator rule, if carelessness is fined by 0.2."""

    def rates(state):
        I, R, log_odds = state
        B = GAME.betas @ [expit(log_odds), expit(-log_odds)]
        return [*GAME.rates(I, R, B), 0.2 - GAME.cost(I)[0]]

    return integrate(rates, [0.0158, 0.317, logit(0.3)], [0, 300])[0, -1]


def peak_with_a_short_delay():
    """Example 2's peak of I, if the planner sees I a tenth of a day late."""
    delay = 0.1
    loop = example_2.loop()

    def rates(extended_state):
        """The delay is a Padé approximant of order 1, whose error is of the order of delay³."""
        state = extended_state[:-1]
        lagged = extended_state[-1]
        I = state[0]
        return [*loop.rates(state, measured_infectious=2 * lagged - I), 2 * (I - lagged) / delay]

    start = [*example_2.START, example_2.START[0]]
    return integrate(rates, start, days(1000, 4), "LSODA")[0].max()


def peak_after_a_deep_trough():
    """The highest I after the first wave, in an SIR epidemic whose people live for 70 years."""
    turnover = 1 / 25550

    def rates(state):
        susceptible, log_infectious = state
        infections = 0.5 * susceptible * np.exp(min(log_infectious, 0))
        return [turnover * (1 - susceptible) - infections, 0.5 * susceptible - 0.1 - turnover]

    _, log_infectious = integrate(rates, [0.99, np.log(0.01)], days(15000, 1))
    return np.exp(log_infectious[500:].max())


def day_of_fall_through_the_threshold():
    """The first day on which B is below the recovery rate, against the paper's Remark 1."""
    game = replace(GAME, betas=np.array([0.05, 0.19]), cost=lambda I: np.array([0.5, 0]))
    loop = Loop(game, Design(0.11, np.array([0.5, 0])), logit_rule(0.05), kappa=1, upsilon=3)
    times = days(2, 100)
    states = loop.run([1e-6, 0, 0, 0.1, 0.9], times)
    return times[np.argmax(game.betas @ states[3:] < game.recovery)]


RECIPES = (
    infectious_under_imitation,
    infectious_under_imitation_and_a_fine,
    peak_with_a_short_delay,
    peak_after_a_deep_trough,
    day_of_fall_through_the_threshold,
)
