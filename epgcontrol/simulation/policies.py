"""What sets the rewards at each decision of a sampled run: the loop's mechanism, or a policy."""

import copy
from collections.abc import Mapping
from types import MappingProxyType

import control as ct
import numpy as np

from epgcontrol.loop.halves import MechanismBlock
from epgcontrol.loop.parts import LoopParts
from epgcontrol.simulation.readings import Course
from epgcontrol.support.aliases import Array, Numbers, Params, StateLike, System
from epgcontrol.support.errors import SimulationError
from epgcontrol.support.labelled import indexed_labels, indices_by_name
from epgcontrol.support.matching import labels_of
from epgcontrol.support.text import show
from epgcontrol.support.validation import as_positive, as_vector, refuse_unknown
from epgcontrol.symbolic.systems.compilation import as_system, compile_system


def readings_of(loop: LoopParts) -> dict[str, Array]:
    """What a planner may read, as weights on the compartments, shares and reported cases."""
    epidemic, people = loop.game.epidemic, loop.game.populations
    reports = people.signal_per_group("reported") if loop.observer else []
    labels = [*epidemic.states, *people.signals("x"), *reports]
    rows = dict(zip(labels, np.eye(len(labels)), strict=True))
    for name, weights in epidemic.overall_weights.items():
        rows[name] = np.pad(weights, (0, len(labels) - len(weights)))
    return rows


class OwnMechanism:
    """The loop's mechanism. Its states run along with the population, on the held reading."""

    state_labels = output_labels = stuck_days = ()
    limits: Params = MappingProxyType({})

    def __init__(self, loop: LoopParts) -> None:
        self.block = MechanismBlock(loop.game, loop.mechanism)
        self._law = compile_system(self.block, self.block.resolve(loop.params)[0])
        self._q = slice(loop.y.stop, loop.y.stop + self.block.nstates)
        self.start, self._strategies = np.empty(0), loop.game.strategies

    def decide(self, day: float, plant: Array, own: Array, seen: Array) -> tuple[Array, Array]:
        """The rewards with any further outputs, and its own state at the next decision."""
        (outputs,) = self._law.call(
            self._law.model.outputs, plant[self._q], seen[: self.block.ninputs]
        )
        return outputs[: self._strategies], own

    def expected_course(self, state: Array) -> Course | None:
        """What it expects to happen up to its next reading, if it forecasts that."""
        return None


class Policy:
    """A user's discrete-time system, whose signals are matched to the loop's by their labels."""

    block = None

    def __init__(
        self, system: System, loop: LoopParts, params: Params, start: Array, delay: float
    ) -> None:
        told = {"data_age": delay} if "data_age" in system.params else {}
        # python-control keeps the parameters in force on the system, which threads may share.
        self._system = copy.copy(system)
        self._params = {**told, **params} or None
        self.start = start
        self.limits = system.limits_at(params) if hasattr(system, "limits_at") else {}
        readings, rewards = readings_of(loop), loop.game.populations.signals("r")
        inputs, outputs = system.input_labels, system.output_labels
        if inputs == indexed_labels("u", len(inputs)) and inputs:
            raise ValueError(
                f"policy has the unnamed inputs {show(inputs)}; name each after what it reads, as "
                f"inputs=['I'] does. It can read {', '.join(readings)}."
            )
        refuse_unknown("input of policy:", inputs, readings)
        self._reads = np.reshape(
            [readings[label] for label in inputs], (len(inputs), len(readings["I"]))
        )
        outputs = rewards if outputs == indexed_labels("y", len(rewards)) else outputs
        self.output_labels = [label for label in outputs if label not in rewards]
        taken, families = loop.compiled.system.output_labels, indices_by_name(rewards)
        strays = [label for label in self.output_labels if label.partition("[")[0] in families]
        if strays or len(self.output_labels) == len(outputs):
            raise ValueError(
                f"policy has the outputs {show(outputs)}; name them after the rewards that it "
                f"pays, among {show(rewards)}."
            )
        # A reward that it does not pay is read from a zero at the end.
        self._gives = [[*outputs, s].index(s) for s in (*rewards, *self.output_labels)]
        self.output_labels = [f"policy_{s}" if s in taken else s for s in self.output_labels]
        self.state_labels = state_labels_of(system, loop)
        self.stuck_days: list[float] = []

    def decide(self, day: float, plant: Array, own: Array, seen: Array) -> tuple[Array, Array]:
        system, arguments = self._system, (day, own.copy(), self._reads @ seen, self._params)
        outputs = np.r_[np.ravel(system.output(*arguments)), 0]
        later = np.ravel(system.dynamics(*arguments)) if len(own) else own
        if (len(outputs) - 1, len(later)) != (system.noutputs, len(own)):
            raise ValueError(
                f"policy gave {len(outputs) - 1} outputs and {len(later)} states; let it give the "
                f"{system.noutputs} and {len(own)} that it declares."
            )
        if np.isnan(np.r_[outputs, later]).any():
            raise SimulationError(
                f"policy gave the outputs {show(outputs[:-1])} and the state {show(later)} on day "
                f"{day:.4g}; keep its functions inside their domains.",
                day,
            )
        if "stuck" in system.output_labels and outputs[system.find_output("stuck")]:
            self.stuck_days = sorted({*self.stuck_days, float(day)})
        return outputs[self._gives], later

    def expected_course(self, state: Array) -> Course | None:
        return _expected_course(self._system, state, self._params or {})


