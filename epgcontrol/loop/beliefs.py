"""What the planner believes, and how that differs from the true game."""

from dataclasses import dataclass, replace
from functools import cached_property

import casadi as ca
import numpy as np

from epgcontrol.games.base import GameContract
from epgcontrol.games.scope import Scope
from epgcontrol.loop.observer import Observer
from epgcontrol.loop.parts import LoopParts, once_per_loop
from epgcontrol.mechanisms.base import Mechanism
from epgcontrol.support.aliases import Array, Params
from epgcontrol.support.text import show
from epgcontrol.symbolic.expressions.building import function
from epgcontrol.symbolic.expressions.evaluation import evaluate


@dataclass
class Beliefs:
    """`params` are those of the `true` game and of the mechanism."""

    mechanism: Mechanism
    true: GameContract
    params: Params
    observer: Observer | None = None

    @property
    def target_input(self) -> Array | None:
        return self.mechanism.target(self.params)

    @cached_property
    def target(self) -> float | None:
        """The infectious fraction that the planner aims at."""
        believed, u = self.mechanism.game, self.target_input
        return None if believed is None or u is None else believed.endemic_level(u)

    @cached_property
    def scope(self) -> Scope:
        """The shares for which the mechanism's storage is claimed."""
        believed, floor = self.mechanism.game, self.mechanism.floor
        if believed and not (believed.is_scalar and self.true.is_scalar):
            return Scope.above(believed, believed.risk, floor)
        risk = self.true.risk_at(self.params)
        if believed is None:
            return Scope.above(self.true, risk, floor, self.params)
        # Above the higher of the two thresholds, both have an endemic point.
        return Scope.above(
            believed, replace(risk, threshold=max(risk.threshold, believed.risk.threshold)), floor
        )

    @cached_property
    def mismatch(self) -> str:
        """How the planner's model differs from the true game; empty if no difference is found."""
        models = dict.fromkeys(part.game for part in (self.mechanism, self.observer) if part)
        differences = [text for game in models if game for text in self._differences_from(game)]
        if self.observer and not np.array_equal(
            actual := self.params.get("reporting", self.observer.reporting), self.observer.reporting
        ):
            differences.append(f"reporting is {show(actual)}, not {show(self.observer.reporting)}")
        return "; ".join(dict.fromkeys(differences))

    def _differences_from(self, believed: GameContract) -> list[str]:
        true, params = self.true, self.params
        differences = [
            f"{name} is {show(params[name])}, not {show(value)}"
            for name, value in believed.params.items()
            if name in true.params and not np.array_equal(params[name], value)
        ]
        if not self._has_the_same_costs(believed):
            grids = (
                believed.cost_landmarks(believed.params).grid,
                true.cost_landmarks(params).grid,
            )
            assumed = believed.costs_at(levels := np.union1d(*grids))
            actual = true.costs_at(levels, params)
            if not np.allclose(assumed, actual, rtol=0, atol=1e-9 * true.cost_scale):
                differences.append("the costs differ")
        if believed is not true and not differences and not self._has_the_same_dynamics(believed):
            differences.append("the equations differ")
        return differences

    @cached_property
    def is_proven(self) -> bool:
        """Whether the theory covers the EPG with no search: the model is the truth itself."""
        believed, true = self.mechanism.game, self.true.epidemic
        if believed is None or self.observer or not (self.mechanism.is_passive and true.is_proven):
            return False
        same = type(true) is type(believed.epidemic) and self._has_the_same_costs(believed)
        return same and not (self.mismatch or believed.user_code or self.true.user_code)

    def _has_the_same_costs(self, believed: GameContract) -> bool:
        """As expressions. One game's can differ only in its parameters, which are compared too."""
        if believed is self.true:
            return True
        infectious = ca.SX.sym("I", len(believed.populations))
        costs = (
            believed.costs_of(infectious, believed.params),
            self.true.costs_of(infectious, self.params),
        )
        assumed, actual = (function("costs", [infectious], [each]).serialize() for each in costs)
        return assumed == actual

    def _has_the_same_dynamics(self, believed: GameContract) -> bool:
        people, epidemic = believed.populations, believed.epidemic
        y, x = ca.SX.sym("y", len(epidemic.states)), ca.SX.sym("x", people.strategies)
        both = [
            ca.vertcat(
                game.epidemic.rates_of(y, game.input_of(x, params), params), game.populations.sizes
            )
            for game, params in ((believed, believed.params), (self.true, self.params))
        ]
        states = np.array([state for state, _ in epidemic.trial_points()] * 4)
        shares = np.random.default_rng(0).random((len(states), people.strategies)) ** 3
        assumed, actual = evaluate(
            function("both", [y, x], both), states, shares / people.sums(shares)
        )
        return bool(np.allclose(assumed, actual, rtol=1e-10, atol=0))


@once_per_loop
def beliefs_in(loop: LoopParts) -> Beliefs:
    return Beliefs(
        loop.mechanism, loop.game, {**loop.params, **loop.population.params}, loop.observer
    )
