"""One view of SciPy's two kinds of distribution: frozen ones, and the newer random variables."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.stats import rv_continuous

from epgcontrol.support.aliases import Array, Distribution
from epgcontrol.support.text import show

# A mode that is within this fraction of the interquartile range of the median is the median.
_MODE_TOLERANCE = 1e-6


class Noise(NamedTuple):
    """A continuous distribution on the whole line, whose distribution function is F.

    `quantile` is the inverse of F, `survival` is 1 − F, and `log_cdf` is ln F. `location` is where
    the density may have a kink, as Laplace's does.
    """

    name: str
    quantile: Callable[[ArrayLike], Array]
    survival: Callable[[Array], Array]
    log_cdf: Callable[[Array], Array]
    location: float


def as_noise(distribution: Distribution) -> Noise:
    """Return a SciPy distribution as a `Noise`, or raise if it is not of that kind."""
    if isinstance(getattr(distribution, "dist", None), rv_continuous):
        return _from_frozen(distribution)
    if hasattr(distribution, "icdf") and not isinstance(distribution, type):
        return _from_random_variable(distribution)
    raise TypeError(
        f"distribution = {show(distribution)} is not a frozen continuous distribution; pass "
        "one such as scipy.stats.norm(scale=0.5) or scipy.stats.Normal(), with the parentheses."
    )


def _from_frozen(frozen: Distribution) -> Noise:
    """Read a distribution such as ``scipy.stats.norm(scale=0.5)``."""
    arguments = [show(value) for value in frozen.args]
    arguments += [f"{keyword}={show(value)}" for keyword, value in frozen.kwds.items()]
    name = f"{frozen.dist.name}({', '.join(arguments)})"
    _require_whole_line(frozen, name)
    # The positional arguments are the shape parameters, then the location, then the scale.
    after_shapes = frozen.args[frozen.dist.numargs :]
    location = after_shapes[0] if after_shapes else frozen.kwds.get("loc", 0.0)
    return Noise(
        name,
        quantile=frozen.ppf,
        survival=frozen.sf,
        log_cdf=frozen.logcdf,
        location=float(location),
    )


def _from_random_variable(variable: Distribution) -> Noise:
    """Read a distribution such as ``scipy.stats.Normal(sigma=0.5)``."""
    name = str(variable)
    _require_whole_line(variable, name)
    lower_quartile, median, upper_quartile = variable.icdf([0.25, 0.5, 0.75])
    # The mode may come from a search, and is less exact than the median where the two agree.
    mode = float(variable.mode())
    mode_is_median = abs(mode - median) < _MODE_TOLERANCE * (upper_quartile - lower_quartile)
    return Noise(
        name,
        quantile=variable.icdf,
        survival=variable.ccdf,
        log_cdf=variable.logcdf,
        location=median if mode_is_median else mode,
    )


def _require_whole_line(distribution: Distribution, name: str) -> None:
    support = np.asarray(distribution.support(), dtype=float)
    if support.shape != (2,) or np.isnan(support).any():
        raise ValueError(
            f"distribution = {name} is not one valid distribution; "
            "give it scalar parameters and a positive scale."
        )
    if np.isfinite(support).any():
        raise ValueError(
            f"distribution = {name} has the bounded support {show(support)}. "
            "A large payoff gap would then empty a strategy, and the rule would lose its storage; "
            "pass a distribution on the whole line."
        )
