"""The multinomial likelihood of the noise scale mu, given the answers to polls.

A strategy's gap is its payoff less the best in its poll. The gaps are divided by a `scale` that is
typical of them, and the likelihood is a function of the log precision

    u = ln(scale / mu).

People take a best payoff as u grows, and ignore the payoffs as it falls. SciPy does the searches in
u, and the choice function's own CasADi expression gives the shares.
"""

import math
from functools import cached_property

import casadi as ca
import numpy as np
from scipy.optimize import brentq, minimize_scalar

from epgcontrol.choice.base import ChoiceFunction
from epgcontrol.support.aliases import Array
from epgcontrol.symbolic.expressions.building import function
from epgcontrol.symbolic.expressions.evaluation import evaluate

# At u = U_LIMIT people answer as they do at mu = 0, and at -U_LIMIT as at mu = infinity.
U_LIMIT = 40.0
# A payoff this many noise scales behind is never taken.
_GAP_IF_ABSENT = 1e14

# Where the search for the maximum starts. Logit's likelihood has one peak; another's may have more.
_GRID_FOR_ONE_PEAK = (-1.0, 0.0, 1.0)
_GRID_FOR_MANY_PEAKS = tuple(np.arange(-6, 6.1, 0.5))
_MAXIMUM_TOLERANCE = 1e-7
_INTERVAL_TOLERANCE = 1e-8
# The rounding error that each answer may add to the log-likelihood.
_ROUNDING_PER_ANSWER = 1e-13

# A normal likelihood falls by this much in its logarithm at one standard deviation.
_DROP_AT_ONE_DEVIATION = 0.5
# The quadrature's nodes reach this far in u from their centre.
_QUADRATURE_REACH = 20
_QUADRATURE_STEP = 0.1
# The nodes are densest over the width of the peak, but over no more than the scale of the prior.
_WIDEST_PEAK = 1
# The width that is taken if the likelihood has no peak.
_WIDTH_WITHOUT_PEAK = 0.5

# If this many polls at the start all differ, merging equal polls is not worth the time.
_POLLS_PROBED_FOR_REPEATS = 1000


