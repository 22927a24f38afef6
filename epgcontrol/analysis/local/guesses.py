"""Initial guesses for Newton's method: states in which as much of a loop as possible is at rest.

Most guesses are made from one number, the *risk* of the shares, which in the paper's game is the
transmission rate B. The shares are given that risk, the epidemic is put at their endemic point, and
the mechanism and the user's blocks are put at rest there, as far as they can be.
"""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from scipy.optimize import least_squares

from epgcontrol.analysis.local.newton import linearization_at
from epgcontrol.loop.beliefs import beliefs_in
from epgcontrol.loop.parts import LoopParts
from epgcontrol.numerics.optimize.scalar import increasing_root
from epgcontrol.support.aliases import Array, StateLike
from epgcontrol.symbolic.expressions.polyline import polyline_corners
from epgcontrol.symbolic.systems.jacobians import jacobian_at
from epgcontrol.symbolic.systems.state_names import copied_starts_in
from epgcontrol.symbolic.systems.states import read_state
from epgcontrol.symbolic.systems.steady_start import linear_parts, settle_linear_parts

# Risks to try, as fractions of the range in which the disease is endemic: a few far apart, and
# then an even spread.
_RISK_FRACTIONS = np.concatenate([[0.5, 0.2, 0.8, 0.03, 0.97], np.linspace(0, 1, 14)[1:-1]])
# About this many guesses go where the payoffs bend, and as many between known equilibria.
_MAX_EXTRA_GUESSES = 60
# The payoffs bend where they leave a straight line by this fraction of their size.
_BEND_TOLERANCE = 0.01
# Guesses for a bistable epidemic lie these fractions of the way from its lowest state of rest to
# its highest.
_TOWARD_THE_HIGHEST = (0.0, 0.01, 0.1, 0.4)
# The risk of a user's guess is kept this fraction of the endemic range away from its ends.
_RANGE_MARGIN = 1e-3
# This shrinks default compartments, so that they and any that the user gives sum to less than 1.
_NEGLIGIBLE_FACTOR = 1e-9
# The number of risks in the table from which the risk with a given endemic I is interpolated. The
# table is finer for an epidemic with one input, whose endemic points are cheaper.
_GRID_SIZE_FOR_ONE_INPUT = 4097
_GRID_SIZE = 257
# The tolerance and the budget of the least-squares solve that puts a user's blocks at rest.
_SETTLING_GTOL = 1e-15
_SETTLING_EVALUATIONS = 12


def initial_guesses(loop: LoopParts) -> Iterator[Array]:
    """Yield the likeliest guess, then an even spread, then some where the payoffs change fast."""
    yield from _guesses_at_the_target(loop)
    low, high = loop.risk.endemic_range
    for risk in low + (high - low) * _RISK_FRACTIONS:
        guess = _guess_at_risk(loop, risk)
        yield guess
    yield from _guesses_where_payoffs_bend(loop, template=guess)


def guesses_between(loop: LoopParts, equilibria: list[Array]) -> Iterator[Array]:
    """Yield guesses between neighbouring equilibria, where a third often has a narrow basin.

    `equilibria` is read only when the first guess is asked for, so it may grow until then.
    """
    risks = sorted(float(loop.risk_at(state)) for state in equilibria)
    for low, high in pairwise(risks):
        count = _MAX_EXTRA_GUESSES // len(equilibria)
        for risk in np.linspace(low, high, count + 2)[1:-1]:
            yield _guess_at_risk(loop, risk)


def guesses_with_less_disease(loop: LoopParts, states: list[Array]) -> Iterator[Array]:
    """Yield the states again with less disease, where their shares give a second state of rest.

    An unstable rest lies between the epidemic's two stable ones.
    """
    epidemic = loop.game.epidemic
    params = loop.population.params
    rows = np.array(states)
    inputs = loop.epidemic_inputs_for(rows[:, loop.x])
    for row in np.flatnonzero(epidemic.is_bistable_at(inputs, params)):
        (lowest,) = epidemic.lowest_stable_equilibria(inputs[[row]], params)
        (highest,) = epidemic.highest_equilibria(inputs[[row]], params)
        for fraction in _TOWARD_THE_HIGHEST:
            state = rows[row].copy()
            state[loop.y] = lowest + fraction * (highest - lowest)
            if loop.prevalence(state) > 0:
                yield state


