"""Model predictive control: plan the coming months, pay the first reward, and plan again.

This module is the policy as a python-control system, and reads its arguments and inputs.
`decisions` says how one decision is made.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import cached_property
from types import MappingProxyType
from typing import NamedTuple

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from epgcontrol.games.base import GameContract
from epgcontrol.loop.parts import LoopParts
from epgcontrol.policies.decisions import Decider, Decision, Settings
from epgcontrol.policies.forecast import Forecast, Objective, forecast_signals
from epgcontrol.policies.memory import Memory, MemoryLayout
from epgcontrol.simulation.breaches import as_limits
from epgcontrol.simulation.sampled_observer import ExpectedCourse
from epgcontrol.support.aliases import Array, NumpyCode, Params, PerStrategy, System
from epgcontrol.support.text import show
from epgcontrol.support.threads import one_blas_thread
from epgcontrol.support.validation import as_array, as_nonnegative, as_positive, as_vector
from epgcontrol.symbolic.tracing.entry_points import interruptible
from epgcontrol.symbolic.tracing.user_code import UserFunction, review_user_code

# The most rewards in a plan. Each is a variable of a dense quadratic program.
MAX_REWARDS = 1500
# The horizon is rounded up to whole periods, but an excess below this share of a period is ignored.
_ROUNDING = 1e-9
# In an input, rounding may leave a compartment this far below 0, and their total this far above 1.
_NEGATIVE_TOLERANCE = 1e-9
_TOTAL_TOLERANCE = 1e-6


class _CachedDecision(NamedTuple):
    """A decision. Its `key` is the bytes of the memory, the reading and the settings behind it."""

    key: bytes
    decision: Decision


class PredictivePolicy(ct.NonlinearIOSystem):
    """A discrete-time policy that pays as near the design's reward as limits on any output allow.

    At each decision it plans non-negative rewards for every period of the horizon, so that the
    limits hold at all times, and so that a lockdown could then hold them for another horizon or
    182 days (but at most 200 periods), whichever is longer. It pays the first period's rewards.
    Pass it to `simulate_sampled`, `sweep` or `compare` as their policy, or connect it to a
    discrete-time plant with `control.interconnect`.

    Its inputs are the compartments and the shares x[i]. Its outputs are the rewards r[i], then
    ``shortfall`` and ``stuck``. ``shortfall`` is the largest share by which a limit is exceeded, as
    far as the policy can tell, from its previous reading to the end of its plan. If no plan is
    found that holds all the limits, it takes the one that exceeds them least. ``stuck`` is 1 if the
    search ended short of an optimum. The policy's states start at 0. They hold its last plan, what
    it has seen and paid, and the corrections that keep its model close to what it has seen.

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
        game = _planners_game(parts)
        limits = as_limits(limits, forecast_signals(game), game)
        period = as_positive("period", period)
        periods = _periods_in(horizon, period, game.strategies)

        self._game = game
        self._rule = parts.rule
        self._rule_params = dict(parts.learner.params)
        self._objective = Objective(
            limited=list(limits),
            design_reward=_design_reward(parts, reward),
            cost=None if cost is None else _traced_cost(cost, parts.game),
        )
        self._layout = MemoryLayout(game, period, periods)
        self._cached: _CachedDecision | None = None

        limit_params = {f"limit_{signal}": limit for signal, limit in limits.items()}
        super().__init__(
            self._update,
            self._output,
            params={**limit_params, "margin": margin, "data_age": 0.0},
            inputs=[*game.epidemic.states, *game.populations.signals("x")],
            outputs=[*game.populations.signals("r"), "shortfall", "stuck"],
            states=self._layout.labels,
            dt=period,
            name=name,
        )
        self._settings({})  # Refuse a bad margin now, and not at the first decision.

    @property
    def limits(self) -> Mapping[str, float]:
        return MappingProxyType(self.limits_at(self.params))

    def limits_at(self, params: Params) -> dict[str, float]:
        """Return the limit on each signal, with the policy's parameters overridden by `params`."""
        params = {**self.params, **params}
        limited = self._objective.limited
        limits = {signal: params[f"limit_{signal}"] for signal in limited}
        return as_limits(limits, limited, self._game)

    def _settings(self, overrides: Params) -> Settings:
        """Return the checked parameters, with these overrides."""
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
        limits = np.array(list(self.limits_at(params).values()))
        return Settings(limits=limits, margin=margin, data_age=age)

    @cached_property
    def _decider(self) -> Decider:
        """The compiled model and its search, which are built on first use and never pickled."""
        forecast = Forecast(self._game, self._rule, self._rule_params, self._objective)
        return Decider(forecast, period=self.dt, periods=self._layout.periods)

    def _memory(self, state: ArrayLike) -> Memory:
        return self._layout.unpacked(as_vector("the policy's state", state, self.nstates))

    def _reading(self, inputs: ArrayLike) -> Array:
        """Return the compartments and the shares, less rounding errors; raise if impossible."""
        epidemic = self._game.epidemic
        people = self._game.populations
        reading = as_array("the policy's input", inputs).ravel()
        y, x = np.split(reading, [len(epidemic.states)])
        if (
            len(x) != people.strategies
            or y.min() < -_NEGATIVE_TOLERANCE
            or epidemic.totals(y).max() > 1 + _TOTAL_TOLERANCE
        ):
            raise ValueError(
                f"the policy's input is {show(reading)}; pass the fractions "
                f"{show(epidemic.states)}, and then the shares."
            )
        return np.concatenate([y.clip(0), people.as_shares("x", x)])

    @interruptible
    def _decide(self, state: Array, reading: Array, params: Params) -> Decision:
        """Return the decision in this state, at this reading.

        python-control asks for the output and the next state in turn, and both come from one
        decision, so the last decision is cached.
        """
        settings = self._settings(params)
        memory = self._memory(state)
        key = np.hstack([memory.packed(), reading, *settings]).tobytes()
        cached = self._cached  # Read once, since another thread may replace it.
        if cached is not None and cached.key == key:
            return cached.decision
        with one_blas_thread():
            decision = self._decider.decide(memory, reading, settings)
        self._cached = _CachedDecision(key, decision)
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


