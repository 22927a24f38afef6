"""One view of SciPy's two kinds of distribution: frozen ones, and the newer random variables."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.stats import rv_continuous

from epgcontrol.support.aliases import Array, Distribution
from epgcontrol.support.text import show


class Noise(NamedTuple):
    """`location` is where the density may have a kink."""

    name: str
    quantile: Callable[[ArrayLike], Array]
    upper_tail: Callable[[Array], Array]
    log_lower_tail: Callable[[Array], Array]
    location: float


def as_noise(distribution: Distribution) -> Noise:
    """Raise unless it is one continuous distribution on the whole line."""
    is_frozen = isinstance(getattr(distribution, "dist", None), rv_continuous)
    if not is_frozen and (isinstance(distribution, type) or not hasattr(distribution, "icdf")):
        raise TypeError(
            f"distribution = {show(distribution)} is not a frozen continuous distribution; pass "
            "one such as scipy.stats.norm(scale=0.5) or scipy.stats.Normal(), with the parentheses."
        )
    name = _describe(distribution) if is_frozen else str(distribution)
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
    if is_frozen:
        shapes = distribution.dist.numargs
        location = distribution.kwds.get("loc", (*distribution.args[shapes:], 0.0)[0])
        return Noise(name, distribution.ppf, distribution.sf, distribution.logcdf, float(location))
    low, median, high = distribution.icdf([0.25, 0.5, 0.75])
    # The mode may come from a search, and is less exact than the median where the two agree.
    mode = float(distribution.mode())
    location = median if abs(mode - median) < 1e-6 * (high - low) else mode
    return Noise(name, distribution.icdf, distribution.ccdf, distribution.logcdf, location)


def _describe(frozen: Distribution) -> str:
    arguments = [*map(show, frozen.args)]
    arguments += [f"{name}={show(value)}" for name, value in frozen.kwds.items()]
    return f"{frozen.dist.name}({', '.join(arguments)})"
