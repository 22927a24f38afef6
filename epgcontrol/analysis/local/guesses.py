"""States in which as much of a loop as possible is at rest, to start Newton's method from."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from scipy.optimize import least_squares

from epgcontrol.analysis.local.newton import residual_at
from epgcontrol.loop.beliefs import beliefs_in
from epgcontrol.loop.parts import LoopParts
from epgcontrol.support.aliases import Array, StateLike
from epgcontrol.symbolic.expressions.landmarks import outline
from epgcontrol.symbolic.solvers.scalar import increasing_root
from epgcontrol.symbolic.systems.jacobians import slopes
from epgcontrol.symbolic.systems.states import linear_parts, read_state, settle_linear_parts

_FIRST = np.array([0.5, 0.2, 0.8, 0.03, 0.97])
_FURTHER = np.linspace(0, 1, 14)[1:-1]
_MOST_FOR_LANDMARKS = 60


def balancing_q(loop: LoopParts, state: Array) -> float:
    """The value of the mechanism's first state at which B does not move.

    Under a δ-passive rule and rewards tilted by q, it is the q that minimises the rule's storage.
    It is infinite if there is none within the limits' reach.
    """
    trial, scale = state.copy(), loop.q_scale
    drift = loop.expression("share_rates", lambda: loop.model.rates(*loop.model.symbols)[loop.x])

    def transmission_rate(q: float) -> float:
        trial[loop.q.start] = q
        return float(loop.effects(loop.call(drift, trial)))

    # A user's law may turn q the other way.
    sign = -1 if transmission_rate(scale) < transmission_rate(-scale) else 1
    return increasing_root(lambda q: sign * transmission_rate(q), scale, limits=loop.limits)


def guesses(loop: LoopParts) -> Iterator[Array]:
    """The likeliest first, then an even spread, then some where the payoffs change quickly."""
    low, high = loop.effects.endemic_range
    target = [rate for rate in [beliefs_in(loop).target_input or low] if low < rate < high]
    for rate in (*target, *(low + (high - low) * np.r_[_FIRST, _FURTHER])):
        yield (state := at_rest_for(loop, rate))
    places, grid = loop.landmarks(loop.payoffs)
    if len(places):
        rows = np.tile(state, (len(grid) - 1, 1))
        rows[:, loop.infectious] = grid[1:]
        corners = outline(
            grid[1:], np.nan_to_num(loop.call(loop.payoffs, rows), False, 0, 0, 0), 0.01
        )
        rates = _rates_for(loop, np.r_[corners, (corners[1:] + corners[:-1]) / 2])
        rates = np.unique(rates[(low < rates) & (rates < high)])
        for rate in rates[:: 1 + len(rates) // _MOST_FOR_LANDMARKS]:
            yield at_rest_for(loop, rate)


def between(loop: LoopParts, found: list[Array]) -> Iterator[Array]:
    """Between two equilibria there is often a third, whose basin is narrow.

    `found` is read when the first guess is asked for.
    """
    for low, high in pairwise(sorted(float(loop.input_at(state)) for state in found)):
        for rate in np.linspace(low, high, 2 + _MOST_FOR_LANDMARKS // len(found))[1:-1]:
            yield at_rest_for(loop, rate)


def read_guess(loop: LoopParts, guess: StateLike) -> Array:
    """Read a state that may leave names out. Those are put at rest, as far as possible."""
    low, high = loop.effects.endemic_range
    middle = at_rest_for(loop, (low + high) / 2)
    middle[loop.y] *= 1e-9  # So that any fractions given still fit.
    given = read_state(loop.compiled, guess, "guess", defaults=middle)
    rate = float(loop.input_at(given))
    if given[loop.infectious] != middle[loop.infectious]:
        (rate,) = _rates_for(loop, given[[loop.infectious]])
    inside = np.clip(rate, low + 1e-3 * (high - low), high - 1e-3 * (high - low))
    return read_state(loop.compiled, guess, "guess", defaults=at_rest_for(loop, inside))


def _rates_for(loop: LoopParts, levels: Array) -> Array:
    """The transmission rates whose endemic levels these are."""
    rates = np.linspace(*loop.effects.endemic_range, 4097)
    endemic = loop.endemic_points(rates)[:, loop.infectious - loop.y.start]
    return np.interp(levels, np.fmax.accumulate(np.nan_to_num(endemic)), rates)


def at_rest_for(loop: LoopParts, rate: float) -> Array:
    """A state in which as much as possible rests while B is `rate`."""
    state = np.zeros(loop.compiled.system.nstates)
    state[loop.y] = loop.endemic_points(np.array([rate]))[0]
    state[loop.q] = np.clip(0, *loop.limits)
    payoffs = np.zeros(loop.game.strategies)
    for _ in range(2):
        state[loop.x] = loop.effects.best_shares(rate, payoffs)
        _settle_users_blocks(loop, state)
        payoffs = np.nan_to_num(loop.call(loop.payoffs, state))
    if loop.q.stop > loop.q.start and residual_at(loop, state)[1][loop.q.start].any():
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
    for part in compiled.users_parts:
        nonlinear[part.states] = True

    def moved(values: Array) -> Array:
        trial = state.copy()
        trial[nonlinear] = values
        return trial

    def rates(values: Array) -> Array:
        return loop.call(loop.model.rates, moved(values))[nonlinear]

    def matrix(values: Array) -> Array:
        whole = slopes(compiled, "rates", moved(values), no_input)
        return np.nan_to_num(whole[np.ix_(nonlinear, nonlinear)], False, 0, 0, 0)

    # A state that filters I, and whose logarithm is taken, has no rate at zero.
    for fill in (None, state[loop.infectious], 1.0):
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
