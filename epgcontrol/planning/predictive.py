"""Receding-horizon control: plan the coming months, pay the first reward, and plan again."""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import cached_property
from types import MappingProxyType

import control as ct
import numpy as np

from epgcontrol.loop.parts import LoopParts
from epgcontrol.planning.decisions import Decider
from epgcontrol.planning.forecast import FACTORS, signals_in
from epgcontrol.simulation.breaches import as_limits
from epgcontrol.support.aliases import Array, Numbers, NumpyCode, Params, PerStrategy, System
from epgcontrol.support.labelled import indexed_labels
from epgcontrol.support.text import show
from epgcontrol.support.threads import one_blas_thread
from epgcontrol.support.validation import as_array, as_nonnegative, as_positive, as_vector
from epgcontrol.symbolic.tracing.entry_points import interruptible
from epgcontrol.symbolic.tracing.user_code import UserFunction, review_user_code

MAX_REWARDS = 1500
# The oldest data that it can use, in days, unless that is less than two periods.
MEMORY = 56


class PredictivePolicy(ct.NonlinearIOSystem):
    """A discrete-time policy that pays as near the design's reward as limits on any output allow.

    At each decision it plans non-negative rewards for every period of the horizon, so that the
    limits hold at all times and a lockdown could hold them for as long again. It pays the first.
    Pass it to `simulate_sampled`, `sweep` or `compare` as their policy.

    Its inputs are the compartments and the shares x[i]. Its outputs are the rewards r[i], then
    ``shortfall`` and ``stuck``. The first is the share by which the plan passes a limit; it is
    positive only if no plan was found that holds them, and this one then misses by the least. The
    second is 1 if the search ended short of an optimum. Its states start at 0. They hold its last
    plan, what it has seen and paid, and the corrections with which it keeps its model close to
    that.

    Its `params` are ``margin``, one such as ``limit_I`` for each limit, and ``data_age``, which
    `simulate_sampled` sets to its delay.

    Parameters
    ----------
    loop : control.InterconnectedSystem
        Its mechanism gives the planner's model and the design's reward, and its rule is taken as it
        is. The rule should be smooth.
    limits : mapping
        The highest value allowed for each of some outputs, such as ``{"H": 0.002, "spend": 5}``.
        Where they conflict, those on compartments give way.
    period, horizon : float, optional
        The days between decisions, and the days that it plans for.
    margin : float, optional
        It aims below each limit on a compartment by this share, to leave room for a wrong model.
    cost : callable, optional
        A NumPy-style function ``cost(y, x, r)`` of the compartments, the shares and the rewards,
        whose mean over the horizon is minimised. By default it is the squared distance from
        `reward`.
    reward : array_like or mapping, optional
        The design's reward, if the loop's mechanism names none.
    name : str, optional
        The system's name.

    Attributes
    ----------
    limits : mapping

    Examples
    --------
    >>> import epgcontrol as epg
    >>> game = epg.Game(epg.SIRS(0.1, 0.005), betas=[0.12, 0.19], cost=[0.2, 0])
    >>> paid = epg.EPG(game, epg.ConstantReward([0.2, 0]))
    >>> loop = epg.closed_loop(paid, epg.PBR(epg.Logit(0.1), strategies=2))
    >>> policy = epg.PredictivePolicy(loop, {"I": 0.04})
    >>> start = {"I": 0.001, "R": 0, "x": [0, 1]}
    >>> run = epg.simulate_sampled(loop, range(200), start, policy=policy)
    >>> print(run.outputs["I"].max().round(4))
    0.04
    """

    @interruptible
    def __init__(
        self,
        loop: System,
        limits: Mapping[str, float],
        period: float = 7,
        horizon: float = 182,
        *,
        margin: float = 0,
        cost: NumpyCode | None = None,
        reward: PerStrategy | Mapping[str, PerStrategy] | None = None,
        name: str = "predictive",
    ) -> None:
        parts = LoopParts.of(loop)
        models = (part.game for part in (parts.mechanism, parts.observer) if part and part.game)
        self._game = game = next(models, parts.game)
        self._rule, self._of_rule = parts.rule, dict(parts.learner.params)
        self._limited = list(limits := as_limits(limits, signals_in(game), game))
        period, people = as_positive("period", period), game.populations
        self._periods = math.ceil(as_positive("horizon", horizon) / period - 1e-9)
        if self._periods * game.strategies > MAX_REWARDS:
            raise ValueError(
                f"horizon = {show(horizon)} makes a plan of {self._periods * game.strategies:,} "
                f"rewards; the limit is {MAX_REWARDS:,}. Shorten it, or lengthen period."
            )
        self._reward = _design_reward(parts, reward)
        self._cost = None if cost is None else _traced(cost, parts)
        seen, rewards = [*game.epidemic.states, *people.signals("x")], people.signals("r")
        sizes = {
            "decisions": 1,
            "correction": FACTORS + game.strategies,
            "seen": len(seen),
            "paid": (max(2, min(math.ceil(MEMORY / period), 400)) + 1) * game.strategies,
            "plan": self._periods * game.strategies,
        }
        self._ends = np.cumsum(list(sizes.values()))[:-1]
        self._last: tuple[bytes, tuple[Array, Array]] | None = None
        params = {f"limit_{key}": value for key, value in limits.items()}
        super().__init__(
            self._update,
            self._output,
            params={**params, "margin": margin, "data_age": 0.0},
            inputs=seen,
            outputs=[*rewards, "shortfall", "stuck"],
            states=[label for key, size in sizes.items() for label in indexed_labels(key, size)],
            dt=period,
            name=name,
        )
        self._settings(self.params)

    @property
    def limits(self) -> Mapping[str, float]:
        return MappingProxyType(self.limits_at(self.params))

    def limits_at(self, params: Params) -> dict[str, float]:
        """Return the limits, as these overrides of the `params` leave them."""
        given = {key: {**self.params, **params}[f"limit_{key}"] for key in self._limited}
        return as_limits(given, self._limited, self._game)

    def _settings(self, params: Params) -> tuple[Array, float, float]:
        if not (margin := as_nonnegative("margin", params["margin"])) < 1:
            raise ValueError(f"margin = {show(margin)} is a share of a limit; pass one below 1.")
        oldest = ((self._ends[3] - self._ends[2]) // self._game.strategies - 1) * self.dt
        if (age := as_nonnegative("data_age", params["data_age"])) > oldest:
            raise ValueError(
                f"delay = {show(age)} is longer than the policy remembers what it paid; pass at "
                f"most {show(float(oldest))}."
            )
        return np.array(list(self.limits_at(params).values())), margin, age

    @cached_property
    def _decider(self) -> Decider:
        return Decider(
            self._game,
            self._rule,
            self._of_rule,
            self._limited,
            self._reward,
            self._cost,
            self.dt,
            self._periods,
        )

    @interruptible
    def _decide(self, state: Array, inputs: Array, params: Params) -> tuple[Array, Array]:
        """python-control asks for the output and the next state in turn, so the answer is kept."""
        limits, margin, age = self._settings({**self.params, **params})
        state = as_vector("the policy's state", state, self.nstates)
        seen = as_array("the policy's input", inputs).ravel()
        key, last = np.r_[state, seen, limits, margin, age].tobytes(), self._last
        if last is None or last[0] != key:
            with one_blas_thread():
                found = self._decider.decide(np.split(state, self._ends), seen, limits, margin, age)
            last = self._last = key, found
        return last[1]

    def _output(self, time: float, state: Array, inputs: Array, params: Params) -> Array:
        return self._decide(state, inputs, params)[0].copy()

    def _update(self, time: float, state: Array, inputs: Array, params: Params) -> Array:
        return self._decide(state, inputs, params)[1].copy()

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_decider"}


def _design_reward(loop: LoopParts, given: Numbers) -> Array:
    if given is None and (given := loop.mechanism.rest_reward(loop.params)) is None:
        raise ValueError("the loop's mechanism names no reward at rest; pass reward=design.reward.")
    reward, people = loop.game.per_strategy("reward", given), loop.game.populations
    return np.concatenate([reward[own] - min(reward[own].min(), 0) for own in people.slices])


def _traced(cost: NumpyCode, loop: LoopParts) -> UserFunction:
    game, generator = loop.game, np.random.default_rng(0)
    points = [
        (
            y,
            (x := generator.random(game.strategies)) / game.populations.sums(x),
            game.cost_scale * generator.random(game.strategies),
        )
        for y, _ in game.epidemic.trial_points()
    ]
    review_user_code("This PredictivePolicy", [code := UserFunction("cost", cost, points, 1, {})])
    return code
