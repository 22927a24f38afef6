"""What sets the rewards at each decision of a sampled run: the loop's mechanism, or a policy.

Either is called a *decider*. It is given a *reading*: one vector of what the planner knows. That
has the compartments, then the shares, and then, if there is an observer, the reported cases.
"""

import copy
from collections.abc import Mapping, Sequence
from typing import NamedTuple, Protocol

import control as ct
import numpy as np

from epgcontrol.loop.halves import MechanismBlock
from epgcontrol.loop.parts import LoopParts
from epgcontrol.simulation.policy_arguments import policy_state_labels
from epgcontrol.simulation.sampled_observer import ExpectedCourse
from epgcontrol.support.aliases import Array, Params, System
from epgcontrol.support.errors import SimulationError
from epgcontrol.support.labelled import indexed_labels, indices_by_name
from epgcontrol.support.text import show
from epgcontrol.support.validation import refuse_unknown
from epgcontrol.symbolic.systems.compilation import compile_system


class Decision(NamedTuple):
    """The rewards to pay, the decider's other outputs, and its state at the next decision."""

    rewards: Array
    further_outputs: Array
    next_state: Array


class Decider(Protocol):
    """What a sampled run asks of whatever sets the rewards."""

    # A block whose states are integrated along with the population, on the held reading.
    continuous_block: MechanismBlock | None
    # The first value and the labels of the states that change only at decisions.
    start: Array
    state_labels: Sequence[str]
    # The labels of `Decision.further_outputs`.
    output_labels: Sequence[str]
    # The upper limits that it tries to keep, by the name of the signal.
    limits: Mapping[str, float]
    # The days on which it said that its search for a plan ended short of an optimum.
    stuck_days: Sequence[float]

    def decide(self, day: float, plant_state: Array, state: Array, reading: Array) -> Decision:
        """Return the decision for `day`. `state` is the decider's own, laid out as `start` is.

        `plant_state` is all that is integrated, which includes the `continuous_block`'s states.
        """

    def expected_course(self, state: Array) -> ExpectedCourse | None:
        """Return what it expects to happen up to its next reading, if it forecasts that."""


class SampledMechanism(Decider):
    """The loop's own mechanism, whose reading and rewards are held between decisions."""

    def __init__(self, loop: LoopParts) -> None:
        block = MechanismBlock(loop.game, loop.mechanism)
        self.continuous_block = block
        self.start = np.empty(0)
        self.state_labels = ()
        self.output_labels = ()
        self.limits = {}
        self.stuck_days = ()
        block_params, _ = block.resolve(loop.params)
        self._law = compile_system(block, block_params)
        self._states_in_plant = slice(loop.y.stop, loop.y.stop + block.nstates)
        self._input_count = block.ninputs
        self._strategies = loop.game.strategies

    def decide(self, day: float, plant_state: Array, state: Array, reading: Array) -> Decision:
        (outputs,) = self._law.call(
            self._law.model.outputs,
            plant_state[self._states_in_plant],
            reading[: self._input_count],
        )
        return Decision(outputs[: self._strategies], np.empty(0), state)

    def expected_course(self, state: Array) -> ExpectedCourse | None:
        return None


