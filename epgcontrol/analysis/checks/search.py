"""Search a domain for a point at which an inequality fails (falsification).

The domain is the image of a unit cube. The search has four stages:

1. Look for a jump in the expressions that must be continuous.
2. Sample the cube at Sobol' points.
3. Climb from the worst samples by random local search, with a shrinking radius. It uses no
   gradient, because rules and limits have kinks.
4. Try points beside the expressions' kinks and *fronts* (steep steps), which samples would miss.

SciPy's global optimisers are given one objective. Here one evaluation of a batch of points serves
all the inequalities. Every random draw is seeded, so a search always gives the same result.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy.stats import qmc

from epgcontrol.analysis.checks.inequalities import (
    UNDEFINED_STORAGE,
    CompiledInequalities,
    Measurements,
)
from epgcontrol.analysis.checks.result import Check, NamedPoint
from epgcontrol.numerics.optimize.local_search import random_local_search
from epgcontrol.support.aliases import Array
from epgcontrol.support.errors import SolverError
from epgcontrol.support.text import Formula
from epgcontrol.support.validation import as_count
from epgcontrol.symbolic.expressions.building import stack
from epgcontrol.symbolic.expressions.jumps import Region, find_jump, points_near_fronts

_MIN_SAMPLES = 16
_MAX_SAMPLES = 2**22
# The default number of samples for cheap inequalities. An *effort* is a fraction of this.
_FULL_SAMPLES = 2**15
# Inequalities of up to this many instructions get full effort, and longer ones proportionally less,
_INSTRUCTIONS_AT_FULL_EFFORT = 5000
# down to this.
_LEAST_TRACED_EFFORT = 2**-6
# The effort if an evaluation calls Python code or an inner solve, which instructions do not count.
_COSTLY_EFFORT = 2**-7
# Above this effort the climb is thorough.
_THOROUGH_EFFORT = 0.1
# Samples are measured in batches of this many, which bounds the memory.
_BATCH_SIZE = 2**14
# Jumps and fronts are looked for from this many of the samples.
_JUMP_SEARCH_STARTS = 256
# This fraction of an inequality's median size is added to its size at every point, so that where
# all its terms nearly vanish their rounding errors are no violation.
_SIZE_FLOOR_FRACTION = 1e-3
# An inequality that is finite at a smaller fraction of the samples cannot be judged.
_LEAST_FINITE_FRACTION = 0.05
# The standard deviation of the climb's steps in the cube, in its first and in its last round.
_FIRST_RADIUS = 0.1
_LAST_RADIUS = 1e-3


class _ClimbBudget(NamedTuple):
    """The work of the climb for one inequality: in each round, each start tries its steps."""

    starts: int
    steps_per_round: int
    rounds: int


_THOROUGH_CLIMB = _ClimbBudget(starts=8, steps_per_round=64, rounds=24)
_MODERATE_CLIMB = _ClimbBudget(starts=4, steps_per_round=32, rounds=12)
_BRIEF_CLIMB = _ClimbBudget(starts=2, steps_per_round=6, rounds=10)


class _Worst(NamedTuple):
    """The largest violation of one inequality, and where it is."""

    violation: float
    point: Array


@dataclass(frozen=True)
class SearchSpace:
    """The points among which a search looks.

    Attributes
    ----------
    variables
        The symbols for which a point gives values.
    dimension
        The dimension of the unit cube.
    points_from_cube
        Maps each row of an array of points of the cube to a point of the domain.
    region_around
        Returns the interior of the domain, given rows of points in it.
    name_point
        Returns a point as the user sees it.
    description
        The domain, in words.
    """

    variables: ca.SX
    dimension: int
    points_from_cube: Callable[[Array], Array]
    region_around: Callable[[Array], Region]
    name_point: Callable[[Array], NamedPoint]
    description: str


@dataclass(frozen=True)
class Search:
    """A search of a `space` for a point at which one of the `inequalities` fails.

    Attributes
    ----------
    must_be_continuous
        Expressions that must not jump, by name. Their only symbols are the space's variables.
    is_costly
        Whether each evaluation takes an inner solve.
    is_proven
        Whether a theorem says that there is no counterexample.
    storage_was_searched
        Whether the storage has already stood a far stronger search, so that this one need only
        catch faults of the other parts.
    """

    inequalities: CompiledInequalities
    space: SearchSpace
    must_be_continuous: Mapping[str, ca.SX]
    is_costly: bool
    is_proven: bool
    storage_was_searched: bool = False

    def run(self, samples: int | None = None) -> Check:
        """Search from at least `samples` points. By default, costlier inequalities get fewer."""
        count = self._sample_count(samples)
        sobol_points = qmc.Sobol(self.space.dimension, rng=0).random(
            max(count, _JUMP_SEARCH_STARTS)
        )
        jump_starts = self.space.points_from_cube(sobol_points[:_JUMP_SEARCH_STARTS])
        region = self.space.region_around(jump_starts)
        refutation = self._refutation_by_jump(region)
        if refutation is not None:
            return refutation

        cube = sobol_points[:count]
        measurements = self._measure_in_batches(cube)
        self._require_mostly_finite(measurements)
        size_floors = _size_floors(measurements)
        violations = measurements.violations(size_floors)
        worsts = self._climb_from_worst_samples(cube, violations, size_floors)

        front_points = self._points_beside_fronts(region, at_most=count)
        if len(front_points):
            front_violations = self.inequalities.measure(front_points).violations(size_floors)
            worsts = _updated_worsts(worsts, front_points, front_violations)

        climbed_count = len(worsts) * math.prod(self._climb_budget())
        return self._verdict(
            worsts,
            tried=count + len(front_points) + climbed_count,
            skipped=int((~np.isfinite(violations)).any(axis=1).sum()),
        )

    def _effort(self) -> float:
        """Return the fraction of a full search that the cost of an evaluation allows."""
        if self.is_costly or self.inequalities.has_untraced_code:
            effort = _COSTLY_EFFORT
        else:
            affordable = _INSTRUCTIONS_AT_FULL_EFFORT / self.inequalities.function.n_instructions()
            effort = float(np.clip(affordable, _LEAST_TRACED_EFFORT, 1))
        return effort / 2 if self.storage_was_searched else effort

    def _sample_count(self, samples: int | None) -> int:
        """Round the number of samples up to a power of two, at which Sobol' points are balanced."""
        wanted = self._effort() * _FULL_SAMPLES if samples is None else samples
        count = as_count("samples", wanted // 1, _MIN_SAMPLES, _MAX_SAMPLES)
        return 2 ** int(np.ceil(np.log2(count)))

    def _climb_budget(self) -> _ClimbBudget:
        effort = self._effort()
        if self.storage_was_searched:  # `_effort` has then halved the effort.
            is_costly = effort <= _COSTLY_EFFORT / 2
            return _BRIEF_CLIMB if is_costly else _MODERATE_CLIMB
        return _THOROUGH_CLIMB if effort > _THOROUGH_EFFORT else _BRIEF_CLIMB

    def _refutation_by_jump(self, region: Region) -> Check | None:
        """Return a failed check if an expression that must be continuous jumps in the region."""
        for name, expression in self.must_be_continuous.items():
            jump = find_jump(
                expression, self.space.variables, region, self.inequalities.has_untraced_code
            )
            if jump is not None:
                return Check(
                    holds=False,
                    worst=jump.share,
                    tolerance=0.0,
                    condition=Formula(f"the continuity of {name}"),
                    point=self.space.name_point(jump.point),
                    searched=self._description(),
                    samples=_JUMP_SEARCH_STARTS,
                    skipped=0,
                )
        return None

    def _measure(self, cube: Array) -> Measurements:
        return self.inequalities.measure(self.space.points_from_cube(cube))

    def _measure_in_batches(self, cube: Array) -> Measurements:
        batches = [
            self._measure(cube[first : first + _BATCH_SIZE])
            for first in range(0, len(cube), _BATCH_SIZE)
        ]
        return Measurements(
            excess=np.concatenate([batch.excess for batch in batches]),
            size=np.concatenate([batch.size for batch in batches]),
            rounding_error=np.concatenate([batch.rounding_error for batch in batches]),
        )

    def _require_mostly_finite(self, measurements: Measurements) -> None:
        """Raise if an inequality could hold merely because it has a value almost nowhere."""
        is_finite = np.isfinite(measurements.excess) & np.isfinite(measurements.size)
        finite_fractions = is_finite.mean(axis=0)
        if (finite_fractions < _LEAST_FINITE_FRACTION).any():
            raise SolverError(
                f"{self.inequalities.names[finite_fractions.argmin()]} has a finite value on "
                f"almost none of the domain ({self.space.description}); define the functions on "
                "all of it."
            )

    def _climb_from_worst_samples(
        self, cube: Array, violations: Array, size_floors: Array
    ) -> list[_Worst]:
        """Maximise each inequality's violation by random local search, and return the maxima.

        All the climbs advance together, so that a round takes one evaluation. In every array of
        climbers, those of the first inequality come first, then those of the second, and so on.
        """
        budget = self._climb_budget()
        count = len(self.inequalities.names)
        indices = np.arange(count)
        generators = [np.random.default_rng(index) for index in indices]

        def climbers_violations(trials: Array) -> Array:
            """Return for each trial the violation of the inequality that it is climbing."""
            of_all_inequalities = self._measure(trials).violations(size_floors)
            return of_all_inequalities.reshape(count, -1, count)[indices, :, indices]

        def random_steps(radius: float) -> Array:
            shape = (budget.starts, budget.steps_per_round, self.space.dimension)
            return np.vstack([generator.normal(0, radius, shape) for generator in generators])

        start_rows = np.argsort(violations, axis=0)[-budget.starts :].T
        start_violations = violations[start_rows, indices[:, None]]
        radii = np.geomspace(_FIRST_RADIUS, _LAST_RADIUS, budget.rounds)
        ends, end_violations = random_local_search(
            climbers_violations,
            cube[start_rows.ravel()],
            start_violations.ravel(),
            map(random_steps, radii),
        )
        winners = budget.starts * indices + end_violations.reshape(count, -1).argmax(axis=1)
        points = self.space.points_from_cube(ends[winners])
        return [
            _Worst(violation, point)
            for violation, point in zip(end_violations[winners].tolist(), points, strict=True)
        ]

    def _points_beside_fronts(self, region: Region, at_most: int) -> Array:
        """Return points near the kinks, steep steps and spikes of `must_be_continuous`."""
        expressions = stack(list(self.must_be_continuous.values()))
        points = points_near_fronts(expressions, self.space.variables, region)
        stride = 1 + len(points) // at_most
        return points[::stride]

    def _verdict(self, worsts: list[_Worst], tried: int, skipped: int) -> Check:
        """Report the first inequality that fails, or else the one that comes nearest to failing."""
        tolerance = self.inequalities.tolerance
        violations = [worst.violation for worst in worsts]
        failing = [index for index, violation in enumerate(violations) if violation > tolerance]
        reported = failing[0] if failing else int(np.argmax(violations))
        return Check(
            holds=not failing,
            worst=worsts[reported].violation,
            tolerance=tolerance,
            condition=Formula(self.inequalities.names[reported]),
            point=self.space.name_point(worsts[reported].point),
            searched=self._description(),
            samples=tried,
            skipped=skipped,
            basis="theorem" if self.is_proven and not failing else "search",
        )

    def _description(self) -> Formula:
        names = ", ".join(self.inequalities.names)
        return Formula(f"{names}, and no jump, over {self.space.description}")


def _size_floors(measurements: Measurements) -> Array:
    """Return for each inequality a small fraction of the median size of its terms."""
    medians = []
    for excess, size in zip(measurements.excess.T, measurements.size.T, strict=True):
        is_usable = np.isfinite(excess) & (size > 0) & (size < UNDEFINED_STORAGE)
        medians.append(np.median(size[is_usable]) if is_usable.any() else 1)
    return _SIZE_FLOOR_FRACTION * np.array(medians)


def _updated_worsts(worsts: list[_Worst], points: Array, violations: Array) -> list[_Worst]:
    """Replace each inequality's worst point by one of `points`, if that violates it more."""
    updated = []
    for worst, column in zip(worsts, violations.T, strict=True):
        row = column.argmax()
        if column[row] > worst.violation:
            updated.append(_Worst(float(column[row]), points[row]))
        else:
            updated.append(worst)
    return updated
