"""Test whether a fitted model suits its data at all.

An estimated dispersion can absorb a misfit of any size, but not the long runs to one side that come
with it. So the main test is of the residuals' autocorrelation at lag one. Poisson noise has no
dispersion, and also gets a chi-squared test of its deviance.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy import stats

from epgcontrol.estimation.fitting.likelihood import SOLVER_ERROR, Likelihood, Solution
from epgcontrol.estimation.fitting.noises import Noise
from epgcontrol.support.aliases import Array

# The significance levels of the two tests.
_AUTOCORRELATION_LEVEL = 1e-3
_DEVIANCE_LEVEL = 1e-4
# A short series can hardly be significant, so a correlation above this is a misfit too,
_STRONG_CORRELATION = 0.7
# if the series has at least so many values.
_FEWEST_FOR_STRONG_CORRELATION = 12
# An output is not tested with fewer values, or with a smaller mean square of its residuals.
_FEWEST_VALUES = 8
_NEGLIGIBLE_MEAN_SQUARE = 0.05
# The pattern of the weekdays is estimated from four weeks or more.
_FEWEST_FOR_WEEKDAYS = 28
# The logarithm of the greatest factor that the message states.
_LARGEST_LOG_FACTOR = 7
# Keeps a zero out of a logarithm or a divisor.
_TINY = 1e-300


def describe_misfits(likelihood: Likelihood, best: Solution, outputs: Sequence[str]) -> list[str]:
    """Return a clause for each output that does not fit, which says how it fails."""
    unknowns_per_output = len(best.point) / len(outputs)
    misfits = []
    for output, noise, means, dispersion in zip(
        outputs, likelihood.noises, best.means, best.dispersions, strict=True
    ):
        reason = _reason_for_misfit(noise, means, dispersion, unknowns_per_output)
        if reason is not None:
            misfits.append(f"{output} {reason}")
    return misfits


def _reason_for_misfit(
    noise: Noise, means: Array, dispersion: float, unknown_count: float
) -> str | None:
    count = len(means)
    residuals = noise.residuals(means, dispersion).values
    mean_square = residuals @ residuals / count
    solver_error = SOLVER_ERROR * np.abs(noise.observed).max()
    is_exact = np.allclose(means, noise.observed, rtol=0, atol=solver_error)
    if count < _FEWEST_VALUES or is_exact or mean_square < _NEGLIGIBLE_MEAN_SQUARE:
        return None

    if noise.weekdays is not None and count >= _FEWEST_FOR_WEEKDAYS:
        residuals = _without_weekday_pattern(residuals, noise.weekdays)
    correlation = residuals[1:] @ residuals[:-1] / (residuals @ residuals + _TINY)
    if _is_beyond_chance(correlation, count):
        return (
            "stays to one side of the model for long stretches (neighbouring residuals have a "
            f"correlation of {correlation:.2f}), typically by a factor of "
            f"{_typical_factor(noise.observed, means)}"
        )

    if not noise.has_dispersion:
        degrees_of_freedom = max(count - unknown_count, 1)
        if stats.chi2.sf(count * mean_square, degrees_of_freedom) < _DEVIANCE_LEVEL:
            return (
                f"scatters {mean_square:.3g} times as much as Poisson counts do; try negative "
                "binomial noise"
            )
    return None


def _without_weekday_pattern(residuals: Array, weekdays: Array) -> Array:
    """Give every weekday the same mean. Their pattern comes from reporting, and does no harm."""
    weekday_means = np.bincount(weekdays, residuals)[weekdays] / np.bincount(weekdays)[weekdays]
    return residuals + residuals.mean() - weekday_means


def _is_beyond_chance(correlation: float, count: int) -> bool:
    """Whether this autocorrelation of `count` residuals is too high for independent ones.

    Theirs would be about normal, with the variance 1 / count.
    """
    if correlation * math.sqrt(count) > stats.norm.isf(_AUTOCORRELATION_LEVEL):
        return True
    return correlation > _STRONG_CORRELATION and count >= _FEWEST_FOR_STRONG_CORRELATION


def _typical_factor(observed: Array, means: Array) -> str:
    """Return the median factor between the data and the model, as text."""
    log_ratios = np.log(np.abs(observed) + _TINY) - np.log(np.abs(means) + _TINY)
    log_factor = np.median(np.abs(log_ratios))
    if log_factor > _LARGEST_LOG_FACTOR:
        return f"{math.exp(_LARGEST_LOG_FACTOR):.3g} or more"
    return f"{math.exp(log_factor):.3g}"
