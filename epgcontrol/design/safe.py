"""Stay within the budget while the noise scale mu is only known to lie in a range.

With r̄ = c̃(Ī) the payoffs settle at q̄ β, and q̄ = mu ℓ where β'C¹(ℓ β) = β̄. The shares then do
not depend on mu, and with non-negative rewards the spend is  mu ℓ (β̄ − β_n) + c̃(Ī)'C¹(ℓ β).
"""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import minimize_scalar

from epgcontrol.choice.base import ChoiceFunction, as_choice
from epgcontrol.design.outcome import Design, fold_remark
from epgcontrol.design.scan import lowest_endemic_rate, lowest_root, telling_rates
from epgcontrol.games.game import Game, as_ordered_game, as_scalar_game, checked_target
from epgcontrol.numerics.optimize.scalar import highest_peaks, increasing_root
from epgcontrol.support.aliases import Array, PerStrategy
from epgcontrol.support.errors import EradicationError, SolverError
from epgcontrol.support.labelled import with_strategy_names
from epgcontrol.support.text import show
from epgcontrol.support.validation import as_flag, as_nonnegative, as_positive, as_vector
from epgcontrol.symbolic.tracing.entry_points import interruptible


@interruptible
def budget_bound(game: Game, choice: ChoiceFunction, beta_bar: float, mu_upper: float) -> float:
    """Bound the long-run spend for every mu up to `mu_upper`, with r̄ = c̃(Ī).

    The bound is for non-negative rewards; signed ones spend less.

    Parameters
    ----------
    game : Game
    choice : ChoiceFunction
        The family. Its own `mu` is ignored.
    beta_bar : float
        The target. It must be below the rate at equal payoffs, β'C(0).
    mu_upper : float
        The largest noise scale thought possible.

    Examples
    --------
    >>> import epgcontrol as epg
    >>> game = epg.Game(epg.SIRS(0.1, 0.005), betas=[0.15, 0.19], cost=[0.2, 0])
    >>> round(epg.budget_bound(game, epg.Logit(1), beta_bar=0.167, mu_upper=5), 2)
    0.98
    """
    game, unit = as_ordered_game(game, "budget_bound"), as_choice(choice).with_mu(1)
    target, mu_upper = checked_target(game, "beta_bar", beta_bar), as_positive("mu_upper", mu_upper)
    if target >= (indifferent := float(unit(np.zeros(game.strategies)) @ game.betas)):
        raise ValueError(
            f"beta_bar = {show(target)} must be below {show(indifferent)}, the rate at equal "
            "payoffs, for this bound to hold; use worst_spend for any other target."
        )
    tilt = _tilt_for(game, unit, np.zeros(game.strategies), target)
    return float(_bounds(game, unit, np.array([tilt]), mu_upper)[0])


