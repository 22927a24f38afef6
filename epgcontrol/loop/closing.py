"""Close the feedback loop between a game block and a learning rule."""

from __future__ import annotations

from collections.abc import Mapping

import control as ct
import numpy as np

from epgcontrol.games.base import GameContract
from epgcontrol.learning.custom import LearningRule
from epgcontrol.learning.grouped import GroupedRule
from epgcontrol.loop.halves import EpidemicBlock, MechanismBlock
from epgcontrol.loop.parts import LoopParts
from epgcontrol.support.aliases import Array, Numbers, StateLike, System
from epgcontrol.support.labelled import indexed_labels, indices_by_name
from epgcontrol.support.matching import in_order_of, labels_of
from epgcontrol.support.populations import Population, Populations, suffixed
from epgcontrol.support.text import show
from epgcontrol.support.validation import as_instance, refuse_shared_names
from epgcontrol.symbolic.systems.interconnection import Interconnection

# So small a unit keeps a count accurate in a trough.
CASE_COUNT_UNIT = 1e-6


def closed_loop(
    game_block: System, rule: LearningRule | Mapping[str, LearningRule], *, name: str = "loop"
) -> ct.InterconnectedSystem:
    """Feed the payoffs of `game_block` to `rule`, and the shares back.

    Parameters
    ----------
    game_block : EPG or control.NonlinearIOSystem
        Any system with inputs x[i] and outputs p[i], such as the halves of `EPG.split` joined
        with a delay.
    rule : LearningRule or mapping
        Such as ``PBR(Logit(1.0), strategies=2)``. With groups, one for all, or one for each
        group's name. A group's parameters then carry its name, as ``mu_young`` does.
    name : str, optional
        The system's name.

    Returns
    -------
    control.InterconnectedSystem
        Its states are those of `game_block`, then x[i], and so are its outputs. Its inputs are
        w[i], which are added to the payoffs, then any other inputs of `game_block`.
        `control.linearize` is exact on it.

    Examples
    --------
    >>> import epgcontrol as epg
    >>> game = epg.Game(epg.SIRS(0.1, 0.005), betas=[0.15, 0.19], cost=[0.2, 0])
    >>> law = epg.PassivityMechanism(game, 0.17, r_bar=[0.2, 0], kappa=1, upsilon=3)
    >>> loop = epg.closed_loop(epg.EPG(game, law), epg.PBR(epg.Logit(1), strategies=2))
    >>> loop.state_labels
    ['I', 'R', 'q', 'x[0]', 'x[1]']
    """
    as_instance("game_block", game_block, ct.NonlinearIOSystem, "EPG(game, mechanism)")
    learner = _rule_for(game_block, rule)
    shares, payoffs, count = learner.output_labels, learner.input_labels, learner.strategies
    refuse_shared_names("parameter", {"game_block": game_block.params, "rule": learner.params})
    refuse_shared_names("state", {"game_block": game_block.state_labels, "rule": shares})
    further = [label for label in game_block.input_labels if label not in shares]
    shown = [label for label in game_block.output_labels if label not in shares]
    loop = Interconnection(
        [game_block, learner],
        inputs=[*learner.populations.signals("w"), *further],
        outputs=[*shown, *shares],
        states=[*game_block.state_labels, *shares],
        name=name,
        warn_duplicate=False,
    )
    # The maps are filled in directly: python-control's parser is slow for many strategies.
    rule_input, rule_output = game_block.ninputs, game_block.noutputs
    for i, (share, payoff) in enumerate(zip(shares, payoffs, strict=True)):
        loop.connect_map[game_block.find_input(share), rule_output + i] = 1
        loop.connect_map[rule_input + i, game_block.find_output(payoff)] = 1
        loop.input_map[rule_input + i, i] = 1
        loop.output_map[len(shown) + i, rule_output + i] = 1
    for i, label in enumerate(further):
        loop.input_map[game_block.find_input(label), count + i] = 1
    for i, label in enumerate(shown):
        loop.output_map[i, game_block.find_output(label)] = 1
    return loop


