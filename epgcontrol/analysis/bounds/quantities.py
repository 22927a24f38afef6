"""The quantities that a bound can be about, and the tolerances that go with each.

A *quantity* is "peak" for the infectious fraction I, "spend", or the label of another signal.
"""

import math

import casadi as ca

from epgcontrol.loop.parts import LoopParts
from epgcontrol.support.validation import refuse_unknown

# The quantities that the Lyapunov function can bound, each with the bound that says nothing.
TRIVIAL_BOUNDS = {"peak": 1.0, "spend": math.inf}
# A refined bound is tight once it is within this fraction of the simulated peak.
TIGHTNESS = 1e-3

# A peak near zero is measured against this fraction of the quantity's typical size instead.
_LEAST_SHARE_OF_TYPICAL = 1e-2
# This keeps the typical size of a signal that is always zero positive.
_LEAST_TYPICAL_SIZE = 1e-9
# The relative error that is allowed for in a simulated value.
_INTEGRATION_RTOL = 1e-6
# A signal other than I and the spend may be a sum of terms that cancel. Their size is taken as this
# many times the signal's largest absolute value.
_CANCELLATION_FACTOR = 10


def quantity_of(signal: str, loop: LoopParts) -> str:
    """Return the quantity for a signal's label. Raise ValueError if the loop has no such signal."""
    # A signal called "peak" could not be told from the quantity that stands for I.
    known = (label for label in loop.signal_labels if label != "peak")
    refuse_unknown("signal", [signal], known)
    return "peak" if signal == "I" else signal


def signal_of(quantity: str, loop: LoopParts) -> ca.Function:
    """Return the function of the loop's state that a bound on this quantity is about."""
    return loop.signal("I" if quantity == "peak" else quantity)


def scale_of_peak(quantity: str, loop: LoopParts, highest: float, magnitude: float = 0.0) -> float:
    """Return what a bound's excess over the `highest` simulated value is measured against.

    `magnitude` is the signal's largest absolute value. I and the spend do not need it.
    """
    if quantity == "peak":
        typical_size = 0.0
    elif quantity == "spend":
        typical_size = loop.game.cost_scale
    else:
        typical_size = magnitude + _LEAST_TYPICAL_SIZE
    return max(abs(highest), _LEAST_SHARE_OF_TYPICAL * typical_size)


def integration_error(
    quantity: str, loop: LoopParts, highest: float, magnitude: float = 0.0
) -> float:
    """Return a margin for the integrator's error, which covers `simulate` at its defaults too.

    The arguments are those of `scale_of_peak`.
    """
    if quantity == "peak":
        term_size = 0.0
    elif quantity == "spend":
        term_size = loop.q_scale * loop.risk.high
    else:
        term_size = _CANCELLATION_FACTOR * magnitude
    return _INTEGRATION_RTOL * max(scale_of_peak(quantity, loop, highest), term_size)
