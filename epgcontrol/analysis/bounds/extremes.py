"""The largest value that a signal takes along a trajectory, between the output times too."""

from collections.abc import Callable

import casadi as ca
import numpy as np

from epgcontrol.loop.memo import once_per_loop
from epgcontrol.loop.parts import LoopParts
from epgcontrol.numerics.optimize.scalar import highest_peaks
from epgcontrol.support.aliases import Array
from epgcontrol.symbolic.expressions.building import function
from epgcontrol.symbolic.expressions.landmarks import LANDMARK_TOLERANCE
from epgcontrol.symbolic.expressions.switches import switches_of

_MOST_TIMES, _MOST_JOLTS = 200_000, 8
# I counts as reaching a landmark that it misses by less than the integrator's error.
_TOUCHING = 1e-6


def fine_times(loop: LoopParts, start: float, stop: float) -> Array:
    """Times that resolve an outbreak, and the much faster first moves of the shares."""
    count = int(np.clip(10 * loop.pace * (stop - start), 500, _MOST_TIMES))
    times = np.linspace(start, stop, count)
    return np.union1d(times, stop * np.geomspace(1e-7, 0.9, 300)) if start == 0 else times


def highest(
    loop: LoopParts,
    advance: Callable[[Array, Array], Array],
    signal: ca.Function,
    times: Array,
    states: Array,
    values: Array,
    known: float,
) -> tuple[float, Array]:
    """Return the maximum of `signal` on a trajectory, and a state near it.

    The trajectory is integrated again around those peaks of its `values` that may pass `known`, and
    around the first times at which a user's formula changes.
    """
    places = {i: found.places for i, found in loop.landmarks(signal).items() if len(found.places)}
    switches = _users_switches(loop, signal)

    def zoom(times: Array, states: Array, values: Array, depth: int) -> tuple[float, Array]:
        found = []
        for column in places:
            _add_crossings(values, loop, signal, states, column, places[column])
        jolts = _changes(loop, switches, states)[: _MOST_JOLTS if depth == 2 else 2]
        for peak in {*highest_peaks(values, 3), *jolts} if depth else ():
            first, last = np.clip([peak - 1, peak + 2], 0, len(times) - 1)
            if (
                not places
                and peak not in jolts
                and values[peak] + 10 * np.ptp(values[first : last + 1]) < known
            ):
                continue
            closer = np.linspace(times[first], times[last], 193)
            path = advance(states[first], closer)
            found.append(zoom(closer, path, loop.call(signal, path)[:, 0], depth - 1))
            values[first:last] = loop.call(signal, states[first:last])[:, 0]
        return max([(float(values.max()), states[values.argmax()]), *found], key=lambda top: top[0])

    return zoom(times, states, values.copy(), 2 if places or switches else 1)


@once_per_loop
def _users_switches(loop: LoopParts, signal: ca.Function) -> ca.Function | None:
    """Those of the signal and the rates, if the user wrote some of the loop."""
    compiled, symbols = loop.compiled, loop.model.symbols
    if not (compiled.nlsys_parts or any(part.system.user_code for part in compiled.blocks)):
        return None
    switches = switches_of(ca.vertcat(signal(*symbols), loop.model.rates(*symbols)))
    return function("switches", symbols, [switches]) if switches.numel() else None


def _changes(loop: LoopParts, switches: ca.Function | None, states: Array) -> list[int]:
    """The rows after which a switch changes sign. Each switch's first come first."""
    if switches is None:
        return []
    values = loop.call(switches, states)
    with np.errstate(invalid="ignore"):
        is_noise = np.abs(np.diff(values, axis=0)) < 1e-9 * np.abs(values).max(axis=0) + 1e-13
        changed = np.diff(values > 0, axis=0) & ~is_noise
    ranks = np.where(changed, changed.cumsum(axis=0), np.inf).min(axis=1)
    return np.argsort(ranks, kind="stable")[: changed.any(axis=1).sum()].tolist()


def _add_crossings(
    values: Array, loop: LoopParts, signal: ca.Function, states: Array, column: int, places: Array
) -> None:
    """Raise each row's value to the signal beside a landmark that this I passes before the next."""
    levels = states[:, column]
    # Between two rows, I can overshoot both by a fraction of its second difference.
    bends = np.pad(np.abs(np.diff(levels, 2)), 1, mode="edge") / 4 + _TOUCHING * levels
    reach = np.maximum(bends[:-1], bends[1:])
    first = np.searchsorted(places, np.minimum(levels[:-1], levels[1:]) - reach)
    counts = np.searchsorted(places, np.maximum(levels[:-1], levels[1:]) + reach) - first
    rows = np.repeat(np.arange(len(counts)), counts)
    passed = places[first[rows] + np.arange(len(rows)) - (np.cumsum(counts) - counts)[rows]]
    with np.errstate(all="ignore"):
        share = np.nan_to_num((passed - levels[rows]) / np.diff(levels)[rows]).clip(0, 1)
    between = states[rows] + share[:, None] * (states[rows + 1] - states[rows])
    for side in (1 - LANDMARK_TOLERANCE, 1 + LANDMARK_TOLERANCE):
        between[:, column] = side * passed
        np.maximum.at(values, rows, loop.call(signal, between)[:, 0])
