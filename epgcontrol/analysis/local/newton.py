"""Newton's method for a loop's states of rest.

It runs on the logarithm of I, so it cannot end at the disease-free point.
"""

import casadi as ca
import numpy as np

from epgcontrol.loop.parts import LoopParts
from epgcontrol.numerics.ode.right_hand_side import coordinate_rates
from epgcontrol.support.aliases import Array
from epgcontrol.symbolic.expressions.building import function, jacobian, sparse
from epgcontrol.symbolic.expressions.evaluation import evaluate
from epgcontrol.symbolic.systems.jacobians import jacobian_at as slopes_of

# Residuals are relative to the size of the terms in each equation.
_ROUNDING, _ACCEPTED = 1e-15, 1e-10
_MAX_ITERATIONS = 60


def rest_near(
    loop: LoopParts, guess: Array, keep_sums: bool = False, iterations: int = _MAX_ITERATIONS
) -> Array | None:
    """The state of rest that Newton's method reaches from `guess`, if it reaches one.

    The neutral states sum to zero there, unless they are to keep the sums that they have.
    """
    totals = np.zeros(len(guess) + len(loop.sums))
    if keep_sums and loop.neutral and not loop.mechanism.leak(loop.params):
        totals[-len(loop.neutral) :] = loop.sums[-len(loop.neutral) :] @ guess
    if (state := _newton(loop, guess, totals, iterations)) is None:
        return None
    # At a double root Newton's method only halves a share, and the rest would fake a decay.
    vanishing = (state[loop.x] > 0) & (state[loop.x] < 1e-4)
    if loop.rest_shares is not None or not vanishing.any():
        return state
    emptied = state.copy()
    emptied[loop.x] *= ~vanishing
    loop.compiled.project_onto_domain(emptied[None])
    found = _newton(loop, emptied, totals, iterations)
    return found if found is not None and would_stay(loop, found) else state


def rest_without_disease(loop: LoopParts, guess: Array) -> Array | None:
    """The state of rest with nobody infected that plain Newton steps reach, if they reach one."""
    compiled = loop.compiled
    state = guess.copy()
    carriers = loop.y.start + np.array(loop.game.epidemic.carriers)
    no_input = np.zeros(compiled.system.ninputs)
    sizes = np.maximum(np.abs(guess), compiled.state_scales())
    sizes[carriers] = state[carriers] = 0
    sums = loop.sums[: len(loop.simplexes) if loop.mechanism.leak(loop.params) else None]
    for _ in range(20):
        rates = np.r_[loop.call(loop.model.rates, state), np.zeros(len(sums))]
        matrix = slopes_of(compiled, "rates", state, no_input)[:, : len(state)]
        matrix = np.vstack([np.where(sizes > 0, matrix, 0), sums]) * sizes
        is_finite = np.isfinite(matrix).all() and np.isfinite(rates).all()
        if not is_finite or compiled.model.broken_guard(0, state, no_input, compiled.values):
            return None
        terms = np.maximum(np.abs(matrix).sum(axis=1), 1e-300)
        if (np.abs(rates) <= 100 * _ROUNDING * terms).all():
            return state
        state += sizes * np.linalg.lstsq(matrix / terms[:, None], -rates / terms, rcond=1e-14)[
            0
        ].clip(-5, 5)
    return None


def would_stay(loop: LoopParts, state: Array) -> bool:
    """Imitation also rests where a better strategy is extinct, but leaves at the first mutant."""
    imitated = loop.rule.simplex_safeguards(loop.learner.values) or {}
    extinct = [index for index, lasts in imitated.items() if lasts and state[loop.x][index] < 1e-4]
    payoffs = loop.call(loop.payoffs, state)
    gain = (payoffs - loop.game.populations.sums(payoffs * state[loop.x]))[extinct].max(
        initial=-np.inf
    )
    return bool(gain < 1e-7 * (loop.game.cost_scale + np.ptp(payoffs)))


def residual_at(loop: LoopParts, state: Array, totals: Array | float = 0.0) -> tuple[Array, Array]:
    """The residual and its Jacobian in the coordinates of integration; the last rows fix sums."""
    compiled = loop.compiled

    def build() -> ca.Function:
        arguments = coordinate_rates(compiled).sx_in()
        sums = sparse(loop.sums) @ arguments[0] - ca.DM(
            [1] * len(loop.simplexes) + [0] * len(loop.neutral)
        )
        residual = ca.vertcat(coordinate_rates(compiled)(*arguments), sums)
        return function("newton", arguments, [residual, jacobian(residual, arguments[0]).T])

    coordinates = state.copy()
    with np.errstate(all="ignore"):
        coordinates[compiled.positive_states] = np.log(state[compiled.positive_states])
    newton = loop.model.derived("newton", build)
    residual, slopes = evaluate(newton, coordinates, 0, 0, 0, 0, compiled.values)
    return residual - totals, slopes.reshape(len(residual), -1)


def _newton(loop: LoopParts, state: Array, totals: Array, iterations: int) -> Array | None:
    positive, scales = loop.compiled.positive_states, loop.compiled.state_scales()
    scales[loop.x] = 1
    residual, slopes = residual_at(loop, state, totals)
    for _ in range(iterations):
        if not (np.isfinite(residual).all() and np.isfinite(slopes).all()):
            return None
        sizes = np.maximum(np.abs(state), scales)
        sizes[positive] = 1
        terms = np.abs(slopes) @ sizes
        movable = terms[: len(state)] > 0
        terms = np.maximum(terms, 1e-300)
        with np.errstate(over="ignore"):
            error = float(np.linalg.norm(residual / terms))
        if error < _ROUNDING or error == np.inf:
            break
        matrix = slopes * (sizes * movable) / terms[:, None]
        step = np.linalg.lstsq(matrix, -residual / terms, rcond=1e-14)[0]
        step *= sizes * min(1, 5 / max(np.abs(step).max(), 1e-300))
        for length in 0.5 ** np.arange(3 if error < _ACCEPTED else 25):
            trial = state + length * step
            trial[positive] = state[positive] * np.exp(length * step[positive])
            loop.compiled.project_onto_domain(trial[None])
            linearized = residual_at(loop, trial, totals)
            with np.errstate(over="ignore"):
                if np.linalg.norm(linearized[0] / terms) < error:
                    state, (residual, slopes) = trial, linearized
                    break
        else:
            break
    return state if error < _ACCEPTED else None
