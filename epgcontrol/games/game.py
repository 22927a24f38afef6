"""The setting: an epidemic, and the strategies among which people choose."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from epgcontrol.epidemics.base import Epidemic
from epgcontrol.support.validation import (
    MAX_STRATEGIES,
    Array,
    Fixed,
    as_instance,
    as_number,
    as_vector,
    in_order_of,
    labels_of,
    show,
)
from epgcontrol.symbolic.expressions.evaluation import column, evaluate, function
from epgcontrol.symbolic.expressions.landmarks import Landmarks, landmarks_of
from epgcontrol.symbolic.solvers.interrupts import interruptible
from epgcontrol.symbolic.tracing.user_code import UserFunction

_HOW_TO_ORDER = (
    "List the strategies from the most careful (lowest beta, highest cost) to the least, "
    "in the same order in betas and cost."
)
_HOW_TO_LEVEL_OFF = (
    "The order must hold for every I from 0 to 1, since the checks and the bounds cover them all; "
    "let the costs level off, as c * np.exp(-k * I) does."
)


class Game(Fixed):
    """Strategy i transmits at the rate betas[i], and costs its user cost(I)[i].

    The population transmits at B = betas'x. Only the differences between costs matter.

    Parameters
    ----------
    epidemic : Epidemic
        Such as ``SIRS(0.1, 0.005)``.
    betas : array_like
        Transmission rates per day, strictly increasing.
    cost : array_like or callable
        One cost for each strategy, strictly decreasing; or a NumPy-style function of the
        infectious fraction I that returns such costs for every I from 0 to 1.

    Attributes
    ----------
    epidemic : Epidemic
    betas : ndarray
    strategies : int
    """

    @interruptible
    def __init__(
        self, epidemic: Epidemic, betas: ArrayLike, cost: ArrayLike | Callable[..., Any]
    ) -> None:
        self._epidemic = as_instance("epidemic", epidemic, Epidemic, "one such as SIRS(0.1, 0.005)")
        self._betas = checked_betas(betas)
        self._labels = labels_of(betas)
        self._cost: UserFunction | Array
        if callable(cost):
            levels = [0.02, 0, 1e-9, 1e-6, 1e-4, 1e-3, 0.005, 0.01, *np.linspace(0.05, 1, 20)]
            points = [(float(level),) for level in levels]
            self._cost = UserFunction("cost", cost, points, None, must_trace=True)
        else:
            self._cost = as_vector("cost", in_order_of(self._labels, "cost", cost))
        if self._cost.size != self.strategies:
            raise ValueError(
                f"cost has {self._cost.size} entries and betas = {show(self.betas)} has "
                f"{self.strategies}; give one cost for each strategy. {_HOW_TO_ORDER}"
            )
        self._check_cost_order()
        self._beta_span = float(self.betas[-1] - self.betas[0])
        self._cost_scale = float(self.relative_cost(0.0)[0])

    @property
    def epidemic(self) -> Epidemic:
        return self._epidemic

    @property
    def betas(self) -> Array:
        return self._betas

    @property
    def strategies(self) -> int:
        return len(self._betas)

    def relative_cost(self, infectious: float) -> Array:
        """Return c̃(I): what each strategy costs beyond the last, at this infectious fraction."""
        level = as_number("infectious", infectious)
        if not 0 <= level <= 1:
            raise ValueError(f"infectious = {show(level)} is no fraction; pass one from 0 to 1.")
        return self._relative_costs(np.array([level]))[0]

    def _relative_cost(self, infectious: Any) -> ca.SX:
        costs = self._cost(infectious) if callable(self._cost) else column(self._cost)
        return costs - costs[-1]

    @cached_property
    def _cost_function(self) -> ca.Function:
        infectious = ca.SX.sym("I")
        return function("relative_cost", [infectious], [self._relative_cost(infectious)])

    @cached_property
    def _landmarks(self) -> Landmarks:
        infectious = ca.SX.sym("I")
        return landmarks_of(self._relative_cost(infectious), infectious)

    def _relative_costs(self, levels: Array) -> Array:
        return evaluate(self._cost_function, levels[:, None])[0]

    def _endemic_levels(self, rates: Array) -> Array:
        """Î(B) for each rate, and 0 where the disease dies out."""
        levels = self.epidemic._endemic_points(rates)[:, self.epidemic._infectious]
        return np.where(rates > self.epidemic.threshold, np.maximum(levels, 0), 0)

    def _endemic_level(self, rate: Any) -> ca.SX:
        """Î(B) as an expression."""
        epidemic = self.epidemic
        return epidemic._endemic(rate, params=epidemic._params)[epidemic._infectious]

    def _target_range(self) -> tuple[float, float]:
        """The open range of transmission rates that can be held, with the disease endemic."""
        return max(self.epidemic.threshold, float(self.betas[0])), float(self.betas[-1])

    def _per_strategy(self, name: str, value: Any) -> Array:
        """Return one number for each strategy, matched by label if both have labels."""
        return as_vector(name, in_order_of(self._labels, name, value), self.strategies)

    def _checked_target(self, name: str, value: Any) -> float:
        target, (low, high) = as_number(name, value), self._target_range()
        if not low < target < high:
            raise ValueError(
                f"{name} = {target!r} cannot be held; pass a rate strictly between {show(low)} "
                f"(the larger of the epidemic's threshold sigma and the lowest beta) and "
                f"{show(high)} (the highest beta)."
            )
        return target

    def _check_cost_order(self) -> None:
        levels = self._landmarks.grid
        # Beside a zero at I = 1, a cost is lost in rounding.
        levels = levels[(levels < 1 - 1e-4) | (levels == 1)]
        costs = self._relative_costs(levels)
        steps = np.diff(costs, axis=1)
        # With everybody infectious there is nobody left to protect, so costs may meet there.
        ordered = (steps < 0) | ((steps <= 1e-12 * np.abs(costs[0, 0])) & (levels == 1)[:, None])
        for row in np.flatnonzero(~(ordered.all(axis=1) & np.isfinite(costs).all(axis=1))):
            where = f" at I = {show(levels[row])}" if callable(self._cost) else ""
            fix = _HOW_TO_ORDER if row == 0 else _HOW_TO_LEVEL_OFF
            raise ValueError(
                f"cost must be finite and strictly decreasing, but{where} it is "
                f"{show(costs[row])} relative to the last strategy. {fix}"
            )

    def __deepcopy__(self, memo: dict[int, Any]) -> "Game":
        return self

    def __repr__(self) -> str:
        cost = "<function of I>" if callable(self._cost) else show(self._cost)
        return f"Game({self.epidemic!r}, betas={show(self.betas)}, cost={cost})"


def checked_betas(betas: Any) -> Array:
    values = as_vector("betas", betas)
    if not 2 <= len(values) <= MAX_STRATEGIES:
        raise ValueError(f"betas = {show(values)} must list 2 to {MAX_STRATEGIES} strategies.")
    if values.min() < 0:
        raise ValueError(f"betas = {show(values)} has a negative rate; pass rates of 0 or more.")
    if not (np.diff(values) > 0).all():
        raise ValueError(f"betas = {show(values)} must be strictly increasing. {_HOW_TO_ORDER}")
    return values


def as_game(game: Any) -> Game:
    return as_instance("game", game, Game, "Game(epidemic, betas, cost)")
