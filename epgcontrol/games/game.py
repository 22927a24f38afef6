"""The setting: an epidemic, and the strategies among which people choose."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from types import MappingProxyType

import casadi as ca
import numpy as np

from epgcontrol.epidemics.custom import Epidemic
from epgcontrol.games.base import GameContract, as_game
from epgcontrol.games.effects import Effects, argument_for, by_input
from epgcontrol.games.risk import Risk
from epgcontrol.support.aliases import Array, Numbers, NumpyCode, Params, PerStrategy
from epgcontrol.support.errors import NotApplicableError
from epgcontrol.support.labelled import with_strategy_names
from epgcontrol.support.matching import in_order_of, labels_of
from epgcontrol.support.populations import one_population
from epgcontrol.support.text import show
from epgcontrol.support.validation import (
    MAX_STRATEGIES,
    as_instance,
    as_number,
    as_parameters,
    as_parameters_like,
    as_vector,
    refuse_shared_names,
    reordered_params,
)
from epgcontrol.symbolic.expressions.building import column, function, stack
from epgcontrol.symbolic.expressions.evaluation import evaluate
from epgcontrol.symbolic.tracing.entry_points import interruptible
from epgcontrol.symbolic.tracing.signatures import takes_params
from epgcontrol.symbolic.tracing.stand_ins import as_expression, is_traced, stand_in
from epgcontrol.symbolic.tracing.user_code import UserFunction

_HOW_TO_ORDER = (
    "List the strategies from the most careful (lowest beta, highest cost) to the least, "
    "in the same order in betas and cost; or pass effects=, which needs no order."
)
_HOW_TO_LEVEL_OFF = (
    "The order must hold for every I from 0 to 1, since the checks and the bounds cover them all; "
    "let the costs level off, as c * np.exp(-k * I) does."
)


class Game(GameContract):
    """One population, whose strategy i transmits at the rate betas[i] and costs cost(I)[i].

    It transmits at B = betas'x. For behaviour that does anything else, give `effects` in the place
    of `betas`. Only the differences between costs matter.

    Parameters
    ----------
    epidemic : Epidemic
        Such as ``SIRS(0.1, 0.005)``.
    betas : array_like or mapping, optional
        Transmission rates per day, strictly increasing.
    cost : array_like, mapping or callable
        One cost for each strategy, or a NumPy-style function of the infectious fraction I that
        returns them for every I from 0 to 1. With `betas` they must be strictly decreasing. The
        function may take `params` as a second argument.
    effects : mapping or callable, optional
        For each of the epidemic's `inputs`, its value under each strategy, as in
        ``{"B": [0.2, 0.3], "v": [0.003, 0]}``; the input is then the mean over the shares x. A
        NumPy-style function of x may stand for one entry, or for the whole mapping. The strategies
        may come in any order. Values for B are the parameter ``betas``, and those for another input
        v the parameter ``effects_v``.
    names : sequence of str, optional
        The strategies' names, for printed results and plots. By default the keys of `betas`, or
        else of `effects` or `cost`, if that is a mapping or a Series. Any value for each strategy
        may then be given by name.
    params : mapping, optional
        Default values for the functions, which python-control's `params` can override.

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

    epidemic: Epidemic

    @interruptible
    def __init__(
        self,
        epidemic: Epidemic,
        betas: PerStrategy | None = None,
        cost: PerStrategy | NumpyCode | None = None,
        *,
        effects: Mapping[str, PerStrategy | NumpyCode] | NumpyCode | None = None,
        names: Sequence[str] | None = None,
        params: Params | None = None,
    ) -> None:
        self.epidemic = as_instance("epidemic", epidemic, Epidemic, "one such as SIRS(0.1, 0.005)")
        given, self._needs_order = _given_effects(epidemic, betas, effects, cost), effects is None
        sources: list[Numbers] = [
            source for source in (*given.values(), cost) if not callable(source)
        ]
        names = _read_names(names, *sources)
        labels = next(filter(len, [names, *map(labels_of, sources)]), ())
        if self._needs_order:
            _check_beta_order(as_vector("betas", in_order_of(labels, "betas", betas)))
        self._own = as_parameters(reordered_params(labels, params))
        self._cost = _read_cost(cost, labels, self._own)
        count = _count_strategies(given, self._cost.size, names, self._needs_order)
        self.populations = one_population(count, names, labels)
        self._effects_of = Effects(
            given, epidemic.inputs, self.populations, self._own, self._needs_order
        )
        owners: Params = {"the game": self._effects_of.values, "the cost": self._own}
        refuse_shared_names("parameter", {"the epidemic": epidemic.params, **owners})
        is_read = callable(cost) and takes_params("cost", cost, 1)
        if self._own and not (is_read or self._effects_of.takes_params):
            raise ValueError(
                f"params = {{{show(self._own)}}} would have no effect; write cost(I, params)."
            )
        self.user_code = self._effects_of.user_code
        self.cost_code = (self._cost,) if callable(self._cost) else ()
        at_zero = self._raw_costs(np.zeros(1), self._own)[0]
        self._cheapest = count - 1 if self._needs_order else int(at_zero.argmin())
        has_order = self._check_costs(self.params)
        self.cost_scale = float(np.ptp(at_zero) or np.ptp(self.costs_at(np.ones(1))) or 1)
        rates = self._effects_of.values.get("betas")
        is_rate = self._needs_order or epidemic.inputs == ("B",)
        self.is_scalar = bool(is_rate and rates is not None and np.ptp(rates) > 0)
        self.is_ordered = self.is_scalar and has_order and bool((np.diff(self.betas) > 0).all())
        self._check_inputs()
        self._check_flows()

    @property
    def params(self) -> Params:
        return MappingProxyType({**self.epidemic.params, **self._effects_of.values, **self._own})

    @property
    def betas(self) -> Array:
        if "betas" not in self._effects_of.values:
            raise AttributeError("this Game has no betas, since its B is a function of the shares.")
        return self._effects_of.values["betas"]

    def relative_cost(self, infectious: float) -> Array:
        """Return c̃(I): what each strategy costs beyond the one that is cheapest at I = 0."""
        if is_traced(infectious):
            costs = self.costs_of(as_expression("infectious", infectious, 1), self.params)
            return stand_in(costs, (self.strategies,))
        level = as_number("infectious", infectious)
        if not 0 <= level <= 1:
            raise ValueError(f"infectious = {show(level)} is no fraction; pass one from 0 to 1.")
        return with_strategy_names(self.costs_at(np.array([level]))[0], self.names)

    def checked_params(self, params: Params) -> Params:
        own = as_parameters_like(reordered_params(self.labels, params), self._own)
        if not all(np.array_equal(own[name], default) for name, default in self._own.items()):
            self._check_costs(own)
        values = {
            name: self._effects_of.checked(name, params[name], name)
            for name in self._effects_of.values
        }
        if self._needs_order:
            _check_beta_order(values["betas"])
        return {**self.epidemic.checked_params(params), **values, **own}

    def argument_behind(self, parameter: str) -> str:
        return self._effects_of.arguments.get(parameter, parameter)

    def input_of(self, x: ca.SX, params: Params) -> ca.SX:
        return self._effects_of(x, params)

    def costs_of(self, infectious: ca.SX, params: Params) -> ca.SX:
        costs = (
            self._cost(infectious, params=params) if callable(self._cost) else column(self._cost)
        )
        return costs - costs[self._cheapest]

    def costs_at(self, levels: Array, params: Params | None = None) -> Array:
        costs = self._raw_costs(levels, params or self._own)
        with np.errstate(invalid="ignore"):
            return costs - costs[:, [self._cheapest]]

    def _raw_costs(self, levels: Array, params: Params) -> Array:
        if callable(self._cost):
            return self._cost.at(levels.reshape(-1, 1), params=params)
        return np.tile(self._cost, (len(levels), 1))

    def ranking(self) -> Array:
        """By the endemic level when all take the strategy, then by B, then by cost."""
        inputs = self.inputs_at(np.eye(self.strategies))
        keys = [inputs[:, self.epidemic.transmission].sum(axis=1), -self.costs_at(np.zeros(1))[0]]
        keys = [inputs[:, 0]] if self.is_scalar else [self.endemic_levels(inputs), *keys]
        keys.append(np.arange(self.strategies))
        mixed = sum(1e-3**rank * key / (np.ptp(key) or np.inf) for rank, key in enumerate(keys))
        return (mixed - np.min(mixed)) / np.ptp(mixed)

    def risk_at(self, params: Params) -> Risk:
        if not self.is_scalar:
            return super().risk_at(params)
        same = all(params[name] is value for name, value in self.epidemic.params.items())
        threshold = self.epidemic.threshold if same else self.epidemic.threshold_at(params)
        return Risk(np.asarray(params["betas"]), self.populations, threshold)

    def pace_at(self, params: Params) -> float:
        return float(params["betas"].max()) if self.is_scalar else super().pace_at(params)

    def _check_costs(self, params: Params) -> bool:
        """Raise unless they are finite, and in order if they must be. Say whether they are."""
        levels = self.cost_landmarks(params).grid
        # Beside a zero at I = 1, a cost is lost in rounding.
        costs = self.costs_at(levels := levels[(levels < 1 - 1e-4) | (levels == 1)], params)
        steps = np.diff(costs, axis=1)
        # With everybody infectious there is nobody left to protect, so costs may meet there.
        ordered = (steps < 0) | ((steps <= 1e-12 * np.abs(costs[0, 0])) & (levels == 1)[:, None])
        allowed = np.isfinite(costs).all(axis=1) & (ordered.all(axis=1) | (not self._needs_order))
        for row in np.flatnonzero(~allowed):
            where = f" at I = {show(levels[row])}" if callable(self._cost) else ""
            if self._own:
                where += f", with {show({name: params[name] for name in self._own})},"
            if not self._needs_order:
                raise ValueError(
                    f"cost is {show(costs[row])}{where.rstrip(',')}; let it be finite for every I "
                    "from 0 to 1."
                )
            fix = _HOW_TO_ORDER if row == 0 else _HOW_TO_LEVEL_OFF
            raise ValueError(
                f"cost must be finite and strictly decreasing, but{where} it is "
                f"{show(costs[row])} relative to the last strategy. {fix}"
            )
        return bool(ordered.all())

    def _check_flows(self) -> None:
        """An input may be negative, unless that turns a flow around."""
        epidemic, (state, _) = self.epidemic, self.epidemic.trial_points()[0]
        for inputs in self.inputs_at(np.eye(self.strategies)) if len(epidemic.inputs) > 1 else ():
            if inputs.min() >= 0:
                continue
            u = ca.SX.sym("u", len(inputs))
            flows = stack(list(epidemic.flows_of(column(state), u, epidemic.params).values()))
            given, mirrored = evaluate(function("flows", [u], [flows]), [inputs, np.abs(inputs)])[0]
            if ((given < 0) & (mirrored >= 0)).any():
                raise ValueError(
                    f"effects gives {epidemic.show_inputs(inputs)}, at which a flow is negative; "
                    "pass values of 0 or more."
                )

    def _check_inputs(self) -> None:
        if not self.user_code:
            return
        count = self.strategies
        shares = np.vstack([np.eye(count), np.random.default_rng(0).dirichlet(np.ones(count), 64)])
        inputs = self.inputs_at(shares)
        negative = (inputs[:, self.epidemic.transmission] < 0).any(axis=1)
        for row in np.flatnonzero(negative | ~np.isfinite(inputs).all(axis=1)):
            raise ValueError(
                f"effects gives {self.epidemic.show_inputs(inputs[row])} at x = "
                f"{show(shares[row])}; let it be finite for all shares, with B at 0 or more."
            )

    def __repr__(self) -> str:
        cost = "<function of I>" if callable(self._cost) else show(self._cost)
        effects = [f"{name}={show(value)}" for name, value in self._effects_of.values.items()]
        effects += ["effects=<function of x>"] * bool(self.user_code)
        return f"Game({self.epidemic!r}, {', '.join(effects)}, cost={cost})"