def _expected_course(system: System, state: Array, overrides: Params) -> Course | None:
    """That of the system, or of the first block inside it that forecasts."""
    if hasattr(system, "expected_course"):
        return system.expected_course(state, overrides)
    if isinstance(system, ct.InterconnectedSystem):
        params = {**system.params, **overrides}
        for block, first in zip(system.syslist, system.state_offset, strict=True):
            course = _expected_course(block, state[first : first + block.nstates], params)
            if course is not None:
                return course
    return None


def as_policy(policy: object, period: float | None) -> tuple[System, float]:
    """The policy as a system with states, and the days between decisions."""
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
    if system.nstates and not system.isdtime(strict=True):
        raise ValueError(
            f"policy has dt = {system.dt}; pass a discrete-time system, whose dt is the days "
            "between decisions. control.c2d makes one of a linear system."
        )
    own = None if system.dt is True else system.dt or None
    if own is None and period is None:
        raise ValueError(
            f"period = None, and policy has dt = {system.dt}; pass the days between decisions."
        )
    period = as_positive("period", own if period is None else period)
    if own is not None and not np.isclose(own, period, rtol=1e-12, atol=0):
        raise ValueError(
            f"period = {show(period)}, but policy has dt = {show(own)}; leave period out."
        )
    return system, period


def state_labels_of(policy: System, loop: LoopParts) -> list[str]:
    """A linear system's states are called x[i] by default, as the shares are."""
    taken = {"x", *indices_by_name(loop.compiled.system.state_labels)} - set(loop.mechanism.states)
    labels = policy.state_labels
    clash = taken.intersection(indices_by_name(labels))
    return [f"policy_{label}" for label in labels] if clash else labels


def split_start(policy: System, loop: LoopParts, state: Numbers) -> tuple[StateLike, Array]:
    """The loop's start, in which the mechanism's states may be missing, and the policy's."""
    own = np.zeros(policy.nstates)
    if not any(isinstance(key, str) for key in labels_of(state)):
        return state, own
    given: dict[str, Numbers] = dict(state)
    for name, places in indices_by_name(state_labels_of(policy, loop)).items():
        if name in given:
            own[places] = as_vector(f"initial_state[{name!r}]", given.pop(name), len(places))
    return given, own


def split_params(policy: System, loop: System, params: Params | None) -> tuple[Params, Params]:
    """The overrides for the loop, and those for the policy. One that both have goes to both."""
    if params is not None and not isinstance(params, Mapping):
        raise TypeError(f"params = {show(params)} is not a mapping; pass a dict of names.")
    given, parts = params or {}, LoopParts.of(loop)
    known = parts.compiled.names - parts.mechanism.params.keys()
    refuse_unknown("parameter", given, sorted({*known, *policy.params}))
    of_loop, own = (
        {k: v for k, v in given.items() if k in names} for names in (known, policy.params)
    )
    return of_loop, own
