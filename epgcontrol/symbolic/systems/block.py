"""A `control.NonlinearIOSystem` whose equations are CasADi expressions."""

from __future__ import annotations

import math
import threading
from abc import abstractmethod
from collections.abc import Mapping

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from epgcontrol.support.aliases import Array, Params, PerStrategy, StateLike
from epgcontrol.support.errors import NotApplicableError, SimulationError
from epgcontrol.support.validation import (
    as_vector,
    in_order_of,
    labels_of,
    matched,
    read_only,
    show,
)
from epgcontrol.symbolic.expressions.evaluation import Buffered, function, raise_deferred
from epgcontrol.symbolic.systems.compilation import Compiled, compile_system
from epgcontrol.symbolic.systems.exact_system import ExactSystem, refuse_misspelt
from epgcontrol.symbolic.systems.model import Equations, Model, Modelled, Symbols, named
from epgcontrol.symbolic.systems.states import read_state

_SEE_SIMULATE = "epgcontrol.simulate keeps the states in their domain"


class _Workspace(threading.local):
    """One thread's buffers for a block."""

    def __init__(self, model: Model) -> None:
        self.rates, self.outputs = Buffered(model.rates), Buffered(model.outputs)
        self.last_failure: str | None = None


class Block(Modelled, ExactSystem):
    """The base of the package's blocks. A subclass states its `equations` once."""

    def __init__(
        self, name: str, inputs: list[str], outputs: list[str], states: list[str], params: Params
    ) -> None:
        self.defaults = dict(params)
        self._compiled: Model | None = None
        self._workspace: _Workspace | None = None
        self._last_resolved: tuple[list[object], tuple[Params, Array]] | None = None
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
        self._values = self.resolve({})[1]

    @abstractmethod
    def equations(self, state: ca.SX, inputs: ca.SX, params: Params) -> Equations:
        """The block's equations. Outputs should be finite at zero inputs."""

    @abstractmethod
    def checked_params(self, params: Params) -> Params:
        """Return a clean value for each parameter, or raise."""

    def storage_of(self, state: ca.SX, inputs: ca.SX, params: Params) -> ca.SX:
        """The storage function, or NotApplicableError with the reason why there is none."""
        raise NotApplicableError(f"{self.name} has no storage.")

    def storage_function(self) -> ca.Function:
        """`storage_of`, as a function of the model's symbols."""
        model = self.model()

        def build() -> ca.Function:
            _, state, inputs, values = model.symbols
            storage = self.storage_of(state, inputs, named(values, self.defaults))
            return function("storage", model.symbols, [storage])

        return model.derived("storage", build)

    def storage_value(self, state: StateLike, inputs: PerStrategy, params: Params | None) -> float:
        compiled, storage = compile_system(self, params), self.storage_function()
        point = read_state(compiled, state, "state")
        return storage_at(compiled, storage, point, self.read_input(state, inputs))

    def read_input(self, state: StateLike, inputs: PerStrategy) -> Array:
        """A checked input. A block with no labels of its own goes by those of the `state`."""
        for piece in state.values() if isinstance(state, Mapping) else [state]:
            inputs = matched(self.entry_labels or labels_of(piece), inputs)
        inputs = in_order_of(self.entry_labels, "input", inputs)
        return self.checked_input(as_vector("input", inputs, self.ninputs))

    def input_fault(self, inputs: Array) -> str:
        """Why these inputs cannot occur, for a message about a failure; empty if they can."""
        return ""

    def is_probe(self, inputs: Array) -> bool:
        """Whether these are the zeros from which python-control resolves an interconnection."""
        return not inputs.any()

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_compiled": None, "_workspace": None, "_last_resolved": None}

    def model(self) -> Model:
        if self._compiled is None:
            count = sum(int(np.size(value)) for value in self.defaults.values())
            symbols = Symbols.of_size(self.nstates, self.ninputs, count)
            params = named(symbols.parameters, self.defaults)
            equations = self.equations(symbols.states, symbols.inputs, params)
            equations = equations.made_from(self.user_code + self.game_code)
            numeric = any(code.cause for code in self.user_code)
            self._compiled = Model(symbols, equations, owners=[self], numeric=numeric)
        return self._compiled

    def resolve(self, params: Params) -> tuple[Params, Array]:
        given = {name: params.get(name, default) for name, default in self.defaults.items()}
        key, last = [_fingerprint(value) for value in given.values()], self._last_resolved
        if last is None or last[0] != key:
            checked = self.checked_params(given)
            last = self._last_resolved = (key, (checked, self.packed(checked)))
        return last[1]

    def packed(self, params: Params) -> Array:
        return read_only(np.concatenate([[], *(params[name] for name in self.defaults)], axis=None))

    # The hooks through which python-control runs a system.

    def _update_params(self, params: Params | None) -> None:
        refuse_misspelt(params, self.params)
        self._current_params = {**self.params, **(params or {})}
        self._values = self.resolve(self._current_params)[1]

    def _rhs(self, time: float, state: Array, inputs: Array) -> Array:
        workspace = self._buffers()
        rates = self._run(workspace.rates, time, state, inputs)
        if not _is_finite(rates):
            # A root finder can back away from NaN. An integrator comes back with a NaN state.
            self._require_finite(time, state, inputs)
            workspace.last_failure = self._failure(time, state, inputs)
        return rates

    def _out(self, time: float, state: Array, inputs: Array) -> Array:
        outputs = self._run(self._buffers().outputs, time, state, inputs)
        if not _is_finite(outputs):
            self._require_finite(time, state, inputs)
            if not self.is_probe(np.asarray(inputs)):
                raise SimulationError(self._failure(time, state, inputs), time)
            outputs[~np.isfinite(outputs)] = 0
        return outputs

    def dynamics(self, t: float, x: ArrayLike, u: ArrayLike, params: Params | None = None) -> Array:
        """Return the rates of the states; raise where the equations do not hold."""
        rates = super().dynamics(t, x, u, params)
        if not np.isfinite(rates).all():
            raise SimulationError(self._failure(t, np.ravel(x), np.ravel(u)), t)
        return rates

    def _buffers(self) -> _Workspace:
        if self._workspace is None:
            self._workspace = _Workspace(self.model())
        return self._workspace

    def _run(self, buffered: Buffered, time: float, state: Array, inputs: Array) -> Array:
        if len(inputs) != self.ninputs or (self.nstates and len(state) != self.nstates):
            raise ValueError(
                f"{self.name} got {len(state)} states and {len(inputs)} inputs; "
                f"pass {self.nstates} and {self.ninputs}."
            )
        slots = buffered.inputs
        slots[0][0], slots[1][:], slots[2][:], slots[3][:] = time, state, inputs, self._values
        buffered.run()
        raise_deferred()
        return buffered.outputs[0].copy()

    def _require_finite(self, time: float, state: Array, inputs: Array) -> None:
        """Raise here, before python-control mistakes a NaN for an algebraic loop."""
        if not (np.isfinite(state).all() and np.isfinite(inputs).all()):
            fallback = f"{self.name} got a value that is not finite on day {time:.4g}; "
            workspace = self._buffers()
            failure, workspace.last_failure = workspace.last_failure, None
            raise SimulationError(failure or f"{fallback}{_SEE_SIMULATE}.", time)

    def _failure(self, time: float, state: Array, inputs: Array) -> str:
        if guard := self.model().broken_guard(time, state, inputs, self._values):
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
        where = show(dict(zip(compiled.system.state_labels, state, strict=True)))
        advice = f"{guard.event}: {guard.remedy}" if guard else "Pass a state inside its domain."
        raise ValueError(f"state: the storage has no value at {where}. {advice}")
    return value


def _is_finite(values: Array) -> bool:
    """On a few entries, several times as fast as `np.isfinite`."""
    return math.isfinite(sum(values.tolist()))


def _fingerprint(value: object) -> object:
    if type(value) is float:
        return value
    if isinstance(value, np.ndarray) and value.dtype == float:
        return value.shape, value.tobytes()
    return object()  # Equal to nothing, so the value is checked again.
