"""Search for the global maximum of a signal on a level set. It is a search, and no proof.

A population spreads over the set, and then climbs by differential evolution. The barrier method
finishes from its best members. Both need an objective that is fairly smooth. So where the objective
jumps, bends or waves with I, the set is cut into bands of I, and each is searched by itself.
"""

import math
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import casadi as ca
import numpy as np

from epgcontrol.analysis.bounds.level_sets.barrier_method import barrier_problem, strictly_inside
from epgcontrol.analysis.bounds.level_sets.differential_evolution import (
    evolve,
    fitness,
    seed_population,
    spread_out,
)
from epgcontrol.analysis.bounds.level_sets.level_set import Band, LevelSet
from epgcontrol.analysis.bounds.trajectory_peaks import Peak, highest_of
from epgcontrol.loop.parts import LoopParts
from epgcontrol.support.aliases import Array
from epgcontrol.support.errors import NotApplicableError, SolverError
from epgcontrol.symbolic.expressions.landmarks import LANDMARK_TOLERANCE
from epgcontrol.symbolic.expressions.polyline import polyline_corners

# A member is good if its value is at least this quantile of the population's.
_GOOD_QUANTILE = 0.8
# The best member's value is rounded up by this fraction of the objective's span.
_ROUNDING_UP = 1e-6
# A variation of the objective below this fraction of its size counts as none.
_FLAT_RTOL = 1e-9
# A step of a profile below this fraction of its value is rounding error.
_STEP_RTOL = 1e-12
# A floor on the width of a population along a state, which is divided by and may be zero.
_TINY = 1e-300

# A *cut* is a value of I at which one band ends and the next begins.
_MAX_CUTS = 500
# From this many cuts on, each band gets the smaller population below.
_MANY_CUTS = 10
_MEMBERS_IF_MANY_CUTS = 64
# In a band, the profile leaves a straight line by at most this fraction of its range.
_STRAIGHTNESS = 0.2
# A uniform draw to this power is mostly near 0, which puts a state near an end of the set.
_CROWDING_POWER = 6
# A state that is moved into a band lands inside it by this fraction of the band's width.
_BAND_INSET = 1e-3


class _Profile(NamedTuple):
    """The objective's `values` on a `grid` of one group's I, which is at `place` in the state.

    The `landmarks` are the values of that I at which the objective jumps, bends or spikes.
    """

    place: int
    landmarks: Array
    grid: Array
    values: Array

    def is_rough(self) -> bool:
        """Return whether there is a landmark, or more than one turning point."""
        steps = np.diff(self.values)
        real_steps = steps[np.abs(steps) > _STEP_RTOL * np.abs(self.values[1:])]
        turning_points = np.count_nonzero(np.diff(real_steps > 0))
        return bool(len(self.landmarks) > 0 or turning_points > 1)


def global_maximum(level_set: LevelSet, objective: ca.Function, centre: Array) -> Peak:
    """Return the largest value of `objective` on the set, rounded up, and where it is.

    The search starts from `centre`, which is a state in the set.
    """
    members = seed_population(level_set, centre)
    spread_out(level_set, members)
    profiles = _profiles(level_set.loop, objective, members.mean(axis=0))
    rough_profiles = [profile for profile in profiles if profile.is_rough()]
    if not rough_profiles:
        return _smooth_maximum(level_set, objective, members, centre)
    if len(rough_profiles) > 1:
        raise NotApplicableError(
            "the cost jumps, bends or waves with I in more than one group, and the search for "
            "the bound can follow that in one only; smooth the costs, or simulate."
        )
    return _maximum_over_bands(level_set, objective, members, centre, rough_profiles[0])


def _profiles(loop: LoopParts, objective: ca.Function, state: Array) -> list[_Profile]:
    """Return the objective's profile along each group's I, with the rest of `state` fixed."""
    profiles = []
    for place, (landmarks, grid) in loop.landmarks(objective).items():
        states = np.tile(state, (len(grid), 1))
        states[:, place] = grid
        profiles.append(_Profile(place, landmarks, grid, loop.call(objective, states)[:, 0]))
    return profiles


def _smooth_maximum(
    level_set: LevelSet,
    objective: ca.Function,
    first_members: Array,
    centre: Array,
    value_to_beat: float = -math.inf,
) -> Peak:
    """Maximise by differential evolution from a population, and then by the barrier method.

    `centre` is a state in the set. If the maximum is plainly below `value_to_beat`, the search may
    stop early, and then overestimates it.
    """
    first_values = fitness(level_set, objective, first_members)
    members = first_members.copy()
    values = first_values.copy()
    evolve(level_set, objective, members, values)
    best = members[values.argmax()]

    # The barrier method starts from more than the best member, in case there are several peaks.
    starts = [best, _good_member_most_unlike(best, members, values, np.ptp(first_members, axis=0))]
    if not level_set.is_costly:
        starts.append(first_members[first_values.argmax()])
    problem = barrier_problem(level_set, objective)
    nudged = [strictly_inside(level_set, problem, start, centre) for start in starts]
    feasible_starts = [start for start in nudged if start is not None]
    if not feasible_starts and level_set.band is None:  # A band may be too thin to have an inside.
        raise SolverError(f"found no state with the storage below the level {level_set.level:g}.")

    # The span is how far the objective is expected to rise above its value at the centre.
    base = float(fitness(level_set, objective, centre[None])[0])
    span = max(float(np.ptp(first_values)), values.max() - base, _FLAT_RTOL * abs(base))
    span = span or level_set.loop.game.cost_scale  # The barrier method needs a positive span.
    peaks = [Peak(*problem.maximise(start, base, span, value_to_beat)) for start in feasible_starts]
    return highest_of([*peaks, Peak(float(values.max()) + _ROUNDING_UP * span, best)])


