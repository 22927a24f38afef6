"""Learn how a user's rule behaves on the edges of the simplex, by evaluating it at trial points.

Each `rates` here is the rule's compiled dx/dt, and `values` are its packed parameters.
"""

from typing import NamedTuple

import casadi as ca
import numpy as np

from epgcontrol.numerics.ode.change_of_coordinates import SMALLEST_POSITIVE
from epgcontrol.support.aliases import Array
from epgcontrol.support.text import show
from epgcontrol.symbolic.expressions.evaluation import evaluate

# Half of the trial points are inside the simplex, and half on its edges.
_TRIAL_COUNT = 16
# Their payoffs have these sizes in turn.
_TRIAL_PAYOFF_SIZES = (0.3, 0.01, 1, 10)
# A rate this small beside the largest at any trial point is a rounding error.
_ROUNDING_TOLERANCE = 1e-9

# A tiny share is tried with each of these payoffs: as the best, the worst, between, and far ahead.
_PROBED_PAYOFFS = np.array([5, -5, 0, 1e6])
# The other shares are then multiples of 1 over this, so that their sums are exact.
_SHARE_DENOMINATOR = 2**20
# The tiny share's growth rate ẋ_i / x_i is compared at these two sizes,
_TINY_SHARE = 1e-150
_TINIER_SHARE = 1e-200
# and if it vanishes there, at this size and four times it. A share that a rule writes as 1 minus
# the others still has half its digits here.
_HALF_DIGITS_SHARE = 2.0**-26
# A tiny share with a growth rate above this has an inflow that does not depend on its size.
_INFLOW_GROWTH_RATE = 1e20


class TrialPoints(NamedTuple):
    """Shares and payoffs, with a row for each point."""

    shares: Array
    payoffs: Array


def trial_points(strategies: int) -> TrialPoints:
    """Return seeded random points. In the second half of them, one share is zero."""
    generator = np.random.default_rng(0)
    shares = generator.dirichlet(np.ones(strategies), _TRIAL_COUNT)
    on_edge = np.arange(_TRIAL_COUNT // 2, _TRIAL_COUNT)
    shares[on_edge, generator.integers(strategies, size=len(on_edge))] = 0
    shares /= shares.sum(axis=1, keepdims=True)
    sizes = np.resize(_TRIAL_PAYOFF_SIZES, _TRIAL_COUNT)
    return TrialPoints(shares, payoffs=generator.normal(size=shares.shape) * sizes[:, None])


def require_invariant_simplex(rates: ca.Function, values: Array, points: TrialPoints) -> None:
    """Raise ValueError if, at one of the points, dx/dt leads out of the simplex."""
    (fields,) = evaluate(rates, 0, points.shares, points.payoffs, values)
    tolerance = _ROUNDING_TOLERANCE * np.nanmax(np.abs(fields))
    changes_sum = np.abs(fields.sum(axis=1)) > tolerance
    lowers_empty_share = ((points.shares == 0) & (fields < -tolerance)).any(axis=1)
    leaves = changes_sum | lowers_empty_share
    if leaves.any():
        row = leaves.argmax()
        raise ValueError(
            f"the rule leaves the simplex: at x = {show(points.shares[row])}, p = "
            f"{show(points.payoffs[row])} it gives dx/dt = {show(fields[row])}. A field must sum "
            "to zero and never lower a share of zero; rates must not be negative."
        )


def imitated_shares(rates: ca.Function, values: Array, strategies: int) -> dict[int, float]:
    """Return the shares that grow only in proportion to themselves, as under imitation.

    The index of each maps to the size at which its growth rate ẋ_i / x_i can be taken for all
    smaller shares, or to 0 if that rate has no limit.
    """
    at_tiny = _growth_rates(rates, values, strategies, _TINY_SHARE)
    at_tinier = _growth_rates(rates, values, strategies, _TINIER_SHARE)
    at_small = _growth_rates(rates, values, strategies, 4 * _HALF_DIGITS_SHARE)
    at_smaller = _growth_rates(rates, values, strategies, _HALF_DIGITS_SHARE)
    sizes: dict[int, float] = {}
    for i in range(strategies):
        has_inflow = np.abs(at_tinier[i]).max() >= _INFLOW_GROWTH_RATE
        if has_inflow:
            continue
        if at_tiny[i].any():
            has_limit = np.allclose(at_tiny[i], at_tinier[i], rtol=1e-9, atol=1e-30)
            sizes[i] = SMALLEST_POSITIVE if has_limit else 0
        elif at_smaller[i].any() and np.allclose(at_small[i], at_smaller[i], rtol=1e-4, atol=1e-6):
            # The rule writes this share as 1 minus the others, which rounds a tiny one to zero.
            sizes[i] = _HALF_DIGITS_SHARE
    return sizes


def _growth_rates(rates: ca.Function, values: Array, strategies: int, size: float) -> Array:
    """Return ẋ_i / x_i where x_i = `size`, with a row for each i and a column for each payoff."""
    trials = trial_points(strategies)
    probes = len(_PROBED_PAYOFFS)
    # The axes of these arrays are the share that is probed, its payoff, and the strategy.
    is_probed = np.eye(strategies, dtype=bool)[:, None]
    payoffs = np.where(is_probed, _PROBED_PAYOFFS[:, None], trials.payoffs[:probes])
    others = _rounded_to_sum_exactly_one(np.where(is_probed, 0, trials.shares[:probes]))
    shares = np.where(is_probed, size, others * (1 - size))
    (fields,) = evaluate(
        rates, 0, shares.reshape(-1, strategies), payoffs.reshape(-1, strategies), values
    )
    probed = np.arange(strategies)
    return np.nan_to_num(fields.reshape(shares.shape)[probed, :, probed]) / size


def _rounded_to_sum_exactly_one(weights: Array) -> Array:
    """Turn the last axis into shares that are exact in binary, so that they sum to exactly 1."""
    running_sums = weights.cumsum(axis=-1)
    numerators = np.round(running_sums / running_sums[..., -1:] * _SHARE_DENOMINATOR)
    return np.diff(numerators, axis=-1, prepend=0) / _SHARE_DENOMINATOR
