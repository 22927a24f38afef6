"""The design's programs for any game, with the epidemic's state y among the variables.

They add the constraint f(y, b(x)) = 0 to `formulation`, where f is the epidemic's rates. The rates
of the *carriers*, the compartments from which the disease can spread or return, are divided by the
carriers' sum s. That removes the disease-free point. The programs differ in how they write y:

- `ProportionProgram` writes the carriers as s times their proportions, and so is smooth up to the
  threshold. There, at s = 0, the least spend is that at which eradication begins.
- `BoxedProgram` keeps y in a box, which can leave out a step, a kink, or an unstable branch.
- `FoldProgram` adds (∂f/∂y) v = 0 for a vector v, the extended system of Moore and Spence for a
  fold. Its least spend is that at which eradication begins under a backward bifurcation.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import casadi as ca
import numpy as np

from epgcontrol.design.targets.formulation import Box, Constraints, Formulation, Solver
from epgcontrol.design.targets.result import eradication_error
from epgcontrol.design.targets.steady_states import SteadyStates
from epgcontrol.support.aliases import Array
from epgcontrol.support.errors import SolverError
from epgcontrol.symbolic.expressions.building import function, jacobian, stack
from epgcontrol.symbolic.expressions.evaluation import evaluate

# The starts are feasible, so the barrier must not push them far.
_IPOPT_OPTIONS = {"mu_init": 1e-4, "bound_push": 1e-5, "slack_bound_push": 1e-5, "max_iter": 300}
# The spend's unit is the budget, but at least this share of the rewards' unit.
_LEAST_SPEND_UNIT = 1e-3
# The spend may exceed the budget by this share of the rewards' unit.
_SPEND_TOLERANCE = 1e-8
# The bound on a proportion lies a little above 1, so that a proportion of 1 is in the interior.
_HIGHEST_PROPORTION = 1 + 1e-3

# The levels below are shares of the typical level: the endemic s under the riskiest strategies.
# The disease counts as gone at this level.
_GONE = 1e-8
# A solution's I may differ by this much from the endemic I of its shares.
_LEVEL_TOLERANCE = 1e-6
# An endemic point above this level has outlasted the threshold for a small outbreak.
_SURVIVING_LEVEL = 1e-3


@dataclass(frozen=True)
class Solution:
    """A reward, with the shares and the epidemic's state at which a program says that it rests."""

    reward: Array
    shares: Array
    state: Array


class StateFormulation(Formulation):
    """The formulation, with the harm and the endemic point written in the epidemic's state.

    `worst_state` is the endemic point under the riskiest strategies, and `typical_level` the sum of
    its carriers. They set the scales of the variables.
    """

    def __init__(self, steady: SteadyStates, budget: float, harm_weights: Array) -> None:
        game = steady.game
        reward_unit = max(game.cost_scale, steady.noise_scales.max(), budget)
        super().__init__(
            steady,
            budget,
            reward_unit=reward_unit,
            spend_unit=max(budget, _LEAST_SPEND_UNIT * reward_unit),
            ipopt_options=_IPOPT_OPTIONS,
        )
        self.epidemic = game.epidemic
        self.harm_weights = harm_weights
        self.worst_state = game.epidemic.endemic_points(game.inputs_at(game.riskiest_shares))[0]
        self.typical_level = self.worst_state[game.epidemic.carriers].sum()

    def rest_constraints(self, y: ca.SX, carriers_sum: ca.SX) -> Constraints:
        """Return the constraints under which both the shares and the state `y` are at rest."""
        constraints = self.choice_constraints(y[self.epidemic.infectious])
        rates = self.epidemic.rates_of(y, constraints.inputs, self.game.params)
        scales = self.typical_level * ca.SX.ones(y.numel())
        scales[self.epidemic.carriers] = carriers_sum
        return replace(constraints, zero=stack([rates / scales / self.game.pace, constraints.zero]))

    def relative_harm_of(self, y: ca.SX) -> ca.SX:
        """Return the objective: the harm at the state `y`, over that at the worst state."""
        harm = ca.dot(ca.DM(self.harm_weights), y[self.epidemic.infectious])
        return harm / self.harm_at(self.worst_state)

    def harm_at(self, state: Array) -> float:
        """Return the weighted sum of the groups' I."""
        return float(self.harm_weights @ state[self.epidemic.infectious])

    def endemic_state(self, shares: Array) -> Array:
        """Return the state at which the epidemic rests under these shares."""
        inputs = self.game.inputs_at(shares)
        return np.fmax(self.epidemic.endemic_points(inputs)[0], 0)

    def starting_decisions(self, shares: Array, state: Array) -> Array:
        """Return a first guess for the decisions that hold these shares at this state."""
        return self.decisions_for_shares(shares, state[self.epidemic.infectious])

    def solution(self, decisions: Array, state: Array) -> Solution:
        reward, shares = self.reward_and_shares(decisions, state[self.epidemic.infectious])
        return Solution(reward=reward, shares=shares, state=state)

    def spend_at(self, solution: Solution) -> float:
        return float(self.steady.populations.weights @ (solution.reward * solution.shares))

    def verified(self, solution: Solution) -> Solution:
        """Return the solution if it keeps the budget and is at the endemic point of its shares."""
        levels = self.steady.endemic_levels(solution.shares)[0]
        level_error = np.abs(levels - solution.state[self.epidemic.infectious]).max()
        overspends = self.spend_at(solution) > self.budget + _SPEND_TOLERANCE * self.reward_unit
        if overspends or level_error > _LEVEL_TOLERANCE * self.typical_level:
            raise SolverError("optimal_design failed: its answer did not pass its own check.")
        return solution


