"""Confidence intervals from the profile likelihood.

The profile of an unknown is the highest log-likelihood that the others can reach while it is held
fixed. An interval ends where that has dropped by an allowed amount. The likelihood root, which is
the square root of twice the drop, is about linear in the distance from the maximum. So the end is
found by extrapolating that root, and then by regula falsi with a fall back on bisection.
"""

import math
from typing import NamedTuple

from scipy import stats

from epgcontrol.estimation.fitting.likelihood import Likelihood, Solution
from epgcontrol.estimation.fitting.multistart import Peak
from epgcontrol.support.aliases import Array

# An end is looked for up to this factor beyond both the estimate and the guess.
_FARTHEST_FACTOR = math.exp(12)
_MOST_TRIALS = 120
# An end is found when the likelihood root, or else the relative distance, is known this well.
_ROOT_TOLERANCE = 2e-3
_DISTANCE_TOLERANCE = 1e-4
# The search over the other unknowns starts near its end, and needs less than full accuracy.
_SEARCH_ROUNDS = 3
_SEARCH_TOLERANCE = 1e-5
# Until the end is bracketed, a trial is at most this many times as far from the peak as the last.
_MOST_GROWTH = 3
# After that, a trial stays this share of the bracket's width away from its ends.
_LEAST_SHARE = 0.03
# After so many trials in a row on one side of the end, regula falsi is creeping.
_CREEPING = 3


def allowed_drop(likelihood: Likelihood, confidence: float) -> float:
    """Return how far the log-likelihood may fall within an interval."""
    if not likelihood.estimates_dispersion:
        return float(stats.chi2.ppf(confidence, 1)) / 2
    # An estimated dispersion widens the intervals, as Student's t does those of a mean.
    count = likelihood.measurement_count
    degrees_of_freedom = max(count - len(likelihood.unknowns), 1)
    f_quantile = stats.f.ppf(confidence, 1, degrees_of_freedom)
    return count * math.log1p(f_quantile / degrees_of_freedom) / 2


class Profile:
    """The intervals around one peak, within which the log-likelihood falls by at most `drop`."""

    def __init__(self, likelihood: Likelihood, peak: Peak, drop: float) -> None:
        self._likelihood = likelihood
        self._peak = peak
        self._allowed_root = math.sqrt(2 * drop)
        self._intervals: dict[int, tuple[float, float]] = {}

    def interval(self, index: int) -> tuple[float, float]:
        """Return one unknown's interval, in the coordinates of the search.

        An end that the data do not fix is the unknown's bound.
        """
        if index not in self._intervals:
            self._intervals[index] = (self._end(index, side=-1), self._end(index, side=1))
        return self._intervals[index]

    def _end(self, index: int, side: int) -> float:
        return _EndSearch(self._likelihood, self._peak, self._allowed_root, index, side).end()


class _Trial(NamedTuple):
    """The profile at a distance from the peak, and its likelihood root."""

    distance: float
    root: float
    solution: Solution


