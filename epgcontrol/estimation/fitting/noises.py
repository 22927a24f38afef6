"""The distributions of a measurement about the mean that a model predicts.

The `dispersion` is the parameter that says how widely measurements scatter. Users know it as the
"spread". It is

- the standard deviation, for normal noise;
- that of the logarithm, for log-normal noise;
- the size, for negative binomial noise, whose variance is mean + mean²/size.

Each noise gives its deviance residuals (McCullagh and Nelder, Generalized Linear Models), which
turn maximum likelihood into least squares. SciPy's distributions have none.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special, stats
from scipy.optimize import minimize_scalar

from epgcontrol.support.aliases import Array, Distribution
from epgcontrol.support.text import show
from epgcontrol.support.validation import refuse_unknown

# A standard deviation below this share of the data's would be the solver's error.
LEAST_RELATIVE_DEVIATION = 1e-7
# Means are kept above this, so that their logarithms are finite.
_LEAST_MEAN = 1e-200
# The same for SciPy's negative binomial, whose chance of success would round to 1.
_LEAST_MEAN_FOR_SCIPY = 1e-6

# The range of the logarithm of the size. At its top, the noise is Poisson's.
_LOG_SIZE_BOUNDS = (-7, math.log(1e7))
_LOG_SIZE_TOLERANCE = 1e-5
# Where a count is within this share of its mean, rounding would swamp its deviance.
_CLOSE_TO_MEAN = 1e-4


class DevianceResiduals(NamedTuple):
    """Numbers whose squares sum to the deviance, and the derivative of each by its mean."""

    values: Array
    derivatives: Array


class Noise(ABC):
    """The noise in the `observed` values of one output, which error messages call `name`."""

    has_dispersion = True
    # For dated counts, the weekday of each one's first day, as a number from 0 to 6.
    weekdays: Array | None = None

    def __init__(self, name: str, observed: Array) -> None:
        self.observed = observed

    @property
    @abstractmethod
    def initial_dispersion(self) -> float:
        """A dispersion that is wide enough for a poor first guess."""

    @abstractmethod
    def residuals(self, means: Array, dispersion: float) -> DevianceResiduals:
        """Return the residuals, which are positive where the mean is above the observed value."""

    @abstractmethod
    def best_dispersion(self, means: Array) -> float:
        """Return the maximum-likelihood dispersion for these means."""

    @abstractmethod
    def log_likelihood(self, means: Array, dispersion: float) -> float:
        """Return the log-likelihood of all the observed values, with its constant terms."""

    @abstractmethod
    def distribution(self, means: Array, dispersion: float) -> Distribution:
        """Return SciPy's distribution of a measurement about each mean."""


class Normal(Noise):
    """Noise that is normal after a transform, which here is the identity."""

    def _transform(self, values: Array) -> Array:
        return values

    def _transform_derivative(self, values: Array) -> Array:
        return np.ones_like(values)

    @property
    def initial_dispersion(self) -> float:
        deviation = float(self._transform(self.observed).std())
        return 1.0 if deviation == 0 else deviation  # Constant data must not give a divisor of 0.

    def residuals(self, means: Array, dispersion: float) -> DevianceResiduals:
        errors = self._transform(means) - self._transform(self.observed)
        derivatives = self._transform_derivative(means)
        return DevianceResiduals(errors / dispersion, derivatives / dispersion)

    def best_dispersion(self, means: Array) -> float:
        errors = self.residuals(means, dispersion=1).values
        deviation = math.sqrt(np.mean(errors**2))
        return max(deviation, LEAST_RELATIVE_DEVIATION * self.initial_dispersion)

    def log_likelihood(self, means: Array, dispersion: float) -> float:
        normaliser = dispersion * math.sqrt(2 * math.pi)
        log_factors = np.log(self._transform_derivative(self.observed) / normaliser)
        residuals = self.residuals(means, dispersion).values
        return float((log_factors - residuals**2 / 2).sum())

    def distribution(self, means: Array, dispersion: float) -> Distribution:
        return stats.norm(means, dispersion)


