"""The Markov chains that a single agent follows: between compartments, and between strategies.

Each is given by its generator matrix Q. For i ≠ j, Q[i, j] is the rate at which an agent in place i
moves to place j, and Q[i, i] is minus the sum of the rest of its row. The rates depend on the state
of the whole population, and are derived from the loop's own equations.

The compartments are the epidemic's states, followed by the one that each group's states leave out,
which is usually the susceptible.
"""

from typing import NamedTuple

import casadi as ca
import numpy as np

from epgcontrol.epidemics.base import EpidemicContract
from epgcontrol.loop.parts import LoopParts
from epgcontrol.support.aliases import Array, Params
from epgcontrol.support.errors import SimulationError
from epgcontrol.symbolic.expressions.building import function, stack
from epgcontrol.symbolic.expressions.evaluation import evaluate
from epgcontrol.symbolic.systems.model import Equations

# A flow that is negative by less than this, relative to the epidemic's largest input, is zero.
_FLOW_ROUNDING = 1e-12


class PopulationState(NamedTuple):
    """The state of the loop, with a row for each replicate.

    `fractions` are those of each group in its compartments, and `shares` those in its strategies.
    `planner` has the states of the mechanism, of its filters and of the observer.
    """

    fractions: Array
    shares: Array
    planner: Array


class Rates(NamedTuple):
    """How a `PopulationState` changes, with a first index for the replicate.

    `compartments` and `strategies` are generator matrices, and `planner` is a time derivative.
    `mechanism_has_value` is false where the mechanism is outside its domain, or is not finite.
    """

    compartments: Array
    strategies: Array
    planner: Array
    is_extinct: Array
    mechanism_has_value: Array

    @property
    def fastest_exit(self) -> float:
        """The highest rate at which an agent leaves any place, in any replicate."""
        return float(-min(self.compartments.min(), self.strategies.min()))


def transition_probabilities(scaled_generator: Array) -> Array:
    """Return exp(τQ) to second order, given τQ: the chances of going from i to j in the time τ."""
    off_identity = scaled_generator + scaled_generator @ scaled_generator / 2
    return off_identity + np.eye(scaled_generator.shape[-1])


def group_of_each_compartment(epidemic: EpidemicContract) -> Array:
    """Return the index of each compartment's group."""
    groups = np.arange(len(epidemic.groups))
    states_per_group = [states.stop - states.start for states in epidemic.groups]
    return np.concatenate([groups.repeat(states_per_group), groups])


class AgentChains:
    """Evaluates the rates and the outputs of a loop from `closed_loop`, for all replicates at once.

    `group_sizes` has, for each compartment, the number of agents in its group. Where a method takes
    `reported`, that is each group's reported cases per person per day, which an observer reads.
    """

    def __init__(self, loop: LoopParts, group_sizes: Array) -> None:
        self._functions: _Functions = loop.model.derived("agent_chains", lambda: _compile(loop))
        self._half_an_agent = 0.5 / group_sizes
        self._parameters = loop.compiled.values

    def rates(self, state: PopulationState, day: float, reported: Array | float = 0.0) -> Rates:
        """Return the rates at that state. The `day` is only for the message of an error."""
        moves, switches, planner, is_extinct, has_value = evaluate(
            self._functions.rates, *state, reported, self._half_an_agent, self._parameters
        )
        return Rates(
            compartments=_as_generators(moves, state.fractions.shape[1], "compartments", day),
            strategies=_as_generators(switches, state.shares.shape[1], "strategies", day),
            planner=planner,
            is_extinct=is_extinct[:, 0] > 0,
            mechanism_has_value=has_value[:, 0] > 0,
        )

    def compartment_rates(self, fractions: Array, shares: Array) -> Array:
        """Return only the rates between compartments: a flat matrix, with a zero diagonal."""
        (moves,) = evaluate(self._functions.compartment_rates, fractions, shares, self._parameters)
        return moves

    def outputs(self, state: PopulationState, reported: Array | float) -> Array:
        """Return the outputs of `closed_loop`."""
        (outputs,) = evaluate(
            self._functions.outputs, *state, reported, self._half_an_agent, self._parameters
        )
        return outputs


def _as_generators(flat_rates: Array, size: int, between: str, day: float) -> Array:
    """Return a generator matrix for each row of `flat_rates`; raise if a rate cannot occur.

    A row is a flattened square matrix of rates, with a zero diagonal. `between` and `day` are only
    for the message of the error.
    """
    if not (flat_rates >= 0).all() or not np.isfinite(flat_rates).all():
        raise SimulationError(
            f"a rate of moving between {between} is negative or not finite on day {day:.4g}; "
            "keep flows and switching rates at 0 or more.",
            day,
        )
    generators = flat_rates.reshape(-1, size, size).copy()
    diagonals = generators.reshape(-1, size * size)[:, :: size + 1]
    diagonals[:] = -(generators @ np.ones(size))
    return generators


class _Functions(NamedTuple):
    """The compiled functions behind the methods of `AgentChains` that have the same names."""

    rates: ca.Function
    outputs: ca.Function
    compartment_rates: ca.Function


