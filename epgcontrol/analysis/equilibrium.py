"""Where a loop rests with the disease endemic.

Newton's method runs on the logarithm of I, so it cannot end at the disease-free point.
"""

from collections.abc import Iterator
from typing import Any

import casadi as ca
import control as ct
import numpy as np

from epgcontrol.errors import NotApplicableError, SimulationError, SolverError
from epgcontrol.feedback import Feedback
from epgcontrol.learning.replicator import Replicator
from epgcontrol.symbolic.coordinates import coordinate_rates
from epgcontrol.symbolic.evaluation import evaluate, function, jacobian
from epgcontrol.symbolic.integration import Settings, depends_on_time
from epgcontrol.symbolic.interrupts import interruptible
from epgcontrol.symbolic.labelled import Labelled
from epgcontrol.symbolic.model import Params
from epgcontrol.symbolic.roots import increasing_root
from epgcontrol.symbolic.saturation import integrator_for
from epgcontrol.symbolic.states import linear_parts, settle_linear_parts
from epgcontrol.validation import Array, show

# Residuals are relative to the size of the terms in each equation.
_ROUNDING, _ACCEPTED = 1e-15, 1e-10
_MAX_ITERATIONS = 60


class _Equilibrium(ct.OperatingPoint):
    def __repr__(self) -> str:
        return f"OperatingPoint({show(dict(zip(self.states.labels, self.states, strict=True)))})"


@interruptible
def equilibrium(loop: Any, params: Params | None = None) -> ct.OperatingPoint:
    """Find the loop's endemic equilibrium, stable or not, with no input.

    Under PBR and a `PassivityMechanism` whose model is right there is exactly one. Other loops may
    have several, and this is the first found. A state that cannot move, as q at kappa = 0, is 0.

    Parameters
    ----------
    loop : control.InterconnectedSystem
        From `closed_loop`, or wired by hand.
    params : mapping, optional
        Overrides of the blocks' parameters.

    Returns
    -------
    control.OperatingPoint
        Its `states` and `outputs` can be indexed by name.
    """
    return operating_point(Feedback.of(loop, params))


def operating_point(loop: Feedback) -> ct.OperatingPoint:
    system, state = loop.compiled.system, find_equilibrium(loop)
    outputs = loop.call(loop.model.outputs, state)
    return _Equilibrium(
        Labelled(state, system.state_labels),
        np.zeros(system.ninputs),
        Labelled(outputs, system.output_labels),
    )


def find_equilibrium(loop: Feedback) -> Array:
    if "equilibrium" not in loop.found:
        loop.found["equilibrium"] = _search(loop)
    return loop.found["equilibrium"].copy()


def _search(loop: Feedback) -> Array:
    if depends_on_time(loop.compiled) and not loop.model.numeric:
        raise NotApplicableError(
            "the loop's equations change with time, so it has no equilibrium; "
            "simulate it, or analyse it without the block that reads t."
        )
    if loop.threshold >= loop.betas[-1]:
        raise NotApplicableError(
            f"the disease dies out under every strategy: the threshold {show(loop.threshold)} is "
            f"not below the highest beta, {show(loop.betas[-1])}."
        )
    for guess in _guesses(loop):
        if (state := _newton(loop, guess)) is not None and _would_stay(loop, state):
            return _without_vanishing_shares(loop, state)
    raise SolverError(
        "found no endemic equilibrium. The disease may die out, or the mechanism may chase a "
        "target that the strategies cannot reach; simulate the loop to see which."
    )


def _would_stay(loop: Feedback, state: Array) -> bool:
    """Imitation also rests where a better strategy is extinct, but leaves at the first mutant."""
    if not isinstance(loop.rule, Replicator):
        return True
    payoffs = loop.call(loop.payoffs, state)
    return bool(
        payoffs.max() - payoffs @ state[loop.x] < 1e-7 * (loop.game._cost_scale + np.ptp(payoffs))
    )


def _without_vanishing_shares(loop: Feedback, state: Array) -> Array:
    """At a double root Newton's method only halves a share, and the rest would fake a decay."""
    vanishing = (state[loop.x] > 0) & (state[loop.x] < 1e-4)
    if loop.rest_shares is not None or not vanishing.any():
        return state
    emptied = state.copy()
    emptied[loop.x] *= ~vanishing
    loop.compiled.tidy(emptied[None])
    found = _newton(loop, emptied)
    return found if found is not None and _would_stay(loop, found) else state


def shares_with_rate(betas: Array, rate: float, payoffs: Array) -> Array:
    """The shares with the best mean payoff among those that transmit at `rate`."""
    below, above = np.flatnonzero(betas <= rate)[:, None], np.flatnonzero(betas > rate)[None, :]
    weight = (rate - betas[below]) / (betas[above] - betas[below])
    means = (1 - weight) * payoffs[below] + weight * payoffs[above]
    row, column = np.unravel_index(np.argmax(means), means.shape)
    shares = np.zeros(len(betas))
    shares[[below[row, 0], above[0, column]]] = 1 - weight[row, column], weight[row, column]
    return shares


