"""The planner's model of the population, with the corrections that keep it close to the data."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import casadi as ca
import numpy as np

from epgcontrol.games.base import GameContract
from epgcontrol.learning.custom import LearningRule
from epgcontrol.loop.halves import EpidemicBlock
from epgcontrol.numerics.ode.shooting import Path, Shooting
from epgcontrol.simulation.sampled_observer import ExpectedCourse
from epgcontrol.support.aliases import Array, Params
from epgcontrol.symbolic.expressions.building import column, function, split, stack
from epgcontrol.symbolic.expressions.evaluation import evaluate
from epgcontrol.symbolic.tracing.user_code import UserFunction

# How far a correction is likely to move in a period, and how far the data may be off by chance.
_DRIFT, _DRIFT_OF_PAYOFFS, _NOISE = 0.1, 0.5, 0.02
_LARGEST = 2.0
FACTORS = 3
# A run is compiled for each number of periods, so a long history is replayed in pieces.
_PERIODS_AT_ONCE = 32


class Payments(NamedTuple):
    """Rows of rewards, oldest first, and the days for which each was in force."""

    rewards: Array
    days: Array


def signals_in(game: GameContract) -> list[str]:
    """The outputs that a forecast has."""
    people = game.populations
    return [*EpidemicBlock(game).output_labels, *people.signals("r"), *people.signals("x")]


class Forecast:
    """Its state is the compartments and the shares, and its inputs are the rewards in a `unit`.

    Its data are the corrections, the aim for each limited signal, and a factor on the cost. The
    corrections are the logarithms of factors on infection, on recovery and on the payoffs, then a
    term for each payoff. `is_fraction` says which limited signals are compartments.
    """

    def __init__(
        self,
        game: GameContract,
        rule: LearningRule,
        of_rule: Params,
        limited: Sequence[str],
        reward: Array,
        cost: UserFunction | None,
    ) -> None:
        epidemic, count = game.epidemic, game.strategies
        self._game, self._owners, self.corrections = game, (rule, cost), FACTORS + count
        self.unit = rule.payoff_scale(of_rule) or game.cost_scale / 4
        self.is_fraction = np.isin(limited, [*epidemic.states, *epidemic.overall_weights])
        state, inputs = ca.SX.sym("z", len(epidemic.states) + count), ca.SX.sym("r", count)
        data = ca.SX.sym("data", self.corrections + len(limited) + 1)
        (y, x), r = split(state, [len(epidemic.states), count]), self.unit * inputs
        factors, offsets, aims, weight = split(data, [FACTORS, count, len(limited), 1])
        signals = EpidemicBlock(game).signals_of(y, ca.vertcat(x, r), game.params)
        payoffs = ca.exp(factors[2]) * signals.payoffs + self.unit * offsets
        field = rule.field_of(x, payoffs, {name: column(of_rule[name]) for name in rule.defaults})
        rates = ca.vertcat(self._corrected(y, signals.u, ca.expm1(factors)), field)
        outputs = ca.vertcat(signals.payoffs, signals.epidemic_outputs, signals.spends, r, x)
        values = outputs[list(map(signals_in(game).index, limited))]
        excesses = [
            # An outbreak is nearly linear in its logarithm.
            ca.log(ca.fmax(value, 0) / aim + 1e-9)
            if is_fraction
            else (value - aim) / ca.fmax(ca.fabs(aim), 1e-2 * game.cost_scale)
            for value, aim, is_fraction in zip(
                *map(ca.vertsplit, (values, aims)), self.is_fraction, strict=True
            )
        ]
        distance = ca.dot(ca.DM(game.populations.weights), (r - reward) ** 2)
        stage = distance if cost is None else cost(y, x, r, params={})
        self.shooting = Shooting(state, inputs, data, rates, stack([weight * stage, *excesses]))
        incidence = ca.exp(factors[0]) * epidemic.incidence_of(y, signals.u, game.params)
        self._shares_and_incidence = function("course", [state, data], [ca.vertcat(x, incidence)])

    def _corrected(self, y: ca.SX, u: ca.SX, errors: ca.SX) -> ca.SX:
        epidemic, params = self._game.epidemic, self._game.params
        idle, healthy = ca.SX(u), ca.SX(y)
        idle[epidemic.transmission or [0]], healthy[epidemic.carriers] = 0, 0
        whole, uninfected, undisturbed = (
            epidemic.rates_of(*arguments, params)
            for arguments in ((y, u), (y, idle), (healthy, idle))
        )
        return whole + errors[0] * (whole - uninfected) + errors[1] * (uninfected - undisturbed)

    def steps_for(self, period: float, points: Array, data: Array) -> int:
        """How many a period takes, to resolve an outbreak and the fastest motion at the points."""
        size = self.shooting.size
        fastest = np.abs(
            np.linalg.eigvals(self.shooting.slopes_at(points, data)[..., :size, :size])
        ).max()
        return max(4, math.ceil(period * max(5 * self._game.pace, 1.2 * fastest)))

    def replayed(self, state: Array, paid: Payments, steps: int, data: Array) -> Path:
        """The path from a state under at least one payment, each of which takes so many `steps`."""
        pieces = []
        for first in range(0, len(paid.days), _PERIODS_AT_ONCE):
            rows = slice(first, first + _PERIODS_AT_ONCE)
            inputs = paid.rewards[rows] / self.unit
            pieces.append(self.shooting.path(state, inputs, paid.days[rows], steps, data))
            state = self.end_of(pieces[-1])
        points = np.concatenate([piece.points for piece in pieces])
        values = np.concatenate([piece.values for piece in pieces])
        return Path(points, values)

    def end_of(self, path: Path) -> Array:
        """The last state of a path."""
        return path.points[-1, -1, : self.shooting.size]

    def course_along(self, path: Path, days: Array, data: Array) -> ExpectedCourse:
        """What an observer needs of a path whose periods last so many `days`."""
        compartments = self._game.epidemic.states
        people = self._game.populations
        labels = [*people.signals("x"), *people.signal_per_group("incidence")]
        states = path.points[..., : self.shooting.size].reshape(-1, self.shooting.size)
        (values,) = evaluate(self._shares_and_incidence, states, data)
        values = values.reshape(len(days), -1, len(labels))
        means = (values[:, :-1] + values[:, 1:]) / 2
        steps = means.shape[1]
        return ExpectedCourse(
            days=np.repeat(days / steps, steps),
            means=dict(zip(labels, means.reshape(-1, len(labels)).T, strict=True)),
            end=dict(zip(compartments, states[-1, : len(compartments)], strict=True)),
        )

    def learnt(self, seen: Array, foresee: Callable[[Array], Array], corrections: Array) -> Array:
        """The corrections, moved by the least that explains most of what was not foreseen."""
        epidemic = self._game.epidemic
        weights = np.repeat(epidemic.sizes, [own.stop - own.start for own in epidemic.groups])

        # Those who recover tell recovery from infection, while they are many beside those who have.
        recovered = np.delete(np.arange(len(weights)), epidemic.carriers)
        sizes = (
            seen[epidemic.carriers] @ weights[epidemic.carriers] + 0.05 * seen[recovered] + 1e-300
        )

        def measured(state: Array) -> Array:
            infected = max(state[epidemic.carriers] @ weights[epidemic.carriers], 1e-300)
            return np.r_[math.log(infected), state[recovered] / sizes, state[len(weights) :]]

        expected = measured(foresee(corrections))
        nudged = corrections + 1e-4 * np.eye(len(corrections))
        slopes = np.transpose([measured(foresee(each)) - expected for each in nudged]) / 1e-4
        drifts = np.where(np.arange(len(corrections)) < 2, _DRIFT, _DRIFT_OF_PAYOFFS) ** 2
        spread = (slopes * drifts) @ slopes.T + _NOISE**2 * np.eye(len(slopes))
        surprise = (measured(seen) - expected).clip(-1, 1)
        moved = corrections + drifts * (slopes.T @ np.linalg.solve(spread, surprise))
        return np.r_[moved[:FACTORS].clip(-_LARGEST, _LARGEST), moved[FACTORS:]]
