"""The contract that every kind of game fulfils.

A game joins an epidemic to the strategies among which people choose:

    x     the share of people who take each strategy. The groups lie end to end, and each group's
          shares sum to 1.
    u     the epidemic's inputs, such as the transmission rate B. The shares set them: u = b(x).
    I     the infectious fraction of each group.
    c̃(I)  what each strategy costs beyond the one in its group that is cheapest at I = 0.

To add a kind of game, subclass `GameContract`. Set its attributes in the constructor, and write its
abstract members; the other members derive from those. `Groups` is a short example.
"""

from __future__ import annotations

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
from epgcontrol.support.aliases import Array, MaybeLabelled, Params, Scalar
from epgcontrol.support.immutable import SetOnce
from epgcontrol.support.populations import Populations
from epgcontrol.support.text import show
from epgcontrol.symbolic.expressions.building import function, jacobian
from epgcontrol.symbolic.expressions.evaluation import evaluate
from epgcontrol.symbolic.expressions.landmarks import Landmarks, landmarks_of
from epgcontrol.symbolic.systems.model import packed_size, unpack_parameters
from epgcontrol.symbolic.tracing.user_code import UserCode

Value = TypeVar("Value")

# The search for the threshold refines a grid. Each round narrows it 16 times, to 2e-10 in the end.
_THRESHOLD_GRID_POINTS = 17
_THRESHOLD_ROUNDS = 8