def balancing_q(loop: Feedback, state: Array) -> float:
    """The value of the mechanism's first state at which B does not move.

    Under a δ-passive rule and rewards q·betas, it is the q that minimises the rule's storage.
    It is infinite if there is none within the limits' reach.
    """
    trial, scale = state.copy(), loop.q_scale
    drift = loop.expression("share_rates", lambda: loop.model.rates(*loop.model.symbols)[loop.x])

    def transmission_rate(q: float) -> float:
        trial[loop.q.start] = q
        return float(loop.call(drift, trial) @ loop.betas)

    # A user's law may turn q the other way.
    sign = -1 if transmission_rate(scale) < transmission_rate(-scale) else 1
    return increasing_root(lambda q: sign * transmission_rate(q), scale, limits=loop.limits)


def _guesses(loop: Feedback) -> Iterator[Array]:
    low, high = max(loop.threshold, loop.betas[0]), loop.betas[-1]
    rates = list(low + (high - low) * np.array([0.5, 0.2, 0.8, 0.03, 0.97]))
    if low < loop.params.get("beta_bar", low) < high:
        rates.insert(0, loop.params["beta_bar"])
    guesses = []
    for rate in rates:
        guesses.append(_at_rest_for(loop, rate))
        yield guesses[-1]
    state = guesses[0]
    state[loop.x] = 0.99 * state[loop.x] + 0.01 / len(loop.betas)
    try:
        integrator = integrator_for(loop.compiled, state, Settings({"rtol": 1e-7}))
        for horizon in np.geomspace(10, 1e5, 5) / high:
            state = integrator.advance(state, np.array([0, horizon]))[-1]
            yield state
    except SimulationError:
        return


def _at_rest_for(loop: Feedback, rate: float) -> Array:
    """A state in which as much as possible rests while B is `rate`."""
    compiled = loop.compiled
    state = np.zeros(compiled.system.nstates)
    state[loop.y] = loop.endemic_points(np.array([rate]))[0]
    state[loop.q] = np.clip(0, *loop.limits)
    payoffs = np.zeros(len(loop.betas))
    for _ in range(2):
        state[loop.x] = shares_with_rate(loop.betas, rate, payoffs)
        settle_linear_parts(compiled, linear_parts(compiled), state, 0.0)
        payoffs = np.nan_to_num(loop.call(loop.payoffs, state))
    if loop.q.stop > loop.q.start and _linearized(loop, state)[1][loop.q.start].any():
        q = balancing_q(loop, state)
        if np.isfinite(q):
            state[loop.q.start] = q
            settle_linear_parts(compiled, linear_parts(compiled), state, 0.0)
            if loop.rest_shares is not None:
                state[loop.x] = loop.call(loop.rest_shares, state)
    return state


def _linearized(loop: Feedback, state: Array) -> tuple[Array, Array]:
    """The residual and its Jacobian in the coordinates of integration; the last row is Σx − 1."""
    compiled = loop.compiled

    def build() -> ca.Function:
        arguments = coordinate_rates(compiled).sx_in()
        total = ca.sum1(arguments[0][loop.x])
        residual = ca.vertcat(coordinate_rates(compiled)(*arguments), total - 1)
        return function("newton", arguments, [residual, jacobian(residual, arguments[0]).T])

    coordinates = state.copy()
    with np.errstate(all="ignore"):
        coordinates[compiled.positive_states] = np.log(state[compiled.positive_states])
    constants = np.concatenate([np.zeros(1 + 2 * compiled.system.ninputs), compiled.values])
    residual, slopes = evaluate(loop.model.derived("newton", build), coordinates, 0, constants)
    return residual, slopes.reshape(len(residual), -1)


def _newton(loop: Feedback, state: Array) -> Array | None:
    positive, scales = loop.compiled.positive_states, loop.compiled.state_scales()
    scales[loop.x] = 1
    residual, slopes = _linearized(loop, state)
    for _ in range(_MAX_ITERATIONS):
        if not (np.isfinite(residual).all() and np.isfinite(slopes).all()):
            return None
        sizes = np.maximum(np.abs(state), scales)
        sizes[positive] = 1
        terms = np.abs(slopes) @ sizes
        movable = terms[:-1] > 0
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
            loop.compiled.tidy(trial[None])
            linearized = _linearized(loop, trial)
            with np.errstate(over="ignore"):
                if np.linalg.norm(linearized[0] / terms) < error:
                    state, (residual, slopes) = trial, linearized
                    break
        else:
            break
    return state if error < _ACCEPTED else None
