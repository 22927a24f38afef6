"""The game of one population: an epidemic, and the strategies among which people choose."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from types import MappingProxyType

import casadi as ca
import numpy as np

from epgcontrol.epidemics.custom import Epidemic
from epgcontrol.games.base import GameContract, as_game
from epgcontrol.games.costs import Costs, check_costs
from epgcontrol.games.effects import (
    Effects,
    betas_by_input,
    check_effect_functions,
    check_effect_sizes,
    check_flow_signs,
    effects_by_input,
)
from epgcontrol.games.risk import Risk
from epgcontrol.games.strategies import (
    check_beta_order,
    check_strategy_count,
    first_labels,
    read_names,
)
from epgcontrol.support.aliases import Array, MaybeLabelled, NumpyCode, Params, PerStrategy
from epgcontrol.support.errors import NotApplicableError
from epgcontrol.support.labelled import with_strategy_names
from epgcontrol.support.matching import in_order_of
from epgcontrol.support.populations import one_population
from epgcontrol.support.text import show
from epgcontrol.support.validation import (
    as_instance,
    as_number,
    as_parameters,
    as_parameters_like,
    as_vector,
    refuse_shared_names,
    reordered_params,
)
from epgcontrol.symbolic.tracing.entry_points import interruptible
from epgcontrol.symbolic.tracing.signatures import takes_params
from epgcontrol.symbolic.tracing.stand_ins import as_expression, is_traced, stand_in

# In ranking the strategies, each criterion weighs this much less than the last, and so breaks ties.
_TIE_BREAK_WEIGHT = 1e-3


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
        if (betas is None) == (effects is None) or cost is None:
            raise TypeError("Game takes a cost, and either betas or effects=; pass exactly those.")
        # With betas, the strategies must be listed by rising beta and falling cost.
        self._given_as_betas = effects is None
        if self._given_as_betas:
            by_input = betas_by_input(betas, epidemic.inputs)
        else:
            by_input = effects_by_input(effects, epidemic.inputs)

        self._read_strategies(by_input, cost, names, params)
        self._check_parameter_names(cost)
        self.user_code = self._effects.user_code
        self.cost_code = self._costs.user_code

        costs_at_zero = self._costs.at(np.zeros(1), self._function_params)[0]
        # With betas the last must be the cheapest, which `check_costs` then confirms.
        self._cheapest = (
            self.strategies - 1 if self._given_as_betas else int(costs_at_zero.argmin())
        )
        costs_decrease = check_costs(self, self._function_params, self._given_as_betas)
        self.cost_scale = self._spread_of_costs(costs_at_zero)
        self.is_scalar = self._sets_only_transmission()
        self.is_ordered = (
            self.is_scalar and costs_decrease and bool((np.diff(self.betas) > 0).all())
        )
        check_effect_functions(self)
        check_flow_signs(self)

    def _read_strategies(
        self,
        by_input: Mapping[str, MaybeLabelled],
        cost: PerStrategy | NumpyCode,
        names: Sequence[str] | None,
        params: Params | None,
    ) -> None:
        """Set the strategies' labels, their costs and effects, and the parameters of those."""
        given_as_values = [value for value in (*by_input.values(), cost) if not callable(value)]
        names = read_names(names, given_as_values)
        labels = names or first_labels(given_as_values)
        if self._given_as_betas:
            (betas,) = by_input.values()
            check_beta_order(as_vector("betas", in_order_of(labels, "betas", betas)))

        # The defaults of the parameters that the user's functions take.
        self._function_params = as_parameters(reordered_params(labels, params))
        self._costs = Costs(cost, labels, self._function_params)
        check_effect_sizes(by_input, self._costs.size, self._given_as_betas)
        check_strategy_count(self._costs.size, names)
        self.populations = one_population(self._costs.size, names, labels)
        self._effects = Effects(
            by_input,
            self.epidemic.inputs,
            self.populations,
            self._function_params,
            self._given_as_betas,
        )

    def _check_parameter_names(self, cost: PerStrategy | NumpyCode) -> None:
        """Raise if two parameters share a name, or if no function takes the user's."""
        params_by_owner: dict[str, Params] = {
            "the epidemic": self.epidemic.params,
            "the game": self._effects.defaults,
            "the cost": self._function_params,
        }
        refuse_shared_names("parameter", params_by_owner)
        cost_takes_params = callable(cost) and takes_params("cost", cost, 1)
        if self._function_params and not (cost_takes_params or self._effects.takes_params):
            raise ValueError(
                f"params = {{{show(self._function_params)}}} would have no effect; write "
                "cost(I, params)."
            )

    def _spread_of_costs(self, costs_at_zero: Array) -> float:
        """Return the range of the costs at I = 0; failing that, at I = 1; failing that, 1."""
        spread = np.ptp(costs_at_zero)
        if spread == 0:
            spread = np.ptp(self.costs_at(np.ones(1)))
        return float(spread) if spread != 0 else 1.0

    def _sets_only_transmission(self) -> bool:
        """Say whether B = β'x is the only input, with rates β that are not all the same."""
        is_only_input = self._given_as_betas or self.epidemic.inputs == ("B",)
        betas = self._effects.defaults.get("betas")
        return bool(is_only_input and betas is not None and np.ptp(betas) > 0)

    @property
    def params(self) -> Params:
        return MappingProxyType(
            {**self.epidemic.params, **self._effects.defaults, **self._function_params}
        )

    @property
    def betas(self) -> Array:
        if "betas" not in self._effects.defaults:
            raise AttributeError("this Game has no betas, since its B is a function of the shares.")
        return self._effects.defaults["betas"]

    def relative_cost(self, infectious: float) -> Array:
        """Return c̃(I): what each strategy costs beyond the one that is cheapest at I = 0."""
        if is_traced(infectious):
            costs = self.costs_of(as_expression("infectious", infectious, 1), self.params)
            return stand_in(costs, (self.strategies,))
        I = as_number("infectious", infectious)
        if not 0 <= I <= 1:
            raise ValueError(f"infectious = {show(I)} is no fraction; pass one from 0 to 1.")
        return with_strategy_names(self.costs_at(np.array([I]))[0], self.names)

    def checked_params(self, params: Params) -> Params:
        defaults = self._function_params
        function_params = as_parameters_like(reordered_params(self.labels, params), defaults)
        # Checking the costs is slow, and the defaults have passed it.
        if not all(np.array_equal(function_params[name], defaults[name]) for name in defaults):
            check_costs(self, function_params, self._given_as_betas)
        effect_params = self._effects.checked_params(params)
        if self._given_as_betas:
            check_beta_order(effect_params["betas"])
        return {**self.epidemic.checked_params(params), **effect_params, **function_params}

    def argument_behind(self, parameter: str) -> str:
        return self._effects.arguments.get(parameter, parameter)

    def input_of(self, x: ca.SX, params: Params) -> ca.SX:
        return self._effects.input_of(x, params)

    def costs_of(self, infectious: ca.SX, params: Params) -> ca.SX:
        costs = self._costs.of(infectious, params)
        return costs - costs[self._cheapest]

    def costs_at(self, levels: Array, params: Params | None = None) -> Array:
        costs = self._costs.at(levels, params or self._function_params)
        with np.errstate(invalid="ignore"):  # `check_costs` reports a cost that is not finite.
            return costs - costs[:, [self._cheapest]]

    def relative_risks(self) -> Array:
        # Each strategy is ranked by the endemic I when all take it, then by B, then by cheapness.
        inputs = self.inputs_at(np.eye(self.strategies))
        if self.is_scalar:
            criteria = [inputs[:, 0]]
        else:
            criteria = [
                self.endemic_levels(inputs),
                inputs[:, self.epidemic.transmission].sum(axis=1),
                -self.costs_at(np.zeros(1))[0],
            ]
        criteria.append(np.arange(self.strategies))  # The position breaks any tie that is left.

        score = np.zeros(self.strategies)
        for rank, criterion in enumerate(criteria):
            spread = np.ptp(criterion)
            if spread != 0:
                score += _TIE_BREAK_WEIGHT**rank * criterion / spread
        return (score - score.min()) / np.ptp(score)

    def risk_at(self, params: Params) -> Risk:
        if not self.is_scalar:
            return super().risk_at(params)
        threshold = self.epidemic.cached_threshold_at(params)
        return Risk(np.asarray(params["betas"]), self.populations, threshold)

    def pace_at(self, params: Params) -> float:
        return float(params["betas"].max()) if self.is_scalar else super().pace_at(params)

    def __repr__(self) -> str:
        effects = [f"{name}={show(value)}" for name, value in self._effects.defaults.items()]
        if self.user_code:
            effects.append("effects=<function of x>")
        return f"Game({self.epidemic!r}, {', '.join(effects)}, cost={self._costs})"


