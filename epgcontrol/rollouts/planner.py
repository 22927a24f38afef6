"""The planner's side of a rollout: its own model, its polls, and nothing of the true mu."""

import math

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


class Planner:
    """Knows its mechanism, the family of the noise, the revision rate, and that mu ≤ mu_upper."""

    def __init__(self, loop: LoopParts, mu_upper: float, method: str, confidence: float) -> None:
        mechanism, rule = loop.population.system.mechanism, loop.learner.system
        self.game: Game = mechanism.game
        self.family: ChoiceFunction = rule.choice.with_mu(1)
        self.mu_upper, self._method = mu_upper, (method, confidence)
        # The loop's equations serve again, if they are the planner's; every value is overridden.
        same_game = self.game is loop.game
        self._system = (
            loop.compiled.system if same_game else closed_loop(EPG(self.game, mechanism), rule)
        )
        self._beliefs = self.game.params
        self._policy_names = [*mechanism.params, "rate"]
        self._polls: list[tuple[Array, ArrayLike]] = []
        self.estimate: Estimate | None = None

    def learn(self, payoffs: Array, counts: ArrayLike) -> Estimate:
        read_polls(payoffs, counts)
        self._polls.append((payoffs, counts))
        shown, answered = (np.array(column) for column in zip(*self._polls, strict=True))
        self.estimate = estimate_mu(self.family, shown, answered, *self._method)
        return self.estimate

    @property
    def mu(self) -> float:
        """The noise scale to plan with: the estimate, or the cautious end if that is degenerate."""
        if self.estimate is None:
            return self.mu_upper
        return (
            self.estimate.mu
            if 0 < self.estimate.mu < math.inf
            else min(self.estimate.upper, self.mu_upper)
        )

    @property
    def guess(self) -> float:
        """The noise scale to poll for. It errs low, since unanimous answers say little."""
        return self.mu if self.estimate and self.mu == self.estimate.mu else self.mu / 3

    @property
    def doubts(self) -> str:
        if self.estimate is None:
            return ""
        doubts = {
            "The answers do not fit the family.": not self.estimate.fits,
            "The interval lies above mu_upper, so the budget was not safe.": (
                self.estimate.lower > self.mu_upper
            ),
            f"Planning with mu = {self.mu:.4g}.": self.mu != self.estimate.mu,
        }
        return " ".join(text for text, applies in doubts.items() if applies)

    def view(self, policy: Params) -> LoopParts:
        """The loop as the planner believes it to be."""
        own = {name: policy[name] for name in self._policy_names}
        return LoopParts.of(self._system, {**self._beliefs, **own, "mu": self.mu})

    def step_toward(
        self, policy: Params, goal: Array, state: Array, level: float
    ) -> tuple[float, bool]:
        """How far r̄ can move to `goal` with V ≤ `level`, from 0 to 1, and whether any move can.

        If none can, the share is the one with the least V. V is convex along the line.
        """
        here = self.view(policy)
        lyapunov, values, epg = loop_storage(here), here.compiled.values.copy(), here.population
        moved = epg.system.packed({**epg.params, "r_bar": goal})
        moving = np.flatnonzero(moved != epg.values)
        first, whole_way = epg.values[moving], moved[moving] - epg.values[moving]

        def excess(share: float) -> float:
            values[epg.parameters.start + moving] = first + share * whole_way
            return float(evaluate(lyapunov, 0, state, 0, values)[0][0] - level)

        if excess(1) <= 0:
            return 1.0, True
        least = 0.0
        if excess(0) > 0:
            found = minimize_scalar(excess, bounds=(0, 1), options={"xatol": 1e-8})
            least = min((0.0, float(found.x), 1.0), key=excess)
            if excess(least) > 0:
                return least, False
        return max(least, brentq(excess, least, 1, xtol=1e-11) - 1e-10), True
