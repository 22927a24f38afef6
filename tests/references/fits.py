"""Estimates from data: a poll, and two outbreaks."""

from functools import partial

import numpy as np
from scipy import stats
from scipy.optimize import minimize
from scipy.special import logit

from tests.references.data import IN_BED, ITALY
from tests.references.model import days, integrate


def survey():
    """Logit's mu and its 95% Chebyshev interval, if 7046 of 8000 choose a payoff of 2 over 0."""
    share = 7046 / 8000
    error_of_mean_payoff = 1 / np.sqrt(0.05 * 8000)
    error_of_share = error_of_mean_payoff / 2
    return {
        "mu": 2 / logit(share),
        "lower": 2 / logit(share + error_of_share),
        "upper": 2 / logit(share - error_of_share),
    }


def _most_likely(counts, means_for, guesses):
    """Fit the positive arguments of `means_for`, and then the size of a negative binomial."""

    def negative_log_likelihood(logarithms):
        *arguments, size = np.exp(logarithms)
        means = means_for(*arguments)
        return -stats.nbinom.logpmf(counts, size, size / (size + means)).sum()

    options = {"xatol": 1e-7, "fatol": 1e-9, "maxfev": 2000}
    result = minimize(
        negative_log_likelihood, np.log(guesses), method="Nelder-Mead", options=options
    )
    assert result.success, result.message
    return np.exp(result.x)


def boarding_school():
    """The SIR rates and the negative binomial's size that make IN_BED most likely."""

    def boys_in_bed(beta, gamma):
        def rates(state):
            susceptible, infectious = state
            infections = beta * susceptible * infectious / 763
            return [-infections, infections - gamma * infectious]

        return integrate(rates, [762, 1], days(14, 1))[1, 1:]

    beta, gamma, size = _most_likely(IN_BED, boys_in_bed, guesses=[1.7, 0.5, 10])
    return {"beta": beta, "gamma": gamma, "size": size}


def first_wave_in_italy():
    """The likeliest B before and from 16 March, if a tenth of 60 million people's cases count."""
    counts = np.array(ITALY.split(), dtype=int)
    day_of_change = 21

    def rates(B, state):
        I, R, _ = state
        infections = B * (1 - I - R) * I
        return [infections - I / 7, I / 7 - R / 250, infections]

    def reported_cases(early_beta, late_beta, first_infectious):
        early = integrate(
            partial(rates, early_beta), [first_infectious, 0, 0], days(day_of_change, 1)
        )
        late = integrate(
            partial(rates, late_beta), early[:, -1], days(len(counts) - day_of_change, 1)
        )
        return 0.1 * 6e7 * np.concatenate([np.diff(early[2]), np.diff(late[2])])

    *transmission, _, size = _most_likely(counts, reported_cases, guesses=[0.4, 0.12, 3e-5, 5])
    return {"transmission": transmission, "size": size}


RECIPES = (survey, boarding_school, first_wave_in_italy)