def checked_target(game: GameContract, name: str, value: float) -> float:
    """Return the argument `name`, a target for B. Raise unless it is reachable and endemic."""
    target = as_number(name, value)
    low, high = game.risk.endemic_range
    if not low < target < high:
        raise ValueError(
            f"{name} = {target!r} cannot be held; pass a rate strictly between {show(low)} (the "
            f"larger of the epidemic's threshold sigma and the lowest beta) and {show(high)} (the "
            "highest beta)."
        )
    return target


def as_scalar_game(game: object, purpose: str) -> Game:
    """Return the game if it `is_scalar`. Otherwise raise, saying that `purpose` needs that."""
    game = as_game(game)
    if not (isinstance(game, Game) and game.is_scalar):
        raise NotApplicableError(
            f"{purpose} needs one population whose only effect is B = betas'x, and this game has "
            "groups or other effects. optimal_design and GradientMechanism work for any game."
        )
    return game


def as_ordered_game(game: object, purpose: str) -> Game:
    """Return the game if it `is_ordered`. Otherwise raise, saying that `purpose` needs that."""
    scalar_game = as_scalar_game(game, purpose)
    if not scalar_game.is_ordered:
        raise NotApplicableError(
            f"{purpose} needs strategies whose costs fall as their betas rise; list them in that "
            "order, as Game(epidemic, betas, cost)."
        )
    return scalar_game
