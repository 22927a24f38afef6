"""Choose a solver's error tolerances for each entry of the point that it integrates."""

from typing import NamedTuple

import numpy as np

from epgcontrol.numerics.ode.change_of_coordinates import Coordinates
from epgcontrol.support.aliases import Array, Options
from epgcontrol.support.text import show
from epgcontrol.support.validation import as_array, as_positive
from epgcontrol.symbolic.systems.compiled import Compiled

DEFAULT_RTOL = 2e-9
# A smaller relative tolerance is lost in rounding.
SMALLEST_RTOL = 1e-13
# A state this many tolerances outside its domain is still put down to the solver's error.
_DOMAIN_SLACK = 1e3


class Tolerances(NamedTuple):
    """A solver's tolerances, and how far its error may take a state out of its domain."""

    # One number for the whole system: the user's rtol, or the default.
    nominal_rtol: float
    # One for each entry of the point.
    rtol: Array
    atol: Array
    # One for each state. For a state larger than 1, it is relative.
    domain_slack: Array

    def tightened(self, factor: float) -> "Tolerances":
        """Return these tolerances with `rtol` and `atol` divided by `factor`."""
        rtol = np.maximum(self.rtol / factor, SMALLEST_RTOL)
        return self._replace(rtol=rtol, atol=self.atol / factor)


def choose_tolerances(
    compiled: Compiled, coordinates: Coordinates, start: Array, options: Options
) -> Tolerances:
    """Return the tolerances for a run from `start`, with any "rtol" and "atol" of `options`."""
    nominal_rtol = as_positive("rtol", options.get("rtol", DEFAULT_RTOL))
    if nominal_rtol < SMALLEST_RTOL:
        raise ValueError(
            f"rtol = {nominal_rtol:g} is below rounding error; pass {SMALLEST_RTOL:g} or more."
        )
    logarithms = list(coordinates.logarithms)
    rtol = np.full(len(start), nominal_rtol)
    errors_decay = any(part.system.errors_decay for part in compiled.own_parts)
    # Where errors decay, the default may be looser in some states; see `Modelled.errors_decay`.
    if errors_decay and logarithms and "rtol" not in options:
        for part in compiled.own_parts:
            rtol[part.states] *= part.system.tolerance_factors

    atol = rtol * compiled.state_scales_from(start)
    if "atol" in options:
        atol[:] = _read_atol(options["atol"], len(start))

    # An absolute error in a logarithm is a relative error in its state.
    atol[logarithms] = nominal_rtol
    rtol[logarithms] = SMALLEST_RTOL
    domain_slack = _DOMAIN_SLACK * (atol + rtol)
    return Tolerances(nominal_rtol, rtol, coordinates.in_units(atol), domain_slack)


def _read_atol(value: object, state_count: int) -> Array:
    atol = as_array("atol", value)
    if atol.size not in (1, state_count) or (atol <= 0).any():
        raise ValueError(
            f"atol = {show(atol)} must be positive: one number, or one for each state."
        )
    return atol
