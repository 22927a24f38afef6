"""The whole deployment: start safely, poll, and move to the optimum."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator

import numpy as np
from numpy.typing import ArrayLike

from epgcontrol.choice.base import ChoiceFunction
from epgcontrol.design.optimal import optimal_design
from epgcontrol.design.outcome import Design
from epgcontrol.design.revision import as_overrides, bumpless_state, require_passivity_mechanism
from epgcontrol.design.safe import safe_design
from epgcontrol.estimation.polls.answers import read_polls
from epgcontrol.estimation.polls.design import MAX_RESPONDENTS, most_informative_payoffs
from epgcontrol.estimation.polls.noise_scale import read_method
from epgcontrol.games.game import as_ordered_game
from epgcontrol.loop.closing import in_standard_wiring
from epgcontrol.loop.parts import LoopParts
from epgcontrol.loop.storage import require_weight
from epgcontrol.rollouts.planner import Planner
from epgcontrol.rollouts.timeline import Rollout, Timeline
from epgcontrol.support.aliases import Array, Numbers, Params, PerStrategy, Seed, StateLike, System
from epgcontrol.support.errors import NotApplicableError
from epgcontrol.support.matching import in_order_of, labels_of
from epgcontrol.support.text import show
from epgcontrol.support.validation import (
    as_count,
    as_generator,
    as_nonnegative,
    as_number,
    as_positive,
    as_vector,
    refuse_unknown,
)
from epgcontrol.symbolic.tracing.entry_points import interruptible

MAX_EVENTS = 10_000
# From the day and the payoffs shown to the counts, or to None when there are no more answers.
Respondents = Callable[[float, Array], ArrayLike | None]


@interruptible
def rollout(
    loop: System,
    timepts: ArrayLike,
    initial_state: StateLike,
    budget: float,
    mu_upper: float,
    *,
    first_design: Design | Params | None = None,
    poll_days: float | ArrayLike = 30,
    poll_payoffs: PerStrategy | None = None,
    respondents: int = 1000,
    seed: Seed = 0,
    answers: ArrayLike | Respondents | None = None,
    method: str = "sequential",
    confidence: float = 0.95,
    width: float = 0.25,
    switch_day: float | None = None,
    transition: str = "at_once",
    level: float | None = None,
    step_days: float = 30,
    params: Params | None = None,
) -> Rollout:
    """Start on the safe design, poll until mu is known well enough, then move to the optimum.

    Parameters
    ----------
    loop : control.InterconnectedSystem
        The true loop, with a `PassivityMechanism` and `PBR`. The rollout sets its ``beta_bar`` and
        ``r_bar``. Its ``mu`` drives the population and the simulated answers, and is hidden from
        the planner.
    timepts, initial_state, params
        As for `simulate`.
    budget, mu_upper : float
        As for `safe_design`.
    first_design : Design or mapping, optional
        What to start on instead of the safe design.
    poll_days : float or array_like, optional
        The days between polls, or the days of the polls. Polling ends with the switch.
    poll_payoffs : array_like, optional
        The net payoffs that every poll shows. By default each shows those that `plan_poll`
        would choose for the estimate so far.
    respondents, seed : optional
        The size of each simulated poll, and the seed or NumPy generator for its answers.
    answers : array_like or callable, optional
        Real answers instead: a row of counts for each poll, with `poll_payoffs`; or a function
        ``answers(day, payoffs)`` that returns the counts.
    method, confidence
        As for `estimate_mu`. Of the narrow intervals, only ``"sequential"`` keeps its level when
        the planner stops at the first that suits it.
    width : float, optional
        Switch after the first poll with (upper − lower) / mu at most this.
    switch_day : float, optional
        Switch on this day instead, whatever the width.
    transition : {"at_once", "bumpless", "gradual"}, optional
        The target always changes at once. The reward does too, with q kept or reset as in
        `revise`; or it moves every `step_days` as far as V ≤ `level` allows.
    level, step_days : float, optional
        For a gradual transition. `max_level` turns an overshoot into a level. If no move meets
        the level, the one with the least V is made, and the event's note says so.

    Examples
    --------
    >>> import epgcontrol as epg
    >>> game = epg.Game(epg.SIRS(0.1, 0.005), betas=[0.15, 0.19], cost=[0.2, 0])
    >>> law = epg.PassivityMechanism(game, 0.17, r_bar=[0.2, 0], kappa=1, upsilon=3)
    >>> loop = epg.closed_loop(epg.EPG(game, law), epg.PBR(epg.Logit(1), strategies=2))
    >>> start = {"I": 0.016, "R": 0.32, "q": 0, "x": [0.5, 0.5]}
    >>> epg.rollout(loop, range(400), start, budget=1, mu_upper=5, switch_day=90).switch_day
    90.0
    """
    true_loop, start = in_standard_wiring(LoopParts.of(loop, params), initial_state, "rollout")
    as_ordered_game(true_loop.game, "rollout")
    mechanism = require_passivity_mechanism(true_loop, "rollout")
    if (true_choice := true_loop.rule.choice_at(true_loop.params)) is None:
        raise NotApplicableError(
            f"rollout learns the noise of PBR, and {true_loop.rule.name!r} has none."
        )
    refuse_unknown("transition", [transition], ["at_once", "bumpless", "gradual"])
    if (transition == "gradual") != (level is not None):
        raise ValueError(
            f"level = {show(level)} and transition = {transition!r}; pass a level with "
            "transition='gradual', and only then."
        )
    if level is not None:
        level, step_days = as_positive("level", level), as_positive("step_days", step_days)
        require_weight(mechanism, true_loop.params)
    budget, width = as_nonnegative("budget", budget), as_positive("width", width)
    mu_upper, confidence = as_positive("mu_upper", mu_upper), read_method(method, confidence)[1]
    planner = Planner(true_loop, mu_upper, method, confidence)
    timeline = Timeline(true_loop.compiled.system, timepts, start, true_loop.params)
    days = _days("poll_days", poll_days, timeline)
    if switch_day is not None:
        switch_day = timeline.check_day("switch_day", as_number("switch_day", switch_day))
        if not (days := [day for day in days if day <= switch_day]):
            raise ValueError(
                f"switch_day = {show(switch_day)} comes before any poll; move it later."
            )
    shown = (
        None if poll_payoffs is None else planner.game.per_strategy("poll_payoffs", poll_payoffs)
    )
    if answers is None:
        ask = _simulated(true_choice, respondents, seed)
    else:
        ask = _supplied(answers, shown, planner.game.labels or labels_of(poll_payoffs))

    if first_design is None:
        first_design = safe_design(planner.game, planner.family, budget, mu_upper)
    timeline.put_in_force(as_overrides("first_design", first_design, true_loop))
    timeline.record("start", None)
    precise = _poll(timeline, planner, days, shown, ask, width if switch_day is None else 0)
    if planner.estimate is None or not (precise or switch_day is not None):
        timeline.advance_to(float(timeline.times[-1]))
        note = f"Never switched: no interval was as narrow as width = {show(width)}."
        timeline.record("end", None, planner.estimate, note)
        return timeline.finish()
    timeline.advance_to(timeline.day if switch_day is None else switch_day)
    design = optimal_design(planner.game, planner.family.with_mu(planner.mu), budget)
    if level is not None:
        _move_gradually(timeline, planner, design, level, step_days)
    else:
        timeline.put_in_force(as_overrides("design", design, true_loop))
        view = planner.view(timeline.loop.params)
        if transition == "bumpless":
            timeline.state = bumpless_state(view, timeline.state)
        timeline.record("switch", view, planner.estimate, planner.doubts)
    return timeline.finish()


def _days(name: str, given: ArrayLike, timeline: Timeline) -> list[float]:
    """Read a period, counted from the present day, or a list of days."""
    if np.ndim(given):
        days = np.unique(as_vector(name, given))
        return [timeline.check_day(name, day) for day in days.tolist()]
    period = as_positive(name, given)
    if (count := int((timeline.times[-1] - timeline.day) / period)) > MAX_EVENTS:
        raise ValueError(f"{name} = {show(period)} makes over {MAX_EVENTS:,} events; lengthen it.")
    return np.minimum(timeline.day + period * np.arange(1, count + 1), timeline.times[-1]).tolist()


def _simulated(true_choice: ChoiceFunction, respondents: int, seed: Seed) -> Respondents:
    count, generator = as_count("respondents", respondents, 1, MAX_RESPONDENTS), as_generator(seed)
    return lambda day, payoffs: generator.multinomial(count, true_choice(payoffs))


def _supplied(answers: Numbers, shown: Array | None, labels: tuple[Hashable, ...]) -> Respondents:
    if callable(answers):
        return lambda day, payoffs: in_order_of(labels, "answers", answers(day, payoffs))
    answers = in_order_of(labels, "answers", answers)
    if shown is None or np.shape(answers)[1:] != shown.shape:
        raise ValueError(
            f"answers has shape {np.shape(answers)} and poll_payoffs = {show(shown)}; pass a row "
            "of counts for each poll, and the payoffs that those polls showed."
        )
    read_polls(shown, answers)
    rows: Iterator[Array] = iter(np.asarray(answers))
    return lambda day, payoffs: next(rows, None)


def _poll(
    timeline: Timeline,
    planner: Planner,
    days: list[float],
    shown: Array | None,
    ask: Respondents,
    width: float,
) -> bool:
    """Poll until the interval is narrow enough, and say whether it got so."""
    pattern = (
        most_informative_payoffs(planner.family, planner.game.strategies)
        if shown is None
        else shown
    )
    for day in days:
        payoffs = planner.guess * pattern if shown is None else shown
        if (counts := ask(day, payoffs.copy())) is None:
            break
        timeline.advance_to(day)
        estimate = planner.learn(payoffs, counts)
        timeline.record("poll", planner.view(timeline.loop.params), estimate, planner.doubts)
        if estimate.upper - estimate.lower <= width * estimate.mu < np.inf:
            return True
    return False


def _move_gradually(
    timeline: Timeline, planner: Planner, design: Design, level: float, step_days: float
) -> None:
    kind, days = "switch", [timeline.day, *_days("step_days", step_days, timeline)]
    timeline.put_in_force({"beta_bar": design.beta})
    for day in days:
        timeline.advance_to(day)
        policy = timeline.loop.params
        share, met = planner.step_toward(policy, design.reward, timeline.state, level)
        timeline.put_in_force({"r_bar": (1 - share) * policy["r_bar"] + share * design.reward})
        note = "" if met else f"No move meets level = {show(level)}; made the one with the least V."
        doubts = planner.doubts if kind == "switch" else ""
        view = planner.view(timeline.loop.params)
        timeline.record(kind, view, planner.estimate, f"{note} {doubts}".strip())
        if share == 1:
            return
        kind = "step"
    timeline.advance_to(float(timeline.times[-1]))
    note = f"The reward never reached {show(design.reward)}; raise level, or simulate longer."
    timeline.record("end", None, planner.estimate, note)
