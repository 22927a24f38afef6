"""The predictive policy's model of the population, in the form that direct shooting needs.

Its state is the compartments y and then the shares x. Its inputs are the rewards r, divided by a
reward unit so that they are about 1. Its *values* are the running cost, and then a constraint for
each limited signal. The policy plans for each such signal to stay at or below its *aim*, which lies
a little below its limit. The constraint is at most zero while it does.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import casadi as ca
import numpy as np

from epgcontrol.games.base import GameContract
from epgcontrol.learning.custom import LearningRule
from epgcontrol.loop.halves import EpidemicBlock
from epgcontrol.numerics.ode.shooting import Path, Shooting
from epgcontrol.policies.corrections import Corrections, kalman_update
from epgcontrol.policies.memory import Payments
from epgcontrol.simulation.sampled_observer import ExpectedCourse
from epgcontrol.support.aliases import Array, Params, Traceable
from epgcontrol.symbolic.expressions.building import column, function, split, stack
from epgcontrol.symbolic.expressions.evaluation import evaluate
from epgcontrol.symbolic.tracing.user_code import UserFunction

# A limit on money may be zero, so a miss is measured against at least this share of the cost scale.
_LEAST_MONEY_SCALE = 1e-2
# Keeps the logarithm in a constraint finite when its compartment is empty.
_LOG_FLOOR = 1e-9
# A period takes at least this many Runge–Kutta steps.
_MIN_STEPS = 4
# The steps in 1 / (the highest transmission rate) days, so that they resolve an outbreak.
_STEPS_PER_EPIDEMIC_TIME = 5
# The steps in one time constant of the fastest mode, so that they are stable.
_STEPS_PER_FASTEST_TIME = 1.2
# Each number of periods needs a run compiled for it, so a history is replayed in pieces this long.
_PERIODS_AT_ONCE = 32


class Objective(NamedTuple):
    """What the policy wants: to keep the `limited` signals down, at the least running cost.

    Without a `cost` of the user's, that is the squared distance from the `design_reward`.
    """

    limited: Sequence[str]
    design_reward: Array
    cost: UserFunction | None


class ForecastData(NamedTuple):
    """The constants of one forecast, as numbers or as symbols.

    They are the packed `Corrections`, the aim for each limited signal, and a factor on the cost.
    """

    corrections: Traceable
    aims: Traceable
    cost_weight: Traceable

    def packed(self) -> Array:
        return np.concatenate([self.corrections, self.aims, [self.cost_weight]])


def forecast_signals(game: GameContract) -> list[str]:
    """Return the names of the signals that a forecast has, and that can thus be limited."""
    people = game.populations
    return [*EpidemicBlock(game).output_labels, *people.signals("r"), *people.signals("x")]


class Forecast:
    """The game and the learning rule, with corrections, under rewards that are held for a period.

    `reward_unit` is the reward that an input of 1 stands for. `is_compartment` says which of the
    limited signals are compartments.
    """

    def __init__(
        self, game: GameContract, rule: LearningRule, rule_params: Params, objective: Objective
    ) -> None:
        self.game = game
        self.objective = objective
        # The expressions may call back into the rule and the cost, so both must stay alive.
        self._rule = rule
        self._rule_params = rule_params
        # A rule may have no payoff scale of its own, and then gives None.
        self.reward_unit = rule.payoff_scale(rule_params) or game.cost_scale / 4
        epidemic = game.epidemic
        self.is_compartment = np.isin(
            objective.limited, [*epidemic.states, *epidemic.overall_weights]
        )

        state = ca.SX.sym("z", len(epidemic.states) + game.strategies)
        inputs = ca.SX.sym("r", game.strategies)
        data = ForecastData(
            corrections=ca.SX.sym("corrections", Corrections.size(game.strategies)),
            aims=ca.SX.sym("aims", len(objective.limited)),
            cost_weight=ca.SX.sym("cost_weight"),
        )
        rates, values, shares_and_incidence = self._equations(state, inputs, data)
        packed_data = ca.vertcat(*data)
        self.shooting = Shooting(state, inputs, packed_data, rates=rates, values=values)
        self._shares_and_incidence = function(
            "course", [state, packed_data], [shares_and_incidence]
        )

    def _equations(
        self, state: ca.SX, inputs: ca.SX, data: ForecastData
    ) -> tuple[ca.SX, ca.SX, ca.SX]:
        """Return the rates of the state, the values, and the shares followed by the incidence."""
        game = self.game
        y, x = split(state, [len(game.epidemic.states), game.strategies])
        r = self.reward_unit * inputs
        corrections = Corrections.unpacked(data.corrections)
        signals = EpidemicBlock(game).signals_of(y, ca.vertcat(x, r), game.params)

        rates = ca.vertcat(
            self._compartment_rates(y, signals.u, corrections),
            self._share_rates(x, signals.payoffs, corrections),
        )

        outputs = ca.vertcat(signals.payoffs, signals.epidemic_outputs, signals.spends, r, x)
        constraints = self._constraints(outputs, data.aims)
        values = stack([data.cost_weight * self._running_cost(y, x, r), *constraints])

        infection_factor = ca.exp(corrections.log_infection_factor)
        incidence = infection_factor * game.epidemic.incidence_of(y, signals.u, game.params)
        return rates, values, ca.vertcat(x, incidence)

    def _compartment_rates(self, y: ca.SX, u: ca.SX, corrections: Corrections) -> ca.SX:
        """Return dy/dt at the epidemic's input u, with infection and recovery scaled.

        Infection is the part of the rates that vanishes without transmission. Recovery is the part
        of the rest that vanishes when nobody is infected.
        """
        epidemic = self.game.epidemic
        params = self.game.params
        no_transmission = epidemic.without_transmission_of(u)
        nobody_infected = ca.SX(y)
        nobody_infected[epidemic.carriers] = 0

        rates = epidemic.rates_of(y, u, params)
        without_infection = epidemic.rates_of(y, no_transmission, params)
        without_either = epidemic.rates_of(nobody_infected, no_transmission, params)
        infection = rates - without_infection
        recovery = without_infection - without_either
        return (
            rates
            + ca.expm1(corrections.log_infection_factor) * infection
            + ca.expm1(corrections.log_recovery_factor) * recovery
        )

    def _share_rates(self, x: ca.SX, payoffs: ca.SX, corrections: Corrections) -> ca.SX:
        """Return dx/dt under the corrected payoffs."""
        offsets = self.reward_unit * corrections.payoff_offsets
        corrected_payoffs = ca.exp(corrections.log_payoff_factor) * payoffs + offsets
        params = {name: column(self._rule_params[name]) for name in self._rule.defaults}
        return self._rule.field_of(x, corrected_payoffs, params)

    def _running_cost(self, y: ca.SX, x: ca.SX, r: ca.SX) -> ca.SX:
        if self.objective.cost is not None:
            return self.objective.cost(y, x, r, params={})
        weights = ca.DM(self.game.populations.weights)
        return ca.dot(weights, (r - self.objective.design_reward) ** 2)

    def _constraints(self, outputs: ca.SX, aims: ca.SX) -> list[ca.SX]:
        """Return each limited signal's relative excess over its aim. `signals_from` inverts this.

        The `outputs` are in the order of `forecast_signals`.
        """
        names = forecast_signals(self.game)
        constraints = []
        for index, name in enumerate(self.objective.limited):
            signal = outputs[names.index(name)]
            aim = aims[index]
            if self.is_compartment[index]:
                # An outbreak is nearly linear in its logarithm.
                constraints.append(ca.log(ca.fmax(signal, 0) / aim + _LOG_FLOOR))
            else:
                scale = ca.fmax(ca.fabs(aim), _LEAST_MONEY_SCALE * self.game.cost_scale)
                constraints.append((signal - aim) / scale)
        return constraints

    def signals_from(self, constraints: Array, aims: Array) -> Array:
        """Return the values of the limited signals at which their constraints have these values."""
        signals = aims + self.scales_of(aims) * constraints
        in_logs = self.is_compartment
        signals[in_logs] = aims[in_logs] * np.exp(constraints[in_logs])
        return signals

    def scales_of(self, levels: Array) -> Array:
        """Return the scale against which each limited signal's excess over `levels` is measured.

        The `levels` are the signals' limits, or their aims.
        """
        money_scales = np.maximum(np.abs(levels), _LEAST_MONEY_SCALE * self.game.cost_scale)
        return np.where(self.is_compartment, levels, money_scales)

    def steps_for(self, period: float, points: Array, data: ForecastData) -> int:
        """Return how many steps a period needs, to resolve both an outbreak and the fastest mode.

        The modes are those at the rows of `points`. Each row is a state followed by an input.
        """
        size = self.shooting.size
        state_jacobians = self.shooting.jacobians_at(points, data.packed())[..., :size, :size]
        fastest_rate = np.abs(np.linalg.eigvals(state_jacobians)).max()
        steps_per_day = max(
            _STEPS_PER_EPIDEMIC_TIME * self.game.pace, _STEPS_PER_FASTEST_TIME * fastest_rate
        )
        return max(_MIN_STEPS, math.ceil(period * steps_per_day))

    def replay(self, state: Array, paid: Payments, steps: int, data: ForecastData) -> Path:
        """Return the path from a state under one or more payments, with `steps` steps in each."""
        packed_data = data.packed()
        pieces = []
        for first in range(0, len(paid.days), _PERIODS_AT_ONCE):
            rows = slice(first, first + _PERIODS_AT_ONCE)
            inputs = paid.rewards[rows] / self.reward_unit
            piece = self.shooting.path(state, inputs, paid.days[rows], steps, packed_data)
            pieces.append(piece)
            state = self.final_state(piece)
        points = np.concatenate([piece.points for piece in pieces])
        values = np.concatenate([piece.values for piece in pieces])
        return Path(points, values)

    def final_state(self, path: Path) -> Array:
        return path.points[-1, -1, : self.shooting.size]

    def corrected_data(
        self, last_reading: Array, paid: Payments, reading: Array, steps: int, data: ForecastData
    ) -> ForecastData:
        """Return the `data` after a Kalman update of their corrections.

        `paid` are the payments under which the population went from `last_reading` to `reading`.
        """

        def predict(corrections: Array) -> Array:
            path = self.replay(last_reading, paid, steps, data._replace(corrections=corrections))
            return self.final_state(path)

        corrections = kalman_update(self.game.epidemic, data.corrections, predict, reading)
        return data._replace(corrections=corrections)

    def course_along(self, path: Path, days: Array, data: ForecastData) -> ExpectedCourse:
        """Return a path's mean shares and incidence in each step, and its last compartments.

        They are for an observer. `days` has the length of each of the path's periods.
        """
        people = self.game.populations
        labels = [*people.signals("x"), *people.signal_per_group("incidence")]
        states = path.points[..., : self.shooting.size].reshape(-1, self.shooting.size)
        (at_nodes,) = evaluate(self._shares_and_incidence, states, data.packed())
        at_nodes = at_nodes.reshape(len(days), -1, len(labels))
        step_means = (at_nodes[:, :-1] + at_nodes[:, 1:]) / 2
        steps = step_means.shape[1]

        compartments = self.game.epidemic.states
        return ExpectedCourse(
            days=np.repeat(days / steps, steps),
            means=dict(zip(labels, step_means.reshape(-1, len(labels)).T, strict=True)),
            end=dict(zip(compartments, states[-1, : len(compartments)], strict=True)),
        )
