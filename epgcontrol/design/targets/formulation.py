"""The nonlinear program of every design, which IPOPT solves.

Group k has the infectious fraction I_k, the weight w_k, the relative costs c̃_k(I_k) and the choice
function C_k. The shares x set the epidemic's inputs b(x). The program chooses each group's reward
r_k, and so its shares x_k:

    minimise    the harm Σ w_k I_k
    subject to  x_k = C_k(r_k − c̃_k),  r ≥ 0,  spend ≤ budget,
                and the epidemic is at its endemic point for the inputs b(x).

This module has the rewards, the choices, the budget, the solver and the rounding of its answer. A
program adds its variables for the epidemic, with the last constraint and the harm in their terms:

- `state_programs` has the compartments as variables, and their rates as constraints. That serves
  any game.
- `rate_program` has the transmission rate B as its one variable, and the endemic I as a function
  of it. That serves a game that is ordered by B, where the scan along B supplies the start.

Each of the two also checks the last constraint afterwards, in its own variables. B must be right to
1e-8 of its range, and the groups' I to 1e-6 of their typical size. They cannot share one check:
that on I would be too loose for a global optimum, and other games have no single B.

Throughout this folder, a *level* is an infectious fraction, and never a value of V.
"""

from dataclasses import dataclass
from typing import NamedTuple

import casadi as ca
import numpy as np

from epgcontrol.design.targets.steady_states import SteadyStates
from epgcontrol.numerics.optimize.nlp import Program
from epgcontrol.support.aliases import Array, Options
from epgcontrol.symbolic.expressions.building import stack

# In a group without noise, a strategy with a smaller share counts as unused.
_UNUSED_SHARE = 1e-8
# In a group with noise, a strategy with a smaller share is paid nothing.
_UNUSED_NOISY_SHARE = 1e-12
# A reward below this share of the rewards' unit is rounded to 0.
_NEGLIGIBLE_REWARD = 1e-8
# The limit on the scaled spend is at least this, so that a budget of 0 leaves an interior.
_LEAST_SPEND_LIMIT = 1e-7


class Box(NamedTuple):
    """The least and the greatest value of each entry of a vector."""

    lower: Array
    upper: Array


@dataclass(frozen=True)
class Constraints:
    """Expressions that must be `zero`, and those that must be `nonnegative`.

    With them come the `spend`, which the budget limits, and the epidemic's `inputs` b(x).
    """

    zero: ca.SX
    nonnegative: ca.SX
    spend: ca.SX
    inputs: ca.SX


class Solver(NamedTuple):
    """A program whose variables are those for the epidemic, then a `Formulation`'s decisions."""

    program: Program
    constraint_limits: Box
    decision_bounds: Box

    def solve(self, start: Array, bounds: Box, decisions: Array) -> tuple[Array, Array]:
        """Return the epidemic's variables and the decisions at a local optimum.

        `start` and `bounds` are the first guess and the bounds for the epidemic's variables.
        `decisions` is the first guess for the decisions.
        """
        lower = np.append(bounds.lower, self.decision_bounds.lower)
        upper = np.append(bounds.upper, self.decision_bounds.upper)
        guess = np.append(start, decisions).clip(lower, upper)
        optimum = self.program.solve(guess, (lower, upper), self.constraint_limits)
        return optimum[: len(start)], optimum[len(start) :]