class _Symbols(NamedTuple):
    """The arguments of the compiled rates and outputs, in order."""

    fractions: ca.SX
    shares: ca.SX
    planner: ca.SX
    reported: ca.SX
    half_an_agent: ca.SX
    parameters: ca.SX

    @classmethod
    def of(cls, loop: LoopParts) -> "_Symbols":
        epg = loop.population.system
        compartment_count = len(group_of_each_compartment(loop.game.epidemic))
        return cls(
            fractions=ca.SX.sym("fractions", compartment_count),
            shares=ca.SX.sym("x", loop.game.strategies),
            planner=ca.SX.sym("q", epg.planner.nstates),
            reported=ca.SX.sym("reported", len(epg.population.count_labels)),
            half_an_agent=ca.SX.sym("half_an_agent", compartment_count),
            parameters=loop.model.symbols.parameters,
        )


def _compile(loop: LoopParts) -> _Functions:
    """Build the loop's rates for single agents, and its outputs, from its blocks' equations."""
    epidemic = loop.game.epidemic
    _, _, params = loop.compiled.arguments(loop.population)
    _, _, rule_params = loop.compiled.arguments(loop.learner)
    symbols = _Symbols.of(loop)
    x = symbols.shares
    y = symbols.fractions[: len(epidemic.states)]

    planner = _planner_equations(loop, symbols, params)
    rewards = planner.outputs[: loop.game.strategies]
    signals = loop.population.system.population.signals_of(y, ca.vertcat(x, rewards), params)
    moves, is_extinct = _compartment_rates(epidemic, symbols.fractions, signals.u, params)
    off_diagonal = 1 - np.eye(loop.game.strategies)
    switches = loop.rule.switching_of(x, signals.payoffs, rule_params) * off_diagonal
    planner_rates, has_value = _planner_rates(loop, planner, is_extinct)

    # CasADi stores a matrix column by column, so its transpose comes out row by row.
    rates = [moves.T, switches.T, planner_rates, is_extinct, has_value]
    outputs = ca.vertcat(
        signals.payoffs,
        rewards,
        signals.epidemic_outputs,
        symbols.planner,
        signals.spends,
        symbols.reported,
        x,
    )
    return _Functions(
        rates=function("leap_rates", list(symbols), rates),
        outputs=function("leap_outputs", list(symbols), [outputs]),
        compartment_rates=function("moves", [symbols.fractions, x, symbols.parameters], [moves.T]),
    )


def _planner_equations(loop: LoopParts, symbols: _Symbols, params: Params) -> Equations:
    """Return the planner's equations, changed so that an empty compartment does not break them.

    The mechanism may take the logarithms of some, so it reads those as at least half an agent.
    """
    planner = loop.population.system.planner
    epidemic = loop.game.epidemic
    state_count = len(epidemic.states)
    measured = symbols.reported if loop.observer else symbols.fractions[:state_count]
    # The slice is taken anew, since `perceived` may be that very object, and is written to.
    perceived = planner.perceived_state_of(symbols.planner, symbols.fractions[:state_count])
    for index in epidemic.positive_states:
        perceived[index] = ca.fmax(perceived[index], symbols.half_an_agent[index])
    inputs = ca.vertcat(measured, symbols.shares)
    return planner.acting_on(perceived, symbols.planner, inputs, params)


def _compartment_rates(
    epidemic: EpidemicContract, fractions: ca.SX, inputs: ca.SX, params: Params
) -> tuple[ca.SX, ca.SX]:
    """Return the matrix of one agent's rates between compartments, and a flag for extinction.

    An agent's rate is the flow divided by the fraction in its source. The disease is extinct if
    nobody carries it, and no flow leads to a compartment that does.
    """
    y = fractions[: len(epidemic.states)]
    rounding = _FLOW_ROUNDING * ca.norm_inf(inputs)
    moves = ca.SX.zeros(fractions.numel(), fractions.numel())
    flow_into_carriers = ca.SX(0)
    for (source, target), raw_flow in epidemic.flows_of(y, inputs, params).items():
        # An empty last compartment, computed as 1 − Σy, can come out a rounding error below zero.
        is_rounding_error = ca.logic_and(raw_flow < 0, raw_flow > -rounding)
        flow = ca.if_else(is_rounding_error, 0, raw_flow)
        moves[source, target] = ca.if_else(fractions[source] > 0, flow / fractions[source], 0)
        if target in epidemic.carriers:
            flow_into_carriers += flow
    is_extinct = ca.logic_and(ca.sum1(y[epidemic.carriers]) == 0, flow_into_carriers == 0)
    return moves, is_extinct


def _planner_rates(loop: LoopParts, planner: Equations, is_extinct: ca.SX) -> tuple[ca.SX, ca.SX]:
    """Return the rates of the planner's states, and whether the mechanism has a value.

    The mechanism's states stand still while it has none, or the disease is extinct. The observer's
    always move.
    """
    guards_hold = [guard.margin > 0 for guard in planner.guards]
    rates_are_finite = ca.fabs(planner.rates) < np.inf
    # The 1 keeps the list from being empty.
    has_value = ca.logic_all(stack([*guards_hold, rates_are_finite, 1]))
    is_acting = ca.logic_and(has_value, ca.logic_not(is_extinct))
    mechanism_rates, observer_rates = loop.population.system.planner.split_state(planner.rates)
    gated_rates = [ca.if_else(is_acting, rate, 0) for rate in ca.vertsplit(mechanism_rates)]
    return stack([*gated_rates, observer_rates]), has_value
