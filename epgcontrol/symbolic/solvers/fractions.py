"""Notice fractions in a user's `nlsys` block whose small errors the equations blow up."""

import warnings

import control as ct
import numpy as np

from epgcontrol.support.aliases import Array
from epgcontrol.symbolic.systems.compilation import Compiled, Part
from epgcontrol.symbolic.systems.jacobians import slopes
from epgcontrol.symbolic.systems.model import Modelled
from epgcontrol.symbolic.tracing.user_code import depth_in_package

_MOST_ROWS = 32


def _own_parts(compiled: Compiled) -> list[Part]:
    return [p for p in compiled.parts if not isinstance(p.system, Modelled | ct.StateSpace)]


def _some(rows: Array) -> Array:
    return rows[:: 1 + len(rows) // _MOST_ROWS]


def drifted(
    compiled: Compiled, times: Array, states: Array, inputs: Array
) -> tuple[tuple[int, int], ...]:
    """The ranges of states whose sum has left 1, although their equations keep it there."""
    found = []
    for part in _own_parts(compiled):
        if (own := part.states).stop - own.start < 2 or abs(states[0, own].sum() - 1) > 1e-12:
            continue
        drift = np.abs((sums := states[:, own].sum(axis=1)) - 1)
        if drift.max() > 1e-8:
            rows = _some(np.flatnonzero(sums > 0))
            mended = states[rows]
            mended[:, own] /= sums[rows, None]
            rates = compiled.call(compiled.model.rates, mended, inputs[rows], times[rows, None])[0]
            rates = np.nan_to_num(rates[:, own], nan=0, posinf=0, neginf=0)
            if np.abs(rates.sum(axis=1)).max() < 1e-12 * np.abs(rates).max():
                found.append((own.start, own.stop))
    return tuple(found)


def warn_of_repelled(
    compiled: Compiled, times: Array, states: Array, inputs: Array, near: float
) -> None:
    """Warn if a state is as `near` to resting at 1 as its error, while that rest repels it."""
    for part in _own_parts(compiled):
        for index in range(part.states.start, part.states.stop):
            close = np.abs(states[:, index] - 1) < near
            if not close.any() or (states[:, index] == 1).all():
                continue
            rows = _some(np.flatnonzero(close))
            points = (states[rows], inputs[rows], times[rows, None])
            growth = slopes(compiled, "rates", *points)[:, index, index]
            rates = compiled.call(compiled.model.rates, *points)[0][:, index]
            # If another small state drives it, the distance from 1 is known well enough.
            alone = np.abs(rates - growth * (states[rows, index] - 1)) <= 0.1 * np.abs(rates)
            if (repelled := alone & (growth * np.ptp(times) > 1)).any():
                warnings.warn(
                    f"{compiled.system.state_labels[index]} is within {near:.0e} of 1 on day "
                    f"{times[rows][repelled][0]:.4g}, and 1 repels it, so the solver's error "
                    "decides what follows. Give the distance from 1 a state of its own, or write "
                    "a rule as a LearningRule.",
                    RuntimeWarning,
                    stacklevel=depth_in_package(),
                )
