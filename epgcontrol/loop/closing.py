"""Close the feedback loop between a game block and a learning rule."""

from __future__ import annotations

from collections.abc import Mapping

import control as ct
import numpy as np

from epgcontrol.learning.custom import LearningRule
from epgcontrol.learning.grouped import GroupedRule
from epgcontrol.loop.parts import LoopParts
from epgcontrol.support.aliases import Array, MaybeLabelled, StateLike, System
from epgcontrol.support.labelled import indexed_labels, indices_by_name
from epgcontrol.support.matching import in_order_of, labels_of
from epgcontrol.support.populations import Population, Populations, suffixed
from epgcontrol.support.text import show
from epgcontrol.support.validation import as_instance, refuse_shared_names
from epgcontrol.symbolic.systems.interconnection import Interconnection

_EXAMPLE_RULE = "one such as PBR(Logit(1.0), strategies=2)"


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
    shares = learner.output_labels
    refuse_shared_names("parameter", {"game_block": game_block.params, "rule": learner.params})
    refuse_shared_names("state", {"game_block": game_block.state_labels, "rule": shares})
    other_inputs = [label for label in game_block.input_labels if label not in shares]
    game_outputs = [label for label in game_block.output_labels if label not in shares]
    loop = Interconnection(
        [game_block, learner],
        inputs=[*learner.populations.signals("w"), *other_inputs],
        outputs=[*game_outputs, *shares],
        states=[*game_block.state_labels, *shares],
        name=name,
        warn_duplicate=False,
    )
    _wire(loop, game_block, learner, other_inputs=other_inputs, game_outputs=game_outputs)
    return loop


def _wire(
    loop: Interconnection,
    game_block: System,
    rule: LearningRule,
    other_inputs: list[str],
    game_outputs: list[str],
) -> None:
    """Fill in the loop's maps directly, since python-control's parser is slow for many strategies.

    In each map a row is a signal's destination, and a column its source. The blocks' signals are
    numbered end to end, those of the game block first.
    """
    signals = zip(rule.output_labels, rule.input_labels, strict=True)
    for strategy, (share, payoff) in enumerate(signals):
        rule_input = game_block.ninputs + strategy
        rule_output = game_block.noutputs + strategy
        loop.connect_map[game_block.find_input(share), rule_output] = 1
        loop.connect_map[rule_input, game_block.find_output(payoff)] = 1
        loop.input_map[rule_input, strategy] = 1  # The disturbance w is added to the payoff.
        loop.output_map[len(game_outputs) + strategy, rule_output] = 1
    for loop_input, label in enumerate(other_inputs, start=rule.strategies):
        loop.input_map[game_block.find_input(label), loop_input] = 1
    for loop_output, label in enumerate(game_outputs):
        loop.output_map[loop_output, game_block.find_output(label)] = 1


def _rule_for(game_block: System, rule: object) -> LearningRule:
    """Return the argument `rule` as one block for all groups, checked against the game block."""
    groups = _groups_in_signals(game_block)
    if groups and not getattr(rule, "groups", None):  # A rule that has groups is already joined.
        rule = _grouped_rule(groups, rule)
    learner = as_instance("rule", rule, LearningRule, _EXAMPLE_RULE)
    for population in learner.populations:
        _check_signals(game_block, population)
    return learner


def _groups_in_signals(game_block: System) -> list[str]:
    """Return each group g for which the block has shares x_g and payoffs p_g.

    A block with a plain output p has one population, and the list is then empty.
    """
    inputs = indices_by_name(game_block.input_labels)
    outputs = indices_by_name(game_block.output_labels)
    if "p" in outputs:
        return []
    candidates = [name.removeprefix("p_") for name in outputs if name.startswith("p_")]
    return [group for group in candidates if f"x_{group}[0]" in inputs]


def _grouped_rule(groups: list[str], rule: MaybeLabelled) -> GroupedRule:
    """Join the groups' rules into one block. `rule` is one for all, or a mapping by group."""
    rules = in_order_of(groups, "rule", rule) if labels_of(rule) else [rule] * len(groups)
    populations = []
    for group, group_rule in zip(groups, rules, strict=True):
        as_instance(f"rule[{group!r}]", group_rule, LearningRule, _EXAMPLE_RULE)
        populations.append(Population(group, group_rule.strategies))
    return GroupedRule(Populations(populations), list(rules))


def _check_signals(game_block: System, population: Population) -> None:
    """Raise unless the block has exactly one share and one payoff for each of these strategies."""
    share = suffixed("x", population.group)
    payoff = suffixed("p", population.group)
    count = population.strategies
    shares = [label for label in game_block.input_labels if label.startswith(f"{share}[")]
    payoffs = [label for label in game_block.output_labels if label.startswith(f"{payoff}[")]
    if {*shares, *payoffs} != {*indexed_labels(share, count), *indexed_labels(payoff, count)}:
        raise ValueError(
            f"rule has strategies = {count}, but game_block has the inputs "
            f"{show(shares)} and the outputs {show(payoffs)}; it needs one {share}[i] and one "
            f"{payoff}[i] for each strategy."
        )


def in_standard_wiring(loop: LoopParts, state: StateLike, purpose: str) -> tuple[LoopParts, Array]:
    """Rebuild a loop with `closed_loop`, and return it with `state` in the order of its states.

    The user may have wired it in any way, but only from an EPG and a rule that feed each other
    directly. Otherwise this raises, saying that `purpose` needs such a loop.
    """
    loop.require_direct(purpose)
    start = loop.read(state, "initial_state")
    rebuilt = LoopParts.of(closed_loop(loop.population.system, loop.rule), loop.params)
    return rebuilt, np.concatenate([start[loop.y], start[loop.planner_states], start[loop.x]])
