"""The planner's side of a rollout: its own model, its polls, and nothing of the true mu."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import brentq, minimize_scalar

from epgcontrol.choice.base import ChoiceFunction
from epgcontrol.estimation.polls.answers import read_polls
from epgcontrol.estimation.polls.noise_scale import Estimate, estimate_mu
from epgcontrol.games.game import Game
from epgcontrol.loop.closing import closed_loop
from epgcontrol.loop.epg import EPG
from epgcontrol.loop.parts import LoopParts
from epgcontrol.loop.storage import loop_storage
from epgcontrol.support.aliases import Array, Params
from epgcontrol.symbolic.expressions.evaluation import evaluate

# Without a usable estimate, polls are designed for `Planner.mu` divided by this.
_POLL_CAUTION = 3
# The tolerances on the share of a move: for the one with the least V, and for the longest.
_MINIMUM_TOLERANCE = 1e-8
_ROOT_TOLERANCE = 1e-11
# The longest move is cut by this share, more than its tolerance, so that V stays below the level.
_BACK_OFF = 1e-10


class Move(NamedTuple):
    """The `share` of the way to a new reward, from 0 to 1, and whether V then meets the level."""

    share: float
    meets_level: bool


class Planner:
    """Estimates the noise scale mu from polls, and judges the loop by that estimate.

    It knows its mechanism and that mechanism's `game`, the revision rate, that mu ≤ `mu_upper`, and
    the `family` of the noise, which is the choice function at mu = 1.
    """

    def __init__(self, loop: LoopParts, mu_upper: float, method: str, confidence: float) -> None:
        mechanism = loop.population.system.mechanism
        rule = loop.learner.system
        self.game: Game = mechanism.game
        self.family: ChoiceFunction = rule.choice.with_mu(1)
        self.mu_upper = mu_upper
        self.estimate: Estimate | None = None
        self._method = method
        self._confidence = confidence
        self._payoffs_by_poll: list[Array] = []
        self._counts_by_poll: list[ArrayLike] = []

        if self.game is loop.game:
            # The true loop's equations serve again. `believed_loop` overrides all their values.
            self._system = loop.compiled.system
        else:
            self._system = closed_loop(EPG(self.game, mechanism), rule)
        self._game_params = self.game.params
        self._known_names = [*mechanism.params, "rate"]

    def add_poll(self, payoffs: Array, counts: ArrayLike) -> Estimate:
        """Take in one more poll, and return the estimate from all polls so far."""
        read_polls(payoffs, counts)  # Refuse bad counts before they are kept.
        self._payoffs_by_poll.append(payoffs)
        self._counts_by_poll.append(counts)
        self.estimate = estimate_mu(
            self.family,
            payoffs=np.array(self._payoffs_by_poll),
            counts=np.array(self._counts_by_poll),
            method=self._method,
            confidence=self._confidence,
        )
        return self.estimate

    @property
    def mu(self) -> float:
        """The noise scale to plan with: the estimate, or `mu_upper` before the first poll.

        For an estimate of 0 or infinity, it is the interval's upper end, but at most `mu_upper`.
        """
        if self.estimate is None:
            return self.mu_upper
        if 0 < self.estimate.mu < math.inf:
            return self.estimate.mu
        return min(self.estimate.upper, self.mu_upper)

    @property
    def mu_to_poll_for(self) -> float:
        """The noise scale to design a poll for.

        Without a usable estimate it errs low. Too high a guess gives wide gaps between the payoffs,
        and so unanimous answers, which say little.
        """
        if self.estimate is not None and self.mu == self.estimate.mu:
            return self.mu
        return self.mu / _POLL_CAUTION

    @property
    def doubts(self) -> str:
        """What is amiss with the estimate, as a note for an event. It is empty if nothing is."""
        if self.estimate is None:
            return ""
        doubts = []
        if not self.estimate.fits:
            doubts.append("The answers do not fit the family.")
        if self.estimate.lower > self.mu_upper:
            doubts.append("The interval lies above mu_upper, so the budget was not safe.")
        if self.mu != self.estimate.mu:
            doubts.append(f"Planning with mu = {self.mu:.4g}.")
        return " ".join(doubts)

    def believed_loop(self, params: Params) -> LoopParts:
        """Return the loop as the planner believes it to be, while the true one has these `params`.

        Of those it reads only what it knows: the mechanism's, and the revision rate.
        """
        known = {name: params[name] for name in self._known_names}
        return LoopParts.of(self._system, {**self._game_params, **known, "mu": self.mu})

    def move_toward(self, reward: Array, params: Params, state: Array, level: float) -> Move:
        """Return the longest move of r̄ toward a new `reward` that leaves V ≤ `level` at a state.

        V is the believed loop's storage function, which is convex along the way. If no move meets
        the level, the result is the move with the least V.
        """
        storage_after = _storage_along_move(self.believed_loop(params), reward, state)

        def excess(share: float) -> float:
            return float(storage_after(share) - level)

        if excess(1) <= 0:
            return Move(1.0, meets_level=True)
        shortest = 0.0
        if excess(0) > 0:
            # Staying put misses the level too, so see whether the move with the least V meets it.
            minimum = minimize_scalar(excess, bounds=(0, 1), options={"xatol": _MINIMUM_TOLERANCE})
            shortest = min((0.0, float(minimum.x), 1.0), key=excess)
            if excess(shortest) > 0:
                return Move(shortest, meets_level=False)
        longest = brentq(excess, shortest, 1, xtol=_ROOT_TOLERANCE) - _BACK_OFF
        return Move(max(shortest, longest), meets_level=True)


def _storage_along_move(loop: LoopParts, reward: Array, state: Array) -> Callable[[float], float]:
    """Return V at a state, as a function of the share of the way from the loop's r̄ to `reward`."""
    storage = loop_storage(loop)
    loop_values = loop.compiled.values.copy()

    # The entries of r̄ are found as those of the block's packed parameters that the move changes.
    block = loop.population
    final_values = block.system.packed({**block.params, "r_bar": reward})
    changing = np.flatnonzero(final_values != block.values)
    start = block.values[changing]
    whole_way = final_values[changing] - start

    def storage_after(share: float) -> float:
        loop_values[block.parameters.start + changing] = start + share * whole_way
        return evaluate(storage, 0, state, 0, loop_values)[0][0]

    return storage_after
