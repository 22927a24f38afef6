"""Find the lowest transmission rate at which a condition on its own endemic level is met."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import brentq

from epgcontrol.validation import Array

_SCAN = np.unique(np.concatenate([np.linspace(0, 1, 129), np.geomspace(1e-6, 0.05, 16)]))


def lowest_rate(excess: Callable[[Array], Array], low: float, high: float) -> float:
    """Return the least rate from `low` to `high` at which `excess` is not positive.

    Costs vary with the endemic level, so there may be several roots: a scan finds the first.
    """
    rates = low + (high - low) * _SCAN
    rates[-1] = high
    met = np.flatnonzero(excess(rates) <= 0)
    if len(met) == 0 or met[0] == 0:
        return low if len(met) else high

    def at(rate: float) -> float:
        return float(excess(np.array([rate]))[0])

    below, above = rates[met[0] - 1 : met[0] + 1]
    if at(below) * at(above) > 0:  # Rounding differs between one rate and many.
        return float(min(below, above, key=lambda rate: abs(at(rate))))
    return float(brentq(at, below, above, xtol=1e-15 * high, rtol=1e-15))
