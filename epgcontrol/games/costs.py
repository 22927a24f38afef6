"""Read and check what the strategies cost: constants, or a function of the infectious fraction."""

from collections.abc import Hashable, Sequence

import casadi as ca
import numpy as np

from epgcontrol.games.base import GameContract
from epgcontrol.games.strategies import HOW_TO_ORDER
from epgcontrol.support.aliases import Array, NumpyCode, Params, PerStrategy
from epgcontrol.support.matching import in_order_of
from epgcontrol.support.text import show
from epgcontrol.support.validation import as_vector
from epgcontrol.symbolic.expressions.building import column
from epgcontrol.symbolic.tracing.user_code import UserFunction

# The infectious fractions at which a function's trace is verified. An ordinary one comes first.
_TRIAL_FRACTIONS = (0.02, 0, 1e-9, 1e-6, 1e-4, 1e-3, 0.005, 0.01, *np.linspace(0.05, 1, 20))
# The order is not checked this close below I = 1: beside a zero there, a cost is lost in rounding.
_GAP_BELOW_ONE = 1e-4
# At I = 1, costs count as equal within this fraction of the first strategy's cost at I = 0.
_TIE_TOLERANCE = 1e-12

_HOW_TO_LEVEL_OFF = (
    "The order must hold for every I from 0 to 1, since the checks and the bounds cover them all; "
    "let the costs level off, as c * np.exp(-k * I) does."
)


class Costs:
    """The costs c(I) of one population as the user gave them, before the cheapest is subtracted.

    `size` is the number of strategies. `user_code` holds the user's function, if there is one.
    """

    def __init__(
        self, cost: PerStrategy | NumpyCode, labels: Sequence[Hashable], function_params: Params
    ) -> None:
        self._source: UserFunction | Array
        self.user_code: tuple[UserFunction, ...] = ()
        if callable(cost):
            points = [(float(infectious),) for infectious in _TRIAL_FRACTIONS]
            self._source = UserFunction(
                "cost", cost, points, None, function_params, must_trace=True, labels=labels
            )
            self.user_code = (self._source,)
        else:
            self._source = as_vector("cost", in_order_of(labels, "cost", cost))
        self.size = self._source.size

    def of(self, infectious: ca.SX, params: Params) -> ca.SX:
        """Build c(I)."""
        if callable(self._source):
            return self._source(infectious, params=params)
        return column(self._source)

    def at(self, levels: Array, params: Params) -> Array:
        """Return a row of costs for each of the infectious fractions `levels`."""
        if callable(self._source):
            return self._source.at(levels.reshape(-1, 1), params=params)
        return np.tile(self._source, (len(levels), 1))

    def __str__(self) -> str:
        return "<function of I>" if callable(self._source) else show(self._source)


def check_costs(game: GameContract, function_params: Params, must_decrease: bool) -> bool:
    """Raise unless the costs are finite for all I, and strictly decreasing if they must be.

    Return whether they are strictly decreasing, from the first strategy to the last.
    """
    infectious = game.cost_landmarks(function_params).grid
    infectious = infectious[(infectious < 1 - _GAP_BELOW_ONE) | (infectious == 1)]
    costs = game.costs_at(infectious, function_params)
    is_decreasing = _is_decreasing(costs, infectious)
    is_allowed = np.isfinite(costs).all(axis=1)
    if must_decrease:
        is_allowed &= is_decreasing
    if is_allowed.all():
        return bool(is_decreasing.all())

    row = is_allowed.argmin()
    where = f" at I = {show(infectious[row])}" if game.cost_code else ""
    if function_params:
        where += f", with {show(function_params)},"
    if not must_decrease:
        raise ValueError(
            f"cost is {show(costs[row])}{where.rstrip(',')}; let it be finite for every I "
            "from 0 to 1."
        )
    # A fault at the lowest I is one of listing; a later one means that the costs cross.
    advice = HOW_TO_ORDER if row == 0 else _HOW_TO_LEVEL_OFF
    raise ValueError(
        f"cost must be finite and strictly decreasing, but{where} it is "
        f"{show(costs[row])} relative to the last strategy. {advice}"
    )


def _is_decreasing(costs: Array, infectious: Array) -> Array:
    """Say for each row of costs whether it decreases strictly. `infectious` has each row's I."""
    differences = np.diff(costs, axis=1)
    # With everybody infectious there is nobody left to protect, so costs may meet there.
    is_tie = differences <= _TIE_TOLERANCE * np.abs(costs[0, 0])
    is_tie_at_one = is_tie & (infectious == 1)[:, None]
    return ((differences < 0) | is_tie_at_one).all(axis=1)
