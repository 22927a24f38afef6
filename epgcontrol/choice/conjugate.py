"""The perturbation Q of a choice function C, as the convex conjugate of its potential W.

Q(x) = x'p − W(p) at the payoffs p for which C(p) = x, and those payoffs are the gradient of Q.
They are found by Newton's method on the logarithms of the odds, so that a tiny share is matched in
relative terms. A Jacobian costs many values of C, so Broyden's update spares most of them
(Nocedal and Wright, Numerical Optimization, 2nd ed., section 11.1).
"""

import math
from functools import lru_cache
from typing import NamedTuple

import casadi as ca
import numpy as np

from epgcontrol.choice.base import LOGARITHM_FLOOR
from epgcontrol.numerics.optimize.newton import DampedNewton, Stop
from epgcontrol.support.aliases import Array
from epgcontrol.support.errors import SolverError
from epgcontrol.support.text import show
from epgcontrol.symbolic.expressions.building import jacobian
from epgcontrol.symbolic.expressions.callbacks import PythonCallback
from epgcontrol.symbolic.expressions.evaluation import evaluate

# Below this share, Q is continued by the tail's power law instead of being solved for.
_SMALLEST_SOLVED_SHARE = 1e-10
# That continuation multiplies a payoff by at most this, so that the gradient is finite at zero.
_LARGEST_PAYOFF_GROWTH = 1e100
# How many solutions are kept. The value and the gradient are asked for one after the other.
_CACHE_SIZE = 32

# The payoff gaps at which the odds are tabulated, for a first guess.
_TABULATED_GAPS = np.concatenate([[0], np.geomspace(1e-2, 1e12, 85)])
_MAX_ITERATIONS = 100
# Newton's method has converged when the norm of the residual is below this.
_RESIDUAL_TOLERANCE = 1e-11
# Wherever it stops, its result is accepted if no share is off by this much.
_SHARE_TOLERANCE = 1e-8
# The line search tries this many step lengths.
_MAX_TRIALS = 30
# Below this residual it tries only two, since a full step should succeed so near the solution.
_SMALL_RESIDUAL = 1e-5
# The inverse Jacobian is kept while each step cuts the squared residual to this fraction.
_FAST_PROGRESS = 0.1


def conjugate_callback(
    shares: ca.Function, potential: ca.Function, tail_index: float
) -> PythonCallback:
    """Return Q as a function that expressions can call, with its exact gradient.

    `shares` is C and `potential` is W. The noise's upper tail falls like v to the −`tail_index`.
    """
    count = shares.nnz_in(0)
    conjugate = _Conjugate(shares, potential, tail_index)

    @lru_cache(maxsize=_CACHE_SIZE)
    def solved(share_bytes: bytes) -> _ValueAndGradient:
        return conjugate.at(np.frombuffer(share_bytes))

    gradient = PythonCallback(lambda x: solved(x.tobytes()).gradient, count, (1, count))
    return PythonCallback(
        lambda x: solved(x.tobytes()).value, count, (1, 1), lambda x, _value: gradient(x)
    )


class _ValueAndGradient(NamedTuple):
    value: float
    gradient: Array


class _Conjugate:
    """Computes Q and its gradient, for one number of strategies."""

    def __init__(self, shares: ca.Function, potential: ca.Function, tail_index: float) -> None:
        self._shares = shares
        self._potential = potential
        payoffs = ca.MX.sym("p", shares.nnz_in(0))
        # It is transposed, so that its entries come out row by row.
        share_jacobian = ca.densify(jacobian(shares(payoffs), payoffs).T)
        self._share_jacobian = ca.Function("share_jacobian", [payoffs], [share_jacobian])
        self._tabulated_log_odds = _log_odds_against_trailing(shares)
        self._tail_exponent = 1 - 1 / tail_index

    def at(self, point: Array) -> _ValueAndGradient:
        """Return Q and its gradient at `point`, which is first moved onto the simplex."""
        shares = np.maximum(point, 0)
        if not 0 < shares.sum() < math.inf:
            return _ValueAndGradient(math.nan, shares * math.nan)
        shares = shares / shares.sum()
        with np.errstate(all="ignore"):
            payoffs = self._payoffs_for(np.maximum(shares, _SMALLEST_SOLVED_SHARE))
        value = float(shares @ payoffs - evaluate(self._potential, payoffs)[0][0])
        for index in np.flatnonzero(shares < _SMALLEST_SOLVED_SHARE):
            correction, payoff = self._continued_into_tail(shares[index], payoffs[index])
            value += correction
            payoffs[index] = payoff
        return _ValueAndGradient(value, gradient=payoffs)

    def _payoffs_for(self, shares: Array) -> Array:
        """Return the payoffs p for which C(p) is `shares`, with 0 for the largest share."""
        log_odds = np.log(shares[shares.argmax()] / shares)
        # The first guess interpolates in asinh of the gaps, since they span many decades from 0.
        gaps = np.sinh(np.interp(log_odds, self._tabulated_log_odds, np.arcsinh(_TABULATED_GAPS)))
        newton = _ShareMatching(self._shares, self._share_jacobian, target=shares)
        solution = newton.solve(newton.iterate_at(-gaps), _MAX_ITERATIONS).iterate
        if not np.abs(solution.shares - shares / shares.sum()).max() < _SHARE_TOLERANCE:
            raise SolverError(
                f"found no payoffs at which this noise gives the shares {show(shares)}."
            )
        return solution.payoffs

    def _continued_into_tail(self, share: float, solved_payoff: float) -> tuple[float, float]:
        """Return what a share below the smallest solved one adds to Q, and that share's payoff.

        `solved_payoff` is the payoff at the smallest solved share. Below it, the payoff grows as
        the share to the power −1/tail_index. Q gains the integral of that growth.
        """
        ratio = share / _SMALLEST_SOLVED_SHARE
        exponent = self._tail_exponent
        with np.errstate(divide="ignore", over="ignore"):
            growth = min(ratio ** (exponent - 1), _LARGEST_PAYOFF_GROWTH)
            # The logarithm is the limit at the exponent 0, which Cauchy's tail has.
            growth_integral = (1 - ratio**exponent) / exponent if exponent else -np.log(ratio)
            payoff = solved_payoff * growth
        # The solved payoff itself is already counted, in x'p.
        correction = -solved_payoff * _SMALLEST_SOLVED_SHARE * (growth_integral - (1 - ratio))
        return correction, payoff


