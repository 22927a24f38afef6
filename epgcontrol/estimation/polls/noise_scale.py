"""Estimate the noise scale mu from polls, with an interval."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri

from epgcontrol.choice.base import ChoiceFunction, as_choice
from epgcontrol.estimation.polls.answers import read_polls
from epgcontrol.estimation.polls.likelihood import FAR, Polls
from epgcontrol.numerics.optimize.scalar import increasing_root
from epgcontrol.support.results import Result, Rows
from epgcontrol.support.text import show
from epgcontrol.support.validation import as_number, refuse_unknown
from epgcontrol.symbolic.tracing.entry_points import interruptible

_PLAIN_MISFIT = 1e-3
# The estimate and the two ends of its interval, as values of u.
Method = Callable[[Polls, float], tuple[float, float, float]]


@dataclass(frozen=True, repr=False, eq=False)
class Estimate(Result):
    """The result of `estimate_mu`.

    Attributes
    ----------
    mu : float
        0 if everyone took a best payoff; infinite if the answers are no better than chance.
    lower, upper : float
        The interval, which may reach 0 or infinity.
    method : str
    confidence : float
    respondents : int
        Those who saw payoffs that differ.
    fit_p_value : float
        From a conservative test that the answers come from this family, at any mu.

    Examples
    --------
    >>> import epgcontrol as epg
    >>> estimate = epg.estimate_mu(epg.Logit(1), payoffs=[2, 0], counts=[881, 119])
    >>> round(estimate.lower, 2), round(estimate.upper, 2), estimate.fits
    (0.91, 1.1, True)
    """

    mu: float
    lower: float
    upper: float
    method: str
    confidence: float
    respondents: int
    fit_p_value: float

    @property
    def fits(self) -> bool:
        """False if the answers plainly do not fit the family: `fit_p_value` is below 0.001."""
        return self.fit_p_value >= _PLAIN_MISFIT

    def printed_rows(self) -> Rows:
        misfit = (
            f"POOR (p = {self.fit_p_value:.1g}): no mu explains these answers, so do not trust the "
            "interval. Check the order of the strategies, or try another family."
        )
        return [
            ("mu", self.mu),
            ("interval", f"{show([self.lower, self.upper])} at {100 * self.confidence:g}%"),
            ("method", f"{self.method}, from {self.respondents:,} respondents"),
            ("fit", None if self.fits else misfit),
        ]


@interruptible
def estimate_mu(
    choice: ChoiceFunction,
    payoffs: ArrayLike,
    counts: ArrayLike,
    method: str = "likelihood",
    confidence: float = 0.95,
) -> Estimate:
    """Estimate the noise scale from how many respondents chose each strategy.

    Parameters
    ----------
    choice : ChoiceFunction
        The family. Its own `mu` is ignored.
    payoffs : array_like
        What respondents were shown, net of costs: one vector, or a row for each poll. A strategy
        that was not on offer has the payoff ``-np.inf``.
    counts : array_like
        The answers for each strategy: one vector, or a row for each poll, in the order taken.
        A poll may have a single respondent. Two DataFrames are matched by their labels.
    method : {"likelihood", "sequential", "chebyshev"}, optional
        ``"likelihood"`` gives a likelihood-ratio interval, whose level is exact only for large
        polls. ``"sequential"`` gives a mixture likelihood-ratio interval, which holds its level
        however often it is looked at. ``"chebyshev"`` inverts the mean payoff chosen, by
        Chebyshev's inequality, as the paper does.
    confidence : float, optional
        The probability that the interval covers mu.

    Examples
    --------
    >>> import epgcontrol as epg
    >>> round(epg.estimate_mu(epg.Logit(1), payoffs=[2, 0], counts=[881, 119]).mu, 3)
    0.999
    """
    interval, confidence = read_method(method, confidence)
    polls = Polls(as_choice(choice), *read_polls(payoffs, counts))
    estimate, low, high = map(polls.mu, interval(polls, confidence))
    return Estimate(
        estimate, high, low, method, confidence, int(polls.counts.sum()), polls.misfit()
    )


def read_method(method: str, confidence: float) -> tuple[Method, float]:
    methods = {"likelihood": _likelihood, "sequential": _sequential, "chebyshev": _chebyshev}
    refuse_unknown("method", [method], methods)
    if not 0 < (level := as_number("confidence", confidence)) < 1:
        raise ValueError(f"confidence = {show(level)} must lie between 0 and 1, such as 0.95.")
    return methods[method], level


def _likelihood(polls: Polls, confidence: float) -> tuple[float, float, float]:
    return polls.best, *polls.within(ndtri((1 + confidence) / 2) ** 2 / 2)


def _sequential(polls: Polls, confidence: float) -> tuple[float, float, float]:
    """The mixture over the true likelihood is a martingale, so by Ville's inequality it stays
    below 1/(1 − confidence) for ever, with that confidence."""
    regret = max(polls.log_likelihood(polls.best) - polls.log_mixture(), 0)
    return polls.best, *polls.within(regret - math.log1p(-confidence))


def _chebyshev(polls: Polls, confidence: float) -> tuple[float, float, float]:
    """The total payoff chosen grows with u, and an answer's variance is at most (range/2)²."""
    asked = polls.counts.sum(axis=0)

    def expected(u: float) -> float:
        return float((polls.shares(u) * polls.gaps).sum(axis=0) @ asked)

    def explaining(total: float) -> float:
        if total >= 0 or total <= by_chance + 1e-12 * abs(by_chance):
            return FAR if total >= 0 else -FAR
        return increasing_root(lambda u: expected(u) - total, 1, limits=(-FAR, FAR))

    by_chance = expected(-FAR)
    total = max(float(np.sum(polls.counts * polls.gaps)), by_chance)
    margin = math.sqrt(asked @ polls.gaps.min(axis=0) ** 2 / 4 / (1 - confidence))
    return explaining(total), explaining(total - margin), explaining(total + margin)
