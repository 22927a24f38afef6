"""A whole deployment: start on the safe design, poll to learn mu, and move to the optimum."""

from __future__ import annotations

from numpy.typing import ArrayLike

from epgcontrol.choice.base import ChoiceFunction
from epgcontrol.design.targets.optimal import optimal_design
from epgcontrol.design.targets.result import Design
from epgcontrol.design.targets.safe import safe_design
from epgcontrol.design.transient.revision import as_overrides, require_passivity_mechanism
from epgcontrol.estimation.polls.noise_scale import read_method
from epgcontrol.games.game import as_ordered_game
from epgcontrol.loop.closing import in_standard_wiring
from epgcontrol.loop.parts import LoopParts
from epgcontrol.loop.storage import require_weight
from epgcontrol.rollouts.planner import Planner
from epgcontrol.rollouts.polls import (
    PollSchedule,
    Respondents,
    poll_until_switch,
    read_poll_days,
    real_respondents,
    simulated_respondents,
)
from epgcontrol.rollouts.results import Rollout
from epgcontrol.rollouts.timeline import Timeline
from epgcontrol.rollouts.transitions import read_transition, switch_to
from epgcontrol.support.aliases import Params, PerStrategy, Seed, StateLike, System
from epgcontrol.support.errors import NotApplicableError
from epgcontrol.support.matching import labels_of
from epgcontrol.support.text import show
from epgcontrol.support.validation import (
    as_nonnegative,
    as_positive,
)
from epgcontrol.symbolic.tracing.entry_points import interruptible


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
        As for `estimate_mu`. Of the methods that give narrow intervals, only ``"sequential"`` keeps
        its confidence when polling stops at the first interval that is narrow enough.
    width : float, optional
        Switch after the first poll with (upper − lower) / mu at most this.
    switch_day : float, optional
        Switch on this day instead, whatever the width.
    transition : {"at_once", "bumpless", "gradual"}, optional
        The target always changes at once. The reward does too, with q kept or reset as in
        `revise`; or it moves every `step_days` as far as V ≤ `level` allows.
    level, step_days : float, optional
        For a gradual transition. The level is a value of the Lyapunov function V, and `max_level`
        finds it for an overshoot. If no move meets the level, the one with the least V is made, and
        the event's note says so.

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
    true_choice = _require_choice(true_loop)
    how_to_switch = read_transition(transition, level, step_days)
    if how_to_switch.kind == "gradual":
        require_weight(mechanism, true_loop.params)
    budget = as_nonnegative("budget", budget)
    width = as_positive("width", width)
    mu_upper = as_positive("mu_upper", mu_upper)
    _, confidence = read_method(method, confidence)

    planner = Planner(true_loop, mu_upper, method, confidence)
    timeline = Timeline(true_loop.compiled.system, timepts, start, true_loop.params)
    days, switch_day = read_poll_days(timeline, poll_days, switch_day)
    fixed_payoffs = None
    if poll_payoffs is not None:
        fixed_payoffs = planner.game.per_strategy("poll_payoffs", poll_payoffs)
    if answers is None:
        ask = simulated_respondents(true_choice, respondents, seed)
    else:
        labels = planner.game.labels or labels_of(poll_payoffs)
        ask = real_respondents(answers, fixed_payoffs, labels)

    if first_design is None:
        first_design = safe_design(planner.game, planner.family, budget, mu_upper)
    timeline.put_in_force(as_overrides("first_design", first_design, true_loop))
    timeline.record("start", None)

    polls = PollSchedule(ask, days, fixed_payoffs)
    day_of_switch = poll_until_switch(polls, timeline, planner, width, switch_day)
    if day_of_switch is None:
        note = f"Never switched: no interval was as narrow as width = {show(width)}."
        timeline.record_end(planner.estimate, note)
    else:
        timeline.advance_to(day_of_switch)
        design = optimal_design(planner.game, planner.family.with_mu(planner.mu), budget)
        switch_to(design, how_to_switch, timeline, planner, true_loop)
    return timeline.finish()


def _require_choice(loop: LoopParts) -> ChoiceFunction:
    """Return the choice function of the loop's rule; raise if it has none."""
    choice = loop.rule.choice_at(loop.params)
    if choice is None:
        raise NotApplicableError(
            f"rollout learns the noise of PBR, and {loop.rule.name!r} has none."
        )
    return choice
