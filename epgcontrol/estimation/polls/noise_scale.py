"""Estimate the noise scale mu from polls, with an interval."""

from __future__ import annotations

from dataclasses import dataclass

from numpy.typing import ArrayLike

from epgcontrol.choice.base import ChoiceFunction, as_choice
from epgcontrol.estimation.polls.answers import read_polls
from epgcontrol.estimation.polls.goodness_of_fit import fit_p_value
from epgcontrol.estimation.polls.intervals import (
    IntervalMethod,
    chebyshev_interval,
    confidence_sequence,
    likelihood_ratio_interval,
)
from epgcontrol.estimation.polls.likelihood import PollLikelihood
from epgcontrol.support.results import Result, Rows
from epgcontrol.support.text import show
from epgcontrol.support.validation import as_number, refuse_unknown
from epgcontrol.symbolic.tracing.entry_points import interruptible

# Below this p-value, the answers are said not to fit the family.
_MISFIT_LEVEL = 1e-3
_METHODS: dict[str, IntervalMethod] = {
    "likelihood": likelihood_ratio_interval,
    "sequential": confidence_sequence,
    "chebyshev": chebyshev_interval,
}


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
        return self.fit_p_value >= _MISFIT_LEVEL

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
    find_interval, confidence = read_method(method, confidence)
    choice = as_choice(choice)
    polls = read_polls(payoffs, counts)
    likelihood = PollLikelihood(choice, polls.gaps, polls.counts)
    interval = find_interval(likelihood, confidence)
    return Estimate(
        mu=interval.mu,
        lower=interval.lower,
        upper=interval.upper,
        method=method,
        confidence=confidence,
        respondents=int(likelihood.counts.sum()),
        fit_p_value=fit_p_value(likelihood),
    )


def read_method(method: str, confidence: float) -> tuple[IntervalMethod, float]:
    """Check these two arguments, and return the method's function and the confidence."""
    refuse_unknown("method", [method], _METHODS)
    level = as_number("confidence", confidence)
    if not 0 < level < 1:
        raise ValueError(f"confidence = {show(level)} must lie between 0 and 1, such as 0.95.")
    return _METHODS[method], level
