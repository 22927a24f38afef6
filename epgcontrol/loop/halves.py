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

# A state's *scale* is the size below which its error is judged in absolute, not relative, terms.
# The scale of a compartment.
_COMPARTMENT_SCALE = 1e-2
# The scale of a mechanism's filter.
_FILTER_SCALE = 1e-3
# The scale of a mechanism's other states, as a fraction of their typical size.
_FRACTION_OF_STATE_SCALE = 0.1
# The feedback corrects an error in a mechanism's states, so their tolerance is this much looser.
_MECHANISM_TOLERANCE_FACTOR = 100.0

_NO_LIMITS = (-np.inf, np.inf)


class Signals(NamedTuple):
    """What the population does, as expressions.

    Attributes
    ----------
    rates
        The rates of the compartments.
    payoffs
        Each strategy's reward less its cost.
    u
        The epidemic's inputs.
    epidemic_outputs
        The compartments, their means over any groups, and u.
    spends
        Each group's spend per person, if there are groups, and last that of everybody.
    counts
        The groups' incidence, and then their reported cases. The block may give neither.
    """

    rates: ca.SX
    payoffs: ca.SX
    u: ca.SX
    epidemic_outputs: ca.SX
    spends: ca.SX
    counts: ca.SX


class EpidemicBlock(Block):
    """The population: from the shares and the rewards to the epidemic, payoffs and spend.

    With `forcing`, a last input scales B by 1 + forcing. With `incidence`, it also gives the new
    infections. With a `reporting` fraction, its last outputs are the reported cases.

    `epidemic_labels`, `spend_labels` and `count_labels` name the last three fields of `Signals`.
    """

    def __init__(
        self,
        game: GameContract,
        forcing: bool = False,
        incidence: bool = False,
        reporting: Array | float | None = None,
        name: str = "epidemic",
    ) -> None:
        populations = game.populations
        epidemic = game.epidemic
        if forcing and not (epidemic.transmission or game.is_scalar):
            raise ValueError("forcing = True scales the input B, which this epidemic lacks.")
        self.game = game
        self._has_forcing = forcing
        self._gives_incidence = incidence
        self._gives_reports = reporting is not None

        self.entry_labels = game.labels
        self.groups = game.populations.labels_by_group()
        self.positive_states = epidemic.positive_states
        self.user_code = epidemic.user_code
        self.game_code = game.cost_code + game.user_code

        inputs = [*populations.signals("x"), *populations.signals("r")]
        if forcing:
            inputs.append("forcing")
        self.epidemic_labels = [*epidemic.states, *epidemic.overall_weights, *epidemic.inputs]
        self.spend_labels = [*(f"spend_{group}" for group in populations.groups), "spend"]
        self.count_labels = populations.signal_per_group("incidence") if incidence else []
        reporting_params = {}
        if self._gives_reports:
            self.count_labels += populations.signal_per_group("reported")
            reporting_params["reporting"] = reporting
        refuse_shared_names(
            "parameter", {"the game": game.params, "the observer": reporting_params}
        )
        payoffs = populations.signals("p")
        super().__init__(
            name,
            inputs=inputs,
            outputs=[*payoffs, *self.epidemic_labels, *self.spend_labels, *self.count_labels],
            states=list(epidemic.states),
            params={**game.params, **reporting_params},
        )

    def signals_of(self, state: ca.SX, inputs: ca.SX, params: Params) -> Signals:
        """Build the rates and the outputs, by name."""
        game = self.game
        epidemic = game.epidemic
        forcing_size = 1 if self._has_forcing else 0
        shares, rewards, forcing = split(inputs, [game.strategies, game.strategies, forcing_size])
        u = game.input_of(shares, params)
        if self._has_forcing:
            # The one input of a scalar game is its transmission rate, whatever it is called.
            u[epidemic.transmission or [0]] *= 1 + forcing
        means = [ca.dot(ca.DM(weights), state) for weights in epidemic.overall_weights.values()]
        return Signals(
            rates=epidemic.rates_of(state, u, params),
            payoffs=rewards - game.costs_of(state[epidemic.infectious], params),
            u=u,
            epidemic_outputs=stack([state, *means, u]),
            spends=self._spends_of(shares, rewards),
            counts=self._counts_of(state, u, params),
        )

    def _spends_of(self, shares: ca.SX, rewards: ca.SX) -> ca.SX:
        """Build r'x for each group, and last, if there are groups, the mean by their sizes."""
        populations = self.game.populations
        spends = stack([ca.dot(rewards[group], shares[group]) for group in populations.slices])
        if not populations.groups:
            return spends
        return ca.vertcat(spends, ca.dot(ca.DM(populations.sizes), spends))

    def _counts_of(self, state: ca.SX, u: ca.SX, params: Params) -> ca.SX:
        counts = []
        if self._gives_incidence:
            counts.append(self.game.epidemic.incidence_of(state, u, params))
        if self._gives_reports:
            counts.append(params["reporting"] * self.game.epidemic.incidence_of(state, u, params))
        return stack(counts)

    def equations(self, state: ca.SX, inputs: ca.SX, params: Params) -> Equations:
        signals = self.signals_of(state, inputs, params)
        outputs = [signals.payoffs, signals.epidemic_outputs, signals.spends, signals.counts]
        return Equations(signals.rates, stack(outputs))

    def checked_params(self, params: Params) -> Params:
        if not self._gives_reports:
            return self.game.checked_params(params)
        reporting = as_reporting(self.game, params["reporting"])
        return {**self.game.checked_params(params), "reporting": reporting}

    def checked_state(self, state: Array, params: Params) -> Array:
        return self.game.epidemic.checked_state(state)

    def input_fault(self, inputs: Array) -> str:
        return fault_of_shares(self.game, inputs[: self.game.strategies])

    def state_scales(self, params: Params) -> Array:
        return np.full(self.nstates, _COMPARTMENT_SCALE)

    def input_scales(self, params: Params) -> dict[int, float]:
        reward_inputs = range(self.game.strategies, 2 * self.game.strategies)
        return dict.fromkeys(reward_inputs, self.game.cost_scale)

    def project_onto_domain(self, states: Array, params: Params) -> None:
        np.maximum(states, 0, out=states)