class _EndSearch:
    """Follows the profile of one unknown, down if `side` is -1 and up if it is 1."""

    def __init__(
        self, likelihood: Likelihood, peak: Peak, allowed_root: float, index: int, side: int
    ) -> None:
        self._likelihood = likelihood
        self._peak = peak
        self._allowed_root = allowed_root
        self._index = index
        self._side = side
        self._estimate = float(peak.solution.point[index])
        self._bound = float(likelihood.bounds[1 if side > 0 else 0, index])
        self._is_flat = peak.curvature.is_flat_along(index)
        self._is_logarithm = likelihood.unknowns.is_positive[index]
        self._guess = likelihood.unknowns.guessed_point

        covariance = peak.curvature.covariance_with(index)
        self._standard_error = math.sqrt(covariance[index])
        # How all the unknowns move along the profile, for each unit of distance.
        self._tangent = side * covariance / covariance[index]
        # The farthest trial within the interval, and the nearest beyond it.
        self._inside = _Trial(0.0, 0.0, peak.solution)
        self._outside: _Trial | None = None

    def end(self) -> float:
        """Return the coordinate at which the profile has dropped as far as is allowed."""
        reach = self._reach()
        distance = self._allowed_root * self._standard_error
        were_inside: list[bool] = []
        for _ in range(_MOST_TRIALS):
            # Short steps keep each search on the ridge that the last one was on.
            distance = min(distance, reach, 2 * self._inside.distance + 1)
            trial = self._trial_at(distance)
            if abs(trial.root - self._allowed_root) < _ROOT_TOLERANCE:
                return self._estimate + self._side * distance
            self._record(trial)
            if self._inside.distance >= reach:
                break
            if self._outside is None:
                distance *= min(self._allowed_root / max(trial.root, 1e-9), _MOST_GROWTH)
                continue
            if self._outside.distance - self._inside.distance < _DISTANCE_TOLERANCE * distance:
                return self._end_at_jump(self._outside)
            were_inside.append(trial is self._inside)
            distance = self._next_distance(self._outside, were_inside)
        return self._bound

    def _reach(self) -> float:
        """Return the greatest distance from the estimate at which to look for the end.

        Where the likelihood is flat the estimate may lie anywhere, so a positive unknown is
        followed past its guess too.
        """
        guess = self._guess[self._index]
        if self._is_logarithm:
            to_guess = max(self._side * (guess - self._estimate), 0)
            farthest = to_guess + math.log(_FARTHEST_FACTOR)
        else:
            farthest = _FARTHEST_FACTOR * max(abs(self._estimate), 1)
        return min(abs(self._bound - self._estimate), farthest)

    def _record(self, trial: _Trial) -> None:
        """Make the trial the inner or the outer end of the bracket."""
        if trial.root > self._allowed_root:
            self._outside = trial
            return
        step = trial.distance - self._inside.distance
        if step > 0:
            self._tangent = (trial.solution.point - self._inside.solution.point) / step
        self._inside = trial
        if self._outside is not None and self._outside.distance <= trial.distance:
            self._outside = None

    def _next_distance(self, outside: _Trial, were_inside: list[bool]) -> float:
        """Return the next distance within the bracket, by regula falsi or by bisection.

        `were_inside` says of each trial in the bracket whether it was inside the interval.
        """
        inside = self._inside
        if len(were_inside) > _CREEPING and all(were_inside[-_CREEPING - 1 :]):
            # The search at the outer end may have lost the ridge. Repeat it from this nearer start.
            return outside.distance
        is_creeping = len(were_inside) >= _CREEPING and len(set(were_inside[-_CREEPING:])) == 1
        if is_creeping or outside.solution.has_failed or len(were_inside) > 2 * _CREEPING:
            share = 0.5
        else:
            share = (self._allowed_root - inside.root) / (outside.root - inside.root)
            share = min(max(share, _LEAST_SHARE), 1 - _LEAST_SHARE)
        return inside.distance + share * (outside.distance - inside.distance)

    def _end_at_jump(self, outside: _Trial) -> float:
        """Return the end, where the bracket has closed on a jump in the profile."""
        # A solver that fails far along a flat ridge says nothing about the data.
        if self._is_flat and outside.solution.has_failed:
            return self._bound
        return self._estimate + self._side * outside.distance

    def _trial_at(self, distance: float) -> _Trial:
        """Evaluate the profile at this distance, from a start that the tangent predicts."""
        last = self._inside.solution.point
        predicted = last + (distance - self._inside.distance) * self._tangent
        trial = self._search_from(predicted, distance)
        if trial.solution.has_failed:
            trial = self._search_from(last, distance)
        if (
            self._peak.curvature.unidentified_groups
            and trial.root > self._allowed_root - _ROOT_TOLERANCE
        ):
            # Another unknown may have strayed to where the likelihood is flat, and no gradient
            # leads back. So before this trial ends the interval, retry with that one at its guess.
            off_plateau = predicted + self._peak.curvature.unidentified_part(
                self._guess - predicted
            )
            second = self._search_from(off_plateau, distance)
            if second.root < trial.root - _ROOT_TOLERANCE:
                return second
        return trial

    def _search_from(self, start: Array, distance: float) -> _Trial:
        """Hold the unknown at this distance from its estimate, and maximise over the others."""
        start = start.copy()
        start[self._index] = self._estimate + self._side * distance
        solution = self._likelihood.reweighted_least_squares(
            start,
            self._inside.solution.dispersions,
            fixed_index=self._index,
            rounds=_SEARCH_ROUNDS,
            tolerance=_SEARCH_TOLERANCE,
        )
        # Along a flat axis, the solver's error alone must not count as a drop.
        if self._is_flat:
            drop = self._likelihood.drop(self._peak.solution, solution)
        else:
            drop = self._peak.solution.log_likelihood - solution.log_likelihood
        return _Trial(distance, math.sqrt(2 * max(drop, 0)), solution)
