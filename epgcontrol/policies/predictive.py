"""Receding-horizon control: plan the coming months, pay the first reward, and plan again."""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import cached_property
from types import MappingProxyType

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from epgcontrol.loop.parts import LoopParts
from epgcontrol.policies.decisions import Decider, Decision, Settings
from epgcontrol.policies.forecast import signals_in
from epgcontrol.policies.memory import Memory, MemoryLayout
from epgcontrol.simulation.breaches import as_limits
from epgcontrol.simulation.sampled_observer import ExpectedCourse
from epgcontrol.support.aliases import Array, Numbers, NumpyCode, Params, PerStrategy, System
from epgcontrol.support.text import show
from epgcontrol.support.threads import one_blas_thread
from epgcontrol.support.validation import as_array, as_nonnegative, as_positive, as_vector
from epgcontrol.symbolic.tracing.entry_points import interruptible
from epgcontrol.symbolic.tracing.user_code import UserFunction, review_user_code

MAX_REWARDS = 1500


class PredictivePolicy(ct.NonlinearIOSystem):
    """A discrete-time policy that pays as near the design's reward as limits on any output allow.

    At each decision it plans non-negative rewards for every period of the horizon, so that the
    limits hold at all times, and so that a lockdown could then hold them for another horizon or
    182 days, whichever is longer. It pays the first. Pass it to `simulate_sampled`, `sweep` or
    `compare` as their policy, or connect it to a discrete-time plant with `control.interconnect`.

    Its inputs are the compartments and the shares x[i]. Its outputs are the rewards r[i], then
    ``shortfall`` and ``stuck``. The first is the largest share by which a limit is passed, as far
    as the policy can tell, from its previous reading to the end of its plan. A plan passes a limit
    only if none was found that holds them all, and it then misses by the least. ``stuck`` is 1 if
    the search ended short of an optimum. Its states start at 0. They hold its last plan, what it
    has seen and paid, and the corrections with which it keeps its model close to that.

    Its `params` are ``margin``, one such as ``limit_I`` for each limit, and ``data_age``, which
    `simulate_sampled` sets to its delay. That may be up to 56 days or two periods, whichever is
    longer, and at most 5600 periods.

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
        self._layout = MemoryLayout(game, period, self._periods)
        self._last: tuple[bytes, Decision] | None = None
        params = {f"limit_{key}": value for key, value in limits.items()}
        super().__init__(
            self._update,
            self._output,
            params={**params, "margin": margin, "data_age": 0.0},
            inputs=seen,
            outputs=[*rewards, "shortfall", "stuck"],
            states=self._layout.labels,
            dt=period,
            name=name,
        )
        self._settings({})

    @property
    def limits(self) -> Mapping[str, float]:
        return MappingProxyType(self.limits_at(self.params))

    def limits_at(self, params: Params) -> dict[str, float]:
        """Return the limits, as these overrides of the `params` leave them."""
        given = {key: {**self.params, **params}[f"limit_{key}"] for key in self._limited}
        return as_limits(given, self._limited, self._game)

    def _settings(self, overrides: Params) -> Settings:
        params = {**self.params, **overrides}
        margin = as_nonnegative("margin", params["margin"])
        if margin >= 1:
            raise ValueError(f"margin = {show(margin)} is a share of a limit; pass one below 1.")
        age = as_nonnegative("data_age", params["data_age"])
        oldest = float(self._layout.periods_of_delay * self.dt)
        if age > oldest and not math.isclose(age, oldest):
            raise ValueError(
                f"delay = {show(age)} is longer than the policy remembers what it paid; pass at "
                f"most {show(oldest)}."
            )
        return Settings(np.array(list(self.limits_at(params).values())), margin, age)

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

    def _memory(self, state: ArrayLike) -> Memory:
        return self._layout.unpacked(as_vector("the policy's state", state, self.nstates))

    def _reading(self, inputs: ArrayLike) -> Array:
        """The compartments and the shares, without rounding errors; raises if they cannot occur."""
        epidemic = self._game.epidemic
        people = self._game.populations
        reading = as_array("the policy's input", inputs).ravel()
        y, x = np.split(reading, [len(epidemic.states)])
        if len(x) != people.strategies or y.min() < -1e-9 or epidemic.totals(y).max() > 1 + 1e-6:
            raise ValueError(
                f"the policy's input is {show(reading)}; pass the fractions "
                f"{show(epidemic.states)}, and then the shares."
            )
        return np.concatenate([y.clip(0), people.as_shares("x", x)])

    @interruptible
    def _decide(self, state: Array, reading: Array, params: Params) -> Decision:
        """python-control asks for the output and the next state in turn, so the answer is kept."""
        settings = self._settings(params)
        memory = self._memory(state)
        key = np.hstack([memory.packed(), reading, *settings]).tobytes()
        last = self._last
        if last is not None and last[0] == key:
            return last[1]
        with one_blas_thread():
            decision = self._decider.decide(memory, reading, settings)
        self._last = (key, decision)
        return decision

    def expected_course(self, state: Array, params: Params) -> ExpectedCourse:
        """Return what the policy, in this state, expects to happen up to its next reading."""
        return self._decider.expected_course(self._memory(state), self._settings(params))

    def output(self, t: float, x: ArrayLike, u: ArrayLike, params: Params | None = None) -> Array:
        """Return the rewards, ``shortfall`` and ``stuck``; raise if the input cannot occur."""
        self._reading(u)
        return super().output(t, x, u, params)

    def _output(self, time: float, state: Array, inputs: Array, params: Params) -> Array:
        try:
            reading = self._reading(inputs)
        except ValueError:
            # python-control resolves an interconnection by iterating from zero signals, and
            # discards these outputs. If the final inputs are wrong too, the update raises.
            return np.zeros(self.noutputs)
        decision = self._decide(state, reading, params)
        return np.append(decision.rewards, [decision.shortfall, decision.is_stuck])

    def _update(self, time: float, state: Array, inputs: Array, params: Params) -> Array:
        return self._decide(state, self._reading(inputs), params).memory.packed()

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
