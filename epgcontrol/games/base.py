"""What every game provides: an epidemic, the input u = b(x) that the shares set, and the costs."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import cached_property
from typing import TypeVar

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from epgcontrol.epidemics.base import EpidemicContract
from epgcontrol.epidemics.bistability import second_rest_note
from epgcontrol.games.risk import Risk
from epgcontrol.support.aliases import Array, Numbers, Params
from epgcontrol.support.immutable import SetOnce
from epgcontrol.support.populations import Populations
from epgcontrol.support.text import show
from epgcontrol.symbolic.expressions.building import function, jacobian
from epgcontrol.symbolic.expressions.evaluation import evaluate
from epgcontrol.symbolic.expressions.landmarks import Landmarks, landmarks_of
from epgcontrol.symbolic.systems.model import unpack_parameters
from epgcontrol.symbolic.tracing.user_code import UserCode

Value = TypeVar("Value")


class GameContract(SetOnce, ABC):
    """All that the package asks of a game. A method named `…_of` builds an expression.

    `cost_scale` is a typical difference of costs. `user_code` is the user's part of b, and
    `cost_code` that of the costs. `is_scalar` says that there is one population, and that B = β'x
    is the only input. `is_ordered` adds that the strategies stand by rising β and falling cost, as
    in the paper.
    """

    epidemic: EpidemicContract
    populations: Populations
    cost_scale: float
    user_code: tuple[UserCode, ...]
    cost_code: tuple[UserCode, ...]
    is_scalar: bool = False
    is_ordered: bool = False

    @property
    @abstractmethod
    def params(self) -> Params:
        """The default values of the epidemic's parameters and of the game's own, read-only."""

    @abstractmethod
    def checked_params(self, params: Params) -> Params:
        """A clean value for each parameter; raises if one cannot occur."""

    @abstractmethod
    def input_of(self, x: ca.SX, params: Params) -> ca.SX:
        """b."""

    @abstractmethod
    def costs_of(self, infectious: ca.SX, params: Params) -> ca.SX:
        """c̃: what each strategy costs beyond its group's cheapest, given each group's I."""

    @abstractmethod
    def costs_at(self, levels: Array, params: Params | None = None) -> Array:
        """c̃ in numbers, with a row for each I, or for each row of the groups' I."""

    @abstractmethod
    def ranking(self) -> Array:
        """The risk of each strategy, from 0 to 1 in each group."""

    @property
    def strategies(self) -> int:
        """How many there are, in all groups together."""
        return self.populations.strategies

    @property
    def names(self) -> tuple[str, ...]:
        """The strategies' names, if there is one population and it has any."""
        return () if self.populations.groups else self.populations[0].names

    @property
    def labels(self) -> tuple[Hashable, ...]:
        """What values for each strategy are matched by, if there is one population."""
        return () if self.populations.groups else self.populations[0].labels

    @cached_property
    def riskiest_shares(self) -> Array:
        """The shares at which everybody takes the riskiest strategy."""
        return Risk(self.ranking(), self.populations, 0).shares_with(np.ones(1))[0]

    @property
    def span(self) -> float:
        """By how much the risk differs between strategies."""
        return float(np.ptp(self.params["betas"])) if self.is_scalar else 1.0

    def argument_behind(self, parameter: str) -> str:
        """What the user gave a parameter as. The entry for B in `effects` becomes ``betas``."""
        return parameter

    def require_shape_of(self, game: "GameContract", part: str) -> None:
        """Raise unless a `part` that was made for this game can act on the other."""
        own, true = (
            f"{each.populations} and the compartments {list(each.epidemic.states)}"
            for each in (self, game)
        )
        if own != true or self.populations.signals("x") != game.populations.signals("x"):
            raise ValueError(
                f"{part} was made for {own}, but game has {true}; build both from games of the "
                "same shape."
            )

    def per_strategy(self, name: str, value: Numbers) -> Array:
        """The argument `name` as one number for each strategy, under their names if any."""
        return self.populations.read(name, value)

    def inputs_at(self, shares: Array, params: Params | None = None) -> Array:
        """b in numbers, for one vector of shares or for rows of them."""
        given = params or self.params
        values = np.concatenate([[], *(given[name] for name in self.params)], axis=None)
        return evaluate(self._effects, shares, values)[0]

    @cached_property
    def found_storage(self) -> dict[str, Numbers]:
        """What takes long to find about this game, and is found once."""
        return {}

    def computed_once(self, compute: Callable[["GameContract"], Value]) -> Value:
        """Return ``compute(game)``, which is run only the first time that it is asked for.

        `compute` must be a module's function, so that its result is pickled with the game.
        """
        results = vars(self).setdefault("_computed", {})
        if compute not in results:
            results[compute] = compute(self)
        return results[compute]

    @cached_property
    def _effects(self) -> ca.Function:
        count = sum(int(np.size(value)) for value in self.params.values())
        x, values = ca.SX.sym("x", self.strategies), ca.SX.sym("p", count)
        return function(
            "effects", [x, values], [self.input_of(x, unpack_parameters(values, self.params))]
        )

    def group_levels_of(self, u: ca.SX, near: ArrayLike | None = None) -> ca.SX:
        """The endemic I of each group."""
        return self.epidemic.endemic_of(u, self.params, near)[self.epidemic.infectious]

    def endemic_levels(self, inputs: Array, params: Params | None = None) -> Array:
        """The endemic I of everybody, for rows of inputs; 0 where the disease dies out."""
        return self.epidemic.levels_at(inputs, params) @ self.epidemic.sizes

    def endemic_level(self, u: ArrayLike) -> float:
        """`endemic_levels` for one input."""
        return float(self.endemic_levels(np.asarray(u))[0])

    def second_rest(self, shares: Array, params: Params | None = None) -> str:
        """What a result at these shares must say of the epidemic's other states of rest, if any."""
        return second_rest_note(self.epidemic, self.inputs_at(shares, params), params)

    def transmission_of(self, u: Numbers) -> Numbers:
        """B, as the mean over the groups; the `pace` if no input is called so."""
        places, sizes = self.epidemic.transmission, self.epidemic.sizes.tolist()
        if self.is_scalar or len(places) < len(sizes):
            return u[0] if self.is_scalar else self.pace
        return sum(size * u[place] for size, place in zip(sizes, places, strict=True))

    @cached_property
    def pace(self) -> float:
        """`pace_at` the defaults."""
        return self.pace_at(self.params)

    def pace_at(self, params: Params) -> float:
        """The highest transmission rate, which sets how fast an outbreak can run."""
        epidemic, even = self.epidemic, self.populations.even_shares
        others = 1 - self.populations.membership.T @ self.populations.membership
        inputs = self.inputs_at(np.eye(self.strategies) + others * even, params)
        if self.is_scalar or (epidemic.transmission and inputs[:, epidemic.transmission].any()):
            return float(inputs[:, epidemic.transmission or 0].max())
        y, u = ca.SX.sym("y", len(epidemic.states)), ca.SX.sym("u", len(epidemic.inputs))
        slopes = function("slopes", [y, u], [jacobian(epidemic.rates_of(y, u, params), y)])
        return float(np.abs(evaluate(slopes, epidemic.trial_points()[-1][0], inputs)[0]).max())

    @cached_property
    def risk(self) -> Risk:
        """`risk_at` the defaults."""
        return self.risk_at(self.params)

    def risk_at(self, params: Params) -> Risk:
        """The order of the shares, and the place in it at which the disease starts to last."""
        risk, grid = Risk(self.ranking(), self.populations, 0), np.linspace(0, 1, 17)
        for _ in range(8):
            lasts = self.endemic_levels(self.inputs_at(risk.shares_with(grid), params), params) > 0
            if (first := int(np.flatnonzero(np.r_[True, ~lasts])[-1])) in (0, len(grid)):
                return replace(risk, threshold=np.inf if first else -np.inf)
            grid = np.linspace(grid[first - 1], grid[first], 17)
        return replace(risk, threshold=float(grid[-1]))

    def cost_landmarks(self, params: Params) -> Landmarks:
        """The infectious fractions at which the costs jump, bend or spike."""
        infectious = ca.SX.sym("I")
        costs = self.costs_of(ca.repmat(infectious, len(self.populations)), params)
        return landmarks_of(costs, infectious)

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_effects"}


def as_game(game: object) -> GameContract:
    if not isinstance(game, GameContract):
        raise TypeError(
            f"game = {show(game)} is not a Game; pass Game(epidemic, betas, cost), or Groups."
        )
    return game