def read_guess(loop: LoopParts, guess: StateLike) -> Array:
    """Read a user's guess. The states that it leaves out are put at rest, as far as possible."""
    # A first reading shows which risk the guess means: that of its I, or else that of its shares.
    low, high = loop.risk.endemic_range
    placeholders = _guess_at_risk(loop, (low + high) / 2)
    placeholders[loop.y] *= _NEGLIGIBLE_FACTOR
    draft = read_state(loop.compiled, guess, "guess", defaults=placeholders)
    risk = float(loop.risk_at(draft))
    for place in loop.infectious:
        if draft[place] != placeholders[place]:  # The user gave this I.
            (risk,) = _risks_with_endemic_levels(loop, draft[[place]], place)

    margin = _RANGE_MARGIN * (high - low)
    defaults = _guess_at_risk(loop, np.clip(risk, low + margin, high - margin))
    return read_state(loop.compiled, guess, "guess", defaults=defaults)


def balancing_q(loop: LoopParts, state: Array) -> float:
    """Return the value of the mechanism's first state at which B does not move at `state`.

    Under a δ-passive rule and a reward q β, it is the q that minimises the rule's storage.
    If there is none within q's limits, the limit beyond which it lies is returned, which may be
    infinite.
    """
    symbols = loop.model.symbols
    share_rates = loop.expression("share_rates", lambda: loop.model.rates(*symbols)[loop.x])
    trial = state.copy()

    def rate_of_risk(q: float) -> float:
        trial[loop.q.start] = q
        return float(loop.risk(loop.call(share_rates, trial)))

    # A user's law may turn q the other way.
    scale = loop.q_scale
    sign = -1 if rate_of_risk(scale) < rate_of_risk(-scale) else 1
    return increasing_root(lambda q: sign * rate_of_risk(q), scale, limits=loop.limits)


def _guesses_at_the_target(loop: LoopParts) -> Iterator[Array]:
    """Yield a guess at what the planner aims at, if it names a target that is endemic."""
    target_shares = loop.mechanism.target_shares(loop.params)
    if loop.zero_sum_ranges and target_shares is not None:
        yield _guess_at_shares(loop, target_shares)
        return
    target_input = beliefs_in(loop).target_input
    if target_input is None or not loop.game.is_scalar:
        return
    low, high = loop.risk.endemic_range
    for risk in target_input:
        if low < risk < high:
            yield _guess_at_risk(loop, risk)


def _guesses_where_payoffs_bend(loop: LoopParts, template: Array) -> Iterator[Array]:
    """Yield guesses at and between the values of I at which the payoffs jump or bend.

    While one group's I is varied, the other states are those of `template`.
    """
    low, high = loop.risk.endemic_range
    for place, landmarks in loop.landmarks(loop.payoffs).items():
        if len(landmarks.places) == 0:
            continue
        prevalences = landmarks.grid[1:]  # The grid starts at I = 0, which is not endemic.
        states = np.tile(template, (len(prevalences), 1))
        states[:, place] = prevalences
        payoffs = _finite_or_zero(loop.call(loop.payoffs, states))
        corners = polyline_corners(prevalences, payoffs, _BEND_TOLERANCE)
        midpoints = (corners[1:] + corners[:-1]) / 2
        risks = _risks_with_endemic_levels(loop, np.concatenate([corners, midpoints]), place)
        risks = np.unique(risks[(low < risks) & (risks < high)])
        stride = 1 + len(risks) // _MAX_EXTRA_GUESSES
        for risk in risks[::stride]:
            yield _guess_at_risk(loop, risk)


def _risks_with_endemic_levels(loop: LoopParts, prevalences: Array, place: int) -> Array:
    """Return the risks at which the I at `place` in the state is endemic at these `prevalences`."""
    grid_size = _GRID_SIZE_FOR_ONE_INPUT if loop.game.is_scalar else _GRID_SIZE
    risks = np.linspace(*loop.risk.endemic_range, grid_size)
    endemic_levels = loop.endemic_states_for(loop.risk.shares_with(risks))[:, place - loop.y.start]
    # Interpolation needs levels that never fall.
    rising_levels = np.fmax.accumulate(np.nan_to_num(endemic_levels))
    return np.interp(prevalences, rising_levels, risks)


