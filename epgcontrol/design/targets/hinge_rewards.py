"""The reward that makes transmission lowest for a budget, at fixed costs.

Strategy i has the transmission rate β_i and the share x_i, and mu is the scale of the noise. For
logit the problem is convex in the shares, and its optimality (KKT) conditions leave one family of
rewards, with a hinge h and a slope a:

    r_i = a max(h − β_i, 0),   where   a Σ_i x_i max(β_i − h, 0) = mu.

The budget sets a, and the second equation sets h. With two strategies only the first is rewarded,
whatever the noise. For other noise and more strategies, the same family gives a good start.
"""

from collections.abc import Callable

import numpy as np
from scipy.optimize import brentq
from scipy.optimize.elementwise import find_root

from epgcontrol.choice.base import ChoiceFunction
from epgcontrol.support.aliases import Array
from epgcontrol.support.errors import SolverError
from epgcontrol.support.text import show

# The search for a reward that overspends multiplies it by this factor, at most this many times.
_GROWTH_FACTOR = 4
_MOST_GROWTH_STEPS = 100


def best_rewards(choice: ChoiceFunction, betas: Array, costs: Array, budget: float) -> Array:
    """Return the best hinge reward for each row of relative costs."""
    if budget == 0:
        return np.zeros_like(costs)

    def hinge_residuals(hinges: Array, rows: Array) -> Array:
        """Return the relative residual of the equation for h, squashed into (−1, 1)."""
        rewards = scaled_to_budget(choice, hinge_shapes(betas, hinges), costs[rows], budget)
        shares = choice(rewards - costs[rows])
        above_hinge = (shares * np.maximum(betas - hinges[:, None], 0)).sum(axis=1)
        reward_slopes = rewards[:, 0] / (hinges - betas[0])
        return np.tanh(reward_slopes * above_hinge / (choice.mu * choice.spread) - 1)

    # Any hinge up to the second rate rewards the first strategy alone.
    hinges = np.full(len(costs), betas[1])
    if len(betas) > 2:
        all_rows = np.arange(len(costs))
        rows_to_raise = all_rows[hinge_residuals(hinges, all_rows) > 0]
        if rows_to_raise.size:
            hinges[rows_to_raise] = _roots(hinge_residuals, betas[1], betas[-1], rows_to_raise)
    return scaled_to_budget(choice, hinge_shapes(betas, hinges), costs, budget)


def hinge_shapes(betas: Array, hinges: Array) -> Array:
    """Return a row max(h − β, 0) for each hinge h, scaled so that its first entry is 1."""
    return np.maximum(hinges[:, None] - betas, 0) / (hinges[:, None] - betas[0])


def scaled_to_budget(choice: ChoiceFunction, shapes: Array, costs: Array, budget: float) -> Array:
    """Return each row of `shapes`, whose largest entry is 1, scaled until it spends the budget."""

    def relative_overspends(sizes: Array, rows: Array) -> Array:
        rewards = sizes[:, None] * shapes[rows]
        return (rewards * choice(rewards - costs[rows])).sum(axis=1) / budget - 1

    rows = np.arange(len(costs))
    # A reward's size is its largest entry. Nobody is paid more, so half the budget underspends.
    lower_size = budget / 2
    upper_sizes = np.full(len(costs), budget + costs.max() + choice.mu * choice.spread)
    for _ in range(_MOST_GROWTH_STEPS):
        underspends = relative_overspends(upper_sizes, rows) <= 0
        if not underspends.any():
            sizes = _roots(relative_overspends, lower_size, upper_sizes, rows)
            return sizes[:, None] * shapes
        upper_sizes[underspends] *= _GROWTH_FACTOR
    raise SolverError(f"no reward spends budget = {show(budget)} under {choice!r}.")


def _roots(
    residuals: Callable[[Array, Array], Array], low: float, high: float | Array, rows: Array
) -> Array:
    """Return, for each of `rows`, a root of ``residuals(points, rows)`` from `low` to `high`."""
    if len(rows) == 1:
        # For one row, the vectorised solver is all overhead.
        def residual(point: float) -> float:
            return residuals(np.array([point]), rows)[0]

        root = brentq(residual, low, np.ravel(high)[0], xtol=1e-300, rtol=1e-15, maxiter=500)
        return np.array([root])
    with np.errstate(all="ignore"):
        result = find_root(residuals, (low, high), args=(rows,))
    if not result.success.all():
        raise SolverError("the search for the best reward failed; check the scale of the costs.")
    return result.x
