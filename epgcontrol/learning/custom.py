"""A learning rule that is given as NumPy-style code. The built-in rules derive from it too."""

from __future__ import annotations

from typing import NamedTuple

import casadi as ca
from numpy.typing import ArrayLike

from epgcontrol.choice.base import LOGARITHM_FLOOR
from epgcontrol.learning.base import RuleContract
from epgcontrol.learning.probing import imitated_shares, require_invariant_simplex, trial_points
from epgcontrol.support.aliases import Array, NumpyCode, Params, PerStrategy
from epgcontrol.support.errors import NotApplicableError
from epgcontrol.support.validation import as_parameters, as_parameters_like
from epgcontrol.symbolic.tracing.entry_points import interruptible
from epgcontrol.symbolic.tracing.user_code import UserFunction, review_user_code


class _Probed(NamedTuple):
    """The `imitated_shares` that were found for some packed parameters."""

    parameter_bytes: bytes
    shares: dict[int, float]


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

    # The user's functions. A built-in rule has none, and overrides the methods that call them.
    _user_rates: UserFunction | None = None
    _user_field: UserFunction | None = None
    _user_storage: UserFunction | None = None
    _last_probed: _Probed | None = None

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
        defaults = as_parameters(params)
        super().__init__(strategies, defaults, name)
        if (rates is None) == (field is None):
            raise TypeError("LearningRule takes either rates= or field=; pass exactly one.")
        count = self.strategies
        points = trial_points(count)
        arguments = list(zip(points.shares, points.payoffs, strict=True))
        if rates is not None:
            label = f"rates (a {count} by {count} matrix)"
            self._user_rates = UserFunction(label, rates, arguments, count**2, defaults)
        if field is not None:
            self._user_field = UserFunction("field", field, arguments, count, defaults)
        if storage is not None:
            self._user_storage = UserFunction("storage", storage, arguments, 1, defaults)
        functions = (self._user_rates, self._user_field, self._user_storage)
        self.user_code = tuple(code for code in functions if code is not None)
        review_user_code(f"Block {name!r}", self.user_code)
        _, default_values = self.resolve({})
        require_invariant_simplex(self.model().rates, default_values, points)

    def storage(self, state: ArrayLike, input: PerStrategy, params: Params | None = None) -> float:
        """Return S at the shares `state` and the payoffs `input`."""
        return self.storage_value(state, input, params)

    def storage_of(self, state: ca.SX, inputs: ca.SX, params: Params) -> ca.SX:
        if self._user_storage is None:
            raise NotApplicableError(
                f"the learning rule {self.name!r} has no storage; pass storage= to LearningRule."
            )
        # On an edge, x ln x and its like mean their limit from inside.
        return self._user_storage(ca.fmax(state, LOGARITHM_FLOOR), inputs, params=params)

    def switching_of(self, shares: ca.SX, payoffs: ca.SX, params: Params) -> ca.SX:
        if self._user_rates is None:
            raise NotApplicableError(
                f"the learning rule {self.name!r} does not say how single agents switch; "
                "build it with rates= instead of field=."
            )
        # NumPy lists a matrix by rows, and CasADi by columns.
        by_rows = self._user_rates(shares, payoffs, params=params)
        return ca.reshape(by_rows, self.strategies, self.strategies).T

    def field_of(self, shares: ca.SX, payoffs: ca.SX, params: Params) -> ca.SX:
        if self._user_field is not None:
            return self._user_field(shares, payoffs, params=params)
        return super().field_of(shares, payoffs, params)

    def checked_params(self, params: Params) -> Params:
        return as_parameters_like(params, self.defaults)

    def simplex_safeguards(self, values: Array) -> dict[int, float] | None:
        if not self.user_code:  # A built-in rule needs none, or overrides this method.
            return None
        # Every simulation asks, so the answer for the latest parameters is kept.
        probed = self._last_probed
        if probed is None or probed.parameter_bytes != values.tobytes():
            shares = imitated_shares(self.model().rates, values, self.strategies)
            probed = _Probed(values.tobytes(), shares)
            self._last_probed = probed
        return probed.shares
