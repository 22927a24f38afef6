"""Where a loop rests with the disease endemic. There may be several such places."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from itertools import chain

import casadi as ca
import control as ct
import numpy as np

from epgcontrol.analysis.local.guesses import below_the_endemic_point, between, guesses, read_guess
from epgcontrol.analysis.local.newton import rest_near, would_stay
from epgcontrol.loop.beliefs import beliefs_in
from epgcontrol.loop.parts import LoopParts
from epgcontrol.numerics.ode.integration import Integrator, SolverSettings
from epgcontrol.numerics.ode.right_hand_side import depends_on_time
from epgcontrol.support.aliases import Array, Params, StateLike, System
from epgcontrol.support.errors import NotApplicableError, SimulationError, SolverError
from epgcontrol.support.labelled import Labelled
from epgcontrol.support.text import printable, show
from epgcontrol.symbolic.tracing.entry_points import interruptible

# In units of the time between infections at the highest beta.
_HORIZONS = np.geomspace(10, 1e6, 11)
_EVALUATIONS = 200_000
# Distances between two states of rest that are the same, and to one that has been reached.
_SAME, _REACHED = 1e-4, 1e-3


class _Equilibrium(ct.OperatingPoint):
    note = ""
    named: Mapping[str, object]

    def __repr__(self) -> str:
        states = show(self.named)
        return printable(f"OperatingPoint({states}){self.note and f'; {self.note}'}")


@interruptible
def equilibrium(
    loop: System, params: Params | None = None, *, guess: StateLike | None = None
) -> ct.OperatingPoint:
    """Find an endemic equilibrium of the loop, stable or not, with no input.

    Under a `PassivityMechanism` whose model is right there is one endemic level. Other loops may
    have several equilibria; the printed result then lists the levels of those that were found. It
    also says if the epidemic has a backward bifurcation, and so can rest without the disease too. A
    state that cannot move, as q at kappa = 0, is 0 unless `guess` gives it.

    Parameters
    ----------
    loop : control.InterconnectedSystem
        From `closed_loop`, or wired by hand.
    params : mapping, optional
        Overrides of the blocks' parameters.
    guess : array_like or mapping, optional
        Return the equilibrium nearest to this state. A mapping may leave states out, as
        ``{"I": 0.02}`` does. By default it is the first found.

    Returns
    -------
    control.OperatingPoint
        Its `states` and `outputs` can be indexed by name.

    Examples
    --------
    >>> import epgcontrol as epg
    >>> game = epg.Game(epg.SIRS(0.1, 0.005), betas=[0.15, 0.19], cost=[0.2, 0])
    >>> law = epg.PassivityMechanism(game, 0.17, r_bar=[0.2, 0], kappa=1, upsilon=3)
    >>> loop = epg.closed_loop(epg.EPG(game, law), epg.PBR(epg.Logit(1), strategies=2))
    >>> print(epg.equilibrium(loop).outputs["B"].round(6))
    0.17
    """
    parts = loop_at(loop, params, guess)
    point = operating_point(parts, find_equilibrium(parts))
    point.note = which_equilibrium(parts)
    return point


def loop_at(loop: System, params: Params | None, guess: StateLike) -> LoopParts:
    """The loop, with the equilibrium nearest to `guess` as the one that analyses use."""
    parts = LoopParts.of(loop, params)
    if guess is not None:
        _require_constant_and_endemic(parts)
        state = read_guess(parts, guess)
        if not choose_near(parts, state):
            follow_to_rest(parts, state)
        nearest = min(all_equilibria(parts), key=lambda rest: _distance(parts, rest, state))
        _choose(parts, nearest)
    return parts


def operating_point(loop: LoopParts, state: Array) -> ct.OperatingPoint:
    system = loop.compiled.system
    point = _Equilibrium(
        Labelled(state, system.state_labels),
        np.zeros(system.ninputs),
        Labelled(loop.call(loop.model.outputs, state), system.output_labels),
    )
    point.named = (
        loop.by_name(state)
        if loop.game.names or loop.game.populations.groups
        else dict(zip(system.state_labels, state, strict=True))
    )
    return point


def find_equilibrium(loop: LoopParts) -> Array:
    """The equilibrium that analyses use: the one chosen for a guess or a start, or the first."""
    if loop.equilibria.chosen is None:
        _require_constant_and_endemic(loop)
        first = next(_rests_from(loop, guesses(loop)), None)
        loop.equilibria.chosen = _by_simulation(loop) if first is None else first
    return loop.equilibria.chosen.copy()


def reference_level(loop: LoopParts) -> float:
    """The I that a peak is compared with: the planner's target, or else the equilibrium's."""
    return beliefs_in(loop).target or float(loop.prevalence(find_equilibrium(loop)))


def all_equilibria(loop: LoopParts) -> list[Array]:
    """Those that a search finds, the chosen one among them, by increasing I."""
    if loop.equilibria.distinct is None:
        distinct = [find_equilibrium(loop)]
        starts: Iterable[Array] = ()
        if not has_one_level(loop):
            likely = list(guesses(loop))
            lower = below_the_endemic_point(loop, [*distinct, *likely])
            starts = chain(likely, lower, between(loop, distinct))
        for state in _rests_from(loop, starts):
            if all(_distance(loop, state, other, shares=False) > _SAME for other in distinct):
                distinct.append(state)
        loop.equilibria.distinct = sorted(distinct, key=loop.prevalence)
    return loop.equilibria.distinct


def has_one_level(loop: LoopParts) -> bool:
    """Whether the theory leaves the loop no endemic level but its target."""
    covered = beliefs_in(loop).is_proven and loop.is_direct and np.isinf(loop.limits).all()
    return bool(
        covered
        and loop.mechanism.tilts_by_betas
        and loop.mechanism.storage_weight(loop.params) > 0
        and loop.rule.simplex_safeguards(loop.learner.values) is None
    )


def which_equilibrium(loop: LoopParts) -> str:
    """What a result must say if its equilibrium is not the only state of rest."""
    return ". ".join(filter(None, [among_several(loop), second_rest(loop)]))


def second_rest(loop: LoopParts) -> str:
    """What the true epidemic says of its other states of rest, at the equilibrium's shares."""
    return loop.game.second_rest(find_equilibrium(loop)[loop.x], loop.population.params)


