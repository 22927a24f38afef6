"""The worst that a loop does over a box of parameters and starting values."""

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
from epgcontrol.analysis.local.equilibrium import require_constant
from epgcontrol.loop.parts import LoopParts
from epgcontrol.numerics.jit.native import native_for
from epgcontrol.numerics.optimize.local_search import random_local_search
from epgcontrol.studies.fates import Fate, fate_from
from epgcontrol.studies.starts import start_for
from epgcontrol.support.aliases import Array, Numbers, Params, StateLike, System
from epgcontrol.support.errors import NotApplicableError
from epgcontrol.support.results import Result, Rows
from epgcontrol.support.text import show
from epgcontrol.support.validation import as_instance, as_range, refuse_unknown
from epgcontrol.symbolic.systems.states import state_names
from epgcontrol.symbolic.tracing.entry_points import interruptible

MAX_DIMENSION = 24
_MOST_CORNERS, _STEPS = 64, (0.5, 0.25, 0.12, 0.06, 0.03, 0.015, 0.007)
# Once one loop is known not to settle, the others need not be followed as patiently.
_IMPATIENT = 30_000
_WORTH_COMPILING = 3
_OBJECTIVES = ("peak", "highest_spend", "final_spend", "growth")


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
    params: dict[str, Numbers]
    state: dict[str, Numbers]
    _where: str = ""

    @property
    def verdict(self) -> str:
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
    _stability: str = ""
    _skipped: int = 0

    def printed_rows(self) -> Rows:
        skipped = f" {self._skipped} more could not occur." * bool(self._skipped)
        return [
            ("stability", self._stability),
            ("peak", self.peak.verdict),
            ("highest spend", self.highest_spend.verdict),
            ("long-run spend", self.final_spend.verdict),
            ("basis", f"a search of {self.runs} points in the box, and no proof.{skipped}"),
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

    It tries the corners and points spread over the inside, and climbs from the worst of each kind.
    Each point is simulated until it settles, so no horizon has to be chosen.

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
    box = _Box(loop, state, ranges, params)
    points = _first_points(box.dimension)
    for name in _OBJECTIVES:
        heights = box.scores(name, points)
        best, each = np.argsort(-heights, kind="stable")[:2], np.eye(box.dimension)
        if heights.max() < np.inf and np.ptp(heights[heights > -np.inf]) > 1e-9 * abs(
            heights.max()
        ):
            clouds = (
                np.tile(step * np.vstack([each, -each]), (len(best), 1, 1)) for step in _STEPS
            )
            random_local_search(partial(box.scores, name), points[best], heights[best], clouds)
    peak, highest, final, least_stable = map(box.extreme, _OBJECTIVES)
    fates = {point: fate for point, fate in box.fates.items() if fate}
    runaways = [point for point, fate in fates.items() if fate.runs_away]
    troubled = runaways or [point for point, fate in fates.items() if fate.trouble]
    stability, runaway = "stable at every point tried", None
    if troubled:
        # The nearest to the middle tells most about how much of the box is safe.
        where = min(troubled, key=lambda point: float(np.abs(np.subtract(point, 0.5)).sum()))
        count = sum(bool(fate.trouble) for fate in fates.values())
        stability = f"NOT STABLE, or not seen to settle, at {count} points. "
        stability += f"At {show(box.values(where))}, {fates[where].trouble}"
        runaway = box.finding(fates[where].final_spend, where) if runaways else None
    return WorstCase(
        not troubled,
        peak,
        highest,
        final,
        least_stable,
        runaway,
        len(fates),
        _stability=stability,
        _skipped=len(box.fates) - len(fates),
    )


def _first_points(dimension: int) -> Array:
    if 2**dimension <= _MOST_CORNERS:
        corners = np.array(list(product((0.0, 1.0), repeat=dimension)))
    else:
        corners = qmc.Sobol(dimension, rng=1).random(_MOST_CORNERS).round()
    inside = qmc.Sobol(dimension, rng=0).random(32 if dimension < 3 else 64)
    return np.vstack([corners, np.full(dimension, 0.5), inside])


class _Box:
    """Maps the unit cube to loops and starts, and keeps the `fates` of the points tried."""

    def __init__(
        self, loop: System, state: StateLike, ranges: Numbers, params: Params | None
    ) -> None:
        base = LoopParts.of(loop, params)
        require_constant(base)
        self._loop = loop
        self._state = state
        self._params = dict(params or {})
        self._names = base.compiled.names
        as_instance("ranges", ranges, Mapping, "a dict, such as {'recovery_rate': (0.09, 0.11)}")
        refuse_unknown(
            "name in ranges:", ranges, [*sorted(self._names), *state_names(base.compiled)]
        )
        self._ends = {name: _ends(name, given, base) for name, given in ranges.items()}
        self.dimension = sum(int((low < high).sum()) for low, high in self._ends.values())
        if not 1 <= self.dimension <= MAX_DIMENSION:
            raise ValueError(
                f"ranges lets {self.dimension} numbers vary; pass 1 to {MAX_DIMENSION}."
            )
        self.fates: dict[tuple[float, ...], Fate | None] = {}
        self._evaluations = EVALUATIONS
        for end in (0.0, 1.0):
            try:
                self.case((end,) * self.dimension)
            except ValueError as error:
                raise ValueError(
                    f"at the {'high' if end else 'low'} ends of ranges, {error}"
                ) from None

        self._native = None
        if self.dimension >= _WORTH_COMPILING:
            free = base.compiled.parameter_masks(ranges).any(axis=0)
            self._native = native_for(base.compiled, free, base.model.symbols.states)

    def values(self, point: tuple[float, ...]) -> dict[str, Numbers]:
        values, rest = {}, list(point)
        for name, (low, high) in self._ends.items():
            share = np.zeros(low.shape)
            share[low < high] = [rest.pop(0) for _ in range((low < high).sum())]
            value = (1 - share) * low + share * high
            values[name] = value if low.ndim else float(value)
        return values

    def case(self, point: tuple[float, ...]) -> tuple[Params, LoopParts, Array]:
        values = self.values(point)
        params = self._params | {
            name: values.pop(name) for name in self._ends if name in self._names
        }
        loop = LoopParts.of(self._loop, params)
        return params, loop, start_for(loop, self._state, values)

    def scores(self, name: str, points: Array) -> Array:
        fates = (self._fate(tuple(point)) for point in points.round(9).tolist())
        return np.array([getattr(fate, name) if fate else -np.inf for fate in fates])

    def _fate(self, point: tuple[float, ...]) -> Fate | None:
        if point not in self.fates:
            try:
                _, loop, start = self.case(point)
            except ValueError:
                return self.fates.setdefault(point, None)
            fate = self.fates[point] = fate_from(loop, start, self._evaluations, self._native)
            if fate.trouble:
                self._evaluations = _IMPATIENT
        return self.fates[point]

    def extreme(self, name: str) -> Extreme:
        fates = {point: fate for point, fate in self.fates.items() if fate}
        point = max(fates, key=lambda point: getattr(fates[point], name))
        value = getattr(fates[point], name)
        quantity = {"peak": "peak", "highest_spend": "spend"}.get(name)
        if quantity and not fates[point].trouble:
            with suppress(NotApplicableError):
                value = max(value, refined_bound(quantity, *self.case(point)[1:]).value)
        return self.finding(value, point)

    def finding(self, value: float, point: tuple[float, ...]) -> Extreme:
        params, loop, start = self.case(point)
        return Extreme(float(value), dict(params), loop.by_name(start), show(self.values(point)))


def _ends(name: str, given: Numbers, loop: LoopParts) -> tuple[Array, Array]:
    labels = loop.game.labels or loop.game.populations.groups
    for each in loop.game.populations:
        labels = each.labels if name.endswith(f"_{each.group}") else labels
    return as_range(f"ranges[{name!r}]", given, labels)
