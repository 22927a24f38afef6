"""A learning rule that is given as NumPy-style code."""

from __future__ import annotations

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from epgcontrol.learning.base import RuleContract
from epgcontrol.numerics.ode.change_of_coordinates import SMALLEST_POSITIVE
from epgcontrol.support.aliases import Array, NumpyCode, Params, PerStrategy
from epgcontrol.support.errors import NotApplicableError
from epgcontrol.support.text import show
from epgcontrol.support.validation import as_parameters, as_parameters_like
from epgcontrol.symbolic.expressions.evaluation import evaluate
from epgcontrol.symbolic.tracing.entry_points import interruptible
from epgcontrol.symbolic.tracing.user_code import UserFunction, review_user_code

# At this size, a share that a rule writes as 1 minus the others still has half its digits.
_HALF_DIGITS = 2.0**-26


class LearningRule(RuleContract):
    """A learning rule of your own, and the base class of the built-in ones: p[i] → x[i].

    Give `rates` or `field`. Each function is NumPy-style code of the shares x and the payoffs p,
    and may take `params` as one more argument.

    Parameters
    ----------
    strategies : int
        How many there are.
    rates : callable, optional
        ``rates(x, p)[i, j]`` is the rate at which one agent switches from i to j.
    field : callable, optional
        ``field(x, p)`` is dx/dt. `simulate_agents` cannot use this form.
    storage : callable, optional
        ``storage(x, p)``, for the Lyapunov checks and the bounds.
    params : mapping, optional
        Default values, which python-control's `params` can override.
    name : str, optional
        The system's name.

    Examples
    --------
    >>> import epgcontrol as epg
    >>> rule = epg.LearningRule(2, field=lambda x, p: x * (p - x @ p))
    >>> rule.dynamics(0, [0.2, 0.8], [1, 0])
    array([ 0.16, -0.16])
    """

    _last_fragile: tuple[bytes, dict[int, float]] | None = None

    @interruptible
    def __init__(
        self,
        strategies: int,
        *,
        rates: NumpyCode | None = None,
        field: NumpyCode | None = None,
        storage: NumpyCode | None = None,
        params: Params | None = None,
        name: str = "rule",
    ) -> None:
        super().__init__(strategies, defaults := as_parameters(params), name)
        self._codes: dict[str, UserFunction] = {}
        if (rates is None) == (field is None):
            raise TypeError("LearningRule takes either rates= or field=; pass exactly one.")
        points = _trial_points(count := self.strategies)
        for role, code, size in (
            ("rates", rates, count**2),
            ("field", field, count),
            ("storage", storage, 1),
        ):
            if code is not None:
                label = f"rates (a {count} by {count} matrix)" if role == "rates" else role
                self._codes[role] = UserFunction(label, code, points, size, defaults)
        self.user_code = tuple(self._codes.values())
        review_user_code(f"Block {name!r}", self.user_code)
        self._check_keeps_simplex(points)

    def storage(self, state: ArrayLike, input: PerStrategy, params: Params | None = None) -> float:
        """Return S at the shares `state` and the payoffs `input`."""
        return self.storage_value(state, input, params)

    def storage_of(self, state: ca.SX, inputs: ca.SX, params: Params) -> ca.SX:
        if "storage" not in self._codes:
            raise NotApplicableError(
                f"the learning rule {self.name!r} has no storage; pass storage= to LearningRule."
            )
        # On an edge, x ln x and its like mean their limit from inside.
        return self._codes["storage"](ca.fmax(state, 1e-300), inputs, params=params)

    def switching_of(self, shares: ca.SX, payoffs: ca.SX, params: Params) -> ca.SX:
        """The rate from strategy i to strategy j, at [i, j]."""
        if "rates" not in self._codes:
            raise NotApplicableError(
                f"the learning rule {self.name!r} does not say how single agents switch; "
                "build it with rates= instead of field=."
            )
        by_rows = self._codes["rates"](shares, payoffs, params=params)
        return ca.reshape(by_rows, self.strategies, self.strategies).T

    def field_of(self, shares: ca.SX, payoffs: ca.SX, params: Params) -> ca.SX:
        if self.user_code and "field" in self._codes:
            return self._codes["field"](shares, payoffs, params=params)
        return super().field_of(shares, payoffs, params)

    def checked_params(self, params: Params) -> Params:
        return as_parameters_like(params, self.defaults)

    def simplex_safeguards(self, values: Array) -> dict[int, float] | None:
        if not self.user_code:
            return None
        last = self._last_fragile
        if last is None or last[0] != values.tobytes():
            last = self._last_fragile = values.tobytes(), self._imitated(values)
        return last[1]

    def _imitated(self, values: Array) -> dict[int, float]:
        """Try each share at two tiny sizes, as the best strategy, the worst, and in between."""
        count = self.strategies
        shares, payoffs = (
            np.array(column[:4]) for column in zip(*_trial_points(count), strict=True)
        )
        own = np.eye(count, dtype=bool)[:, None]
        payoffs = np.where(own, np.c_[[5, -5, 0, 1e6]], payoffs).reshape(-1, count)
        others = np.where(own, 0, shares)
        # Round numbers that sum to exactly 1, so that 1 minus their sum is exactly 0.
        sums = others.cumsum(axis=2)
        others = np.diff(np.round(sums / sums[..., -1:] * 2**20), axis=2, prepend=0) / 2**20

        def growth(size: float) -> Array:
            points = np.where(own, size, others * (1 - size)).reshape(-1, count)
            (fields,) = evaluate(self.model().rates, 0, points, payoffs, values)
            return np.nan_to_num(np.einsum("iki->ik", fields.reshape(count, -1, count))) / size

        shallow, deep, small, smaller = map(
            growth, (1e-150, 1e-200, 4 * _HALF_DIGITS, _HALF_DIGITS)
        )
        floors = {}
        for i in np.flatnonzero(np.abs(deep).max(axis=1) < 1e20).tolist():
            if shallow[i].any():
                floors[i] = (
                    SMALLEST_POSITIVE if np.allclose(shallow[i], deep[i], 1e-9, 1e-30) else 0
                )
            elif smaller[i].any() and np.allclose(small[i], smaller[i], 1e-4, 1e-6):
                floors[i] = _HALF_DIGITS
        return floors

    def _check_keeps_simplex(self, points: list[tuple[Array, Array]]) -> None:
        shares, payoffs = (np.array(values) for values in zip(*points, strict=True))
        model = self.model()
        (fields,) = evaluate(model.rates, 0, shares, payoffs, self.resolve({})[1])
        slack = 1e-9 * np.nanmax(np.abs(fields))
        leaks = np.abs(fields.sum(axis=1)) > slack
        leaks |= ((shares == 0) & (fields < -slack)).any(axis=1)
        for row in np.flatnonzero(leaks):
            raise ValueError(
                f"the rule leaves the simplex: at x = {show(shares[row])}, p = "
                f"{show(payoffs[row])} it gives dx/dt = {show(fields[row])}. A field must sum to "
                "zero and never lower a share of zero; rates must not be negative."
            )


def _trial_points(strategies: int) -> list[tuple[Array, Array]]:
    generator = np.random.default_rng(0)
    shares = generator.dirichlet(np.ones(strategies), 16)
    shares[np.arange(8, 16), generator.integers(strategies, size=8)] = 0
    shares /= shares.sum(axis=1, keepdims=True)
    payoffs = generator.normal(size=shares.shape) * np.tile([0.3, 0.01, 1, 10], 4)[:, None]
    return list(zip(shares, payoffs, strict=True))
