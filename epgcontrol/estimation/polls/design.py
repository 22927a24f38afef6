"""Plan a poll: what to show, and how many to ask."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from epgcontrol.choice.base import ChoiceFunction, as_choice
from epgcontrol.estimation.polls.answers import read_polls
from epgcontrol.estimation.polls.likelihood import Polls
from epgcontrol.estimation.polls.noise_scale import read_method
from epgcontrol.games.game import Game, as_scalar_game
from epgcontrol.support.aliases import Array
from epgcontrol.support.labelled import with_strategy_names
from epgcontrol.support.results import Result
from epgcontrol.support.text import show
from epgcontrol.support.validation import as_positive
from epgcontrol.symbolic.tracing.entry_points import interruptible

MAX_RESPONDENTS = 10**9


@dataclass(frozen=True, repr=False, eq=False)
class PollPlan(Result):
    """The result of `plan_poll`.

    Attributes
    ----------
    respondents : int
        How many to ask.
    reward : ndarray
        The rewards to show them, the least of which is zero.
    payoffs : ndarray
        Those rewards net of costs, for `estimate_mu`.

    Examples
    --------
    >>> import epgcontrol as epg
    >>> game = epg.Game(epg.SIRS(0.1, 0.005), betas=[0.15, 0.19], cost=[0.2, 0])
    >>> epg.plan_poll(game, epg.Logit(1), 0.02, width=0.24, payoffs=[2, 0]).reward
    array([2.2, 0. ])
    """

    respondents: int
    reward: Array
    payoffs: Array


@interruptible
def plan_poll(
    game: Game,
    choice: ChoiceFunction,
    infectious: float,
    width: float,
    *,
    payoffs: ArrayLike | None = None,
    method: str = "likelihood",
    confidence: float = 0.95,
) -> PollPlan:
    """Find the size of a poll whose interval has the wanted width, and the rewards to show.

    The width is reached if the answers fall in their expected proportions, so about half of real
    polls come out a little wider.

    Parameters
    ----------
    game : Game
    choice : ChoiceFunction
        The family, with `mu` at your best guess.
    infectious : float
        The infectious fraction at the time of the poll, which sets the costs.
    width : float
        The wanted (upper − lower) / mu.
    payoffs : array_like, optional
        The net payoffs to offer. By default the most informative with two levels.
    method, confidence
        As for `estimate_mu`.

    Examples
    --------
    >>> import epgcontrol as epg
    >>> game = epg.Game(epg.SIRS(0.1, 0.005), betas=[0.15, 0.19], cost=[0.2, 0])
    >>> epg.plan_poll(game, epg.Logit(1), 0.02, width=0.24, payoffs=[2, 0]).respondents
    646
    """
    game = as_scalar_game(game, "plan_poll")
    choice = as_choice(choice)
    width = as_positive("width", width)
    costs, (interval, confidence) = game.relative_cost(infectious), read_method(method, confidence)
    if payoffs is None:
        payoffs = choice.mu * most_informative_payoffs(choice, game.strategies)
    offered = game.per_strategy("payoffs", payoffs)
    gaps, shares = read_polls(offered, np.ones(game.strategies))[0], choice(offered)

    def suffices(respondents: int) -> bool:
        polls = Polls(choice, gaps, respondents * shares[:, None])
        _, upper, lower = map(polls.mu, interval(polls, confidence))
        return upper - lower <= width * choice.mu

    if not suffices(MAX_RESPONDENTS):
        raise ValueError(
            f"width = {show(width)} takes more than {MAX_RESPONDENTS:,} respondents at payoffs = "
            f"{show(offered)}; ask for less precision, or show payoff gaps of a few times mu."
        )
    few, many = 0, MAX_RESPONDENTS
    while many - few > 1:
        middle = max(math.isqrt(few * many), few + 1)
        few, many = (few, middle) if suffices(middle) else (middle, many)
    reward = offered + costs
    return PollPlan(many, with_strategy_names(reward - reward.min(), game.names), offered)


def most_informative_payoffs(choice: ChoiceFunction, strategies: int) -> Array:
    """The two-level payoffs that carry the most Fisher information about ln mu, at mu = 1."""
    unit = choice.with_mu(1)
    favoured = np.unique(np.geomspace(1, strategies - 1, 5).astype(int))
    patterns = np.arange(strategies) < favoured[:, None]
    sizes = choice.spread * np.geomspace(0.5, 30, 60)
    trials = (sizes[:, None, None] * patterns).reshape(-1, strategies)
    shares, slopes = unit(trials), (unit(1.001 * trials) - unit(0.999 * trials)) / 0.002
    return trials[(slopes**2 / np.maximum(shares, 1e-9)).sum(axis=1).argmax()]
