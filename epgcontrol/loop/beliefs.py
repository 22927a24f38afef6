"""What the planner believes, and how that differs from the true game."""

from dataclasses import dataclass, replace
from functools import cached_property

import casadi as ca
import numpy as np

from epgcontrol.games.base import GameContract
from epgcontrol.games.scope import Scope
from epgcontrol.loop.memo import once_per_loop
from epgcontrol.loop.observer import Observer
from epgcontrol.loop.parts import LoopParts
from epgcontrol.mechanisms.base import Mechanism
from epgcontrol.support.aliases import Array, Params
from epgcontrol.support.text import show
from epgcontrol.symbolic.expressions.building import function
from epgcontrol.symbolic.expressions.evaluation import evaluate

# Two games' costs are the same if they agree to this share of the costs' typical size.
_COST_TOLERANCE = 1e-9
# Two games' equations are the same if their rates agree to this relative tolerance.
_RATE_TOLERANCE = 1e-10
# The number of random shares with which the rates are compared, at each trial state.
_SHARES_PER_TRIAL_STATE = 4


@dataclass
class Beliefs:
    """The planner's model, held by its mechanism and its observer, beside the true game.

    `params` has the values of the true game's parameters, and of the mechanism's.
    """

    mechanism: Mechanism
    true_game: GameContract
    params: Params
    observer: Observer | None = None

    @property
    def target_input(self) -> Array | None:
        """The epidemic's inputs, such as B, that the planner aims at, if it names any."""
        return self.mechanism.target(self.params)

    @cached_property
    def target(self) -> float | None:
        """The infectious fraction that the planner aims at, if it has a model and a target."""
        believed = self.mechanism.game
        target_input = self.target_input
        if believed is None or target_input is None:
            return None
        return believed.endemic_level(target_input)

    @cached_property
    def scope(self) -> Scope:
        """The shares for which the mechanism's storage is claimed."""
        believed = self.mechanism.game
        floor = self.mechanism.floor
        # Two games' risks can be compared only if both are the transmission rate B.
        if believed and not (believed.is_scalar and self.true_game.is_scalar):
            return Scope.above(believed, believed.risk, floor)
        risk = self.true_game.risk_at(self.params)
        if believed is None:
            return Scope.above(self.true_game, risk, floor, self.params)
        # Above the higher of the two thresholds, both have an endemic point.
        threshold = max(risk.threshold, believed.risk.threshold)
        return Scope.above(believed, replace(risk, threshold=threshold), floor)

    @cached_property
    def mismatch(self) -> str:
        """How the planner's model differs from the true game; empty if no difference is found."""
        models = [self.mechanism.game]
        if self.observer:
            models.append(self.observer.game)
        differences = []
        for believed in dict.fromkeys(models):
            if believed:
                differences += self._differences_from(believed)
        if self.observer:
            assumed = self.observer.reporting
            actual = self.params.get("reporting", assumed)
            if not np.array_equal(actual, assumed):
                differences.append(f"reporting is {show(actual)}, not {show(assumed)}")
        return "; ".join(dict.fromkeys(differences))

    @cached_property
    def is_epg_storage_proven(self) -> bool:
        """Whether a theorem covers the EPG's storage, so that no search is needed.

        That takes a passive mechanism with no observer, an epidemic whose storage is proven, no
        user's code, and a planner's model that is the same as the true game.
        """
        believed = self.mechanism.game
        true_epidemic = self.true_game.epidemic
        if believed is None or self.observer:
            return False
        if not (self.mechanism.is_passive and true_epidemic.is_proven):
            return False
        if type(true_epidemic) is not type(believed.epidemic):
            return False
        if not self._has_identical_cost_expressions(believed):
            return False
        return not (self.mismatch or believed.user_code or self.true_game.user_code)

    def _differences_from(self, believed: GameContract) -> list[str]:
        """Return a phrase for each way in which the true game differs from a believed one."""
        differences = [
            f"{name} is {show(self.params[name])}, not {show(value)}"
            for name, value in believed.params.items()
            if name in self.true_game.params and not np.array_equal(self.params[name], value)
        ]
        if not (self._has_identical_cost_expressions(believed) or self._has_equal_costs(believed)):
            differences.append("the costs differ")
        if differences or believed is self.true_game or self._has_equal_rates(believed):
            return differences
        return ["the equations differ"]

    def _has_identical_cost_expressions(self, believed: GameContract) -> bool:
        """Return whether the two games' costs are the very same expressions in I."""
        if believed is self.true_game:
            return True  # They can differ only in their parameters, which `mismatch` compares.
        infectious = ca.SX.sym("I", len(believed.populations))

        def serialized_costs(game: GameContract, params: Params) -> str:
            return function("costs", [infectious], [game.costs_of(infectious, params)]).serialize()

        assumed = serialized_costs(believed, believed.params)
        return assumed == serialized_costs(self.true_game, self.params)

    def _has_equal_costs(self, believed: GameContract) -> bool:
        """Return whether the two games' costs agree as numbers, on a fine grid of I."""
        grid = np.union1d(
            believed.cost_landmarks(believed.params).grid,
            self.true_game.cost_landmarks(self.params).grid,
        )
        assumed = believed.costs_at(grid)
        actual = self.true_game.costs_at(grid, self.params)
        tolerance = _COST_TOLERANCE * self.true_game.cost_scale
        return bool(np.allclose(assumed, actual, rtol=0, atol=tolerance))

    def _has_equal_rates(self, believed: GameContract) -> bool:
        """Return whether the groups' sizes agree, and the epidemics' rates at sampled points."""
        groups = believed.populations
        y = ca.SX.sym("y", len(believed.epidemic.states))
        x = ca.SX.sym("x", groups.strategies)

        def rates_and_sizes(game: GameContract, params: Params) -> ca.SX:
            rates = game.epidemic.rates_of(y, game.input_of(x, params), params)
            return ca.vertcat(rates, game.populations.sizes)

        both = [
            rates_and_sizes(believed, believed.params),
            rates_and_sizes(self.true_game, self.params),
        ]
        trial_states = [state for state, _ in believed.epidemic.trial_points()]
        states = np.array(trial_states * _SHARES_PER_TRIAL_STATE)
        # The cube makes the shares uneven.
        weights = np.random.default_rng(0).random((len(states), groups.strategies)) ** 3
        shares = weights / groups.sums(weights)
        assumed, actual = evaluate(function("both", [y, x], both), states, shares)
        return bool(np.allclose(assumed, actual, rtol=_RATE_TOLERANCE, atol=0))


@once_per_loop
def beliefs_in(loop: LoopParts) -> Beliefs:
    """Return the beliefs of the loop's planner."""
    params = {**loop.params, **loop.population.params}
    return Beliefs(loop.mechanism, loop.game, params, loop.observer)
