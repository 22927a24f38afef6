"""Search for a loop's endemic equilibria, and choose the one that the analyses are about.

Every analysis asks `chosen_equilibrium`. By default that is the first that Newton's method finds.
To have another, call one of these before any analysis of the loop, since their results are cached:

- `parts_for_guess` chooses the known equilibrium that is nearest to a user's guess;
- `choose_equilibrium_near` chooses the one that Newton's method reaches from a state;
- `choose_equilibrium_reached_from` chooses the one that the loop itself goes to.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from itertools import chain

import casadi as ca
import numpy as np

from epgcontrol.analysis.local.guesses import (
    guesses_between,
    guesses_with_less_disease,
    initial_guesses,
    read_guess,
)
from epgcontrol.analysis.local.newton import equilibrium_near, resists_invasion
from epgcontrol.analysis.local.staged_simulation import CoarseSimulation
from epgcontrol.loop.beliefs import beliefs_in
from epgcontrol.loop.parts import LoopParts
from epgcontrol.support.aliases import Array, Params, StateLike, System
from epgcontrol.support.errors import NotApplicableError, SolverError
from epgcontrol.support.text import show

# In a distance, the relative difference in I has the weight 1, and the other states have these.
_COMPARTMENT_WEIGHT = 0.1
_SHARE_WEIGHT = 0.01
# Two equilibria that are closer than this are the same.
_SAME_DISTANCE = 1e-4
# A path has reached an equilibrium if it was this close, and has since halved its distance,
_REACHED_DISTANCE = 1e-3
# or come as close as the integrator's tolerance can show.
_UNRESOLVED_DISTANCE = 1e-8
# A simulation from a guess gives this weight to even shares, so that no strategy is extinct.
_EVEN_WEIGHT = 0.01


def chosen_equilibrium(loop: LoopParts) -> Array:
    """Return the equilibrium that analyses use. If none was chosen, choose the first found."""
    if loop.equilibria.chosen is None:
        _require_time_invariant_and_endemic(loop)
        first = _first_equilibrium_from(loop, initial_guesses(loop))
        loop.equilibria.chosen = _equilibrium_by_simulation(loop) if first is None else first
    return loop.equilibria.chosen.copy()


def all_equilibria(loop: LoopParts) -> list[Array]:
    """Return the equilibria that a search finds, the chosen one among them, by increasing I."""
    if loop.equilibria.distinct is None:
        loop.equilibria.distinct = sorted(_search_for_equilibria(loop), key=loop.prevalence)
    return loop.equilibria.distinct


def parts_for_guess(loop: System, params: Params | None, guess: StateLike | None) -> LoopParts:
    """Return the loop's parts. If there is a `guess`, choose the equilibrium nearest to it."""
    parts = LoopParts.of(loop, params)
    if guess is None:
        return parts
    _require_time_invariant_and_endemic(parts)
    state = read_guess(parts, guess)
    # Either of these may add an equilibrium that the search would miss.
    if not choose_equilibrium_near(parts, state):
        choose_equilibrium_reached_from(parts, state)
    nearest = min(all_equilibria(parts), key=lambda known: _distance(parts, known, state))
    _choose(parts, nearest)
    return parts


def choose_equilibrium_near(loop: LoopParts, state: Array) -> bool:
    """Choose the equilibrium that Newton's method finds from `state`. Say whether it finds one."""
    _require_time_invariant_and_endemic(loop)
    equilibrium = _first_equilibrium_from(loop, [state])
    if equilibrium is None:
        return False
    _choose(loop, equilibrium)
    return True


def choose_equilibrium_reached_from(loop: LoopParts, start: Array) -> bool:
    """Choose the equilibrium that the loop goes to from `start`. Say whether it goes to one."""
    _require_time_invariant_and_endemic(loop)
    if has_unique_endemic_level(loop):  # There is nothing to choose between.
        return True
    destination = CoarseSimulation(loop, start).run_until(_ArrivalTest().destination)
    if destination is None:
        return False
    _choose(loop, destination)
    return True


def reference_level(loop: LoopParts) -> float:
    """Return the I that a peak is compared with: the planner's target, or the equilibrium's."""
    # The target is None if the planner has none, and 0 if it would end the disease. Neither can
    # be divided by.
    return beliefs_in(loop).target or float(loop.prevalence(chosen_equilibrium(loop)))


def has_unique_endemic_level(loop: LoopParts) -> bool:
    """Return whether the theory shows that every endemic equilibrium has the target's I.

    That takes the paper's loop, with no limits on q. It also takes a rule that needs no
    `simplex_safeguards`, since a rule of imitation can rest where a strategy is extinct.
    """
    return bool(
        beliefs_in(loop).is_epg_storage_proven
        and loop.is_direct
        and np.isinf(loop.limits).all()
        and loop.mechanism.pays_q_times_betas
        and loop.mechanism.storage_weight(loop.params) > 0
        and loop.rule.simplex_safeguards(loop.learner.values) is None
    )


def require_time_invariant(loop: LoopParts) -> None:
    """Raise NotApplicableError if the loop's equations change with time."""
    if loop.changes_with_time:
        raise NotApplicableError(
            "the loop's equations change with time, so it has no equilibrium; "
            "simulate it, or analyse it without the block that reads t."
        )


def _require_time_invariant_and_endemic(loop: LoopParts) -> None:
    require_time_invariant(loop)
    risk = loop.risk
    if risk.threshold >= risk.high:
        detail = ""
        if loop.game.is_scalar:
            detail = (
                f": the threshold {show(risk.threshold)} is not below the highest beta, "
                f"{show(risk.high)}"
            )
        raise NotApplicableError(f"the disease dies out under every strategy{detail}.")


