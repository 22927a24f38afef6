"""Plan a poll: what to show, and how many to ask."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from epgcontrol.choice.base import ChoiceFunction, as_choice
from epgcontrol.estimation.polls.answers import read_polls
from epgcontrol.estimation.polls.likelihood import PollLikelihood
from epgcontrol.estimation.polls.noise_scale import read_method
from epgcontrol.games.game import Game, as_scalar_game
from epgcontrol.support.aliases import Array
from epgcontrol.support.labelled import with_strategy_names
from epgcontrol.support.results import Result
from epgcontrol.support.text import show
from epgcontrol.support.validation import as_positive
from epgcontrol.symbolic.tracing.entry_points import interruptible

MAX_RESPONDENTS = 10**9

# In the payoffs that are tried, some favoured strategies lead all the others by one amount.
# The number of favoured strategies takes up to so many values.
_FAVOURED_COUNTS = 5
# The leads that are tried, in widths of the noise.
_LEADS = np.geomspace(0.5, 30, 60)
# Keeps a share that underflows from dividing the Fisher information by zero.
_LEAST_SHARE = 1e-9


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
        The net payoffs to offer. By default the most informative that take only two values.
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
    costs = game.relative_cost(infectious)
    find_interval, confidence = read_method(method, confidence)
    if payoffs is None:
        payoffs = choice.mu * most_informative_payoffs(choice, game.strategies)
    offered = game.per_strategy("payoffs", payoffs)
    gaps = read_polls(offered, np.ones(game.strategies)).gaps
    shares = choice(offered)

    def suffices(respondents: int) -> bool:
        expected_counts = respondents * shares[:, None]
        interval = find_interval(PollLikelihood(choice, gaps, expected_counts), confidence)
        return interval.upper - interval.lower <= width * choice.mu

    if not suffices(MAX_RESPONDENTS):
        raise ValueError(
            f"width = {show(width)} takes more than {MAX_RESPONDENTS:,} respondents at payoffs = "
            f"{show(offered)}; ask for less precision, or show payoff gaps of a few times mu."
        )
    reward = offered + costs
    return PollPlan(
        respondents=_fewest_respondents(suffices),
        reward=with_strategy_names(reward - reward.min(), game.names),
        payoffs=offered,
    )


def _fewest_respondents(suffices: Callable[[int], bool]) -> int:
    """Return the least number that suffices, by bisection on a logarithmic scale."""
    too_few = 0
    enough = MAX_RESPONDENTS
    while enough - too_few > 1:
        middle = max(math.isqrt(too_few * enough), too_few + 1)
        if suffices(middle):
            enough = middle
        else:
            too_few = middle
    return enough


def most_informative_payoffs(choice: ChoiceFunction, strategies: int) -> Array:
    """Return the two-valued payoffs with the most Fisher information about ln mu, at mu = 1.

    They are the best of a grid, in which the first few strategies lead the others by one amount.
    """
    favoured_counts = np.unique(np.geomspace(1, strategies - 1, _FAVOURED_COUNTS).astype(int))
    is_favoured = np.arange(strategies) < favoured_counts[:, None]
    leads = choice.spread * _LEADS
    candidates = (leads[:, None, None] * is_favoured).reshape(-1, strategies)

    unit_choice = choice.with_mu(1)
    shares = unit_choice(candidates)
    # Scaling the payoffs is the same as scaling 1/mu, so this central difference is by -ln mu.
    derivatives = (unit_choice(1.001 * candidates) - unit_choice(0.999 * candidates)) / 0.002
    information = (derivatives**2 / np.maximum(shares, _LEAST_SHARE)).sum(axis=1)
    return candidates[information.argmax()]
