"""Search a domain for a point at which an inequality fails.

Quasi-random samples cover the domain, and clouds of points then climb from the worst of them.
The climb uses no gradient, because rules and limits have kinks.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from scipy.stats import qmc

from epgcontrol.errors import SolverError
from epgcontrol.results import Result, Rows
from epgcontrol.symbolic.model import stack
from epgcontrol.validation import Array, as_count, show

MAX_SAMPLES = 2**22
# The share of its median size below which a sum counts as rounding error, wherever it is.
_FLOOR = 1e-3


@dataclass(frozen=True, repr=False, eq=False)
class Check(Result):
    """The result of a numerical search for a counterexample. It is true if none was found.

    Attributes
    ----------
    holds : bool
        Whether no counterexample was found. That is evidence, and no proof.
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
    """

    holds: bool
    worst: float
    tolerance: float
    condition: str
    point: Mapping[str, Any]
    searched: str
    samples: int
    skipped: int

    @property
    def counterexample(self) -> dict[str, Any] | None:
        """The worst point if the check fails, and otherwise None."""
        return None if self.holds else dict(self.point)

    def __bool__(self) -> bool:
        return self.holds

    @property
    def _verdict(self) -> str:
        if self.holds:
            return f"no counterexample in {self.samples:,} points"
        return f"REFUTED: {self.condition} fails at {show(self.point)}"

    def _rows(self) -> Rows:
        return [
            ("verdict", self._verdict),
            (
                "worst",
                f"{self.worst:.2g} of the terms' size; the tolerance is {self.tolerance:.0e}",
            ),
            ("searched", self.searched),
            ("skipped", f"{self.skipped:,} points without a finite value" if self.skipped else ""),
        ]


class Condition(NamedTuple):
    """`excess` must not be positive. `size` is that of the terms it was added up from."""

    name: str
    excess: ca.SX
    size: ca.SX


def at_most_zero(name: str, terms: Sequence[ca.SX]) -> Condition:
    return Condition(name, ca.sum1(stack(terms)), ca.norm_1(stack(terms)))


def not_negative(name: str, storage: ca.SX, interior: Any, unit: Any = 0) -> Condition:
    """A storage may be infinite, or undefined on an edge, but not undefined inside the domain.

    `unit` is the size of the terms that cancel where the storage is zero, if that is known.
    """
    undefined = ca.logic_and(interior, ca.logic_not(storage <= np.inf))
    excess, size = (ca.if_else(undefined, 1e300, value) for value in (-storage, ca.fabs(storage)))
    return Condition(f"{name} ≥ 0", excess, size + unit)


def measures(conditions: Sequence[Condition]) -> list[ca.SX]:
    return [stack([c.excess for c in conditions]), stack([c.size for c in conditions])]


@dataclass(frozen=True)
class Search:
    """`measure` gives excesses and sizes for rows of the cube; `name` describes one row."""

    conditions: Sequence[str]
    dimension: int
    measure: Callable[[Array], Sequence[Array]]
    name: Callable[[Array], dict[str, Any]]
    domain: str
    accuracy: float
    effort: float

    def run(self, samples: int | None) -> Check:
        wanted = self.effort * 2**15 if samples is None else samples
        power = int(np.ceil(np.log2(as_count("samples", wanted // 1, 16, MAX_SAMPLES))))
        cube = qmc.Sobol(self.dimension, rng=0).random_base2(power)
        pieces = [self.measure(cube[row : row + 2**14]) for row in range(0, len(cube), 2**14)]
        excess, size = (np.concatenate(column) for column in zip(*pieces, strict=True))
        finite = np.isfinite(excess) & np.isfinite(size)
        if (finite.mean(axis=0) < 0.05).any():
            raise SolverError(
                f"{self.conditions[finite.mean(axis=0).argmin()]} has a finite value on almost "
                f"none of the domain ({self.domain}); define the functions on all of it."
            )
        usable = finite & (size > 0) & (size < 1e300)
        floors = _FLOOR * np.array(
            [np.median(s[u]) if u.any() else 1 for s, u in zip(size.T, usable.T, strict=True)]
        )
        scores = _scores(excess, size, floors)
        tolerance = max(1e-9, 1e4 * self.accuracy)
        climbs = [self._climb(cube, scores[:, k], k, floors) for k in range(len(self.conditions))]
        worsts, points, counts = zip(*climbs, strict=True)
        failing = [k for k, worst in enumerate(worsts) if worst > tolerance]
        k = failing[0] if failing else int(np.argmax(worsts))
        return Check(
            holds=not failing,
            worst=worsts[k],
            tolerance=tolerance,
            condition=self.conditions[k],
            point=self.name(points[k]),
            searched=f"{', '.join(self.conditions)}, over {self.domain}",
            samples=len(cube) + sum(counts),
            skipped=int((~finite).any(axis=1).sum()),
        )

    def _climb(self, cube: Array, scores: Array, k: int, floors: Array) -> tuple[float, Array, int]:
        starts, cloud, rounds = (8, 64, 24) if self.effort > 0.1 else (2, 6, 10)
        best = np.argsort(scores)[-starts:]
        centres, heights, rows = cube[best], scores[best], np.arange(starts)
        generator = np.random.default_rng(k)
        for radius in np.geomspace(0.1, 1e-3, rounds):
            steps = generator.normal(0, radius, (starts, cloud, self.dimension))
            trials = np.clip(centres[:, None] + steps, 0, 1)
            found = _scores(*self.measure(trials.reshape(-1, self.dimension)), floors)  # type: ignore[call-arg]
            found = found[:, k].reshape(starts, cloud)
            top = found.argmax(axis=1)
            better = found[rows, top] > heights
            centres[better], heights[better] = trials[rows, top][better], found[rows, top][better]
        return float(heights.max()), centres[heights.argmax()], starts * cloud * rounds


def _scores(excess: Array, size: Array, floors: Array) -> Array:
    with np.errstate(all="ignore"):
        scores = excess / (size + floors)
    return np.where(np.isfinite(scores), scores, -np.inf)


def effort_for(function: ca.Function, costly: bool) -> float:
    """The share of the usual number of samples that a function of this cost gets."""
    return 2**-7 if costly else float(np.clip(5000 / function.n_instructions(), 2**-6, 1))
