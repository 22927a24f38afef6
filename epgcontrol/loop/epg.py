"""The epidemic population game as python-control blocks: whole, or split in two."""

from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from epgcontrol.games.game import Game, as_game, checked_betas
from epgcontrol.learning.base import indexed
from epgcontrol.mechanisms.base import Mechanism
from epgcontrol.support.validation import (
    Array,
    as_flag,
    as_instance,
    as_shares,
    refuse_shared_names,
    refuse_unknown,
    show,
)
from epgcontrol.symbolic.expressions.evaluation import split
from epgcontrol.symbolic.solvers.interrupts import interruptible
from epgcontrol.symbolic.systems.block import Block
from epgcontrol.symbolic.systems.model import Equations, Params, Saturation


class EpidemicBlock(Block):
    """The population: from the shares and the rewards to the epidemic, payoffs and spend."""

    def __init__(self, game: Game, forcing: bool = False, name: str = "epidemic") -> None:
        self.game, self._forcing, self._entry_labels = game, forcing, game._labels
        count, epidemic = game.strategies, game.epidemic
        self._positive_states, self._user_code = epidemic._positive, epidemic._user_code
        refuse_shared_names("parameter", {"the epidemic": epidemic.params, "the game": ["betas"]})
        super().__init__(
            name,
            inputs=[*indexed("x", count), *indexed("r", count), *["forcing"] * forcing],
            outputs=[*indexed("p", count), *epidemic.states, "B", "spend"],
            states=list(epidemic.states),
            params={**epidemic.params, "betas": game.betas},
        )

    def _equations(self, state: ca.SX, inputs: ca.SX, params: Params) -> Equations:
        game = self.game
        shares, rewards, forcing = split(inputs, [game.strategies] * 2 + [int(self._forcing)])
        transmission = ca.dot(params["betas"], shares) * (1 + ca.sum1(forcing))
        payoffs = rewards - game._relative_cost(state[game.epidemic._infectious])
        return Equations(
            game.epidemic._rates(state, transmission, params),
            ca.vertcat(payoffs, state, transmission, ca.dot(rewards, shares)),
        )

    def _checked_params(self, params: Params) -> Params:
        betas = checked_betas(self.game._per_strategy("betas", params["betas"]))
        return {**self.game.epidemic._checked_params(params), "betas": betas}

    def _checked_state(self, state: Array, params: Params) -> Array:
        return self.game.epidemic._checked_state(state)

    def _state_scales(self, params: Params) -> Array:
        return np.full(self.nstates, 1e-2)

    def _tidy(self, states: Array, params: Params) -> None:
        np.maximum(states, 0, out=states)


class MechanismBlock(Block):
    """The planner: from what it sees of the epidemic and the shares to the rewards."""

    # The feedback corrects an error in its states.
    _tolerance_factors = 100.0

    def __init__(
        self,
        game: Game,
        mechanism: Mechanism,
        measured: Sequence[str] = (),
        name: str = "mechanism",
    ) -> None:
        self.game, self.mechanism, self._user_code = game, mechanism, mechanism._user_code
        seen = {n: f"{n}_measured" if n in measured else n for n in (*game.epidemic.states, "x")}
        shares = indexed(seen.pop("x"), game.strategies)
        states = list(mechanism._state_labels)
        outputs = [*indexed("r", game.strategies), *states]
        super().__init__(name, [*seen.values(), *shares], outputs, states, mechanism.params)

    def _equations(self, state: ca.SX, inputs: ca.SX, params: Params) -> Equations:
        y, x = split(inputs, [len(self.game.epidemic.states), self.game.strategies])
        law, arguments = self.mechanism, (y, x, state, params)
        outputs = ca.vertcat(law._reward(*arguments), state)
        return Equations(law._rates(*arguments), outputs, law._guards(*arguments))

    def _checked_params(self, params: Params) -> Params:
        return self.mechanism._checked_params(params)

    def _checked_state(self, state: Array, params: Params) -> Array:
        low, high = self.mechanism._limits(params)
        if not all(low <= value <= high for value in state.tolist()):
            raise ValueError(
                f"q = {show(state[0])} is outside q_limits = {show([low, high])}; "
                "start it within them."
            )
        return state

    def _state_scales(self, params: Params) -> Array:
        return np.full(self.nstates, 0.1 * self.mechanism._state_scale(self.game, params))

    def _tidy(self, states: Array, params: Params) -> None:
        if (limits := self.mechanism._limits(params)) != (-np.inf, np.inf):
            np.clip(states, *limits, out=states)

    def _saturation(self, params: Params) -> Saturation | None:
        return _saturation_of(self, params)

    def _is_probe(self, inputs: Array) -> bool:
        epidemic = self.game.epidemic
        return inputs[epidemic._infectious] == 0 or not inputs[len(epidemic.states) :].any()