@interruptible
def safe_design(game: Game, choice: ChoiceFunction, budget: float, mu_upper: float) -> Design:
    """Find the lowest target whose `budget_bound` meets the budget.

    The design's `reward` is c̃(Ī), and its `spend` is the bound, which mu = `mu_upper` attains.
    The arguments are those of `budget_bound` and `optimal_design`.

    Raises
    ------
    ValueError
        If the budget does not even cover the costs at equal payoffs.
    EradicationError
        If the budget can eradicate the disease for every such mu.

    Examples
    --------
    >>> import epgcontrol as epg
    >>> game = epg.Game(epg.SIRS(0.1, 0.005), betas=[0.15, 0.19], cost=[0.2, 0])
    >>> round(epg.safe_design(game, epg.Logit(1), budget=1, mu_upper=5).beta, 3)
    0.167
    """
    game, unit = as_ordered_game(game, "safe_design"), as_choice(choice).with_mu(1)
    budget, mu_upper = as_nonnegative("budget", budget), as_positive("mu_upper", mu_upper)

    def bounds(tilts: Array) -> Array:
        return _bounds(game, unit, tilts, mu_upper)

    if (least := bounds(np.zeros(1))[0]) >= budget:
        raise ValueError(
            f"budget = {show(budget)} allows no safe target; it must exceed {show(least)}, the "
            "spend that makes all payoffs equal. With less, pick a target by worst_spend, and give "
            "it to rollout as first_design."
        )
    indifferent = unit(np.zeros(game.strategies)) @ game.betas
    steepest = -budget / (mu_upper * (game.betas[-1] - indifferent))
    rates = telling_rates(game)
    further = [
        _tilt_for(game, unit, 0 * game.betas, rate)
        for rate in rates[(game.betas[0] + 1e-6 * game.risk.span < rates) & (rates < indifferent)]
    ]

    def lowest_tilt(start: float) -> float:
        return lowest_root(lambda tilts: bounds(tilts) - budget, start, 0.0, np.array(further))

    tilt = lowest_tilt(steepest)
    low = lowest_endemic_rate(game)
    if game.betas[0] < game.risk.threshold and unit(tilt * game.betas) @ game.betas <= low:
        needed = least
        if indifferent > low:
            tilt = _tilt_for(game, unit, 0 * game.betas, low)
            needed = _eradication_bound(game, unit, tilt, mu_upper)
        if needed <= budget or low == game.risk.threshold:
            raise EradicationError(
                f"budget = {show(budget)} can eradicate the disease for every mu up to "
                f"{show(mu_upper)}; that begins at a spend of {show(needed)}. Pass a lower budget."
                f"{fold_remark(game)}",
                float(needed),
            )
        # The budget pays for one side of the fold only, so the target stays above it.
        tilt = lowest_tilt(tilt)
    shares = unit(tilt * game.betas)
    rate = float(shares @ game.betas)
    level = game.endemic_level(rate)
    spend, caveat = float(bounds(np.array([tilt]))[0]), f"none: safe for mu up to {show(mu_upper)}"
    return Design(
        rate,
        game.relative_cost(level),
        with_strategy_names(shares, game.names),
        level,
        spend,
        False,
        caveat,
        {"B": rate},
        note=game.second_rest(shares),
    )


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
    game, choice = as_scalar_game(game, "worst_spend"), as_choice(choice)
    target = checked_target(game, "beta_bar", beta_bar)
    shifted = as_flag("nonnegative", nonnegative)
    reward = game.per_strategy("r_bar", r_bar)
    low, high = as_vector("mu_range", mu_range, 2, finite=False)
    if not (0 <= low <= high and high > 0 and low < math.inf):
        raise ValueError(f"mu_range = {show([low, high])} must be (lower, upper), from 0 upward.")
    payoffs = reward - game.costs_at(game.endemic_levels(np.array([target])))[0]

    def spend(log_mu: float) -> float:
        noisy = choice.with_mu(math.exp(log_mu))
        tilt = _tilt_for(game, noisy, payoffs, target) * game.betas
        return float((reward + tilt) @ noisy(payoffs + tilt) - shifted * (reward + tilt).min())

    # This far from the scale of the costs, the spend has reached its limit or is running off.
    scale = max(game.cost_scale, np.ptp(reward)) / choice.spread
    ends = low or 1e-8 * min(scale, high), high if high < math.inf else 1e6 * max(scale, low)
    grid = np.linspace(math.log(ends[0]), math.log(ends[1]), 49)
    spends = np.array(list(map(spend, grid)))
    if high == math.inf and spends[-1] - spends[-2] > 1e-3 * scale * choice.spread:
        return math.inf
    brackets = (grid[np.clip([k - 1, k + 1], 0, 48)] for k in highest_peaks(spends, 2))
    refined = (-minimize_scalar(lambda at: -spend(at), bounds=ends).fun for ends in brackets)
    return float(max(spends.max(), *refined))


def _tilt_for(game: Game, choice: ChoiceFunction, payoffs: Array, rate: float) -> float:
    """The q at which β'C(payoffs + q β) is `rate`."""
    step = choice.mu * choice.spread / game.risk.span
    tilt = increasing_root(
        lambda q: float(choice(payoffs + q * game.betas) @ game.betas) - rate, step
    )
    if not math.isfinite(tilt):
        raise SolverError(
            f"no finite reward holds the transmission rate {rate!r} under {choice!r}."
        )
    return tilt


def _eradication_bound(game: Game, unit: ChoiceFunction, tilt: float, mu_upper: float) -> float:
    """The bound at the lowest endemic rate, or without the disease if the costs are then higher."""
    shares = unit(tilt * game.betas)
    costs = game.costs_at(np.array([game.endemic_level(shares @ game.betas), 0.0])) @ shares
    return float(_bounds(game, unit, np.array([tilt]), mu_upper)[0] + costs.max() - costs[0])


def _bounds(game: Game, unit: ChoiceFunction, tilts: Array, mu_upper: float) -> Array:
    shares = unit(tilts[:, None] * game.betas)
    rates = shares @ game.betas
    costs = game.costs_at(game.endemic_levels(rates))
    return mu_upper * tilts * (rates - game.betas[-1]) + (costs * shares).sum(axis=1)
