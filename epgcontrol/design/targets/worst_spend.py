"""The highest long-run spend of any target and reward, over a range of the noise scale mu.

A passivity mechanism pays r̄ + q β, where β is the strategies' rates. At rest, the tilt q is that
at which the shares give the target rate. The spend there is maximised over log mu, by a grid search
whose highest peaks are refined.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import minimize_scalar

from epgcontrol.choice.base import ChoiceFunction, as_choice
from epgcontrol.games.game import Game, as_scalar_game, checked_target
from epgcontrol.numerics.optimize.scalar import highest_peaks, increasing_root
from epgcontrol.support.aliases import Array, PerStrategy
from epgcontrol.support.errors import SolverError
from epgcontrol.support.text import show
from epgcontrol.support.validation import as_flag, as_vector
from epgcontrol.symbolic.tracing.entry_points import interruptible

# How many values of mu the grid has, and how many of its peaks are refined.
_GRID_POINTS = 49
_REFINED_PEAKS = 2
# These multiples of a typical mu stand for 0 and for infinity. So far from the scale of the costs,
# the spend has reached its limit or is growing without one.
_NEARLY_ZERO = 1e-8
_NEARLY_INFINITE = 1e6
# The spend grows without limit if the grid's last step adds this share of the payoffs' scale.
_RUNAWAY_GROWTH = 1e-3


@interruptible
def worst_spend(
    game: Game,
    choice: ChoiceFunction,
    beta_bar: float,
    r_bar: PerStrategy,
    mu_range: ArrayLike,
    *,
    nonnegative: bool,
) -> float:
    """Return the highest long-run spend of a `PassivityMechanism` over a range of mu.

    Parameters
    ----------
    game, beta_bar, r_bar, nonnegative
        As for `PassivityMechanism`. The spend depends on `nonnegative`, so it has no default.
    choice : ChoiceFunction
        The family. Its own `mu` is ignored.
    mu_range : (float, float)
        Such as an estimate's `lower` and `upper`. It may reach 0 and infinity.

    Examples
    --------
    >>> import epgcontrol as epg
    >>> game = epg.Game(epg.SIRS(0.1, 0.005), betas=[0.15, 0.19], cost=[0.2, 0])
    >>> spend = epg.worst_spend(game, epg.Logit(1), 0.167, [0.2, 0], (1, 5), nonnegative=True)
    >>> round(spend, 2)
    0.98
    """
    game = as_scalar_game(game, "worst_spend")
    choice = as_choice(choice)
    target = checked_target(game, "beta_bar", beta_bar)
    nonnegative = as_flag("nonnegative", nonnegative)
    base_reward = game.per_strategy("r_bar", r_bar)
    lowest_mu, highest_mu = _as_mu_range(mu_range)
    payoffs = base_reward - game.costs_at(game.endemic_levels(np.array([target])))[0]

    def spend_at(log_mu: float) -> float:
        scaled_choice = choice.with_mu(math.exp(log_mu))
        added_reward = tilt_for_rate(game, scaled_choice, payoffs, target) * game.betas
        reward = base_reward + added_reward
        spend = reward @ scaled_choice(payoffs + added_reward)
        if nonnegative:
            spend -= reward.min()
        return float(spend)

    typical_mu = max(game.cost_scale, np.ptp(base_reward)) / choice.spread
    grid = _log_mu_grid(lowest_mu, highest_mu, typical_mu)
    spends = np.array([spend_at(log_mu) for log_mu in grid])
    is_unbounded = spends[-1] - spends[-2] > _RUNAWAY_GROWTH * typical_mu * choice.spread
    if highest_mu == math.inf and is_unbounded:
        return math.inf
    return _refined_maximum(spend_at, grid, spends)


def tilt_for_rate(game: Game, choice: ChoiceFunction, payoffs: Array, rate: float) -> float:
    """Return the tilt q at which the shares C(payoffs + q β) give this transmission rate."""

    def excess_rate(tilt: float) -> float:
        return float(choice(payoffs + tilt * game.betas) @ game.betas) - rate

    tilt = increasing_root(excess_rate, step=choice.mu * choice.spread / game.risk.span)
    if not math.isfinite(tilt):
        raise SolverError(
            f"no finite reward holds the transmission rate {rate!r} under {choice!r}."
        )
    return tilt


def _as_mu_range(mu_range: ArrayLike) -> tuple[float, float]:
    low, high = as_vector("mu_range", mu_range, 2, finite=False)
    if not (0 <= low <= high and high > 0 and low < math.inf):
        raise ValueError(f"mu_range = {show([low, high])} must be (lower, upper), from 0 upward.")
    return low, high


def _log_mu_grid(lowest_mu: float, highest_mu: float, typical_mu: float) -> Array:
    """Return evenly spaced values of log mu, with finite stand-ins for 0 and infinity."""
    first = lowest_mu
    if lowest_mu == 0:
        first = _NEARLY_ZERO * min(typical_mu, highest_mu)
    last = highest_mu
    if highest_mu == math.inf:
        last = _NEARLY_INFINITE * max(typical_mu, lowest_mu)
    return np.linspace(math.log(first), math.log(last), _GRID_POINTS)


def _refined_maximum(spend_at: Callable[[float], float], grid: Array, spends: Array) -> float:
    """Return the highest spend on the grid, or between the neighbours of its highest peaks."""
    highest = spends.max()
    for peak in highest_peaks(spends, _REFINED_PEAKS):
        neighbours = grid[np.clip([peak - 1, peak + 1], 0, len(grid) - 1)]
        refined = minimize_scalar(lambda log_mu: -spend_at(log_mu), bounds=neighbours)
        highest = max(highest, -refined.fun)
    return float(highest)
