"""Find and describe a second state of rest, as reinfection or limited treatment can bring.

A small outbreak grows only above the *invasion threshold* of the transmission rate. In a *backward
bifurcation* an established epidemic outlasts that, down to a lower rate, the *fold*. Between the
two, both the endemic point and the disease-free point are states of rest. Both rates are found by
bisection, on a factor that multiplies every transmission rate among the given inputs.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from epgcontrol.epidemics.base import THRESHOLD_TOLERANCE, EpidemicContract
from epgcontrol.support.aliases import Array, Params
from epgcontrol.support.text import show

# This many bisections tell a fold from an ordinary threshold.
_HALVINGS_TO_DETECT = 16
# This many more give the digits that are printed.
_HALVINGS_TO_PRINT = 30
# If a small outbreak dies out even at this factor, it is taken to die out at every factor.
_LARGEST_FACTOR = 2.0**10


class BistableRange(NamedTuple):
    """Factors on the transmission rates: that of the fold, and that of the invasion threshold."""

    fold: float
    invasion: float


def second_rest_note(epidemic: EpidemicContract, inputs: Array, params: Params | None) -> str:
    """Return a note on any second state of rest and any backward bifurcation; empty if neither.

    The disease must be endemic at the `inputs`, which are one vector.
    """
    if epidemic.is_proven:
        return ""
    sentences = []
    if epidemic.is_bistable_at(inputs[None], params)[0]:
        level = float(
            epidemic.lowest_stable_equilibria(inputs[None], params)[0] @ epidemic.prevalence
        )
        second = f"with I = {show(level)}" if level > 0 else "without the disease"
        sentences.append(
            f"At {epidemic.show_inputs(inputs)} the epidemic has a second state of rest, {second}, "
            "so where it ends depends on the start."
        )
    factors = _bistable_range(epidemic, inputs, params)
    if factors is not None:
        sentences.append(_describe(factors, epidemic, inputs))
    return " ".join(sentences)


def _describe(factors: BistableRange, epidemic: EpidemicContract, inputs: Array) -> str:
    """Return the sentences on a backward bifurcation, in rates if there is only one B."""
    places = _transmission_places(epidemic)
    if len(places) == 1:
        name = epidemic.inputs[places[0]]
        unit = float(inputs[places[0]])
        subject = name if len(inputs) == 1 else f"the other inputs as they are, and {name}"
    else:
        name = "B"
        unit = 1.0
        subject = "every group's B multiplied by a factor"
    end = f"to {show(unit * factors.invasion)}" if math.isfinite(factors.invasion) else "upward"
    return (
        f"The epidemic has a backward bifurcation: with {subject} from the fold at "
        f"{show(unit * factors.fold)} {end}, a second state of rest, without the disease, exists "
        f"beside the endemic one. Eradication then needs {name} below the fold."
    )


def _transmission_places(epidemic: EpidemicContract) -> list[int]:
    """Return the indices of the transmission rates. An only input is one, whatever its name."""
    return [0] if len(epidemic.inputs) == 1 else epidemic.transmission


def _bistable_range(
    epidemic: EpidemicContract, inputs: Array, params: Params | None
) -> BistableRange | None:
    """Return the range of a backward bifurcation whose fold lies below these endemic inputs.

    It is None if the endemic level fades to zero as transmission falls, or never gets there.
    """
    places = _transmission_places(epidemic)
    if not places:
        return None

    def scaled(factor: float) -> Array:
        row = np.array(inputs, dtype=float)
        row[places] *= factor
        return row[None]

    def lasts(factor: float) -> bool:
        (highest,) = epidemic.highest_equilibria(scaled(factor), params)
        return bool(highest @ epidemic.prevalence > 0)

    def invades(factor: float) -> bool:
        (lowest,) = epidemic.lowest_stable_equilibria(scaled(factor), params)
        return bool(lowest @ epidemic.prevalence != 0)  # A NaN, from a failed solve, counts too.

    below, above = _bisected(lasts, 0.0, 1.0, _HALVINGS_TO_DETECT)
    threshold = epidemic.checked_threshold(params)
    if threshold and threshold < below * inputs[0] * (1 - THRESHOLD_TOLERANCE):
        # Newton's method has missed the endemic points just above the fold, but the scan behind
        # the threshold has not. A threshold of None or 0 gives no fold.
        fold = threshold / inputs[0]
    elif invades(above) or not epidemic.is_bistable_at(scaled(above), params)[0]:
        return None
    else:
        fold, _ = _bisected(lasts, below, above, _HALVINGS_TO_PRINT)
    if not invades(_LARGEST_FACTOR):
        return BistableRange(fold, math.inf)
    invasion, _ = _bisected(
        invades, fold, _LARGEST_FACTOR, _HALVINGS_TO_DETECT + _HALVINGS_TO_PRINT
    )
    return BistableRange(fold, invasion)


def _bisected(
    holds: Callable[[float], bool], below: float, above: float, halvings: int
) -> tuple[float, float]:
    """Narrow the range by bisection. The condition fails at `below`, and holds at `above`."""
    for _ in range(halvings):
        middle = (below + above) / 2
        if holds(middle):
            above = middle
        else:
            below = middle
    return below, above
