"""The epidemic population game as one python-control block."""

from __future__ import annotations

from collections.abc import Sequence

import casadi as ca
import numpy as np

from epgcontrol.games.base import GameContract, as_game
from epgcontrol.games.strategies import is_reordering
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

# The names that a loop gives to signals, besides those for the spend and for counts of cases.
_LOOP_SIGNALS = ("x", "p", "r", "w", "forcing")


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
        self.observer = None if observer is None else _checked_observer(observer, game)
        self.population = self._new_population()
        self.planner = MechanismBlock(game, self.mechanism, self.observer)
        self._check_names()
        self._adopt_traits_of_halves()
        super().__init__(
            name,
            inputs=game.populations.signals("x"),
            outputs=[
                *game.populations.signals("p"),
                *game.populations.signals("r"),
                *self.population.epidemic_labels,
                *self.planner.state_labels,
                *self.population.spend_labels,
                *self.population.count_labels,
            ],
            states=[*self.population.state_labels, *self.planner.state_labels],
            params={**self.population.params, **self.planner.params},
        )

    def _new_population(self, forcing: bool = False, incidence: bool = False) -> EpidemicBlock:
        reporting = None if self.observer is None else self.observer.reporting
        return EpidemicBlock(self.game, forcing=forcing, incidence=incidence, reporting=reporting)

    def _check_names(self) -> None:
        """Raise if two parameters, or two signals, would have the same name."""
        population = self.population
        refuse_shared_names(
            "parameter", {"the game": population.params, "the mechanism": self.planner.params}
        )
        signals_by_owner = {
            "the loop": [*_LOOP_SIGNALS, *population.spend_labels, *population.count_labels],
            "the epidemic": population.epidemic_labels,
            "the mechanism": self.planner.state_labels,
        }
        refuse_shared_names("signal", signals_by_owner)

    def _adopt_traits_of_halves(self) -> None:
        """Set the attributes of `Modelled` from the halves, whose states lie end to end."""
        population = self.population
        planner = self.planner
        offset = population.nstates
        self.entry_labels = population.entry_labels
        self.groups = population.groups
        self.positive_states = population.positive_states
        self.optional_states = [offset + index for index in planner.optional_states]
        self.copied_starts = {offset + index: name for index, name in planner.copied_starts.items()}
        self.tolerance_factors = np.concatenate([np.ones(offset), planner.tolerance_factors])
        self.user_code = population.user_code + planner.user_code
        self.game_code = population.game_code + planner.game_code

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
        refuse_unknown("signal in measured:", names, dict.fromkeys(self._measurable_signals()))
        halves = (
            self._new_population(as_flag("forcing", forcing), as_flag("incidence", incidence)),
            MechanismBlock(self.game, self.mechanism, self.observer, measured=names),
        )
        for half in halves:  # Each starts from this block's parameters as they are now.
            present_params, _ = half.resolve(self.params)
            half.params.update(present_params)
        return halves

    def _measurable_signals(self) -> list[str]:
        """Return the names that `split` accepts in `measured`, such as "I_young" and "I"."""
        data_of_all_groups = list(self.game.epidemic.overall_weights)
        if self.observer is not None:
            data_of_all_groups = ["reported"]
        shares_by_group = self.game.populations.signal_per_group("x")
        return [*self.planner.data_labels, *data_of_all_groups, "x", *shares_by_group]

    # The equations. The block's inputs are the shares.

    def _split_state(self, state: ca.SX) -> list[ca.SX]:
        """Split the state into the compartments y and the planner's state."""
        return split(state, [self.population.nstates, self.planner.nstates])

    def _planner_data_of(self, y: ca.SX, x: ca.SX, params: Params) -> ca.SX:
        """Build what the planner gets to see: the compartments, or the reported cases."""
        if self.observer is None:
            return y
        no_rewards = 0 * x  # The cases do not depend on the rewards.
        return self.population.signals_of(y, ca.vertcat(x, no_rewards), params).counts

    def signals_of(self, state: ca.SX, inputs: ca.SX, params: Params) -> Signals:
        """Build the population's signals under the mechanism's rewards."""
        y, planner_state = self._split_state(state)
        q, _ = self.planner.split_state(planner_state)
        perceived_y = self.planner.perceived_state_of(planner_state, y)
        rewards = self.mechanism.reward_of(perceived_y, inputs, q, params)
        return self.population.signals_of(y, ca.vertcat(inputs, rewards), params)

    def equations(self, state: ca.SX, inputs: ca.SX, params: Params) -> Equations:
        y, planner_state = self._split_state(state)
        data = self._planner_data_of(y, inputs, params)
        planner = self.planner.equations(planner_state, ca.vertcat(data, inputs), params)
        rewards = planner.outputs[: self.game.strategies]
        population = self.population.signals_of(y, ca.vertcat(inputs, rewards), params)
        outputs = [
            population.payoffs,
            rewards,
            population.epidemic_outputs,
            planner_state,
            population.spends,
            population.counts,
        ]
        return Equations(
            ca.vertcat(population.rates, planner.rates), stack(outputs), planner.guards
        )

    def storage_of(self, state: ca.SX, inputs: ca.SX, params: Params) -> ca.SX:
        if self.observer is not None:
            raise NotApplicableError(
                "behind an observer the mechanism has no storage, and the loop no V."
            )
        y, q = self._split_state(state)
        return self.mechanism.storage_of(y, inputs, q, params)

    # The checks and the scales, which are those of the halves.

    def checked_params(self, params: Params) -> Params:
        # Through `resolve`, a half whose values are the same as last time is not checked again.
        population_params, _ = self.population.resolve(params)
        planner_params, _ = self.planner.resolve(params)
        return {**population_params, **planner_params}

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
        if self.groups:
            inputs = self.game.per_strategy("input", inputs)
        return super().read_input(state, inputs)

    def state_scales(self, params: Params) -> Array:
        halves = (self.population, self.planner)
        return np.concatenate([half.state_scales(params) for half in halves])

    def project_onto_domain(self, states: Array, params: Params) -> None:
        self.population.project_onto_domain(states[:, : self.population.nstates], params)
        self.planner.project_onto_domain(states[:, self.population.nstates :], params)


def _checked_observer(observer: Observer, game: GameContract) -> Observer:
    """Return the argument `observer`; raise unless its model has the shape of the true `game`."""
    as_instance("observer", observer, Observer, "Observer(game, reporting)")
    observer.game.require_shape_of(game, "observer")
    believed_labels = [population.labels for population in observer.game.populations]
    true_labels = [population.labels for population in game.populations]
    if any(map(is_reordering, believed_labels, true_labels)):
        raise ValueError(
            f"observer has the strategies in the order {show(believed_labels)}, but game has "
            f"{show(true_labels)}; give the planner's game the same names in the same order."
        )
    return observer