def _guess_at_risk(loop: LoopParts, risk: float) -> Array:
    """Return a state whose shares have about this risk, with as much of it at rest as possible."""
    # Of the shares with this risk, the best paid are wanted. A first state gives the payoffs.
    no_payoffs = np.zeros(loop.game.strategies)
    draft = _guess_at_shares(loop, loop.risk.best_shares(risk, no_payoffs))
    payoffs = np.nan_to_num(loop.call(loop.payoffs, draft))
    state = _guess_at_shares(loop, loop.risk.best_shares(risk, payoffs))
    if not _has_a_q_to_balance(loop, state):
        return state

    q = balancing_q(loop, state)
    if np.isfinite(q):
        state[loop.q.start] = q
        _settle_users_blocks(loop, state)
        if loop.rest_shares is not None:
            state[loop.x] = loop.call(loop.rest_shares, state)
    return state


def _has_a_q_to_balance(loop: LoopParts, state: Array) -> bool:
    """Return whether the mechanism has a first state that can move, and no zero-sum range."""
    if not loop.mechanism.states or loop.zero_sum_ranges:
        return False
    return bool(linearization_at(loop, state).jacobian[loop.q.start].any())


def _guess_at_shares(loop: LoopParts, shares: Array) -> Array:
    """Return the state with these shares, their endemic point, and q as near 0 as it may be."""
    state = np.zeros(loop.compiled.system.nstates)
    state[loop.y] = loop.endemic_states_for(shares)[0]
    state[loop.x] = shares
    state[loop.q] = np.clip(0, *loop.limits)
    for place, source in copied_starts_in(loop.compiled).items():
        state[place] = state[source]
    _settle_users_blocks(loop, state)
    return state


def _settle_users_blocks(loop: LoopParts, state: Array) -> None:
    """Put the blocks between the loop's parts at rest, in place.

    Some rates have no value at zero, as when a state filters I and its logarithm is taken. Then
    those blocks' states and q are started again from I, and failing that from 1.
    """
    compiled = loop.compiled
    linear_blocks = linear_parts(compiled)
    is_nonlinear = _nonlinear_states(loop)
    for restart in (None, loop.prevalence(state), 1.0):
        if restart is not None:
            state[is_nonlinear] = restart
            state[loop.q] = np.clip(restart, *loop.limits)
        settle_linear_parts(compiled, linear_blocks, state, 0.0)
        if is_nonlinear.any() and _settle_by_least_squares(loop, state, is_nonlinear):
            settle_linear_parts(compiled, linear_blocks, state, 0.0)
        if np.isfinite(linearization_at(loop, state).residual).all():
            return


def _nonlinear_states(loop: LoopParts) -> Array:
    """Mark the states of the user's nonlinear blocks, the filters and the observer."""
    is_nonlinear = np.zeros(loop.compiled.system.nstates, dtype=bool)
    for part in loop.compiled.nlsys_parts:
        is_nonlinear[part.states] = True
    is_nonlinear[loop.q.stop : loop.planner_states.stop] = True
    is_nonlinear[list(copied_starts_in(loop.compiled))] = True
    return is_nonlinear


def _settle_by_least_squares(loop: LoopParts, state: Array, is_free: Array) -> bool:
    """Move the free states toward rest, in place. Return False if their rates have no value."""
    no_input = np.zeros(loop.compiled.system.ninputs)

    def state_with(values: Array) -> Array:
        trial = state.copy()
        trial[is_free] = values
        return trial

    def rates(values: Array) -> Array:
        return loop.call(loop.model.rates, state_with(values))[is_free]

    def rate_jacobian(values: Array) -> Array:
        whole = jacobian_at(loop.compiled, "rates", state_with(values), no_input)
        return _finite_or_zero(whole[np.ix_(is_free, is_free)])

    if not np.isfinite(rates(state[is_free])).all():
        return False
    with np.errstate(all="ignore"):
        solution = least_squares(
            rates,
            state[is_free],
            rate_jacobian,
            gtol=_SETTLING_GTOL,
            max_nfev=_SETTLING_EVALUATIONS,
        )
    state[is_free] = solution.x
    return True


def _finite_or_zero(values: Array) -> Array:
    return np.nan_to_num(values, nan=0, posinf=0, neginf=0)
