"""The Lyapunov function V of a loop, and the largest I and spend in its level sets."""

import numpy as np
from scipy.optimize import brentq, minimize, minimize_scalar
from scipy.special import rel_entr, softmax


def lyapunov(loop, state):
    """Return V under logit noise of scale 1, whose storage is a Kullback–Leibler divergence."""
    I, R, q = state[:3]
    x = np.asarray(state[3:])
    choice = softmax(loop.reward(I, q) - loop.game.cost(I))
    return rel_entr(x, choice).sum() / loop.kappa + loop.storage(I, R, loop.game.betas @ x)


def peak_bound_ratio(loop, level):
    """Return the largest I at which the loop's storage is within the level, over the design's I."""

    def highest_infectious(B):
        I_hat, R_hat = loop.game.endemic(B)

        def excess(I):
            return loop.storage(I, min(R_hat, 1 - I), B) - level

        if excess(I_hat) > 0:
            return 0.0
        if excess(1) <= 0:
            return 1.0
        return brentq(excess, I_hat, 1, xtol=1e-16)

    # A scan over B finds the highest crest, and Brent's method its top.
    grid = np.linspace(loop.game.betas[0], loop.game.betas[-1], 401)
    heights = [highest_infectious(B) for B in grid]
    best = np.argmax(heights)
    neighbours = grid[np.clip([best - 1, best + 1], 0, len(grid) - 1)]
    top = minimize_scalar(
        lambda B: -highest_infectious(B), bounds=neighbours, options={"xatol": 1e-12}
    )
    return max(heights[best], -top.fun) / loop.target_infectious


def spend_bound(loop, level):
    """Return the largest spend at which V is within the level, for two strategies.

    The search is local, and starts from the design. That serves for a cost that is linear in I.
    """
    game = loop.game
    careful_beta, careless_beta = game.betas

    def highest_spend(B, I):
        careful = (careless_beta - B) / (careless_beta - careful_beta)
        x = np.array([careful, 1 - careful])
        _, R = game.endemic(B)

        def excess(q):
            return lyapunov(loop, [I, R, q, *x]) - level

        # V is least at the q that makes x the logit choice, and the spend grows with q.
        payoffs = loop.reward(I, 0) - game.cost(I)
        gap_to_close = payoffs[0] - payoffs[1] - np.log(x[0] / x[1])
        q_of_least_v = gap_to_close / (careless_beta - careful_beta)
        if excess(q_of_least_v) > 0:
            return -np.inf
        q = brentq(excess, q_of_least_v, q_of_least_v + 100, xtol=1e-14)
        return loop.reward(I, q) @ x

    result = minimize(
        lambda point: -highest_spend(*point),
        [loop.design.beta, loop.target_infectious],
        method="Nelder-Mead",
        options={"xatol": 1e-9, "fatol": 1e-11},
    )
    return -result.fun
