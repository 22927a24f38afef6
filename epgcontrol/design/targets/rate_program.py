"""The design's program for an ordered game, with the transmission rate B in place of the state.

With Î(B) the endemic level, which rises with B, and β the strategies' rates, `formulation` becomes

    minimise B   subject to   B = β'x,  x = C(r − c̃(Î(B))),  r ≥ 0,  r'x ≤ budget.
"""

from dataclasses import replace
from typing import NamedTuple

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from epgcontrol.choice.base import ChoiceFunction
from epgcontrol.design.targets.formulation import Box, Formulation
from epgcontrol.design.targets.scan_rates import lowest_endemic_rate
from epgcontrol.design.targets.steady_states import SteadyStates
from epgcontrol.games.game import Game
from epgcontrol.support.aliases import Array
from epgcontrol.support.errors import SolverError
from epgcontrol.support.text import show

# The shares must give B to within this share of its range.
RATE_TOLERANCE = 1e-8
# The spend may exceed the budget by this share of it.
_SPEND_TOLERANCE = 1e-8
# The start is nearly optimal, so the barrier must not push it far from its bounds.
_IPOPT_OPTIONS = {"mu_init": 1e-7, "bound_push": 1e-7, "slack_bound_push": 1e-7, "max_iter": 200}


class HeldRate(NamedTuple):
    """A transmission rate, and the reward and the shares that hold it."""

    rate: float
    reward: Array
    shares: Array


class RateProgram:
    """The program for a positive budget. Its variable is B, with the endemic range as 0 to 1."""

    def __init__(
        self, game: Game, choice: ChoiceFunction, budget: float, reward_unit: float
    ) -> None:
        self._game = game
        self._choice = choice
        self._lowest_rate = lowest_endemic_rate(game)
        self._span = game.risk.high - self._lowest_rate
        self._formulation = Formulation(
            SteadyStates(game, [choice]),
            budget,
            reward_unit=reward_unit,
            spend_unit=budget,
            ipopt_options=_IPOPT_OPTIONS,
        )
        scaled_rate = ca.SX.sym("rate")
        rate = self._lowest_rate + self._span * scaled_rate
        constraints = self._formulation.choice_constraints(game.group_levels_of(rate))
        rate_residual = (constraints.inputs - rate) / self._span
        constraints = replace(constraints, zero=ca.vertcat(rate_residual, constraints.zero))
        self._solver = self._formulation.least_harm_solver(
            scaled_rate, constraints, harm=scaled_rate
        )

    def optimum(self, rate: float, reward: Array) -> HeldRate:
        """Return the verified local optimum that is reached from this rate and this reward."""
        formulation = self._formulation
        start = np.array([(rate - self._lowest_rate) / self._span])
        bounds = Box(lower=np.zeros(1), upper=np.ones(1))
        decisions = formulation.decisions_for_reward(reward)
        scaled_rate, decisions = self._solver.solve(start, bounds, decisions)

        best_rate = self._lowest_rate + self._span * scaled_rate
        levels = self._game.endemic_levels(best_rate)
        best_reward, _ = formulation.reward_and_shares(decisions, levels)
        return verified_rate(
            self._game, self._choice, formulation.budget, rate=best_rate[0], reward=best_reward
        )


def verified_rate(
    game: Game, choice: ChoiceFunction, budget: float, *, rate: float, reward: Array
) -> HeldRate:
    """Work out the shares, and raise SolverError unless they give the rate within the budget."""
    shares = choice(reward - endemic_costs(game, rate)[0])
    spend = float(reward @ shares)
    transmission = float(game.betas @ shares)
    overspends = spend > budget * (1 + _SPEND_TOLERANCE)
    if overspends or abs(transmission - rate) > RATE_TOLERANCE * game.risk.span:
        raise SolverError(
            f"optimal_design failed its own check: reward = {show(reward)} spends {show(spend)} of "
            f"{show(budget)}, and gives the rate {transmission!r} instead of {rate!r}. "
            f"mu = {choice.mu:g} may be too small beside the costs; design for Smith instead."
        )
    return HeldRate(float(rate), reward, shares)


def endemic_costs(game: Game, rates: ArrayLike) -> Array:
    """Return the relative costs c̃(Î(B)), with a row for each transmission rate B."""
    return game.costs_at(game.endemic_levels(np.atleast_1d(rates)))
