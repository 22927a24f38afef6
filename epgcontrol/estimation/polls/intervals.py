"""Three kinds of confidence interval for the noise scale mu.

Each is found in the log precision u of `likelihood.py`, which falls as mu grows.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from epgcontrol.estimation.polls.likelihood import U_LIMIT, PollLikelihood
from epgcontrol.numerics.optimize.scalar import increasing_root

# A total payoff within this share of the total for random answers is taken to equal it.
_ROUNDING = 1e-12


class MuInterval(NamedTuple):
    """An estimate of mu, and the ends of its interval."""

    mu: float
    lower: float
    upper: float


# It takes the likelihood and the confidence.
IntervalMethod = Callable[[PollLikelihood, float], MuInterval]


def likelihood_ratio_interval(likelihood: PollLikelihood, confidence: float) -> MuInterval:
    """Return the interval of Wilks's theorem, whose level is exact only for large polls."""
    normal_quantile = ndtri((1 + confidence) / 2)
    return _interval_within(likelihood, drop=normal_quantile**2 / 2)


def confidence_sequence(likelihood: PollLikelihood, confidence: float) -> MuInterval:
    """Return the mixture likelihood-ratio interval, which holds however often it is looked at.

    The marginal likelihood, divided by that at the true mu, is a martingale. By Ville's inequality
    it stays below 1/(1 − confidence) for ever, with that confidence.
    """
    highest = likelihood.log_likelihood(likelihood.best_u)
    regret = max(highest - likelihood.log_marginal_likelihood(), 0)
    return _interval_within(likelihood, drop=regret - math.log1p(-confidence))


def _interval_within(likelihood: PollLikelihood, drop: float) -> MuInterval:
    """Return the values of mu whose log-likelihood is within `drop` of the greatest."""
    least_u, greatest_u = likelihood.interval_within(drop)
    return MuInterval(
        mu=likelihood.mu_at(likelihood.best_u),
        lower=likelihood.mu_at(greatest_u),
        upper=likelihood.mu_at(least_u),
    )


def chebyshev_interval(likelihood: PollLikelihood, confidence: float) -> MuInterval:
    """Return the paper's interval, which inverts the total payoff that the respondents chose.

    The expected total grows with u. One answer's variance is at most (range/2)², so Chebyshev's
    inequality bounds how far the observed total may be from it.
    """
    gaps = likelihood.gaps
    respondents = likelihood.counts.sum(axis=0)

    def expected_total(u: float) -> float:
        return float((likelihood.shares(u) * gaps).sum(axis=0) @ respondents)

    total_by_chance = expected_total(-U_LIMIT)

    def mu_that_expects(total: float) -> float:
        if total >= 0:  # No gap is positive, so this takes a best payoff from everybody.
            return 0.0
        if total <= total_by_chance + _ROUNDING * abs(total_by_chance):
            return math.inf
        root = increasing_root(
            lambda u: expected_total(u) - total, step=1, limits=(-U_LIMIT, U_LIMIT)
        )
        return likelihood.mu_at(root)

    observed_total = max(float(np.sum(likelihood.counts * gaps)), total_by_chance)
    greatest_variance = respondents @ gaps.min(axis=0) ** 2 / 4
    margin = math.sqrt(greatest_variance / (1 - confidence))
    return MuInterval(
        mu=mu_that_expects(observed_total),
        lower=mu_that_expects(observed_total + margin),
        upper=mu_that_expects(observed_total - margin),
    )