class SampledPolicy(Decider):
    """A user's discrete-time system, whose signals are matched to the loop's by their labels."""

    def __init__(
        self, system: System, loop: LoopParts, params: Params, start: Array, delay: float
    ) -> None:
        # python-control keeps the parameters in force on the system, which threads may share.
        self._system = copy.copy(system)
        self._overrides = dict(params)
        if "data_age" in system.params:
            self._overrides.setdefault("data_age", delay)
        self.continuous_block = None
        self.start = start
        self.limits = _limits_of(system, params)
        self.stuck_days = []
        self._input_weights = _input_weights(system, loop)

        rewards = loop.game.populations.signals("r")
        outputs = _output_labels(system, rewards)
        further = [label for label in outputs if label not in rewards]
        self._strategies = len(rewards)
        self._paid_strategies = [k for k, label in enumerate(rewards) if label in outputs]
        self._reward_indices = [outputs.index(label) for label in rewards if label in outputs]
        self._further_indices = [outputs.index(label) for label in further]
        loop_outputs = loop.compiled.system.output_labels
        self.output_labels = [
            f"policy_{label}" if label in loop_outputs else label for label in further
        ]
        self.state_labels = policy_state_labels(system, loop)

    def decide(self, day: float, plant_state: Array, state: Array, reading: Array) -> Decision:
        system = self._system
        arguments = (day, state.copy(), self._input_weights @ reading, self._overrides or None)
        outputs = np.ravel(system.output(*arguments))
        next_state = np.ravel(system.dynamics(*arguments)) if len(state) else state
        self._refuse_a_bad_answer(day, outputs, next_state)
        if "stuck" in system.output_labels and outputs[system.find_output("stuck")]:
            self.stuck_days = sorted({*self.stuck_days, float(day)})
        rewards = np.zeros(self._strategies)
        rewards[self._paid_strategies] = outputs[self._reward_indices]
        return Decision(rewards, outputs[self._further_indices], next_state)

    def _refuse_a_bad_answer(self, day: float, outputs: Array, next_state: Array) -> None:
        system = self._system
        if len(outputs) != system.noutputs or len(next_state) != system.nstates:
            raise ValueError(
                f"policy gave {len(outputs)} outputs and {len(next_state)} states; let it give the "
                f"{system.noutputs} and {system.nstates} that it declares."
            )
        if np.isnan(outputs).any() or np.isnan(next_state).any():
            raise SimulationError(
                f"policy gave the outputs {show(outputs)} and the state {show(next_state)} on day "
                f"{day:.4g}; keep its functions inside their domains.",
                day,
            )

    def expected_course(self, state: Array) -> ExpectedCourse | None:
        return _expected_course(self._system, state, self._overrides)


def _readable_signals(loop: LoopParts) -> dict[str, Array]:
    """Return each signal that a policy may read, as weights on the entries of a reading."""
    epidemic = loop.game.epidemic
    people = loop.game.populations
    reports = people.signal_per_group("reported") if loop.observer else []
    labels = [*epidemic.states, *people.signals("x"), *reports]
    signals = dict(zip(labels, np.eye(len(labels)), strict=True))
    for name, weights in epidemic.overall_weights.items():
        signals[name] = np.pad(weights, (0, len(labels) - len(weights)))
    return signals


def _input_weights(policy: System, loop: LoopParts) -> Array:
    """Return the matrix that turns a reading into the policy's inputs."""
    signals = _readable_signals(loop)
    inputs = policy.input_labels
    if inputs and inputs == indexed_labels("u", len(inputs)):
        raise ValueError(
            f"policy has the unnamed inputs {show(inputs)}; name each after what it reads, as "
            f"inputs=['I'] does. It can read {', '.join(signals)}."
        )
    refuse_unknown("input of policy:", inputs, signals)
    reading_size = len(signals["I"])
    return np.reshape([signals[label] for label in inputs], (len(inputs), reading_size))


def _output_labels(policy: System, rewards: list[str]) -> list[str]:
    """Return the labels of the policy's outputs.

    If it has one unnamed output for each of the `rewards`, they are taken to be those.
    """
    outputs = policy.output_labels
    if outputs == indexed_labels("y", len(rewards)):
        return rewards
    families = indices_by_name(rewards)
    others = [label for label in outputs if label not in rewards]
    names_a_missing_strategy = any(label.partition("[")[0] in families for label in others)
    pays_nothing = len(others) == len(outputs)
    if names_a_missing_strategy or pays_nothing:
        raise ValueError(
            f"policy has the outputs {show(outputs)}; name them after the rewards that it "
            f"pays, among {show(rewards)}."
        )
    return outputs


def _limits_of(system: System, overrides: Params) -> dict[str, float]:
    """Return the limits of the system, or the lowest of those of the blocks inside it."""
    if hasattr(system, "limits_at"):
        return system.limits_at(overrides)
    limits: dict[str, float] = {}
    if isinstance(system, ct.InterconnectedSystem):
        for block in system.syslist:
            for signal, limit in _limits_of(block, {**system.params, **overrides}).items():
                limits[signal] = min(limit, limits.get(signal, limit))
    return limits


def _expected_course(system: System, state: Array, overrides: Params) -> ExpectedCourse | None:
    """Return the forecast of the system, or of the first block inside it that makes one."""
    if hasattr(system, "expected_course"):
        return system.expected_course(state, overrides)
    if isinstance(system, ct.InterconnectedSystem):
        params = {**system.params, **overrides}
        for block, first in zip(system.syslist, system.state_offset, strict=True):
            course = _expected_course(block, state[first : first + block.nstates], params)
            if course is not None:
                return course
    return None
