"""The lowest endemic level that a budget allows.

    minimise β   subject to   r'x ≤ budget,  x = C(r − c̃(Î(β))),  β = β'x,  r ≥ 0

That is the paper's game; `general` has any other. The problem is not convex in r, so a scan along β
with the best reward at each finds the right basin, and IPOPT solves the full program from there.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from epgcontrol.choice.base import ChoiceFunction
from epgcontrol.design.general import general_design
from epgcontrol.design.outcome import Design, design_for, eradication
from epgcontrol.design.rewards import best_rewards, hinge_shapes, spend_along
from epgcontrol.design.scan import lowest_endemic_rate, lowest_root, telling_rates
from epgcontrol.games.base import GameContract, as_game
from epgcontrol.games.game import Game, as_ordered_game
from epgcontrol.learning.custom import LearningRule
from epgcontrol.numerics.optimize.nlp import Program
from epgcontrol.numerics.optimize.scalar import increasing_root
from epgcontrol.support.aliases import Array
from epgcontrol.support.errors import NotApplicableError, SolverError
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
    game, budget = as_game(game), as_nonnegative("budget", budget)
    people = game.populations
    choices = list(map(_choice_of, people.split_by_group("choice_or_rule", choice_or_rule), people))
    harms = _harms(game, weights)
    if game.risk.threshold >= game.risk.high:
        raise eradication(game, budget, 0.0)
    if not game.is_ordered:
        return general_design(game, choices, budget, harms)
    ordered = as_ordered_game(game, "optimal_design")
    if choices[0] is None:
        return _best_response_design(ordered, budget)
    return _noisy_design(ordered, choices[0], budget)


def _harms(game: GameContract, weights: ArrayLike | Mapping[str, float] | None) -> Array:
    """What each group's I counts for in the objective."""
    people = game.populations
    if weights is None:
        return people.sizes
    if not people.groups:
        raise ValueError(
            f"weights = {show(weights)} weighs groups, and game has none; leave it out."
        )
    values = as_vector("weights", in_group_order("weights", weights, people.groups), len(people))
    if values.min() < 0 or not values.any():
        raise ValueError(f"weights = {show(values)} must be 0 or more, and not all 0.")
    return people.sizes * values


def _choice_of(given: ChoiceFunction | LearningRule, people: Population) -> ChoiceFunction | None:
    """The choice function, or None for a rule that rests at best responses."""
    if not isinstance(given, LearningRule):
        return as_instance("choice_or_rule", given, ChoiceFunction, "Logit(mu), PBR, Smith or BNN")
    if given.strategies != people.strategies:
        owner = f"group {people.group!r}" if people.group else "game"
        raise ValueError(
            f"choice_or_rule has strategies = {given.strategies} and {owner} has "
            f"{people.strategies}; give both the same number."
        )
    if (choice := given.choice_at(given.params)) is None and not given.best_responds:
        raise NotApplicableError(
            f"choice_or_rule = {given.name!r} is not known to settle anywhere in particular. If "
            "it rests exactly at best responses, design for Smith(strategies) instead."
        )
    return choice


def _costs_at(game: Game, rates: ArrayLike) -> Array:
    return game.costs_at(game.endemic_levels(np.atleast_1d(rates)))


def _best_response_design(game: Game, budget: float) -> Design:
    """Minimise β'x subject to c̃'x ≤ budget, which is a linear program at each endemic level."""
    low = lowest_endemic_rate(game)
    high = game.risk.high

    def cheapest(rate: float) -> tuple[Array, Array]:
        (costs,) = _costs_at(game, rate)
        if rate >= high:
            return np.eye(game.strategies)[-1], costs
        return game.risk.best_shares(rate, -costs), costs

    def spend(rate: float) -> float:
        return float(np.dot(*cheapest(rate)))

    if game.betas[0] <= game.risk.threshold:
        needed = max(spend(game.risk.threshold), spend(low))
        if needed <= budget:
            raise eradication(game, budget, needed)
    rate = lowest_root(
        lambda rates: np.array(list(map(spend, rates))) - budget, low, high, telling_rates(game)
    )
    shares, costs = cheapest(rate)
    reward = np.where(shares > 0, costs, 0.0)
    if shares[-1] == 0:  # Its cost is zero, so only a penalty leaves it strictly worse off.
        reward[-1] = -costs[-2]
    return design_for(game, reward, shares, True, rate=rate)


