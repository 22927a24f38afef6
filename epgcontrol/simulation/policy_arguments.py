"""Check a user's policy, and split the initial state and the parameters between it and the loop."""

from collections.abc import Mapping

import control as ct
import numpy as np

from epgcontrol.loop.parts import LoopParts
from epgcontrol.support.aliases import Array, MaybeLabelled, Params, StateLike, System
from epgcontrol.support.labelled import indices_by_name
from epgcontrol.support.matching import labels_of
from epgcontrol.support.text import show
from epgcontrol.support.validation import as_positive, as_vector, refuse_unknown
from epgcontrol.symbolic.systems.compilation import as_system


def as_policy(policy: object, period: float | None) -> tuple[System, float]:
    """Return the policy as a system with states, and the days between its decisions."""
    system = _as_discrete_system(policy)
    return system, _period_of(system, period)


def _as_discrete_system(policy: object) -> System:
    if not isinstance(policy, ct.InputOutputSystem):
        raise TypeError(
            f"policy = {show(policy)} is not a python-control system; pass a discrete-time one, "
            "such as ct.nlsys(update, output, inputs=['I'], outputs=['r[0]'], states=1, dt=7)."
        )
    try:
        system = as_system(policy)
    except ct.ControlMIMONotImplemented:
        raise ValueError(
            "policy is a transfer function with several inputs or outputs, which python-control "
            "converts only with slycot; pass a StateSpace."
        ) from None
    if None in (system.nstates, system.ninputs, system.noutputs):
        raise ValueError("policy does not declare its size; give it inputs=, outputs= and states=.")
    # A policy without states is a static map, whose time base does not matter.
    if system.nstates and not system.isdtime(strict=True):
        raise ValueError(
            f"policy has dt = {system.dt}; pass a discrete-time system, whose dt is the days "
            "between decisions. control.c2d makes one of a linear system."
        )
    return system


def _period_of(policy: System, period: float | None) -> float:
    """Return the policy's dt or the `period`, which must agree if there are both."""
    # In python-control, dt=True means discrete time with no stated step.
    has_a_step = policy.dt is not True and bool(policy.dt)
    if period is None:
        if not has_a_step:
            raise ValueError(
                f"period = None, and policy has dt = {policy.dt}; pass the days between decisions."
            )
        return as_positive("period", policy.dt)
    period = as_positive("period", period)
    if has_a_step and not np.isclose(policy.dt, period, rtol=1e-12, atol=0):
        raise ValueError(
            f"period = {show(period)}, but policy has dt = {show(policy.dt)}; leave period out."
        )
    return period


def policy_state_labels(policy: System, loop: LoopParts) -> list[str]:
    """Return the labels of the policy's states, prefixed if one clashes with the loop's.

    A linear system's states are called x[i] by default, as the shares are.
    """
    loop_names = {"x", *indices_by_name(loop.compiled.system.state_labels)}
    # The policy replaces the mechanism, so it may use the names of the mechanism's states.
    taken = loop_names - set(loop.mechanism.states)
    if taken.isdisjoint(indices_by_name(policy.state_labels)):
        return policy.state_labels
    return [f"policy_{label}" for label in policy.state_labels]


def split_start(policy: System, loop: LoopParts, state: MaybeLabelled) -> tuple[StateLike, Array]:
    """Return the loop's start, in which the mechanism's states may be missing, and the policy's."""
    policy_start = np.zeros(policy.nstates)
    # A start without names is the loop's alone.
    if not any(isinstance(key, str) for key in labels_of(state)):
        return state, policy_start
    loop_start = dict(state)
    for name, indices in indices_by_name(policy_state_labels(policy, loop)).items():
        if name in loop_start:
            value = loop_start.pop(name)
            policy_start[indices] = as_vector(f"initial_state[{name!r}]", value, len(indices))
    return loop_start, policy_start


def split_params(policy: System, loop: System, params: Params | None) -> tuple[Params, Params]:
    """Return the overrides for the loop, and those for the policy. A shared name goes to both."""
    if params is not None and not isinstance(params, Mapping):
        raise TypeError(f"params = {show(params)} is not a mapping; pass a dict of names.")
    overrides = params or {}
    parts = LoopParts.of(loop)
    # The policy takes the mechanism's place, so the mechanism's parameters have no effect.
    loop_names = parts.compiled.names - parts.mechanism.params.keys()
    refuse_unknown("parameter", overrides, sorted({*loop_names, *policy.params}))
    for_loop = {name: value for name, value in overrides.items() if name in loop_names}
    for_policy = {name: value for name, value in overrides.items() if name in policy.params}
    return for_loop, for_policy