def _given_effects(
    epidemic: Epidemic, betas: object, effects: object, cost: object
) -> dict[str, Numbers]:
    if (betas is None) == (effects is None) or cost is None:
        raise TypeError("Game takes a cost, and either betas or effects=; pass exactly those.")
    if effects is not None:
        return by_input(effects, epidemic.inputs)
    if len(epidemic.inputs) > 1 or callable(betas):
        raise TypeError(
            f"betas = {show(betas)} must be rates for an epidemic with one input, and this has "
            f"{show(epidemic.inputs)}; pass effects= instead."
        )
    return {epidemic.inputs[0]: betas}


def _read_cost(cost: Numbers, labels: Sequence[Hashable], params: Params) -> UserFunction | Array:
    if not callable(cost):
        return as_vector("cost", in_order_of(labels, "cost", cost))
    levels = [0.02, 0, 1e-9, 1e-6, 1e-4, 1e-3, 0.005, 0.01, *np.linspace(0.05, 1, 20)]
    return UserFunction("cost", cost, [(float(I),) for I in levels], None, params, True, labels)


def _count_strategies(
    effects: Mapping[str, Numbers], costs: int, names: Sequence[str], as_betas: bool
) -> int:
    for name, values in effects.items():
        size = costs if callable(values) else len(labels_of(values)) or np.size(values)
        if size != costs:
            order = f" {_HOW_TO_ORDER}" if as_betas else ""
            raise ValueError(
                f"cost has {costs} entries and {argument_for(name, as_betas)} = {show(values)} has "
                f"{size}; give one cost for each strategy.{order}"
            )
    if not 2 <= costs <= MAX_STRATEGIES:
        raise ValueError(f"cost has {costs} entries; list 2 to {MAX_STRATEGIES} strategies.")
    if len(names) not in (0, costs):
        raise ValueError(f"names = {show(names)} must name each of {costs} strategies.")
    return costs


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
    target, (low, high) = as_number(name, value), game.risk.endemic_range
    if not low < target < high:
        raise ValueError(
            f"{name} = {target!r} cannot be held; pass a rate strictly between {show(low)} (the "
            f"larger of the epidemic's threshold sigma and the lowest beta) and {show(high)} (the "
            "highest beta)."
        )
    return target


def _check_beta_order(values: Array) -> None:
    if not 2 <= len(values) <= MAX_STRATEGIES:
        raise ValueError(f"betas = {show(values)} must list 2 to {MAX_STRATEGIES} strategies.")
    if not (np.diff(values) > 0).all():
        raise ValueError(f"betas = {show(values)} must be strictly increasing. {_HOW_TO_ORDER}")


def as_scalar_game(game: object, purpose: str) -> Game:
    """The game, if one population sets the only input, as B = β'x."""
    if not (isinstance(game := as_game(game), Game) and game.is_scalar):
        raise NotApplicableError(
            f"{purpose} needs one population whose only effect is B = betas'x, and this game has "
            "groups or other effects. optimal_design and GradientMechanism work for any game."
        )
    return game


def as_ordered_game(game: object, purpose: str) -> Game:
    """The game, if it is the paper's."""
    if not (scalar := as_scalar_game(game, purpose)).is_ordered:
        raise NotApplicableError(
            f"{purpose} needs strategies whose costs fall as their betas rise; list them in that "
            "order, as Game(epidemic, betas, cost)."
        )
    return scalar