def _noisy_design(game: Game, choice: ChoiceFunction, budget: float) -> Design:
    low = lowest_endemic_rate(game)
    high = game.risk.high
    betas = game.betas

    def excess(rates: Array, spend: float = budget) -> Array:
        costs = _costs_at(game, rates)
        return choice(best_rewards(choice, betas, costs, spend) - costs) @ betas - rates

    def spend_for(rate: float) -> float:
        return increasing_root(
            lambda spend: -excess(np.array([rate]), spend)[0], budget or 1, limits=(0, np.inf)
        )

    can_eradicate = betas[0] < game.risk.threshold
    is_global = choice.is_entropic or game.strategies == 2 or budget == 0
    if can_eradicate and low > game.risk.threshold and not is_global:
        # The scan's rewards are then only estimates, and its polish cannot get up to a fold.
        return general_design(game, [choice], budget, game.populations.sizes)
    # The two sides of a fold have different endemic levels, and so different costs.
    sides = np.unique([game.risk.threshold, low])
    if can_eradicate and (excess(sides) <= 0).all():
        raise eradication(game, budget, max(map(spend_for, sides)))
    rate = lowest_root(excess, low, high, telling_rates(game))
    costs = _costs_at(game, rate)
    can_go_lower = rate > game.risk.endemic_range[0]
    if can_go_lower and excess(np.array([rate]))[0] < -1e-8 * game.risk.span:
        return _design_at_a_step(game, choice, budget, rate, is_global)
    starts = best_rewards(choice, betas, costs, budget)
    best = _verified(game, choice, budget, rate, starts[0])
    if budget == 0:
        return design_for(game, best.reward, best.shares, is_global, rate=best.rate)
    if not is_global:
        shapes = hinge_shapes(betas, betas[np.unique(np.linspace(1, len(betas) - 1, 4, dtype=int))])
        others = spend_along(choice, shapes, np.repeat(costs, len(shapes), axis=0), budget)
        starts = np.vstack([starts, others])
    program, failures = _DesignProgram(game, choice, budget, starts[0].max()), []
    for start in starts:
        try:
            polished = _verified(game, choice, budget, *program.solve(rate, start))
        except SolverError as error:
            failures.append(error)
        else:
            # Where the shares saturate, many rewards give one rate: keep the one that spends all.
            best = polished if polished.rate < best.rate - 1e-10 * (high - low) else best
    # Where the start meets the conditions for a global optimum, it stands without the polish.
    if len(failures) == len(starts) and not is_global:
        raise failures[0]
    if can_eradicate and best.rate < low + 1e-8 * (high - low):
        raise eradication(game, budget, float(best.reward @ best.shares))
    return design_for(game, best.reward, best.shares, is_global, rate=best.rate)


def _design_at_a_step(
    game: Game, choice: ChoiceFunction, budget: float, rate: float, is_global: bool
) -> Design:
    """Just past a step down in the costs, it takes less than the budget to hold the rate."""
    costs, careless = _costs_at(game, rate), np.eye(game.strategies)[-1]
    strongest = best_rewards(choice, game.betas, costs, budget)[0]

    def reward(share: float) -> Array:
        """Below zero, people are more careful unpaid than the rate asks for."""
        return share * strongest if share >= 0 else -share * game.cost_scale * careless

    share = increasing_root(
        lambda share: rate - float(choice(reward(share) - costs[0]) @ game.betas),
        1,
        limits=(-1e6, 1),
    )
    if (spend := float(reward(share) @ choice(reward(share) - costs[0]))) > budget:
        raise NotApplicableError(
            f"budget = {show(budget)} holds no endemic level steady at the step of the cost at B = "
            f"{show(rate)}: people take more care above it, and less below. Holding it takes a "
            f"spend of {show(spend)}; pass that budget, or smooth the step."
        )
    held = _verified(game, choice, budget, rate, reward(share))
    return design_for(game, held.reward, held.shares, is_global, rate=held.rate)


class _DesignProgram:
    """The full problem in β and r, both scaled to order one."""

    def __init__(self, game: Game, choice: ChoiceFunction, budget: float, size: float) -> None:
        self._low = lowest_endemic_rate(game)
        self._span = game.risk.high - self._low
        self._size = size
        variables = ca.SX.sym("design", 1 + game.strategies)
        rate, reward = self._low + self._span * variables[0], size * variables[1:]
        payoffs = reward - game.costs_of(game.group_levels_of(rate), game.params)
        shares = choice.shares_of(payoffs / choice.mu)
        constraints = ca.vertcat(
            (ca.dot(ca.DM(game.betas), shares) - rate) / self._span,
            ca.dot(reward, shares) / budget - 1,
        )
        # The start is nearly optimal, so the barrier must not push it far from its bounds.
        options = {"mu_init": 1e-7, "bound_push": 1e-7, "slack_bound_push": 1e-7, "max_iter": 200}
        self._program = Program("optimal_design", variables, variables[0], constraints, options)

    def solve(self, rate: float, reward: Array) -> tuple[float, Array]:
        start = np.r_[(rate - self._low) / self._span, reward / self._size]
        upper = np.r_[1, np.full(len(reward), np.inf)]
        solution = self._program.solve(start, (0, upper), ([0, -np.inf], 0))
        rewards = solution[1:] - solution[1:].min()
        return self._low + self._span * solution[0], self._size * rewards * (rewards > 1e-8)


class _Candidate(NamedTuple):
    """A transmission rate, and the reward and the shares that hold it."""

    rate: float
    reward: Array
    shares: Array


def _verified(
    game: Game, choice: ChoiceFunction, budget: float, rate: float, reward: Array
) -> _Candidate:
    """Hold an answer to the original constraints."""
    shares = choice(reward - _costs_at(game, rate)[0])
    spend, transmission = float(reward @ shares), float(game.betas @ shares)
    if spend > budget * (1 + 1e-8) or abs(transmission - rate) > 1e-8 * game.risk.span:
        raise SolverError(
            f"optimal_design failed its own check: reward = {show(reward)} spends {show(spend)} of "
            f"{show(budget)}, and gives the rate {transmission!r} instead of {rate!r}. "
            f"mu = {choice.mu:g} may be too small beside the costs; design for Smith instead."
        )
    return _Candidate(float(rate), reward, shares)
