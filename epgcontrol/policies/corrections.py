"""A Kalman update of the corrections that keep the predictive policy's model close to the data.

The corrections θ are the unknowns, and a reading is a measurement m of them: the model predicts it
as h(θ), by simulating from the reading before. With the Jacobian J of h, the prior covariance P and
the covariance R of the noise, the measurement update of an extended Kalman filter is

    θ ← θ + P Jᵀ (J P Jᵀ + R)⁻¹ (m − h(θ)).

Here P is diagonal and fixed, so no covariance is carried from one decision to the next.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from epgcontrol.epidemics.base import EpidemicContract
from epgcontrol.support.aliases import Array, Traceable

# The prior's standard deviations say how far a correction is likely to move in a period.
_EPIDEMIC_DRIFT = 0.1
_PAYOFF_DRIFT = 0.5
# The standard deviation of the noise: how far a measurement may be off by chance.
_NOISE = 0.02
# Each entry of the innovation m − h(θ) is cut to this size, which limits what one reading can do.
_MAX_INNOVATION = 1
# The logarithm of a correcting factor stays within this distance of zero.
_MAX_LOG_FACTOR = 2.0
# The step of the forward differences that give the Jacobian.
_DIFFERENCE_STEP = 1e-4
# A compartment such as R is measured against the infected fraction plus this share of itself.
_OWN_SHARE_OF_SCALE = 0.05
# Keeps a logarithm or a ratio defined when nobody is infected.
_TINY = 1e-300

_FACTOR_COUNT = 3


class Corrections(NamedTuple):
    """The entries of θ, as numbers or as symbols. All are zero for the uncorrected model.

    The first three are the logarithms of factors on infection, on recovery and on the payoffs.
    `payoff_offsets` has a term to add to each strategy's payoff, in the forecast's reward unit.
    """

    log_infection_factor: Traceable
    log_recovery_factor: Traceable
    log_payoff_factor: Traceable
    payoff_offsets: Traceable

    @staticmethod
    def size(strategies: int) -> int:
        return _FACTOR_COUNT + strategies

    @classmethod
    def unpacked(cls, vector: Traceable) -> Corrections:
        return cls(vector[0], vector[1], vector[2], vector[_FACTOR_COUNT:])

    def packed(self) -> Array:
        return np.hstack(self)


def kalman_update(
    epidemic: EpidemicContract,
    corrections: Array,
    predict: Callable[[Array], Array],
    reading: Array,
) -> Array:
    """Return the packed corrections after a `reading` of the compartments and the shares.

    `predict` takes packed corrections, and returns the reading that the model then expects.
    """
    measure = _measurement_function(epidemic, reading)
    predicted = measure(predict(corrections))
    innovation = (measure(reading) - predicted).clip(-_MAX_INNOVATION, _MAX_INNOVATION)

    perturbations = corrections + _DIFFERENCE_STEP * np.eye(len(corrections))
    differences = [measure(predict(perturbed)) - predicted for perturbed in perturbations]
    jacobian = np.transpose(differences) / _DIFFERENCE_STEP

    strategies = len(reading) - len(epidemic.states)
    prior_variances = _prior_deviations(strategies) ** 2
    noise_covariance = _NOISE**2 * np.eye(len(predicted))
    innovation_covariance = (jacobian * prior_variances) @ jacobian.T + noise_covariance
    change = prior_variances * (jacobian.T @ np.linalg.solve(innovation_covariance, innovation))

    largest = _largest_corrections(strategies)
    return (corrections + change).clip(-largest, largest)


def _measurement_function(epidemic: EpidemicContract, reading: Array) -> Callable[[Array], Array]:
    """Return the function from a state to its measurement, on scales that suit this reading.

    A measurement has the logarithm of the infected fraction of the whole population, then the
    compartments of those who are not infected, such as R, and then the shares.

    I alone cannot tell faster infection from slower recovery. The change in R can, as long as it is
    not tiny beside R itself. So R is divided by the infected fraction plus a small share of R.
    """
    compartment_count = len(epidemic.states)
    infected = epidemic.carriers
    uninfected = np.delete(np.arange(compartment_count), infected)
    compartments_by_group = [group.stop - group.start for group in epidemic.groups]
    group_sizes = np.repeat(epidemic.sizes, compartments_by_group)

    def infected_fraction(state: Array) -> float:
        return state[infected] @ group_sizes[infected]

    scales = infected_fraction(reading) + _OWN_SHARE_OF_SCALE * reading[uninfected] + _TINY

    def measure(state: Array) -> Array:
        log_infected = math.log(max(infected_fraction(state), _TINY))
        shares = state[compartment_count:]
        return np.concatenate([[log_infected], state[uninfected] / scales, shares])

    return measure


def _prior_deviations(strategies: int) -> Array:
    return Corrections(
        log_infection_factor=_EPIDEMIC_DRIFT,
        log_recovery_factor=_EPIDEMIC_DRIFT,
        log_payoff_factor=_PAYOFF_DRIFT,
        payoff_offsets=np.full(strategies, _PAYOFF_DRIFT),
    ).packed()


def _largest_corrections(strategies: int) -> Array:
    return Corrections(
        log_infection_factor=_MAX_LOG_FACTOR,
        log_recovery_factor=_MAX_LOG_FACTOR,
        log_payoff_factor=_MAX_LOG_FACTOR,
        payoff_offsets=np.full(strategies, np.inf),
    ).packed()
