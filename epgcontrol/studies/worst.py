"""The worst that a loop does over a box of parameters and starting values.

The search samples the box at its corners and by a Sobol sequence. From the worst points it goes on
by compass search, which tries a step along each axis, with ever shorter steps. It proves nothing.
"""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import product

import numpy as np
from numpy.typing import ArrayLike
from scipy.stats import qmc

from epgcontrol.analysis.bounds.anytime import refined_bound
from epgcontrol.analysis.bounds.settling import EVALUATIONS
from epgcontrol.analysis.local.equilibrium_choice import require_time_invariant
from epgcontrol.loop.parts import LoopParts
from epgcontrol.numerics.jit.native import native_for
from epgcontrol.numerics.optimize.local_search import random_local_search
from epgcontrol.studies.long_run import Outcome, long_run_outcome
from epgcontrol.studies.uncertainty_box import Point, UncertaintyBox
from epgcontrol.support.aliases import Array, MaybeLabelled, Params, StateLike, System
from epgcontrol.support.errors import NotApplicableError
from epgcontrol.support.results import Result, Rows
from epgcontrol.support.text import show
from epgcontrol.symbolic.tracing.entry_points import interruptible

# The fields of an `Outcome` that are maximized, one after the other.
_OBJECTIVES = ("peak", "highest_spend", "final_spend", "growth")
# What `refined_bound` calls the objectives that it can refine.
_BOUND_QUANTITIES = {"peak": "peak", "highest_spend": "spend"}

# A box with more corners than this has only this many of them tried.
_MOST_CORNERS = 64
# The number of Sobol points inside a box of one or two dimensions, and inside a larger one.
_INNER_POINTS_IN_A_PLANE = 32
_INNER_POINTS = 64
# The compass search starts from this many of the worst points.
_LOCAL_STARTS = 2
# Its steps, as fractions of each range.
_STEP_LENGTHS = (0.5, 0.25, 0.12, 0.06, 0.03, 0.015, 0.007)
# It is skipped if an objective's relative spread over the first points is no more than this.
_FLAT_SPREAD = 1e-9
# Points are rounded to this many decimals, so that one which is reached twice is simulated once.
_POINT_DECIMALS = 9

# Once one loop is known not to settle, the others get only this many evaluations of their rates.
_EVALUATIONS_ONCE_UNSETTLED = 30_000
# From this dimension on, the runs are many enough to be compiled to machine code.
_DIMENSION_WORTH_COMPILING = 3


@dataclass(frozen=True, repr=False, eq=False)
class Extreme(Result):
    """One finding of `worst_case`. Pass `state` and `params` on to `simulate`.

    Attributes
    ----------
    value : float
    params : dict
        The overrides that give it.
    state : dict
        The start that gives it.

    Examples
    --------
    >>> import epgcontrol as epg
    >>> game = epg.Game(epg.SIS(0.1), betas=[0.15, 0.19], cost=[0.2, 0])
    >>> paid = epg.EPG(game, epg.ConstantReward([0.2, 0]))
    >>> loop = epg.closed_loop(paid, epg.PBR(epg.Logit(1), strategies=2))
    >>> peak = epg.worst_case(loop, {"I": 0.1, "x": [0.5, 0.5]}, {"I": (0.1, 0.6)}).peak
    >>> round(peak.value, 3), peak.state["I"]
    (0.6, 0.6)
    """

    value: float
    params: dict[str, MaybeLabelled]
    state: dict[str, MaybeLabelled]
    # The varied values that give it, as text.
    _where: str = ""

    @property
    def verdict(self) -> str:
        """The value, and where in the box it occurs."""
        return f"{self.value:.5g} at {self._where}"


