"""Find the epidemic, the mechanism and the rule in a compiled loop, however it was wired."""

from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from epgcontrol.games.game import Game
from epgcontrol.learning.base import LearningRule
from epgcontrol.loop.beliefs import Beliefs, compare_beliefs
from epgcontrol.loop.epg import EPG, EpidemicBlock, MechanismBlock
from epgcontrol.mechanisms.base import Mechanism
from epgcontrol.support.errors import NotApplicableError
from epgcontrol.support.validation import Array
from epgcontrol.symbolic.expressions.evaluation import evaluate, function
from epgcontrol.symbolic.expressions.landmarks import Landmarks, landmarks_of
from epgcontrol.symbolic.systems.compilation import Compiled, Part, compile_system
from epgcontrol.symbolic.systems.model import Params, named
from epgcontrol.symbolic.systems.states import read_state


class Feedback:
    """A loop with one epidemic, one learning rule and at most one of our mechanisms.

    `y`, `q` and `x` say where their states lie in the loop's.
    """

    def __init__(self, compiled: Compiled) -> None:
        self.compiled, self.model = compiled, compiled.model
        populations, planners, learners = (
            [part for part in compiled.parts if isinstance(part.system, kinds)]
            for kinds in ((EPG, EpidemicBlock), (EPG, MechanismBlock), LearningRule)
        )
        if len(populations) != 1 or len(learners) != 1 or len(planners) > 1:
            raise NotApplicableError(
                f"loop = {compiled.system.name!r} has {len(populations)} epidemics, "
                f"{len(planners)} mechanisms and {len(learners)} learning rules; "
                "pass a loop with one of each, such as closed_loop(EPG(game, mechanism), rule)."
            )
        (self.population,), (self.learner,) = populations, learners
        self.game: Game = self.population.system.game
        self.rule: LearningRule = self.learner.system
        self.planner = planners[0] if planners else None
        self.mechanism: Mechanism | None = planners[0].system.mechanism if planners else None
        first = self.population.states.start
        self.y = slice(first, first + len(self.game.epidemic.states))
        self.infectious = first + self.game.epidemic._infectious
        self.x = self.learner.states
        stop = planners[0].states.stop if planners else 0
        self.q = slice(stop - (len(self.mechanism._state_labels) if self.mechanism else 0), stop)
        self.params: Params = {k: v for part in compiled.blocks for k, v in part.params.items()}
        self.betas: Array = self.population.params["betas"]
        # Results that several analyses of this loop need, such as its equilibrium.
        self.found: dict[str, Any] = {}

    @classmethod
    def of(cls, loop: Any, params: Params | None = None) -> "Feedback":
        return cls(compile_system(loop, params))

    def read(self, state: Any, name: str = "state") -> Array:
        return read_state(self.compiled, state, name)

    def by_name(self, state: Array) -> dict[str, Any]:
        """A state as a mapping that `read` accepts, with the shares as one entry."""
        labels = self.compiled.system.state_labels
        names = {label: float(value) for label, value in zip(labels, state, strict=True)}
        for label in labels[self.x]:
            del names[label]
        return {**names, "x": state[self.x].copy()}

    def call(self, function: ca.Function, states: Array) -> Array:
        """Evaluate a function of the model's symbols, with no input."""
        return self.compiled.call(function, states)[0]

    def arguments(self, part: Part) -> tuple[ca.SX, ca.SX, Params]:
        """The state, the input and the parameters of a part, in the symbols of the loop."""
        symbols = self.model.symbols
        inputs = self.model.wiring(*symbols)[part.inputs]
        states, values = (
            ca.vertcat(ca.SX(0, 1), *ca.vertsplit(whole)[piece]) if whole.numel() else whole
            for whole, piece in (
                (symbols.states, part.states),
                (symbols.parameters, part.parameters),
            )
        )
        return states, inputs, named(values, part.system._defaults)

    def expression(self, name: str, build: Any) -> ca.Function:
        """Compile `build()`, an expression in the model's symbols, once for the model."""
        return self.model.derived(name, lambda: function(name, self.model.symbols, [build()]))

    def landmarks(self, signal: ca.Function) -> Landmarks:
        """Where a signal of the loop jumps, bends or spikes as I changes."""
        if (key := f"landmarks of {signal.name()}") not in self.found:
            states = self.model.symbols.states
            expression = signal(0, states, 0, self.compiled.values)
            self.found[key] = landmarks_of(expression, states[self.infectious])
        return self.found[key]

    @property
    def spend(self) -> ca.Function:
        def build() -> ca.SX:
            # The last output, whatever the user has renamed it to.
            return self.population.system._equations(*self.arguments(self.population)).outputs[-1]

        return self.expression("spend", build)

    @property
    def payoffs(self) -> ca.Function:
        return self.expression("payoffs", lambda: self.arguments(self.learner)[1])

    @property
    def rest_shares(self) -> ca.Function | None:
        """C(p) as a function of the loop's state, if the rule has a choice function."""

        def build() -> ca.Function | None:
            shares = self.rule._rest_shares(*self.arguments(self.learner)[1:])
            return None if shares is None else function("rest", self.model.symbols, [shares])

        return self.model.derived("rest_shares", build)

    @cached_property
    def threshold(self) -> float:
        """The true epidemic's threshold."""
        return self.game.epidemic._threshold(self.population.params)

    def endemic_points(self, rates: Array) -> Array:
        """The true epidemic's endemic point for each transmission rate, in rows."""

        def build() -> ca.Function:
            rate, params = ca.SX.sym("B"), self.arguments(self.population)[2]
            point = self.game.epidemic._endemic(rate, params=params)
            return function("endemic", [rate, self.model.symbols.parameters], [point])

        endemic = self.model.derived("endemic_points", build)
        return evaluate(endemic, rates[:, None], self.compiled.values)[0]

    @property
    def limits(self) -> tuple[float, float]:
        return self.mechanism._limits(self.params) if self.mechanism else (-np.inf, np.inf)

    @property
    def q_scale(self) -> float:
        """A typical size of the mechanism's states."""
        of_rewards = self.mechanism._state_scale(self.game, self.params) if self.mechanism else 0
        of_rule = (self.rule._payoff_scale(self.learner.params) or 0) / self.game._beta_span
        return max(of_rewards, of_rule)

    @property
    def target(self) -> float | None:
        """The infectious fraction that the planner aims at."""
        return self.mechanism._target(self.params) if self.mechanism else None

    @cached_property
    def is_direct(self) -> bool:
        """Whether an EPG and a rule feed each other, with nothing in between."""
        if len(self.compiled.parts) != 2 or not isinstance(self.population.system, EPG):
            return False

        def build() -> bool:
            block, (state, shares, params) = self.population.system, self.arguments(self.population)
            x, payoffs, _ = self.arguments(self.learner)
            sent = block._equations(state, shares, params).outputs[: self.game.strategies]
            ends = [ca.vertcat(shares, payoffs), ca.vertcat(x, sent)]
            points = np.random.default_rng(0).uniform(0.1, 0.3, (4, self.compiled.system.nstates))
            points[:, self.x.stop - 1] = 0.9
            received, wanted = self.compiled.call(
                function("ends", self.model.symbols, ends), points
            )
            return bool(np.allclose(received, wanted, rtol=1e-12, atol=0, equal_nan=True))

        return self.model.derived("is_direct", build)

    def require_direct(self, purpose: str) -> None:
        if not self.is_direct:
            raise NotApplicableError(
                f"{purpose} needs an EPG and a learning rule that feed each other directly, as "
                f"closed_loop(EPG(...), rule) does; {self.compiled.system.name!r} has other blocks "
                "or gains between its parts. check_stability, margins and simulate still apply."
            )

    @cached_property
    def beliefs(self) -> Beliefs:
        return compare_beliefs(self.mechanism, self.game, self.population.params)

    @property
    def mismatch(self) -> str:
        """How the planner's model differs from the true game; empty if it does not."""
        return self.beliefs.mismatch

    @property
    def game_storage(self) -> ca.Function:
        """𝒮, or NotApplicableError with the reason why the loop has none."""
        self.require_direct("the EPG's storage")
        block = self.population.system
        return self.expression(
            "game_storage", lambda: block._storage(*self.arguments(self.population))
        )

    def storages(self) -> tuple[ca.SX, ca.SX]:
        """S / κ and 𝒮, whose sum is V, in the model's symbols."""
        arguments = self.arguments(self.population)
        weight = self.population.system.mechanism._storage_weight(arguments[2])
        of_game = self.population.system._storage(*arguments)
        return self.rule._storage(*self.arguments(self.learner)) / weight, of_game

    @property
    def lyapunov(self) -> ca.Function:
        """V, or NotApplicableError with the reason why the loop has none."""
        self.require_direct("a Lyapunov function")
        self.population.system.mechanism._require_weight(self.params)
        return self.expression("lyapunov", lambda: sum(self.storages()))