class EPG(Block):
    """The epidemic and the planner as one block: x[i] → p[i], r[i], I, R, B, q, spend.

    B = β'x, p = r − c̃(I) and spend = r'x. The states are the epidemic's, then the mechanism's.
    The `params` are the epidemic's, ``betas``, and the mechanism's. Overriding one of the first
    two kinds changes the true epidemic, and not the planner's model of it.

    Parameters
    ----------
    game : Game
        The true game.
    mechanism : Mechanism
        Such as a `PassivityMechanism` or a `CustomMechanism`.
    name : str, optional
        The system's name.
    """

    @interruptible
    def __init__(self, game: Game, mechanism: Mechanism, *, name: str = "epg") -> None:
        self.game = as_game(game)
        as_instance("mechanism", mechanism, Mechanism, "one such as PassivityMechanism(...)")
        self.mechanism = mechanism._for_game(game)
        population = self._population = EpidemicBlock(game)
        planner = self._planner = MechanismBlock(game, self.mechanism)
        compartments, memory = population.state_labels, planner.state_labels
        refuse_shared_names(
            "parameter", {"the game": population.params, "the mechanism": planner.params}
        )
        reserved = ["x", "p", "r", "w", "B", "spend", "forcing"]
        refuse_shared_names(
            "signal", {"the loop": reserved, "the epidemic": compartments, "the mechanism": memory}
        )
        self._positive_states, self._entry_labels = population._positive_states, game._labels
        self._tolerance_factors = np.repeat(
            [half._tolerance_factors for half in (population, planner)],
            [len(compartments), len(memory)],
        )
        self._user_code = population._user_code + planner._user_code
        count = game.strategies
        super().__init__(
            name,
            inputs=indexed("x", count),
            outputs=[
                *indexed("p", count),
                *indexed("r", count),
                *compartments,
                "B",
                *memory,
                "spend",
            ],
            states=[*compartments, *memory],
            params={**population.params, **planner.params},
        )

    def storage(self, state: Any, input: ArrayLike, params: Params | None = None) -> float:
        """Return 𝒮 at `state`, a vector or a mapping by name, and the shares `input`."""
        return self._storage_value(state, input, params)

    def split(
        self, measured: Sequence[str] = (), forcing: bool = False
    ) -> tuple[EpidemicBlock, MechanismBlock]:
        """Return the epidemic and the mechanism as two blocks, to put others between them.

        The epidemic takes x[i] and r[i], and gives p[i], its compartments, B and spend.
        The mechanism takes the compartments and x[i], and gives r[i] and its states.

        Parameters
        ----------
        measured : sequence of str, optional
            Compartments, or ``"x"``, that reach the mechanism through a block of yours.
            Its input ``I`` is then called ``I_measured``, and so on.
        forcing : bool, optional
            Give the epidemic one more input, ``forcing``, so that B = (1 + forcing) β'x.
        """
        names = [measured] if isinstance(measured, str) else list(measured)
        refuse_unknown("signal in measured:", names, [*self.game.epidemic.states, "x"])
        halves = (
            EpidemicBlock(self.game, as_flag("forcing", forcing)),
            MechanismBlock(self.game, self.mechanism, names),
        )
        for half in halves:
            half.params.update(half._resolve(self.params)[0])
        return halves

    def _halves(self, state: ca.SX) -> list[ca.SX]:
        return split(state, [self._population.nstates, self._planner.nstates])

    def _equations(self, state: ca.SX, inputs: ca.SX, params: Params) -> Equations:
        (y, q), count = self._halves(state), self.game.strategies
        planner = self._planner._equations(q, ca.vertcat(y, inputs), params)
        rewards = planner.outputs[:count]
        population = self._population._equations(y, ca.vertcat(inputs, rewards), params)
        payoffs, epidemic, spend = split(population.outputs, [count, y.numel() + 1, 1])
        return Equations(
            ca.vertcat(population.rates, planner.rates),
            ca.vertcat(payoffs, rewards, epidemic, q, spend),
            planner.guards,
        )

    def _storage(self, state: ca.SX, inputs: ca.SX, params: Params) -> ca.SX:
        y, q = self._halves(state)
        return self.mechanism._storage(y, inputs, q, params)

    def _checked_params(self, params: Params) -> Params:
        return {**self._population._checked_params(params), **self._planner._checked_params(params)}

    def _checked_state(self, state: Array, params: Params) -> Array:
        self._population._checked_state(state[: self._population.nstates], params)
        self._planner._checked_state(state[self._population.nstates :], params)
        return state

    def _saturation(self, params: Params) -> Saturation | None:
        return _saturation_of(self, params)

    def _checked_input(self, inputs: Array) -> Array:
        return as_shares("input", inputs, self.game.strategies)

    def _state_scales(self, params: Params) -> Array:
        halves = (self._population, self._planner)
        return np.concatenate([half._state_scales(params) for half in halves])

    def _tidy(self, states: Array, params: Params) -> None:
        self._population._tidy(states[:, : self._population.nstates], params)
        self._planner._tidy(states[:, self._population.nstates :], params)


def _saturation_of(block: EPG | MechanismBlock, params: Params) -> Saturation | None:
    low, high = block.mechanism._limits(params)
    if (low, high) == (-np.inf, np.inf):
        return None
    lifted = {**params, "q_limits": (-np.inf, np.inf)}
    return Saturation(block.nstates - 1, low, high, block._packed(lifted))
