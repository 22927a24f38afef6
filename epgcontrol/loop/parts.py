"""Where the epidemic, the mechanism and the rule are in a compiled loop, however it was wired.

The loop's state holds the epidemic's compartments y, the mechanism's states q and the strategies'
shares x, and perhaps the states of a user's blocks. I is the infectious fraction, p the payoffs,
and B the transmission rate that the shares give.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import casadi as ca
import numpy as np

from epgcontrol.games.base import GameContract
from epgcontrol.games.risk import Risk
from epgcontrol.learning.custom import LearningRule
from epgcontrol.loop.epg import EPG
from epgcontrol.loop.halves import EpidemicBlock, MechanismBlock
from epgcontrol.loop.memo import Memo, once_per_loop
from epgcontrol.loop.observer import Observer
from epgcontrol.mechanisms.base import Mechanism
from epgcontrol.mechanisms.constant import ConstantReward
from epgcontrol.numerics.ode.right_hand_side import depends_on_time
from epgcontrol.support.aliases import Array, Params, StateLike, System, Traceable
from epgcontrol.support.errors import NotApplicableError
from epgcontrol.support.text import show
from epgcontrol.symbolic.expressions.building import function
from epgcontrol.symbolic.expressions.landmarks import Landmarks, landmarks_of
from epgcontrol.symbolic.systems.compilation import compile_system
from epgcontrol.symbolic.systems.compiled import Compiled, Part
from epgcontrol.symbolic.systems.state_names import state_names
from epgcontrol.symbolic.systems.states import read_state

_CLASSES_BY_ROLE = {
    "epidemic": (EPG, EpidemicBlock),
    "mechanism": (EPG, MechanismBlock),
    "rule": (LearningRule,),
}
# Stands in where a user's own block pays the rewards: it has no state, and vouches for nothing.
_NO_MECHANISM = ConstantReward([])
# The number of random states at which the wiring is tested.
_WIRING_TEST_POINTS = 4
# A signal counts as unchanged by the wiring if it agrees to this relative tolerance.
_WIRING_RTOL = 1e-12


def parts_in_role(compiled: Compiled, role: str) -> list[Part]:
    """Return the parts that act as the "epidemic", the "mechanism" or the "rule"."""
    return [part for part in compiled.parts if isinstance(part.system, _CLASSES_BY_ROLE[role])]


def has_own_storage(block: System) -> bool:
    """Return whether a block is of a kind that can have a storage: an EPG or a learning rule."""
    return isinstance(block, EPG | LearningRule)


def role_of(block: System) -> str:
    """Return "EPG" or "rule", whichever the block is. Raise TypeError if it is neither."""
    if not has_own_storage(block):
        raise TypeError(
            f"block = {show(block)} is neither an EPG nor a learning rule; pass one of those. "
            "For a whole loop, use check_lyapunov or margins."
        )
    return "EPG" if isinstance(block, EPG) else "rule"


@dataclass
class KnownEquilibria:
    """What is known of a loop's equilibria. Only `analysis.local.equilibrium` fills it."""

    # The one that the analyses are about, once it has been chosen.
    chosen: Array | None = None
    # Those that a search found, with the chosen one, by increasing I; None before the search.
    distinct: list[Array] | None = None