def _rule_for(game_block: System, rule: Numbers) -> LearningRule:
    """One block for all the groups that the game block's signals name, checked against those."""
    inputs, outputs = map(indices_by_name, (game_block.input_labels, game_block.output_labels))
    groups = (
        []
        if "p" in outputs
        else [name[2:] for name in outputs if name.startswith("p_") and f"x{name[1:]}[0]" in inputs]
    )
    example, rules = "one such as PBR(Logit(1.0), strategies=2)", [rule]
    if groups and not getattr(rule, "groups", None):
        rules = in_order_of(groups, "rule", rule) if labels_of(rule) else [rule] * len(groups)
        rules = [
            as_instance(f"rule[{g!r}]", r, LearningRule, example)
            for g, r in zip(groups, rules, strict=True)
        ]
        people = Populations(
            Population(g, r.strategies) for g, r in zip(groups, rules, strict=True)
        )
        rule = GroupedRule(people, rules)
    for each in as_instance("rule", rule, LearningRule, example).populations:
        share, payoff = (suffixed(family, each.group) for family in "xp")
        shares = [label for label in game_block.input_labels if label.startswith(f"{share}[")]
        payoffs = [label for label in game_block.output_labels if label.startswith(f"{payoff}[")]
        if {*shares, *payoffs} != {
            *indexed_labels(share, each.strategies),
            *indexed_labels(payoff, each.strategies),
        }:
            raise ValueError(
                f"rule has strategies = {each.strategies}, but game_block has the inputs "
                f"{show(shares)} and the outputs {show(payoffs)}; it needs one {share}[i] and one "
                f"{payoff}[i] for each strategy."
            )
    return rule


def in_standard_wiring(loop: LoopParts, state: StateLike, purpose: str) -> tuple[LoopParts, Array]:
    """Return a direct loop, however it was wired, and a state of it, as `closed_loop` has them."""
    loop.require_direct(purpose)
    start = loop.read(state, "initial_state")
    rebuilt = LoopParts.of(closed_loop(loop.population.system, loop.rule), loop.params)
    return rebuilt, np.concatenate([start[loop.y], start[loop.memory], start[loop.x]])


def open_loop(
    game: GameContract,
    rule: LearningRule,
    planner: MechanismBlock | None = None,
    reporting: Array | float | None = None,
) -> ct.InterconnectedSystem:
    """Return the population and its rule, with the rewards r[i] as inputs.

    A `planner` runs alongside, on further inputs; its own rewards go nowhere. With a `reporting`
    fraction, the last states add up each group's reported cases, in units of `CASE_COUNT_UNIT`.
    """
    population, count = EpidemicBlock(game, reporting=reporting), game.strategies
    rewards, shares = map(game.populations.signals, "rx")
    blocks = [population, planner, rule] if planner else [population, rule]
    learner, memory = len(blocks) - 1, planner.state_labels if planner else []
    seen, reports = planner.input_labels if planner else [], population.count_labels
    if reports:
        each = np.eye(len(reports))
        blocks.append(
            ct.ss(0 * each, each / CASE_COUNT_UNIT, each, 0, dt=0, remove_useless_states=False)
        )
    return Interconnection(
        blocks,
        connections=[[(0, i), (learner, i)] for i in range(count)]
        + [[(learner, i), (0, i)] for i in range(count)]
        + [[(learner + 1, i), (0, label)] for i, label in enumerate(reports)],
        inplist=[(0, count + i) for i in range(count)] + [(1, i) for i in range(len(seen))],
        outlist=[(0, i) for i in range(population.noutputs)]
        + [(0, label) for label in rewards]
        + [(1, count + i) for i in range(len(memory))]
        + [(learner, i) for i in range(count)],
        inputs=[*rewards, *(f"seen_{label}" for label in seen)],
        outputs=[*population.output_labels, *rewards, *memory, *shares],
        states=[*population.state_labels, *memory, *shares, *(f"all_{label}" for label in reports)],
        name="population",
        warn_duplicate=False,
    )