@dataclass(frozen=True, repr=False, eq=False)
class WorstCase(Result):
    """The result of `worst_case`.

    Attributes
    ----------
    stable : bool
        Whether the loop settled at a stable equilibrium at every point that was tried.
    peak, highest_spend, final_spend : Extreme
        The highest I and the highest spend at any time, and the highest long-run spend. A spend
        that grows without limit is infinite. Where the loop does not settle, they are what was
        seen, and the long-run spend is a mean over time.
    least_stable : Extreme
        Where the slowest mode has the largest real part, which is its `value`. That is infinite if
        the loop does not settle there.
    runaway : Extreme or None
        A point at which the spend runs away, upward or downward, if there is one.
    runs : int
        How many points were tried.
    basis : str
        ``"search"``: a worse point may lie between those.

    Examples
    --------
    >>> import epgcontrol as epg
    >>> game = epg.Game(epg.SIS(0.1), betas=[0.15, 0.19], cost=[0.2, 0])
    >>> paid = epg.EPG(game, epg.ConstantReward([0.2, 0]))
    >>> loop = epg.closed_loop(paid, epg.PBR(epg.Logit(1), strategies=2))
    >>> worst = epg.worst_case(loop, {"I": 0.1, "x": [0.5, 0.5]}, {"mu": (0.5, 2)})
    >>> worst.stable, worst.runaway
    (True, None)
    """

    stable: bool
    peak: Extreme
    highest_spend: Extreme
    final_spend: Extreme
    least_stable: Extreme
    runaway: Extreme | None
    runs: int
    basis: str = "search"
    # The printed account of stability, and the number of points that could not occur.
    _stability: str = ""
    _skipped: int = 0

    def printed_rows(self) -> Rows:
        basis = f"a search of {self.runs} points in the box, and no proof."
        if self._skipped:
            basis += f" {self._skipped} more could not occur."
        return [
            ("stability", self._stability),
            ("peak", self.peak.verdict),
            ("highest spend", self.highest_spend.verdict),
            ("long-run spend", self.final_spend.verdict),
            ("basis", basis),
        ]


@interruptible
def worst_case(
    loop: System,
    state: StateLike,
    ranges: Mapping[str, tuple[ArrayLike, ArrayLike]],
    *,
    params: Params | None = None,
) -> WorstCase:
    """Search a box for the highest peak, the highest spend, and a loop that does not settle.

    It tries the corners and points spread over the inside. For each finding, it then searches
    locally from the worst of them. Each point is simulated until it settles, so no horizon has to
    be chosen.

    Parameters
    ----------
    loop : control.InterconnectedSystem
    state : array_like or mapping
        The start.
    ranges : mapping
        (low, high) for each uncertain parameter, or for a state's starting value. For a vector
        such as ``betas``, give two vectors. Each entry then varies by itself, and points that
        cannot occur, such as betas out of order, are left out.
    params : mapping, optional
        Overrides that hold throughout.

    Examples
    --------
    >>> import epgcontrol as epg
    >>> game = epg.Game(epg.SIRS(0.1, 0.005), betas=[0.15, 0.19], cost=[0.2, 0])
    >>> law = epg.PassivityMechanism(game, 0.17, [0.2, 0], kappa=1, upsilon=3, washout=100)
    >>> loop = epg.closed_loop(epg.EPG(game, law), epg.PBR(epg.Logit(1), strategies=2))
    >>> start = {"I": 0.016, "R": 0.32, "q": 0, "x": [0.5, 0.5]}
    >>> worst = epg.worst_case(loop, start, {"recovery_rate": (0.09, 0.11)})
    >>> worst.peak.params, round(worst.final_spend.value, 6)
    ({'recovery_rate': 0.09}, 0.1)
    """
    base = LoopParts.of(loop, params)
    require_time_invariant(base)
    box = UncertaintyBox(loop, base, state, ranges, params)
    search = _Search(box, base)
    first_points = _first_points(box.dimension)
    for objective in _OBJECTIVES:
        search.maximize(objective, first_points)
    return search.result()


def _first_points(dimension: int) -> Array:
    """Return rows of points in the unit cube: its corners, its centre, and a Sobol sequence."""
    if 2**dimension <= _MOST_CORNERS:
        corners = np.array(list(product((0.0, 1.0), repeat=dimension)))
    else:
        corners = qmc.Sobol(dimension, rng=1).random(_MOST_CORNERS).round()
    centre = np.full(dimension, 0.5)
    inner_count = _INNER_POINTS_IN_A_PLANE if dimension <= 2 else _INNER_POINTS
    inner = qmc.Sobol(dimension, rng=0).random(inner_count)
    return np.vstack([corners, centre, inner])


