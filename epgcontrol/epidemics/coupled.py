"""Several groups' epidemics as one, joined by their contacts.

Where a group's own epidemic has the flow  S · Σ_m a_m y_m  of new infections, it gets the flow
S · Σ_m a_m Σ_j M_kj y_m,j.  Here m runs over the compartments that infect, j over the groups, and
the factors a_m, which hold the transmission rate, are those of the group k that falls ill.
"""

from collections.abc import Mapping, Sequence
from types import MappingProxyType

import casadi as ca
import numpy as np

from epgcontrol.epidemics.base import EpidemicContract, Flows, IndexedRoute, net_rates
from epgcontrol.epidemics.custom import Epidemic
from epgcontrol.support.aliases import Array, Params
from epgcontrol.support.populations import (
    consecutive_slices,
    merge_group_params,
    params_of_group,
    suffixed,
)
from epgcontrol.support.text import show
from epgcontrol.support.validation import refuse_shared_names
from epgcontrol.symbolic.expressions.building import function, jacobian, stack
from epgcontrol.symbolic.expressions.evaluation import evaluate

# Trial states are scaled by factors from 1 down to this, so that like groups differ in them.
_LEAST_TRIAL_FACTOR = 0.9
# A flow of infections must equal its mass-action form to this relative tolerance.
_MASS_ACTION_TOLERANCE = 1e-7


class CoupledEpidemic(EpidemicContract):
    """The epidemic of several groups, whose own epidemics are the `members`, by group name.

    `sizes` are the groups' shares of everybody, and `mixing` is the matrix M. The states, inputs
    and parameters are the members', each with its group's name added.
    """

    def __init__(self, members: Mapping[str, Epidemic], sizes: Array, mixing: Array) -> None:
        self._members = dict(members)
        self._mixing = mixing
        self.sizes = sizes
        self._set_names()
        epidemics = list(members.values())
        self.groups = consecutive_slices([len(member.states) for member in epidemics])
        self._input_slices = consecutive_slices([len(member.inputs) for member in epidemics])
        self.infectious = _joined(self.groups, [member.infectious for member in epidemics])
        self.carriers = _joined(self.groups, [member.carriers for member in epidemics])
        self.transmission = _joined(
            self._input_slices, [member.transmission for member in epidemics]
        )
        self.positive_states = tuple(self.carriers)
        self.overall_weights = {
            name: self._weights_summing(name)
            for name in epidemics[0].states
            if all(name in member.states for member in epidemics)
        }
        codes = [code for member in epidemics for code in member.user_code]
        self.user_code = tuple(dict.fromkeys(codes))  # Groups may share one epidemic.
        self._contact_routes = {
            group: _checked_contact_routes(group, member) for group, member in members.items()
        }
        self._refuse_unmatched_spreaders()

    def _set_names(self) -> None:
        states: list[str] = []
        inputs: list[str] = []
        signals = {}
        for group, member in self._members.items():
            group_states = [suffixed(name, group) for name in member.states]
            group_inputs = [suffixed(name, group) for name in member.inputs]
            signals[f"group {group!r}"] = group_states + group_inputs
            states += group_states
            inputs += group_inputs
        refuse_shared_names("signal", signals)
        self.states = tuple(states)
        self.inputs = tuple(inputs)

    def _weights_summing(self, compartment: str) -> Array:
        """Return the weights on the states that give a compartment's fraction of everybody."""
        weights = np.zeros(len(self.states))
        for group, size in zip(self._members, self.sizes, strict=True):
            weights[self.states.index(suffixed(compartment, group))] = size
        return weights

    def _refuse_unmatched_spreaders(self) -> None:
        """Raise unless the compartments that infect others have the same names in every group."""
        spreaders = {
            group: _spreaders(self._members[group], routes)
            for group, routes in self._contact_routes.items()
        }
        (first_group, expected), *others = spreaders.items()
        for group, names in others:
            if names != expected:
                raise ValueError(
                    f"games: {show(sorted(expected))} infect in group {first_group!r}, and "
                    f"{show(sorted(names))} in group {group!r}; give the compartments that infect "
                    "the same names in every group."
                )

    @property
    def params(self) -> Params:
        by_group = {group: member.params for group, member in self._members.items()}
        return MappingProxyType(merge_group_params(by_group))

    def checked_params(self, params: Params) -> Params:
        by_group = {
            group: member.checked_params(params_of_group(params, group, member.params))
            for group, member in self._members.items()
        }
        return merge_group_params(by_group)

    def rates_of(self, y: ca.SX, u: ca.SX, params: Params) -> ca.SX:
        return net_rates(self.flows_of(y, u, params), len(self.states))

    def flows_of(self, y: ca.SX, u: ca.SX, params: Params) -> Flows:
        flows = {}
        fractions_by_name = dict(zip(self.states, ca.vertsplit(y), strict=True))
        for k, (group, member) in enumerate(self._members.items()):
            place = self.groups[k]
            group_state = y[place]
            group_inputs = u[self._input_slices[k]]
            group_params = params_of_group(params, group, member.params)
            met = stack([self._fraction_met(k, name, fractions_by_name) for name in member.states])
            # Where the member's compartments lie among all, with the one left out last.
            indices = [*range(place.start, place.stop), len(self.states) + k]
            for route, flow in member.flows_of(group_state, group_inputs, group_params).items():
                if route in self._contact_routes[group]:
                    flow = _mass_action(member, route, group_state, met, group_inputs, group_params)
                source, target = route
                flows[indices[source], indices[target]] = flow
        return flows

    def _fraction_met(self, k: int, name: str, fractions_by_name: Mapping[str, ca.SX]) -> ca.SX:
        """Return Σ_j M_kj y_m,j for the compartment m of this name. A group without it adds 0."""
        by_group = [fractions_by_name.get(suffixed(name, group), 0) for group in self._members]
        return ca.dot(self._mixing[k], stack(by_group))

    def trial_points(self) -> list[tuple[Array, Array]]:
        points_by_group = [member.trial_points() for member in self._members.values()]
        factors = _LEAST_TRIAL_FACTOR ** np.linspace(0, 1, len(self.states))
        points = []
        for point_of_each_group in zip(*points_by_group, strict=True):
            states, inputs = zip(*point_of_each_group, strict=True)
            points.append((factors * np.concatenate(states), np.concatenate(inputs)))
        return points