def _planners_game(loop: LoopParts) -> GameContract:
    """Return the game that the mechanism believes in, or else the observer, or the true one."""
    for part in (loop.mechanism, loop.observer):
        if part is not None and part.game is not None:
            return part.game
    return loop.game


def _periods_in(horizon: float, period: float, strategies: int) -> int:
    """Return how many periods cover the horizon; raise if their plan would be too large."""
    periods = math.ceil(as_positive("horizon", horizon) / period - _ROUNDING)
    if periods * strategies > MAX_REWARDS:
        raise ValueError(
            f"horizon = {show(horizon)} makes a plan of {periods * strategies:,} "
            f"rewards; the limit is {MAX_REWARDS:,}. Shorten it, or lengthen period."
        )
    return periods


def _design_reward(
    loop: LoopParts, reward: PerStrategy | Mapping[str, PerStrategy] | None
) -> Array:
    """Return the user's `reward`, or else the mechanism's reward at rest, with no negative entry.

    Where a population has a negative reward, all its rewards are raised by the same amount.
    """
    if reward is None:
        reward = loop.mechanism.rest_reward(loop.params)
    if reward is None:
        raise ValueError("the loop's mechanism names no reward at rest; pass reward=design.reward.")
    rewards = loop.game.per_strategy("reward", reward)
    raised = []
    for population in loop.game.populations.slices:
        lowest = min(rewards[population].min(), 0)
        raised.append(rewards[population] - lowest)
    return np.concatenate(raised)


def _traced_cost(cost: NumpyCode, game: GameContract) -> UserFunction:
    """Trace the user's ``cost(y, x, r)``, and check it at trial points with random x and r."""
    generator = np.random.default_rng(0)
    points = []
    for y, _ in game.epidemic.trial_points():
        weights = generator.random(game.strategies)
        x = weights / game.populations.sums(weights)
        r = game.cost_scale * generator.random(game.strategies)
        points.append((y, x, r))
    traced = UserFunction("cost", cost, points, 1, {})
    review_user_code("This PredictivePolicy", [traced])
    return traced
