"""Search a domain for a point at which an inequality fails.

Quasi-random samples cover the domain, and clouds of points then climb from the worst of them.
The climb uses no gradient, because rules and limits have kinks. Jumps and steep fronts are found
from the expressions. A violation counts only by as much as it exceeds its own rounding error.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from operator import itemgetter

import casadi as ca
import numpy as np
from scipy.stats import qmc

from epgcontrol.numerics.optimize.local_search import random_local_search
from epgcontrol.support.aliases import Array, Numbers, Scalar
from epgcontrol.support.errors import SolverError
from epgcontrol.support.results import Result, Rows
from epgcontrol.support.text import Formula, show
from epgcontrol.support.validation import as_count
from epgcontrol.symbolic.expressions.building import stack
from epgcontrol.symbolic.expressions.evaluation import evaluate
from epgcontrol.symbolic.expressions.jumps import Region, find_jump, points_near_fronts
from epgcontrol.symbolic.expressions.rounding import rounding_error_bound

MAX_SAMPLES = 2**22
# The share of its median size below which a sum counts as rounding error, wherever it is.
_FLOOR = 1e-3
# The estimate of a rounding error is of first order, so it counts several times.
_SAFETY = 4
_UNDEFINED = 1e300
# Finite differences stand in for the derivatives of code that was not traced.
_NUMERIC_ACCURACY = 1e-7
_JITTERS = (1e-6, -3e-6, 7e-6)
_STARTS = 256


@dataclass(frozen=True, repr=False, eq=False)
class Check(Result):
    """The result of a numerical search for a counterexample. It is true if none was found.

    Attributes
    ----------
    holds : bool
        Whether no counterexample was found. By itself that is evidence, and no proof.
    worst : float
        The largest violation, as a fraction of the size of the terms: at most 1.
    tolerance : float
        The violation up to which the check holds.
    condition : str
        The inequality that `worst` belongs to.
    point : dict
        Where it is, by name.
    searched : str
        The conditions and the domain.
    samples : int
        How many points were tried.
    skipped : int
        How many of them gave no finite value.
    basis : str
        ``"theorem"`` if the check holds and the parts are built-in ones for which that is proven,
        and otherwise ``"search"``.

    Examples
    --------
    >>> import epgcontrol as epg
    >>> check = epg.check_passivity(epg.BNN(strategies=2))
    >>> check.basis, check.counterexample
    ('theorem', None)
    """

    holds: bool
    worst: float
    tolerance: float
    condition: str
    point: Mapping[str, Numbers]
    searched: str
    samples: int
    skipped: int
    basis: str = "search"

    @property
    def counterexample(self) -> dict[str, Numbers] | None:
        """The worst point if the check fails, and otherwise None."""
        return None if self.holds else dict(self.point)

    def __bool__(self) -> bool:
        return self.holds

    @property
    def verdict(self) -> str:
        if self.holds:
            return f"no counterexample in {self.samples:,} points (basis: {self.basis})"
        return f"REFUTED: {self.condition} fails at {show(self.point)}"

    def printed_rows(self) -> Rows:
        return [
            ("verdict", self.verdict),
            (
                "worst",
                f"{self.worst:.2g} of the terms' size; the tolerance is {self.tolerance:.0e}",
            ),
            ("searched", self.searched),
            ("skipped", f"{self.skipped:,} points without a finite value" if self.skipped else ""),
        ]


@dataclass(frozen=True)
class Condition:
    """`excess` must not be positive. `size` is that of the terms it was added up from."""

    name: str
    excess: ca.SX
    size: ca.SX


def at_most_zero(name: str, terms: Sequence[ca.SX]) -> Condition:
    return Condition(name, ca.sum1(stack(terms)), ca.norm_1(stack(terms)))


def not_negative(name: str, storage: ca.SX, interior: Scalar, unit: Scalar = 0) -> Condition:
    """A storage may be infinite, or undefined on an edge, but not undefined inside the domain.

    `unit` is the size of the terms that cancel where the storage is zero, if that is known.
    """
    undefined = ca.logic_and(interior, ca.logic_not(storage <= np.inf))
    excess, size = (
        ca.if_else(undefined, _UNDEFINED, value) for value in (-storage, ca.fabs(storage))
    )
    return Condition(f"{name} ≥ 0", excess, size + unit)


def measures(conditions: Sequence[Condition]) -> list[ca.SX]:
    return [stack([c.excess for c in conditions]), stack([c.size for c in conditions])]


@dataclass(frozen=True)
class Search:
    """A search over points, which are the values of `variables`.

    `measure` takes a point and the parameters' `values`, and gives the excesses and the sizes.
    `points` maps rows of the cube to points. The expressions in `continuous`, which have numbers
    for everything else, must not jump inside the `region` around some points. `is_proven` says that
    a theorem gives the same verdict. `is_searched` says that the storage has stood a far stronger
    search already, so that this one need only catch faults of the other parts.
    """

    conditions: Sequence[str]
    measure: ca.Function
    values: Array
    dimension: int
    points: Callable[[Array], Array]
    describe: Callable[[Array], dict[str, Numbers]]
    domain: str
    variables: ca.SX
    continuous: Mapping[str, ca.SX]
    region: Callable[[Array], Region]
    numeric: bool
    accuracy: float
    costly: bool
    is_proven: bool
    is_searched: bool = False

    def run(self, samples: int | None) -> Check:
        effort = float(np.clip(5000 / self.measure.n_instructions(), 2**-6, 1))
        effort = 2**-7 if self.costly or self.numeric else effort
        effort /= 1 + self.is_searched
        wanted = effort * 2**15 if samples is None else samples
        count = 2 ** int(np.ceil(np.log2(as_count("samples", wanted // 1, 16, MAX_SAMPLES))))
        cube = qmc.Sobol(self.dimension, rng=0).random(max(count, _STARTS))
        searched = Formula(f"{', '.join(self.conditions)}, and no jump, over {self.domain}")
        region, cube = self.region(self.points(cube[:_STARTS])), cube[:count]
        for name, expression in self.continuous.items():
            if jump := find_jump(expression, self.variables, region, self.numeric):
                condition, point = Formula(f"the continuity of {name}"), self.describe(jump.point)
                return Check(False, jump.share, 0.0, condition, point, searched, _STARTS, 0)

        pieces = [cube[row : row + 2**14] for row in range(0, count, 2**14)]
        measured = [self._measured(self.points(piece)) for piece in pieces]
        excess, size, errors = (np.concatenate(column) for column in zip(*measured, strict=True))
        floors = self._floors(excess, size)
        scores = _scores(excess, size, errors, floors)
        worsts = self._climb(cube, scores, floors, effort)
        fronts = points_near_fronts(stack(list(self.continuous.values())), self.variables, region)
        if len(fronts := fronts[:: 1 + len(fronts) // count]):
            for k, column in enumerate(_scores(*self._measured(fronts), floors).T):
                worsts[k] = max(
                    worsts[k], (float(column.max()), fronts[column.argmax()]), key=itemgetter(0)
                )
        failing = [k for k, (worst, _) in enumerate(worsts) if worst > self._tolerance]
        k = failing[0] if failing else int(np.argmax([worst for worst, _ in worsts]))
        return Check(
            holds=not failing,
            worst=worsts[k][0],
            tolerance=self._tolerance,
            condition=Formula(self.conditions[k]),
            point=self.describe(worsts[k][1]),
            searched=searched,
            samples=count + len(fronts) + len(worsts) * math.prod(self._climbing(effort)),
            skipped=int((~np.isfinite(scores)).any(axis=1).sum()),
            basis="theorem" if self.is_proven and not failing else "search",
        )

    @property
    def _tolerance(self) -> float:
        return max(1e-9, 1e4 * (_NUMERIC_ACCURACY if self.numeric else self.accuracy))

    @cached_property
    def _rounding(self) -> ca.Function:
        return rounding_error_bound(self.measure)

    def _measured(self, points: Array) -> tuple[Array, Array, Array]:
        """The excesses and the sizes, and the rounding errors of excesses that would count."""
        excess, size = evaluate(self.measure, points, self.values)
        errors = np.zeros_like(excess)
        if (rows := np.flatnonzero((excess > self._tolerance / 10 * size).any(axis=1))).size:
            errors[rows], out_of_range = evaluate(self._rounding, points[rows], self.values)
            for step in _JITTERS if self.numeric else ():
                # The error of a finite difference shows in how it varies between close points.
                beside = points[rows] * (1 + step * np.cos(np.arange(points.shape[1]) / step))
                with np.errstate(invalid="ignore"):
                    change = np.abs(evaluate(self.measure, beside, self.values)[0] - excess[rows])
                errors[rows] = np.maximum(errors[rows], change)
            # An overflow leaves a storage without a value, and untraced code does not tell of one.
            excused = (excess[rows] >= _UNDEFINED) & ((out_of_range > 0) | self.numeric)
            errors[rows] += np.where(excused, np.inf, 0)
        return excess, size, errors

    def _floors(self, excess: Array, size: Array) -> Array:
        finite = np.isfinite(excess) & np.isfinite(size)
        if (finite.mean(axis=0) < 0.05).any():
            raise SolverError(
                f"{self.conditions[finite.mean(axis=0).argmin()]} has a finite value on almost "
                f"none of the domain ({self.domain}); define the functions on all of it."
            )
        usable = finite & (size > 0) & (size < _UNDEFINED)
        return _FLOOR * np.array(
            [np.median(s[u]) if u.any() else 1 for s, u in zip(size.T, usable.T, strict=True)]
        )

    def _climb(
        self, cube: Array, scores: Array, floors: Array, effort: float
    ) -> list[tuple[float, Array]]:
        """The worst score and point for each condition. Their clouds climb side by side."""
        (starts, cloud, rounds), count = self._climbing(effort), scores.shape[1]
        best, conditions = np.argsort(scores, axis=0)[-starts:].T, np.arange(count)
        generators = list(map(np.random.default_rng, conditions))

        def score(trials: Array) -> Array:
            found = _scores(*self._measured(self.points(trials)), floors)
            return found.reshape(count, -1, count)[conditions, :, conditions]

        clouds = (
            np.vstack(
                [own.normal(0, radius, (starts, cloud, self.dimension)) for own in generators]
            )
            for radius in np.geomspace(0.1, 1e-3, rounds)
        )
        heights = scores[best, conditions[:, None]]
        centres, heights = random_local_search(score, cube[best.ravel()], heights.ravel(), clouds)
        tops = starts * conditions + heights.reshape(count, -1).argmax(axis=1)
        return list(zip(heights[tops].tolist(), self.points(centres[tops]), strict=True))

    def _climbing(self, effort: float) -> tuple[int, int, int]:
        """How many clouds climb, of how many points, for how many rounds."""
        if self.is_searched and effort > 2**-8:
            return 4, 32, 12
        return (8, 64, 24) if effort > 0.1 else (2, 6, 10)


def _scores(excess: Array, size: Array, errors: Array, floors: Array) -> Array:
    """Each violation as a share of its terms' size; minus infinity if that is unknown."""
    with np.errstate(all="ignore"):
        scores = (excess - _SAFETY * errors) / (size + floors)
    return np.where(np.isfinite(scores), scores, -np.inf)
