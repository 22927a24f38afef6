"""The two halves of the epidemic population game: the population, and the planner."""

from collections.abc import Sequence
from typing import NamedTuple

import casadi as ca
import numpy as np

from epgcontrol.games.base import GameContract
from epgcontrol.loop.observer import Observer, as_reporting
from epgcontrol.mechanisms.base import Mechanism
from epgcontrol.support.aliases import Array, Params
from epgcontrol.support.text import show
from epgcontrol.support.validation import refuse_shared_names, reordered_params
from epgcontrol.symbolic.expressions.building import split, stack
from epgcontrol.symbolic.systems.block import Block
from epgcontrol.symbolic.systems.model import Equations
from epgcontrol.symbolic.systems.modelled import Saturation


class Signals(NamedTuple):
    """What the population does, as expressions.

    `u` is the epidemic's input, and `shown` the outputs that describe the epidemic. `spends` has
    each group's spend per person, if there are groups, and last that of everybody. `counts` are the
    incidence and the reported cases, if the block gives those.
    """

    rates: ca.SX
    payoffs: ca.SX
    u: ca.SX
    epidemic_outputs: ca.SX
    spends: ca.SX
    counts: ca.SX


class EpidemicBlock(Block):
    """The population: from the shares and the rewards to the epidemic, payoffs and spend.

    With a `reporting` fraction, its last outputs are the reported cases.
    """

    def __init__(
        self,
        game: GameContract,
        forcing: bool = False,
        incidence: bool = False,
        reporting: Array | float | None = None,
        name: str = "epidemic",
    ) -> None:
        self.game, self._forcing, self.entry_labels = game, forcing, game.labels
        people, epidemic = game.populations, game.epidemic
        if forcing and not (epidemic.transmission or game.is_scalar):
            raise ValueError("forcing = True scales the input B, which this epidemic lacks.")
        self.positive_states, self.user_code = epidemic.positive_states, epidemic.user_code
        self.game_code = game.cost_code + game.user_code
        self.groups = {each.group: each.labels for each in people if each.group}
        self.shown_labels = [*epidemic.states, *epidemic.overall_weights, *epidemic.inputs]
        self.spend_labels = [*(f"spend_{group}" for group in people.groups), "spend"]
        self._incidence, self._reports = incidence, reporting is not None
        self.count_labels = people.signal_per_group("incidence") * incidence
        self.count_labels += people.signal_per_group("reported") * self._reports
        own = {"reporting": reporting} if self._reports else {}
        refuse_shared_names("parameter", {"the game": game.params, "the observer": own})
        super().__init__(
            name,
            inputs=[*people.signals("x"), *people.signals("r"), *["forcing"] * forcing],
            outputs=[
                *people.signals("p"),
                *self.shown_labels,
                *self.spend_labels,
                *self.count_labels,
            ],
            states=list(epidemic.states),
            params={**game.params, **own},
        )

    def signals_of(self, state: ca.SX, inputs: ca.SX, params: Params) -> Signals:
        game, epidemic, people = self.game, self.game.epidemic, self.game.populations
        shares, rewards, forcing = split(inputs, [game.strategies] * 2 + [int(self._forcing)])
        u = game.input_of(shares, params)
        u[epidemic.transmission or [0]] *= 1 + ca.sum1(forcing)
        overall = [ca.dot(ca.DM(weights), state) for weights in epidemic.overall_weights.values()]
        spends = stack([ca.dot(rewards[own], shares[own]) for own in people.slices])
        counts = [epidemic.incidence_of(state, u, params)] * self._incidence
        if self._reports:
            counts.append(params["reporting"] * epidemic.incidence_of(state, u, params))
        return Signals(
            epidemic.rates_of(state, u, params),
            rewards - game.costs_of(state[epidemic.infectious], params),
            u,
            stack([state, *overall, u]),
            ca.vertcat(spends, ca.dot(ca.DM(people.sizes), spends)) if people.groups else spends,
            stack(counts),
        )

    def equations(self, state: ca.SX, inputs: ca.SX, params: Params) -> Equations:
        signals = self.signals_of(state, inputs, params)
        outputs = ca.vertcat(
            signals.payoffs, signals.epidemic_outputs, signals.spends, signals.counts
        )
        return Equations(signals.rates, outputs)

    def checked_params(self, params: Params) -> Params:
        own = {"reporting": as_reporting(self.game, params["reporting"])} if self._reports else {}
        return {**self.game.checked_params(params), **own}

    def checked_state(self, state: Array, params: Params) -> Array:
        return self.game.epidemic.checked_state(state)

    def input_fault(self, inputs: Array) -> str:
        return fault_of_shares(self.game, inputs[: self.game.strategies])

    def state_scales(self, params: Params) -> Array:
        return np.full(self.nstates, 1e-2)

    def input_scales(self, params: Params) -> dict[int, float]:
        rewards = range(self.game.strategies, 2 * self.game.strategies)
        return dict.fromkeys(rewards, self.game.cost_scale)

    def project_onto_domain(self, states: Array, params: Params) -> None:
        np.maximum(states, 0, out=states)


