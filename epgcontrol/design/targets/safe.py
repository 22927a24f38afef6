"""Targets that keep the budget while the noise scale mu is only known to lie in a range.

The strategies have the rates β, of which β_n is the highest, and C¹ is the choice function at
mu = 1. A passivity mechanism with the target β̄ pays r̄ + q β; we call q the *tilt* of the payoffs.

If r̄ is the relative costs c̃(Ī) at the target's endemic level, the payoffs settle at q̄ β. Then
q̄ = mu ℓ, where the *unit tilt* ℓ solves β'C¹(ℓ β) = β̄. The shares do not depend on mu, and with
non-negative rewards the spend is

    mu ℓ (β̄ − β_n) + c̃(Ī)'C¹(ℓ β).

That grows with mu if ℓ < 0, so its value at the highest mu is a bound.
"""

from __future__ import annotations

import numpy as np

from epgcontrol.choice.base import ChoiceFunction, as_choice
from epgcontrol.design.targets.lowest_root import lowest_root
from epgcontrol.design.targets.result import Design, fold_remark
from epgcontrol.design.targets.scan_rates import lowest_endemic_rate, rates_resolving_costs
from epgcontrol.design.targets.worst_spend import tilt_for_rate
from epgcontrol.games.game import Game, as_ordered_game, checked_target
from epgcontrol.support.aliases import Array
from epgcontrol.support.errors import EradicationError
from epgcontrol.support.labelled import with_strategy_names
from epgcontrol.support.text import show
from epgcontrol.support.validation import as_nonnegative, as_positive
from epgcontrol.symbolic.tracing.entry_points import interruptible

# No finite tilt gives the safest strategy's rate, so the scan keeps this share of the range away.
_SAFEST_RATE_CLEARANCE = 1e-6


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
    game = as_ordered_game(game, "budget_bound")
    unit_choice = as_choice(choice).with_mu(1)
    target = checked_target(game, "beta_bar", beta_bar)
    bound = _SpendBound(game, unit_choice, as_positive("mu_upper", mu_upper))
    if target >= bound.untilted_rate:
        raise ValueError(
            f"beta_bar = {show(target)} must be below {show(bound.untilted_rate)}, the rate at "
            "equal payoffs, for this bound to hold; use worst_spend for any other target."
        )
    return bound.at(bound.tilt_for(target))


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
    game = as_ordered_game(game, "safe_design")
    unit_choice = as_choice(choice).with_mu(1)
    budget = as_nonnegative("budget", budget)
    mu_upper = as_positive("mu_upper", mu_upper)
    bound = _SpendBound(game, unit_choice, mu_upper)
    least_spend = bound.at(0.0)
    if least_spend >= budget:
        raise ValueError(
            f"budget = {show(budget)} allows no safe target; it must exceed {show(least_spend)}, "
            "the spend that makes all payoffs equal. With less, pick a target by worst_spend, and "
            "give it to rollout as first_design."
        )

    tilt = _lowest_endemic_tilt(bound, budget)
    shares = bound.shares_at(tilt)
    rate = float(shares @ game.betas)
    level = game.endemic_level(rate)
    return Design(
        beta=rate,
        reward=game.relative_cost(level),
        shares=with_strategy_names(shares, game.names),
        infectious=level,
        spend=bound.at(tilt),
        is_global=False,
        _caveat=f"none: safe for mu up to {show(mu_upper)}",
        inputs={"B": rate},
        note=game.second_rest(shares),
    )


class _SpendBound:
    """The bound on the spend, as a function of the unit tilt ℓ.

    `untilted_rate` is the transmission rate at ℓ = 0, where all payoffs are equal.
    """

    def __init__(self, game: Game, unit_choice: ChoiceFunction, mu_upper: float) -> None:
        self.game = game
        self.mu_upper = mu_upper
        self._unit_choice = unit_choice
        self._equal_payoffs = np.zeros(game.strategies)
        self.untilted_rate = float(unit_choice(self._equal_payoffs) @ game.betas)

    def tilt_for(self, rate: float) -> float:
        """Return the unit tilt that gives this transmission rate."""
        return tilt_for_rate(self.game, self._unit_choice, self._equal_payoffs, rate)

    def shares_at(self, tilt: float) -> Array:
        return self._unit_choice(tilt * self.game.betas)

    def at(self, tilt: float) -> float:
        return float(self.at_each(np.array([tilt]))[0])

    def at_each(self, tilts: Array) -> Array:
        """Return the bound at each unit tilt, by the formula at the top of this module."""
        game = self.game
        shares = self._unit_choice(tilts[:, None] * game.betas)
        rates = shares @ game.betas
        costs = game.costs_at(game.endemic_levels(rates))
        return self.mu_upper * tilts * (rates - game.betas[-1]) + (costs * shares).sum(axis=1)

    def with_or_without_disease(self, tilt: float) -> float:
        """Return the bound at this tilt, or that with the costs of I = 0 if those are higher."""
        game = self.game
        shares = self.shares_at(tilt)
        levels = np.array([game.endemic_level(shares @ game.betas), 0.0])
        mean_costs = game.costs_at(levels) @ shares
        return float(self.at(tilt) + mean_costs.max() - mean_costs[0])


def _lowest_endemic_tilt(bound: _SpendBound, budget: float) -> float:
    """Return the lowest unit tilt whose bound meets the budget; raise if that ends the disease."""
    game = bound.game
    extra_tilts = _tilts_resolving_costs(bound)

    def lowest_tilt_from(start: float) -> float:
        return lowest_root(lambda tilts: bound.at_each(tilts) - budget, start, 0.0, extra_tilts)

    # At this tilt, the first term of the bound is enough to use up the budget.
    steepest_tilt = -budget / (bound.mu_upper * (game.betas[-1] - bound.untilted_rate))
    tilt = lowest_tilt_from(steepest_tilt)
    lowest_rate = lowest_endemic_rate(game)
    can_eradicate = game.betas[0] < game.risk.threshold
    if not can_eradicate or bound.shares_at(tilt) @ game.betas > lowest_rate:
        return tilt

    if bound.untilted_rate > lowest_rate:
        tilt = bound.tilt_for(lowest_rate)
        eradication_spend = bound.with_or_without_disease(tilt)
    else:  # Equal payoffs are enough to end the disease.
        eradication_spend = bound.at(0.0)
    has_fold = lowest_rate != game.risk.threshold
    if eradication_spend <= budget or not has_fold:
        raise EradicationError(
            f"budget = {show(budget)} can eradicate the disease for every mu up to "
            f"{show(bound.mu_upper)}; that begins at a spend of {show(eradication_spend)}. "
            f"Pass a lower budget.{fold_remark(game)}",
            eradication_spend,
        )
    # The budget pays for one side of the fold only, so the target stays above it.
    return lowest_tilt_from(tilt)


def _tilts_resolving_costs(bound: _SpendBound) -> Array:
    """Return the negative unit tilts that give the rates of `rates_resolving_costs`."""
    game = bound.game
    rates = rates_resolving_costs(game)
    least_rate = game.betas[0] + _SAFEST_RATE_CLEARANCE * game.risk.span
    is_in_range = (least_rate < rates) & (rates < bound.untilted_rate)
    return np.array([bound.tilt_for(rate) for rate in rates[is_in_range]])
