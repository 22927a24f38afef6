"""Where the epidemic, the mechanism and the rule are in a compiled loop, however it was wired."""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Concatenate, ParamSpec, TypeVar

import casadi as ca
import numpy as np

from epgcontrol.games.base import GameContract
from epgcontrol.games.risk import Risk
from epgcontrol.learning.custom import LearningRule
from epgcontrol.loop.epg import EPG
from epgcontrol.loop.halves import EpidemicBlock, MechanismBlock
from epgcontrol.loop.observer import Observer
from epgcontrol.mechanisms.base import Mechanism
from epgcontrol.mechanisms.constant import ConstantReward
from epgcontrol.numerics.ode.right_hand_side import depends_on_time
from epgcontrol.support.aliases import Array, Numbers, Params, StateLike, System
from epgcontrol.support.errors import NotApplicableError
from epgcontrol.support.text import show
from epgcontrol.symbolic.expressions.building import function
from epgcontrol.symbolic.expressions.landmarks import Landmarks, landmarks_of
from epgcontrol.symbolic.systems.compilation import compile_system
from epgcontrol.symbolic.systems.compiled import Compiled, Part
from epgcontrol.symbolic.systems.state_names import state_names
from epgcontrol.symbolic.systems.states import read_state

P = ParamSpec("P")
T = TypeVar("T")

_ROLES = {
    "epidemic": (EPG, EpidemicBlock),
    "mechanism": (EPG, MechanismBlock),
    "rule": (LearningRule,),
}
# Stands in where a user's own block pays the rewards: it has no state, and vouches for nothing.
_NO_MECHANISM = ConstantReward([])


def parts_in_role(compiled: Compiled, role: str) -> list[Part]:
    return [part for part in compiled.parts if isinstance(part.system, _ROLES[role])]


def _shifted(ranges: Sequence[slice], by: int) -> list[slice]:
    return [slice(own.start + by, own.stop + by) for own in ranges]


def has_own_storage(block: System) -> bool:
    """Whether it is of a kind that can have one: an EPG or a learning rule."""
    return isinstance(block, EPG | LearningRule)


def role_of(block: System) -> str:
    if not has_own_storage(block):
        raise TypeError(
            f"block = {show(block)} is neither an EPG nor a learning rule; pass one of those. "
            "For a whole loop, use check_lyapunov or margins."
        )
    return "EPG" if isinstance(block, EPG) else "rule"


def once_per_loop(
    find: Callable[Concatenate["LoopParts", P], T],
) -> Callable[Concatenate["LoopParts", P], T]:
    """Keep a result that several analyses of one loop need."""

    @functools.wraps(find)
    def remembered(loop: "LoopParts", /, *arguments: P.args, **options: P.kwargs) -> T:
        if (key := (find, *map(id, arguments))) not in loop.found_storage:
            loop.found_storage[key] = find(loop, *arguments, **options), arguments
        return loop.found_storage[key][0]

    return remembered


