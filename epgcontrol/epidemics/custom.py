"""An epidemic that is given as NumPy-style code."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from types import MappingProxyType

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from epgcontrol.epidemics.base import EpidemicContract
from epgcontrol.support.aliases import Array, Numbers, NumpyCode, Params
from epgcontrol.support.errors import NotApplicableError
from epgcontrol.support.validation import (
    as_labels,
    as_parameters,
    as_parameters_like,
    as_positive,
    in_order_of,
    refuse_unknown,
    show,
)
from epgcontrol.symbolic.expressions.evaluation import evaluate, function, jacobian
from epgcontrol.symbolic.solvers.interrupts import interruptible
from epgcontrol.symbolic.tracing.symbols import stand_in
from epgcontrol.symbolic.tracing.user_code import UserFunction, as_expression, is_traced, review

Route = tuple[str | None, str | None]


class Epidemic(EpidemicContract):
    """An epidemic of your own, and the base class of the built-in ones.

    Each function is NumPy-style code, and may take `params` as one more argument. The methods
    `dynamics`, `endemic` and `storage` can be called from inside such code, as from a mechanism's.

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

    Examples
    --------
    >>> import epgcontrol as epg
    >>> flows = {(None, "I"): lambda y, B: B * (1 - y) * y, ("I", None): lambda y, B: 0.1 * y}
    >>> round(epg.Epidemic(flows, lambda B: 1 - 0.1 / B, states=["I"]).threshold, 6)
    0.1
    """

    @interruptible
    def __init__(
        self,
        dynamics: NumpyCode | Mapping[Route, NumpyCode],
        endemic: NumpyCode,
        states: Sequence[str],
        storage: NumpyCode | None = None,
        params: Params | None = None,
    ) -> None:
        self.states = as_labels("states", states)
        if "I" not in self.states:
            raise ValueError(f"states = {show(self.states)} lacks 'I'; name the infectious so.")
        self.infectious, size = self.states.index("I"), len(self.states)
        self._params = as_parameters(params)
        self._params = dict(self.checked_params(self._params))
        rates = [(rate,) for rate in np.geomspace(1e4, 1e-4, 9)]
        self._endemic = UserFunction("endemic", endemic, rates, size, self._params)
        self.threshold = self.threshold_at(self._params)
        points = self.trial_points()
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
        self.user_code = () if self.is_proven else tuple(filter(None, codes))
        review("This Epidemic", self.user_code)
        self._check_endemic_point([rate for _, rate in points])
        self.has_storage = storage is not None
        self.positive_states = self._find_positive_states(*points[0])

    @property
    def params(self) -> Params:
        return MappingProxyType(self._params)

    def dynamics(
        self, state: ArrayLike, transmission: float, *, params: Params | None = None
    ) -> Array:
        """Return dy/dt at a state y and a transmission rate. `params` override the defaults."""
        return self._call(self.rates_of, params, state=state, transmission=transmission)

    def endemic(self, transmission: float, *, params: Params | None = None) -> Array:
        """Return the endemic point at a constant transmission rate, in the order of `states`."""
        if not is_traced(transmission, *(params or {}).values()):
            threshold = self.threshold_at(self._with(params)) if params else self.threshold
            if as_positive("transmission", transmission) <= threshold:
                raise ValueError(
                    f"transmission = {show(transmission)} has no endemic point; "
                    f"pass a rate above the threshold {show(threshold)}."
                )
        return self._call(self.endemic_of, params, transmission=transmission)

    def storage(
        self, state: ArrayLike, transmission: float, *, params: Params | None = None
    ) -> float:
        """Return the storage U at a state and a transmission rate above the threshold."""
        self.endemic(transmission, params=params)
        return self._call(self.storage_of, params, state=state, transmission=transmission)[0]

    def _with(self, overrides: Params | None) -> Params:
        refuse_unknown("parameter", overrides or {}, self._params)
        params = {**self._params, **(overrides or {})}
        return params if is_traced(*params.values()) else self.checked_params(params)

    def _call(
        self, build: Callable[..., ca.SX], params: Params | None, **given: ArrayLike
    ) -> Array:
        """Evaluate an expression, on numbers or inside a trace."""
        if "state" in given:
            given["state"] = in_order_of(self.states, "state", given["state"])
        sizes = {"state": len(self.states), "transmission": 1}
        arguments = [as_expression(name, value, sizes[name]) for name, value in given.items()]
        chosen = {name: as_expression(name, value) for name, value in self._with(params).items()}
        result = build(*arguments, chosen)
        if ca.symvar(result):
            return stand_in(result, (result.numel(),))
        if not np.isfinite(
            values := evaluate(function("value", [ca.SX.sym("none")], [result]), 0)[0]
        ).all():
            raise ValueError(
                f"the epidemic has no finite value at {show(given)}; pass positive fractions."
            )
        return values

    def _compartments(self, route: Route) -> tuple[int, int]:
        """Number the ends of a flow; the compartment left out comes last."""
        if not isinstance(route, tuple) or len(route) != 2 or route[0] == route[1]:
            raise ValueError(f"dynamics has the key {route!r}; use pairs (source, target).")
        refuse_unknown("compartment", [end for end in route if end is not None], self.states)
        names = [*self.states, None]
        return names.index(route[0]), names.index(route[1])

    def rates_of(self, y: ca.SX, u: ca.SX, params: Params) -> ca.SX:
        if self._dynamics:
            return self._dynamics(y, u, params=params)
        rates = ca.SX.zeros(len(self.states) + 1)
        for (source, target), flow in self.flows_of(y, u, params).items():
            rates[source] -= flow
            rates[target] += flow
        return rates[:-1]

    def flows_of(self, y: ca.SX, u: ca.SX, params: Params) -> dict[tuple[int, int], ca.SX]:
        return {route: code(y, u, params=params) for route, code in self._flows.items()}

    def endemic_of(self, u: ca.SX, params: Params) -> ca.SX:
        return self._endemic(u, params=params)

    def storage_of(self, y: ca.SX, u: ca.SX, params: Params) -> ca.SX:
        if self._storage is None:
            raise NotApplicableError("the epidemic has no storage; pass storage= to Epidemic.")
        return self._storage(y, u, params=params)

    def endemic_points(self, inputs: Array, params: Params | None = None) -> Array:
        return self._endemic.at(inputs[:, None], params=params or self._params)

    def checked_params(self, params: Params) -> Params:
        return as_parameters_like(params, self._params)

    def threshold_at(self, params: Params) -> float:
        """Find the last transmission rate without an endemic point, on ever finer grids."""
        grid = np.geomspace(1e-12, 1e6, 181)
        for _ in range(9):
            healthy = np.flatnonzero(~(self.endemic_points(grid, params)[:, self.infectious] > 0))
            if len(healthy) == 0:
                return 0.0
            if healthy[-1] == len(grid) - 1:
                raise ValueError(
                    "endemic gives no positive I, even at B = 1e6; it must return the endemic "
                    f"point, in the order {show(self.states)}."
                )
            grid = np.linspace(grid[healthy[-1]], grid[healthy[-1] + 1], 65)
        return float(grid[0])

    def _check_endemic_point(self, rates: list[float]) -> None:
        state, rate = ca.SX.sym("y", len(self.states)), ca.SX.sym("B")
        drift = self.rates_of(state, rate, params=self._params)
        variables = ca.vertcat(state, rate)
        size = ca.fabs(jacobian(drift, variables)) @ ca.fabs(variables)
        points = self.endemic_points(np.array(rates))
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
        positive = np.arange(len(fractions)) == self.infectious
        if self._storage:
            emptied = self._storage.at(fractions - np.diag(fractions), rate, params=self._params)
            positive |= ~np.isfinite(emptied[:, 0])
        return tuple(np.flatnonzero(positive).tolist())

    def __repr__(self) -> str:
        arguments = ", ".join(f"{name}={show(value)}" for name, value in self._params.items())
        return f"{type(self).__name__}({arguments})"


def log_distance(value: Numbers, reference: Numbers) -> Numbers:
    """h(a, â) = a − â − â ln(a/â): zero at a = â, and positive elsewhere."""
    return value - reference - reference * (np.log(value) - np.log(reference))