def among_several(loop: LoopParts) -> str:
    """The levels of the loop's endemic equilibria, if it has several."""
    if len(levels := list(map(loop.prevalence, all_equilibria(loop)))) == 1:
        return ""
    chosen = show(loop.prevalence(find_equilibrium(loop)))
    return f"I = {chosen}, one of {len(levels)} equilibria found, with I = {show(levels)}"


def choose_near(loop: LoopParts, state: Array) -> bool:
    """Have analyses use the equilibrium that Newton's method finds from `state`, if any."""
    _require_constant_and_endemic(loop)
    if (rest := next(_rests_from(loop, [state]), None)) is None:
        return False
    _choose(loop, rest)
    return True


def follow_to_rest(loop: LoopParts, start: Array) -> bool:
    """Have analyses use the equilibrium that `start` goes to. Say whether it goes to one."""
    _require_constant_and_endemic(loop)
    if has_one_level(loop):
        return True
    with suppress(SimulationError):
        if (rest := _destination(loop, start)) is not None:
            _choose(loop, rest)
            return True
    return False


def _choose(loop: LoopParts, state: Array) -> None:
    loop.equilibria.chosen = state
    if known := loop.equilibria.distinct:
        others = [rest for rest in known if _distance(loop, rest, state, shares=False) > _SAME]
        loop.equilibria.distinct = sorted([state, *others], key=loop.prevalence)


def _distance(loop: LoopParts, first: Array, second: Array, shares: bool = True) -> float:
    """Mostly that between the levels of I, in relative terms."""
    gaps = np.abs(first - second)
    of_level = loop.prevalence(gaps) / max(loop.prevalence(first), loop.prevalence(second))
    return float(of_level + 0.1 * gaps[loop.y].max() + 0.01 * shares * gaps[loop.x].max())


def _rests_from(loop: LoopParts, starts: Iterable[Array]) -> Iterator[Array]:
    for guess in starts:
        if (state := rest_near(loop, guess)) is not None and would_stay(loop, state):
            yield state


def _stages(loop: LoopParts, state: Array) -> Iterator[Array]:
    integrator = Integrator(loop.compiled, state, SolverSettings({"rtol": 1e-8}, _EVALUATIONS))
    for horizon in _HORIZONS / loop.pace:
        yield (state := integrator.advance(state, np.array([0, horizon]))[-1])


def _destination(loop: LoopParts, start: Array) -> Array | None:
    """A path may linger near an unstable equilibrium, so it has to be seen to come closer still."""
    last, before = None, np.inf
    for state in _stages(loop, start):
        if (rest := rest_near(loop, state)) is None:
            last = None
            continue
        distance = _distance(loop, rest, state)
        stayed = last is not None and _distance(loop, rest, last) < _SAME and before < _REACHED
        if stayed and distance < max(before / 2, 1e-8):
            return rest
        last, before = rest, distance
    return None


def _by_simulation(loop: LoopParts) -> Array:
    start = next(guesses(loop))
    start[loop.x] = 0.99 * start[loop.x] + 0.01 * loop.game.populations.even_shares
    outcome = (
        "never comes to rest: it may oscillate, chatter on a jump, or chase a target that the "
        "strategies cannot reach."
    )
    try:
        if (rest := next(_rests_from(loop, _stages(loop, start)), None)) is not None:
            return rest
    except SimulationError as error:
        outcome = f"stops: {error}"
    if unconnected := _unconnected_inputs(loop):
        raise SolverError(
            f"found no endemic equilibrium: nothing feeds the input {show(unconnected)}, which is "
            "then zero. Connect a block whose output has that name."
        )
    raise SolverError(
        f"found no endemic equilibrium. Simulated from a guess, the loop {outcome} If you know "
        "of one, pass guess= to equilibrium."
    )


def _unconnected_inputs(loop: LoopParts) -> list[str]:
    time, states, _, parameters = loop.model.symbols
    wiring = ca.vertsplit(loop.model.wiring(time, states, 0, parameters))
    return [
        label
        for part in loop.compiled.blocks
        for label, signal in zip(part.system.input_labels, wiring[part.inputs], strict=True)
        if signal.is_zero() and label not in ("forcing", *loop.game.populations.signals("r"))
    ]


def require_constant(loop: LoopParts) -> None:
    if depends_on_time(loop.compiled) and not loop.model.numeric:
        raise NotApplicableError(
            "the loop's equations change with time, so it has no equilibrium; "
            "simulate it, or analyse it without the block that reads t."
        )


def _require_constant_and_endemic(loop: LoopParts) -> None:
    require_constant(loop)
    if (risk := loop.risk).threshold >= risk.high:
        why = f": the threshold {show(risk.threshold)} is not below the highest beta, "
        why += show(risk.high)
        raise NotApplicableError(
            f"the disease dies out under every strategy{why * loop.game.is_scalar}."
        )
