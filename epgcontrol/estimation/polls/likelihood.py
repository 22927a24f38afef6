"""The likelihood of the noise scale, given polls.

It is a function of u = ln(scale / mu), the logarithm of how sharply people respond.
"""

import math
from functools import cached_property

import casadi as ca
import numpy as np
from scipy.optimize import brentq, minimize_scalar
from scipy.special import betainc

from epgcontrol.choice.base import ChoiceFunction
from epgcontrol.support.aliases import Array
from epgcontrol.symbolic.expressions.building import function
from epgcontrol.symbolic.expressions.evaluation import evaluate

# At u = ±FAR, people answer as they do at mu = 0 and at mu = infinity.
FAR = 40.0
_MOST_GROUPS = 12
# A payoff this many noise scales behind is never taken.
_ABSENT = 1e14
_NODE_SPACING = 0.1


class Polls:
    """Payoff gaps and counts, with a column for each poll, under one choice family.

    A strategy that was not on offer has a gap of 0 in `gaps`, and a share of 0.
    """

    def __init__(self, choice: ChoiceFunction, gaps: Array, counts: Array) -> None:
        # Fixed by the first poll, since the sequential method's prior must not follow the answers.
        self.scale = float(-gaps[:, 0].min(initial=0, where=gaps[:, 0] > -np.inf)) / choice.spread
        # A positive gap cannot occur, so it marks an absence.
        marked, self.counts = _merged(np.where(gaps > -np.inf, gaps, self.scale), counts)
        self._marked, self._choice = marked / self.scale, choice
        self.gaps = np.minimum(self._marked, 0)
        self._known: dict[float, float] = {}
        self._logs, self._total = choice.once(("likelihood", len(gaps)), self._compile)

    def _compile(self) -> tuple[ca.Function, ca.Function]:
        gaps, counts = (ca.SX.sym(name, len(self.gaps)) for name in ("gaps", "counts"))
        sharpness = ca.SX.sym("sharpness")
        logs = self._choice.log_shares_of(
            ca.if_else(gaps > 0, -_ABSENT * self._choice.spread, sharpness * gaps)
        )
        return (
            function("log_shares", [gaps, sharpness], [logs]),
            function("log_likelihood", [gaps, sharpness, counts], [ca.dot(counts, logs)]),
        )

    def mu(self, u: float) -> float:
        return 0.0 if u >= FAR else math.inf if u <= -FAR else self.scale * math.exp(-u)

    def shares(self, u: float) -> Array:
        return np.exp(evaluate(self._logs, self._marked.T, math.exp(u))[0].T)

    def log_likelihood(self, u: float) -> float:
        if u not in self._known:
            (terms,) = evaluate(self._total, self._marked.T, math.exp(u), self.counts.T)
            self._known[u] = float(terms.sum())
        return self._known[u]

    @cached_property
    def best(self) -> float:
        """The u of greatest likelihood."""
        if not self.counts[self.gaps < 0].any():
            return FAR
        # Logit's likelihood has one peak. Another family's may have more.
        grid = [-1.0, 0.0, 1.0] if self._choice.is_entropic else list(np.arange(-6, 6.1, 0.5))
        while True:
            top = int(np.argmax(list(map(self.log_likelihood, grid))))
            if 0 < top < len(grid) - 1 or abs(grid[top]) >= FAR:
                break
            grid.insert(top and len(grid), float(np.clip(2 * grid[top], -FAR, FAR)))
        around = grid[max(top - 1, 0)], grid[min(top + 1, len(grid) - 1)]
        found = minimize_scalar(
            lambda u: -self.log_likelihood(u), bounds=around, options={"xatol": 1e-7}
        )
        rounding = (1e-13 + self._choice.accuracy) * self.counts.sum()
        return float(found.x) if -found.fun > self.log_likelihood(-FAR) + rounding else -FAR

    def within(self, drop: float) -> tuple[float, float]:
        """The least and the greatest u whose log-likelihood is within `drop` of the best."""
        top = self.log_likelihood(self.best)

        def outside(u: float) -> float:
            # The root makes this nearly linear in u, which Brent's method solves in few steps.
            return math.sqrt(max(top - self.log_likelihood(u), 0)) - math.sqrt(drop)

        def end(side: int) -> float:
            if outside(side * FAR) <= 0:
                return side * FAR
            tried = sorted(self._known, key=lambda u: side * u)
            last = max(index for index, u in enumerate(tried) if outside(u) <= 0)
            return float(brentq(outside, tried[last], tried[last + 1], xtol=1e-8))

        return end(-1), end(1)

    def log_mixture(self) -> float:
        """The logarithm of the likelihood's mean under a logistic prior on u."""
        low, high = self.within(0.5)
        if max(-low, high) < FAR:
            centre, width = self.best, min((high - low) / 2, 1)
        else:
            centre = min(low, high, key=abs) if min(-low, high) < FAR or low * high > 0 else 0
            width = 0.5
        angles = np.arange(-math.asinh(20 / width), math.asinh(20 / width), _NODE_SPACING)
        nodes = centre + width * np.sinh(angles)
        logs = np.array([self.log_likelihood(u) for u in nodes.clip(-FAR, FAR)])
        logs += np.log(_NODE_SPACING * width * np.cosh(angles)) - 2 * np.logaddexp(
            nodes / 2, -nodes / 2
        )
        return float(np.logaddexp.reduce(logs))

    def misfit(self) -> float:
        """A conservative p-value for the hypothesis that the family fits, at the best mu.

        Polls are grouped by their payoff range. In each group, the count of each strategy, and of
        the best and the worst paid, gets a binomial test; Bonferroni's rule joins the tests.
        """
        ranges = -self.gaps.min(axis=0)
        if len(ranges) <= _MOST_GROUPS:
            groups = np.arange(len(ranges))
        else:
            edges = np.quantile(ranges[:: 1 + len(ranges) // 2000], np.linspace(0, 1, 7)[1:-1])
            groups = np.searchsorted(edges, ranges)

        def cells(values: Array) -> Array:
            by_pay = [(values * (self._marked == level)).sum(axis=0) for level in (0, -ranges)]
            return np.array([np.bincount(groups, row) for row in (*values, *by_pay)])

        asked = self.counts.sum(axis=0)
        totals = np.rint(np.bincount(groups, asked)).astype(int)
        seen = np.rint(cells(self.counts))
        chances = (cells(self.shares(self.best) * asked) / np.maximum(totals, 1)).clip(0, 1)
        at_least = np.where(seen > 0, betainc(np.maximum(seen, 1), totals - seen + 1, chances), 1)
        at_most = np.where(
            seen < totals, betainc(np.maximum(totals - seen, 1), seen + 1, 1 - chances), 1
        )
        tails = np.minimum(at_least, at_most)
        return float(min(1, 2 * tails.min() * tails.size))


def _merged(gaps: Array, counts: Array) -> tuple[Array, Array]:
    """Add up the polls that showed the same gaps."""
    keys = np.sqrt(np.arange(2, 2 + len(gaps)) * math.pi + 1) @ gaps
    if len(np.unique(keys[:1000])) == 1000:
        return gaps, counts  # Hardly any repeat.
    _, first, groups = np.unique(keys, return_index=True, return_inverse=True)
    if not np.array_equal(gaps[:, first][:, groups], gaps):
        return gaps, counts
    return gaps[:, first], np.array([np.bincount(groups, row) for row in counts])