class MechanismBlock(Block):
    """The planner: from what it sees of the epidemic and the shares to the rewards.

    It sees the compartments, or with an `observer` the reported cases. Its states are the
    mechanism's, the mechanism's filters, and the observer's.
    """

    def __init__(
        self,
        game: GameContract,
        mechanism: Mechanism,
        observer: Observer | None = None,
        measured: Sequence[str] = (),
        name: str = "mechanism",
    ) -> None:
        self.game, self.mechanism, self.observer = game, mechanism, observer
        people, own = game.populations, [*mechanism.states, *mechanism.filters]
        states = own + (observer.state_labels if observer else [])
        self.user_code = mechanism.user_code + (observer.user_code if observer else ())
        self.game_code = mechanism.game.cost_code if mechanism.game else ()
        self.optional_states = range(0 if mechanism.neutral else len(mechanism.states), len(own))
        self.copied_starts = dict(enumerate(game.epidemic.states, len(own))) if observer else {}
        self.groups = {each.group: each.labels for each in people if each.group}
        self._limited, self._own = slice(len(mechanism.states)), len(own)
        # The feedback corrects an error in the mechanism's own states.
        self.tolerance_factors = np.where(np.arange(len(states)) < len(own), 100.0, 1.0)

        def seen(label: str) -> str:
            family, bracket, index = label.partition("[")
            names = {family, *(family.removesuffix(f"_{group}") for group in people.groups)}
            return f"{family}_measured{bracket}{index}" if names & set(measured) else label

        self.data_labels = (
            people.signal_per_group("reported") if observer else list(game.epidemic.states)
        )
        inputs = list(map(seen, [*self.data_labels, *people.signals("x")]))
        super().__init__(name, inputs, [*people.signals("r"), *states], states, mechanism.params)

    def split_state(self, state: ca.SX) -> list[ca.SX]:
        """The mechanism's q, and the observer's estimate."""
        return split(state, [self._own, self.nstates - self._own])

    def perceived_state_of(self, state: ca.SX, data: ca.SX) -> ca.SX:
        """The compartments as the mechanism takes them to be."""
        return self.observer.measured_of(self.split_state(state)[1]) if self.observer else data

    def acting_on(self, y: ca.SX, state: ca.SX, inputs: ca.SX, params: Params) -> Equations:
        """The equations, if the mechanism takes the compartments to be `y`."""
        q, estimate = self.split_state(state)
        law, arguments = self.mechanism, (y, inputs[len(self.data_labels) :], q, params)
        of_estimate = (
            self.observer.equations(estimate, inputs, {}).rates if self.observer else estimate
        )
        return Equations(
            ca.vertcat(law.rates_of(*arguments), of_estimate),
            ca.vertcat(law.reward_of(*arguments), state),
            law.guards_of(*arguments),
        )

    def equations(self, state: ca.SX, inputs: ca.SX, params: Params) -> Equations:
        y = self.perceived_state_of(state, inputs[: len(self.data_labels)])
        return self.acting_on(y, state, inputs, params)

    def checked_params(self, params: Params) -> Params:
        return self.mechanism.checked_params(reordered_params(self.game.labels, params))

    def checked_state(self, state: Array, params: Params) -> Array:
        low, high = self.mechanism.limits(params)
        if not all(low <= value <= high for value in state[self._limited].tolist()):
            raise ValueError(
                f"q = {show(state[0])} is outside q_limits = {show([low, high])}; "
                "start it within them."
            )
        return state

    def state_scales(self, params: Params) -> Array:
        scales = np.full(self._own, 1e-3)
        scales[self._limited] = 0.1 * self.mechanism.state_scale(self.game, params)
        return np.r_[scales, self.observer.state_scales({})] if self.observer else scales

    def project_onto_domain(self, states: Array, params: Params) -> None:
        if (limits := self.mechanism.limits(params)) != (-np.inf, np.inf):
            np.clip(states[:, self._limited], *limits, out=states[:, self._limited])

    def saturation(self, params: Params) -> Saturation | None:
        return saturation_of(self, 0, self.mechanism, params)

    def input_fault(self, inputs: Array) -> str:
        return fault_of_shares(self.game, inputs[len(self.data_labels) :])

    def is_probe(self, inputs: Array) -> bool:
        blind = not self.observer and not inputs[self.game.epidemic.infectious].all()
        return blind or not inputs[len(self.data_labels) :].any()


def fault_of_shares(game: GameContract, shares: Array) -> str:
    """Why a block's input cannot be the shares of the game's strategies; empty if it can."""
    try:
        game.populations.as_shares("x", shares)
    except ValueError as error:
        return f"the input {error}"
    return ""


def saturation_of(block: Block, q: int, mechanism: Mechanism, params: Params) -> Saturation | None:
    low, high = mechanism.limits(params)
    if (low, high) == (-np.inf, np.inf):
        return None
    return Saturation(q, low, high, block.packed({**params, "q_limits": (-np.inf, np.inf)}))
