"""The paper's Example 2: two strategies, logit noise of scale 1, and a budget of 0.15."""

from functools import cache

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit

from tests.references import level_sets
from tests.references.designs import two_strategy_design
from tests.references.model import Game, Loop, days, integrate, jacobian, logit_rule

GAME = Game(
    recovery=0.1,
    waning=0.005,
    betas=np.array([0.15, 0.19]),
    cost=lambda I: np.array([0.2038 - 0.2 * I, 0]),
)
START = [0.0158, 0.317, 0, 1, 0]
# The endemic point of B = 0.15.
OLD_ENDEMIC = [1 / 63, 20 / 63, 0, 1, 0]
# The paper's values of κ. With κ = 0 there is no feedback, and no V.
FEEDBACK_KAPPAS = (1, 4, 10)
KAPPAS = (0, *FEEDBACK_KAPPAS)


@cache
def design(budget=0.15, mu=1):
    return two_strategy_design(GAME, lambda gap: expit(gap / mu), budget)


def loop(kappa=1, upsilon=3, budget=0.15):
    return Loop(GAME, design(budget), logit_rule(1), kappa, upsilon)


def resting_share(budget=0.15):
    """Return the share of the first strategy in the design."""
    return (0.19 - design(budget).beta) / 0.04


@cache
def _run(kappa):
    return loop(kappa).run(START, days(1000))


def _state_on(day, kappa):
    return _run(kappa)[:, 10 * day]


def _level_on(day, kappa):
    return level_sets.lyapunov(loop(kappa), _state_on(day, kappa))


def _jacobian_at_rest(kappa):
    """Return the Jacobian in (I, R, q, x[0]), which leaves out the redundant share."""

    def reduced_rates(state):
        return loop(kappa).rates(np.append(state, 1 - state[3]))[:4]

    return jacobian(reduced_rates, [*GAME.endemic(design().beta), 0, resting_share()])


def optimal_designs():
    """Example 2's optimal design, by (mu, budget)."""
    settings = [(1, 0.15), (1, 1), (1, 0), (0.001, 0.1)]
    return {(mu, budget): design(budget, mu)._asdict() for mu, budget in settings}


def states():
    """Example 2's state (I, R, q, x[0], x[1]), by kappa and then by day."""
    return {kappa: {day: _state_on(day, kappa) for day in (10, 100, 1000)} for kappa in KAPPAS}


def peak_ratio():
    """Example 2's highest I over I*, by kappa."""
    return {kappa: _run(kappa)[0].max() / loop().target_infectious for kappa in KAPPAS}


def lowest_spend():
    """Example 2's lowest spend, by kappa."""
    return {kappa: loop(kappa).spends(_run(kappa)).min() for kappa in KAPPAS}


def highest_spend():
    """Example 2's highest spend, by kappa."""
    return {kappa: loop(kappa).spends(_run(kappa)).max() for kappa in KAPPAS}


def v_at_start():
    """Example 2's V on day 0, by kappa."""
    return {kappa: _level_on(0, kappa) for kappa in FEEDBACK_KAPPAS}


def v_on_day_30():
    """Example 2's V on day 30, by kappa."""
    return {kappa: _level_on(30, kappa) for kappa in FEEDBACK_KAPPAS}


def peak_bound_from_start():
    """The bound on I over I* that Example 2's V on day 0 gives, by kappa."""
    levels = v_at_start()
    return {kappa: level_sets.peak_bound_ratio(loop(kappa), levels[kappa]) for kappa in levels}


def peak_bound_from_day_30():
    """The bound on I over I* that Example 2's V on day 30 gives, by kappa."""
    levels = v_on_day_30()
    return {kappa: level_sets.peak_bound_ratio(loop(kappa), levels[kappa]) for kappa in levels}


def generous_bounds():
    """The bounds at V = 0.0004 for a budget of 1: on I over I*, and on the spend."""
    generous = loop(budget=1)
    return {
        "peak_ratio": level_sets.peak_bound_ratio(generous, 4e-4),
        "spend": level_sets.spend_bound(generous, 4e-4),
    }


def eigenvalues():
    """The eigenvalues at Example 2's equilibrium, with the slowest last, by kappa."""
    return {
        kappa: np.sort_complex(np.linalg.eigvals(_jacobian_at_rest(kappa)))
        for kappa in FEEDBACK_KAPPAS
    }


def delay_margin():
    """The shortest delay in the payoffs, in days, that makes Example 2 unstable for kappa = 1."""
    closed = _jacobian_at_rest(kappa=1)
    # The payoffs reach x[0] through the first three entries of the Jacobian's last row.
    feedback = np.append(closed[3, :3], 0)
    opened = closed.copy()
    opened[3] -= feedback

    def loop_gain(frequency):
        return feedback @ np.linalg.solve(1j * frequency * np.eye(4) - opened, [0, 0, 0, 1])

    def log_magnitude(frequency):
        return np.log(abs(loop_gain(frequency)))

    grid = np.geomspace(1e-5, 10, 3000)
    signs = np.sign([log_magnitude(frequency) for frequency in grid])
    crossovers = [
        brentq(log_magnitude, grid[k], grid[k + 1], xtol=1e-16)
        for k in np.flatnonzero(np.diff(signs))
    ]
    return min(np.angle(loop_gain(frequency)) % (2 * np.pi) / frequency for frequency in crossovers)


def peak_ratio_at_full_spend():
    """Example 2's highest I over I*, if the first strategy is paid a spend of 0.5 throughout."""

    def rates(state):
        I, R, careful = state
        gap = 0.5 / careful - GAME.cost(I)[0]
        return [*GAME.rates(I, R, GAME.betas @ [careful, 1 - careful]), expit(gap) - careful]

    return integrate(rates, [0.0158, 0.317, 1], days(400))[0].max() / loop().target_infectious


RECIPES = (
    optimal_designs,
    states,
    peak_ratio,
    lowest_spend,
    highest_spend,
    v_at_start,
    v_on_day_30,
    peak_bound_from_start,
    peak_bound_from_day_30,
    generous_bounds,
    eigenvalues,
    delay_margin,
    peak_ratio_at_full_spend,
)
