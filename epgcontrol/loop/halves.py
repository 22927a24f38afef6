"""The two halves of the epidemic population game: the population, and the planner."""

from collections.abc import Sequence
from typing import NamedTuple

import casadi as ca
import numpy as np

from epgcontrol.games.game import Game
from epgcontrol.mechanisms.base import Mechanism
from epgcontrol.support.aliases import Array, Params
from epgcontrol.support.labelled import indexed
from epgcontrol.support.validation import all_matched, show
from epgcontrol.symbolic.expressions.evaluation import split
from epgcontrol.symbolic.systems.block import Block
from epgcontrol.symbolic.systems.model import Equations, Saturation


class Signals(NamedTuple):
    """What the population does, as expressions. `u` is the epidemic's input."""

    rates: ca.SX
    payoffs: ca.SX
    u: ca.SX
    spend: ca.SX


class EpidemicBlock(Block):
    """The population: from the shares and the rewards to the epidemic, payoffs and spend."""

    def __init__(self, game: Game, forcing: bool = False, name: str = "epidemic") -> None:
        self.game, self._forcing, self.entry_labels = game, forcing, game.labels
        count, epidemic = game.strategies, game.epidemic
        self.positive_states, self.user_code = epidemic.positive_states, epidemic.user_code
        super().__init__(
            name,
            inputs=[*indexed("x", count), *indexed("r", count), *["forcing"] * forcing],
            outputs=[*indexed("p", count), *epidemic.states, "B", "spend"],
            states=list(epidemic.states),
            params=game.params,
        )

    def signals_of(self, state: ca.SX, inputs: ca.SX, params: Params) -> Signals:
        game = self.game
        shares, rewards, forcing = split(inputs, [game.strategies] * 2 + [int(self._forcing)])
        u = game.input_of(shares, params) * (1 + ca.sum1(forcing))
        payoffs = rewards - game.costs_of(state[game.epidemic.infectious], params)
        return Signals(
            game.epidemic.rates_of(state, u, params), payoffs, u, ca.dot(rewards, shares)
        )

    def equations(self, state: ca.SX, inputs: ca.SX, params: Params) -> Equations:
        rates, payoffs, u, spend = self.signals_of(state, inputs, params)
        return Equations(rates, ca.vertcat(payoffs, state, u, spend))

    def checked_params(self, params: Params) -> Params:
        return self.game.checked_params(params)

    def checked_state(self, state: Array, params: Params) -> Array:
        return self.game.epidemic.checked_state(state)

    def state_scales(self, params: Params) -> Array:
        return np.full(self.nstates, 1e-2)

    def tidy(self, states: Array, params: Params) -> None:
        np.maximum(states, 0, out=states)


class MechanismBlock(Block):
    """The planner: from what it sees of the epidemic and the shares to the rewards."""

    # The feedback corrects an error in its states.
    tolerance_factors = 100.0

    def __init__(
        self,
        game: Game,
        mechanism: Mechanism,
        measured: Sequence[str] = (),
        name: str = "mechanism",
    ) -> None:
        self.game, self.mechanism, self.user_code = game, mechanism, mechanism.user_code
        seen = {n: f"{n}_measured" if n in measured else n for n in (*game.epidemic.states, "x")}
        shares = indexed(seen.pop("x"), game.strategies)
        states = list(mechanism.states)
        outputs = [*indexed("r", game.strategies), *states]
        super().__init__(name, [*seen.values(), *shares], outputs, states, mechanism.params)

    def equations(self, state: ca.SX, inputs: ca.SX, params: Params) -> Equations:
        y, x = split(inputs, [len(self.game.epidemic.states), self.game.strategies])
        law, arguments = self.mechanism, (y, x, state, params)
        outputs = ca.vertcat(law.reward_of(*arguments), state)
        return Equations(law.rates_of(*arguments), outputs, law.guards_of(*arguments))

    def checked_params(self, params: Params) -> Params:
        return self.mechanism.checked_params(all_matched(self.game.labels, params))

    def checked_state(self, state: Array, params: Params) -> Array:
        low, high = self.mechanism.limits(params)
        if not all(low <= value <= high for value in state.tolist()):
            raise ValueError(
                f"q = {show(state[0])} is outside q_limits = {show([low, high])}; "
                "start it within them."
            )
        return state

    def state_scales(self, params: Params) -> Array:
        return np.full(self.nstates, 0.1 * self.mechanism.state_scale(self.game, params))

    def tidy(self, states: Array, params: Params) -> None:
        if (limits := self.mechanism.limits(params)) != (-np.inf, np.inf):
            np.clip(states, *limits, out=states)

    def saturation(self, params: Params) -> Saturation | None:
        return saturation_of(self, self.mechanism, params)

    def is_probe(self, inputs: Array) -> bool:
        epidemic = self.game.epidemic
        return inputs[epidemic.infectious] == 0 or not inputs[len(epidemic.states) :].any()


def saturation_of(block: Block, mechanism: Mechanism, params: Params) -> Saturation | None:
    low, high = mechanism.limits(params)
    if (low, high) == (-np.inf, np.inf):
        return None
    lifted = {**params, "q_limits": (-np.inf, np.inf)}
    return Saturation(block.nstates - 1, low, high, block.packed(lifted))
