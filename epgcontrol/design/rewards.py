"""The reward that makes transmission lowest for a budget, at fixed costs.

For logit the problem is convex in the shares, and its optimality conditions leave one family:
r_i = slope · max(hinge − β_i, 0), with slope · Σ_i x_i max(β_i − hinge, 0) = mu. With two
strategies only the first is rewarded, whatever the noise. For other noise and more strategies
the same family gives a good start.
"""

from collections.abc import Callable

import numpy as np
from scipy.optimize import brentq
from scipy.optimize.elementwise import find_root

from epgcontrol.choice.base import ChoiceFunction
from epgcontrol.support.aliases import Array
from epgcontrol.support.errors import SolverError
from epgcontrol.support.text import show


def best_rewards(choice: ChoiceFunction, betas: Array, costs: Array, budget: float) -> Array:
    """Return a reward for each row of relative costs."""
    if budget == 0:
        return np.zeros_like(costs)
    rows = np.arange(len(costs))

    def imbalance(hinges: Array, rows: Array) -> Array:
        rewards = spend_along(choice, hinge_shapes(betas, hinges), costs[rows], budget)
        unrewarded = choice(rewards - costs[rows]) * np.maximum(betas - hinges[:, None], 0)
        slopes = rewards[:, 0] / (hinges - betas[0])
        return np.tanh(slopes * unrewarded.sum(axis=1) / (choice.mu * choice.spread) - 1)

    # Any hinge up to the second rate rewards the first strategy alone.
    hinges = np.full(len(costs), betas[1])
    if len(betas) > 2 and (wider := rows[imbalance(hinges, rows) > 0]).size:
        hinges[wider] = _root(imbalance, betas[1], betas[-1], wider)
    return spend_along(choice, hinge_shapes(betas, hinges), costs, budget)


def hinge_shapes(betas: Array, hinges: Array) -> Array:
    return np.maximum(hinges[:, None] - betas, 0) / (hinges[:, None] - betas[0])


def spend_along(choice: ChoiceFunction, shapes: Array, costs: Array, budget: float) -> Array:
    """Scale each row of `shapes`, whose largest entry is 1, until it spends the budget."""

    def overspend(sizes: Array, rows: Array) -> Array:
        rewards = sizes[:, None] * shapes[rows]
        return (rewards * choice(rewards - costs[rows])).sum(axis=1) / budget - 1

    rows = np.arange(len(costs))
    enough = np.full(len(costs), budget + costs.max() + choice.mu * choice.spread)
    for _ in range(100):
        if not (short := overspend(enough, rows) <= 0).any():
            return _root(overspend, budget / 2, enough, rows)[:, None] * shapes
        enough[short] *= 4
    raise SolverError(f"no reward spends budget = {show(budget)} under {choice!r}.")


def _root(function: Callable[..., Array], low: float, high: float | Array, rows: Array) -> Array:
    if len(rows) == 1:  # For one row, the vectorised solver is all overhead.
        ends = np.ravel(low)[0], np.ravel(high)[0]
        root = brentq(
            lambda at: function(np.array([at]), rows)[0],
            *ends,
            xtol=1e-300,
            rtol=1e-15,
            maxiter=500,
        )
        return np.array([root])
    with np.errstate(all="ignore"):
        result = find_root(function, (low, high), args=(rows,))
    if not result.success.all():
        raise SolverError("the search for the best reward failed; check the scale of the costs.")
    return result.x