class GameContract(SetOnce, ABC):
    """All that the package asks of a game.

    A method named `…_of` builds a CasADi expression from columns, and its `params` may be symbols.
    A method named `…_at` works on numbers. `params` has a value for every name in the game's
    `params`; where it is optional, None stands for those defaults.

    A game cannot change: a public attribute is set once, and must be annotated in its class.

    Attributes
    ----------
    epidemic : EpidemicContract
        The epidemic of all groups together.
    populations : Populations
        The groups, and where each one's strategies lie in x.
    cost_scale : float
        A typical difference between costs, above 0. It sets the scale of payoffs and rewards.
    user_code, cost_code : tuple of UserCode
        The user's functions in b, and those in c̃. Either may be empty.
    is_scalar : bool
        Whether there is one population whose only input is B = β'x, where β is the parameter
        ``betas``. Analyses then scan along B. False is always safe.
    is_ordered : bool
        Whether the game is scalar, and its strategies stand by rising β and falling cost, as in
        the paper. False is always safe.
    """

    epidemic: EpidemicContract
    populations: Populations
    cost_scale: float
    user_code: tuple[UserCode, ...]
    cost_code: tuple[UserCode, ...]
    is_scalar: bool = False
    is_ordered: bool = False

    # What a subclass states.

    @property
    @abstractmethod
    def params(self) -> Params:
        """The default values of the epidemic's parameters and of the game's, read-only."""

    @abstractmethod
    def checked_params(self, params: Params) -> Params:
        """Return each of the game's parameters as a float or an array, and no other entries.

        Raise ValueError for a value that cannot occur. A sweep calls this for each of its runs.
        """

    @abstractmethod
    def input_of(self, x: ca.SX, params: Params) -> ca.SX:
        """Build u = b(x), in the order of the epidemic's `inputs`."""

    @abstractmethod
    def costs_of(self, infectious: ca.SX, params: Params) -> ca.SX:
        """Build c̃(I), with an entry for each strategy. `infectious` has one for each group."""

    @abstractmethod
    def costs_at(self, levels: Array, params: Params | None = None) -> Array:
        """Return c̃(I) with a row for each case, and a column for each strategy.

        `levels` are the infectious fractions I: a vector with one for each case, which then holds
        in all groups, or a matrix with a row for each case and a column for each group.
        """

    @abstractmethod
    def relative_risks(self) -> Array:
        """Return each strategy's risk, from 0 for its group's safest to 1 for the riskiest.

        It only guides searches, so any order will do in which the disease tends to rise.
        """

    def argument_behind(self, parameter: str) -> str:
        """Return the name under which the user gave a parameter, for use in messages.

        For example, the parameter ``betas`` may have been given as ``effects['B']``.
        """
        return parameter

    # The strategies.

    @property
    def strategies(self) -> int:
        """The number of strategies in all groups together."""
        return self.populations.strategies

    @property
    def names(self) -> tuple[str, ...]:
        """The strategies' names; empty if they have none, or if there are groups."""
        return () if self.populations.groups else self.populations[0].names

    @property
    def labels(self) -> tuple[Hashable, ...]:
        """The labels that match a user's values to the strategies; empty if there are groups."""
        return () if self.populations.groups else self.populations[0].labels

    def per_strategy(self, name: str, value: MaybeLabelled) -> Array:
        """Return the user's argument `name` as a vector with one number for each strategy."""
        return self.populations.read(name, value)

    def require_shape_of(self, game: GameContract, part: str) -> None:
        """Raise unless `game` has the groups, strategies and compartments of this one.

        `part` names the mechanism or the observer that was made for this game.
        """
        made_for = _describe_shape(self)
        acts_on = _describe_shape(game)
        if made_for != acts_on or self.populations.signals("x") != game.populations.signals("x"):
            raise ValueError(
                f"{part} was made for {made_for}, but game has {acts_on}; build both from games of "
                "the same shape."
            )

    def cost_landmarks(self, params: Params) -> Landmarks:
        """Return the infectious fractions at which the costs jump, bend or spike."""
        infectious = ca.SX.sym("I")
        costs = self.costs_of(ca.repmat(infectious, len(self.populations)), params)
        return landmarks_of(costs, infectious)

    # The inputs, and the endemic points that they lead to.

    def inputs_at(self, shares: Array, params: Params | None = None) -> Array:
        """Return u = b(x) for one vector of shares, or a row of inputs for each row of shares."""
        params = params or self.params
        values = np.concatenate([[], *(params[name] for name in self.params)], axis=None)
        return evaluate(self._input_function, shares, values)[0]

    @cached_property
    def _input_function(self) -> ca.Function:
        x = ca.SX.sym("x", self.strategies)
        values = ca.SX.sym("p", packed_size(self.params))
        inputs = self.input_of(x, unpack_parameters(values, self.params))
        return function("effects", [x, values], [inputs])

    def transmission_of(self, u: ca.SX | Array) -> Scalar:
        """Return B, averaged over the groups by their sizes. `u` may be numbers too.

        If some group has no input B, the game's `pace` stands in for it.
        """
        if self.is_scalar:
            return u[0]
        indices = self.epidemic.transmission
        sizes = self.epidemic.sizes.tolist()
        if len(indices) < len(sizes):
            return self.pace
        return sum(size * u[index] for size, index in zip(sizes, indices, strict=True))

    def group_levels_of(self, u: ca.SX, near: ArrayLike | None = None) -> ca.SX:
        """Build each group's endemic I. It is quickest to evaluate for inputs close to `near`."""
        return self.epidemic.endemic_of(u, self.params, near)[self.epidemic.infectious]

    def endemic_levels(self, inputs: Array, params: Params | None = None) -> Array:
        """Return the endemic I of everybody for rows of inputs; 0 where the disease dies out."""
        return self.epidemic.levels_at(inputs, params) @ self.epidemic.sizes

    def endemic_level(self, u: ArrayLike) -> float:
        """Return the endemic I of everybody for one input; 0 if the disease dies out."""
        return float(self.endemic_levels(np.asarray(u))[0])

    def second_rest(self, shares: Array, params: Params | None = None) -> str:
        """Return a note on the epidemic's other equilibria at these shares; empty if none."""
        return second_rest_note(self.epidemic, self.inputs_at(shares, params), params)

    # The time scale.

    @cached_property
    def pace(self) -> float:
        """The value of `pace_at` for the default parameters."""
        return self.pace_at(self.params)

    def pace_at(self, params: Params) -> float:
        """Return the rate per day at which an outbreak can run: the highest transmission rate.

        For an epidemic without an input B, it is the largest entry of the Jacobian of its rates.
        """
        epidemic = self.epidemic
        inputs = self.inputs_at(_pure_strategies(self.populations), params)
        if self.is_scalar:
            return float(inputs[:, 0].max())
        transmission_rates = inputs[:, epidemic.transmission]
        if transmission_rates.any():
            return float(transmission_rates.max())

        y = ca.SX.sym("y", len(epidemic.states))
        u = ca.SX.sym("u", len(epidemic.inputs))
        state_jacobian = function(
            "jacobian", [y, u], [jacobian(epidemic.rates_of(y, u, params), y)]
        )
        trial_state, _ = epidemic.trial_points()[-1]
        (entries,) = evaluate(state_jacobian, trial_state, inputs)
        return float(np.abs(entries).max())

    # The order of the shares by their risk.

    @cached_property
    def risk(self) -> Risk:
        """The value of `risk_at` for the default parameters."""
        return self.risk_at(self.params)

    def risk_at(self, params: Params) -> Risk:
        """Return the `Risk` that orders the shares, with its threshold for these parameters."""
        risk = Risk(self.relative_risks(), self.populations, threshold=0)
        return replace(risk, threshold=self._search_threshold(risk, params))

    def _search_threshold(self, risk: Risk, params: Params) -> float:
        """Return the risk above which the disease is endemic; −∞ if always, and ∞ if never."""
        grid = np.linspace(0, 1, _THRESHOLD_GRID_POINTS)
        for _ in range(_THRESHOLD_ROUNDS):
            inputs = self.inputs_at(risk.shares_with(grid), params)
            is_endemic = self.endemic_levels(inputs, params) > 0
            if is_endemic.all():
                return -np.inf
            if not is_endemic[-1]:
                return np.inf
            last_free = np.flatnonzero(~is_endemic)[-1]
            grid = np.linspace(grid[last_free], grid[last_free + 1], _THRESHOLD_GRID_POINTS)
        return float(grid[-1])

    @cached_property
    def riskiest_shares(self) -> Array:
        """The shares at which everybody takes the riskiest strategy of their group."""
        risk = Risk(self.relative_risks(), self.populations, threshold=0)
        return risk.shares_with(np.ones(1))[0]

    @property
    def span(self) -> float:
        """The risk of the riskiest strategy less that of the safest."""
        return float(np.ptp(self.params["betas"])) if self.is_scalar else 1.0

    # Results that are kept.

    def computed_once(self, compute: Callable[[GameContract], Value]) -> Value:
        """Return ``compute(game)``, which is run only the first time that it is asked for.

        `compute` must be a module-level function, since it is pickled with its result and the game.
        """
        results = vars(self).setdefault("_computed", {})
        if compute not in results:
            results[compute] = compute(self)
        return results[compute]

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_input_function"}


def as_game(game: object) -> GameContract:
    """Return the user's argument `game`, or raise TypeError if it is no game."""
    if not isinstance(game, GameContract):
        raise TypeError(
            f"game = {show(game)} is not a Game; pass Game(epidemic, betas, cost), or Groups."
        )
    return game


def _describe_shape(game: GameContract) -> str:
    return f"{game.populations} and the compartments {list(game.epidemic.states)}"


def _pure_strategies(populations: Populations) -> Array:
    """Return a row of shares for each strategy, in which everybody in its group takes it.

    The other groups spread evenly over their strategies.
    """
    in_other_group = 1 - populations.membership.T @ populations.membership
    return np.eye(populations.strategies) + in_other_group * populations.even_shares
