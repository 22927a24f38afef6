"""Choice functions that come from noise, for which Q has no closed form.

Q(x) = x'p − W(p) at the payoffs p for which C(p) = x, and those payoffs are its gradient.
"""

import math
from abc import abstractmethod
from functools import lru_cache

import casadi as ca
import numpy as np

from epgcontrol.choice.base import ChoiceFunction
from epgcontrol.support.aliases import Array
from epgcontrol.support.errors import SolverError
from epgcontrol.support.text import show
from epgcontrol.symbolic.expressions.callbacks import PythonCallback
from epgcontrol.symbolic.expressions.evaluation import evaluate

# Below this share, Q is continued by the tail's power law instead of being solved for.
_SMALLEST_SOLVED = 1e-10
_MAX_ITERATIONS = 100


class RandomUtility(ChoiceFunction):
    """C_i(p) is the probability that p_i + v_i is the largest."""

    costly = True
    # The upper tail of the noise falls like v to the minus this power.
    tail_index = math.inf

    @abstractmethod
    def shares_and_potential(self, payoffs: ca.MX) -> tuple[ca.MX, ca.MX]:
        """C¹(p) and W¹(p); raise ValueError if the family has no such size."""

    def _functions(self, strategies: int) -> tuple[ca.Function, ca.Function]:
        def build() -> tuple[ca.Function, ca.Function]:
            payoffs = ca.MX.sym("p", strategies)
            shares, potential = (
                ca.Function(name, [payoffs], [ca.densify(value)], {"never_inline": True})
                for name, value in zip(
                    ("shares", "potential"), self.shares_and_potential(payoffs), strict=True
                )
            )
            return shares, potential

        return self.once(("functions", strategies), build)

    def shares_of(self, payoffs: ca.SX) -> ca.SX:
        return self._functions(payoffs.numel())[0](payoffs)

    def potential_of(self, payoffs: ca.SX) -> ca.SX:
        return self._functions(payoffs.numel())[1](payoffs)

    def perturbation_of(self, shares: ca.SX) -> ca.SX:
        count = shares.numel()

        def build() -> PythonCallback:
            conjugate = _Conjugate(*self._functions(count), self.tail_index)
            gradient = PythonCallback(lambda x: conjugate.at(x.tobytes())[1], count, (1, count))
            return PythonCallback(
                lambda x: conjugate.at(x.tobytes())[0], count, (1, 1), lambda x, _: gradient(x)
            )

        return self.once(("perturbation", count), build)(shares)


class _Conjugate:
    """Q and its gradient, by Newton's method on the logarithms of the odds."""

    def __init__(self, shares: ca.Function, potential: ca.Function, tail_index: float) -> None:
        payoffs = ca.MX.sym("p", shares.nnz_in(0))
        slopes = ca.jacobian(shares(payoffs), payoffs, {"allow_reverse": False})
        self._slopes = ca.Function("slopes", [payoffs], [ca.densify(slopes.T)])
        self._shares, self._potential = shares, potential
        # The log odds of one strategy that trails all the others, to start from.
        self._gaps = np.r_[0, np.geomspace(1e-2, 1e12, 85)]
        (trailing,) = evaluate(shares, -np.outer(self._gaps, np.arange(shares.nnz_in(0)) == 0))
        self._odds = np.maximum.accumulate(
            np.log(trailing[:, 1] / np.maximum(trailing[:, 0], 1e-300))
        )
        self._power = 1 - 1 / tail_index
        # The value and its derivatives are asked for at the same point, one after another.
        self.at = lru_cache(maxsize=32)(self._solve)

    def _solve(self, packed: bytes) -> tuple[float, Array]:
        shares = np.maximum(np.frombuffer(packed), 0)
        if not 0 < shares.sum() < math.inf:
            return math.nan, shares * math.nan
        shares = shares / shares.sum()
        with np.errstate(all="ignore"):
            payoffs = self._payoffs_for(np.maximum(shares, _SMALLEST_SOLVED))
        value = float(shares @ payoffs - evaluate(self._potential, payoffs)[0][0])
        for index in np.flatnonzero(shares < _SMALLEST_SOLVED):
            ratio, gap, power = shares[index] / _SMALLEST_SOLVED, -payoffs[index], self._power
            with np.errstate(divide="ignore", over="ignore"):
                integral = (1 - ratio**power) / power if power else -np.log(ratio)
                payoffs[index] *= min(ratio ** (power - 1), 1e100)
            value += gap * _SMALLEST_SOLVED * (integral - (1 - ratio))
        return value, payoffs

    def _payoffs_for(self, wanted: Array) -> Array:
        anchor = int(wanted.argmax())
        others = np.flatnonzero(np.arange(len(wanted)) != anchor)

        def mismatch(payoffs: Array) -> tuple[Array, Array]:
            (shares,) = evaluate(self._shares, payoffs)
            logs = np.log(shares / wanted)
            return shares, logs[others] - logs[anchor]

        odds = np.log(wanted[anchor] / wanted)
        payoffs = -np.sinh(np.interp(odds, self._odds, np.arcsinh(self._gaps)))
        (shares, residual), inverse = mismatch(payoffs), None
        for _ in range(_MAX_ITERATIONS):
            if (error := math.sqrt(residual @ residual)) < 1e-11:
                break
            is_fresh = inverse is None
            if inverse is None:
                slopes = (
                    evaluate(self._slopes, payoffs)[0].reshape(len(wanted), -1) / shares[:, None]
                )
                inverse = np.linalg.inv((slopes - slopes[anchor])[others][:, others])
            along = -2 * inverse @ residual
            for _ in range(1 if not is_fresh else 2 if error < 1e-5 else 30):
                along, tried = along / 2, payoffs.copy()
                tried[others] += along
                if (trial := mismatch(tried))[1] @ trial[1] < error**2:
                    # Broyden's update spares most Jacobians, each of which costs many values.
                    moved = inverse @ (trial[1] - residual)
                    inverse += (along - moved)[:, None] * (along @ inverse / (along @ moved))
                    payoffs, (shares, residual) = tried, trial
                    inverse = inverse if residual @ residual < 0.1 * error**2 else None
                    break
            else:
                if is_fresh:
                    break
                inverse = None
        if not np.abs(shares - wanted / wanted.sum()).max() < 1e-8:
            raise SolverError(
                f"found no payoffs at which this noise gives the shares {show(wanted)}."
            )
        return payoffs
