"""The nonlinear programs behind the design for any game, which IPOPT solves.

    minimise Σ w_k I_k   subject to   f(y, b(x)) = 0,  x_k = C_k(r_k − c̃_k),  spend ≤ budget

The equations of the disease's carriers are divided by their sum s, which removes the disease-free
point. The programs share these constraints, and differ in how they write the state y:

- `FreeProgram` writes the carriers as s times their proportions, and so is smooth up to the
  threshold. There, at s = 0, the least spend is that at which eradication begins.
- `BoxedProgram` keeps y in a box, which can leave out a step, a kink, or an unstable branch.
- `FoldProgram` adds (∂f/∂y) v = 0 for a vector v, the extended system of Moore and Spence for a
  fold. Its least spend is that at which eradication begins under a backward bifurcation.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import casadi as ca
import numpy as np

from epgcontrol.design.market import Market
from epgcontrol.design.outcome import eradication
from epgcontrol.numerics.optimize.nlp import Program
from epgcontrol.support.aliases import Array
from epgcontrol.support.errors import SolverError
from epgcontrol.symbolic.expressions.building import function, jacobian, stack
from epgcontrol.symbolic.expressions.evaluation import evaluate

# The disease counts as gone at this share of its level under the riskiest strategies.
_GONE = 1e-8
# A strategy with a smaller share counts as unused.
_UNUSED = 1e-8
# The starts are feasible, so the barrier must not push them far.
_OPTIONS = {"mu_init": 1e-4, "bound_push": 1e-5, "slack_bound_push": 1e-5, "max_iter": 300}


@dataclass(frozen=True)
class Solution:
    """A reward, with the shares and the epidemic's state at which a program says that it rests."""

    reward: Array
    shares: Array
    state: Array


class Box(NamedTuple):
    """The least and the greatest value of each variable."""

    lower: Array
    upper: Array


@dataclass(frozen=True)
class Constraints:
    """Expressions that must be `zero` or `nonnegative`, and others of which programs are made."""

    zero: ca.SX
    nonnegative: ca.SX
    spend: ca.SX
    harm: ca.SX
    inputs: ca.SX


