"""How measurements scatter about what a model predicts.

A `spread` is the standard deviation for normal noise, that of the logarithm for log-normal noise,
and the size for negative binomial noise, whose variance is mean + mean²/size.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
from scipy import special, stats
from scipy.optimize import minimize_scalar

from epgcontrol.support.aliases import Array, Distribution
from epgcontrol.support.text import show
from epgcontrol.support.validation import refuse_unknown

_TINY = 1e-200
# A size so large that the noise is Poisson's, and a scatter so small that it is the solver's.
LARGEST_SIZE, SMALLEST_SCATTER = 1e7, 1e-7


class Noise(ABC):
    """For the measurements `seen` of one output."""

    has_spread = True
    # For daily counts, the weekday of each.
    weekdays: Array | None = None

    def __init__(self, name: str, seen: Array) -> None:
        self.seen = seen

    @property
    @abstractmethod
    def first_spread(self) -> float:
        """One that suits a poor first guess."""

    @abstractmethod
    def residuals(self, means: Array, spread: float) -> tuple[Array, Array]:
        """Numbers whose squares sum to the deviance, and their derivatives by the means."""

    @abstractmethod
    def best_spread(self, means: Array) -> float:
        """The likeliest."""

    @abstractmethod
    def log_likelihood(self, means: Array, spread: float) -> float: ...

    @abstractmethod
    def about(self, means: Array, spread: float) -> Distribution:
        """The distribution of a measurement."""


class Normal(Noise):
    def _scaled(self, values: Array) -> tuple[Array, Array]:
        """The values on the scale on which the noise is normal, and the derivative of that."""
        return values, np.ones_like(values)

    @property
    def first_spread(self) -> float:
        return float(self._scaled(self.seen)[0].std()) or 1.0

    def residuals(self, means: Array, spread: float) -> tuple[Array, Array]:
        scaled, slopes = self._scaled(means)
        return (scaled - self._scaled(self.seen)[0]) / spread, slopes / spread

    def best_spread(self, means: Array) -> float:
        return max(
            math.sqrt(np.mean(self.residuals(means, 1)[0] ** 2)),
            SMALLEST_SCATTER * self.first_spread,
        )

    def log_likelihood(self, means: Array, spread: float) -> float:
        densities = np.log(self._scaled(self.seen)[1] / (spread * math.sqrt(2 * math.pi)))
        return float((densities - self.residuals(means, spread)[0] ** 2 / 2).sum())

    def about(self, means: Array, spread: float) -> Distribution:
        return stats.norm(means, spread)


class LogNormal(Normal):
    def __init__(self, name: str, seen: Array) -> None:
        if not seen.min() > 0:
            raise ValueError(
                f"{name} has the value {show(seen.min())}, and log-normal noise is positive; leave "
                "it out as NaN, or choose another noise."
            )
        super().__init__(name, seen)

    def _scaled(self, values: Array) -> tuple[Array, Array]:
        return np.log(values := np.maximum(values, _TINY)), 1 / values

    def about(self, means: Array, spread: float) -> Distribution:
        return stats.lognorm(spread, scale=np.maximum(means, _TINY))


class NegativeBinomial(Noise):
    first_spread = 3.0

    def __init__(self, name: str, seen: Array) -> None:
        if seen.min() < 0 or 0 < seen.max() < 1:
            raise ValueError(
                f"{name} runs from {show(seen.min())} to {show(seen.max())}, and this noise is "
                "that of counts; pass numbers of people, for an output that is one too, or choose "
                "another noise."
            )
        super().__init__(name, seen)

    def residuals(self, means: Array, spread: float) -> tuple[Array, Array]:
        seen, means = self.seen, np.maximum(means, _TINY)
        gaps, variances = means - seen, means + means * (means / spread)
        halves = special.xlogy(seen, seen / means) + (seen + spread) * np.log1p(
            gaps / (seen + spread)
        )
        # Where the two nearly agree, rounding would swamp that difference.
        is_close = np.abs(gaps) < 1e-4 * means
        roots = np.where(
            is_close, gaps / np.sqrt(variances), np.sign(gaps) * np.sqrt(2 * np.abs(halves))
        )
        return roots, np.where(
            is_close, 1 / np.sqrt(variances), gaps / variances / (roots + (roots == 0))
        )

    def best_spread(self, means: Array) -> float:
        found = minimize_scalar(
            lambda power: -self.log_likelihood(means, math.exp(power)),
            bounds=(-7, math.log(LARGEST_SIZE)),
            options={"xatol": 1e-5},
        )
        return math.exp(found.x)

    def log_likelihood(self, means: Array, spread: float) -> float:
        seen, means = self.seen, np.maximum(means, _TINY)
        ways = -special.betaln(spread, seen + 1) - np.log(seen + spread)
        return float(
            (
                ways
                + special.xlogy(seen, means / (means + spread))
                - spread * np.log1p(means / spread)
            ).sum()
        )

    def about(self, means: Array, spread: float) -> Distribution:
        return stats.nbinom(spread, spread / (spread + np.maximum(means, 1e-6)))


class Poisson(NegativeBinomial):
    has_spread, first_spread = False, 1e300

    def best_spread(self, means: Array) -> float:
        return self.first_spread

    def log_likelihood(self, means: Array, spread: float) -> float:
        return float(
            (
                special.xlogy(self.seen, np.maximum(means, _TINY))
                - means
                - special.gammaln(self.seen + 1)
            ).sum()
        )

    def about(self, means: Array, spread: float) -> Distribution:
        return stats.poisson(np.maximum(means, _TINY))


_NOISES: dict[str, Callable[[str, Array], Noise]] = {
    "normal": Normal,
    "lognormal": LogNormal,
    "poisson": Poisson,
    "negative_binomial": NegativeBinomial,
}


def noise_for(kind: str, name: str, seen: Array) -> Noise:
    """Capitals, hyphens and spaces in `kind` do not matter."""
    by_letters = {known.replace("_", ""): known for known in _NOISES}
    known = by_letters.get("".join(filter(str.isalpha, str(kind).lower())), kind)
    refuse_unknown("noise", [known], _NOISES)
    return _NOISES[known](name, seen)
