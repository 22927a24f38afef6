"""Newton's method for a loop's equilibria, damped by a line search.

For an endemic equilibrium it works in the logarithm of I, so it cannot end at the disease-free
point. Each group's shares must sum to 1, which adds equations, and some states may be unable to
move. So the Jacobian is not square and may lack rank, and each step is a least-squares solution of
least norm (Nocedal and Wright, Numerical Optimization, 2nd ed., chapters 10 and 11).

SciPy's solvers cannot project each trial back onto the states' domain, as these do.
"""

from typing import NamedTuple

import casadi as ca
import numpy as np

from epgcontrol.loop.parts import LoopParts
from epgcontrol.numerics.ode.right_hand_side import coordinate_rates
from epgcontrol.numerics.optimize.newton import DampedNewton, Stop
from epgcontrol.support.aliases import Array
from epgcontrol.symbolic.expressions.building import function, jacobian, sparse
from epgcontrol.symbolic.expressions.evaluation import evaluate
from epgcontrol.symbolic.systems.jacobians import jacobian_at

# Residuals are relative to the size of the terms in each equation. Newton's method has converged
# at a residual of this size, which is rounding error.
_ROUNDING_ERROR = 1e-15
# A residual of this size is accepted if the iteration gets no further.
_ACCEPTED_ERROR = 1e-10
_DISEASE_FREE_ERROR = 100 * _ROUNDING_ERROR

_MAX_ITERATIONS = 60
_MAX_DISEASE_FREE_ITERATIONS = 20
_MAX_LINE_SEARCH_TRIALS = 25
# Once the residual is acceptable, a long line search is not worth its time.
_MAX_POLISHING_TRIALS = 3
# A step changes no state by more than this many times its size.
_MAX_RELATIVE_STEP = 5
# Singular values of the scaled Jacobian below this fraction of the largest count as zero.
_RANK_TOLERANCE = 1e-14
# A floor on sizes, which keeps a division from being by zero.
_TINY = 1e-300

# A share below this may be one that is really zero.
_VANISHING_SHARE = 1e-4
# A strategy invades if it beats its group's mean payoff by this fraction of the payoffs' size.
_INVASION_ADVANTAGE = 1e-7


class Linearization(NamedTuple):
    """The residual of the equations of an equilibrium, and its Jacobian."""

    residual: Array
    jacobian: Array

    def is_finite(self) -> bool:
        return bool(np.isfinite(self.residual).all() and np.isfinite(self.jacobian).all())


def equilibrium_near(
    loop: LoopParts, guess: Array, keep_sums: bool = False, iterations: int = _MAX_ITERATIONS
) -> Array | None:
    """Return the endemic equilibrium that Newton's method reaches from `guess`, if it reaches one.

    By default each zero-sum range of q sums to 0 there. With `keep_sums`, each keeps the sum that
    it has in `guess`, unless the mechanism leaks, which makes that sum decay.
    """
    right_side = np.zeros(len(guess) + len(loop.sum_matrix))
    if keep_sums and loop.zero_sum_ranges and not loop.mechanism.leak(loop.params):
        q_sum_rows = slice(-len(loop.zero_sum_ranges), None)
        right_side[q_sum_rows] = loop.sum_matrix[q_sum_rows] @ guess
    newton = _EndemicNewton(loop, right_side)
    equilibrium = newton.root_from(guess, iterations)
    if equilibrium is None:
        return None

    # At a double root each Newton step only halves a share that should be zero, and the remainder
    # would show as a false decay rate. So such shares are tried at exactly zero. That is skipped
    # under a choice function, where no share is zero at rest.
    shares = equilibrium[loop.x]
    is_vanishing = (shares > 0) & (shares < _VANISHING_SHARE)
    if loop.rest_shares is not None or not is_vanishing.any():
        return equilibrium
    emptied = equilibrium.copy()
    emptied[loop.x] = np.where(is_vanishing, 0.0, shares)
    loop.compiled.project_onto_domain(emptied[None])
    on_boundary = newton.root_from(emptied, iterations)
    if on_boundary is not None and resists_invasion(loop, on_boundary):
        return on_boundary
    return equilibrium


