"""Noise other than logit's, and the cost of a bound."""

from functools import partial

import numpy as np
from scipy import integrate, stats

import epgcontrol as epg
from tests import cases
from tests.benchmarks import baselines
from tests.benchmarks.timing import compare, error_in, median_times

DISTRIBUTIONS = {
    "Cauchy": stats.cauchy(scale=0.5),
    "logistic": stats.logistic(scale=0.5),
    "Laplace": stats.laplace(scale=0.5),
    "normal": stats.norm(scale=0.5),
    "Gumbel": stats.gumbel_r(scale=0.3898484006),
}


def by_quadrature(noise, payoffs):
    """One integral gives both shares. It is cut where Laplace's density has its kinks."""
    gap = payoffs[0] - payoffs[1]
    cuts = [-np.inf, *sorted([0, -gap]), np.inf]
    with np.errstate(over="ignore"):
        first = sum(
            integrate.quad(lambda v: noise.pdf(v) * noise.cdf(v + gap), *cuts[k : k + 2])[0]
            for k in range(3)
        )
    return np.array([first, 1 - first])


def rows():
    logit, generator = cases.example(), np.random.default_rng(0)

    def bound(loop):
        """From a new start each time, since the latest levels are cached."""
        epg.peak_bound(loop, {**cases.START, "q": generator.random(), "x": [0.55, 0.45]})

    bounds = [partial(bound, logit)]
    short = cases.days(10)
    for name, noise in DISTRIBUTIONS.items():
        loop = cases.example(epg.PBR(epg.IIDNoise(noise), 2))
        theirs = partial(baselines.flat_odeint, short, partial(by_quadrature, noise))
        ours = partial(epg.simulate, loop, short, 0, cases.START)
        note = f"; they differ by {error_in(ours().x[0], theirs()[:, 0]):.0e}"
        label = f"{name} noise, 10 days: `odeint` over `quad` / `simulate`"
        yield compare(label, *median_times(theirs, ours, rounds=2), note, least=100)
        bounds.append(partial(bound, loop))
    plain = partial(epg.simulate, logit, cases.days(3000), 0, cases.START)
    simulated, *bounded = median_times(plain, *bounds)
    yield compare(
        "`peak_bound`, slowest of the six noises / `simulate`", max(bounded), simulated, most=5
    )
