"""Find the transmission rate at and below which the disease dies out, on ever finer grids.

This is bisection with many points at a time, since one call finds all their endemic points. The
endemic I jumps at a fold, and a formula for it may be positive again far below the threshold, so a
root finder would not serve.

Endemic points that come from Newton's method can be missed. The result is then checked, and if need
be corrected, by a `GrowthScan`.
"""

import math

import numpy as np
from scipy.optimize import brentq

from epgcontrol.epidemics.base import THRESHOLD_TOLERANCE, EpidemicContract
from epgcontrol.epidemics.growth_scan import GrowthScan
from epgcontrol.epidemics.trial_points import inputs_with_transmission
from epgcontrol.support.aliases import Array, Params
from epgcontrol.support.errors import NotApplicableError
from epgcontrol.support.text import show

# The first grid has ten rates to a decade.
_FIRST_GRID = np.geomspace(1e-12, 1e6, 181)
# So many grids of so many points narrow the threshold down to rounding.
_REFINEMENTS = 13
_GRID_POINTS = 17
# Within this relative distance of a fold, rounding can keep Newton's method from converging.
_AT_THE_FOLD = 1e-9
# A corrected threshold is found to this relative tolerance.
_CORRECTION_TOLERANCE = 1e-12


def find_threshold(epidemic: EpidemicContract, params: Params, has_formula: bool) -> float:
    """Return the last transmission rate without an endemic point, while other inputs are zero.

    It is 0 if the disease lasts at every rate, and infinite if it lasts at none. `has_formula` says
    that the endemic point is a closed form, whose NaN means no endemic point, and not a failure.
    """
    threshold = _last_rate_without_endemic_point(epidemic, params, has_formula)
    if has_formula or not 0 < threshold < math.inf:
        return threshold
    return _corrected(threshold, GrowthScan(epidemic, params))


def _corrected(threshold: float, scan: GrowthScan) -> float:
    """Return the threshold, or the lower one that the scan finds if the disease lasts below it."""
    lasting_rate = threshold * (1 - THRESHOLD_TOLERANCE)
    if not scan.fastest_growth(lasting_rate) > 0:
        return threshold
    while lasting_rate > _FIRST_GRID[0]:
        half = lasting_rate / 2
        if not scan.fastest_growth(half) > 0:
            return brentq(
                scan.fastest_growth, half, lasting_rate, xtol=_CORRECTION_TOLERANCE * half
            )
        lasting_rate = half
    return 0.0


def _last_rate_without_endemic_point(
    epidemic: EpidemicContract, params: Params, has_formula: bool
) -> float:
    """Return the threshold as the epidemic's endemic points give it, before any correction."""
    rates = _FIRST_GRID
    for _ in range(_REFINEMENTS):
        inputs = inputs_with_transmission(epidemic, rates)
        _, points = epidemic.endemic_points_or_nan(inputs, params)
        levels = points[:, epidemic.infectious[0]]
        # A formula's NaN means that the disease dies out. The solver's NaN is a failure.
        dies_out = ~(levels > 0) if has_formula else levels <= 0
        if dies_out[-1]:
            _refuse_a_missing_threshold(epidemic, levels, has_formula)
            return math.inf
        first_lasting = int(np.flatnonzero(dies_out).max(initial=-1)) + 1
        is_narrow = rates[1] - rates[0] < _AT_THE_FOLD * rates[0]
        if np.isnan(levels[first_lasting]) and not is_narrow:
            raise epidemic.no_equilibrium_error(inputs[first_lasting])
        if first_lasting == 0:  # On a narrow grid, rounding has moved the fold just below it.
            return float(rates[0]) if is_narrow else 0.0
        rates = np.linspace(rates[first_lasting - 1], rates[first_lasting], _GRID_POINTS)
    return float(rates[0])


def _refuse_a_missing_threshold(
    epidemic: EpidemicContract, levels: Array, has_formula: bool
) -> None:
    """Raise unless the disease truly never lasts.

    `levels` are the endemic I at rising rates, and the last of them is not positive.
    """
    if has_formula:
        raise NotApplicableError(
            "endemic gives no positive I, even at B = 1e6; it must return the endemic "
            f"point, in the order {show(epidemic.states)}."
        )
    if (levels > 0).any():
        raise NotApplicableError(
            f"the disease dies out at high values of {epidemic.inputs[0]}, so the epidemic has "
            "no threshold. Call the transmission rate B, and give Game effects=."
        )
