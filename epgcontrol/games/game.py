"""The setting: an epidemic, and the strategies among which people choose."""

from __future__ import annotations

from collections.abc import Sequence
from types import MappingProxyType

import casadi as ca
import numpy as np

from epgcontrol.epidemics.custom import Epidemic
from epgcontrol.games.base import GameContract
from epgcontrol.games.effects import Effects
from epgcontrol.support.aliases import Array, NumpyCode, Params, PerStrategy
from epgcontrol.support.labelled import with_names
from epgcontrol.support.validation import (
    MAX_STRATEGIES,
    all_matched,
    as_instance,
    as_number,
    as_parameters,
    as_parameters_like,
    as_vector,
    in_order_of,
    labels_of,
    refuse_shared_names,
    show,
)
from epgcontrol.symbolic.expressions.evaluation import column
from epgcontrol.symbolic.solvers.interrupts import interruptible
from epgcontrol.symbolic.tracing.symbols import stand_in
from epgcontrol.symbolic.tracing.user_code import (
    UserFunction,
    as_expression,
    is_traced,
    takes_params,
)

_HOW_TO_ORDER = (
    "List the strategies from the most careful (lowest beta, highest cost) to the least, "
    "in the same order in betas and cost."
)
_HOW_TO_LEVEL_OFF = (
    "The order must hold for every I from 0 to 1, since the checks and the bounds cover them all; "
    "let the costs level off, as c * np.exp(-k * I) does."
)


class Game(GameContract):
    """Strategy i transmits at the rate betas[i], and costs its user cost(I)[i].

    The population transmits at B = betas'x. Only the differences between costs matter.

    Parameters
    ----------
    epidemic : Epidemic
        Such as ``SIRS(0.1, 0.005)``.
    betas : array_like or mapping
        Transmission rates per day, strictly increasing.
    cost : array_like, mapping or callable
        One cost for each strategy, strictly decreasing; or a NumPy-style function of the
        infectious fraction I that returns such costs for every I from 0 to 1. The function may
        take `params` as a second argument.
    names : sequence of str, optional
        The strategies' names, for printed results and plots. By default the keys of `betas`, or
        else of `cost`, if that is a mapping or a Series. Any value for each strategy may then be
        given by name.
    params : mapping, optional
        Default values for the cost function, which python-control's `params` can override.

    Attributes
    ----------
    epidemic : Epidemic
    betas : ndarray
    strategies : int
    names : tuple of str
        Empty if the strategies have none.

    Examples
    --------
    >>> import epgcontrol as epg
    >>> betas = {"mask": 0.15, "none": 0.19}
    >>> game = epg.Game(epg.SIS(0.1), betas, cost=lambda I: [0.25 - 0.1 * I, 0])
    >>> game.names, game.relative_cost(0.5).tolist()
    (('mask', 'none'), [0.2, 0.0])
    """

    betas: Array

    @interruptible
    def __init__(
        self,
        epidemic: Epidemic,
        betas: PerStrategy,
        cost: PerStrategy | NumpyCode,
        *,
        names: Sequence[str] | None = None,
        params: Params | None = None,
    ) -> None:
        self.epidemic = as_instance("epidemic", epidemic, Epidemic, "one such as SIRS(0.1, 0.005)")
        self.names = _read_names(names, betas, cost)
        self.labels = self.names or labels_of(betas)
        rates = _checked_betas(in_order_of(self.labels, "betas", betas))
        if len(self.names) not in (0, len(rates)):
            raise ValueError(
                f"names = {show(self.names)} must name each of {len(rates)} strategies."
            )
        self.betas, self.strategies = with_names(rates, self.names), len(rates)
        self._own = as_parameters(all_matched(self.labels, params))
        owners = {"the epidemic": epidemic.params, "the game": ["betas"], "the cost": self._own}
        refuse_shared_names("parameter", owners)
        self._cost: UserFunction | Array
        if self._own and not (callable(cost) and takes_params("cost", cost, 1)):
            raise ValueError(
                f"params = {{{show(self._own)}}} would have no effect; write cost(I, params)."
            )
        if callable(cost):
            levels = [0.02, 0, 1e-9, 1e-6, 1e-4, 1e-3, 0.005, 0.01, *np.linspace(0.05, 1, 20)]
            points = [(float(level),) for level in levels]
            self._cost = UserFunction("cost", cost, points, None, self._own, True, self.labels)
        else:
            self._cost = as_vector("cost", in_order_of(self.labels, "cost", cost))
        if self._cost.size != self.strategies:
            raise ValueError(
                f"cost has {self._cost.size} entries and betas = {show(self.betas)} has "
                f"{self.strategies}; give one cost for each strategy. {_HOW_TO_ORDER}"
            )
        self._check_cost_order(self.params)
        self.effects, self.cost_scale = (
            self.effects_at(self.params),
            float(self.relative_cost(0.0)[0]),
        )

    @property
    def params(self) -> Params:
        return MappingProxyType({**self.epidemic.params, "betas": self.betas, **self._own})

    def relative_cost(self, infectious: float) -> Array:
        """Return c̃(I): what each strategy costs beyond the last, at this infectious fraction."""
        if is_traced(infectious):
            costs = self.costs_of(as_expression("infectious", infectious, 1), self.params)
            return stand_in(costs, (self.strategies,))
        level = as_number("infectious", infectious)
        if not 0 <= level <= 1:
            raise ValueError(f"infectious = {show(level)} is no fraction; pass one from 0 to 1.")
        return with_names(self.costs_at(np.array([level]))[0], self.names)

    def checked_params(self, params: Params) -> Params:
        own = as_parameters_like(all_matched(self.labels, params), self._own)
        if not all(np.array_equal(own[name], default) for name, default in self._own.items()):
            self._check_cost_order(own)
        betas = self.per_strategy("betas", params["betas"])
        _checked_betas(betas)
        return {**self.epidemic.checked_params(params), "betas": betas, **own}

    def input_of(self, x: ca.SX, params: Params) -> ca.SX:
        return ca.dot(column(params["betas"]), x)

    def costs_of(self, infectious: ca.SX, params: Params) -> ca.SX:
        costs = (
            self._cost(infectious, params=params) if callable(self._cost) else column(self._cost)
        )
        return costs - costs[-1]

    def costs_at(self, levels: Array, params: Params | None = None) -> Array:
        if not callable(self._cost):
            return np.tile(self._cost - self._cost[-1], (len(levels), 1))
        costs = self._cost.at(levels[:, None], params=params or self._own)
        with np.errstate(invalid="ignore"):
            return costs - costs[:, -1:]

    def effects_at(self, params: Params) -> Effects:
        return Effects(np.asarray(params["betas"]), self.epidemic.threshold_at(params))

    def _check_cost_order(self, params: Params) -> None:
        levels = self.cost_landmarks(params).grid
        # Beside a zero at I = 1, a cost is lost in rounding.
        costs = self.costs_at(levels := levels[(levels < 1 - 1e-4) | (levels == 1)], params)
        steps = np.diff(costs, axis=1)
        # With everybody infectious there is nobody left to protect, so costs may meet there.
        ordered = (steps < 0) | ((steps <= 1e-12 * np.abs(costs[0, 0])) & (levels == 1)[:, None])
        for row in np.flatnonzero(~(ordered.all(axis=1) & np.isfinite(costs).all(axis=1))):
            where = f" at I = {show(levels[row])}" if callable(self._cost) else ""
            if self._own:
                where += f", with {show({name: params[name] for name in self._own})},"
            fix = _HOW_TO_ORDER if row == 0 else _HOW_TO_LEVEL_OFF
            raise ValueError(
                f"cost must be finite and strictly decreasing, but{where} it is "
                f"{show(costs[row])} relative to the last strategy. {fix}"
            )

    def __repr__(self) -> str:
        cost = "<function of I>" if callable(self._cost) else show(self._cost)
        return f"Game({self.epidemic!r}, betas={show(self.betas)}, cost={cost})"