class Problem:
    """What the programs share. Each has variables for the state, followed by the `incentives`.

    Those have one entry for each strategy: the reward in a group with noise, and the share in one
    without. Such a group is paid its costs less the least, which is one more entry for each group.
    """

    def __init__(self, market: Market, budget: float, harms: Array) -> None:
        game = market.game
        self.market = market
        self.epidemic = game.epidemic
        self.budget = budget
        self.harms = harms
        self.worst = game.epidemic.endemic_points(game.inputs_at(game.riskiest_shares))[0]
        self.typical_level = self.worst[game.epidemic.carriers].sum()
        self._unit = max(game.cost_scale, market.noise.max(), budget)
        self._spend_scale = max(budget, 1e-3 * self._unit)
        self.incentives = ca.SX.sym("incentives", game.strategies + len(market.people))

    def constraints(self, y: ca.SX, carriers_sum: ca.SX) -> Constraints:
        """Those of rest at the state `y`."""
        market = self.market
        game = market.game
        infectious = self.epidemic.infectious
        costs = game.costs_of(y[infectious], game.params)
        shares = []
        rewards = []
        zero = []
        nonnegative = []
        for k, (choice, piece) in enumerate(zip(market.choices, market.people.slices, strict=True)):
            least_cost = self.incentives[game.strategies + k]
            if choice:
                rewards.append(self._unit * self.incentives[piece])
                shares.append(choice.shares_of((rewards[-1] - costs[piece]) / choice.mu))
                zero.append(least_cost)
            else:
                rewards.append(costs[piece] - self._unit * least_cost)
                shares.append(self.incentives[piece])
                zero.append(ca.sum1(shares[-1]) - 1)
                nonnegative.append(rewards[-1] / self._unit)
        x = stack(shares)
        inputs = game.input_of(x, game.params)
        rates = self.epidemic.rates_of(y, inputs, game.params)
        scales = self.typical_level * ca.SX.ones(y.numel())
        scales[self.epidemic.carriers] = carriers_sum
        return Constraints(
            zero=stack([rates / scales / game.pace, *zero]),
            nonnegative=stack(nonnegative),
            spend=ca.dot(ca.DM(market.people.weights), stack(rewards) * x),
            harm=ca.dot(ca.DM(self.harms), y[infectious]) / self.harm_at(self.worst),
            inputs=inputs,
        )

    def harm_at(self, state: Array) -> float:
        return float(self.harms @ state[self.epidemic.infectious])

    def rest_at(self, shares: Array) -> Array:
        inputs = self.market.game.inputs_at(shares)
        return np.fmax(self.epidemic.endemic_points(inputs)[0], 0)

    def program(self, state_variables: ca.SX, constraints: Constraints, ending: bool) -> "Solver":
        """The program for the least harm within the budget, or else for the cheapest `ending`."""
        objective = constraints.spend / self._unit if ending else constraints.harm
        rows = ca.vertcat(
            constraints.zero, -constraints.nonnegative, constraints.spend / self._spend_scale
        )
        lower = np.full(rows.numel(), -np.inf)
        lower[: constraints.zero.numel()] = 0
        upper = np.zeros(rows.numel())
        upper[-1] = np.inf if ending else max(self.budget / self._spend_scale, 1e-7)
        variables = ca.vertcat(state_variables, self.incentives)
        program = Program("optimal_design", variables, objective, rows, _OPTIONS)
        return Solver(program, Box(lower, upper), self._incentive_bounds(ending))

    def _incentive_bounds(self, ending: bool) -> Box:
        highest_reward = np.inf if self.budget or ending else 0
        highest = np.where(self.market.noise > 0, highest_reward, 1)
        free = np.full(len(self.market.people), np.inf)
        return Box(np.append(np.zeros(len(highest)), -free), np.append(highest, free))

    def incentives_for(self, shares: Array, state: Array) -> Array:
        """A start that about holds the shares."""
        market = self.market
        costs = market.game.costs_at(state[None, self.epidemic.infectious])[0]
        rewards = market.rewards(shares[None])[0]
        least_costs = [
            0 if choice else costs[piece].min() / self._unit
            for choice, piece in zip(market.choices, market.people.slices, strict=True)
        ]
        return np.append(np.where(market.noise > 0, rewards / self._unit, shares), least_costs)

    def solution(self, incentives: Array, state: Array) -> Solution:
        """Tidied, since an interior point pays a little for strategies that nobody takes."""
        market = self.market
        noisy = market.noise > 0
        values = incentives[: market.game.strategies]
        costs = market.game.costs_at(state[None, self.epidemic.infectious])[0]
        reward = market.from_zero(np.where(noisy, self._unit * values, costs))
        shares = np.where(noisy, market.responses((reward - costs)[None])[0], values)
        is_cheapest = ~noisy & (reward == 0)
        is_paid = (shares > np.where(noisy, 1e-12, _UNUSED)) & (reward > 1e-8 * self._unit)
        reward = np.where(is_paid, reward, 0.0)
        used = np.where(values > _UNUSED, values, 0.0)
        shares = np.where(noisy, market.responses((reward - costs)[None])[0], used)
        # Unpaid, it would tie with those in use.
        reward[is_cheapest & (shares == 0)] = -market.game.cost_scale
        return Solution(reward, shares / market.people.sums(shares), state)

    def spend_of(self, solution: Solution) -> float:
        return float(self.market.people.weights @ (solution.reward * solution.shares))

    def verified(self, solution: Solution) -> Solution:
        """Raise unless it keeps the budget, and its state is the endemic point of its shares."""
        levels = self.market.levels(solution.shares)[0]
        error = np.abs(levels - solution.state[self.epidemic.infectious]).max()
        overspends = self.spend_of(solution) > self.budget + 1e-8 * self._unit
        if overspends or error > 1e-6 * self.typical_level:
            raise SolverError("optimal_design failed: its answer did not pass its own check.")
        return solution


class Solver(NamedTuple):
    """A program, with the limits of its constraints and the bounds of its incentives."""

    program: Program
    limits: Box
    incentive_bounds: Box

    def solve(self, start: Array, bounds: Box, incentives: Array) -> tuple[Array, Array]:
        """The variables for the state, which have this start and these bounds; the incentives."""
        lower = np.append(bounds.lower, self.incentive_bounds.lower)
        upper = np.append(bounds.upper, self.incentive_bounds.upper)
        first = np.append(start, incentives).clip(lower, upper)
        solution = self.program.solve(first, (lower, upper), self.limits)
        return solution[: len(start)], solution[len(start) :]


