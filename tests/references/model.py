"""The equations of docs/theory.md for one population with an SIRS epidemic, typed in.

I and R are the infectious and the immune fractions, x has the strategies' shares, B = β'x is the
transmission rate, and q is the mechanism's state. A loop's state is (I, R, q, *x).
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.integrate import solve_ivp
from scipy.special import softmax


def days(last, per_day=10):
    """Return an even grid from day 0 to the last. Peaks are read off such a grid."""
    return np.linspace(0, last, last * per_day + 1)


def integrate(rates, start, times, method="DOP853"):
    """Solve d(state)/dt = rates(state), and return a column for each time."""
    span = (times[0], times[-1])
    solution = solve_ivp(
        lambda _, state: rates(state), span, start, method, times, rtol=1e-12, atol=1e-14
    )
    assert solution.success, solution.message
    return solution.y


def jacobian(function, point):
    """Differentiate an analytic function by the complex-step method, which is exact to rounding."""
    step = 1e-30
    moved_points = np.asarray(point) + 1j * step * np.eye(len(point))
    return np.column_stack([np.imag(function(moved)) / step for moved in moved_points])


def logit_rule(mu):
    """Return dx/dt as a function of the shares and the payoffs, under logit noise of scale mu."""
    return lambda x, payoffs: softmax(payoffs / mu) - x


@dataclass(frozen=True)
class Game:
    """An SIRS epidemic, with each strategy's transmission rate and its cost as a function of I."""

    recovery: float
    waning: float
    betas: np.ndarray
    cost: Callable

    @property
    def eta(self):
        return self.waning / (self.waning + self.recovery)

    def rates(self, I, R, B):
        """Return dI/dt and dR/dt."""
        return (B * (1 - I - R) - self.recovery) * I, self.recovery * I - self.waning * R

    def endemic(self, B):
        """Return the I and R at which the epidemic rests, which are 0 below the threshold."""
        if B.real <= self.recovery:
            return 0.0, 0.0
        not_susceptible = 1 - self.recovery / B
        return self.eta * not_susceptible, (1 - self.eta) * not_susceptible

    def storage(self, I, R, B):
        """Return the epidemic's storage U, for a B above the threshold."""
        I_hat, R_hat = self.endemic(B)
        of_infectious = B * (I - I_hat - I_hat * np.log(I / I_hat))
        of_immune = B**2 * (R - R_hat) ** 2 / (2 * self.recovery)
        return of_infectious + of_immune

    def push(self, I, R, B):
        """Return −∂U/∂B."""
        if B.real <= self.recovery:
            return -I - B * R**2 / self.recovery
        I_hat, R_hat = self.endemic(B)
        of_infectious = I_hat - I + self.eta * np.log(I / I_hat)
        of_immune = B / self.recovery * (R - R_hat) * (1 - self.eta - R)
        return of_infectious + of_immune


class Design(NamedTuple):
    """A target transmission rate, with the stationary reward that goes with it."""

    beta: float
    reward: np.ndarray


@dataclass(frozen=True)
class Loop:
    """The paper's mechanism in feedback with a learning rule.

    `game` is the planner's model. It is also the truth, unless `true_game` is given.
    """

    game: Game
    design: Design
    rule: Callable
    kappa: float
    upsilon: float
    nonnegative: bool = False
    true_game: Game | None = None

    @property
    def target_infectious(self):
        return self.game.endemic(self.design.beta)[0]

    def reward(self, I, q):
        game = self.game
        cost_change = game.cost(I) - game.cost(self.target_infectious)
        reward = q * game.betas + self.design.reward + cost_change
        if self.nonnegative:
            return reward - reward.min()
        return reward

    def rates(self, state, measured_infectious=None):
        """Return the state's derivative. The planner sees the true I, unless another is given."""
        I, R, q = state[:3]
        x = state[3:]
        truth = self.true_game or self.game
        seen = I if measured_infectious is None else measured_infectious
        B = self.game.betas @ x
        pull = self.upsilon**2 * (self.design.beta - B)
        q_rate = self.kappa * (self.game.push(seen, R, B) + pull)
        payoffs = self.reward(seen, q) - truth.cost(I)
        return np.array([*truth.rates(I, R, truth.betas @ x), q_rate, *self.rule(x, payoffs)])

    def run(self, start, times, method="DOP853"):
        """Return the states, with a column for each time."""
        return integrate(self.rates, start, times, method)

    def spends(self, states):
        """Return the spend r'x at each column of the states."""
        return np.array([self.reward(I, q) @ x for I, _, q, *x in states.T])

    def peak_ratio(self, start, times):
        """Return the highest I at these times, over the I of the design."""
        return self.run(start, times)[0].max() / self.target_infectious

    def storage(self, I, R, B):
        """Return the storage of the epidemic and the mechanism together."""
        return self.game.storage(I, R, B) + self.upsilon**2 * (B - self.design.beta) ** 2 / 2
