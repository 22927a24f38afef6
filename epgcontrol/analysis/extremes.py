"""The largest value that a signal takes along a trajectory, between the output times too."""

import casadi as ca
import numpy as np

from epgcontrol.feedback import Feedback
from epgcontrol.symbolic.integration import Integrator
from epgcontrol.validation import Array

_MOST_TIMES = 200_000


def fine_times(loop: Feedback, start: float, stop: float) -> Array:
    """Times that resolve an outbreak, and the much faster first moves of the shares."""
    count = int(np.clip(10 * loop.betas[-1] * (stop - start), 500, _MOST_TIMES))
    times = np.linspace(start, stop, count)
    return np.union1d(times, stop * np.geomspace(1e-7, 0.9, 300)) if start == 0 else times


def highest_peaks(values: Array, count: int) -> list[int]:
    """The indices of the highest local maxima, the ends included."""
    if count == 1:
        return [int(values.argmax())]
    padded = np.concatenate([[-np.inf], values, [-np.inf]])
    peaks = np.flatnonzero((values >= padded[:-2]) & (values > padded[2:]))
    return peaks[np.argsort(values[peaks])[-count:]].tolist()


def highest(
    loop: Feedback, integrator: Integrator, signal: ca.Function, times: Array, states: Array
) -> float:
    """Return the maximum of `signal` on a trajectory, integrating again around its peaks."""
    values = loop.call(signal, states)[:, 0]
    top = float(values.max())
    for peak in highest_peaks(values, 3):
        first, last = np.clip([peak - 1, peak + 1], 0, len(times) - 1)
        closer = integrator.advance(states[first], np.linspace(times[first], times[last], 129))
        top = max(top, float(loop.call(signal, closer).max()))
    return top
