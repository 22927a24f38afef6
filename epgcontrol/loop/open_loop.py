"""The population and its learning rule as a plant, whose inputs are the rewards."""

from __future__ import annotations

import control as ct
import numpy as np

from epgcontrol.games.base import GameContract
from epgcontrol.learning.custom import LearningRule
from epgcontrol.loop.halves import EpidemicBlock, MechanismBlock
from epgcontrol.support.aliases import Array, System
from epgcontrol.symbolic.systems.interconnection import Interconnection

# Reported cases are summed in this unit. A small unit keeps the sum accurate while cases are few.
CASE_COUNT_UNIT = 1e-6

# The places of the first two blocks in the interconnection. The second is unused without a planner.
_POPULATION = 0
_PLANNER = 1


def open_loop(
    game: GameContract,
    rule: LearningRule,
    planner: MechanismBlock | None = None,
    reporting: Array | float | None = None,
) -> ct.InterconnectedSystem:
    """Return the population in feedback with its rule, with the rewards r[i] as inputs.

    A `planner` runs alongside, on further inputs ``seen_…``; its rewards go nowhere. With a
    `reporting` fraction, the last states sum each group's reported cases, in `CASE_COUNT_UNIT`.
    """
    population = EpidemicBlock(game, reporting=reporting)
    rewards = game.populations.signals("r")
    shares = game.populations.signals("x")
    reports = population.count_labels
    planner_inputs = [] if planner is None else planner.input_labels
    planner_states = [] if planner is None else planner.state_labels

    # A signal is a pair: the place of its block, and its index or label there.
    blocks: list[System] = [population, rule] if planner is None else [population, planner, rule]
    rule_place = len(blocks) - 1
    strategies = range(game.strategies)
    connections: list[list[tuple[int, int | str]]] = []  # Each is a destination, then a source.
    connections += [[(_POPULATION, i), (rule_place, i)] for i in strategies]  # The shares.
    connections += [[(rule_place, i), (_POPULATION, i)] for i in strategies]  # The payoffs.
    if reports:
        counter_place = len(blocks)
        blocks.append(_case_counter(len(reports)))
        for i, label in enumerate(reports):
            connections.append([(counter_place, i), (_POPULATION, label)])

    # The population's rewards follow its shares, and the planner's states follow its rewards.
    reward_inputs = [(_POPULATION, game.strategies + i) for i in strategies]
    planner_state_outputs = [(_PLANNER, game.strategies + i) for i in range(len(planner_states))]
    return Interconnection(
        blocks,
        connections=connections,
        inplist=[*reward_inputs, *((_PLANNER, i) for i in range(len(planner_inputs)))],
        inputs=[*rewards, *(f"seen_{label}" for label in planner_inputs)],
        outlist=[
            *((_POPULATION, i) for i in range(population.noutputs)),
            *((_POPULATION, label) for label in rewards),
            *planner_state_outputs,
            *((rule_place, i) for i in strategies),
        ],
        outputs=[*population.output_labels, *rewards, *planner_states, *shares],
        states=[
            *population.state_labels,
            *planner_states,
            *shares,
            *(f"all_{label}" for label in reports),
        ],
        name="population",
        warn_duplicate=False,
    )


def _case_counter(size: int) -> ct.StateSpace:
    """Return a bank of integrators, whose states are in `CASE_COUNT_UNIT`."""
    identity = np.eye(size)
    no_decay = np.zeros((size, size))
    return ct.ss(
        no_decay, identity / CASE_COUNT_UNIT, identity, 0, dt=0, remove_useless_states=False
    )