class LoopParts:
    """A loop with one epidemic, one learning rule and at most one `Mechanism`.

    A *signal* here is a CasADi function of the model's symbols, which `call` evaluates.

    Attributes
    ----------
    compiled, model
        The loop with its parameter values, and its equations.
    population, learner : Part
        The block that holds the epidemic, and the one that is the learning rule.
    game, rule, mechanism, observer
        The true game, the learning rule, the planner's law, and its observer if it has one.
    y, q, x : slice
        Where the compartments, the mechanism's states and the shares lie in the loop's state.
    planner_states : slice
        Where all the planner's states lie: q, the mechanism's filters, and the observer's.
    infectious : list of int
        Where each group's I lies.
    simplexes : list of slice
        Where each group's shares lie. They sum to 1.
    zero_sum_ranges : list of slice
        The ranges of q whose sum changes nobody's choice. Each sums to 0 if it starts so.
    params : mapping
        The parameters of all the package's blocks in the loop.
    limits : (float, float)
        The range to which the mechanism holds q.
    equilibria : KnownEquilibria
        Which equilibrium the analyses use, and which others are known.
    memo : Memo
        The results of `once_per_loop` functions.
    """

    def __init__(self, compiled: Compiled) -> None:
        populations = parts_in_role(compiled, "epidemic")
        planners = parts_in_role(compiled, "mechanism")
        learners = parts_in_role(compiled, "rule")
        if len(populations) != 1 or len(learners) != 1 or len(planners) > 1:
            raise NotApplicableError(
                f"loop = {compiled.system.name!r} has {len(populations)} epidemics, "
                f"{len(planners)} mechanisms and {len(learners)} learning rules; "
                "pass a loop with one of each, such as closed_loop(EPG(game, mechanism), rule)."
            )
        self.compiled = compiled
        self.model = compiled.model
        self.population = populations[0]
        self.learner = learners[0]
        self.game: GameContract = self.population.system.game
        self.rule: LearningRule = self.learner.system
        self.mechanism: Mechanism = planners[0].system.mechanism if planners else _NO_MECHANISM
        self.observer: Observer | None = planners[0].system.observer if planners else None
        self._locate_states(planner_stop=planners[0].states.stop if planners else 0)

        self.params: Params = {
            name: value for part in compiled.own_parts for name, value in part.params.items()
        }
        self.limits = self.mechanism.limits(self.params)
        self.equilibria = KnownEquilibria()
        self.memo = Memo()

    def _locate_states(self, planner_stop: int) -> None:
        """Set where y, q and x lie in the loop's state.

        The planner's states are the last of their block, which ends at `planner_stop`.
        """
        y_start = self.population.states.start
        self.y = slice(y_start, y_start + len(self.game.epidemic.states))
        self.infectious = [y_start + index for index in self.game.epidemic.infectious]

        q_count = len(self.mechanism.states)
        observer_count = self.observer.nstates if self.observer else 0
        q_start = planner_stop - q_count - len(self.mechanism.filters) - observer_count
        self.planner_states = slice(q_start, planner_stop)
        self.q = slice(q_start, q_start + q_count)
        self.zero_sum_ranges = _shifted(self.mechanism.zero_sum_ranges, q_start)

        self.x = self.learner.states
        self.simplexes = _shifted(self.game.populations.slices, self.x.start)

    @classmethod
    def of(cls, loop: System, params: Params | None = None) -> "LoopParts":
        """Compile a loop with these overrides of its parameters, and find its parts."""
        return cls(compile_system(loop, params))

    # States.

    def read(self, state: StateLike, name: str = "state") -> Array:
        """Return a user's state as a checked vector. An error calls the argument `name`."""
        return read_state(self.compiled, state, name)

    def by_name(self, state: Array) -> dict[str, float | Array]:
        """Return a state as a mapping that `read` accepts.

        The states that have a value for each strategy are gathered under one name.
        """
        per_strategy = {"q": self.q, "x": self.x} if self.zero_sum_ranges else {"x": self.x}
        labels = self.compiled.system.state_labels
        named: dict[str, float | Array] = dict(zip(labels, state.tolist(), strict=True))
        for family, places in per_strategy.items():
            named = {label: value for label, value in named.items() if label not in labels[places]}
            named |= self.game.populations.by_signal(family, state[places])
        return named

    def prevalence(self, states: Traceable) -> Traceable:
        """Return the I of all groups together. `states` is one state, rows of them, or symbols."""
        if isinstance(states, ca.SX):
            return ca.dot(ca.DM(self.game.epidemic.sizes), states[self.infectious])
        return states[..., self.infectious] @ self.game.epidemic.sizes

    @functools.cached_property
    def sum_matrix(self) -> Array:
        """The matrix whose rows sum each of the `simplexes`, and then each zero-sum range."""
        identity = np.eye(self.compiled.system.nstates)
        ranges = (*self.simplexes, *self.zero_sum_ranges)
        return np.array([identity[summed].sum(axis=0) for summed in ranges])

    def state_sizes_at(self, equilibrium: Array) -> Array:
        """Return the size of each state at an equilibrium, for relative distances from it."""
        sizes = np.maximum(np.abs(equilibrium), self.compiled.state_scales())
        # A state that must stay positive, such as I, is its own scale however small it is.
        positive = self.compiled.positive_states
        values = equilibrium[positive]
        sizes[positive] = np.where(values > 0, values, sizes[positive])
        return sizes

    def relative_distance(self, states: Array, equilibrium: Array) -> float:
        """Return the largest relative deviation from `equilibrium` in one state, or in rows."""
        return float((np.abs(states - equilibrium) / self.state_sizes_at(equilibrium)).max())

    @property
    def q_scale(self) -> float:
        """A typical size of the mechanism's states."""
        # A rule that has no natural payoff gap gives None, and leaves the size to the mechanism.
        rule_scale = self.rule.payoff_scale(self.learner.params) or 0
        if not self.zero_sum_ranges:  # Then q reaches the payoffs through the transmission rates.
            rule_scale /= self.game.span
        return max(self.mechanism.state_scale(self.game, self.params), rule_scale)

    # The true game, at this loop's parameter values.

    @functools.cached_property
    def risk(self) -> Risk:
        """The linear function that orders shares from safest to riskiest; in the paper, B."""
        return self.game.risk_at(self.population.params)

    @functools.cached_property
    def pace(self) -> float:
        """The highest transmission rate, per day, which sets the epidemic's time scale."""
        return self.game.pace_at(self.population.params)

    def risk_at(self, states: Array) -> Array:
        """Return the `risk` of the shares in one state, or in rows of states."""
        return self.risk(states[..., self.x])

    def epidemic_inputs_for(self, shares: Array) -> Array:
        """Return the epidemic's inputs, such as B, that these shares give."""
        return self.game.inputs_at(shares, self.population.params)

    def endemic_states_for(self, shares: Array) -> Array:
        """Return the compartments y at the endemic point, for each row of shares."""
        inputs = self.epidemic_inputs_for(shares)
        return self.game.epidemic.endemic_points(inputs, self.population.params)

    # Signals.

    def call(self, function: ca.Function, states: Array) -> Array:
        """Evaluate a signal at one state or at rows of them, with no input."""
        return self.compiled.call(function, states)[0]

    def expression(self, name: str, build: Callable[[], ca.SX]) -> ca.Function:
        """Return a signal, which the model caches under `name`.

        `build` returns its expression in the model's symbols, and is called only the first time.
        """
        return self.model.derived(name, lambda: function(name, self.model.symbols, [build()]))

    @property
    def spend(self) -> ca.Function:
        """The signal of what the planner pays per person and day, over all groups."""

        def build() -> ca.SX:
            arguments = self.compiled.arguments(self.population)
            return self.population.system.signals_of(*arguments).spends[-1]

        return self.expression("spend", build)

    @property
    def payoffs(self) -> ca.Function:
        """The signal of the payoffs p that the rule receives."""
        return self.expression("payoffs", lambda: self.compiled.arguments(self.learner).inputs)

    @property
    def rest_shares(self) -> ca.Function | None:
        """The signal of the shares C(p) at which the rule rests, if it has a choice function C."""

        def build() -> ca.Function | None:
            _, payoffs, params = self.compiled.arguments(self.learner)
            shares = self.rule.rest_of(payoffs, params)
            return None if shares is None else function("rest", self.model.symbols, [shares])

        return self.model.derived("rest_shares", build)

    @property
    def signal_labels(self) -> list[str]:
        """The labels that `signal` knows: the overall I and spend, the outputs, and the states."""
        places_by_name = state_names(self.compiled)
        states = [name for name, places in places_by_name.items() if len(places) == 1]
        return list(dict.fromkeys(["I", "spend", *self.compiled.system.output_labels, *states]))

    def signal(self, label: str) -> ca.Function:
        """Return the signal that has one of the `signal_labels`."""
        symbols = self.model.symbols
        if label == "I":
            return self.expression("prevalence", lambda: self.prevalence(symbols.states))
        if label == "spend":
            return self.spend
        output = self.compiled.system.find_output(label)
        if output is not None:
            return self.expression(f"output_{output}", lambda: self.model.outputs(*symbols)[output])
        (place,) = state_names(self.compiled)[label]
        return self.expression(f"state_{place}", lambda: symbols.states[place])

    @once_per_loop
    def landmarks(self, signal: ca.Function) -> dict[int, Landmarks]:
        """Return where a signal jumps, bends or spikes as each group's I changes.

        Such a value of I is a *landmark*. Each key is the index of a group's I in the state.
        """
        states = self.model.symbols.states
        expression = signal(0, states, 0, self.compiled.values)
        return {place: landmarks_of(expression, states[place]) for place in self.infectious}

    # The wiring.

    @functools.cached_property
    def is_direct(self) -> bool:
        """Whether an EPG and a rule feed each other, with nothing in between."""
        if len(self.compiled.parts) != 2 or not isinstance(self.population.system, EPG):
            return False
        return self.model.derived("is_direct", self._signals_arrive_unchanged)

    def _signals_arrive_unchanged(self) -> bool:
        """Test at random states whether the EPG and the rule each receive what the other sends."""
        epg = self.compiled.arguments(self.population)
        rule = self.compiled.arguments(self.learner)
        received = ca.vertcat(epg.inputs, rule.inputs)
        sent = ca.vertcat(rule.state, self.population.system.signals_of(*epg).payoffs)
        both_ends = function("ends", self.model.symbols, [received, sent])

        # The shares need not sum to 1, since only the two ends of each wire are compared.
        shape = (_WIRING_TEST_POINTS, self.compiled.system.nstates)
        states = np.random.default_rng(0).uniform(0.1, 0.3, shape)
        states[:, self.x.stop - 1] = 0.9
        arrived, left = self.compiled.call(both_ends, states)
        return bool(np.allclose(arrived, left, rtol=_WIRING_RTOL, atol=0, equal_nan=True))

    @property
    def changes_with_time(self) -> bool:
        """Whether the equations depend on t.

        It is False if some code is untraced, since such code is passed t whether or not it uses it.
        """
        return depends_on_time(self.compiled) and not self.model.numeric

    def require_direct(self, purpose: str) -> None:
        """Raise NotApplicableError unless the loop `is_direct`, saying that `purpose` needs it."""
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


def _shifted(ranges: Sequence[slice], offset: int) -> list[slice]:
    return [slice(places.start + offset, places.stop + offset) for places in ranges]
