"""Confidence intervals from the profile likelihood.

The profile of an unknown is the highest log-likelihood that the others can reach while it is held
fixed. An interval ends where that has dropped by an allowed amount. The likelihood root, which is
the square root of twice the drop, is about linear in the distance from the maximum. So the end is
found by extrapolating that root, and then by regula falsi with a fall back on bisection.
"""

import math
from typing import NamedTuple

from scipy import stats

from epgcontrol.estimation.fitting.likelihood import Likelihood, Summit
from epgcontrol.estimation.fitting.multistart import Peak
from epgcontrol.support.aliases import Array

# An end is looked for up to this factor beyond both the estimate and the guess.
_FARTHEST_FACTOR = math.exp(12)
_MOST_TRIALS = 120
# An end is found when the likelihood root, or else the relative distance, is known this well.
_ROOT_TOLERANCE = 2e-3
_DISTANCE_TOLERANCE = 1e-4
_CLIMB_ROUNDS = 3
_CLIMB_TOLERANCE = 1e-5
# A trial is at most this many times as far as the last, and keeps this share from a bracket's ends.
_MOST_GROWTH = 3
_LEAST_SHARE = 0.03
# After so many trials in a row on one side of the end, regula falsi is creeping.
_CREEPING = 3


def allowed_drop(likelihood: Likelihood, confidence: float) -> float:
    """How far the log-likelihood may fall within an interval."""
    if not likelihood.estimates_spread:
        return float(stats.chi2.ppf(confidence, 1)) / 2
    # An estimated spread widens the intervals, as Student's t does those of a mean.
    count = likelihood.measurement_count
    freedom = max(count - len(likelihood.predictions.unknowns.first), 1)
    return count * math.log1p(stats.f.ppf(confidence, 1, freedom) / freedom) / 2


class Profile:
    """The intervals around one peak, within which the log-likelihood falls by at most `drop`."""

    def __init__(self, likelihood: Likelihood, peak: Peak, drop: float) -> None:
        self._likelihood = likelihood
        self._peak = peak
        self._allowed_root = math.sqrt(2 * drop)
        self._intervals: dict[int, tuple[float, float]] = {}

    def interval(self, index: int) -> tuple[float, float]:
        """In the coordinates of the search. An end that the data do not fix is the bound."""
        if index not in self._intervals:
            low, high = (
                _EndSearch(self._likelihood, self._peak, self._allowed_root, index, side).end()
                for side in (-1, 1)
            )
            self._intervals[index] = (low, high)
        return self._intervals[index]


class _Trial(NamedTuple):
    """The profile at a distance from the peak, and its likelihood root."""

    distance: float
    root: float
    summit: Summit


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
        self._estimate = float(peak.summit.point[index])
        self._bound = float(likelihood.bounds[1 if side > 0 else 0, index])
        self._is_flat = peak.curvature.is_flat_along(index)
        unknowns = likelihood.predictions.unknowns
        self._is_logarithm = unknowns.is_positive[index]
        self._guess = unknowns.point_of(unknowns.first)

        covariance = peak.curvature.covariance_with(index)
        self._standard_error = math.sqrt(covariance[index])
        # How all the unknowns move along the profile, for each unit of distance.
        self._tangent = side * covariance / covariance[index]
        # The farthest trial within the interval, and the nearest beyond it.
        self._inside = _Trial(0.0, 0.0, peak.summit)
        self._outside: _Trial | None = None

    def end(self) -> float:
        reach = self._reach()
        distance = self._allowed_root * self._standard_error
        sides_hit: list[bool] = []
        for _ in range(_MOST_TRIALS):
            # Short steps keep each climb on the ridge that the last one was on.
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
            sides_hit.append(trial is self._inside)
            distance = self._next_distance(self._outside, sides_hit)
        return self._bound

    def _reach(self) -> float:
        """How far to look. On a plateau the estimate is anywhere, so the guess counts too."""
        guess = self._guess[self._index]
        if self._is_logarithm:
            to_guess = max(self._side * (guess - self._estimate), 0)
            farthest = to_guess + math.log(_FARTHEST_FACTOR)
        else:
            farthest = _FARTHEST_FACTOR * max(abs(self._estimate), 1)
        return min(abs(self._bound - self._estimate), farthest)

    def _record(self, trial: _Trial) -> None:
        if trial.root > self._allowed_root:
            self._outside = trial
            return
        step = trial.distance - self._inside.distance
        if step > 0:
            self._tangent = (trial.summit.point - self._inside.summit.point) / step
        self._inside = trial
        if self._outside is not None and self._outside.distance <= trial.distance:
            self._outside = None

    def _next_distance(self, outside: _Trial, sides_hit: list[bool]) -> float:
        """`sides_hit` says of each trial in a bracket whether it was inside the interval."""
        inside = self._inside
        if sides_hit[-_CREEPING - 1 :] == [True] * (_CREEPING + 1):
            # The climb to the outer end may have lost the ridge. From this near it will not.
            return outside.distance
        is_creeping = sides_hit[-_CREEPING:] in ([True] * _CREEPING, [False] * _CREEPING)
        if is_creeping or outside.summit.has_failed or len(sides_hit) > 2 * _CREEPING:
            share = 0.5
        else:
            share = (self._allowed_root - inside.root) / (outside.root - inside.root)
            share = min(max(share, _LEAST_SHARE), 1 - _LEAST_SHARE)
        return inside.distance + share * (outside.distance - inside.distance)

    def _end_at_jump(self, outside: _Trial) -> float:
        """A solver that fails far along a flat ridge says nothing about the data."""
        if self._is_flat and outside.summit.has_failed:
            return self._bound
        return self._estimate + self._side * outside.distance

    def _trial_at(self, distance: float) -> _Trial:
        last = self._inside.summit.point
        predicted = last + (distance - self._inside.distance) * self._tangent
        trial = self._climb_from(predicted, distance)
        if trial.summit.has_failed:
            trial = self._climb_from(last, distance)
        if self._peak.curvature.untold and trial.root > self._allowed_root - _ROOT_TOLERANCE:
            # No gradient leads an unknown back from a plateau, where it might now be of use.
            off_plateau = predicted + self._peak.curvature.untold_part(self._guess - predicted)
            second = self._climb_from(off_plateau, distance)
            if second.root < trial.root - _ROOT_TOLERANCE:
                return second
        return trial

    def _climb_from(self, start: Array, distance: float) -> _Trial:
        start = start.copy()
        start[self._index] = self._estimate + self._side * distance
        summit = self._likelihood.climb(
            start, self._inside.summit.spreads, self._index, _CLIMB_ROUNDS, _CLIMB_TOLERANCE
        )
        if self._is_flat:
            drop = self._likelihood.drop(self._peak.summit, summit)
        else:
            drop = self._peak.summit.log_likelihood - summit.log_likelihood
        return _Trial(distance, math.sqrt(2 * max(drop, 0)), summit)