def _choose(loop: LoopParts, equilibrium: Array) -> None:
    """Record the choice. Among the known equilibria, it replaces any that is the same."""
    loop.equilibria.chosen = equilibrium
    known = loop.equilibria.distinct
    if known:
        others = [other for other in known if _are_distinct(loop, other, equilibrium)]
        loop.equilibria.distinct = sorted([equilibrium, *others], key=loop.prevalence)


def _search_for_equilibria(loop: LoopParts) -> list[Array]:
    """Return the chosen equilibrium, and every other that Newton's method finds from a guess."""
    distinct = [chosen_equilibrium(loop)]
    if has_unique_endemic_level(loop):
        return distinct
    likely = list(initial_guesses(loop))
    guesses = chain(
        likely,
        guesses_with_less_disease(loop, [*distinct, *likely]),
        guesses_between(loop, distinct),  # It sees those that the earlier guesses have added.
    )
    for equilibrium in _equilibria_from(loop, guesses):
        if all(_are_distinct(loop, equilibrium, other) for other in distinct):
            distinct.append(equilibrium)
    return distinct


def _equilibria_from(loop: LoopParts, guesses: Iterable[Array]) -> Iterator[Array]:
    """Yield each equilibrium that Newton's method finds, unless a strategy could invade it."""
    for guess in guesses:
        equilibrium = equilibrium_near(loop, guess)
        if equilibrium is not None and resists_invasion(loop, equilibrium):
            yield equilibrium


def _first_equilibrium_from(loop: LoopParts, guesses: Iterable[Array]) -> Array | None:
    return next(_equilibria_from(loop, guesses), None)


def _are_distinct(loop: LoopParts, first: Array, second: Array) -> bool:
    """Compare two equilibria by their compartments alone, since many shares may give the same."""
    return _compartment_distance(loop, first, second) > _SAME_DISTANCE


def _compartment_distance(loop: LoopParts, first: Array, second: Array) -> float:
    """Return the relative difference in I, plus a little for the compartment that differs most."""
    differences = np.abs(first - second)
    larger_prevalence = max(loop.prevalence(first), loop.prevalence(second))
    prevalence_difference = loop.prevalence(differences) / larger_prevalence
    return float(prevalence_difference + _COMPARTMENT_WEIGHT * differences[loop.y].max())


def _distance(loop: LoopParts, first: Array, second: Array) -> float:
    """Return the `_compartment_distance`, plus a little for the share that differs most."""
    share_difference = np.abs(first - second)[loop.x].max()
    return float(_compartment_distance(loop, first, second) + _SHARE_WEIGHT * share_difference)


class _ArrivalTest:
    """Decides, stage by stage, whether a simulation has arrived at an equilibrium.

    A path may linger near an unstable equilibrium, so it has to be seen to come closer still.
    """

    def __init__(self) -> None:
        self._last_equilibrium: Array | None = None
        self._last_distance = np.inf

    def destination(self, run: CoarseSimulation) -> Array | None:
        """Return the equilibrium at which the run has arrived, or None if it has not yet."""
        equilibrium = equilibrium_near(run.loop, run.state)
        if equilibrium is not None:
            distance = _distance(run.loop, equilibrium, run.state)
            is_closer = distance < max(self._last_distance / 2, _UNRESOLVED_DISTANCE)
            if self._was_already_near(run.loop, equilibrium) and is_closer:
                return equilibrium
            self._last_distance = distance
        self._last_equilibrium = equilibrium
        return None

    def _was_already_near(self, loop: LoopParts, equilibrium: Array) -> bool:
        if self._last_equilibrium is None:
            return False
        is_same = _distance(loop, equilibrium, self._last_equilibrium) < _SAME_DISTANCE
        return is_same and self._last_distance < _REACHED_DISTANCE


def _equilibrium_by_simulation(loop: LoopParts) -> Array:
    """Simulate from the first guess until Newton's method succeeds, or raise SolverError."""
    start = next(initial_guesses(loop))
    even_shares = loop.game.populations.even_shares
    start[loop.x] = (1 - _EVEN_WEIGHT) * start[loop.x] + _EVEN_WEIGHT * even_shares
    simulation = CoarseSimulation(loop, start)
    equilibrium = simulation.run_until(lambda run: _first_equilibrium_from(loop, [run.state]))
    if equilibrium is not None:
        return equilibrium

    unconnected = _unconnected_inputs(loop)
    if unconnected:
        raise SolverError(
            f"found no endemic equilibrium: nothing feeds the input {show(unconnected)}, which is "
            "then zero. Connect a block whose output has that name."
        )
    if simulation.failure is None:
        outcome = (
            "never comes to rest: it may oscillate, chatter on a jump, or chase a target that the "
            "strategies cannot reach."
        )
    else:
        outcome = f"stops: {simulation.failure}"
    raise SolverError(
        f"found no endemic equilibrium. Simulated from a guess, the loop {outcome} If you know "
        "of one, pass guess= to equilibrium."
    )


def _unconnected_inputs(loop: LoopParts) -> list[str]:
    """Return the labels of the required inputs of the package's blocks that nothing feeds."""
    time, states, _, parameters = loop.model.symbols
    wiring = ca.vertsplit(loop.model.wiring(time, states, 0, parameters))
    optional = ("forcing", *loop.game.populations.signals("r"))
    return [
        label
        for part in loop.compiled.own_parts
        for label, signal in zip(part.system.input_labels, wiring[part.inputs], strict=True)
        if signal.is_zero() and label not in optional
    ]