class PollLikelihood:
    """The likelihood of u under one family of choice functions.

    `gaps`, `counts` and `is_offered` have a row for each strategy, and a column for each distinct
    poll. A strategy that was not on offer is passed with a gap of -inf. It then has 0 in `gaps`,
    and a share of 0.
    """

    def __init__(self, choice: ChoiceFunction, gaps: Array, counts: Array) -> None:
        self._choice = choice
        is_offered = gaps > -np.inf
        # Fixed by the first poll, since the sequential method's prior must not follow the answers.
        first_range = float(-gaps[:, 0].min(initial=0, where=is_offered[:, 0]))
        self.scale = first_range / choice.spread

        # A positive gap cannot occur, so it marks a strategy that was not on offer.
        marked_gaps = np.where(is_offered, gaps, self.scale)
        marked_gaps, self.counts = _merge_repeated_polls(marked_gaps, counts)
        self._marked_gaps = marked_gaps / self.scale
        self.gaps = np.minimum(self._marked_gaps, 0)

        self._log_likelihoods: dict[float, float] = {}
        self._log_shares, self._poll_log_likelihood = choice.once(
            ("likelihood", len(gaps)), self._compile
        )

    def _compile(self) -> tuple[ca.Function, ca.Function]:
        """Return functions for one poll's log shares, and for its log-likelihood."""
        gaps = ca.SX.sym("gaps", len(self.gaps))
        counts = ca.SX.sym("counts", len(self.gaps))
        precision = ca.SX.sym("precision")
        payoffs = ca.if_else(gaps > 0, -_GAP_IF_ABSENT * self._choice.spread, precision * gaps)
        log_shares = self._choice.log_shares_of(payoffs)
        return (
            function("log_shares", [gaps, precision], [log_shares]),
            function("log_likelihood", [gaps, precision, counts], [ca.dot(counts, log_shares)]),
        )

    @property
    def is_offered(self) -> Array:
        return self._marked_gaps <= 0

    def mu_at(self, u: float) -> float:
        """Return the noise scale for this u, which is 0 or infinite at the limits."""
        if u >= U_LIMIT:
            return 0.0
        if u <= -U_LIMIT:
            return math.inf
        return self.scale * math.exp(-u)

    def shares(self, u: float) -> Array:
        """Return the chance of each answer in each poll."""
        (log_shares,) = evaluate(self._log_shares, self._marked_gaps.T, math.exp(u))
        return np.exp(log_shares.T)

    def log_likelihood(self, u: float) -> float:
        """Return the log-likelihood of all the answers, up to a constant, and remember it."""
        if u not in self._log_likelihoods:
            (by_poll,) = evaluate(
                self._poll_log_likelihood, self._marked_gaps.T, math.exp(u), self.counts.T
            )
            self._log_likelihoods[u] = float(by_poll.sum())
        return self._log_likelihoods[u]

    @cached_property
    def best_u(self) -> float:
        """The maximum-likelihood estimate of u."""
        all_took_a_best_payoff = not self.counts[self.gaps < 0].any()
        if all_took_a_best_payoff:
            return U_LIMIT
        result = minimize_scalar(
            lambda u: -self.log_likelihood(u),
            bounds=self._bracket_of_maximum(),
            options={"xatol": _MAXIMUM_TOLERANCE},
        )
        rounding = (_ROUNDING_PER_ANSWER + self._choice.accuracy) * self.counts.sum()
        is_better_than_chance = -result.fun > self.log_likelihood(-U_LIMIT) + rounding
        return float(result.x) if is_better_than_chance else -U_LIMIT

    def _bracket_of_maximum(self) -> tuple[float, float]:
        """Return the neighbours of a grid's best point. The grid grows while that is an end."""
        grid = list(_GRID_FOR_ONE_PEAK if self._choice.is_entropic else _GRID_FOR_MANY_PEAKS)
        while True:
            best = int(np.argmax([self.log_likelihood(u) for u in grid]))
            last = len(grid) - 1
            if 0 < best < last or abs(grid[best]) >= U_LIMIT:
                return grid[max(best - 1, 0)], grid[min(best + 1, last)]
            farther = float(np.clip(2 * grid[best], -U_LIMIT, U_LIMIT))
            if best == 0:
                grid.insert(0, farther)
            else:
                grid.append(farther)

    def interval_within(self, drop: float) -> tuple[float, float]:
        """Return the least and the greatest u whose log-likelihood is within `drop` of the best."""
        highest = self.log_likelihood(self.best_u)

        def excess(u: float) -> float:
            # The square root makes this nearly linear in u, so Brent's method needs few steps.
            return math.sqrt(max(highest - self.log_likelihood(u), 0)) - math.sqrt(drop)

        def end(side: int) -> float:
            if excess(side * U_LIMIT) <= 0:
                return side * U_LIMIT
            # Among the points evaluated so far, take the outermost that is inside the interval.
            # The end lies between it and the next.
            tried = sorted(self._log_likelihoods, key=lambda u: side * u)
            inside = max(index for index, u in enumerate(tried) if excess(u) <= 0)
            return float(brentq(excess, tried[inside], tried[inside + 1], xtol=_INTERVAL_TOLERANCE))

        return end(-1), end(1)

    def log_marginal_likelihood(self) -> float:
        """Return the logarithm of the likelihood's mean under a standard logistic prior on u.

        The integral is by the trapezoidal rule in t, where u = centre + width sinh(t). That puts
        most of the nodes on the peak, however narrow it is.
        """
        centre, width = self._centre_and_width()
        reach = math.asinh(_QUADRATURE_REACH / width)
        t = np.arange(-reach, reach, _QUADRATURE_STEP)
        nodes = centre + width * np.sinh(t)
        log_weights = np.log(_QUADRATURE_STEP * width * np.cosh(t))
        log_priors = -2 * np.logaddexp(nodes / 2, -nodes / 2)
        log_likelihoods = np.array([self.log_likelihood(u) for u in nodes.clip(-U_LIMIT, U_LIMIT)])
        return float(np.logaddexp.reduce(log_likelihoods + (log_weights + log_priors)))

    def _centre_and_width(self) -> tuple[float, float]:
        """Return where the likelihood changes most: at its peak, or at the edge of its plateau."""
        low, high = self.interval_within(_DROP_AT_ONE_DEVIATION)
        if low > -U_LIMIT and high < U_LIMIT:
            return self.best_u, min((high - low) / 2, _WIDEST_PEAK)
        is_flat_everywhere = low <= -U_LIMIT and high >= U_LIMIT
        if is_flat_everywhere:
            return 0, _WIDTH_WITHOUT_PEAK
        return min(low, high, key=abs), _WIDTH_WITHOUT_PEAK


def _merge_repeated_polls(gaps: Array, counts: Array) -> tuple[Array, Array]:
    """Add up the counts of the polls that showed the same gaps, which saves evaluations."""
    # One number for each poll is quicker to sort than a column. Irrational weights seldom collide.
    hash_weights = np.sqrt(np.arange(2, 2 + len(gaps)) * math.pi + 1)
    hashes = hash_weights @ gaps
    if len(np.unique(hashes[:_POLLS_PROBED_FOR_REPEATS])) == _POLLS_PROBED_FOR_REPEATS:
        return gaps, counts

    _, first_polls, groups = np.unique(hashes, return_index=True, return_inverse=True)
    distinct_gaps = gaps[:, first_polls]
    has_collision = not np.array_equal(distinct_gaps[:, groups], gaps)
    if has_collision:
        return gaps, counts
    return distinct_gaps, np.array([np.bincount(groups, row) for row in counts])