def _read_names(given: Sequence[str] | None, *sources: object) -> tuple[str, ...]:
    found = (
        labels for labels in map(labels_of, sources) if any(isinstance(k, str) for k in labels)
    )
    names = tuple(next(found, ()) if given is None else np.atleast_1d(given).tolist())
    if len(set(names)) == len(names) and all(isinstance(name, str) for name in names):
        return tuple(map(str, names))
    if given is None:
        return ()
    raise ValueError(f"names = {show(given)} must be distinct strings, such as ['mask', 'none'].")


def checked_target(game: GameContract, name: str, value: float) -> float:
    target, (low, high) = as_number(name, value), game.effects.endemic_range
    if not low < target < high:
        raise ValueError(
            f"{name} = {target!r} cannot be held; pass a rate strictly between {show(low)} "
            f"(the larger of the epidemic's threshold sigma and the lowest beta) and "
            f"{show(high)} (the highest beta)."
        )
    return target


def _checked_betas(betas: object) -> Array:
    values = as_vector("betas", betas)
    if not 2 <= len(values) <= MAX_STRATEGIES:
        raise ValueError(f"betas = {show(values)} must list 2 to {MAX_STRATEGIES} strategies.")
    if values.min() < 0:
        raise ValueError(f"betas = {show(values)} has a negative rate; pass rates of 0 or more.")
    if not (np.diff(values) > 0).all():
        raise ValueError(f"betas = {show(values)} must be strictly increasing. {_HOW_TO_ORDER}")
    return values


def as_game(game: object) -> Game:
    return as_instance("game", game, Game, "Game(epidemic, betas, cost)")
