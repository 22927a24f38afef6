"""The schedule of rewards with the lowest peak, by direct collocation at Radau points.

With r the rewards, x the shares and I the infectious fraction, the problem is

    minimise  max I(t)   subject to   r(t) ≥ 0,  r(t)'x(t) ≤ the spend limit.

The rewards are piecewise linear between knots. In each interval the state is a polynomial, which
obeys the dynamics at the collocation points. The maximum is replaced by a ceiling on log I, and
IPOPT solves the program. See Biegler, Nonlinear Programming (SIAM, 2010), chapter 10.

CasADi supplies the points and their coefficients. python-control's own optimal control solves with
SciPy, and cannot use the exact sparse derivatives that the model has.
"""

from typing import NamedTuple

import casadi as ca
import numpy as np

from epgcontrol.loop.parts import LoopParts
from epgcontrol.numerics.ode.right_hand_side import coordinate_rates
from epgcontrol.numerics.optimize.nlp import Program
from epgcontrol.simulation.continuous import simulate
from epgcontrol.support.aliases import Array, Options

# The number of collocation points in an interval, which is the degree of its polynomial.
_DEGREE = 3
# After the peak the objective ignores the rewards. This small weight on their squares fixes them.
_REGULARISATION = 1e-5
# The squares of their changes from knot to knot count this many times as much.
_CHANGE_WEIGHT = 10
_IPOPT_OPTIONS = {"tol": 1e-8, "mu_init": 1e-4, "max_iter": 1000}


class Schedule(NamedTuple):
    """Rewards with a column for each of the `knots`, and the peak that the program expects."""

    knots: Array
    rewards: Array
    peak: float


def lowest_peak_schedule(
    plant: LoopParts, start: Array, knots: Array, spend_limit: float, ipopt_options: Options
) -> Schedule:
    """Return a locally optimal schedule for `plant`, whose inputs are the rewards."""
    transcription = _Transcription(plant, start, knots, spend_limit)
    defects, relative_spends = transcription.defects_and_spends()
    inequalities = ca.vertcat(relative_spends - 1, transcription.excess_over_ceiling())
    program = Program(
        "optimal_transient",
        transcription.variables,
        transcription.objective(),
        ca.vertcat(defects, inequalities),
        {**_IPOPT_OPTIONS, **ipopt_options},
    )
    lower_limits = np.append(np.zeros(defects.numel()), np.full(inequalities.numel(), -np.inf))
    solution = program.solve(
        transcription.guess, (transcription.lower_bounds(), np.inf), (lower_limits, 0)
    )
    return transcription.schedule_from(solution)


class _Transcription:
    """The program's variables, a guess for them, and the expressions that are made of them.

    The variables are the rewards at the knots, in multiples of the spend limit; the states at the
    collocation points, with logarithms for those that stay positive; and the ceiling on log I.
    """

    def __init__(self, plant: LoopParts, start: Array, knots: Array, spend_limit: float) -> None:
        self._plant = plant
        self._start = start
        self._knots = knots
        self._spend_limit = spend_limit
        self._radau_points = np.array(ca.collocation_points(_DEGREE, "radau"))
        times = (knots[:-1, None] + np.diff(knots)[:, None] * self._radau_points).ravel()

        # The guess pays the spend limit for the safest strategy, all the time.
        (safest,) = plant.risk.shares_with(np.array([plant.risk.low]))
        guessed_reward = spend_limit * safest
        path = simulate(plant.compiled.system, np.append(0, times), guessed_reward, start).x
        positive = plant.compiled.positive_states
        path[positive] = np.log(path[positive])
        guessed_rewards = np.tile(guessed_reward / spend_limit, len(knots))
        guessed_ceiling = path[plant.infectious].max()
        self.guess = np.concatenate([guessed_rewards, path[:, 1:].T.ravel(), [guessed_ceiling]])

        self._rewards = ca.SX.sym("r", plant.game.strategies, len(knots))
        collocated_states = ca.SX.sym("z", len(start), len(times))
        self._ceiling = ca.SX.sym("ceiling")
        self.variables = ca.vertcat(ca.vec(self._rewards), ca.vec(collocated_states), self._ceiling)
        self._states = ca.horzcat(ca.DM(path[:, 0]), collocated_states)

    def lower_bounds(self) -> Array:
        """Return the variables' lower bounds: only the rewards have one."""
        bounds = np.full(len(self.guess), -np.inf)
        bounds[: self._rewards.numel()] = 0
        return bounds

    def schedule_from(self, solution: Array) -> Schedule:
        """Return the schedule that these values of the variables stand for."""
        by_knot = solution[: self._rewards.numel()].reshape(len(self._knots), -1)
        ceiling = solution[-1]
        return Schedule(self._knots, self._spend_limit * by_knot.T, peak=float(np.exp(ceiling)))

    def objective(self) -> ca.SX:
        changes = self._rewards[:, 1:] - self._rewards[:, :-1]
        penalty = ca.sumsqr(self._rewards) + _CHANGE_WEIGHT * ca.sumsqr(changes)
        return self._ceiling + _REGULARISATION * penalty / len(self._knots)

    def excess_over_ceiling(self) -> ca.SX:
        """Return log I less the ceiling, at the start and at each collocation point."""
        by_group = ca.exp(self._states[self._plant.infectious, :].T)
        return ca.log(by_group @ ca.DM(self._plant.game.epidemic.sizes)) - self._ceiling

    def defects_and_spends(self) -> tuple[ca.SX, ca.SX]:
        """Return the residuals of the dynamics at the collocation points, and the spends.

        The spends are shares of the limit, at the start and at the same points.
        """
        plant = self._plant
        rewards = self._rewards
        rates = coordinate_rates(plant.compiled)
        group_sizes = ca.DM(plant.game.populations.weights)
        differentiation_matrix = ca.collocation_coeff(self._radau_points.tolist())[0]
        defects = []
        spends = [ca.dot(group_sizes * rewards[:, 0], self._start[plant.x])]
        for interval, length in enumerate(np.diff(self._knots)):
            # The last Radau point of an interval is its end, and so the start of the next.
            states = self._states[:, interval * _DEGREE : (interval + 1) * _DEGREE + 1]
            for point, fraction in enumerate(self._radau_points):
                state = states[:, point + 1]
                reward = (1 - fraction) * rewards[:, interval] + fraction * rewards[:, interval + 1]
                # The zeros are the time, the start time, and the inputs' rate of change.
                rate = rates(state, 0, 0, self._spend_limit * reward, 0, plant.compiled.values)
                defects.append(states @ differentiation_matrix[:, point] - length * rate)
                spends.append(ca.dot(group_sizes * reward, state[plant.x]))
        return ca.vertcat(*defects), ca.vertcat(*spends)