def disease_free_equilibrium_near(loop: LoopParts, guess: Array) -> Array | None:
    """Return the equilibrium with nobody infected that Newton's method reaches, if there is one."""
    carriers = loop.y.start + np.array(loop.game.epidemic.carriers)
    start = guess.copy()
    start[carriers] = 0
    sizes = np.maximum(np.abs(guess), loop.compiled.state_scales())
    sizes[carriers] = 0
    result = _DiseaseFreeNewton(loop, sizes).solve(start, _MAX_DISEASE_FREE_ITERATIONS)
    return result.iterate if result.stop is Stop.CONVERGED else None


def resists_invasion(loop: LoopParts, equilibrium: Array) -> bool:
    """Return whether no extinct strategy would spread from a few takers.

    Imitation also rests where a better strategy is extinct, but leaves at the first mutant.
    """
    shares = equilibrium[loop.x]
    # The keys are the strategies that spread only by imitation. A value is 0 if that strategy's
    # rate of growth has no limit as its share vanishes. None means that there are no keys.
    imitated = loop.rule.simplex_safeguards(loop.learner.values) or {}
    extinct = [
        strategy
        for strategy, has_limiting_rate in imitated.items()
        if has_limiting_rate and shares[strategy] < _VANISHING_SHARE
    ]
    payoffs = loop.call(loop.payoffs, equilibrium)
    advantages = payoffs - loop.game.populations.sums(payoffs * shares)
    payoff_size = loop.game.cost_scale + np.ptp(payoffs)
    return bool(advantages[extinct].max(initial=-np.inf) < _INVASION_ADVANTAGE * payoff_size)


def linearization_at(
    loop: LoopParts, state: Array, right_side: Array | float = 0.0
) -> Linearization:
    """Linearize the equations of an endemic equilibrium, in the logarithms of positive states.

    There is a row for each state's rate, and then one for each row of `sum_matrix`. `right_side`
    is subtracted from the residual.
    """
    positive = loop.compiled.positive_states
    coordinates = state.copy()
    with np.errstate(all="ignore"):
        coordinates[positive] = np.log(state[positive])
    equations = loop.model.derived("newton", lambda: _residual_and_jacobian(loop))
    # The zeros are the time, and the start time, start value and rate of the input's ramp.
    residual, entries = evaluate(equations, coordinates, 0, 0, 0, 0, loop.compiled.values)
    return Linearization(residual - right_side, entries.reshape(len(residual), -1))


def _residual_and_jacobian(loop: LoopParts) -> ca.Function:
    """Build the residual and its Jacobian, row by row, in the arguments of `coordinate_rates`."""
    rates = coordinate_rates(loop.compiled)
    arguments = rates.sx_in()
    coordinates = arguments[0]
    wanted_sums = ca.DM([1] * len(loop.simplexes) + [0] * len(loop.zero_sum_ranges))
    sum_errors = sparse(loop.sum_matrix) @ coordinates - wanted_sums
    residual = ca.vertcat(rates(*arguments), sum_errors)
    return function("newton", arguments, [residual, jacobian(residual, coordinates).T])


class _Iterate(NamedTuple):
    state: Array
    linearization: Linearization


class _Step(NamedTuple):
    # For a positive state, this is the change of its logarithm.
    change: Array
    # The size of the terms in each equation, by which its residual is divided.
    term_sizes: Array
    # The norm of that scaled residual before the step.
    error: float


