"""What every epidemic provides: dy/dt = f(y, u), its endemic point ŷ(u), and a storage U(y; u).

The state y holds the compartments. The input u is what behaviour sets: the transmission rate B, and
perhaps more. An epidemic states f, and all else can be found from that; a closed form is a
shortcut. Where the epidemic can rest at several states, ŷ is the one with the highest I.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import cached_property

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from epgcontrol.epidemics.rest import RestSolver, high_start
from epgcontrol.support.aliases import Array, Params
from epgcontrol.support.errors import NotApplicableError, SolverError
from epgcontrol.support.immutable import SetOnce
from epgcontrol.support.text import show
from epgcontrol.symbolic.expressions.building import column, function, jacobian, stack
from epgcontrol.symbolic.expressions.evaluation import evaluate
from epgcontrol.symbolic.systems.model import unpack_parameters
from epgcontrol.symbolic.tracing.user_code import UserCode

Flows = dict[tuple[int, int], ca.SX]

# A compartment that is carried as a logarithm, and given as empty, starts at this share of I.
_SEED = 1e-9
# So many endemic points repay a tangent to start from.
_MANY = 32
# Two endemic levels are different ones if they are further apart than this share, plus this much.
_DISTINCT_SHARE = 1e-4
_DISTINCT_LEVEL = 1e-9


class EpidemicContract(SetOnce, ABC):
    """All that the package asks of an epidemic. A method named `…_of` builds an expression.

    Each of the `groups` is a range of the `states`, which leaves out one compartment, and has one
    of the `sizes`. `infectious` are the places of the groups' I, and `transmission` those of their
    B among the `inputs`. `carriers` are the compartments from which the disease can spread or
    return, and `positive_states` those that cannot be zero. `overall` has the weights that sum a
    compartment over the groups, if there are several.

    `is_proven` vouches for the storage, below the threshold too. That is then a convex sum of one
    term for each compartment, least for a given I when the others stand in their resting
    proportions.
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

    @property
    @abstractmethod
    def params(self) -> Params:
        """The default values of the parameters, read-only."""

    @abstractmethod
    def checked_params(self, params: Params) -> Params:
        """A clean value for each parameter; raises if one cannot occur."""

    @abstractmethod
    def rates_of(self, y: ca.SX, u: ca.SX, params: Params) -> ca.SX:
        """f."""

    def flows_of(self, y: ca.SX, u: ca.SX, params: Params) -> Flows:
        """The flows by source and target, if known. The compartments left out come last."""
        return {}

    def storage_of(self, y: ca.SX, u: ca.SX, params: Params) -> ca.SX:
        """U, if the epidemic `has_storage`."""
        raise NotApplicableError(
            "the epidemic has no storage of its own; find_storage(game) finds one for the inputs "
            "that a game reaches."
        )

    def disease_free_storage_of(self, y: ca.SX, u: ca.SX, params: Params) -> ca.SX | None:
        """U where the disease dies out, if known: the same, about the disease-free point."""
        return None

    @abstractmethod
    def trial_points(self) -> list[tuple[Array, Array]]:
        """States and inputs from across the domain, at which to verify a user's code."""

    def rest_of(self, u: ca.SX, params: Params, near: ArrayLike | None = None) -> ca.SX:
        """ŷ, and the disease-free point where the disease dies out.

        It is quickest for inputs `near` the given ones, if the `params` are the defaults.
        """
        if near is None:
            return self._rest_from(column(high_start(self.infectious, self.groups)), u, params)
        tangent = map(column, (near, *evaluate(self._tangent, np.ravel(near))))
        return self._rest_from(self._predicted(u, *tangent), u, params)

    def _rest_from(self, start: ca.SX, u: ca.SX, params: Params) -> ca.SX:
        return self._root(start, stack([u, *(column(params[name]) for name in self.params)]))

    def _predicted(self, u: ca.SX, near: ca.SX, rest: ca.SX, slopes: ca.SX) -> ca.SX:
        """A start from the tangent at `near`, if that is to be trusted."""
        step = ca.reshape(slopes, rest.numel(), -1) @ (u - near)
        is_close = ca.logic_all(
            ca.vertcat(-step <= rest / 2, step <= rest, rest[self.infectious] > 0)
        )
        return ca.if_else(is_close, rest + step, column(high_start(self.infectious, self.groups)))

    def endemic_of(self, u: ca.SX, params: Params, near: ArrayLike | None = None) -> ca.SX:
        """ŷ. Where the disease dies out, its I is not positive."""
        return self.rest_of(u, params, near)

    def is_endemic_of(self, u: ca.SX, params: Params) -> ca.SX:
        """Whether there is an endemic point."""
        return ca.sum1(self.endemic_of(u, params)[self.infectious]) > 0

    def endemic_points(self, inputs: Array, params: Params | None = None) -> Array:
        """ŷ in numbers, with a row for each row of inputs, or each value of the one input."""
        rows, points = self.endemic_points_or_nan(inputs, params)
        for row in np.flatnonzero(np.isnan(points).any(axis=1) & np.isfinite(rows).all(axis=1)):
            raise self.no_equilibrium_error(rows[row])
        return points

    def endemic_points_or_nan(self, inputs: Array, params: Params | None) -> tuple[Array, Array]:
        """The inputs in rows, and ŷ for each, which is NaN where there is none."""
        rows = np.reshape(inputs, (-1, len(self.inputs)))
        if params is None and len(rows) > _MANY:
            points = self._continued_from_middle(rows)
            if points is not None:
                return rows, points
        return rows, evaluate(self._endemic, rows, self._values(params))[0]

    def _continued_from_middle(self, rows: Array) -> Array | None:
        """ŷ from the tangent at the mean input, unless that is seen to miss a higher branch."""
        middle = np.nan_to_num(rows).mean(axis=0)
        rest, tangent = evaluate(self._tangent, middle)
        (points,) = evaluate(self._nearby, rows, middle, rest, tangent)
        # The tangent is followed up to twice the level, and a higher branch would show at that end.
        levels = points @ self.prevalence
        farthest = np.where(levels <= 2 * rest @ self.prevalence, levels, 0).argmax()
        (highest,) = evaluate(self._endemic, rows[farthest], self._values(None))
        return None if _is_above(highest @ self.prevalence, levels[farthest]) else points

    def highest_equilibria(self, inputs: Array, params: Params | None = None) -> Array:
        """For rows of inputs, the rest with the highest I, from f alone; NaN if none is found."""
        return self._root.highest(self._data(inputs, params))

    def lowest_stable_equilibria(self, inputs: Array, params: Params | None = None) -> Array:
        """Likewise, the rest that attracts with the lowest I. It may be free of the disease."""
        return self._root.lowest(self._data(inputs, params))

    def is_bistable_at(self, inputs: Array, params: Params | None = None) -> Array:
        """For rows of inputs, whether the epidemic has a second state of rest, below ŷ."""
        if self.is_proven:
            return np.zeros(len(inputs), dtype=bool)
        highest = self.highest_equilibria(inputs, params) @ self.prevalence
        lowest = self.lowest_stable_equilibria(inputs, params) @ self.prevalence
        return _is_above(highest, lowest)

    def _data(self, inputs: Array, params: Params | None) -> Array:
        """Rows of inputs, each followed by the parameters."""
        return np.hstack([inputs, np.tile(self._values(params), (len(inputs), 1))])

    def _values(self, params: Params | None) -> Array:
        """The parameters as one vector."""
        defaults = self.params
        return np.concatenate([[], *((params or defaults)[name] for name in defaults)], axis=None)

    def no_equilibrium_error(self, inputs: Array) -> SolverError:
        """The error for inputs at which `endemic_points_or_nan` gives NaN."""
        return SolverError(
            f"found no state at which the epidemic rests for {self.show_inputs(inputs)}. Let every "
            "flow be 0 or more and vanish as its source empties, and let people leave every "
            "compartment. If they do, smooth any kink in them, or pass endemic= to Epidemic."
        )

    def show_inputs(self, inputs: Array) -> str:
        """For a message."""
        return show(dict(zip(self.inputs, inputs, strict=True)))

    @cached_property
    def prevalence(self) -> Array:
        """The weights on the states that give I for everybody."""
        return self.sizes @ np.eye(len(self.states))[self.infectious]

    def levels_at(self, inputs: Array, params: Params | None = None) -> Array:
        """The endemic I of each group, in rows like `endemic_points`; 0 where it dies out."""
        return np.fmax(self.endemic_points(inputs, params)[:, self.infectious], 0)

    def spectral_abscissa_at(self, inputs: Array) -> Array:
        """For rows of inputs, how fast a deviation from the endemic point can grow."""
        y, u, *_ = self._symbols()
        slopes = function("slopes", [y, u], [jacobian(self.rates_of(y, u, self.params), y)])
        (flat,) = evaluate(slopes, self.endemic_points(inputs), inputs)
        return np.linalg.eigvals(flat.reshape(len(flat), y.numel(), -1)).real.max(axis=1)

    def infection_routes(self, flows: Flows) -> list[tuple[int, int]]:
        """The routes by which people fall ill."""
        return [(s, t) for s, t in flows if t in self.carriers and s not in self.carriers]

    def incidence_of(self, y: ca.SX, u: ca.SX, params: Params) -> ca.SX:
        """New infections a day, per person of each group."""
        gains = ca.SX.zeros(y.numel())
        for route in self.infection_routes(flows := self.flows_of(y, u, params)):
            gains[route[1]] += flows[route]
        if not flows:
            idle = ca.SX(u)
            idle[self.transmission or [0]] = 0
            gains = ca.fmax(self.rates_of(y, u, params) - self.rates_of(y, idle, params), 0)
        return stack([ca.sum1(gains[group]) for group in self.groups])

    def totals(self, states: Array) -> Array:
        """The sum of each group's compartments, for one state or for rows of them."""
        return np.add.reduceat(states, [group.start for group in self.groups], axis=-1)

    def checked_state(self, state: Array) -> Array:
        """The state; raises if it cannot occur."""
        for name, value in zip(self.states, state, strict=True):
            if value < 0:
                raise ValueError(
                    f"{name} = {show(value)} is negative; pass a fraction from 0 to 1."
                )
        for group, total in zip(self.groups, self.totals(state), strict=True):
            if total > 1 + 1e-9:
                raise ValueError(
                    f"{' + '.join(self.states[group])} = {show(total)} exceeds 1; "
                    "pass fractions of the population, not counts."
                )
        if not (infected := state[self.carriers].max()) >= 1e-270:
            first = self.infectious[0]
            raise ValueError(
                f"{self.states[first]} = {show(state[first])} must be positive; start it small, "
                "such as at 1e-6."
            )
        for index in self.positive_states:
            if state[index] < 1e-280:
                state[index] = _SEED * infected
        return state

    def _symbols(self) -> tuple[ca.SX, ca.SX, ca.SX, Params]:
        count = sum(int(np.size(value)) for value in self.params.values())
        y, u, values = map(ca.SX.sym, "yup", (len(self.states), len(self.inputs), count))
        return y, u, values, unpack_parameters(values, self.params)

    @cached_property
    def _root(self) -> RestSolver:
        y, u, values, params = self._symbols()
        rates = self.rates_of(y, u, params)
        data = ca.vertcat(u, values)
        return RestSolver(y, data, rates, self.infectious, self.carriers, self.groups)

    @cached_property
    def _endemic(self) -> ca.Function:
        _, u, values, params = self._symbols()
        return function("endemic", [u, values], [self.endemic_of(u, params)])

    @cached_property
    def _tangent(self) -> ca.Function:
        u = ca.SX.sym("u", len(self.inputs))
        rest = self.rest_of(u, self.params)
        return function("tangent", [u], [rest, jacobian(rest, u)])

    @cached_property
    def _nearby(self) -> ca.Function:
        size, count = len(self.states), len(self.inputs)
        arguments = [ca.SX.sym("v", length) for length in (count, count, size, size * count)]
        rest = self._rest_from(self._predicted(*arguments), arguments[0], self.params)
        return function("nearby", arguments, [rest])

    def __getstate__(self) -> dict[str, object]:
        compiled = ("_root", "_endemic", "_tangent", "_nearby")
        return {name: value for name, value in vars(self).items() if name not in compiled}


def _is_above(levels: Array, others: Array) -> Array:
    return levels - others > _DISTINCT_SHARE * levels + _DISTINCT_LEVEL


def net_rates(flows: Flows, size: int) -> ca.SX:
    """What the flows add to each of `size` compartments; the others are those left out."""
    rates = [ca.SX(0)] * (1 + max([size, *map(max, flows)]))
    for (source, target), flow in flows.items():
        rates[source], rates[target] = rates[source] - flow, rates[target] + flow
    return stack(rates[:size])
