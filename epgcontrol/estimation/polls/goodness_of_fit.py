"""Test whether a family of choice functions explains the answers to polls, at its best mu.

Polls are grouped by the range of their payoffs. In each group, the count of each strategy, and
those of the best paid and of the worst paid, get a two-sided binomial test. Bonferroni's correction
joins the tests. Pearson's chi-squared test would need large counts, and a poll may have one answer.
"""

import numpy as np
from scipy.special import betainc

from epgcontrol.estimation.polls.likelihood import PollLikelihood
from epgcontrol.support.aliases import Array

# Up to so many polls are tested one by one. More are pooled, by quantiles of their ranges.
_MOST_SEPARATE_POLLS = 12
_POOLED_GROUPS = 6
# The quantiles are taken from at most so many polls.
_QUANTILE_SAMPLE = 2000


def fit_p_value(likelihood: PollLikelihood) -> float:
    """Return a conservative p-value for the hypothesis that the answers come from the family."""
    payoff_ranges = -likelihood.gaps.min(axis=0)
    groups = _group_of_each_poll(payoff_ranges)
    is_best = likelihood.is_offered & (likelihood.gaps == 0)
    is_worst = likelihood.gaps == -payoff_ranges

    def tested_sums(counts: Array) -> Array:
        """Return a row for each strategy, the best and the worst, and a column for each group."""
        rows = [*counts, (counts * is_best).sum(axis=0), (counts * is_worst).sum(axis=0)]
        return np.array([np.bincount(groups, row) for row in rows])

    respondents = likelihood.counts.sum(axis=0)
    trials = np.rint(np.bincount(groups, respondents)).astype(int)
    observed = np.rint(tested_sums(likelihood.counts))
    expected = tested_sums(likelihood.shares(likelihood.best_u) * respondents)
    chances = (expected / np.maximum(trials, 1)).clip(0, 1)
    tails = _smaller_binomial_tails(successes=observed, trials=trials, chances=chances)
    return float(min(1, 2 * tails.min() * tails.size))


def _group_of_each_poll(payoff_ranges: Array) -> Array:
    poll_count = len(payoff_ranges)
    if poll_count <= _MOST_SEPARATE_POLLS:
        return np.arange(poll_count)
    stride = 1 + poll_count // _QUANTILE_SAMPLE
    probabilities = np.linspace(0, 1, _POOLED_GROUPS + 1)[1:-1]
    return np.searchsorted(np.quantile(payoff_ranges[::stride], probabilities), payoff_ranges)


def _smaller_binomial_tails(successes: Array, trials: Array, chances: Array) -> Array:
    """Return the chance of at least so many successes, or of at most so many if that is less."""
    failures = trials - successes
    at_least = betainc(np.maximum(successes, 1), failures + 1, chances)
    at_most = betainc(np.maximum(failures, 1), successes + 1, 1 - chances)
    return np.minimum(np.where(successes > 0, at_least, 1), np.where(failures > 0, at_most, 1))
