"""What every epidemic provides: dy/dt = f(y, u), its endemic point ŷ(u), and a storage U(y; u).

The *state* y holds the compartments, as fractions of the population. One compartment, such as S, is
*left out*, because it is 1 less the others. The *input* u is what behaviour sets: the transmission
rate B, and perhaps more. A *state of rest*, or equilibrium, is a y with f(y, u) = 0. The *endemic
point* ŷ(u) is the one with the highest I. That I is the *endemic level*, and the *threshold* is the
B at and below which it is zero. The *storage* U is a Lyapunov function for constant u: zero at ŷ,
positive elsewhere, and never rising. An epidemic states f, and all else can be found from that; a
closed form is a shortcut.

To add a built-in epidemic
--------------------------
Copy seirs.py, which has only steps 1 to 3, or sis.py, which has them all.

1. Subclass `Epidemic`, of custom.py, which fills in this contract. Set ``is_built_in = True``.
2. In ``__init__``, pass it the states, one of which is called "I", the parameters, and the flows
   ``{(source, target): flow}``. None is the compartment left out. A flow is NumPy-style code,
   ``flow(y, B)`` or ``flow(y, B, params)``. It must be 0 or more, and vanish as its source empties;
   nothing checks that of a built-in model. It must read each parameter from `params`, so that a
   user can override it. `Groups` needs the new infections in the form B S I.
3. Override `checked_params`, to refuse values that cannot occur.
4. If the endemic point has a closed form, pass ``endemic=``, and override `threshold_at`.
5. If a storage is known, pass ``storage=``. If it meets the conditions under `is_proven` below, set
   that, override `disease_free_storage_of`, and add the proof to tests/test_proofs.py.
6. Export the class in epgcontrol/__init__.py, and list it in docs/api.md. Its docstring needs an
   example. Its tests go in tests/epidemics/.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from epgcontrol.epidemics.rest import RestSolver, Tangent
from epgcontrol.support.aliases import Array, Params
from epgcontrol.support.errors import NotApplicableError, SolverError
from epgcontrol.support.immutable import SetOnce
from epgcontrol.support.text import show
from epgcontrol.symbolic.expressions.building import column, function, jacobian, stack
from epgcontrol.symbolic.expressions.evaluation import evaluate
from epgcontrol.symbolic.systems.model import packed_size, unpack_parameters
from epgcontrol.symbolic.tracing.user_code import UserCode

# The indices of a flow's source and target. The compartments left out follow the states.
IndexedRoute = tuple[int, int]
Flows = dict[IndexedRoute, ca.SX]

# A transmission rate within this relative distance of the threshold may count as on either side.
THRESHOLD_TOLERANCE = 1e-6
# A state's fractions may sum to this much more than 1, by rounding.
_SUM_TOLERANCE = 1e-9
# Below these sizes, which are close to underflow, the disease is absent and a compartment is empty.
_LEAST_INFECTED = 1e-270
_LEAST_POSITIVE = 1e-280
# One of the `positive_states` that is given as empty starts at this times the largest carrier.
_SEED_SHARE = 1e-9
# For more endemic points than this, it pays to start each from a linear prediction, the `Tangent`.
_MANY_POINTS = 32
# Two endemic levels are distinct if they differ by more than these two tolerances together.
_LEVEL_RELATIVE_TOLERANCE = 1e-4
_LEVEL_ABSOLUTE_TOLERANCE = 1e-9


class _Symbols(NamedTuple):
    """Symbols for the state, the inputs and the parameters, both as a vector and by name."""

    y: ca.SX
    u: ca.SX
    packed_params: ca.SX
    params: Params


class EpidemicContract(SetOnce, ABC):
    """All that the package asks of an epidemic.

    A method named `…_of` builds a CasADi expression. The others work in numbers: their `inputs`
    have a row for each case, and ``params=None`` means the defaults.

    Attributes
    ----------
    states, inputs : tuple of str
        The names of the entries of y and of u.
    groups : list of slice
        Where each group's states lie in y. One population is one group.
    sizes : ndarray
        Each group's share of everybody.
    infectious : list of int
        The index in y of each group's I.
    transmission : list of int
        The index in u of each input that is a group's B.
    carriers : list of int
        The indices of the compartments from which the disease can spread or return, as E and I.
    positive_states : tuple of int
        The indices of the compartments that cannot be zero, since their logarithms are taken.
    overall_weights : mapping
        For a compartment's name, the weights on y that sum it over the groups. Empty for one
        population.
    user_code : tuple of UserCode
        The functions that a user wrote, which must be verified and watched.
    has_storage : bool
        Whether `storage_of` gives U.
    is_proven : bool
        Whether U is proven to be a storage, below the threshold too. U must then be a sum of one
        convex term for each compartment. For a given I, it must be least when the other
        compartments stand in the proportions that they have at ŷ.
    """

    states: tuple[str, ...]
    inputs: tuple[str, ...]
    groups: list[slice]
    sizes: Array
    infectious: list[int]
    transmission: list[int]
    carriers: list[int]
    positive_states: tuple[int, ...]
    overall_weights: Mapping[str, Array]
    user_code: tuple[UserCode, ...]
    has_storage: bool = False
    is_proven = False

    # What an epidemic must state.

    @property
    @abstractmethod
    def params(self) -> Params:
        """The default values of the parameters, read-only."""

    @abstractmethod
    def checked_params(self, params: Params) -> Params:
        """Return a clean value for each parameter, and raise ValueError if one cannot occur."""

    @abstractmethod
    def rates_of(self, y: ca.SX, u: ca.SX, params: Params) -> ca.SX:
        """Return dy/dt = f(y, u)."""

    @abstractmethod
    def trial_points(self) -> list[tuple[Array, Array]]:
        """Return pairs of a state and inputs from across the domain, to verify a user's code at."""

    # What it may state as well.

    def flows_of(self, y: ca.SX, u: ca.SX, params: Params) -> Flows:
        """Return the flows between compartments, or none if only their sum f is known."""
        return {}

    def storage_of(self, y: ca.SX, u: ca.SX, params: Params) -> ca.SX:
        """Return U(y; u), if the epidemic `has_storage`."""
        raise NotApplicableError(
            "the epidemic has no storage of its own; find_storage(game) finds one for the inputs "
            "that a game reaches."
        )

    def disease_free_storage_of(self, y: ca.SX, u: ca.SX, params: Params) -> ca.SX | None:
        """Return U for inputs under which the disease dies out, or None if it is not known.

        It is the storage of `storage_of`, with the disease-free point in the place of ŷ.
        """
        return None

    # The endemic point. It is found from f, unless a subclass has a closed form.

    def rest_of(self, u: ca.SX, params: Params, near: ArrayLike | None = None) -> ca.SX:
        """Return ŷ(u), or the disease-free point where the disease dies out.

        The expression is quickest for inputs close to `near`, if the `params` are the defaults.
        """
        if near is None:
            return self._rest_from(column(self._solver.high_start), u, params)
        rest, rest_by_inputs = evaluate(self._rest_and_jacobian, np.ravel(near))
        tangent = Tangent(column(near), column(rest), column(rest_by_inputs))
        start = self._solver.predicted_start(u, tangent)
        if self._are_defaults(params):
            return self._solver_for_defaults(start, u)
        return self._rest_from(start, u, params)

    def endemic_of(self, u: ca.SX, params: Params, near: ArrayLike | None = None) -> ca.SX:
        """Return ŷ(u). Where the disease dies out, all that is promised is an I of 0 or less."""
        return self.rest_of(u, params, near)

    def is_endemic_of(self, u: ca.SX, params: Params) -> ca.SX:
        """Return 1 if the disease lasts under the inputs u, and 0 if it dies out."""
        return ca.sum1(self.endemic_of(u, params)[self.infectious]) > 0

    def endemic_points(self, inputs: Array, params: Params | None = None) -> Array:
        """Return a row ŷ for each row of inputs, or for each value of the only input."""
        rows, points = self.endemic_points_or_nan(inputs, params)
        has_failed = np.isnan(points).any(axis=1) & np.isfinite(rows).all(axis=1)
        if has_failed.any():
            raise self.no_equilibrium_error(rows[has_failed.argmax()])
        self._refuse_a_missed_endemic_point(rows, points, params)
        return points

    def checked_threshold(self, params: Params | None) -> float | None:
        """Return a threshold against which to check the endemic points from Newton's method.

        It is None unless B is the only input, and a `GrowthScan` has confirmed the threshold.
        """
        return None

    def endemic_points_or_nan(self, inputs: Array, params: Params | None) -> tuple[Array, Array]:
        """Return the inputs as rows, and ŷ for each, which is NaN where none is found."""
        rows = np.reshape(inputs, (-1, len(self.inputs)))
        if params is None and len(rows) > _MANY_POINTS:
            points = self._continued_from_mean(rows)
            if points is not None:
                return rows, points
        (points,) = evaluate(self._endemic_function, rows, self._packed(params))
        return rows, points

    def levels_at(self, inputs: Array, params: Params | None = None) -> Array:
        """Return each group's endemic I, or 0 where it dies out, in rows like `endemic_points`."""
        return np.fmax(self.endemic_points(inputs, params)[:, self.infectious], 0)

    def spectral_abscissa_at(self, inputs: Array) -> Array:
        """Return the largest real part of an eigenvalue of ∂f/∂y at each ŷ. Above 0, ŷ repels."""
        y, u, _, _ = self._symbols()
        rates_by_state = function(
            "jacobian", [y, u], [jacobian(self.rates_of(y, u, self.params), y)]
        )
        (entries,) = evaluate(rates_by_state, self.endemic_points(inputs), inputs)
        jacobians = entries.reshape(len(entries), y.numel(), -1)
        return np.linalg.eigvals(jacobians).real.max(axis=1)

    def highest_equilibria(self, inputs: Array, params: Params | None = None) -> Array:
        """Return the states of rest with the highest I, from f alone; NaN where none is found."""
        return self._solver.highest(self._with_params_appended(inputs, params))

    def lowest_stable_equilibria(self, inputs: Array, params: Params | None = None) -> Array:
        """Return the attracting states of rest with the lowest I, which may be 0; NaN if none."""
        return self._solver.lowest(self._with_params_appended(inputs, params))

    def is_bistable_at(self, inputs: Array, params: Params | None = None) -> Array:
        """Say for each row of inputs whether a second state of rest attracts, below ŷ."""
        if self.is_proven:
            return np.zeros(len(inputs), dtype=bool)
        highest = self.highest_equilibria(inputs, params) @ self.prevalence
        lowest = self.lowest_stable_equilibria(inputs, params) @ self.prevalence
        return _is_clearly_above(highest, lowest)

    def no_equilibrium_error(self, inputs: Array) -> SolverError:
        """Return the error for inputs at which `endemic_points_or_nan` gives NaN."""
        return SolverError(
            f"found no state at which the epidemic rests for {self.show_inputs(inputs)}. Let every "
            "flow be 0 or more and vanish as its source empties, and let people leave every "
            "compartment. If they do, smooth any kink in them, or pass endemic= to Epidemic."
        )

    # What follows from the names and the flows.

    def show_inputs(self, inputs: Array) -> str:
        """Return one vector of inputs with their names, for a message."""
        return show(dict(zip(self.inputs, inputs, strict=True)))

    @cached_property
    def prevalence(self) -> Array:
        """The weights on the states that give I for everybody."""
        return self.sizes @ np.eye(len(self.states))[self.infectious]

    def infection_routes(self, flows: Flows) -> list[IndexedRoute]:
        """Return the routes by which people fall ill: from outside the carriers into them."""
        return [
            (source, target)
            for source, target in flows
            if target in self.carriers and source not in self.carriers
        ]

    def without_transmission_of(self, u: ca.SX) -> ca.SX:
        """Return the inputs with each B set to 0. If none is called B, the first stands for it."""
        no_transmission = ca.SX(u)
        no_transmission[self.transmission or [0]] = 0
        return no_transmission

    def incidence_of(self, y: ca.SX, u: ca.SX, params: Params) -> ca.SX:
        """Return the new infections a day in each group, per person of that group."""
        flows = self.flows_of(y, u, params)
        if flows:
            gains = ca.SX.zeros(y.numel())
            for source, target in self.infection_routes(flows):
                gains[target] += flows[source, target]
        else:
            # Without flows, infections are what a compartment gains through transmission.
            no_transmission = self.without_transmission_of(u)
            difference = self.rates_of(y, u, params) - self.rates_of(y, no_transmission, params)
            gains = ca.fmax(difference, 0)
        return stack([ca.sum1(gains[group]) for group in self.groups])

    def totals(self, states: Array) -> Array:
        """Return the sum of each group's compartments, for one state or for rows of them."""
        return np.add.reduceat(states, [group.start for group in self.groups], axis=-1)

    def checked_state(self, state: Array) -> Array:
        """Raise if the state cannot occur. Otherwise return it, changed in place if need be.

        Each of the `positive_states` that is empty gets a tiny value, so that it has a logarithm.
        """
        for name, value in zip(self.states, state, strict=True):
            if value < 0:
                raise ValueError(
                    f"{name} = {show(value)} is negative; pass a fraction from 0 to 1."
                )
        for group, total in zip(self.groups, self.totals(state), strict=True):
            if total > 1 + _SUM_TOLERANCE:
                raise ValueError(
                    f"{' + '.join(self.states[group])} = {show(total)} exceeds 1; "
                    "pass fractions of the population, not counts."
                )
        infected = state[self.carriers].max()
        if not infected >= _LEAST_INFECTED:
            first = self.infectious[0]
            raise ValueError(
                f"{self.states[first]} = {show(state[first])} must be positive; start it small, "
                "such as at 1e-6."
            )
        for index in self.positive_states:
            if state[index] < _LEAST_POSITIVE:
                state[index] = _SEED_SHARE * infected
        return state

    # How the endemic point is computed.

    def _refuse_a_missed_endemic_point(
        self, rows: Array, points: Array, params: Params | None
    ) -> None:
        """Raise if a point is free of the disease, although its input is above the threshold."""
        disease_free_inputs = rows[points[:, self.infectious[0]] == 0]
        if not len(disease_free_inputs):
            return
        threshold = self.checked_threshold(params)
        rate = disease_free_inputs.max()
        # The check is skipped for None, and for 0, which says that the disease lasts at every rate.
        if threshold and rate > threshold * (1 + THRESHOLD_TOLERANCE):
            raise SolverError(
                f"the disease can last at B = {show(rate)}, above the threshold {show(threshold)}, "
                "but Newton's method passed over that endemic point. That happens near the fold "
                "of a backward bifurcation, if a flow also speeds up abruptly at some I. Keep "
                "every B above the rate at which a small outbreak grows, or pass endemic= to "
                "Epidemic."
            )

    def _rest_from(self, start: ca.SX, u: ca.SX, params: Params) -> ca.SX:
        """Build the state of rest that Newton's method reaches from the state `start`."""
        values = [column(params[name]) for name in self.params]
        return self._solver(start, stack([u, *values]))

    def _continued_from_mean(self, rows: Array) -> Array | None:
        """Return ŷ for each row of inputs, starting from a linear prediction about their mean.

        Return None if a check finds a state of rest with a higher I than the one reached so.
        """
        mean = np.nan_to_num(rows).mean(axis=0)
        rest, rest_by_inputs = evaluate(self._rest_and_jacobian, mean)
        (points,) = evaluate(self._rest_from_tangent, rows, mean, rest, rest_by_inputs)
        # The prediction is used up to twice the endemic level at the mean. The highest point in
        # that range is solved again from the high start, to see if a higher state of rest exists.
        levels = points @ self.prevalence
        farthest = np.where(levels <= 2 * rest @ self.prevalence, levels, 0).argmax()
        (highest,) = evaluate(self._endemic_function, rows[farthest], self._packed(None))
        if _is_clearly_above(highest @ self.prevalence, levels[farthest]):
            return None
        return points

    def _are_defaults(self, params: Params) -> bool:
        return all(
            not isinstance(params[name], ca.SX) and np.array_equal(params[name], default)
            for name, default in self.params.items()
        )

    def _packed(self, params: Params | None) -> Array:
        """Return the parameters as one vector."""
        defaults = self.params
        chosen = params or defaults
        return np.concatenate([[], *(chosen[name] for name in defaults)], axis=None)

    def _with_params_appended(self, inputs: Array, params: Params | None) -> Array:
        return np.hstack([inputs, np.tile(self._packed(params), (len(inputs), 1))])

    def _symbols(self) -> _Symbols:
        packed_params = ca.SX.sym("p", packed_size(self.params))
        return _Symbols(
            y=ca.SX.sym("y", len(self.states)),
            u=ca.SX.sym("u", len(self.inputs)),
            packed_params=packed_params,
            params=unpack_parameters(packed_params, self.params),
        )

    @cached_property
    def _solver(self) -> RestSolver:
        y, u, packed_params, params = self._symbols()
        rates = self.rates_of(y, u, params)
        data = ca.vertcat(u, packed_params)
        return RestSolver(y, data, rates, self.infectious, self.carriers, self.groups)

    @cached_property
    def _solver_for_defaults(self) -> RestSolver:
        """A quicker solver, for a mechanism's law, which runs it at every step of a simulation.

        Its parameters are numbers, so the terms of those that are zero drop out.
        """
        y, u, _, _ = self._symbols()
        rates = self.rates_of(y, u, self.params)
        return RestSolver(y, u, rates, self.infectious, self.carriers, self.groups)

    @cached_property
    def _endemic_function(self) -> ca.Function:
        _, u, packed_params, params = self._symbols()
        return function("endemic", [u, packed_params], [self.endemic_of(u, params)])

    @cached_property
    def _rest_and_jacobian(self) -> ca.Function:
        u = ca.SX.sym("u", len(self.inputs))
        rest = self.rest_of(u, self.params)
        return function("tangent", [u], [rest, jacobian(rest, u)])

    @cached_property
    def _rest_from_tangent(self) -> ca.Function:
        u = ca.SX.sym("u", len(self.inputs))
        tangent = Tangent(
            inputs=ca.SX.sym("near", len(self.inputs)),
            rest=ca.SX.sym("rest", len(self.states)),
            jacobian=ca.SX.sym("jacobian", len(self.states) * len(self.inputs)),
        )
        start = self._solver.predicted_start(u, tangent)
        return function("nearby", [u, *tangent], [self._rest_from(start, u, self.params)])

    def __getstate__(self) -> dict[str, object]:
        compiled = (
            "_solver",
            "_solver_for_defaults",
            "_endemic_function",
            "_rest_and_jacobian",
            "_rest_from_tangent",
        )
        return {name: value for name, value in vars(self).items() if name not in compiled}


def _is_clearly_above(levels: Array, others: Array) -> Array:
    return levels - others > _LEVEL_RELATIVE_TOLERANCE * levels + _LEVEL_ABSOLUTE_TOLERANCE


def net_rates(flows: Flows, size: int) -> ca.SX:
    """Return inflow less outflow for the `size` states. Higher indices are those left out."""
    last_index = max([size, *(max(route) for route in flows)])
    rates = [ca.SX(0)] * (last_index + 1)
    for (source, target), flow in flows.items():
        rates[source] = rates[source] - flow
        rates[target] = rates[target] + flow
    return stack(rates[:size])