def _joined(slices: Sequence[slice], indices_by_group: Sequence[Sequence[int]]) -> list[int]:
    """Turn indices within each group's slice of a vector into indices of the whole vector."""
    joined = []
    for place, indices in zip(slices, indices_by_group, strict=True):
        joined += [place.start + index for index in indices]
    return joined


def _infectivities(epidemic: Epidemic, route: IndexedRoute, u: ca.SX, params: Params) -> ca.SX:
    """Return the a_m of a flow: its gradient in the carriers, where everybody is in its source."""
    source, _ = route
    y = ca.SX.sym("y", len(epidemic.states))
    gradient = jacobian(epidemic.flows_of(y, u, params)[route], y)[:, epidemic.carriers].T
    all_in_source = ca.DM(np.arange(y.numel()) == source)
    return ca.substitute(gradient, y, all_in_source)


def _mass_action(
    epidemic: Epidemic, route: IndexedRoute, y: ca.SX, met: ca.SX, u: ca.SX, params: Params
) -> ca.SX:
    """Return a flow of infections: its source compartment times the force of infection.

    The source is read from the group's state y. The force comes from `met`, which has the fraction
    of the group's contacts that are with each compartment.
    """
    source, _ = route
    with_left_out = ca.vertcat(y, 1 - ca.sum1(y))
    force_of_infection = ca.dot(_infectivities(epidemic, route, u, params), met[epidemic.carriers])
    return with_left_out[source] * force_of_infection


def _spreaders(epidemic: Epidemic, routes: list[IndexedRoute]) -> set[str]:
    """Return the names of the carriers that infect others by any of these routes."""
    u = ca.SX.sym("u", len(epidemic.inputs))
    total = sum(ca.fabs(_infectivities(epidemic, route, u, epidemic.params)) for route in routes)
    _, inputs = epidemic.trial_points()[0]
    (infectivities,) = evaluate(function("infectivities", [u], [total]), inputs)
    return {epidemic.states[index] for index in np.compress(infectivities > 0, epidemic.carriers)}


def _checked_contact_routes(group: str, epidemic: Epidemic) -> list[IndexedRoute]:
    """Return the routes whose flows depend on who is met. Raise unless they are mass action."""
    y = ca.SX.sym("y", len(epidemic.states))
    u = ca.SX.sym("u", len(epidemic.inputs))
    flows = epidemic.flows_of(y, u, epidemic.params)
    routes = [route for route, flow in flows.items() if _needs_contact(epidemic, route, flow, u)]
    if not routes:
        raise ValueError(
            f"games[{group!r}] has an epidemic without a flow of new infections, through which "
            "groups meet; give Epidemic its dynamics as flows, {(source, target): function}."
        )
    states, inputs = zip(*epidemic.trial_points(), strict=True)
    for route in routes:
        mass_action = _mass_action(epidemic, route, y, y, u, epidemic.params)
        both_forms = function("both_forms", [y, u], [flows[route], mass_action])
        stated, assumed = evaluate(both_forms, states, inputs)
        if not np.allclose(stated, assumed, rtol=_MASS_ACTION_TOLERANCE, atol=0):
            names = [*epidemic.states, None]
            raise ValueError(
                f"games[{group!r}] has the flow {tuple(names[end] for end in route)}, which is not "
                "its source times a weighted sum of the infected, as B S I is. A contact matrix "
                "has a meaning only for that form; write the flow so."
            )
    return routes


def _needs_contact(epidemic: Epidemic, route: IndexedRoute, flow: ca.SX, u: ca.SX) -> bool:
    """Say whether a flow is a new infection, or moves a carrier at a rate that depends on B."""
    source, target = route
    if target not in epidemic.carriers:
        return False
    if source not in epidemic.carriers:
        return True
    return any(ca.depends_on(flow, u[index]) for index in epidemic.transmission)
