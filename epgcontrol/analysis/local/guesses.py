"""States in which as much of a loop as possible is at rest, to start Newton's method from."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from scipy.optimize import least_squares

from epgcontrol.analysis.local.newton import residual_at
from epgcontrol.loop.beliefs import beliefs_in
from epgcontrol.loop.parts import LoopParts
from epgcontrol.numerics.optimize.scalar import increasing_root
from epgcontrol.support.aliases import Array, StateLike
from epgcontrol.symbolic.expressions.polyline import polyline_corners
from epgcontrol.symbolic.systems.jacobians import jacobian_at
from epgcontrol.symbolic.systems.state_names import copied_starts_in
from epgcontrol.symbolic.systems.states import read_state
from epgcontrol.symbolic.systems.steady_start import linear_parts, settle_linear_parts

_FIRST = np.array([0.5, 0.2, 0.8, 0.03, 0.97])
_FURTHER = np.linspace(0, 1, 14)[1:-1]
_MOST_FOR_LANDMARKS = 60
# Shares of the way from a bistable epidemic's lowest rest to its highest.
_TOWARD_THE_HIGHEST = (0.0, 0.01, 0.1, 0.4)


def balancing_q(loop: LoopParts, state: Array) -> float:
    """The value of the mechanism's first state at which B does not move.

    Under a δ-passive rule and rewards tilted by q, it is the q that minimises the rule's storage.
    It is infinite if there is none within the limits' reach.
    """
    trial, scale = state.copy(), loop.q_scale
    drift = loop.expression("share_rates", lambda: loop.model.rates(*loop.model.symbols)[loop.x])

    def transmission_rate(q: float) -> float:
        trial[loop.q.start] = q
        return float(loop.risk(loop.call(drift, trial)))

    # A user's law may turn q the other way.
    sign = -1 if transmission_rate(scale) < transmission_rate(-scale) else 1
    return increasing_root(lambda q: sign * transmission_rate(q), scale, limits=loop.limits)


def guesses(loop: LoopParts) -> Iterator[Array]:
    """The likeliest first, then an even spread, then some where the payoffs change quickly."""
    low, high = loop.risk.endemic_range
    target, game = loop.mechanism.target_shares(loop.params), loop.game
    if loop.neutral and target is not None:
        yield _at_rest_with(loop, target)
    elif (inputs := beliefs_in(loop).target_input) is not None and game.is_scalar:
        yield from (at_rest_for(loop, rate) for rate in inputs if low < rate < high)
    for rate in low + (high - low) * np.r_[_FIRST, _FURTHER]:
        yield (state := at_rest_for(loop, rate))
    for column, (places, grid) in loop.landmarks(loop.payoffs).items():
        if not len(places):
            continue
        rows = np.tile(state, (len(grid) - 1, 1))
        rows[:, column] = grid[1:]
        corners = polyline_corners(
            grid[1:], np.nan_to_num(loop.call(loop.payoffs, rows), False, 0, 0, 0), 0.01
        )
        rates = _risks_for(loop, np.r_[corners, (corners[1:] + corners[:-1]) / 2], column)
        rates = np.unique(rates[(low < rates) & (rates < high)])
        for rate in rates[:: 1 + len(rates) // _MOST_FOR_LANDMARKS]:
            yield at_rest_for(loop, rate)


def between(loop: LoopParts, found: list[Array]) -> Iterator[Array]:
    """Between two equilibria there is often a third, whose basin is narrow.

    `found` is read when the first guess is asked for.
    """
    for low, high in pairwise(sorted(float(loop.risk_at(state)) for state in found)):
        for rate in np.linspace(low, high, 2 + _MOST_FOR_LANDMARKS // len(found))[1:-1]:
            yield at_rest_for(loop, rate)


def below_the_endemic_point(loop: LoopParts, states: list[Array]) -> Iterator[Array]:
    """The states again with less disease, where their shares give a second state of rest.

    An unstable rest lies between the epidemic's two stable ones.
    """
    epidemic = loop.game.epidemic
    params = loop.population.params
    rows = np.array(states)
    inputs = loop.epidemic_inputs_for(rows[:, loop.x])
    for row in np.flatnonzero(epidemic.is_bistable_at(inputs, params)):
        (lowest,) = epidemic.lowest_stable_equilibria(inputs[[row]], params)
        (highest,) = epidemic.highest_equilibria(inputs[[row]], params)
        for share in _TOWARD_THE_HIGHEST:
            state = rows[row].copy()
            state[loop.y] = lowest + share * (highest - lowest)
            if loop.prevalence(state) > 0:
                yield state


def read_guess(loop: LoopParts, guess: StateLike) -> Array:
    """Read a state that may leave names out. Those are put at rest, as far as possible."""
    low, high = loop.risk.endemic_range
    middle = at_rest_for(loop, (low + high) / 2)
    middle[loop.y] *= 1e-9  # So that any fractions given still fit.
    given = read_state(loop.compiled, guess, "guess", defaults=middle)
    rate = float(loop.risk_at(given))
    for column in (i for i in loop.infectious if given[i] != middle[i]):
        (rate,) = _risks_for(loop, given[[column]], column)
    inside = np.clip(rate, low + 1e-3 * (high - low), high - 1e-3 * (high - low))
    return read_state(loop.compiled, guess, "guess", defaults=at_rest_for(loop, inside))


def _risks_for(loop: LoopParts, levels: Array, column: int) -> Array:
    """The risks at which the I in this column has these endemic levels."""
    risks = np.linspace(*loop.risk.endemic_range, 4097 if loop.game.is_scalar else 257)
    endemic = loop.endemic_states_for(loop.risk.shares_with(risks))[:, column - loop.y.start]
    return np.interp(levels, np.fmax.accumulate(np.nan_to_num(endemic)), risks)


def _at_rest_with(loop: LoopParts, shares: Array) -> Array:
    state = np.zeros(loop.compiled.system.nstates)
    state[loop.y], state[loop.x] = loop.endemic_states_for(shares)[0], shares
    state[loop.q] = np.clip(0, *loop.limits)
    for index, twin in copied_starts_in(loop.compiled).items():
        state[index] = state[twin]
    _settle_users_blocks(loop, state)
    return state


def at_rest_for(loop: LoopParts, risk: float) -> Array:
    """A state in which as much as possible rests at this risk, which in the paper's game is B."""
    payoffs = np.zeros(loop.game.strategies)
    for _ in range(2):
        state = _at_rest_with(loop, loop.risk.best_shares(risk, payoffs))
        payoffs = np.nan_to_num(loop.call(loop.payoffs, state))
    if (
        loop.q.stop > loop.q.start
        and not loop.neutral
        and residual_at(loop, state)[1][loop.q.start].any()
    ):
        q = balancing_q(loop, state)
        if np.isfinite(q):
            state[loop.q.start] = q
            _settle_users_blocks(loop, state)
            if loop.rest_shares is not None:
                state[loop.x] = loop.call(loop.rest_shares, state)
    return state