class LoopParts:
    """A loop with one epidemic, one learning rule and at most one of our mechanisms.

    `y`, `q` and `x` say where their states lie in the loop's, and `infectious` where each group's I
    does. `memory` has all the planner's states: q, the filters and the `observer`'s. Each of the
    `simplexes` sums to 1, and each `neutral` range to 0.
    """

    def __init__(self, compiled: Compiled) -> None:
        self.compiled, self.model = compiled, compiled.model
        populations, planners, learners = (parts_in_role(compiled, role) for role in _ROLES)
        if len(populations) != 1 or len(learners) != 1 or len(planners) > 1:
            raise NotApplicableError(
                f"loop = {compiled.system.name!r} has {len(populations)} epidemics, "
                f"{len(planners)} mechanisms and {len(learners)} learning rules; "
                "pass a loop with one of each, such as closed_loop(EPG(game, mechanism), rule)."
            )
        (self.population,), (self.learner,) = populations, learners
        self.game: GameContract = self.population.system.game
        self.rule: LearningRule = self.learner.system
        self.mechanism: Mechanism = planners[0].system.mechanism if planners else _NO_MECHANISM
        first, stop = self.population.states.start, planners[0].states.stop if planners else 0
        self.y = slice(first, first + len(self.game.epidemic.states))
        self.observer: Observer | None = planners[0].system.observer if planners else None
        own, filters = len(self.mechanism.states), len(self.mechanism.filters)
        self.memory = slice(
            stop - own - filters - (self.observer.nstates if self.observer else 0), stop
        )
        self.q, self.x = slice(self.memory.start, self.memory.start + own), self.learner.states
        self.infectious = [first + index for index in self.game.epidemic.infectious]
        self.simplexes = _shifted(self.game.populations.slices, self.x.start)
        self.neutral = _shifted(self.mechanism.neutral, self.q.start)
        self.params: Params = {k: v for part in compiled.blocks for k, v in part.params.items()}
        self.limits = self.mechanism.limits(self.params)
        self.found_storage: dict[Hashable, Numbers] = {}

    @classmethod
    def of(cls, loop: System, params: Params | None = None) -> "LoopParts":
        return cls(compile_system(loop, params))

    def read(self, state: StateLike, name: str = "state") -> Array:
        return read_state(self.compiled, state, name)

    def by_name(self, state: Array) -> dict[str, Numbers]:
        """A state as a mapping that `read` accepts, with each value for all strategies as one."""
        labels, people = self.compiled.system.state_labels, self.game.populations
        names: dict[str, Numbers] = dict(zip(labels, state.tolist(), strict=True))
        for family, own in (("q", self.q), ("x", self.x))[not self.neutral :]:
            names = {label: value for label, value in names.items() if label not in labels[own]}
            names |= people.by_signal(family, state[own])
        return names

    def prevalence(self, states: Numbers) -> Numbers:
        """I for everybody, at one state, at rows of them, or as an expression."""
        if isinstance(states, ca.SX):
            return ca.dot(ca.DM(self.game.epidemic.sizes), states[self.infectious])
        return states[..., self.infectious] @ self.game.epidemic.sizes

    @functools.cached_property
    def sums(self) -> Array:
        """A row of ones over each of the `simplexes`, and then over each `neutral` range."""
        each = np.eye(self.compiled.system.nstates)
        return np.array([each[own].sum(axis=0) for own in (*self.simplexes, *self.neutral)])

    def sizes_at(self, rest: Array) -> Array:
        """What a change of each state is measured against, near a state of rest."""
        sizes = np.maximum(np.abs(rest), self.compiled.state_scales())
        positive = self.compiled.positive_states
        sizes[positive] = np.where(rest[positive] > 0, rest[positive], sizes[positive])
        return sizes

    def gap(self, states: Array, rest: Array) -> float:
        """How far a state, or the farthest of rows of them, is from `rest`, in relative terms."""
        return float((np.abs(states - rest) / self.sizes_at(rest)).max())

    def call(self, function: ca.Function, states: Array) -> Array:
        """Evaluate a function of the model's symbols, with no input."""
        return self.compiled.call(function, states)[0]

    def expression(self, name: str, build: Callable[[], ca.SX]) -> ca.Function:
        """Compile `build()`, an expression in the model's symbols, once for the model."""
        return self.model.derived(name, lambda: function(name, self.model.symbols, [build()]))

    @once_per_loop
    def landmarks(self, signal: ca.Function) -> dict[int, Landmarks]:
        """Where a signal of the loop jumps, bends or spikes as an I changes, by that I's place."""
        states = self.model.symbols.states
        expression = signal(0, states, 0, self.compiled.values)
        return {place: landmarks_of(expression, states[place]) for place in self.infectious}

    @functools.cached_property
    def risk(self) -> Risk:
        """The true game's order of the shares."""
        return self.game.risk_at(self.population.params)

    @functools.cached_property
    def pace(self) -> float:
        """The true game's highest transmission rate."""
        return self.game.pace_at(self.population.params)

    def risk_at(self, states: Array) -> Array:
        return self.risk(states[..., self.x])

    def inputs_for(self, shares: Array) -> Array:
        return self.game.inputs_at(shares, self.population.params)

    def endemic_for(self, shares: Array) -> Array:
        """The true epidemic's endemic point for each row of shares."""
        return self.game.epidemic.endemic_points(self.inputs_for(shares), self.population.params)

    @property
    def spend(self) -> ca.Function:
        block, arguments = self.population.system, self.compiled.arguments
        return self.expression(
            "spend", lambda: block.signals_of(*arguments(self.population)).spends[-1]
        )

    @property
    def level(self) -> ca.Function:
        """`prevalence`, as a function like `spend`."""
        return self.expression("prevalence", lambda: self.prevalence(self.model.symbols.states))

    @property
    def signal_labels(self) -> list[str]:
        """What `signal` knows: I and the spend of everybody, the outputs, and the states."""
        system, own = self.compiled.system, state_names(self.compiled)
        states = (name for name, places in own.items() if len(places) == 1)
        return list(dict.fromkeys(["I", "spend", *system.output_labels, *states]))

    def signal(self, label: str) -> ca.Function:
        """One of the `signal_labels`, as a function like `spend`."""
        if label in ("I", "spend"):
            return self.level if label == "I" else self.spend
        model, place = self.model, self.compiled.system.find_output(label)
        if place is not None:
            return self.expression(f"output_{place}", lambda: model.outputs(*model.symbols)[place])
        (place,) = state_names(self.compiled)[label]
        return self.expression(f"state_{place}", lambda: model.symbols.states[place])

    @property
    def payoffs(self) -> ca.Function:
        return self.expression("payoffs", lambda: self.compiled.arguments(self.learner)[1])

    @property
    def rest_shares(self) -> ca.Function | None:
        """C(p) as a function of the loop's state, if the rule has a choice function."""

        def build() -> ca.Function | None:
            shares = self.rule.rest_of(*self.compiled.arguments(self.learner)[1:])
            return None if shares is None else function("rest", self.model.symbols, [shares])

        return self.model.derived("rest_shares", build)

    @property
    def q_scale(self) -> float:
        """A typical size of the mechanism's states."""
        of_rule = (self.rule.payoff_scale(self.learner.params) or 0) / (
            1 if self.neutral else self.game.span
        )
        return max(self.mechanism.state_scale(self.game, self.params), of_rule)

    @functools.cached_property
    def is_direct(self) -> bool:
        """Whether an EPG and a rule feed each other, with nothing in between."""
        if len(self.compiled.parts) != 2 or not isinstance(self.population.system, EPG):
            return False

        def build() -> bool:
            block = self.population.system
            state, shares, params = self.compiled.arguments(self.population)
            x, payoffs, _ = self.compiled.arguments(self.learner)
            sent = block.signals_of(state, shares, params).payoffs
            ends = [ca.vertcat(shares, payoffs), ca.vertcat(x, sent)]
            points = np.random.default_rng(0).uniform(0.1, 0.3, (4, self.compiled.system.nstates))
            points[:, self.x.stop - 1] = 0.9
            received, wanted = self.compiled.call(
                function("ends", self.model.symbols, ends), points
            )
            return bool(np.allclose(received, wanted, rtol=1e-12, atol=0, equal_nan=True))

        return self.model.derived("is_direct", build)

    @property
    def changes_with_time(self) -> bool:
        """Whether a traced block reads t. An untraced one is passed t, and may not read it."""
        return depends_on_time(self.compiled) and not self.model.numeric

    def require_direct(self, purpose: str) -> None:
        if self.is_direct:
            return
        if self.changes_with_time:
            still_possible = "simulate and sweep"
        else:
            still_possible = "check_stability, margins and simulate"
        raise NotApplicableError(
            f"{purpose} needs an EPG and a learning rule that feed each other directly, as "
            f"closed_loop(EPG(...), rule) does; {self.compiled.system.name!r} has other blocks "
            f"or gains between its parts. {still_possible} still apply."
        )
