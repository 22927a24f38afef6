"""An epidemic that is given as NumPy-style code, by a user or by a built-in model."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from types import MappingProxyType

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from epgcontrol.epidemics.base import EpidemicContract, Flows, IndexedRoute, net_rates
from epgcontrol.epidemics.inspection import (
    check_endemic_formula,
    find_carriers,
    refuse_a_redundant_state,
)
from epgcontrol.epidemics.threshold import find_threshold
from epgcontrol.epidemics.trial_points import inputs_with_transmission, spread_over_domain
from epgcontrol.support.aliases import Array, NumpyCode, Params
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
from epgcontrol.symbolic.expressions.building import function
from epgcontrol.symbolic.expressions.evaluation import evaluate
from epgcontrol.symbolic.tracing.entry_points import interruptible
from epgcontrol.symbolic.tracing.numeric_call import Point
from epgcontrol.symbolic.tracing.stand_ins import as_expression, is_traced, stand_in
from epgcontrol.symbolic.tracing.user_code import UserFunction, review_user_code

# The names of a flow's source and target. None is the compartment that is left out.
Route = tuple[str | None, str | None]

# The most states, and the most inputs, that an epidemic may have.
_MAX_NAMES = 24
# The errors that a user's code raises if it treats a number as a vector.
_NOT_A_VECTOR = (IndexError, TypeError, ValueError)
# Code is tried around this transmission rate, until the threshold is known.
_USUAL_RATE = 0.1
# A formula for the endemic point is needed to find the threshold, so it is tried at every scale.
_FORMULA_TRIAL_RATES = np.geomspace(1e4, 1e-4, 9)
# Its other inputs are then about this multiple of the transmission rate.
_FORMULA_TRIAL_SHARE = 1e-3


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
        self._set_names(states, inputs)
        # `checked_params` reads the names and shapes of the defaults, so they are set first.
        self._params = as_parameters(params)
        self._params = dict(self.checked_params(self._params))
        self._typical_rate = _USUAL_RATE
        self._flows: dict[IndexedRoute, UserFunction] = {}
        self._dynamics: UserFunction | None = None
        self._endemic_formula: UserFunction | None = None
        self._storage: UserFunction | None = None

        if endemic is not None:
            self._endemic_formula = self._traced_endemic_formula(endemic)
            self._move_trials_above_threshold()
        compiled_dynamics = self._trace_dynamics(dynamics)
        refuse_a_redundant_state(self, compiled_dynamics)
        self.carriers = find_carriers(self, compiled_dynamics)
        if storage is not None:
            self._move_trials_above_threshold()
            self._storage = self._traced_at_trial_points("storage", storage, size=1)

        codes = (self._dynamics, self._endemic_formula, self._storage, *self._flows.values())
        self.user_code = () if self.is_built_in else tuple(code for code in codes if code)
        review_user_code("This Epidemic", self.user_code)
        if self._endemic_formula:
            check_endemic_formula(self, compiled_dynamics)
        self.has_storage = storage is not None
        self.positive_states = self._find_positive_states()

    # What users call.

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
        return self._evaluate(self.rates_of, params, state=state, transmission=transmission)

    def endemic(self, transmission: ArrayLike, *, params: Params | None = None) -> Array:
        """Return the endemic point at constant inputs, in the order of `states`."""
        if not is_traced(transmission, *(params or {}).values()):
            self._require_an_endemic_point(transmission, params)
        return self._evaluate(self.endemic_of, params, transmission=transmission)

    def storage(
        self, state: ArrayLike, transmission: ArrayLike, *, params: Params | None = None
    ) -> float:
        """Return the epidemic's own storage U, at a state and at inputs with an endemic point."""
        self.endemic(transmission, params=params)  # It raises if there is none.
        return self._evaluate(self.storage_of, params, state=state, transmission=transmission)[0]

    def __repr__(self) -> str:
        arguments = ", ".join(f"{name}={show(value)}" for name, value in self._params.items())
        return f"{type(self).__name__}({arguments})"

    # What a built-in model may override.

    def checked_params(self, params: Params) -> Params:
        return as_parameters_like(params, self._params)

    def threshold_at(self, params: Params) -> float:
        """Return the `threshold` for these values of all the parameters."""
        return find_threshold(self, params, has_formula=self._endemic_formula is not None)

    # The rest of the contract.

    def trial_points(self) -> list[tuple[Array, Array]]:
        return spread_over_domain(self, self._typical_rate)

    def rates_of(self, y: ca.SX, u: ca.SX, params: Params) -> ca.SX:
        if self._dynamics:
            return self._dynamics(y, u, params=params)
        return net_rates(self.flows_of(y, u, params), len(self.states))

    def flows_of(self, y: ca.SX, u: ca.SX, params: Params) -> Flows:
        return {route: flow(y, u, params=params) for route, flow in self._flows.items()}

    def storage_of(self, y: ca.SX, u: ca.SX, params: Params) -> ca.SX:
        if self._storage:
            return self._storage(y, u, params=params)
        return super().storage_of(y, u, params)

    def endemic_of(self, u: ca.SX, params: Params, near: ArrayLike | None = None) -> ca.SX:
        if self._endemic_formula:
            return self._endemic_formula(u, params=params)
        return self.rest_of(u, params, near)

    def rest_of(self, u: ca.SX, params: Params, near: ArrayLike | None = None) -> ca.SX:
        if not self._endemic_formula:
            return super().rest_of(u, params, near)
        # A formula does not give the disease-free point, so that is found from the dynamics.
        return ca.if_else(
            self.is_endemic_of(u, params), self.endemic_of(u, params), super().rest_of(u, params)
        )

    def is_endemic_of(self, u: ca.SX, params: Params) -> ca.SX:
        has_positive_level = super().is_endemic_of(u, params)
        threshold = self._formula_threshold(params)
        if threshold is None:
            return has_positive_level
        return ca.logic_and(has_positive_level, u > threshold)

    def levels_at(self, inputs: Array, params: Params | None = None) -> Array:
        levels = super().levels_at(inputs, params)
        threshold = self._formula_threshold(params)
        if threshold is None:
            return levels
        return np.where(np.reshape(inputs, (len(levels), -1)) > threshold, levels, 0.0)

    def endemic_points(self, inputs: Array, params: Params | None = None) -> Array:
        if not self._endemic_formula:
            return super().endemic_points(inputs, params)
        # A formula need have no value below the threshold, so its NaN is no failure.
        _, points = self.endemic_points_or_nan(inputs, params)
        return points

    def endemic_points_or_nan(self, inputs: Array, params: Params | None) -> tuple[Array, Array]:
        if self._endemic_formula:
            rows = np.reshape(inputs, (-1, len(self.inputs)))
            return rows, self._endemic_formula.at(rows, params=params or self._params)
        rows, points = super().endemic_points_or_nan(inputs, params)
        # If people never leave some compartment, the disease burns out. The solver then has no
        # isolated root to find, so its NaN is no failure.
        if np.isnan(points).any() and self._has_a_dead_end(params or self._params):
            return rows, np.zeros_like(points)
        return rows, points

    def checked_threshold(self, params: Params | None) -> float | None:
        if self._endemic_formula or self.inputs != ("B",):
            return None
        return self.cached_threshold_at(params)

    def _formula_threshold(self, params: Params | None) -> float | None:
        """Return the threshold if the endemic point is a formula in one input; otherwise None.

        Callers ignore the formula below it, since far below, its I may turn positive again.
        """
        if not self._endemic_formula or len(self.inputs) > 1:
            return None
        return self.cached_threshold_at(params)

    def cached_threshold_at(self, params: Params | None) -> float:
        """Return `threshold_at` these parameters, without a new search if they are the defaults."""
        if not params or all(params[name] is default for name, default in self._params.items()):
            return self.threshold
        return self.threshold_at(params)

    def _has_a_dead_end(self, params: Params) -> bool:
        """Say whether people enter a compartment that nobody leaves, as R in SIR."""
        y, u = self.trial_points()[0]
        routes = [
            route for route, flow in self._flows.items() if flow.at(y, u, params=params).any()
        ]
        sources = {source for source, _ in routes}
        targets = {target for _, target in routes}
        return not targets <= sources

    # The steps of a user's call.

    def _overridden_params(self, overrides: Params | None) -> Params:
        refuse_unknown("parameter", overrides or {}, self._params)
        params = {**self._params, **(overrides or {})}
        return params if is_traced(*params.values()) else self.checked_params(params)

    def _require_an_endemic_point(self, transmission: ArrayLike, overrides: Params | None) -> None:
        ordered = in_order_of(self.inputs, "transmission", transmission)
        params = self._overridden_params(overrides)
        inputs = as_vector("transmission", ordered, len(self.inputs))
        if self.levels_at(inputs, params).any():
            return
        fix = "inputs under which the disease lasts"
        if self.inputs == ("B",):
            fix = f"a rate above the threshold {show(self.threshold_at(params))}"
        if self._has_a_dead_end(params):
            fix = "flows by which people leave every compartment, as births would make them"
        raise ValueError(f"transmission = {show(transmission)} has no endemic point; pass {fix}.")

    def _evaluate(
        self, build: Callable[..., ca.SX], overrides: Params | None, **arguments: ArrayLike
    ) -> Array:
        """Apply a method `…_of` to a user's arguments, which are numbers or part of a trace."""
        labels_by_argument = {"state": self.states, "transmission": self.inputs}
        expressions = []
        for name, value in arguments.items():
            labels = labels_by_argument[name]
            expressions.append(as_expression(name, in_order_of(labels, name, value), len(labels)))
        params = self._overridden_params(overrides)
        param_expressions = {name: as_expression(name, value) for name, value in params.items()}
        result = build(*expressions, param_expressions)
        if ca.symvar(result):
            return stand_in(result, (result.numel(),))
        (values,) = evaluate(function("value", [ca.SX.sym("unused")], [result]), 0)
        if not np.isfinite(values).all():
            raise ValueError(
                f"the epidemic has no finite value at {show(arguments)}; pass positive fractions."
            )
        return values

    # The steps of construction.

    def _set_names(self, states: Sequence[str], inputs: Sequence[str]) -> None:
        self.states = as_labels("states", states)
        self.inputs = as_labels("inputs", inputs)
        _check_names(self.states, self.inputs)
        self.groups = [slice(0, len(self.states))]
        self.sizes = np.ones(1)
        self.overall_weights = {}
        self.infectious = [self.states.index("I")]
        self.transmission = [self.inputs.index("B")] if "B" in self.inputs else []

    def _trace_dynamics(self, dynamics: NumpyCode | Mapping[Route, NumpyCode]) -> ca.Function:
        """Take in the flows or the one function, and return f(y, u) at the default parameters."""
        if isinstance(dynamics, Mapping):
            for route, flow in dynamics.items():
                traced = self._traced_at_trial_points(f"dynamics[{route}]", flow, size=1)
                self._flows[_indexed(route, self.states)] = traced
        else:
            self._dynamics = self._traced_at_trial_points("dynamics", dynamics, len(self.states))
        y = ca.SX.sym("y", len(self.states))
        u = ca.SX.sym("u", len(self.inputs))
        return function("dynamics", [y, u], [self.rates_of(y, u, self._params)])

    def _traced_endemic_formula(self, code: NumpyCode) -> UserFunction:
        points = [
            (inputs_with_transmission(self, rate, _FORMULA_TRIAL_SHARE),)
            for rate in _FORMULA_TRIAL_RATES
        ]
        return self._traced("endemic", code, points, len(self.states))

    def _traced_at_trial_points(self, name: str, code: NumpyCode, size: int) -> UserFunction:
        """Trace a function of the state and the inputs, which returns `size` numbers."""
        labels = self.states if size == len(self.states) else ()
        return self._traced(name, code, self.trial_points(), size, labels)

    def _traced(
        self,
        name: str,
        code: NumpyCode,
        points: Sequence[tuple[Array, ...]],
        size: int,
        labels: Sequence[str] = (),
    ) -> UserFunction:
        """Trace code whose last argument is the inputs, and verify it at the `points`.

        An only input is passed as a number. Code that indexes or unpacks it gets a vector instead.
        """
        if len(self.inputs) == 1:
            with_numbers: list[Point] = [(*others, float(u[0])) for *others, u in points]
            try:
                return UserFunction(name, code, with_numbers, size, self._params, labels=labels)
            except ValueError as error:
                if not isinstance(error.__cause__, _NOT_A_VECTOR):
                    raise
        return UserFunction(name, code, points, size, self._params, labels=labels)

    def _move_trials_above_threshold(self) -> None:
        """Move the trial points to where the disease is endemic.

        An only input that is not called B may have no threshold, so its points stay as they are.
        """
        if self.transmission or len(self.inputs) > 1:
            self._typical_rate = self.threshold if 0 < self.threshold < math.inf else 1.0

    def _find_positive_states(self) -> tuple[int, ...]:
        """Return the indices of the compartments whose logarithm the storage takes."""
        if not self._storage:  # A storage that is searched for takes those of the carriers.
            return tuple(self.carriers)
        state, inputs = self.trial_points()[0]
        with_one_emptied = state - np.diag(state)
        storages = self._storage.at(with_one_emptied, inputs, params=self._params)
        singular = np.flatnonzero(~np.isfinite(storages)).tolist()
        return tuple(sorted({*self.infectious, *singular}))


def _check_names(states: tuple[str, ...], inputs: tuple[str, ...]) -> None:
    if "I" not in states:
        raise ValueError(
            f"states = {show(states)} lacks 'I'; list the compartments, and name the "
            "infectious so, as in states=['E', 'I', 'R']."
        )
    names_by_argument = {"states": states, "inputs": inputs}
    for argument, names in names_by_argument.items():
        if not 1 <= len(names) <= _MAX_NAMES:
            raise ValueError(f"{argument} has {len(names)} entries; pass 1 to {_MAX_NAMES}.")
    refuse_shared_names("signal", names_by_argument)


def _indexed(route: Route, states: tuple[str, ...]) -> IndexedRoute:
    """Check a key of the flows, and number its two ends. The compartment left out comes last."""
    if not isinstance(route, tuple) or len(route) != 2 or route[0] == route[1]:
        raise ValueError(f"dynamics has the key {route!r}; use pairs (source, target).")
    refuse_unknown("compartment", [end for end in route if end is not None], states)
    source, target = route
    compartments = [*states, None]
    return compartments.index(source), compartments.index(target)