def _log_odds_against_trailing(shares: ca.Function) -> Array:
    """Return for each tabulated gap the log odds against a strategy that trails the rest by it."""
    payoffs = np.zeros((len(_TABULATED_GAPS), shares.nnz_in(0)))
    payoffs[:, 0] = -_TABULATED_GAPS
    (tabulated,) = evaluate(shares, payoffs)
    log_odds = np.log(tabulated[:, 1] / np.maximum(tabulated[:, 0], LOGARITHM_FLOOR))
    # Interpolation needs them never to fall, as the error of a tiny share could make them.
    return np.maximum.accumulate(log_odds)


class _Iterate(NamedTuple):
    """Payoffs, their shares and residual, and Broyden's inverse Jacobian while that is trusted."""

    payoffs: Array
    shares: Array
    residual: Array
    inverse_jacobian: Array | None


class _Step(NamedTuple):
    """A `change` of the free payoffs, from an inverse Jacobian that is exact or is Broyden's."""

    change: Array
    inverse_jacobian: Array
    is_exact: bool
    residual_norm: float


class _ShareMatching(DampedNewton[_Iterate, _Step]):
    """Newton's method for the payoffs at which C gives the `target` shares.

    Only payoff gaps matter, so the payoff of the largest share, the anchor, stays fixed. The
    residual is the error in the log odds of each other strategy against the anchor.
    """

    def __init__(self, shares: ca.Function, share_jacobian: ca.Function, target: Array) -> None:
        self._shares = shares
        self._share_jacobian = share_jacobian
        self._target = target
        self._anchor = int(target.argmax())
        self._free = np.flatnonzero(np.arange(len(target)) != self._anchor)

    def iterate_at(self, payoffs: Array) -> _Iterate:
        """Evaluate the shares and the residual at `payoffs`."""
        (shares,) = evaluate(self._shares, payoffs)
        log_ratios = np.log(shares / self._target)
        residual = log_ratios[self._free] - log_ratios[self._anchor]
        return _Iterate(payoffs, shares, residual, None)

    def newton_step(self, iterate: _Iterate) -> _Step | Stop:
        residual_norm = math.sqrt(iterate.residual @ iterate.residual)
        if residual_norm < _RESIDUAL_TOLERANCE:
            return Stop.CONVERGED
        inverse = iterate.inverse_jacobian
        is_exact = inverse is None
        if inverse is None:
            inverse = np.linalg.inv(self._residual_jacobian(iterate))
        return _Step(-inverse @ iterate.residual, inverse, is_exact, residual_norm)

    def max_trials(self, step: _Step) -> int:
        if not step.is_exact:  # If Broyden's step fails, `recover` turns to the exact Jacobian.
            return 1
        return 2 if step.residual_norm < _SMALL_RESIDUAL else _MAX_TRIALS

    def try_step(self, iterate: _Iterate, step: _Step, length: float) -> _Iterate | None:
        change = length * step.change
        payoffs = iterate.payoffs.copy()
        payoffs[self._free] += change
        trial = self.iterate_at(payoffs)
        squared_norm = trial.residual @ trial.residual
        if squared_norm < _FAST_PROGRESS * step.residual_norm**2:
            inverse = _broyden_update(
                step.inverse_jacobian, change, trial.residual - iterate.residual
            )
            return _Iterate(payoffs, trial.shares, trial.residual, inverse)
        return trial if squared_norm < step.residual_norm**2 else None

    def recover(self, iterate: _Iterate, step: _Step) -> _Iterate | None:
        """After a failed step from Broyden's Jacobian, try again with the exact one."""
        return None if step.is_exact else iterate._replace(inverse_jacobian=None)

    def _residual_jacobian(self, iterate: _Iterate) -> Array:
        (entries,) = evaluate(self._share_jacobian, iterate.payoffs)
        of_log_shares = entries.reshape(len(self._target), -1) / iterate.shares[:, None]
        of_log_odds = of_log_shares - of_log_shares[self._anchor]
        return of_log_odds[self._free][:, self._free]


def _broyden_update(inverse: Array, step: Array, residual_change: Array) -> Array:
    """Return the inverse Jacobian after Broyden's rank-one update, by Sherman and Morrison."""
    predicted_step = inverse @ residual_change
    return inverse + (step - predicted_step)[:, None] * (step @ inverse / (step @ predicted_step))
