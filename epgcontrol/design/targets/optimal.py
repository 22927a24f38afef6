"""`optimal_design`: check its arguments, and pass the game to the search that suits it."""

from __future__ import annotations

from collections.abc import Mapping

from numpy.typing import ArrayLike

from epgcontrol.choice.base import ChoiceFunction
from epgcontrol.design.targets.multistart import multistart_design
from epgcontrol.design.targets.ordered import best_response_design, noisy_design
from epgcontrol.design.targets.result import Design, eradication_error
from epgcontrol.games.base import GameContract, as_game
from epgcontrol.games.game import as_ordered_game
from epgcontrol.learning.custom import LearningRule
from epgcontrol.support.aliases import Array
from epgcontrol.support.errors import NotApplicableError
from epgcontrol.support.populations import Population, in_group_order
from epgcontrol.support.text import show
from epgcontrol.support.validation import as_instance, as_nonnegative, as_vector
from epgcontrol.symbolic.tracing.entry_points import interruptible


@interruptible
def optimal_design(
    game: GameContract,
    choice_or_rule: ChoiceFunction | LearningRule | Mapping[str, ChoiceFunction | LearningRule],
    budget: float,
    *,
    weights: ArrayLike | Mapping[str, float] | None = None,
) -> Design:
    """Find the lowest endemic level that a long-run budget can hold, and its reward.

    In a game given by `betas`, the optimum is global for logit, for Smith and BNN, and for any
    noise with two strategies. Otherwise it is the best of several local ones, and says so. Under
    Smith and BNN the cheapest strategy gets a negative reward if it is to go unused.

    Parameters
    ----------
    game : Game or Groups
    choice_or_rule : ChoiceFunction, PBR, Smith or BNN
        How people choose. With groups, one for all, or a mapping by group.
    budget : float
        The long-run spend allowed, per person per day. It may be 0.
    weights : array_like or mapping, optional
        With groups, how much one infectious person of each counts. By default all count alike.

    Raises
    ------
    EradicationError
        If the budget can end the disease. Under a backward bifurcation, that takes B below the
        fold, both at the costs of the fold's endemic level and at those without the disease.
    SolverError
        If no start leads to an optimum.

    Examples
    --------
    >>> import epgcontrol as epg
    >>> game = epg.Game(epg.SIRS(0.1, 0.005), betas=[0.15, 0.19], cost=[0.2, 0])
    >>> round(epg.optimal_design(game, epg.Logit(1), budget=0.1).beta, 6)
    0.17
    """
    game = as_game(game)
    budget = as_nonnegative("budget", budget)
    by_group = game.populations.split_by_group("choice_or_rule", choice_or_rule)
    choices = list(map(_choice_function, by_group, game.populations))
    harm_weights = _harm_weights(game, weights)
    if game.risk.threshold >= game.risk.high:  # It dies out even under the riskiest strategies.
        raise eradication_error(game, budget, 0.0)
    if not game.is_ordered:
        return multistart_design(game, choices, budget, harm_weights)

    ordered_game = as_ordered_game(game, "optimal_design")
    (choice,) = choices
    if choice is None:
        return best_response_design(ordered_game, budget)
    return noisy_design(ordered_game, choice, budget)


def _harm_weights(game: GameContract, weights: ArrayLike | Mapping[str, float] | None) -> Array:
    """Return the factor of each group's I in the objective: its size times the user's weight."""
    populations = game.populations
    if weights is None:
        return populations.sizes
    if not populations.groups:
        raise ValueError(
            f"weights = {show(weights)} weighs groups, and game has none; leave it out."
        )
    in_order = in_group_order("weights", weights, populations.groups)
    values = as_vector("weights", in_order, len(populations))
    if values.min() < 0 or not values.any():
        raise ValueError(f"weights = {show(values)} must be 0 or more, and not all 0.")
    return populations.sizes * values


def _choice_function(
    choice_or_rule: ChoiceFunction | LearningRule, population: Population
) -> ChoiceFunction | None:
    """Return a group's choice function, or None for a rule that rests at best responses."""
    if not isinstance(choice_or_rule, LearningRule):
        return as_instance(
            "choice_or_rule", choice_or_rule, ChoiceFunction, "Logit(mu), PBR, Smith or BNN"
        )
    rule = choice_or_rule
    if rule.strategies != population.strategies:
        owner = f"group {population.group!r}" if population.group else "game"
        raise ValueError(
            f"choice_or_rule has strategies = {rule.strategies} and {owner} has "
            f"{population.strategies}; give both the same number."
        )
    choice = rule.choice_at(rule.params)
    if choice is None and not rule.best_responds:
        raise NotApplicableError(
            f"choice_or_rule = {rule.name!r} is not known to settle anywhere in particular. If "
            "it rests exactly at best responses, design for Smith(strategies) instead."
        )
    return choice