class MechanismBlock(Block):
    """The planner: from its data on the epidemic, and the shares, to the rewards.

    The data are the compartments, or with an `observer` the reported cases; `data_labels` names
    them. The states are q, which holds the mechanism's states and filters, and then the observer's
    estimate. An input that is named in `measured` gets the suffix ``_measured``.
    """

    tolerance_factors: Array

    def __init__(
        self,
        game: GameContract,
        mechanism: Mechanism,
        observer: Observer | None = None,
        measured: Sequence[str] = (),
        name: str = "mechanism",
    ) -> None:
        self.game = game
        self.mechanism = mechanism
        self.observer = observer
        populations = game.populations
        states = [*mechanism.states, *mechanism.filters]
        self._q_size = len(states)
        self._limited_states = slice(len(mechanism.states))

        self.groups = game.populations.labels_by_group()
        self.user_code = mechanism.user_code
        self.game_code = () if mechanism.game is None else mechanism.game.cost_code
        # A start may always leave out the filters, and all of q if it has zero-sum ranges.
        first_optional = 0 if mechanism.zero_sum_ranges else len(mechanism.states)
        self.optional_states = range(first_optional, self._q_size)
        if observer is None:
            self.data_labels = list(game.epidemic.states)
            self.copied_starts = {}
        else:
            self.data_labels = populations.signal_per_group("reported")
            self.copied_starts = dict(enumerate(game.epidemic.states, start=self._q_size))
            self.user_code += observer.user_code
            states += observer.state_labels
        self.tolerance_factors = np.ones(len(states))
        self.tolerance_factors[: self._q_size] = _MECHANISM_TOLERANCE_FACTOR

        inputs = [*self.data_labels, *populations.signals("x")]
        super().__init__(
            name,
            inputs=[_input_label(label, measured, populations.groups) for label in inputs],
            outputs=[*populations.signals("r"), *states],
            states=states,
            params=mechanism.params,
        )

    def split_state(self, state: ca.SX) -> list[ca.SX]:
        """Split the block's state into q and the observer's estimate, which may be empty."""
        return split(state, [self._q_size, self.nstates - self._q_size])

    def perceived_state_of(self, state: ca.SX, data: ca.SX) -> ca.SX:
        """Build the compartments as the mechanism takes them to be: the data, or the estimate."""
        if self.observer is None:
            return data
        _, estimate = self.split_state(state)
        return self.observer.measured_of(estimate)

    def acting_on(self, y: ca.SX, state: ca.SX, inputs: ca.SX, params: Params) -> Equations:
        """Build the block's equations for a mechanism that takes the compartments to be `y`.

        `state` and `inputs` are the block's own. The data in `inputs` reach only the observer.
        """
        q, estimate = self.split_state(state)
        x = inputs[len(self.data_labels) :]
        rates = self.mechanism.rates_of(y, x, q, params)
        if self.observer is not None:
            rates = ca.vertcat(rates, self.observer.equations(estimate, inputs, {}).rates)
        outputs = ca.vertcat(self.mechanism.reward_of(y, x, q, params), state)
        return Equations(rates, outputs, self.mechanism.guards_of(y, x, q, params))

    def equations(self, state: ca.SX, inputs: ca.SX, params: Params) -> Equations:
        y = self.perceived_state_of(state, inputs[: len(self.data_labels)])
        return self.acting_on(y, state, inputs, params)

    def checked_params(self, params: Params) -> Params:
        return self.mechanism.checked_params(reordered_params(self.game.labels, params))

    def checked_state(self, state: Array, params: Params) -> Array:
        low, high = self.mechanism.limits(params)
        if not all(low <= value <= high for value in state[self._limited_states].tolist()):
            raise ValueError(
                f"q = {show(state[0])} is outside q_limits = {show([low, high])}; "
                "start it within them."
            )
        return state

    def state_scales(self, params: Params) -> Array:
        scales = np.full(self._q_size, _FILTER_SCALE)
        typical_size = self.mechanism.state_scale(self.game, params)
        scales[self._limited_states] = _FRACTION_OF_STATE_SCALE * typical_size
        if self.observer is None:
            return scales
        return np.concatenate([scales, self.observer.state_scales({})])

    def project_onto_domain(self, states: Array, params: Params) -> None:
        limits = self.mechanism.limits(params)
        if limits != _NO_LIMITS:
            limited = states[:, self._limited_states]
            np.clip(limited, *limits, out=limited)

    def saturation(self, params: Params) -> Saturation | None:
        return saturation_of(self, 0, self.mechanism, params)

    def input_fault(self, inputs: Array) -> str:
        return fault_of_shares(self.game, inputs[len(self.data_labels) :])

    def is_probe(self, inputs: Array) -> bool:
        # python-control resolves an interconnection by starting with every signal at zero. The
        # compartments and the shares may get their values in different passes.
        if self.observer is None and not inputs[self.game.epidemic.infectious].all():
            return True
        shares = inputs[len(self.data_labels) :]
        return not shares.any()


def _input_label(label: str, measured: Sequence[str], groups: Sequence[str]) -> str:
    """Insert ``_measured`` in a label if `measured` names its signal, with or without its group.

    For example, ``x_young[0]`` becomes ``x_young_measured[0]`` for ``"x"`` and for ``"x_young"``.
    """
    signal, bracket, index = label.partition("[")
    names = {signal, *(signal.removesuffix(f"_{group}") for group in groups)}
    if names.isdisjoint(measured):
        return label
    return f"{signal}_measured{bracket}{index}"


def fault_of_shares(game: GameContract, shares: Array) -> str:
    """Say why a block's input cannot be the shares of the game's strategies; empty if it can."""
    try:
        game.populations.as_shares("x", shares)
    except ValueError as error:
        return f"the input {error}"
    return ""


def saturation_of(
    block: Block, q_index: int, mechanism: Mechanism, params: Params
) -> Saturation | None:
    """Return the limits on q, which is the block's state at `q_index`; None if q has none."""
    low, high = mechanism.limits(params)
    if (low, high) == _NO_LIMITS:
        return None
    return Saturation(q_index, low, high, block.packed({**params, "q_limits": _NO_LIMITS}))
