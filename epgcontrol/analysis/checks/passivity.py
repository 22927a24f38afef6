"""Check the dissipation inequality of one block: a learning rule or an EPG."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from epgcontrol.analysis.checks.game_search import game_search
from epgcontrol.analysis.checks.result import Check
from epgcontrol.analysis.checks.rule_search import rule_search
from epgcontrol.learning.custom import LearningRule
from epgcontrol.loop.epg import EPG
from epgcontrol.loop.memo import once_per_loop
from epgcontrol.loop.parts import LoopParts, role_of
from epgcontrol.support.aliases import Params
from epgcontrol.support.labelled import with_strategy_names
from epgcontrol.support.populations import suffixed
from epgcontrol.symbolic.systems.compilation import compile_system
from epgcontrol.symbolic.systems.compiled import Part
from epgcontrol.symbolic.tracing.entry_points import interruptible


@interruptible
def check_passivity(
    block: EPG | LearningRule, params: Params | None = None, *, samples: int | None = None
) -> Check:
    """Search for a point at which a block breaks its dissipation inequality.

    A learning rule must have dS/dt ≤ ṗ'ẋ for any motion of the payoffs, and an EPG
    κ d𝒮/dt ≤ −ṗ'ẋ for any motion of the shares. Neither storage may be negative or jump, nor may
    the payoffs jump. An EPG with `q_limits` is searched between them: at a limit the inequality
    depends on the rule, and `check_lyapunov` covers that. With groups, ṗ'ẋ is their mean by size.

    Parameters
    ----------
    block : EPG or LearningRule
    params : mapping, optional
        Overrides of the block's parameters.
    samples : int, optional
        How many quasi-random points to start from. By default 32768, or fewer for a costly block.

    Raises
    ------
    NotApplicableError
        If the block has no storage.

    Examples
    --------
    >>> import epgcontrol as epg
    >>> epg.check_passivity(epg.Smith(strategies=3)).holds
    True
    """
    if role_of(block) == "EPG":
        return game_search(compile_system(block, params)).run(samples)
    return _check_each_groups_rule(block, params, samples)


@once_per_loop
def passivity_check_of(loop: LoopParts, part: Part) -> Check:
    """Return `check_passivity` for a block of a loop, with the game's names for the strategies."""
    params = dict(part.params)
    if part is loop.population and loop.mechanism.leak(loop.params):
        # A mechanism that leaks is not passive. V holds for it if it is passive without the leak.
        params["leak"] = 0
    check = check_passivity(part.system, params)
    point = dict(check.point)
    for signal, value in check.point.items():
        if np.ndim(value):
            point[signal] = with_strategy_names(np.asarray(value), loop.game.names)
    return replace(check, point=point)


def _check_each_groups_rule(
    block: LearningRule, params: Params | None, samples: int | None
) -> Check:
    """Return the check of the first group's rule that fails, or else the least convincing check.

    A search convinces less than a theorem, and among equals a larger violation convinces less.
    A rule that several groups share, with the same parameters, is searched once.
    """
    members = block.members(compile_system(block, params).parts[0].params)
    passed: dict[tuple[int, bytes], Check] = {}
    for (rule, rule_params), population in zip(members, block.populations, strict=True):
        key = (id(rule), rule.packed(rule_params).tobytes())
        if key in passed:
            continue
        check = rule_search(compile_system(rule, rule_params)).run(samples)
        if not check.holds:
            point = {suffixed(name, population.group): value for name, value in check.point.items()}
            return replace(check, point=point)
        passed[key] = check
    least_convincing = max(
        passed.values(), key=lambda check: (check.basis == "search", check.worst)
    )
    return replace(least_convincing, samples=sum(check.samples for check in passed.values()))