class ProportionProgram:
    """The program that stays smooth as the disease fades out.

    Its first variable is the carriers' sum s, over the typical level. The others are the
    compartments, with each carrier divided by s.
    """

    def __init__(self, formulation: StateFormulation) -> None:
        self._formulation = formulation
        self._carriers = formulation.epidemic.carriers
        self._variables = ca.SX.sym("state", 1 + len(formulation.epidemic.states))
        carriers_sum = formulation.typical_level * self._variables[0]
        proportions = self._variables[1:]
        y = ca.SX(proportions)
        y[self._carriers] *= carriers_sum
        constraints = formulation.rest_constraints(y, carriers_sum)
        zero = ca.vertcat(constraints.zero, ca.sum1(proportions[self._carriers]) - 1)
        self._constraints = replace(constraints, zero=zero)
        self._harm = formulation.relative_harm_of(y)

    @cached_property
    def _least_harm_solver(self) -> Solver:
        return self._formulation.least_harm_solver(self._variables, self._constraints, self._harm)

    @cached_property
    def _least_spend_solver(self) -> Solver:
        return self._formulation.least_spend_solver(self._variables, self._constraints)

    def optimum(self, shares: Array) -> Solution:
        """Return the local optimum that is reached from these shares; raise if it eradicates."""
        formulation = self._formulation
        solution = self._solve(self._least_harm_solver, shares, highest_level=np.inf)
        claimed_levels = solution.state[formulation.epidemic.infectious]
        is_at_lower_bound = claimed_levels.max() / formulation.typical_level < 10 * _GONE
        if is_at_lower_bound and self._true_level(solution) < _LEVEL_TOLERANCE:
            spend = formulation.spend_at(solution)
            raise eradication_error(formulation.game, formulation.budget, spend)
        return formulation.verified(solution)

    def threshold_spend(self, shares: Array) -> float:
        """Return the least spend that stops a small outbreak, searched for from these shares.

        It is infinite if an endemic point outlasts that threshold.
        """
        solution = self._solve(self._least_spend_solver, shares, highest_level=_GONE)
        if self._true_level(solution) > _SURVIVING_LEVEL:
            return np.inf
        without_penalties = replace(solution, reward=np.maximum(solution.reward, 0))
        return self._formulation.spend_at(without_penalties)

    def _true_level(self, solution: Solution) -> float:
        """Return the groups' highest endemic I, over the typical level.

        It is computed from the solution's shares alone, whatever state the program claims.
        """
        levels = self._formulation.steady.endemic_levels(solution.shares)
        return float(levels.max() / self._formulation.typical_level)

    def _solve(self, solver: Solver, shares: Array, highest_level: float) -> Solution:
        """Solve from these shares, with s at most `highest_level` times the typical level."""
        formulation = self._formulation
        carriers = self._carriers
        # A trace of the disease is added, so that the proportions are defined where it dies out.
        start_state = formulation.endemic_state(shares)
        start_state[carriers] += _GONE * formulation.worst_state[carriers]
        decisions = formulation.starting_decisions(shares, start_state)

        carriers_sum = start_state[carriers].sum()
        proportions = start_state.copy()
        proportions[carriers] /= carriers_sum
        start = np.append(carriers_sum / formulation.typical_level, proportions)
        bounds = Box(
            lower=np.append(_GONE, np.zeros(len(proportions))),
            upper=np.append(highest_level, np.full(len(proportions), _HIGHEST_PROPORTION)),
        )
        variables, decisions = solver.solve(start, bounds, decisions)

        state = variables[1:].copy()
        state[carriers] *= formulation.typical_level * variables[0]
        return formulation.solution(decisions, state)