class Formulation:
    """The part of the program that does not depend on how the epidemic is written.

    Its variables are the *decisions*. There is first one for each strategy: the reward in a group
    with noise, and the share in a group without. A group without noise is paid its costs less an
    offset, which is one more decision for each group; with noise the offset is 0.

    Rewards and offsets are in multiples of `reward_unit`, and the budget's constraint in multiples
    of `spend_unit`, so that IPOPT sees numbers of order one.
    """

    def __init__(
        self,
        steady: SteadyStates,
        budget: float,
        *,
        reward_unit: float,
        spend_unit: float,
        ipopt_options: Options,
    ) -> None:
        self.steady = steady
        self.game = steady.game
        self.budget = budget
        self.reward_unit = reward_unit
        self.decisions = ca.SX.sym("decisions", self.game.strategies + len(steady.populations))
        self._spend_unit = spend_unit
        self._ipopt_options = ipopt_options

    def choice_constraints(self, levels: ca.SX) -> Constraints:
        """Return the constraints under which people keep their shares, given each group's I."""
        game = self.game
        populations = self.steady.populations
        costs = game.costs_of(levels, game.params)
        offsets = ca.vertsplit(self.decisions[game.strategies :])
        shares = []
        rewards = []
        zero = []
        nonnegative = []
        for choice, group, offset in zip(
            self.steady.choices, populations.slices, offsets, strict=True
        ):
            if choice:  # It is None in a group without noise.
                group_reward = self.reward_unit * self.decisions[group]
                group_shares = choice.shares_of((group_reward - costs[group]) / choice.mu)
                zero.append(offset)
            else:
                group_reward = costs[group] - self.reward_unit * offset
                group_shares = self.decisions[group]
                zero.append(ca.sum1(group_shares) - 1)
                nonnegative.append(group_reward / self.reward_unit)
            rewards.append(group_reward)
            shares.append(group_shares)
        x = stack(shares)
        return Constraints(
            zero=stack(zero),
            nonnegative=stack(nonnegative),
            spend=ca.dot(ca.DM(populations.weights), stack(rewards) * x),
            inputs=game.input_of(x, game.params),
        )

    def least_harm_solver(self, variables: ca.SX, constraints: Constraints, harm: ca.SX) -> Solver:
        """Return the solver for the least `harm` within the budget."""
        return self._solver(variables, constraints, objective=harm, budget=self.budget)

    def least_spend_solver(self, variables: ca.SX, constraints: Constraints) -> Solver:
        """Return the solver for the least spend that meets the constraints, whatever the budget."""
        objective = constraints.spend / self.reward_unit
        return self._solver(variables, constraints, objective=objective, budget=np.inf)

    def _solver(
        self, variables: ca.SX, constraints: Constraints, *, objective: ca.SX, budget: float
    ) -> Solver:
        """Build the solver. `variables` are those for the epidemic."""
        scaled_spend = constraints.spend / self._spend_unit
        rows = ca.vertcat(constraints.zero, -constraints.nonnegative, scaled_spend)
        limits = Box(lower=np.full(rows.numel(), -np.inf), upper=np.zeros(rows.numel()))
        limits.lower[: constraints.zero.numel()] = 0
        limits.upper[-1] = max(budget / self._spend_unit, _LEAST_SPEND_LIMIT)
        all_variables = ca.vertcat(variables, self.decisions)
        program = Program("optimal_design", all_variables, objective, rows, self._ipopt_options)
        return Solver(program, limits, self._decision_bounds(budget))

    def _decision_bounds(self, budget: float) -> Box:
        """Return the bounds: a reward is 0 or more, a share is at most 1, and an offset is free."""
        # With noise every strategy is in use, so a budget of 0 can pay for none.
        highest_reward = 0 if budget == 0 else np.inf
        highest = np.where(self.steady.has_noise, highest_reward, 1)
        unbounded = np.full(len(self.steady.populations), np.inf)
        return Box(np.append(np.zeros(len(highest)), -unbounded), np.append(highest, unbounded))

    def decisions_for_reward(self, reward: Array) -> Array:
        """Return the decisions that stand for a reward, in a game whose groups all have noise."""
        offsets = np.zeros(len(self.steady.populations))
        return np.append(reward / self.reward_unit, offsets)

    def decisions_for_shares(self, shares: Array, levels: Array) -> Array:
        """Return decisions that roughly hold the shares, given each group's I."""
        steady = self.steady
        costs = self.game.costs_at(levels[None])[0]
        reward = steady.estimated_rewards(shares[None])[0]
        by_strategy = np.where(steady.has_noise, reward / self.reward_unit, shares)
        offsets = [
            0 if choice else costs[group].min() / self.reward_unit
            for choice, group in zip(steady.choices, steady.populations.slices, strict=True)
        ]
        return np.append(by_strategy, offsets)

    def reward_and_shares(self, decisions: Array, levels: Array) -> tuple[Array, Array]:
        """Return the reward and the shares that the decisions stand for, given each group's I.

        Tiny ones are rounded to 0, since an interior-point method never quite reaches a bound.
        """
        steady = self.steady
        has_noise = steady.has_noise
        by_strategy = decisions[: self.game.strategies]
        costs = self.game.costs_at(levels[None])[0]

        def noisy_shares(reward: Array) -> Array:
            return steady.chosen_shares((reward - costs)[None])[0]

        raw_reward = np.where(has_noise, self.reward_unit * by_strategy, costs)
        raw_reward = steady.less_least_reward(raw_reward)
        is_used = np.where(
            has_noise, noisy_shares(raw_reward) > _UNUSED_NOISY_SHARE, by_strategy > _UNUSED_SHARE
        )
        is_paid = is_used & (raw_reward > _NEGLIGIBLE_REWARD * self.reward_unit)
        reward = np.where(is_paid, raw_reward, 0.0)
        noiseless_shares = np.where(is_used, by_strategy, 0.0)
        shares = np.where(has_noise, noisy_shares(reward), noiseless_shares)

        # Without noise, the cheapest strategy would tie with those in use unless it is penalised.
        is_cheapest = ~has_noise & (raw_reward == 0)
        reward[is_cheapest & (shares == 0)] = -self.game.cost_scale
        return reward, shares / steady.populations.sums(shares)
