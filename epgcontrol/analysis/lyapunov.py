"""The loop's Lyapunov function V = S/κ + 𝒮, assembled from its blocks' storages."""

import math
from typing import Any

import casadi as ca
import numpy as np

from epgcontrol.analysis.domain import TINY, domain_of, loop_states
from epgcontrol.analysis.passivity import NUMERIC_ACCURACY
from epgcontrol.analysis.search import (
    Check,
    Search,
    at_most_zero,
    effort_for,
    measures,
    not_negative,
)
from epgcontrol.feedback import Feedback
from epgcontrol.symbolic.block import storage_at
from epgcontrol.symbolic.evaluation import derivative, function
from epgcontrol.symbolic.interrupts import interruptible
from epgcontrol.symbolic.model import Params


@interruptible
def lyapunov(loop: Any, state: Any, params: Params | None = None) -> float:
    """Return V at a state, given as a vector or a mapping by name.

    V is infinite where a share is zero and the noise has no mean, as Cauchy's has not.

    Raises
    ------
    NotApplicableError
        If the loop has no V: a block lacks a storage, or kappa is 0.
    """
    feedback = Feedback.of(loop, params)
    return storage_at(feedback.compiled, feedback.lyapunov, feedback.read(state))


@interruptible
def lyapunov_rate(loop: Any, state: Any, params: Params | None = None) -> float:
    """Return dV/dt at a state, with no input.

    Under PBR it is minus infinity where a share is zero, since the storage is vertical there.
    """
    feedback = Feedback.of(loop, params)
    value, point, symbols = feedback.lyapunov, feedback.read(state), feedback.model.symbols
    rate = feedback.expression(
        "lyapunov_rate",
        lambda: derivative(value(*symbols), symbols.states, feedback.model.rates(*symbols)),
    )
    vertical = feedback.rule._is_steep() and not point[feedback.x].all()
    point[feedback.x] = np.maximum(point[feedback.x], TINY)
    from_inside = storage_at(feedback.compiled, rate, point)
    return -math.inf if vertical else from_inside


@interruptible
def check_lyapunov(loop: Any, params: Params | None = None, *, samples: int | None = None) -> Check:
    """Search for a state at which V increases, or at which one of its two parts is negative.

    With `q_limits` under PBR, the search keeps to the states that the limits hold the loop in,
    the limits themselves included. A counterexample can be passed on as a state.

    Parameters
    ----------
    loop : control.InterconnectedSystem
    params : mapping, optional
        Overrides of the blocks' parameters.
    samples : int, optional
        How many quasi-random points to start from. By default 32768, or fewer for a costly loop.

    Raises
    ------
    NotApplicableError
        If the loop has no V.
    """
    return lyapunov_check_of(Feedback.of(loop, params), samples)


def lyapunov_check_of(loop: Feedback, samples: int | None = None) -> Check:
    key = f"lyapunov check, {samples}"
    if key not in loop.found:
        loop.found[key] = _search(loop).run(samples)
    return loop.found[key]


def _search(loop: Feedback) -> Search:
    _, symbols = loop.lyapunov, loop.model.symbols

    def build() -> tuple[list[str], ca.Function]:
        state, rates = symbols.states, loop.model.rates(*symbols)
        storages = loop.storages()
        groups = [group for group in (loop.y, loop.q, loop.x) if group.stop > group.start]
        terms = [derivative(part, state[g], rates[g]) for part in storages for g in groups]
        interior = ca.mmin(state[loop.y]) > 0
        weight = loop.population.system.mechanism._storage_weight(
            loop.arguments(loop.population)[2]
        )
        unit = loop.rule._storage_unit(loop.arguments(loop.learner)[2]) / weight
        conditions = [
            at_most_zero("dV/dt ≤ 0", terms),
            not_negative("S", storages[0], interior, unit),
            not_negative("𝒮", storages[1], interior),
        ]
        names = [condition.name for condition in conditions]
        return names, function("lyapunov_terms", symbols, measures(conditions))

    (names, measure), domain = loop.model.derived("lyapunov_terms", build), domain_of(loop)
    return Search(
        names,
        domain.dimension + 1,
        lambda cube: loop.compiled.call(measure, loop_states(loop, domain, cube)),
        lambda row: loop.by_name(loop_states(loop, domain, row[None])[0]),
        str(domain),
        NUMERIC_ACCURACY if loop.model.numeric else loop.rule._accuracy,
        effort_for(measure, loop.rule._costly or loop.model.numeric),
    )
