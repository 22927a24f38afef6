"""A `control.NonlinearIOSystem` whose equations are CasADi expressions."""

from __future__ import annotations

import math
import threading
from abc import abstractmethod
from collections.abc import Mapping
from typing import NamedTuple

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from epgcontrol.support.aliases import Array, Params, PerStrategy, StateLike
from epgcontrol.support.errors import NotApplicableError, SimulationError
from epgcontrol.support.immutable import read_only
from epgcontrol.support.matching import in_order_of, labels_of, reordered_if_labelled
from epgcontrol.support.signals import raise_deferred
from epgcontrol.support.text import show
from epgcontrol.support.validation import as_vector
from epgcontrol.symbolic.expressions.building import function
from epgcontrol.symbolic.expressions.evaluation import Buffered
from epgcontrol.symbolic.systems.compilation import compile_system
from epgcontrol.symbolic.systems.compiled import Compiled
from epgcontrol.symbolic.systems.exact_system import ExactSystem, refuse_misspelt
from epgcontrol.symbolic.systems.model import (
    Equations,
    Model,
    Symbols,
    packed_size,
    unpack_parameters,
)
from epgcontrol.symbolic.systems.modelled import Modelled
from epgcontrol.symbolic.systems.states import read_state

_SEE_SIMULATE = "epgcontrol.simulate keeps the states in their domain"


class _Workspace(threading.local):
    """One thread's buffers for a block."""

    def __init__(self, model: Model) -> None:
        self.rates = Buffered(model.rates)
        self.outputs = Buffered(model.outputs)
        # Why the rates were last not finite. It is the message if that NaN comes back as a state.
        self.last_failure: str | None = None


class _Resolution(NamedTuple):
    """The `result` of a call of `Block.resolve`, and the `fingerprints` of the values it got."""

    fingerprints: list[object]
    result: tuple[Params, Array]