class _EndemicNewton(DampedNewton[_Iterate, _Step]):
    """Solves the equations of `linearization_at`. A step is accepted if it lowers the residual."""

    def __init__(self, loop: LoopParts, right_side: Array) -> None:
        self._loop = loop
        self._right_side = right_side
        self._positive = loop.compiled.positive_states
        self._least_sizes = loop.compiled.state_scales()
        self._least_sizes[loop.x] = 1

    def root_from(self, guess: Array, max_iterations: int) -> Array | None:
        """Return the last iterate if its residual is small enough, or else None."""
        iterate, stop, last_step = self.solve(self._iterate_at(guess), max_iterations)
        if stop is Stop.CONVERGED:
            return iterate.state
        if stop is Stop.BROKE_DOWN or last_step is None:
            return None
        return iterate.state if last_step.error < _ACCEPTED_ERROR else None

    def newton_step(self, iterate: _Iterate) -> _Step | Stop:
        if not iterate.linearization.is_finite():
            return Stop.BROKE_DOWN
        residual, matrix = iterate.linearization
        sizes = np.maximum(np.abs(iterate.state), self._least_sizes)
        sizes[self._positive] = 1  # A step in a logarithm is relative already.
        term_sizes = np.abs(matrix) @ sizes
        # A state whose rate depends on nothing cannot move, and keeps the value that it has.
        can_move = term_sizes[: len(sizes)] > 0
        term_sizes = np.maximum(term_sizes, _TINY)
        error = _scaled_norm(residual, term_sizes)
        if error < _ROUNDING_ERROR:
            return Stop.CONVERGED
        if error == np.inf:
            return Stop.BROKE_DOWN

        scaled_matrix = matrix * np.where(can_move, sizes, 0.0) / term_sizes[:, None]
        relative_change = _least_squares(scaled_matrix, -residual / term_sizes)
        shortening = min(1, _MAX_RELATIVE_STEP / max(np.abs(relative_change).max(), _TINY))
        return _Step(relative_change * (sizes * shortening), term_sizes, error)

    def try_step(self, iterate: _Iterate, step: _Step, length: float) -> _Iterate | None:
        positive = self._positive
        state = iterate.state + length * step.change
        state[positive] = iterate.state[positive] * np.exp(length * step.change[positive])
        self._loop.compiled.project_onto_domain(state[None])
        trial = self._iterate_at(state)
        error = _scaled_norm(trial.linearization.residual, step.term_sizes)
        return trial if error < step.error else None

    def max_trials(self, step: _Step) -> int:
        return _MAX_POLISHING_TRIALS if step.error < _ACCEPTED_ERROR else _MAX_LINE_SEARCH_TRIALS

    def _iterate_at(self, state: Array) -> _Iterate:
        return _Iterate(state, linearization_at(self._loop, state, self._right_side))


class _DiseaseFreeNewton(DampedNewton[Array, Array]):
    """Takes full Newton steps in the states, and not in their logarithms.

    Each step is scaled by `sizes`, so a state whose entry there is zero does not move.
    """

    def __init__(self, loop: LoopParts, sizes: Array) -> None:
        self._loop = loop
        self._sizes = sizes
        self._no_input = np.zeros(loop.compiled.system.ninputs)
        self._kept_sums = loop.sum_matrix
        if loop.mechanism.leak(loop.params):  # A leak changes the sums of q.
            self._kept_sums = loop.sum_matrix[: len(loop.simplexes)]

    def newton_step(self, state: Array) -> Array | Stop:
        loop = self._loop
        rates = loop.call(loop.model.rates, state)
        residual = np.concatenate([rates, np.zeros(len(self._kept_sums))])
        matrix = jacobian_at(loop.compiled, "rates", state, self._no_input)[:, : len(state)]
        # The columns of the states that are held at zero need not be finite.
        matrix = np.where(self._sizes > 0, matrix, 0)
        matrix = np.vstack([matrix, self._kept_sums]) * self._sizes
        if not Linearization(residual, matrix).is_finite():
            return Stop.BROKE_DOWN
        if loop.model.broken_guard(0, state, self._no_input, loop.compiled.values):
            return Stop.BROKE_DOWN

        term_sizes = np.maximum(np.abs(matrix).sum(axis=1), _TINY)
        if (np.abs(residual) <= _DISEASE_FREE_ERROR * term_sizes).all():
            return Stop.CONVERGED
        relative_change = _least_squares(matrix / term_sizes[:, None], -residual / term_sizes)
        return self._sizes * relative_change.clip(-_MAX_RELATIVE_STEP, _MAX_RELATIVE_STEP)

    def try_step(self, state: Array, step: Array, length: float) -> Array:
        return state + length * step

    def max_trials(self, step: Array) -> int:
        return 1


def _scaled_norm(residual: Array, term_sizes: Array) -> float:
    with np.errstate(over="ignore"):
        return float(np.linalg.norm(residual / term_sizes))


def _least_squares(matrix: Array, right_side: Array) -> Array:
    solution, *_ = np.linalg.lstsq(matrix, right_side, rcond=_RANK_TOLERANCE)
    return solution
