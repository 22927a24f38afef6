"""The epidemic population game as one python-control block."""

from __future__ import annotations

from collections.abc import Sequence

import casadi as ca
import numpy as np

from epgcontrol.games.base import GameContract, as_game
from epgcontrol.loop.halves import (
    EpidemicBlock,
    MechanismBlock,
    Signals,
    fault_of_shares,
    saturation_of,
)
from epgcontrol.loop.observer import Observer
from epgcontrol.mechanisms.base import Mechanism
from epgcontrol.support.aliases import Array, Params, PerStrategy, StateLike
from epgcontrol.support.errors import NotApplicableError
from epgcontrol.support.text import show
from epgcontrol.support.validation import as_flag, as_instance, refuse_shared_names, refuse_unknown
from epgcontrol.symbolic.expressions.building import split, stack
from epgcontrol.symbolic.systems.block import Block
from epgcontrol.symbolic.systems.model import Equations
from epgcontrol.symbolic.systems.modelled import Saturation
from epgcontrol.symbolic.tracing.entry_points import interruptible


class EPG(Block):
    """The epidemic and the planner as one block: x[i] → p[i], r[i], I, R, B, q, spend.

    B = β'x, p = r − c̃(I) and spend = r'x. The states are the epidemic's, then the mechanism's.
    The `params` are the epidemic's, ``betas``, the cost's and the mechanism's. Overriding any but
    the mechanism's changes the true game, and not the planner's model of it.

    Another epidemic's compartments and inputs stand in the place of I, R and B. With groups, each
    signal carries its group's name, and ``I`` and ``spend`` are means over everybody.

    Parameters
    ----------
    game : Game or Groups
        The true game.
    mechanism : Mechanism
        Such as a `PassivityMechanism` or a `CustomMechanism`.
    observer : Observer, optional
        With one, the mechanism sees only the reported cases and the shares. The observer's states
        follow the mechanism's, ``reported`` is the last output, and ``reporting`` is a parameter.
    name : str, optional
        The system's name.

    Examples
    --------
    >>> import epgcontrol as epg
    >>> game = epg.Game(epg.SIRS(0.1, 0.005), betas=[0.15, 0.19], cost=[0.2, 0])
    >>> epg.EPG(game, epg.ConstantReward([0.2, 0])).output_labels
    ['p[0]', 'p[1]', 'r[0]', 'r[1]', 'I', 'R', 'B', 'spend']
    """

    @interruptible
    def __init__(
        self,
        game: GameContract,
        mechanism: Mechanism,
        *,
        observer: Observer | None = None,
        name: str = "epg",
    ) -> None:
        self.game = as_game(game)
        as_instance("mechanism", mechanism, Mechanism, "one such as PassivityMechanism(...)")
        self.mechanism = mechanism.for_game(game)
        self.observer = None if observer is None else _fitting(observer, game)
        population = self.population = self._population()
        planner = self.planner = MechanismBlock(game, self.mechanism, self.observer)
        compartments, memory = population.state_labels, planner.state_labels
        refuse_shared_names(
            "parameter", {"the game": population.params, "the mechanism": planner.params}
        )
        people, shown = game.populations, population.shown_labels
        reserved = [
            "x",
            "p",
            "r",
            "w",
            "forcing",
            *population.spend_labels,
            *population.count_labels,
        ]
        refuse_shared_names(
            "signal", {"the loop": reserved, "the epidemic": shown, "the mechanism": memory}
        )
        self.positive_states, self.entry_labels = population.positive_states, game.labels
        self.groups = population.groups
        self.optional_states = [len(compartments) + index for index in planner.optional_states]
        self.copied_starts = {
            len(compartments) + index: name for index, name in planner.copied_starts.items()
        }
        self.tolerance_factors = np.r_[np.ones(len(compartments)), planner.tolerance_factors]
        self.user_code = population.user_code + planner.user_code
        self.game_code = population.game_code + planner.game_code
        super().__init__(
            name,
            inputs=people.signals("x"),
            outputs=[
                *people.signals("p"),
                *people.signals("r"),
                *shown,
                *memory,
                *population.spend_labels,
                *population.count_labels,
            ],
            states=[*compartments, *memory],
            params={**population.params, **planner.params},
        )

    def _population(self, forcing: bool = False, incidence: bool = False) -> EpidemicBlock:
        reporting = self.observer.reporting if self.observer else None
        return EpidemicBlock(self.game, forcing, incidence, reporting)

    def storage(self, state: StateLike, input: PerStrategy, params: Params | None = None) -> float:
        """Return 𝒮 at `state`, a vector or a mapping by name, and the shares `input`."""
        return self.storage_value(state, input, params)

    def split(
        self, measured: Sequence[str] = (), forcing: bool = False, *, incidence: bool = False
    ) -> tuple[EpidemicBlock, MechanismBlock]:
        """Return the epidemic and the mechanism as two blocks, to put others between them.

        The epidemic takes x[i] and r[i], and gives p[i], its compartments, B and spend.
        The mechanism takes the compartments and x[i], and gives r[i] and its states. With an
        observer, the epidemic gives ``reported`` too, which the mechanism takes in the place of the
        compartments.

        Parameters
        ----------
        measured : sequence of str, optional
            Compartments, ``"reported"`` or ``"x"``, that reach the mechanism through a block of
            yours. Its input ``I`` is then called ``I_measured``, and so on. With groups, ``"I"``
            stands for every group's.
        forcing : bool, optional
            Give the epidemic one more input, ``forcing``, so that B = (1 + forcing) β'x.
        incidence : bool, optional
            Give the epidemic one more output, ``incidence``: the new infections per person per day.
            With groups, each has its own.
        """
        names = [measured] if isinstance(measured, str) else list(measured)
        families = ["reported"] if self.observer else list(self.game.epidemic.overall_weights)
        known = [
            *self.planner.data_labels,
            *families,
            "x",
            *self.game.populations.signal_per_group("x"),
        ]
        refuse_unknown("signal in measured:", names, dict.fromkeys(known))
        halves = (
            self._population(as_flag("forcing", forcing), as_flag("incidence", incidence)),
            MechanismBlock(self.game, self.mechanism, self.observer, names),
        )
        for half in halves:
            half.params.update(half.resolve(self.params)[0])
        return halves

    def _halves(self, state: ca.SX) -> list[ca.SX]:
        return split(state, [self.population.nstates, self.planner.nstates])

    def _data_of(self, y: ca.SX, x: ca.SX, params: Params) -> ca.SX:
        """What the planner gets to see. No reward enters it."""
        if not self.observer:
            return y
        return self.population.signals_of(y, ca.vertcat(x, 0 * x), params).counts

    def signals_of(self, state: ca.SX, inputs: ca.SX, params: Params) -> Signals:
        y, memory = self._halves(state)
        q, _ = self.planner.split_state(memory)
        rewards = self.mechanism.reward_of(
            self.planner.perceived_state_of(memory, y), inputs, q, params
        )
        return self.population.signals_of(y, ca.vertcat(inputs, rewards), params)

    def equations(self, state: ca.SX, inputs: ca.SX, params: Params) -> Equations:
        y, q = self._halves(state)
        data = self._data_of(y, inputs, params)
        planner = self.planner.equations(q, ca.vertcat(data, inputs), params)
        rewards = planner.outputs[: self.game.strategies]
        signals = self.population.signals_of(y, ca.vertcat(inputs, rewards), params)
        outputs = [
            signals.payoffs,
            rewards,
            signals.epidemic_outputs,
            q,
            signals.spends,
            signals.counts,
        ]
        return Equations(ca.vertcat(signals.rates, planner.rates), stack(outputs), planner.guards)

    def storage_of(self, state: ca.SX, inputs: ca.SX, params: Params) -> ca.SX:
        if self.observer:
            raise NotApplicableError(
                "behind an observer the mechanism has no storage, and the loop no V."
            )
        y, q = self._halves(state)
        return self.mechanism.storage_of(y, inputs, q, params)

    def checked_params(self, params: Params) -> Params:
        return {**self.population.resolve(params)[0], **self.planner.resolve(params)[0]}

    def checked_state(self, state: Array, params: Params) -> Array:
        self.population.checked_state(state[: self.population.nstates], params)
        self.planner.checked_state(state[self.population.nstates :], params)
        return state

    def saturation(self, params: Params) -> Saturation | None:
        return saturation_of(self, self.population.nstates, self.mechanism, params)

    def checked_input(self, inputs: Array) -> Array:
        return self.game.populations.as_shares("input", inputs)

    def input_fault(self, inputs: Array) -> str:
        return fault_of_shares(self.game, inputs)

    def read_input(self, state: StateLike, inputs: PerStrategy) -> Array:
        return super().read_input(
            state, self.game.per_strategy("input", inputs) if self.groups else inputs
        )

    def state_scales(self, params: Params) -> Array:
        halves = (self.population, self.planner)
        return np.concatenate([half.state_scales(params) for half in halves])

    def project_onto_domain(self, states: Array, params: Params) -> None:
        self.population.project_onto_domain(states[:, : self.population.nstates], params)
        self.planner.project_onto_domain(states[:, self.population.nstates :], params)


def _fitting(observer: Observer, game: GameContract) -> Observer:
    as_instance("observer", observer, Observer, "Observer(game, reporting)")
    observer.game.require_shape_of(game, "observer")
    believed, true = ([each.labels for each in g.populations] for g in (observer.game, game))
    if any(
        own != other and set(own) == set(other) for own, other in zip(believed, true, strict=True)
    ):
        raise ValueError(
            f"observer has the strategies in the order {show(believed)}, but game has "
            f"{show(true)}; give the planner's game the same names in the same order."
        )
    return observer
