"""Weights for the groups' storages, under which the infections between groups balance.

Let W_kj be the rate at which group j infects group k at the endemic point. In a sum of the groups'
storages with weights w, those infections add nothing to dU/dt if, for every group k,

    Σ_j w_k W_kj = Σ_j w_j W_jk.

So w is the stationary distribution of a Markov chain with the rates W. This is the graph-theoretic
method for Lyapunov functions of coupled systems, after Guo, Li and Shuai. The weights can differ by
many decades, and change with the inputs.
"""

import casadi as ca
import numpy as np

from epgcontrol.epidemics.base import EpidemicContract
from epgcontrol.support.aliases import Array
from epgcontrol.symbolic.expressions.building import column, jacobian, stack

# This share of the typical infected is added to ŷ, so that W has a value where the disease dies
# out. A much smaller one would make the weights, and so a mechanism's law, swing sharply there.
_SEED = 1e-3


def balanced_weights(epidemic: EpidemicContract, rest: ca.SX, typical_inputs: Array) -> ca.SX:
    """Return w for the endemic point `rest`. It sums to 1."""
    seed = np.zeros(len(epidemic.states))
    carriers = epidemic.carriers
    seed[carriers] = _SEED * epidemic.endemic_points(typical_inputs)[0, carriers]
    y = ca.SX.sym("y", len(epidemic.states))
    weights = _stationary_distribution(_infections_between_groups(epidemic, y, typical_inputs))
    return ca.substitute(weights, y, rest + ca.DM(seed))


def _infections_between_groups(epidemic: EpidemicContract, y: ca.SX, inputs: Array) -> ca.SX:
    """Return W, if y is the endemic point of any inputs, which need not be these.

    A group's own B scales all its infections alike, and at rest they equal its removals. So any
    inputs tell who infects it, and the removals tell how much.
    """
    membership = np.zeros((len(epidemic.states), len(epidemic.groups)))
    for group, places in enumerate(epidemic.groups):
        carriers = [index for index in epidemic.carriers if places.start <= index < places.stop]
        membership[carriers, group] = 1
    by_group = ca.sparsify(ca.DM(membership))
    incidence = epidemic.incidence_of(y, column(inputs), epidemic.params)
    removals = incidence - by_group.T @ epidemic.rates_of(y, column(inputs), epidemic.params)
    caused_by_group = jacobian(incidence, y) @ ca.diag(y) @ by_group
    return ca.diag(removals / incidence) @ caused_by_group


def _stationary_distribution(rates: ca.SX) -> ca.SX:
    """Return the stationary distribution of a Markov chain, with rates from row to column.

    This is the Grassmann-Taksar-Heyman elimination. It never subtracts, so the smallest weights
    stay accurate and positive. The diagonal is ignored.
    """
    rates = ca.densify(rates)
    count = rates.size1()
    for last in range(count - 1, 0, -1):
        rates[:last, last] /= ca.sum2(rates[last, :last])
        rates[:last, :last] += rates[:last, last] @ rates[last, :last]
    weights = ca.SX.ones(1)
    for state in range(1, count):
        weights = stack([weights, ca.dot(weights, rates[:state, state])])
    return weights / ca.sum1(weights)