def _settle_users_blocks(loop: LoopParts, state: Array) -> None:
    """Put the blocks between the parts at rest, in place, and all states where they have rates."""
    compiled = loop.compiled
    no_input, linear = np.zeros(compiled.system.ninputs), linear_parts(compiled)
    nonlinear = np.zeros(len(state), dtype=bool)
    for part in compiled.nlsys_parts:
        nonlinear[part.states] = True
    nonlinear[loop.q.stop : loop.memory.stop] = nonlinear[list(copied_starts_in(compiled))] = True

    def moved(values: Array) -> Array:
        trial = state.copy()
        trial[nonlinear] = values
        return trial

    def rates(values: Array) -> Array:
        return loop.call(loop.model.rates, moved(values))[nonlinear]

    def matrix(values: Array) -> Array:
        whole = jacobian_at(compiled, "rates", moved(values), no_input)
        return np.nan_to_num(whole[np.ix_(nonlinear, nonlinear)], False, 0, 0, 0)

    # A state that filters I, and whose logarithm is taken, has no rate at zero.
    for fill in (None, loop.prevalence(state), 1.0):
        if fill is not None:
            state[nonlinear], state[loop.q] = fill, np.clip(fill, *loop.limits)
        settle_linear_parts(compiled, linear, state, 0.0)
        if nonlinear.any() and np.isfinite(rates(state[nonlinear])).all():
            with np.errstate(all="ignore"):
                found = least_squares(rates, state[nonlinear], matrix, gtol=1e-15, max_nfev=12)
            state[nonlinear] = found.x
            settle_linear_parts(compiled, linear, state, 0.0)
        if np.isfinite(residual_at(loop, state)[0]).all():
            return
