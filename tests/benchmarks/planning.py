"""The rollout, and estimation from many respondents."""

from functools import partial

import numpy as np
from scipy import optimize, special, stats

import epgcontrol as epg
from tests import cases
from tests.benchmarks.timing import compare, error_in, median_times


def scipy_logit_fit(payoffs, counts):
    """The estimate and its likelihood-ratio interval."""
    chosen = (payoffs * counts).sum()

    def loss(log_mu):
        return special.logsumexp(payoffs / np.exp(log_mu), axis=1).sum() - chosen / np.exp(log_mu)

    best = optimize.minimize_scalar(loss, bounds=(-5, 5))
    cut = best.fun + stats.chi2.ppf(0.95, 1) / 2
    ends = [
        optimize.brentq(lambda u: loss(u) - cut, best.x, best.x + d, xtol=1e-8) for d in (-1, 1)
    ]
    return np.exp([best.x, *ends])


def rows():
    loop, days = cases.example(), cases.days(3000)
    start = {"I": 0.0159, "R": 0.318, "q": 0, "x": [0.997, 0.003]}
    scenario = {"poll_payoffs": [2, 0], "method": "chebyshev", "switch_day": 240, "level": 0.0004}
    gradual = partial(epg.rollout, loop, days, start, 1, 5, transition="gradual", **scenario)
    plain = partial(epg.simulate, loop, days, 0, start)
    yield compare(
        "gradual `rollout` / `simulate`", *median_times(gradual, plain, rounds=15), most=30
    )

    generator = np.random.default_rng(0)
    payoffs = generator.normal(size=(100_000, 3))
    counts = np.eye(3)[(payoffs + generator.gumbel(size=payoffs.shape)).argmax(axis=1)]
    ours = partial(epg.estimate_mu, epg.Logit(1), payoffs, counts)
    theirs = partial(scipy_logit_fit, payoffs, counts)
    found = ours()
    note = (
        f"; they differ by {error_in(np.array([found.mu, found.lower, found.upper]), theirs()):.0e}"
    )
    name = "100,000 respondents: `estimate_mu` / `scipy.optimize`"
    yield compare(name, *median_times(ours, theirs), note, most=1)
