"""An epidemic dy/dt = f(y, B), with its endemic point ŷ(B) and a storage U(y; B)."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from types import MappingProxyType
from typing import Any

import casadi as ca
import numpy as np

from epgcontrol.support.validation import (
    Array,
    Fixed,
    as_labels,
    as_parameters,
    as_parameters_like,
    as_positive,
    refuse_unknown,
    show,
)
from epgcontrol.symbolic.expressions.evaluation import evaluate, function, jacobian
from epgcontrol.symbolic.solvers.interrupts import interruptible
from epgcontrol.symbolic.systems.model import Params
from epgcontrol.symbolic.tracing.user_code import UserFunction, review

Route = tuple[str | None, str | None]


class Epidemic(Fixed):
    """An epidemic of your own, and the base class of the built-in ones.

    Each function is NumPy-style code, and may take `params` as one more argument.

    Parameters
    ----------
    dynamics : callable or mapping
        ``dynamics(y, B)`` gives dy/dt at the transmission rate B. Or give the flows between
        compartments, as ``{(source, target): flow(y, B)}``, with None for the compartment that
        is left out. `simulate_agents` needs this second form.
    endemic : callable
        ``endemic(B)`` gives the endemic point. Below the threshold its I must not be positive.
    states : sequence of str
        The compartments, as fractions of the population. One must be ``"I"``. Leave out one
        compartment, so that these sum to at most 1.
    storage : callable, optional
        ``storage(y, B)`` is zero at the endemic point, positive elsewhere, and does not increase
        while B is constant. `PassivityMechanism` needs it.
    params : mapping, optional
        Default values, which python-control's `params` can override.

    Attributes
    ----------
    states : tuple of str
    params : mapping
    threshold : float
        The transmission rate sigma at and below which the disease dies out.
    """

    # Whether the package vouches for the storage, which is then a convex sum of one term for each
    # compartment, least for a given I when the others stand in their endemic proportions.
    _built_in = False

    @interruptible
    def __init__(
        self,
        dynamics: Callable[..., Any] | Mapping[Route, Callable[..., Any]],
        endemic: Callable[..., Any],
        states: Sequence[str],
        storage: Callable[..., Any] | None = None,
        params: Params | None = None,
    ) -> None:
        self._states = as_labels("states", states)
        if "I" not in self.states:
            raise ValueError(f"states = {show(self.states)} lacks 'I'; name the infectious so.")
        self._infectious = self.states.index("I")
        self._params = as_parameters(params)
        self._params = dict(self._checked_params(self._params))
        size = len(self.states)
        rates = [(rate,) for rate in np.geomspace(1e4, 1e-4, 9)]
        self._endemic = UserFunction("endemic", endemic, rates, size, self._params)
        self._default_threshold = self._threshold(self._params)
        points = self._trial_points()
        self._dynamics = self._storage = None
        self._flows: dict[tuple[int, int], UserFunction] = {}
        if isinstance(dynamics, Mapping):
            for route, flow in dynamics.items():
                traced = UserFunction(f"dynamics[{route}]", flow, points, 1, self._params)
                self._flows[self._compartments(route)] = traced
        else:
            self._dynamics = UserFunction("dynamics", dynamics, points, size, self._params)
        if storage is not None:
            self._storage = UserFunction("storage", storage, points, 1, self._params)
        codes = (self._dynamics, self._endemic, self._storage, *self._flows.values())
        self._user_code = () if self._built_in else tuple(filter(None, codes))
        review("This Epidemic", self._user_code)
        self._check_endemic_point([rate for _, rate in points])
        self._positive = self._find_positive_states(*points[0])

    @property
    def states(self) -> tuple[str, ...]:
        return self._states

    @property
    def params(self) -> Params:
        return MappingProxyType(self._params)

    @property
    def threshold(self) -> float:
        return self._default_threshold

    def endemic(self, transmission: float) -> Array:
        """Return the endemic point at a constant transmission rate, in the order of `states`."""
        rate = as_positive("transmission", transmission)
        if rate <= self.threshold:
            raise ValueError(
                f"transmission = {show(rate)} has no endemic point; "
                f"pass a rate above the threshold {show(self.threshold)}."
            )
        return self._endemic_points(np.array([rate]))[0]

    def _compartments(self, route: Any) -> tuple[int, int]:
        """Number the ends of a flow; the compartment left out comes last."""
        if not isinstance(route, tuple) or len(route) != 2 or route[0] == route[1]:
            raise ValueError(f"dynamics has the key {route!r}; use pairs (source, target).")
        refuse_unknown("compartment", [end for end in route if end is not None], self.states)
        names = [*self.states, None]
        return names.index(route[0]), names.index(route[1])

    def _rates(self, state: ca.SX, transmission: Any, params: Params) -> ca.SX:
        if self._dynamics:
            return self._dynamics(state, transmission, params=params)
        rates = ca.SX.zeros(len(self.states) + 1)
        for (source, target), code in self._flows.items():
            flow = code(state, transmission, params=params)
            rates[source] -= flow
            rates[target] += flow
        return rates[:-1]

    @cached_property
    def _endemic_function(self) -> ca.Function:
        rate = ca.SX.sym("B")
        return function("endemic", [rate], [self._endemic(rate, params=self._params)])

    def _endemic_points(self, rates: Array) -> Array:
        return evaluate(self._endemic_function, rates[:, None])[0]

    def _checked_params(self, params: Params) -> Params:
        return as_parameters_like(params, self._params)

    def _threshold(self, params: Params) -> float:
        """Find the last transmission rate without an endemic point, on ever finer grids."""
        rate = ca.SX.sym("B")
        infectious = function("I", [rate], [self._endemic(rate, params=params)[self._infectious]])
        grid = np.geomspace(1e-12, 1e6, 181)
        for _ in range(9):
            healthy = np.flatnonzero(~(evaluate(infectious, grid[:, None])[0] > 0))
            if len(healthy) == 0:
                return 0.0
            if healthy[-1] == len(grid) - 1:
                raise ValueError(
                    "endemic gives no positive I, even at B = 1e6; it must return the endemic "
                    f"point, in the order {show(self.states)}."
                )
            grid = np.linspace(grid[healthy[-1]], grid[healthy[-1] + 1], 65)
        return float(grid[0])

    def _trial_points(self) -> list[tuple[Array, float]]:
        fractions = np.random.default_rng(0).dirichlet(np.ones(len(self.states) + 1), 6)[:, 1:]
        fractions[-2:, self._infectious] *= (1e-2, 1e-6)
        rates = (self.threshold or 1.0) * np.array([1.5, 1.02, 3, 20, 1.2, 2])
        return list(zip(fractions, rates, strict=True))

    def _check_endemic_point(self, rates: list[float]) -> None:
        state, rate = ca.SX.sym("y", len(self.states)), ca.SX.sym("B")
        drift = self._rates(state, rate, params=self._params)
        variables = ca.vertcat(state, rate)
        size = ca.fabs(jacobian(drift, variables)) @ ca.fabs(variables)
        points = self._endemic_points(np.array(rates))
        drifts, sizes = evaluate(
            function("drift", [state, rate], [drift, size]), points, np.c_[rates]
        )
        if np.allclose(points.sum(axis=1), 1, rtol=0, atol=1e-9):
            raise ValueError(
                f"states = {show(self.states)} always sum to 1, so one of them is redundant; "
                "leave one out, such as S, and write it as 1 minus the others."
            )
        for row in np.flatnonzero(~(np.abs(drifts) <= 1e-7 * sizes).all(axis=1)):
            raise ValueError(
                f"endemic({show(rates[row])}) = {show(points[row])} is not at rest: dynamics gives "
                f"{show(drifts[row])} there. Correct one of the two functions."
            )

    def _find_positive_states(self, fractions: Array, rate: float) -> tuple[int, ...]:
        """I, and every compartment whose emptying makes the storage infinite."""
        positive = np.arange(len(fractions)) == self._infectious
        if self._storage:
            state = ca.SX.sym("y", len(fractions))
            storage = function("U", [state], [self._storage(state, rate, params=self._params)])
            positive |= ~np.isfinite(evaluate(storage, fractions - np.diag(fractions))[0][:, 0])
        return tuple(np.flatnonzero(positive).tolist())

    def _checked_state(self, state: Array) -> Array:
        for index, (name, value) in enumerate(zip(self.states, state, strict=True)):
            if index in self._positive and not value >= 1e-280:
                raise ValueError(
                    f"{name} = {show(value)} must be positive; start it small, such as at 1e-6."
                )
            if value < 0:
                raise ValueError(
                    f"{name} = {show(value)} is negative; pass a fraction from 0 to 1."
                )
        if state.sum() > 1 + 1e-9:
            raise ValueError(
                f"{' + '.join(self.states)} = {show(state.sum())} exceeds 1; "
                "pass fractions of the population, not counts."
            )
        return state

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_endemic_function"}

    def __deepcopy__(self, memo: dict[int, Any]) -> "Epidemic":
        return self

    def __repr__(self) -> str:
        arguments = ", ".join(f"{name}={show(value)}" for name, value in self._params.items())
        return f"{type(self).__name__}({arguments})"


def log_distance(value: Any, reference: Any) -> Any:
    """h(a, â) = a − â − â ln(a/â): zero at a = â, and positive elsewhere."""
    return value - reference - reference * (np.log(value) - np.log(reference))
