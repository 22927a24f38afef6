"""Close the feedback loop between a game block and a learning rule."""

from __future__ import annotations

import control as ct
import numpy as np

from epgcontrol.games.game import Game
from epgcontrol.learning.custom import LearningRule
from epgcontrol.loop.halves import EpidemicBlock, MechanismBlock
from epgcontrol.loop.parts import LoopParts
from epgcontrol.support.aliases import Array, StateLike, System
from epgcontrol.support.labelled import indexed
from epgcontrol.support.validation import as_instance, refuse_shared_names, show
from epgcontrol.symbolic.systems.interconnection import Interconnection


def closed_loop(
    game_block: System, rule: LearningRule, *, name: str = "loop"
) -> ct.InterconnectedSystem:
    """Feed the payoffs of `game_block` to `rule`, and the shares back.

    Parameters
    ----------
    game_block : EPG or control.NonlinearIOSystem
        Any system with inputs x[i] and outputs p[i], such as the halves of `EPG.split` joined
        with a delay.
    rule : LearningRule
        Such as ``PBR(Logit(1.0), strategies=2)``.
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
    as_instance("rule", rule, LearningRule, "one such as PBR(Logit(1.0), strategies=2)")
    as_instance("game_block", game_block, ct.NonlinearIOSystem, "EPG(game, mechanism)")
    count = rule.strategies
    shares = [label for label in game_block.input_labels if label.startswith("x[")]
    payoffs = [label for label in game_block.output_labels if label.startswith("p[")]
    if set(shares) != set(indexed("x", count)) or set(payoffs) != set(indexed("p", count)):
        raise ValueError(
            f"rule has strategies = {count}, but game_block has the inputs {show(shares)} and the "
            f"outputs {show(payoffs)}; it needs one x[i] and one p[i] for each strategy."
        )
    refuse_shared_names("parameter", {"game_block": game_block.params, "rule": rule.params})
    refuse_shared_names("state", {"game_block": game_block.state_labels, "rule": shares})
    further = [label for label in game_block.input_labels if label not in shares]
    shown = [label for label in game_block.output_labels if label not in shares]
    loop = Interconnection(
        [game_block, rule],
        inputs=[*indexed("w", count), *further],
        outputs=[*shown, *indexed("x", count)],
        states=[*game_block.state_labels, *indexed("x", count)],
        name=name,
        warn_duplicate=False,
    )
    # The maps are filled in directly: python-control's parser is slow for many strategies.
    rule_input, rule_output = game_block.ninputs, game_block.noutputs
    for i in range(count):
        loop.connect_map[game_block.find_input(f"x[{i}]"), rule_output + i] = 1
        loop.connect_map[rule_input + i, game_block.find_output(f"p[{i}]")] = 1
        loop.input_map[rule_input + i, i] = 1
        loop.output_map[len(shown) + i, rule_output + i] = 1
    for i, label in enumerate(further):
        loop.input_map[game_block.find_input(label), count + i] = 1
    for i, label in enumerate(shown):
        loop.output_map[i, game_block.find_output(label)] = 1
    return loop


def canonical(loop: LoopParts, state: StateLike, purpose: str) -> tuple[LoopParts, Array]:
    """Return a direct loop, however it was wired, and a state of it, as `closed_loop` has them."""
    loop.require_direct(purpose)
    start = loop.read(state, "initial_state")
    rebuilt = LoopParts.of(closed_loop(loop.population.system, loop.rule), loop.params)
    return rebuilt, np.concatenate([start[loop.y], start[loop.q], start[loop.x]])


def open_loop(
    game: Game, rule: LearningRule, planner: MechanismBlock | None = None
) -> ct.InterconnectedSystem:
    """Return the population and its rule, with the rewards r[i] as inputs.

    A `planner` runs alongside, on further inputs; its own rewards go nowhere.
    """
    population, count = EpidemicBlock(game), game.strategies
    blocks = [population, planner, rule] if planner else [population, rule]
    learner, memory = len(blocks) - 1, planner.state_labels if planner else []
    seen = planner.input_labels if planner else []
    return Interconnection(
        blocks,
        connections=[[(0, i), (learner, i)] for i in range(count)]
        + [[(learner, i), (0, i)] for i in range(count)],
        inplist=[(0, count + i) for i in range(count)] + [(1, i) for i in range(len(seen))],
        outlist=[(0, i) for i in range(population.noutputs)]
        + [(0, label) for label in indexed("r", count)]
        + [(1, count + i) for i in range(len(memory))]
        + [(learner, i) for i in range(count)],
        inputs=[*indexed("r", count), *(f"seen_{label}" for label in seen)],
        outputs=[*population.output_labels, *indexed("r", count), *memory, *indexed("x", count)],
        states=[*population.state_labels, *memory, *indexed("x", count)],
        name="population",
        warn_duplicate=False,
    )
