"""Multistart maximum likelihood: search from several points, and tell their maxima apart.

Every start gets a rough search. Only those that end high, and away from the maxima that are already
known, are refined to full accuracy. Two peaks are separate maxima if a valley lies between them.
Points of one ridge have none, however far apart they are, and however the ridge bends.
"""

from dataclasses import dataclass

import numpy as np
from scipy.stats import qmc

from epgcontrol.estimation.fitting.curvature import Curvature
from epgcontrol.estimation.fitting.likelihood import Likelihood, Solution
from epgcontrol.support.aliases import Array
from epgcontrol.support.errors import SolverError

# How far further starts lie from the guess, in the coordinates of the search: a factor of 3.3.
_SCATTER = 1.2
# A rough search stops at this relative change in the sum of squares.
_ROUGH_TOLERANCE = 1e-3
# A rough search may end this far below its maximum, in the log-likelihood.
_ROUGH_SHORTFALL = 10.0
# Two rough searches predict alike if they differ by less than this share of the data's scale.
_ROUGH_RESOLUTION = 1e-3
# A search has reached a maximum if its log-likelihood is within this of it.
_REACHED = 0.5
# Log-likelihoods that differ by less than this are equal, to the accuracy of a full search.
_TIE = 1e-3
# Points that are closer than this in every coordinate are the same, however exact the data are.
_SAME_POINT = 1e-5
# A valley is deeper than the error of the searches that look for it.
_VALLEY_DEPTH = 0.05
_VALLEY_TOLERANCE = 1e-6
# Where a valley is looked for, as shares of the way from one peak to the other. They are no simple
# fractions, so that they miss any maxima that are evenly spaced between the two.
_VALLEY_PLACES = (0.46, 0.17, 0.81)


@dataclass(frozen=True)
class Peak:
    """Where a search ended, and the shape of the likelihood around it."""

    solution: Solution
    curvature: Curvature


@dataclass
class Basin:
    """A maximum, the first rough search that led to it, and how many starts reached it."""

    top: Peak
    first_rough_peak: Peak
    starts: int = 1


def find_maxima(likelihood: Likelihood, starts: int, allowed_drop: float) -> list[Basin]:
    """Return the highest maximum, then any whose log-likelihood is within `allowed_drop` of it."""
    first, *others = _rough_peaks(likelihood, starts)
    basins = [Basin(_refined(likelihood, first), first)]
    if likelihood.predictions.fall_back_on_differences(basins[0].top.solution.point):
        # The gradients were wrong, so the whole search starts again.
        return find_maxima(likelihood, starts, allowed_drop)
    for rough in others:
        shortfall = likelihood.drop(first.solution, rough.solution, _ROUGH_RESOLUTION)
        if shortfall < allowed_drop + _ROUGH_SHORTFALL:
            _assign_to_basin(likelihood, rough, basins)

    # Among equal maxima the first stays first, so that rounding does not choose the estimate.
    best = basins[0]
    for basin in basins[1:]:
        if likelihood.drop(basin.top.solution, best.top.solution) > _TIE:
            best = basin
    rivals = [
        basin
        for basin in basins
        if basin is not best
        and likelihood.drop(best.top.solution, basin.top.solution) < allowed_drop
    ]
    return [best, *sorted(rivals, key=lambda basin: -basin.top.solution.log_likelihood)]


def _rough_peaks(likelihood: Likelihood, starts: int) -> list[Peak]:
    """Return where rough searches end, from the guess and from points around it; highest first."""
    guess = likelihood.unknowns.guessed_point
    unit_cube_points = qmc.Halton(len(guess), rng=0).random(starts - 1)
    scattered = guess + _SCATTER * (2 * unit_cube_points - 1)
    dispersions = [noise.initial_dispersion for noise in likelihood.noises]
    peaks = []
    for start in (guess, *scattered):
        solution = likelihood.reweighted_least_squares(
            start, dispersions, rounds=1, tolerance=_ROUGH_TOLERANCE
        )
        if not solution.has_failed:
            peaks.append(Peak(solution, Curvature(likelihood, solution)))
    if not peaks:
        raise SolverError(
            f"the system has no finite prediction at any first guess: {likelihood.failure}"
        ) from likelihood.failure
    return sorted(peaks, key=lambda peak: -peak.solution.log_likelihood)


def _refined(likelihood: Likelihood, rough: Peak) -> Peak:
    """Continue a rough search to full accuracy."""
    solution = likelihood.reweighted_least_squares(rough.solution.point, rough.solution.dispersions)
    return Peak(solution, Curvature(likelihood, solution))


def _assign_to_basin(likelihood: Likelihood, rough: Peak, basins: list[Basin]) -> None:
    """Count a rough search toward the maximum that it leads to, which is added if it is new."""
    for basin in basins:
        earlier = basin.first_rough_peak
        # Within a standard error of an earlier rough peak, refining would find nothing new.
        if _separations(earlier, rough).max() < 1:
            if likelihood.drop(earlier.solution, rough.solution, _ROUGH_RESOLUTION) < _REACHED:
                basin.starts += 1
            return

    top = _refined(likelihood, rough)
    for basin in basins:
        if _has_valley_between(likelihood, basin.top, top):
            continue
        drop = likelihood.drop(basin.top.solution, top.solution)
        if abs(drop) < _REACHED:
            basin.starts += 1
        elif drop < 0:  # The earlier searches had stalled on the way up.
            basin.starts = 1
        if drop < -_TIE:
            basin.top = top
        return
    basins.append(Basin(top, rough))


def _separations(first: Peak, second: Peak) -> Array:
    """Return their distance in each unknown, in standard errors. Along a ridge it is about 0."""
    errors = np.minimum(first.curvature.standard_errors, second.curvature.standard_errors)
    return np.abs(first.solution.point - second.solution.point) / np.maximum(errors, _SAME_POINT)


def _has_valley_between(likelihood: Likelihood, first: Peak, second: Peak) -> bool:
    """Whether the profile likelihood of the unknown that differs most dips below both peaks.

    Every path from one to the other passes through each value of that unknown between theirs.
    """
    separations = _separations(first, second)
    if separations.max() < 1:
        return False
    index = int(separations.argmax())
    lower = min(first.solution, second.solution, key=lambda solution: solution.log_likelihood)

    def is_in_valley(start: Array, value: float) -> bool:
        start = start.copy()
        start[index] = value
        solution = likelihood.reweighted_least_squares(
            start, lower.dispersions, fixed_index=index, tolerance=_VALLEY_TOLERANCE
        )
        return likelihood.drop(lower, solution) > _VALLEY_DEPTH

    ends = (first.solution.point, second.solution.point)
    for share in _VALLEY_PLACES:
        between = ends[0] + share * (ends[1] - ends[0])
        # The straight line may miss a ridge that bends, which a search from either end then finds.
        if all(is_in_valley(start, between[index]) for start in (between, *ends)):
            return True
    return False
