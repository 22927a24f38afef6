"""The states and inputs at which the code of one population's epidemic is tried."""

import numpy as np
from numpy.typing import ArrayLike

from epgcontrol.epidemics.base import EpidemicContract
from epgcontrol.support.aliases import Array

# Each point's transmission rate, as a multiple of a typical one, which is the threshold if known.
_RATE_MULTIPLES = (1.5, 1.02, 3, 20, 1.2, 2)
# The size of each point's other inputs, as a multiple of its transmission rate.
_OTHER_INPUT_MULTIPLES = (1e-4, 1e-5, 1e-2, 1e-3, 2, 0.3)
# The last two points have their I multiplied by these, as in a trough between waves.
_TROUGH_FACTORS = (1e-2, 1e-6)


def spread_over_domain(
    epidemic: EpidemicContract, typical_rate: float
) -> list[tuple[Array, Array]]:
    """Return pairs of a state and inputs, which are the same at every call."""
    generator = np.random.default_rng(0)
    with_left_out = generator.dirichlet(np.ones(len(epidemic.states) + 1), len(_RATE_MULTIPLES))
    states = with_left_out[:, 1:]
    states[-2:, epidemic.infectious[0]] *= _TROUGH_FACTORS
    rates = typical_rate * np.array(_RATE_MULTIPLES)
    inputs = inputs_with_transmission(epidemic, rates, _OTHER_INPUT_MULTIPLES)
    return list(zip(states, inputs, strict=True))


def inputs_with_transmission(
    epidemic: EpidemicContract, rates: ArrayLike, other_shares: ArrayLike = 0
) -> Array:
    """Return a vector of inputs for each of the transmission `rates`.

    The rate goes to the input B, or to the first input if none is called so. The other inputs are
    about `other_shares` times the rate, and no two of them are equal unless 0.
    """
    unequal_factors = 1 / np.sqrt(1 + np.arange(len(epidemic.inputs)))
    multiples = np.multiply.outer(other_shares, unequal_factors)
    multiples[..., epidemic.transmission or 0] = 1
    return np.asarray(rates)[..., None] * multiples
