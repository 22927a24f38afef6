"""Multistart maximum likelihood: climb from several points, and tell their maxima apart.

Every start is climbed roughly. Only those that end high, and away from the maxima that are already
known, are climbed to the top. Two tops are separate maxima if a valley lies between them. Points of
one ridge have none, however far apart they are, and however the ridge bends.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.stats import qmc

from epgcontrol.estimation.fitting.curvature import Curvature
from epgcontrol.estimation.fitting.likelihood import Likelihood, Summit
from epgcontrol.support.aliases import Array
from epgcontrol.support.errors import SolverError

# How far further starts lie from the guess, in the coordinates of the search: a factor of 3.3.
_SCATTER = 1.2
_ROUGH_TOLERANCE = 1e-3
# What a rough climb may still lack: in the log-likelihood, or for data without noise in the
# predictions, as a share of the data's scale.
_ROUGH_SHORTFALL = 10.0
_ROUGH_RESOLUTION = 1e-3
# A climb has reached a maximum if its log-likelihood is within this of it.
_REACHED = 0.5
# Log-likelihoods that differ by less than this are equal, to the accuracy of a full climb.
_TIE = 1e-3
# Points that are closer than this in every coordinate are the same, however exact the data are.
_SAME_POINT = 1e-5
# A valley is deeper than the error of the climbs that look for it.
_VALLEY_DEPTH = 0.05
_VALLEY_TOLERANCE = 1e-6
# Where it is looked for, as shares of the way. Evenly spaced maxima lie at none of these.
_VALLEY_PLACES = (0.46, 0.17, 0.81)


@dataclass(frozen=True)
class Peak:
    """A summit, and the shape of the likelihood around it."""

    summit: Summit
    curvature: Curvature


@dataclass
class Basin:
    """A maximum, the first rough climb that led to it, and how many starts reached it."""

    top: Peak
    entrance: Peak
    starts: int = 1


def find_maxima(
    likelihood: Likelihood, guesses: Sequence[Array], starts: int, allowed_drop: float
) -> list[Basin]:
    """The highest maximum, and then any whose log-likelihood is within `allowed_drop` of it."""
    first, *others = _rough_peaks(likelihood, guesses, starts)
    basins = [Basin(_top_above(likelihood, first), first)]
    if likelihood.predictions.become_careful(basins[0].top.summit.point):
        return find_maxima(likelihood, guesses, starts, allowed_drop)
    for rough in others:
        shortfall = likelihood.drop(first.summit, rough.summit, _ROUGH_RESOLUTION)
        if shortfall < allowed_drop + _ROUGH_SHORTFALL:
            _assign(likelihood, rough, basins)

    # Among equal maxima the first stays first, so that rounding does not choose the estimate.
    best = basins[0]
    for basin in basins[1:]:
        if likelihood.drop(basin.top.summit, best.top.summit) > _TIE:
            best = basin
    rivals = [
        basin
        for basin in basins
        if basin is not best and likelihood.drop(best.top.summit, basin.top.summit) < allowed_drop
    ]
    return [best, *sorted(rivals, key=lambda basin: -basin.top.summit.log_likelihood)]


def _rough_peaks(likelihood: Likelihood, guesses: Sequence[Array], starts: int) -> list[Peak]:
    """Where rough climbs end, from the guesses and from points around the first; highest first."""
    cube = qmc.Halton(len(guesses[0]), rng=0).random(max(starts - len(guesses), 0))
    scattered = guesses[0] + _SCATTER * (2 * cube - 1)
    spreads = [noise.first_spread for noise in likelihood.noises]
    peaks = []
    for start in (*guesses, *scattered):
        summit = likelihood.climb(start, spreads, rounds=1, tolerance=_ROUGH_TOLERANCE)
        if not summit.has_failed:
            peaks.append(Peak(summit, Curvature(likelihood, summit)))
    if not peaks:
        raise SolverError(
            f"the system has no finite prediction at any first guess: {likelihood.failure}"
        ) from likelihood.failure
    return sorted(peaks, key=lambda peak: -peak.summit.log_likelihood)


def _top_above(likelihood: Likelihood, rough: Peak) -> Peak:
    summit = likelihood.climb(rough.summit.point, rough.summit.spreads)
    return Peak(summit, Curvature(likelihood, summit))


def _assign(likelihood: Likelihood, rough: Peak, basins: list[Basin]) -> None:
    """Count a rough climb toward the maximum that it leads to, which is added if it is new."""
    for basin in basins:
        if _separations(basin.entrance, rough).max() < 1:
            if likelihood.drop(basin.entrance.summit, rough.summit, _ROUGH_RESOLUTION) < _REACHED:
                basin.starts += 1
            return

    top = _top_above(likelihood, rough)
    for basin in basins:
        if _has_valley_between(likelihood, basin.top, top):
            continue
        drop = likelihood.drop(basin.top.summit, top.summit)
        if abs(drop) < _REACHED:
            basin.starts += 1
        elif drop < 0:  # The earlier climbs had stalled on the way up.
            basin.starts = 1
        if drop < -_TIE:
            basin.top = top
        return
    basins.append(Basin(top, rough))


def _separations(first: Peak, second: Peak) -> Array:
    """How many standard errors apart they are in each unknown. Along a ridge, that is about 0."""
    errors = np.minimum(first.curvature.standard_errors, second.curvature.standard_errors)
    return np.abs(first.summit.point - second.summit.point) / np.maximum(errors, _SAME_POINT)


def _has_valley_between(likelihood: Likelihood, first: Peak, second: Peak) -> bool:
    """Whether the profile likelihood dips below both, in the unknown that differs most.

    Every path from one to the other passes through each value of that unknown between theirs.
    """
    separations = _separations(first, second)
    if separations.max() < 1:
        return False
    index = int(separations.argmax())
    lower = min(first.summit, second.summit, key=lambda summit: summit.log_likelihood)

    def is_in_valley(start: Array, value: float) -> bool:
        start = start.copy()
        start[index] = value
        summit = likelihood.climb(start, lower.spreads, index, tolerance=_VALLEY_TOLERANCE)
        return likelihood.drop(lower, summit) > _VALLEY_DEPTH

    ends = (first.summit.point, second.summit.point)
    for share in _VALLEY_PLACES:
        between = ends[0] + share * (ends[1] - ends[0])
        # The straight line may miss a ridge that bends, which a climb from either end then finds.
        if all(is_in_valley(start, between[index]) for start in (between, *ends)):
            return True
    return False
