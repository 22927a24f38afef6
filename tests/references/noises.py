"""Example 2 under the paper's five distributions of independent noise."""

from functools import partial
from itertools import pairwise

import numpy as np
from scipy import special, stats
from scipy.integrate import quad

from tests.references.designs import two_strategy_design
from tests.references.example_2 import GAME, OLD_ENDEMIC
from tests.references.model import Loop, days

# By their names in scipy.stats. The Gumbel noise has the standard deviation of the normal, 0.5.
SCALES = {
    "cauchy": 0.5,
    "logistic": 0.5,
    "laplace": 0.5,
    "norm": 0.5,
    "gumbel_r": 0.5 * np.sqrt(6) / np.pi,
}
# The chance that the difference of two draws of scale 1 is above z, for z > 0.
_TAILS_OF_THE_DIFFERENCE = {
    "cauchy": lambda z: np.arctan2(2, z) / np.pi,
    "logistic": lambda z: np.exp(-z) * (z + np.expm1(-z)) / np.expm1(-z) ** 2,
    "laplace": lambda z: np.exp(-z) * (2 + z) / 4,
    "norm": lambda z: special.ndtr(-z / np.sqrt(2)),
    "gumbel_r": lambda z: special.expit(-z),
}


def _careful_share(name, gap):
    """Return the share of the first of two strategies, when its payoff is ahead by `gap`."""
    share_behind = _TAILS_OF_THE_DIFFERENCE[name](abs(gap) / SCALES[name])
    return 1 - share_behind if gap > 0 else share_behind


def _two_strategy_rule(name, x, payoffs):
    share = _careful_share(name, payoffs[0] - payoffs[1])
    return np.array([share, 1 - share]) - x


def _share_by_quadrature(noise, payoffs, strategy):
    """Return the chance that this strategy has the highest payoff, once noise is added."""
    leads = payoffs[strategy] - np.delete(payoffs, strategy)

    def density_of_winning(draw):
        return noise.pdf(draw) * noise.cdf(draw + leads).prod()

    # The Laplace distribution has a kink at 0, so each piece ends where an argument is 0.
    ends = np.sort([-np.inf, 0, *-leads, np.inf])
    with np.errstate(over="ignore"):  # Gumbel's left tail overflows on its way to 0.
        pieces = [quad(density_of_winning, *piece, epsabs=1e-12)[0] for piece in pairwise(ends)]
    return sum(pieces)


def noise_shares():
    """The shares at the payoffs (0.3, 0, −0.4), by distribution."""
    payoffs = np.array([0.3, 0, -0.4])
    shares = {}
    for name, scale in SCALES.items():
        noise = getattr(stats, name)(scale=scale)
        shares[name] = [_share_by_quadrature(noise, payoffs, strategy) for strategy in range(3)]
    return shares


def noise_designs():
    """The design for a budget of 0.15, and the peak over I* for upsilon = 2, by distribution."""
    figures = {}
    for name in SCALES:
        design = two_strategy_design(GAME, partial(_careful_share, name), 0.15)
        loop = Loop(GAME, design, partial(_two_strategy_rule, name), kappa=1, upsilon=2)
        figures[name] = {**design._asdict(), "peak_ratio": loop.peak_ratio(OLD_ENDEMIC, days(800))}
    return figures


RECIPES = (noise_shares, noise_designs)