class _CompartmentProgram:
    """A program whose variables are the compartments, each over its value at the worst state."""

    def __init__(self, formulation: StateFormulation) -> None:
        self._formulation = formulation
        self._scales = np.maximum(formulation.worst_state, _GONE * formulation.typical_level)
        self._variables = ca.SX.sym("state", len(self._scales))
        self._y = ca.DM(self._scales) * self._variables
        carriers_sum = ca.sum1(self._y[formulation.epidemic.carriers])
        self._constraints = formulation.rest_constraints(self._y, carriers_sum)


class BoxedProgram(_CompartmentProgram):
    """The program for the least harm in a box of states. IPOPT evaluates nothing outside it."""

    @cached_property
    def _solver(self) -> Solver:
        harm = self._formulation.relative_harm_of(self._y)
        return self._formulation.least_harm_solver(self._variables, self._constraints, harm)

    def optimum(self, shares: Array, box: Box) -> Solution:
        """Return the local optimum that is reached from these shares, with the state in the box."""
        formulation = self._formulation
        state = formulation.endemic_state(shares)
        bounds = Box(box.lower / self._scales, box.upper / self._scales)
        decisions = formulation.starting_decisions(shares, state)
        variables, decisions = self._solver.solve(state / self._scales, bounds, decisions)
        return formulation.verified(formulation.solution(decisions, self._scales * variables))


class FoldProgram(_CompartmentProgram):
    """The program for the least spend at a fold.

    After the compartments, its variables include the Jacobian's null vector v, of length 1.
    """

    def __init__(self, formulation: StateFormulation) -> None:
        super().__init__(formulation)
        null_vector = ca.SX.sym("v", len(self._scales))
        matrix = self._scaled_jacobian()
        self._jacobian = function("jacobian", [self._variables, formulation.decisions], [matrix.T])
        zero = ca.vertcat(self._constraints.zero, matrix @ null_vector, ca.sumsqr(null_vector) - 1)
        self._solver = formulation.least_spend_solver(
            ca.vertcat(self._variables, null_vector), replace(self._constraints, zero=zero)
        )

    def _scaled_jacobian(self) -> ca.SX:
        """Return ∂f/∂y with the inputs held fixed, although through the costs they depend on y."""
        game = self._formulation.game
        scales = ca.DM(self._scales)
        u = ca.SX.sym("u", len(game.epidemic.inputs))
        rates = game.epidemic.rates_of(scales * self._variables, u, game.params)
        matrix = jacobian(rates / scales / game.pace, self._variables)
        return ca.substitute(matrix, u, self._constraints.inputs)

    def cheapest_fold(self, shares: Array) -> Solution:
        """Return the fold of least spend that is reached from shares just on its endemic side."""
        formulation = self._formulation
        size = len(self._scales)
        state = formulation.endemic_state(shares)
        decisions = formulation.starting_decisions(shares, state)
        (entries,) = evaluate(self._jacobian, state / self._scales, decisions)
        null_vector = np.linalg.svd(entries.reshape(size, size)).Vh[-1]
        start = np.append(state / self._scales, null_vector)
        unbounded = np.full(size, np.inf)
        bounds = Box(np.append(np.zeros(size), -unbounded), np.append(1 / self._scales, unbounded))
        variables, decisions = self._solver.solve(start, bounds, decisions)
        return formulation.solution(decisions, self._scales * variables[:size])