def _good_member_most_unlike(best: Array, members: Array, values: Array, widths: Array) -> Array:
    """Return the good member that is farthest from `best`, with each state scaled by its width."""
    good_members = members[values >= np.quantile(values, _GOOD_QUANTILE)]
    distances = np.abs((good_members - best) / np.maximum(widths, _TINY)).max(axis=1)
    return good_members[distances.argmax()]


def _maximum_over_bands(
    level_set: LevelSet, objective: ca.Function, members: Array, centre: Array, profile: _Profile
) -> Peak:
    """Cut the set into bands of I in which the profile is smooth, and search each."""
    lowest, highest = _extremes_of_state(level_set, profile.place, members, centre)
    cuts = _cuts(profile, lowest.value, highest.value)
    generator = np.random.default_rng(0)
    pool = _with_states_near_the_ends(members, np.array([lowest.state, highest.state]), generator)
    size = len(members)
    if len(cuts) >= _MANY_CUTS:
        size = min(size, _MEMBERS_IF_MANY_CUTS)

    peaks: list[Peak] = []
    for low, high in pairwise(cuts):
        # The band stops just short of its cuts, at which the objective may jump.
        band = Band(
            profile.place,
            low=max(low, 0) * (1 + LANDMARK_TOLERANCE),
            high=min(high, 1) * (1 - LANDMARK_TOLERANCE),
        )
        piece = replace(level_set, band=band)
        candidates = _moved_into_band(pool, band, profile.grid, generator)
        candidates = candidates[piece.contains(candidates) & _can_occur(piece.loop, candidates)]
        if len(candidates) == 0:
            continue
        band_members = candidates[generator.integers(len(candidates), size=size)]
        spread_out(piece, band_members)
        band_centre = band_members.mean(axis=0)
        best_yet = max((peak.value for peak in peaks), default=-math.inf)
        peaks.append(_smooth_maximum(piece, objective, band_members, band_centre, best_yet))
    return highest_of(peaks)


def _extremes_of_state(
    level_set: LevelSet, place: int, members: Array, centre: Array
) -> tuple[Peak, Peak]:
    """Return the lowest and the highest value that one state has in the set, rounded outward."""
    loop = level_set.loop
    symbol = loop.model.symbols.states[place]
    negated_signal = loop.expression(f"minus_state_{place}", lambda: -symbol)
    signal = loop.expression(f"state_{place}", lambda: symbol)
    negated = _smooth_maximum(level_set, negated_signal, members, centre)
    highest = _smooth_maximum(level_set, signal, members, centre)
    return Peak(-negated.value, negated.state), highest


def _cuts(profile: _Profile, low: float, high: float) -> list[float]:
    """Return values of I from `low` to `high`, between which the profile is roughly straight."""
    landmarks = profile.landmarks[(low < profile.landmarks) & (profile.landmarks < high)]
    cuts = [low]
    for start, stop in pairwise([low, *landmarks, high]):
        cuts += _corners_between(profile, start, stop)
        cuts.append(stop)
    if len(cuts) > _MAX_CUTS:
        raise NotApplicableError(
            f"the cost jumps or bends at {len(cuts) - 2} values of I within the level set; "
            f"give it at most {_MAX_CUTS}."
        )
    return cuts


def _corners_between(profile: _Profile, start: float, stop: float) -> list[float]:
    """Return the inner corners of a polyline that follows the profile between two values of I."""
    is_between = (start < profile.grid) & (profile.grid < stop) & np.isfinite(profile.values)
    values = profile.values[is_between]
    if len(values) <= 2 or np.ptp(values) <= _FLAT_RTOL * np.abs(values).max():
        return []
    heights = (values - values.min())[:, None]
    return polyline_corners(profile.grid[is_between], heights, _STRAIGHTNESS)[1:-1].tolist()


def _with_states_near_the_ends(
    members: Array, ends: Array, generator: np.random.Generator
) -> Array:
    """Return the members, a copy of each that is drawn toward one of two `ends`, and the ends.

    The `ends` are the states of the set with the lowest and the highest I. Without states near
    them, the first and the last band might get no members.
    """
    alternating_ends = ends[np.arange(len(members)) % 2]
    distance_kept = generator.random((len(members), 1)) ** _CROWDING_POWER
    near_ends = alternating_ends + distance_kept * (members - alternating_ends)
    return np.vstack([members, near_ends, ends])


def _moved_into_band(
    states: Array, band: Band, grid: Array, generator: np.random.Generator
) -> Array:
    """Return the states thrice: as they are, with I clipped to the band, and with I drawn in it."""
    insets = np.array([[1 - _BAND_INSET, _BAND_INSET], [_BAND_INSET, 1 - _BAND_INSET]])
    inner_low, inner_high = insets @ (band.low, band.high)
    clipped = states.copy()
    clipped[:, band.place] = states[:, band.place].clip(inner_low, inner_high)

    middle = (band.low + band.high) / 2
    values_in_band = np.concatenate([[middle], grid[(band.low < grid) & (grid < band.high)]])
    drawn = states.copy()
    drawn[:, band.place] = generator.choice(values_in_band, len(states))
    return np.vstack([states, clipped, drawn])


def _can_occur(loop: LoopParts, states: Array) -> Array:
    """Say for each row of states whether every group's compartments sum to at most 1."""
    return np.asarray((loop.game.epidemic.totals(states[:, loop.y]) <= 1).all(axis=1))
