"""Several groups' epidemics as one, joined by their contacts.

Where a group's own epidemic has the flow  S · Σ_m a_m y_m  of new infections, it gets the flow
S · Σ_m a_m Σ_j M_kj y_m,j.  Here m runs over the compartments that infect, j over the groups, and
the factors a_m, which hold the transmission rate, are those of the group k that falls ill.
"""

from collections.abc import Mapping
from types import MappingProxyType

import casadi as ca
import numpy as np

from epgcontrol.epidemics.base import EpidemicContract, Flows, net_rates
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


class CoupledEpidemic(EpidemicContract):
    """The states, inputs and parameters are the members', each with its group's name added."""

    def __init__(self, members: Mapping[str, Epidemic], sizes: Array, mixing: Array) -> None:
        self._members, self._mixing, self.sizes = dict(members), mixing, sizes
        epidemics = list(members.values())
        signals = {
            f"group {group!r}": [suffixed(name, group) for name in (*e.states, *e.inputs)]
            for group, e in members.items()
        }
        refuse_shared_names("signal", signals)
        self.states = tuple(suffixed(name, g) for g, e in members.items() for name in e.states)
        self.inputs = tuple(suffixed(name, g) for g, e in members.items() for name in e.inputs)
        self.groups = consecutive_slices([len(each.states) for each in epidemics])
        self._controls = consecutive_slices([len(each.inputs) for each in epidemics])

        def places(ranges: list[slice], name: str) -> list[int]:
            pairs = zip(ranges, epidemics, strict=True)
            return [own.start + index for own, each in pairs for index in getattr(each, name)]

        self.infectious, self.carriers = (
            places(self.groups, n) for n in ("infectious", "carriers")
        )
        self.transmission = places(self._controls, "transmission")
        self.positive_states = tuple(self.carriers)
        self.overall_weights = {
            name: sizes @ (np.c_[[suffixed(name, group) for group in members]] == self.states)
            for name in epidemics[0].states
            if all(name in each.states for each in epidemics)
        }
        self.user_code = tuple(dict.fromkeys(code for e in epidemics for code in e.user_code))
        self._infections = {group: _infections(group, each) for group, each in members.items()}
        self._refuse_unmatched_carriers()

    def _refuse_unmatched_carriers(self) -> None:
        spreaders = {
            group: _spreaders(self._members[group], found)
            for group, found in self._infections.items()
        }
        (first, expected), *others = spreaders.items()
        for group, names in others:
            if names != expected:
                raise ValueError(
                    f"games: {show(sorted(expected))} infect in group {first!r}, and "
                    f"{show(sorted(names))} in group {group!r}; give the compartments that infect "
                    "the same names in every group."
                )

    @property
    def params(self) -> Params:
        return MappingProxyType(
            merge_group_params({group: e.params for group, e in self._members.items()})
        )

    def checked_params(self, params: Params) -> Params:
        return merge_group_params(
            {
                group: each.checked_params(params_of_group(params, group, each.params))
                for group, each in self._members.items()
            }
        )

    def rates_of(self, y: ca.SX, u: ca.SX, params: Params) -> ca.SX:
        return net_rates(self.flows_of(y, u, params), len(self.states))

    def flows_of(self, y: ca.SX, u: ca.SX, params: Params) -> Flows:
        flows, by_name = {}, dict(zip(self.states, ca.vertsplit(y), strict=True))
        for k, (group, member) in enumerate(self._members.items()):
            own, inputs = y[self.groups[k]], u[self._controls[k]]
            chosen = params_of_group(params, group, member.params)
            met = stack(
                [
                    ca.dot(
                        self._mixing[k],
                        stack([by_name.get(suffixed(name, g), 0) for g in self._members]),
                    )
                    for name in member.states
                ]
            )
            places = [*range(self.groups[k].start, self.groups[k].stop), len(self.states) + k]
            for route, flow in member.flows_of(own, inputs, chosen).items():
                if route in self._infections[group]:
                    flow = _mass_action(member, route, own, met, inputs, chosen)
                flows[places[route[0]], places[route[1]]] = flow
        return flows

    def trial_points(self) -> list[tuple[Array, Array]]:
        points = zip(*(member.trial_points() for member in self._members.values()), strict=True)
        tilt = 0.9 ** np.linspace(0, 1, len(self.states))  # Like groups must not stand alike.
        return [
            (tilt * np.concatenate([y for y, _ in row]), np.concatenate([u for _, u in row]))
            for row in points
        ]


def _factors(epidemic: Epidemic, route: tuple[int, int], u: ca.SX, params: Params) -> ca.SX:
    """The a_m of a flow: its slopes in the carriers, where everybody is in its source."""
    y = ca.SX.sym("y", len(epidemic.states))
    slopes = jacobian(epidemic.flows_of(y, u, params)[route], y)[:, epidemic.carriers]
    return ca.substitute(slopes.T, y, ca.DM(np.arange(y.numel()) == route[0]))


def _mass_action(
    epidemic: Epidemic, route: tuple[int, int], y: ca.SX, met: ca.SX, u: ca.SX, params: Params
) -> ca.SX:
    """A flow of infections, for people who meet the fractions `met` instead of their own."""
    source = ca.vertcat(y, 1 - ca.sum1(y))[route[0]]
    return source * ca.dot(_factors(epidemic, route, u, params), met[epidemic.carriers])


def _spreaders(epidemic: Epidemic, routes: list[tuple[int, int]]) -> set[str]:
    u = ca.SX.sym("u", len(epidemic.inputs))
    factors = sum(ca.fabs(_factors(epidemic, route, u, epidemic.params)) for route in routes)
    (sizes,) = evaluate(function("factors", [u], [factors]), epidemic.trial_points()[0][1])
    return {epidemic.states[index] for index in np.compress(sizes > 0, epidemic.carriers)}


def _infections(group: str, epidemic: Epidemic) -> list[tuple[int, int]]:
    """The flows that depend on who is met. Raise unless they are in proportion to that."""
    y, u = ca.SX.sym("y", len(epidemic.states)), ca.SX.sym("u", len(epidemic.inputs))
    flows, carriers = epidemic.flows_of(y, u, epidemic.params), epidemic.carriers
    routes = [
        (source, target)
        for (source, target), flow in flows.items()
        if target in carriers
        and (
            source not in carriers or any(ca.depends_on(flow, u[i]) for i in epidemic.transmission)
        )
    ]
    if not routes:
        raise ValueError(
            f"games[{group!r}] has an epidemic without a flow of new infections, through which "
            "groups meet; give Epidemic its dynamics as flows, {(source, target): function}."
        )
    for route in routes:
        both = [flows[route], _mass_action(epidemic, route, y, y, u, epidemic.params)]
        given, assumed = evaluate(
            function("both", [y, u], both), *zip(*epidemic.trial_points(), strict=True)
        )
        if not np.allclose(given, assumed, rtol=1e-7, atol=0):
            names = [*epidemic.states, None]
            raise ValueError(
                f"games[{group!r}] has the flow {tuple(names[end] for end in route)}, which is not "
                "its source times a weighted sum of the infected, as B S I is. A contact matrix "
                "has a meaning only for that form; write the flow so."
            )
    return routes
