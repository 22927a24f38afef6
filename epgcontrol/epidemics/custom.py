"""An epidemic that is given as NumPy-style code."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from types import MappingProxyType

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from epgcontrol.epidemics.base import EpidemicContract, Flows, net_rates
from epgcontrol.support.aliases import Array, Numbers, NumpyCode, Params
from epgcontrol.support.errors import NotApplicableError
from epgcontrol.support.matching import in_order_of
from epgcontrol.support.text import show
from epgcontrol.support.validation import (
    as_labels,
    as_parameters,
    as_parameters_like,
    as_vector,
    refuse_shared_names,
    refuse_unknown,
)
from epgcontrol.symbolic.expressions.building import function, jacobian
from epgcontrol.symbolic.expressions.evaluation import evaluate
from epgcontrol.symbolic.tracing.entry_points import interruptible
from epgcontrol.symbolic.tracing.numeric_call import Point
from epgcontrol.symbolic.tracing.stand_ins import as_expression, is_traced, stand_in
from epgcontrol.symbolic.tracing.user_code import UserFunction, review_user_code

Route = tuple[str | None, str | None]

MAX_COMPARTMENTS = 24
# What code raises that indexes, unpacks or multiplies a number as if it were a vector.
_NOT_A_VECTOR = (IndexError, TypeError, ValueError)
# Within this share of a fold, rounding can keep Newton's method from settling on either side.
_AT_THE_FOLD = 1e-9
# So many grids of so many points narrow the threshold down to rounding.
_REFINEMENTS = 13
_GRID_POINTS = 17


class Epidemic(EpidemicContract):
    """An epidemic of your own, and the base class of the built-in ones.

    Each function is NumPy-style code, and may take `params` as one more argument. The methods
    `dynamics`, `endemic` and `storage` can be called from inside such code, as from a mechanism's.

    Parameters
    ----------
    dynamics : mapping or callable
        The flows between compartments, as ``{(source, target): flow(y, B)}``, where y is the
        state, B the transmission rate, and None the compartment that is left out. Or
        ``dynamics(y, B)``, which gives dy/dt; `Groups` and `simulate_agents` cannot use that form.
    endemic : callable, optional
        ``endemic(B)`` gives the endemic point, whose I must not be positive below the threshold.
        By default it is found from the dynamics.
    states : sequence of str
        The compartments, as fractions of the population. One must be ``"I"``. Leave out one
        compartment, such as S, so that these sum to at most 1.
    storage : callable, optional
        ``storage(y, B)`` is zero at the endemic point, positive elsewhere, and does not increase
        while B is constant. By default a mechanism that needs one calls `find_storage`.
    params : mapping, optional
        Default values, which python-control's `params` can override.
    inputs : sequence of str, optional
        What behaviour sets, such as ``["B", "v"]``. Each function then gets their vector in the
        place of B. An only input comes as a number, unless the function indexes or unpacks it.

    Attributes
    ----------
    states, inputs : tuple of str
    params : mapping
    threshold : float
        The transmission rate sigma at and below which the disease dies out, while any other
        inputs are zero. With a backward bifurcation that is the fold, which lies below the rate at
        which a small outbreak starts to grow.

    Examples
    --------
    >>> import epgcontrol as epg
    >>> flows = {(None, "I"): lambda y, B: B * (1 - y) * y, ("I", None): lambda y, B: 0.1 * y}
    >>> round(epg.Epidemic(flows, states=["I"]).threshold, 6)
    0.1
    """

    # The package's own flows need no check that they keep the fractions in range.
    is_built_in = False

    @interruptible
    def __init__(
        self,
        dynamics: NumpyCode | Mapping[Route, NumpyCode],
        endemic: NumpyCode | None = None,
        states: Sequence[str] = (),
        storage: NumpyCode | None = None,
        params: Params | None = None,
        *,
        inputs: Sequence[str] = ("B",),
    ) -> None:
        self.states, self.inputs = _checked_names(states, inputs)
        size = len(self.states)
        self.groups, self.sizes, self.overall_weights = [slice(0, size)], np.ones(1), {}
        self.infectious = [self.states.index("I")]
        self.transmission = [self.inputs.index("B")] if "B" in self.inputs else []
        self._params = as_parameters(params)
        self._params = dict(self.checked_params(self._params))
        self._formula = self._dynamics = self._storage = None
        self._flows: dict[tuple[int, int], UserFunction] = {}
        self._typical_rate = 0.1

        def traced(name: str, code: NumpyCode, count: int) -> UserFunction:
            labels = self.states if count == size else ()
            return self._user_function(name, code, self.trial_points(), count, labels)

        if endemic is not None:
            rates = [(self._inputs_for(b, 1e-3),) for b in np.geomspace(1e4, 1e-4, 9)]
            self._formula = self._user_function("endemic", endemic, rates, size)
            self._scale_trials()
        if isinstance(dynamics, Mapping):
            for route, flow in dynamics.items():
                self._flows[self._compartments(route)] = traced(f"dynamics[{route}]", flow, 1)
        else:
            self._dynamics = traced("dynamics", dynamics, size)
        y, u = ca.SX.sym("y", size), ca.SX.sym("u", len(self.inputs))
        drift = function("drift", [y, u], [self.rates_of(y, u, self._params)])
        self._refuse_a_redundant_state(drift)
        self.carriers = self._find_carriers(drift)
        if storage is not None:
            self._scale_trials()
            self._storage = traced("storage", storage, 1)
        codes = (self._dynamics, self._formula, self._storage, *self._flows.values())
        self.user_code = () if self.is_built_in else tuple(filter(None, codes))
        review_user_code("This Epidemic", self.user_code)
        if self._formula:
            self._check_endemic_point(drift)
        self.has_storage = storage is not None
        self.positive_states = self._find_positive_states()

    def _user_function(
        self,
        name: str,
        code: NumpyCode,
        points: Sequence[tuple[Array, ...]],
        size: int,
        labels: Sequence[str] = (),
    ) -> UserFunction:
        """Each point ends in the inputs. An only input is passed as a number if the code allows.

        Code that indexes or unpacks it gets a vector with one entry.
        """
        if len(self.inputs) == 1:
            with_numbers: list[Point] = [(*point[:-1], float(point[-1][0])) for point in points]
            try:
                return UserFunction(name, code, with_numbers, size, self._params, labels=labels)
            except ValueError as error:
                if not isinstance(error.__cause__, _NOT_A_VECTOR):
                    raise
        return UserFunction(name, code, points, size, self._params, labels=labels)

    @property
    def params(self) -> Params:
        return MappingProxyType(self._params)

    @cached_property
    def threshold(self) -> float:
        return self.threshold_at(self._params)

    def dynamics(
        self, state: ArrayLike, transmission: ArrayLike, *, params: Params | None = None
    ) -> Array:
        """Return dy/dt at a state y and a transmission rate, or a value for each of the `inputs`.

        `params` override the defaults.
        """
        return self._call(self.rates_of, params, state=state, transmission=transmission)

    def endemic(self, transmission: ArrayLike, *, params: Params | None = None) -> Array:
        """Return the endemic point at constant inputs, in the order of `states`."""
        if not is_traced(transmission, *(params or {}).values()):
            given = in_order_of(self.inputs, "transmission", transmission)
            chosen = self._with(params)
            inputs = as_vector("transmission", given, len(self.inputs))
            if not self.levels_at(inputs, chosen).any():
                fix = "inputs under which the disease lasts"
                if self.inputs == ("B",):
                    fix = f"a rate above the threshold {show(self.threshold_at(chosen))}"
                if self._has_a_dead_end(chosen):
                    fix = "flows by which people leave every compartment, as births would make them"
                raise ValueError(
                    f"transmission = {show(transmission)} has no endemic point; pass {fix}."
                )
        return self._call(self.endemic_of, params, transmission=transmission)

    def storage(
        self, state: ArrayLike, transmission: ArrayLike, *, params: Params | None = None
    ) -> float:
        """Return the epidemic's own storage U, at a state and at inputs with an endemic point."""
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
        labels = {"state": self.states, "transmission": self.inputs}
        arguments = [
            as_expression(name, in_order_of(labels[name], name, value), len(labels[name]))
            for name, value in given.items()
        ]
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
        return net_rates(self.flows_of(y, u, params), len(self.states))

    def flows_of(self, y: ca.SX, u: ca.SX, params: Params) -> Flows:
        return {route: code(y, u, params=params) for route, code in self._flows.items()}

    def endemic_of(self, u: ca.SX, params: Params, near: ArrayLike | None = None) -> ca.SX:
        return self._formula(u, params=params) if self._formula else self.rest_of(u, params, near)

    def rest_of(self, u: ca.SX, params: Params, near: ArrayLike | None = None) -> ca.SX:
        if not self._formula:
            return super().rest_of(u, params, near)
        return ca.if_else(
            self.is_endemic_of(u, params), self.endemic_of(u, params), super().rest_of(u, params)
        )

    def is_endemic_of(self, u: ca.SX, params: Params) -> ca.SX:
        return ca.logic_and(super().is_endemic_of(u, params), self._is_above_threshold(u, params))

    def levels_at(self, inputs: Array, params: Params | None = None) -> Array:
        levels = super().levels_at(inputs, params)
        return levels * self._is_above_threshold(np.reshape(inputs, (len(levels), -1)), params)

    def _is_above_threshold(self, u: Numbers, params: Params | None) -> Numbers:
        """Far below the threshold, a formula for I may turn positive again."""
        if not self._formula or len(self.inputs) > 1:
            return True
        same = not params or all(params[name] is value for name, value in self._params.items())
        return u > (self.threshold if same else self.threshold_at(params or {}))

    def endemic_points_or_nan(self, inputs: Array, params: Params | None) -> tuple[Array, Array]:
        if self._formula:
            rows = np.reshape(inputs, (-1, len(self.inputs)))
            return rows, self._formula.at(rows, params=params or self._params)
        rows, points = super().endemic_points_or_nan(inputs, params)
        if np.isnan(points).any() and self._has_a_dead_end(params or self._params):
            return rows, np.zeros_like(points)
        return rows, points

    def endemic_points(self, inputs: Array, params: Params | None = None) -> Array:
        if self._formula:  # It need have no value below the threshold.
            return self.endemic_points_or_nan(inputs, params)[1]
        return super().endemic_points(inputs, params)

    def storage_of(self, y: ca.SX, u: ca.SX, params: Params) -> ca.SX:
        return (
            self._storage(y, u, params=params)
            if self._storage
            else super().storage_of(y, u, params)
        )

    def checked_params(self, params: Params) -> Params:
        return as_parameters_like(params, self._params)

    def threshold_at(self, params: Params) -> float:
        """The last transmission rate without an endemic point, found on ever finer grids."""
        grid = np.geomspace(1e-12, 1e6, 181)
        for _ in range(_REFINEMENTS):
            rows, points = self.endemic_points_or_nan(self._inputs_for(grid), params)
            levels = points[:, self.infectious[0]]
            dies_out = ~(levels > 0) if self._formula else levels <= 0
            if dies_out[-1]:
                self._refuse_a_missing_threshold(levels)
                return math.inf
            first_lasting = int(np.flatnonzero(dies_out).max(initial=-1)) + 1
            is_narrow = grid[1] - grid[0] < _AT_THE_FOLD * grid[0]
            if np.isnan(levels[first_lasting]) and not is_narrow:
                raise self.no_equilibrium_error(rows[first_lasting])
            if first_lasting == 0:
                return float(grid[0]) if is_narrow else 0.0
            grid = np.linspace(grid[first_lasting - 1], grid[first_lasting], _GRID_POINTS)
        return float(grid[0])

    def _refuse_a_missing_threshold(self, levels: Array) -> None:
        """`levels` are the endemic I at rising rates, and the last is not positive."""
        if self._formula:
            raise NotApplicableError(
                "endemic gives no positive I, even at B = 1e6; it must return the endemic "
                f"point, in the order {show(self.states)}."
            )
        if (levels > 0).any():
            raise NotApplicableError(
                f"the disease dies out at high values of {self.inputs[0]}, so the epidemic has "
                "no threshold. Call the transmission rate B, and give Game effects=."
            )

    def _has_a_dead_end(self, params: Params) -> bool:
        """Whether people enter a compartment that nobody leaves, as R in SIR."""
        y, u = self.trial_points()[0]
        routes = [
            route for route, flow in self._flows.items() if flow.at(y, u, params=params).any()
        ]
        return bool({target for _, target in routes} - {source for source, _ in routes})

    def trial_points(self) -> list[tuple[Array, Array]]:
        fractions = np.random.default_rng(0).dirichlet(np.ones(len(self.states) + 1), 6)[:, 1:]
        fractions[-2:, self.infectious[0]] *= (1e-2, 1e-6)
        rates = self._typical_rate * np.array([1.5, 1.02, 3, 20, 1.2, 2])
        inputs = self._inputs_for(rates, [1e-4, 1e-5, 1e-2, 1e-3, 2, 0.3])
        return list(zip(fractions, inputs, strict=True))

    def _inputs_for(self, rates: ArrayLike, others: ArrayLike = 0) -> Array:
        """Inputs with these transmission rates, whose other entries are shares of the rates."""
        shares = np.multiply.outer(others, 1 / np.sqrt(1 + np.arange(len(self.inputs))))
        shares[..., self.transmission or 0] = 1
        return np.asarray(rates)[..., None] * shares

    def _scale_trials(self) -> None:
        """Move the trial points to where the disease is endemic."""
        if self.transmission or len(self.inputs) > 1:
            self._typical_rate = self.threshold if 0 < self.threshold < math.inf else 1.0

    def _refuse_a_redundant_state(self, drift: ca.Function) -> None:
        states, inputs = map(np.array, zip(*self.trial_points(), strict=True))
        (rates,) = evaluate(drift, states, inputs)
        if (
            len(self.states) > 1
            and (np.abs(rates.sum(axis=1)) <= 1e-12 * np.abs(rates).sum(axis=1)).all()
        ):
            raise ValueError(
                f"states = {show(self.states)} always sum to 1, so one of them is redundant; "
                "leave one out, such as S, and write it as 1 minus the others."
            )

    def _check_endemic_point(self, drift: ca.Function) -> None:
        variables, inputs = drift.sx_in(), np.array([u for _, u in self.trial_points()])
        rates, both = drift(*variables), ca.vertcat(*variables)
        size = ca.fabs(jacobian(rates, both)) @ ca.fabs(both)
        points = self.endemic_points(inputs)
        drifts, sizes = evaluate(function("drift", variables, [rates, size]), points, inputs)
        wrong = (points[:, self.infectious[0]] > 0) & ~(np.abs(drifts) <= 1e-7 * sizes).all(axis=1)
        for row in np.flatnonzero(wrong):
            raise ValueError(
                f"endemic({show(_unwrapped(inputs[row]))}) = {show(points[row])} is not at rest: "
                f"dynamics gives {show(drifts[row])} there. Correct one of the two functions."
            )

    def _find_carriers(self, drift: ca.Function) -> list[int]:
        """Fill one compartment, then all that it feeds, and so on, and see whether I is reached."""
        size, (_, inputs) = len(self.states), self.trial_points()[0]
        filled = np.eye(size + 1, size, dtype=bool)
        for _ in range(size):
            filled |= evaluate(drift, filled / (size + 1), inputs)[0] > 1e-300
        *reaches, is_imported = filled[:, self.infectious[0]]
        return self.infectious if is_imported else np.flatnonzero(reaches).tolist()

    def _find_positive_states(self) -> tuple[int, ...]:
        """Those whose logarithm the storage takes. One that is found takes the carriers'."""
        if not self._storage:
            return tuple(self.carriers)
        fractions, inputs = self.trial_points()[0]
        emptied = self._storage.at(fractions - np.diag(fractions), inputs, params=self._params)
        return tuple(sorted({*self.infectious, *np.flatnonzero(~np.isfinite(emptied)).tolist()}))

    def __repr__(self) -> str:
        arguments = ", ".join(f"{name}={show(value)}" for name, value in self._params.items())
        return f"{type(self).__name__}({arguments})"


def _checked_names(states: object, inputs: object) -> tuple[tuple[str, ...], tuple[str, ...]]:
    compartments, controls = as_labels("states", states), as_labels("inputs", inputs)
    if "I" not in compartments:
        raise ValueError(
            f"states = {show(compartments)} lacks 'I'; list the compartments, and name the "
            "infectious so, as in states=['E', 'I', 'R']."
        )
    for name, labels in (("states", compartments), ("inputs", controls)):
        if not 1 <= len(labels) <= MAX_COMPARTMENTS:
            raise ValueError(f"{name} has {len(labels)} entries; pass 1 to {MAX_COMPARTMENTS}.")
    refuse_shared_names("signal", {"states": compartments, "inputs": controls})
    return compartments, controls


def _unwrapped(inputs: Array) -> Array | float:
    """For a message, an only input is a number."""
    return inputs if len(inputs) > 1 else float(inputs[0])


def log_distance(value: Numbers, reference: Numbers) -> Numbers:
    """h(a, â) = a − â − â ln(a/â): zero at a = â, and positive elsewhere."""
    return value - reference - reference * (np.log(value) - np.log(reference))