class _Search:
    """Simulates points of a box, each only once, and keeps their outcomes.

    `base` is the loop without the box's changes.
    """

    def __init__(self, box: UncertaintyBox, base: LoopParts) -> None:
        self._box = box
        self._outcomes: dict[Point, Outcome] = {}
        self._impossible_points: set[Point] = set()
        self._evaluations = EVALUATIONS
        self._native = None
        if box.dimension >= _DIMENSION_WORTH_COMPILING:
            is_varied = base.compiled.parameter_masks(box.names).any(axis=0)
            self._native = native_for(base.compiled, is_varied, base.model.symbols.states)

    def maximize(self, objective: str, first_points: Array) -> None:
        """Try the first points, and go on by compass search from those that score highest."""
        scores = self._scores(objective, first_points)
        if not _can_be_improved(scores):
            return
        best = np.argsort(-scores, kind="stable")[:_LOCAL_STARTS]
        axes = np.eye(self._box.dimension)
        directions = np.tile(np.vstack([axes, -axes]), (len(best), 1, 1))
        steps = (length * directions for length in _STEP_LENGTHS)
        score = partial(self._scores, objective)
        random_local_search(score, first_points[best], scores[best], steps)

    def result(self) -> WorstCase:
        """Return the worst of all the points that have been tried."""
        unsettled = [point for point, outcome in self._outcomes.items() if outcome.trouble]
        runaways = [point for point, outcome in self._outcomes.items() if outcome.runs_away]
        stability = "stable at every point tried"
        runaway = None
        if runaways or unsettled:
            # The nearest to the centre tells most about how much of the box is safe.
            point = min(runaways or unsettled, key=_distance_from_centre)
            outcome = self._outcomes[point]
            stability = (
                f"NOT STABLE, or not seen to settle, at {len(unsettled)} points. "
                f"At {show(self._box.values_at(point))}, {outcome.trouble}"
            )
            if runaways:
                runaway = self._extreme_at(point, outcome.final_spend)
        return WorstCase(
            stable=not (runaways or unsettled),
            peak=self._worst("peak"),
            highest_spend=self._worst("highest_spend"),
            final_spend=self._worst("final_spend"),
            least_stable=self._worst("growth"),
            runaway=runaway,
            runs=len(self._outcomes),
            _stability=stability,
            _skipped=len(self._impossible_points),
        )

    def _scores(self, objective: str, points: Array) -> Array:
        """Return the objective at each row of points; −∞ at one that cannot occur."""
        scores = []
        for coordinates in points.round(_POINT_DECIMALS).tolist():
            outcome = self._outcome_at(tuple(coordinates))
            scores.append(-np.inf if outcome is None else getattr(outcome, objective))
        return np.array(scores)

    def _outcome_at(self, point: Point) -> Outcome | None:
        """Return what becomes of the loop at that point, or None if the point cannot occur."""
        if point in self._outcomes or point in self._impossible_points:
            return self._outcomes.get(point)
        try:
            scenario = self._box.scenario_at(point)
        except ValueError:
            self._impossible_points.add(point)
            return None
        outcome = long_run_outcome(scenario.loop, scenario.start, self._evaluations, self._native)
        self._outcomes[point] = outcome
        if outcome.trouble:
            self._evaluations = _EVALUATIONS_ONCE_UNSETTLED
        return outcome

    def _worst(self, objective: str) -> Extreme:
        """Return the point with the objective's highest value.

        If the loop settles there, a peak of I or of the spend is raised to its `refined_bound`.
        """
        point = max(self._outcomes, key=lambda point: getattr(self._outcomes[point], objective))
        outcome = self._outcomes[point]
        value = getattr(outcome, objective)
        if objective in _BOUND_QUANTITIES and not outcome.trouble:
            scenario = self._box.scenario_at(point)
            with suppress(NotApplicableError):
                bound = refined_bound(_BOUND_QUANTITIES[objective], scenario.loop, scenario.start)
                value = max(value, bound.value)
        return self._extreme_at(point, value)

    def _extreme_at(self, point: Point, value: float) -> Extreme:
        scenario = self._box.scenario_at(point)
        return Extreme(
            value=float(value),
            params=dict(scenario.params),
            state=scenario.loop.by_name(scenario.start),
            _where=show(self._box.values_at(point)),
        )


def _can_be_improved(scores: Array) -> bool:
    """Return whether the highest score is finite, and the scores are not all alike."""
    highest = scores.max()
    if not highest < np.inf:
        return False
    spread = np.ptp(scores[scores > -np.inf])
    return bool(spread > _FLAT_SPREAD * abs(highest))


def _distance_from_centre(point: Point) -> float:
    return float(np.abs(np.subtract(point, 0.5)).sum())