class Block(Modelled, ExactSystem):
    """The base of the package's blocks. A subclass states its `equations` once."""

    def __init__(
        self, name: str, inputs: list[str], outputs: list[str], states: list[str], params: Params
    ) -> None:
        self.defaults = dict(params)
        self._cached_model: Model | None = None
        self._cached_workspace: _Workspace | None = None
        self._last_resolution: _Resolution | None = None
        super().__init__(
            self.update_function,
            self.output_function,
            params=self.defaults,
            name=name,
            inputs=inputs,
            outputs=outputs,
            states=states,
            dt=0,
        )
        _, self._current_values = self.resolve({})

    def __getstate__(self) -> dict[str, object]:
        caches = ("_cached_model", "_cached_workspace", "_last_resolution")
        return vars(self) | dict.fromkeys(caches, None)

    # What a subclass states.

    @abstractmethod
    def equations(self, state: ca.SX, inputs: ca.SX, params: Params) -> Equations:
        """Build the block's equations. Outputs should be finite at zero inputs."""

    @abstractmethod
    def checked_params(self, params: Params) -> Params:
        """Return a clean value for each parameter, or raise."""

    def storage_of(self, state: ca.SX, inputs: ca.SX, params: Params) -> ca.SX:
        """Build the storage function, or raise NotApplicableError to say why there is none."""
        raise NotApplicableError(f"{self.name} has no storage.")

    def input_fault(self, inputs: Array) -> str:
        """Say why these inputs cannot occur, for a message about a failure; empty if they can."""
        return ""

    def is_probe(self, inputs: Array) -> bool:
        """Say whether these inputs may be only python-control's first guess at them.

        It finds the inputs in an interconnection by an iteration that starts from zeros.
        """
        return not inputs.any()

    # The model and its parameters.

    def model(self) -> Model:
        if self._cached_model is None:
            symbols = Symbols.of_size(self.nstates, self.ninputs, packed_size(self.defaults))
            params = unpack_parameters(symbols.parameters, self.defaults)
            equations = self.equations(symbols.states, symbols.inputs, params)
            equations = equations.with_thresholds_of(self.user_code + self.game_code)
            numeric = not all(code.is_traced for code in self.user_code)
            self._cached_model = Model(symbols, equations, owners=[self], numeric=numeric)
        return self._cached_model

    def resolve(self, params: Params) -> tuple[Params, Array]:
        selected = {name: params.get(name, default) for name, default in self.defaults.items()}
        # Checking is slow, and most calls bring the same values as the last one did.
        fingerprints = [_fingerprint(value) for value in selected.values()]
        resolution = self._last_resolution
        if resolution is None or resolution.fingerprints != fingerprints:
            checked = self.checked_params(selected)
            resolution = _Resolution(fingerprints, (checked, self.packed(checked)))
            self._last_resolution = resolution
        return resolution.result

    def packed(self, params: Params) -> Array:
        """Return the parameters as the one vector that the model's functions take."""
        return read_only(np.concatenate([[], *(params[name] for name in self.defaults)], axis=None))

    # The storage.

    def storage_function(self) -> ca.Function:
        """Return `storage_of` as a function of the model's symbols."""
        model = self.model()

        def build() -> ca.Function:
            symbols = model.symbols
            params = unpack_parameters(symbols.parameters, self.defaults)
            storage = self.storage_of(symbols.states, symbols.inputs, params)
            return function("storage", symbols, [storage])

        return model.derived("storage", build)

    def storage_value(self, state: StateLike, inputs: PerStrategy, params: Params | None) -> float:
        """Evaluate the storage at a state and an input, as a user gives them."""
        compiled = compile_system(self, params)
        storage = self.storage_function()
        state_vector = read_state(compiled, state, "state")
        return storage_at(compiled, storage, state_vector, self.read_input(state, inputs))

    def read_input(self, state: StateLike, inputs: PerStrategy) -> Array:
        """Return a user's input as a checked vector.

        A labelled input is put in the order of the block's labels, or else of the `state`'s.
        """
        pieces = state.values() if isinstance(state, Mapping) else [state]
        for piece in pieces:
            inputs = reordered_if_labelled(self.entry_labels or labels_of(piece), inputs)
        inputs = in_order_of(self.entry_labels, "input", inputs)
        return self.checked_input(as_vector("input", inputs, self.ninputs))

    # The hooks through which python-control runs a system.

    def _update_params(self, params: Params | None) -> None:
        refuse_misspelt(params, self.params)
        self._current_params = {**self.params, **(params or {})}
        _, self._current_values = self.resolve(self._current_params)

    def _rhs(self, time: float, state: Array, inputs: Array) -> Array:
        workspace = self._workspace()
        rates = self._run(workspace.rates, time, state, inputs)
        if not _is_finite(rates):
            # A root finder can back away from NaN. An integrator comes back with a NaN state.
            self._require_finite(time, state, inputs)
            workspace.last_failure = self._explain_failure(time, state, inputs)
        return rates

    def _out(self, time: float, state: Array, inputs: Array) -> Array:
        outputs = self._run(self._workspace().outputs, time, state, inputs)
        if not _is_finite(outputs):
            self._require_finite(time, state, inputs)
            if not self.is_probe(np.asarray(inputs)):
                raise SimulationError(self._explain_failure(time, state, inputs), time)
            outputs[~np.isfinite(outputs)] = 0  # The true inputs come in a later pass.
        return outputs

    def dynamics(self, t: float, x: ArrayLike, u: ArrayLike, params: Params | None = None) -> Array:
        """Return the rates of the states; raise where the equations do not hold."""
        rates = super().dynamics(t, x, u, params)
        if not np.isfinite(rates).all():
            raise SimulationError(self._explain_failure(t, np.ravel(x), np.ravel(u)), t)
        return rates

    def _workspace(self) -> _Workspace:
        if self._cached_workspace is None:
            self._cached_workspace = _Workspace(self.model())
        return self._cached_workspace

    def _run(self, buffered: Buffered, time: float, state: Array, inputs: Array) -> Array:
        """Evaluate one of the model's functions, with the parameters that are in force."""
        if len(inputs) != self.ninputs or (self.nstates and len(state) != self.nstates):
            raise ValueError(
                f"{self.name} got {len(state)} states and {len(inputs)} inputs; "
                f"pass {self.nstates} and {self.ninputs}."
            )
        time_slot, state_slot, input_slot, parameter_slot = buffered.inputs
        time_slot[0] = time
        state_slot[:] = state
        input_slot[:] = inputs
        parameter_slot[:] = self._current_values
        buffered.run()
        raise_deferred()
        return buffered.outputs[0].copy()

    def _require_finite(self, time: float, state: Array, inputs: Array) -> None:
        """Raise if an argument is not finite. python-control would report an algebraic loop."""
        if np.isfinite(state).all() and np.isfinite(inputs).all():
            return
        workspace = self._workspace()
        message = workspace.last_failure
        workspace.last_failure = None
        if message is None:
            message = (
                f"{self.name} got a value that is not finite on day {time:.4g}; {_SEE_SIMULATE}."
            )
        raise SimulationError(message, time)

    def _explain_failure(self, time: float, state: Array, inputs: Array) -> str:
        """Return the message for a point at which the equations have no finite value."""
        guard = self.model().broken_guard(time, state, inputs, self._current_values)
        if guard:
            return guard.message(time)
        fault = self.input_fault(np.asarray(inputs, dtype=float))
        if fault:
            return f"{self.name} cannot be evaluated on day {time:.4g}, because {fault}"
        where = show(dict(zip(self.state_labels, state, strict=False)))
        return f"{self.name} has no finite value on day {time:.4g}, at {where}; {_SEE_SIMULATE}."


def storage_at(
    compiled: Compiled, storage: ca.Function, state: Array, inputs: ArrayLike = 0.0
) -> float:
    """Evaluate a storage, or its rate, at one point; raise where it has no value."""
    value = compiled.call(storage, state, inputs)[0].item()
    if np.isnan(value):
        guard = compiled.model.broken_guard(0, state, inputs, compiled.values)
        advice = f"{guard.event}: {guard.remedy}" if guard else "Pass a state inside its domain."
        raise ValueError(
            f"state: the storage has no value at {compiled.show_state(state)}. {advice}"
        )
    return value


def _is_finite(values: Array) -> bool:
    """Say whether all values are finite. On a few, it is several times as fast as NumPy's test."""
    return math.isfinite(sum(values.tolist()))


def _fingerprint(value: object) -> object:
    """Return something that equals an earlier fingerprint only if the value is the same."""
    if type(value) is float:
        return value
    if isinstance(value, np.ndarray) and value.dtype == float:
        return value.shape, value.tobytes()
    return object()  # Equal to nothing, so the value is checked again.