class FreeProgram:
    """Its variables are s, as a share of its typical level, and the state with proportions."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._carriers = problem.epidemic.carriers
        self._variables = ca.SX.sym("state", 1 + len(problem.epidemic.states))
        carriers_sum = problem.typical_level * self._variables[0]
        proportions = self._variables[1:]
        y = ca.SX(proportions)
        y[self._carriers] *= carriers_sum
        constraints = problem.constraints(y, carriers_sum)
        zero = ca.vertcat(constraints.zero, ca.sum1(proportions[self._carriers]) - 1)
        self._constraints = replace(constraints, zero=zero)
        self._solvers: dict[bool, Solver] = {}

    def optimum(self, shares: Array) -> Solution:
        """The least harm that is reached from these shares."""
        problem = self._problem
        solution = self._solve(shares, ending=False)
        claimed = solution.state[problem.epidemic.infectious].max() / problem.typical_level
        if claimed < 10 * _GONE and self._relative_level(solution) < 1e-6:
            raise eradication(problem.market.game, problem.budget, problem.spend_of(solution))
        return problem.verified(solution)

    def least_spend(self, shares: Array) -> float:
        """The least that stops a small outbreak; infinite if an endemic point outlasts that."""
        solution = self._solve(shares, ending=True)
        if self._relative_level(solution) > 1e-3:
            return np.inf
        return self._problem.spend_of(replace(solution, reward=np.maximum(solution.reward, 0)))

    def _relative_level(self, solution: Solution) -> float:
        problem = self._problem
        return float(problem.market.levels(solution.shares).max() / problem.typical_level)

    def _solve(self, shares: Array, ending: bool) -> Solution:
        problem = self._problem
        if ending not in self._solvers:
            self._solvers[ending] = problem.program(self._variables, self._constraints, ending)
        rest = problem.rest_at(shares)
        rest[self._carriers] += _GONE * problem.worst[self._carriers]
        incentives = problem.incentives_for(shares, rest)
        carriers_sum = rest[self._carriers].sum()
        rest[self._carriers] /= carriers_sum
        bounds = Box(
            np.append(_GONE, np.zeros(len(rest))),
            np.append(_GONE if ending else np.inf, np.ones(len(rest)) + 1e-3),
        )
        start = np.append(carriers_sum / problem.typical_level, rest)
        variables, incentives = self._solvers[ending].solve(start, bounds, incentives)
        state = variables[1:].copy()
        state[self._carriers] *= problem.typical_level * variables[0]
        return problem.solution(incentives, state)


class _ProgramInStates:
    """One whose variables are the compartments, each over its value at the riskiest shares."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._scales = np.maximum(problem.worst, _GONE * problem.typical_level)
        self._variables = ca.SX.sym("state", len(self._scales))
        y = ca.DM(self._scales) * self._variables
        self._constraints = problem.constraints(y, ca.sum1(y[problem.epidemic.carriers]))


class BoxedProgram(_ProgramInStates):
    """IPOPT never evaluates the equations outside the bounds of its variables."""

    @cached_property
    def _solver(self) -> Solver:
        return self._problem.program(self._variables, self._constraints, ending=False)

    def optimum(self, shares: Array, box: Box) -> Solution:
        """The least harm that is reached from these shares, with the state in the box."""
        problem = self._problem
        rest = problem.rest_at(shares)
        bounds = Box(box.lower / self._scales, box.upper / self._scales)
        incentives = problem.incentives_for(shares, rest)
        variables, incentives = self._solver.solve(rest / self._scales, bounds, incentives)
        return problem.verified(problem.solution(incentives, self._scales * variables))


class FoldProgram(_ProgramInStates):
    """Its further variables are v, of length 1."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        null_vector = ca.SX.sym("v", len(self._scales))
        matrix = self._scaled_jacobian()
        self._jacobian = function("jacobian", [self._variables, problem.incentives], [matrix.T])
        zero = ca.vertcat(self._constraints.zero, matrix @ null_vector, ca.sumsqr(null_vector) - 1)
        variables = ca.vertcat(self._variables, null_vector)
        self._solver = problem.program(
            variables, replace(self._constraints, zero=zero), ending=True
        )

    def _scaled_jacobian(self) -> ca.SX:
        """∂f/∂y at fixed inputs, which through the costs depend on y too."""
        game = self._problem.market.game
        scales = ca.DM(self._scales)
        u = ca.SX.sym("u", len(game.epidemic.inputs))
        rates = game.epidemic.rates_of(scales * self._variables, u, game.params)
        matrix = jacobian(rates / scales / game.pace, self._variables)
        return ca.substitute(matrix, u, self._constraints.inputs)

    def cheapest_fold(self, shares: Array) -> Solution:
        """From shares that lie just on the endemic side of a fold."""
        problem = self._problem
        size = len(self._scales)
        rest = problem.rest_at(shares)
        incentives = problem.incentives_for(shares, rest)
        (entries,) = evaluate(self._jacobian, rest / self._scales, incentives)
        null_vector = np.linalg.svd(entries.reshape(size, size)).Vh[-1]
        free = np.full(size, np.inf)
        bounds = Box(np.append(np.zeros(size), -free), np.append(1 / self._scales, free))
        start = np.append(rest / self._scales, null_vector)
        variables, incentives = self._solver.solve(start, bounds, incentives)
        return problem.solution(incentives, self._scales * variables[:size])
