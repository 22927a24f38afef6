"""The largest value that a signal takes along a trajectory, between the output times too.

The trajectory is integrated again, on a finer grid, around the highest samples and wherever a
user's formula switches branch. A signal may also jump or spike at a *landmark*, a known value of I.
Wherever I crosses one between two samples, the signal is evaluated just to each side of it.
"""

from collections.abc import Callable
from typing import NamedTuple

import casadi as ca
import numpy as np

from epgcontrol.loop.memo import once_per_loop
from epgcontrol.loop.parts import LoopParts
from epgcontrol.numerics.optimize.scalar import highest_peaks
from epgcontrol.support.aliases import Array
from epgcontrol.symbolic.expressions.building import function
from epgcontrol.symbolic.expressions.landmarks import LANDMARK_TOLERANCE
from epgcontrol.symbolic.expressions.switches import switches_of

# The number of output times in a time of 1/β, for the highest β, and the limits on their total.
_TIMES_PER_INFECTION = 10
_MIN_TIMES = 500
_MAX_TIMES = 200_000
# A run from day 0 also has these output times, as fractions of its length.
_EARLY_FRACTIONS = np.geomspace(1e-7, 0.9, 300)

# A *zoom* integrates three intervals between output times again, in 64 parts each.
_ZOOM_TIMES = 193
# This many of the highest peaks get a zoom.
_PEAKS_ZOOMED = 3
# A *switch* is a value whose sign picks a branch of a formula, and a *switching* its change of
# sign. These are the most switchings that get a zoom: in the whole trajectory, and within a zoom.
_SWITCHINGS_ZOOMED = 8
_SWITCHINGS_ZOOMED_AGAIN = 2
# A smooth peak is taken to exceed its sample by at most this many times the variation around it.
_OVERSHOOT_FACTOR = 10
# A switching is noise if the switch moves by less than these relative and absolute tolerances.
_SWITCH_RTOL = 1e-9
_SWITCH_ATOL = 1e-13
# I counts as reaching a landmark that it misses by this fraction, which is the integrator's error.
_TOUCHING = 1e-6

# From a state and some times, to a row of states for each time.
Integrate = Callable[[Array, Array], Array]


class Peak(NamedTuple):
    """A highest value of a signal, and a state at or near which it is taken."""

    value: float
    state: Array


def highest_of(peaks: list[Peak]) -> Peak:
    """Return the peak with the highest value; of equals, the first."""
    return max(peaks, key=lambda peak: peak.value)


def fine_times(loop: LoopParts, start: float, stop: float) -> Array:
    """Return times that resolve an outbreak, and the much faster first moves of the shares."""
    count = int(np.clip(_TIMES_PER_INFECTION * loop.pace * (stop - start), _MIN_TIMES, _MAX_TIMES))
    times = np.linspace(start, stop, count)
    if start == 0:
        return np.union1d(times, stop * _EARLY_FRACTIONS)
    return times


