"""The planner's model of the population, with the corrections that keep it close to the data."""

import math
from collections.abc import Callable, Sequence

import casadi as ca
import numpy as np

from epgcontrol.games.base import GameContract
from epgcontrol.learning.custom import LearningRule
from epgcontrol.loop.halves import EpidemicBlock
from epgcontrol.numerics.ode.shooting import Shooting
from epgcontrol.support.aliases import Array, Params
from epgcontrol.symbolic.expressions.building import column, split, stack
from epgcontrol.symbolic.tracing.user_code import UserFunction

# How far a correction is likely to move in a period, and how far the data may be off by chance.
_DRIFT, _DRIFT_OF_PAYOFFS, _NOISE = 0.1, 0.5, 0.02
_LARGEST = 2.0
FACTORS = 3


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
        self.is_fraction = np.isin(limited, [*epidemic.states, *epidemic.overall])
        state, inputs = ca.SX.sym("z", len(epidemic.states) + count), ca.SX.sym("r", count)
        data = ca.SX.sym("data", self.corrections + len(limited) + 1)
        (y, x), r = split(state, [len(epidemic.states), count]), self.unit * inputs
        factors, offsets, aims, weight = split(data, [FACTORS, count, len(limited), 1])
        signals = EpidemicBlock(game).signals_of(y, ca.vertcat(x, r), game.params)
        payoffs = ca.exp(factors[2]) * signals.payoffs + self.unit * offsets
        field = rule.field_of(x, payoffs, {name: column(of_rule[name]) for name in rule.defaults})
        rates = ca.vertcat(self._corrected(y, signals.u, ca.expm1(factors)), field)
        outputs = ca.vertcat(signals.payoffs, signals.shown, signals.spends, r, x)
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

    def carried(self, state: Array, paid: Array, days: Array, steps: int, data: Array) -> Array:
        """The state after each row of `paid` has been in force for its `days`."""
        if not (kept := days > 1e-9 * days.max(initial=0)).any():
            return state
        return self.shooting.path(state, paid[kept], days[kept], steps, data).points[
            -1, -1, : len(state)
        ]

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
