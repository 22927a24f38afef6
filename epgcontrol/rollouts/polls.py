"""The polls of a rollout: who answers them, and when they stop."""

from collections.abc import Callable, Hashable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from epgcontrol.choice.base import ChoiceFunction
from epgcontrol.estimation.polls.answers import read_polls
from epgcontrol.estimation.polls.design import MAX_RESPONDENTS, most_informative_payoffs
from epgcontrol.rollouts.planner import Planner
from epgcontrol.rollouts.timeline import Timeline
from epgcontrol.support.aliases import Array, MaybeLabelled, Seed
from epgcontrol.support.matching import in_order_of
from epgcontrol.support.text import show
from epgcontrol.support.validation import as_count, as_generator, as_number

# A function of the day and of the payoffs shown. It returns how many chose each strategy, or None
# when there are no more answers.
Respondents = Callable[[float, Array], ArrayLike | None]


class PollSchedule(NamedTuple):
    """Whom to `ask`, on which `days`, and the payoffs to show if those are the same every time."""

    ask: Respondents
    days: list[float]
    fixed_payoffs: Array | None


def read_poll_days(
    timeline: Timeline, poll_days: ArrayLike, switch_day: float | None
) -> tuple[list[float], float | None]:
    """Return the days of the polls, none of them after `switch_day`, and that day, checked."""
    days = timeline.read_days("poll_days", poll_days)
    if switch_day is None:
        return days, None
    switch_day = timeline.check_day("switch_day", as_number("switch_day", switch_day))
    days = [day for day in days if day <= switch_day]
    if not days:
        raise ValueError(f"switch_day = {show(switch_day)} comes before any poll; move it later.")
    return days, switch_day


def simulated_respondents(true_choice: ChoiceFunction, respondents: int, seed: Seed) -> Respondents:
    """Return a poll of `respondents` people, who each choose at random by the true choice."""
    count = as_count("respondents", respondents, 1, MAX_RESPONDENTS)
    generator = as_generator(seed)
    return lambda day, payoffs: generator.multinomial(count, true_choice(payoffs))


def real_respondents(
    answers: MaybeLabelled | Respondents, poll_payoffs: Array | None, labels: tuple[Hashable, ...]
) -> Respondents:
    """Return respondents who give the user's `answers`, in the order of the strategies' `labels`.

    The answers are a function, or a row of counts for each poll. Rows need the `poll_payoffs`.
    """
    if callable(answers):
        return lambda day, payoffs: in_order_of(labels, "answers", answers(day, payoffs))
    counts = in_order_of(labels, "answers", answers)
    if poll_payoffs is None or np.shape(counts)[1:] != poll_payoffs.shape:
        raise ValueError(
            f"answers has shape {np.shape(counts)} and poll_payoffs = {show(poll_payoffs)}; pass a "
            "row of counts for each poll, and the payoffs that those polls showed."
        )
    read_polls(poll_payoffs, counts)  # Refuse bad counts before simulating anything.
    rows: Iterator[Array] = iter(np.asarray(counts))
    return lambda day, payoffs: next(rows, None)


def poll_until_switch(
    polls: PollSchedule,
    timeline: Timeline,
    planner: Planner,
    width: float,
    switch_day: float | None,
) -> float | None:
    """Run the polls, and return the day on which to switch, or None if that day never comes.

    It is the user's `switch_day` if there is one, provided that some poll was answered. Otherwise
    it is the day of the first poll whose interval is narrow enough.
    """
    if switch_day is None:
        is_narrow = _poll_until_narrow(polls, timeline, planner, width)
        return timeline.day if is_narrow else None
    _poll_until_narrow(polls, timeline, planner, width=0)  # This runs every poll.
    return None if planner.estimate is None else switch_day


def _poll_until_narrow(
    polls: PollSchedule, timeline: Timeline, planner: Planner, width: float
) -> bool:
    """Poll until (upper − lower) / mu ≤ `width`, and return whether that happened.

    Unless the payoffs are fixed, each poll shows those that tell most about the mu expected so far.
    """
    base_payoffs = polls.fixed_payoffs
    if base_payoffs is None:
        base_payoffs = most_informative_payoffs(planner.family, planner.game.strategies)

    for day in polls.days:
        payoffs = base_payoffs
        if polls.fixed_payoffs is None:
            payoffs = planner.mu_to_poll_for * base_payoffs
        counts = polls.ask(day, payoffs.copy())
        if counts is None:
            break
        timeline.advance_to(day)
        estimate = planner.add_poll(payoffs, counts)
        believed_loop = planner.believed_loop(timeline.loop.params)
        timeline.record("poll", believed_loop, estimate, planner.doubts)
        # An infinite estimate would make any interval seem narrow.
        if estimate.upper - estimate.lower <= width * estimate.mu < np.inf:
            return True
    return False