class PeakFinder:
    """Finds the maximum of one signal on trajectories of a loop.

    A smooth peak that cannot exceed `known_value` is not looked at closely.
    """

    def __init__(
        self, loop: LoopParts, signal: ca.Function, integrate: Integrate, known_value: float
    ) -> None:
        self._loop = loop
        self._signal = signal
        self._integrate = integrate
        self._known_value = known_value
        # The landmarks of each I that has some, by that I's place in the state.
        self._landmarks = {
            place: landmarks.places
            for place, landmarks in loop.landmarks(signal).items()
            if len(landmarks.places)
        }
        self._switches = _users_switches(loop, signal)

    def maximum(self, times: Array, states: Array, values: Array) -> Peak:
        """Return the maximum on a trajectory, given rows of its states and the signal at them."""
        # A peak at a jump or a kink needs a second zoom within the first.
        is_rough = self._landmarks or self._switches is not None
        return self._maximum(times, states, values.copy(), zooms=2 if is_rough else 1)

    def _maximum(self, times: Array, states: Array, values: Array, zooms: int) -> Peak:
        """Find the maximum, with zooms nested `zooms` deep. This overwrites `values`."""
        for place, landmarks in self._landmarks.items():
            self._raise_to_crossings(values, states, place, landmarks)
        zoomed_peaks = self._zoomed_peaks(times, states, values, zooms) if zooms else []
        sampled_peak = Peak(float(values.max()), states[values.argmax()])
        return highest_of([sampled_peak, *zoomed_peaks])

    def _zoomed_peaks(self, times: Array, states: Array, values: Array, zooms: int) -> list[Peak]:
        """Integrate again around the highest values and the first switchings."""
        most_switchings = _SWITCHINGS_ZOOMED if zooms == 2 else _SWITCHINGS_ZOOMED_AGAIN
        switchings = self._switching_rows(states)[:most_switchings]
        peaks = []
        for row in {*highest_peaks(values, _PEAKS_ZOOMED), *switchings}:
            first = max(row - 1, 0)
            last = min(row + 2, len(times) - 1)
            if not self._landmarks and row not in switchings:
                overshoot = _OVERSHOOT_FACTOR * np.ptp(values[first : last + 1])
                if values[row] + overshoot < self._known_value:
                    continue
            fine_grid = np.linspace(times[first], times[last], _ZOOM_TIMES)
            path = self._integrate(states[first], fine_grid)
            peaks.append(self._maximum(fine_grid, path, self._values_at(path), zooms - 1))
            # The zoom supersedes the rougher estimates at the crossings here.
            values[first:last] = self._values_at(states[first:last])
        return peaks

    def _values_at(self, states: Array) -> Array:
        return self._loop.call(self._signal, states)[:, 0]

    def _switching_rows(self, states: Array) -> list[int]:
        """Return the rows after which a switch changes sign.

        The rows with some switch's first change come first, then those with a second, and so on.
        """
        if self._switches is None:
            return []
        values = self._loop.call(self._switches, states)
        with np.errstate(invalid="ignore"):
            noise = _SWITCH_RTOL * np.abs(values).max(axis=0) + _SWITCH_ATOL
            is_noise = np.abs(np.diff(values, axis=0)) < noise
            changes_sign = np.diff(values > 0, axis=0) & ~is_noise
        # A row's rank is 1 if it has some switch's first change, else 2 if a second, and so on.
        ranks = np.where(changes_sign, changes_sign.cumsum(axis=0), np.inf).min(axis=1)
        row_count = changes_sign.any(axis=1).sum()
        return np.argsort(ranks, kind="stable")[:row_count].tolist()

    def _raise_to_crossings(
        self, values: Array, states: Array, place: int, landmarks: Array
    ) -> None:
        """Raise `values`, in place, to cover the signal at the landmarks between the rows.

        Where the I at `place` crosses a landmark after a row, that row's value is raised to the
        signal just to each side of the landmark, with the other states interpolated.
        """
        infectious = states[:, place]
        rows, crossed = _crossings(infectious, landmarks)
        with np.errstate(all="ignore"):
            fractions = (crossed - infectious[rows]) / np.diff(infectious)[rows]
            fractions = np.nan_to_num(fractions).clip(0, 1)
        interpolated = states[rows] + fractions[:, None] * (states[rows + 1] - states[rows])
        for side in (1 - LANDMARK_TOLERANCE, 1 + LANDMARK_TOLERANCE):
            interpolated[:, place] = side * crossed
            np.maximum.at(values, rows, self._values_at(interpolated))


def _crossings(infectious: Array, landmarks: Array) -> tuple[Array, Array]:
    """Find each time that I, sampled as `infectious`, may reach one of the sorted `landmarks`.

    Return two arrays with an entry for each crossing: the row just before it, and the landmark.
    """
    # Between two rows, I can overshoot both by a fraction of its second difference.
    second_differences = np.pad(np.abs(np.diff(infectious, 2)), 1, mode="edge")
    overshoots = second_differences / 4 + _TOUCHING * infectious
    margins = np.maximum(overshoots[:-1], overshoots[1:])
    lowest = np.minimum(infectious[:-1], infectious[1:]) - margins
    highest = np.maximum(infectious[:-1], infectious[1:]) + margins

    first_crossed = np.searchsorted(landmarks, lowest)
    counts = np.searchsorted(landmarks, highest) - first_crossed
    rows = np.repeat(np.arange(len(counts)), counts)
    crossings_before_row = np.cumsum(counts) - counts
    number_within_row = np.arange(len(rows)) - crossings_before_row[rows]
    return rows, landmarks[first_crossed[rows] + number_within_row]


@once_per_loop
def _users_switches(loop: LoopParts, signal: ca.Function) -> ca.Function | None:
    """Return the values whose signs pick the branches of the signal and the rates.

    Return None if there are none, or if the user wrote no part of the loop.
    """
    compiled = loop.compiled
    if not (compiled.nlsys_parts or any(part.system.user_code for part in compiled.own_parts)):
        return None
    symbols = loop.model.symbols
    switches = switches_of(ca.vertcat(signal(*symbols), loop.model.rates(*symbols)))
    return function("switches", symbols, [switches]) if switches.numel() else None