class LogNormal(Normal):
    """Noise that is normal in the logarithm. The prediction is its median."""

    def __init__(self, name: str, observed: Array) -> None:
        if not observed.min() > 0:
            raise ValueError(
                f"{name} has the value {show(observed.min())}, and log-normal noise is positive; "
                "leave it out as NaN, or choose another noise."
            )
        super().__init__(name, observed)

    def _transform(self, values: Array) -> Array:
        return np.log(np.maximum(values, _LEAST_MEAN))

    def _transform_derivative(self, values: Array) -> Array:
        return 1 / np.maximum(values, _LEAST_MEAN)

    def distribution(self, means: Array, dispersion: float) -> Distribution:
        return stats.lognorm(dispersion, scale=np.maximum(means, _LEAST_MEAN))


class NegativeBinomial(Noise):
    """The noise of counts that scatter more than Poisson's. Its dispersion is the size."""

    initial_dispersion = 3.0

    def __init__(self, name: str, observed: Array) -> None:
        are_fractions = 0 < observed.max() < 1
        if observed.min() < 0 or are_fractions:
            raise ValueError(
                f"{name} runs from {show(observed.min())} to {show(observed.max())}, and this "
                "noise is that of counts; pass numbers of people, for an output that is one too, "
                "or choose another noise."
            )
        super().__init__(name, observed)

    def residuals(self, means: Array, dispersion: float) -> DevianceResiduals:
        counts = self.observed
        size = dispersion
        means = np.maximum(means, _LEAST_MEAN)
        errors = means - counts
        variances = means + means * (means / size)

        count_terms = special.xlogy(counts, counts / means)
        size_terms = (counts + size) * np.log1p(errors / (counts + size))
        deviances = 2 * np.abs(count_terms + size_terms)
        residuals = np.sign(errors) * np.sqrt(deviances)
        derivatives = errors / variances / np.where(residuals == 0, 1, residuals)

        # Close to the mean those two terms cancel, and Pearson's residual is their limit.
        is_close = np.abs(errors) < _CLOSE_TO_MEAN * means
        deviations = np.sqrt(variances)
        return DevianceResiduals(
            np.where(is_close, errors / deviations, residuals),
            np.where(is_close, 1 / deviations, derivatives),
        )

    def best_dispersion(self, means: Array) -> float:
        result = minimize_scalar(
            lambda log_size: -self.log_likelihood(means, math.exp(log_size)),
            bounds=_LOG_SIZE_BOUNDS,
            options={"xatol": _LOG_SIZE_TOLERANCE},
        )
        return math.exp(result.x)

    def log_likelihood(self, means: Array, dispersion: float) -> float:
        counts = self.observed
        size = dispersion
        means = np.maximum(means, _LEAST_MEAN)
        log_binomial_coefficients = -special.betaln(size, counts + 1) - np.log(counts + size)
        count_terms = special.xlogy(counts, means / (means + size))
        size_terms = size * np.log1p(means / size)
        return float((log_binomial_coefficients + count_terms - size_terms).sum())

    def distribution(self, means: Array, dispersion: float) -> Distribution:
        size = dispersion
        return stats.nbinom(size, size / (size + np.maximum(means, _LEAST_MEAN_FOR_SCIPY)))


class Poisson(NegativeBinomial):
    """The limit of negative binomial noise as its size grows, with no dispersion to estimate."""

    has_dispersion = False
    # So large a size turns the inherited residuals into Poisson's.
    initial_dispersion = 1e300

    def best_dispersion(self, means: Array) -> float:
        return self.initial_dispersion

    def log_likelihood(self, means: Array, dispersion: float) -> float:
        counts = self.observed
        count_terms = special.xlogy(counts, np.maximum(means, _LEAST_MEAN))
        return float((count_terms - means - special.gammaln(counts + 1)).sum())

    def distribution(self, means: Array, dispersion: float) -> Distribution:
        return stats.poisson(np.maximum(means, _LEAST_MEAN))


_NOISES: dict[str, Callable[[str, Array], Noise]] = {
    "normal": Normal,
    "lognormal": LogNormal,
    "poisson": Poisson,
    "negative_binomial": NegativeBinomial,
}


def noise_for(kind: str, name: str, observed: Array) -> Noise:
    """Return the noise of this `kind`, in which capitals, hyphens and spaces do not matter."""
    kinds_by_letters = {known.replace("_", ""): known for known in _NOISES}
    letters = "".join(character for character in str(kind).lower() if character.isalpha())
    kind = kinds_by_letters.get(letters, kind)
    refuse_unknown("noise", [kind], _NOISES)
    return _NOISES[kind](name, observed)
