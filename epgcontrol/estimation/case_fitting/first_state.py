"""The first state of an epidemic that is fitted to cases: what is known, and what is estimated.

It is affine in the unknowns, since whoever is infected at first is taken from the susceptibles.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from epgcontrol.epidemics.base import EpidemicContract
from epgcontrol.estimation.case_fitting.outbreak import Outbreak
from epgcontrol.support.aliases import Array, Params
from epgcontrol.support.text import show
from epgcontrol.support.validation import as_nonnegative, refuse_unknown
from epgcontrol.symbolic.expressions.building import column

# Fractions may sum to this much above 1, by rounding.
_ROUNDING = 1e-9


class FirstState(NamedTuple):
    """The `known` part of the first state, and its derivative by each unknown compartment."""

    known: Array
    jacobians: dict[str, Array]

    def at(self, values: Params) -> Array:
        """Return the first state for these values of the unknown compartments."""
        changes = [jacobian[:, 0] * values[name] for name, jacobian in self.jacobians.items()]
        return self.known + sum(changes)


class Tie(NamedTuple):
    """The first value of a compartment is `ratio` times that of its `leader`."""

    leader: str
    ratio: float


def steady_ties(block: Outbreak, start: FirstState, guesses: Params) -> dict[str, Tie]:
    """Tie each group's unknown compartments to its largest, in the proportions of steady growth."""
    model = block.epidemic
    first_rates = np.array([guesses[name][0] for name in block.defaults])
    mix = dict(zip(model.states, block.steady_mix(start.at(guesses), first_rates), strict=True))
    ties = {}
    for group in model.groups:
        names = [name for name in model.states[group] if name in start.jacobians]
        names.sort(key=mix.__getitem__, reverse=True)
        if not names:
            continue
        leader, *followers = names
        for name in followers:
            # A group that the others do not reach has no part in the eigenvector.
            ratio = mix[name] / mix[leader] if mix[leader] > 0 else 1.0
            ties[name] = Tie(leader, float(ratio))
    return ties


def with_ties(start: FirstState, ties: Mapping[str, Tie]) -> FirstState:
    """Return the first state in which each tied compartment moves with its leader."""
    jacobians = {name: jacobian for name, jacobian in start.jacobians.items() if name not in ties}
    for name, tie in ties.items():
        jacobians[tie.leader] = jacobians[tie.leader] + tie.ratio * start.jacobians[name]
    return FirstState(start.known, jacobians)


def first_state(model: EpidemicContract, initial_state: Mapping[str, float]) -> FirstState:
    """Return the first state, whose unknowns are the carriers that `initial_state` leaves out.

    Everybody else is susceptible, unless `initial_state` puts them in another compartment.
    """
    fractions = _given_fractions(model, initial_state)
    size = len(model.states)
    # If a group's S is left out of the state, its index lies beyond the states, in a zero column.
    identity = np.eye(size, size + len(model.groups))
    known = np.zeros(size)
    jacobians = {}
    for group, susceptible in zip(model.groups, _susceptibles(model), strict=True):
        # Column k moves people from the group's susceptibles to compartment k.
        transfers = identity[:, :size] - identity[:, [susceptible]]
        known += identity[:, susceptible]
        for index in range(group.start, group.stop):
            if index in fractions:
                known += transfers[:, index] * fractions[index]
            elif index in model.carriers:
                jacobians[model.states[index]] = transfers[:, [index]]

    if known.min() < 0 or model.totals(known).max() > 1 + _ROUNDING:
        raise ValueError(
            f"initial_state has {show(initial_state)}, which is more than everybody; pass "
            "fractions of the population, not counts."
        )
    if not jacobians and not known[model.carriers].any():
        raise ValueError(
            f"initial_state has {show(initial_state)}, so nobody is infected; leave one of them "
            "out, to have it estimated."
        )
    return FirstState(known, jacobians)


def _susceptibles(model: EpidemicContract) -> list[int]:
    """Return the compartment of each group from which people fall ill."""
    state, inputs = model.trial_points()[0]
    routes = model.infection_routes(model.flows_of(column(state), column(inputs), model.params))
    if not routes:
        raise ValueError(
            "epidemic has no flow of new infections; give Epidemic its dynamics as flows."
        )
    return [
        max(source for source, target in routes if group.start <= target < group.stop)
        for group in model.groups
    ]


def _given_fractions(
    model: EpidemicContract, initial_state: Mapping[str, float]
) -> dict[int, float]:
    """Return the fractions in `initial_state`, by the index of their state.

    A name such as R sets every group, and R_old then overrides it.
    """
    indices = {
        name: np.flatnonzero(weights).tolist() for name, weights in model.overall_weights.items()
    }
    indices |= {name: [index] for index, name in enumerate(model.states)}
    refuse_unknown("compartment in initial_state:", initial_state, indices)
    fractions: dict[int, float] = {}
    for name in indices:
        if name in initial_state:
            value = as_nonnegative(f"initial_state[{name!r}]", initial_state[name])
            fractions |= dict.fromkeys(indices[name], value)
    return fractions
