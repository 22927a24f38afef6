"""Take a block or a loop out of the package, as CasADi functions or as SymPy expressions."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple, SupportsIndex

import casadi as ca
import cloudpickle
import numpy as np

from epgcontrol.loop.parts import LoopParts, has_own_storage
from epgcontrol.loop.storage import loop_storage
from epgcontrol.support.aliases import Params, System
from epgcontrol.support.errors import NotApplicableError
from epgcontrol.support.labelled import indexed_labels
from epgcontrol.support.optional import import_extra
from epgcontrol.support.results import Result, Rows
from epgcontrol.support.signals import raise_deferred
from epgcontrol.symbolic.expressions.callbacks import PythonCallback, callbacks_called_by
from epgcontrol.symbolic.expressions.sympy_form import SympyObject, as_sympy
from epgcontrol.symbolic.systems.compilation import compile_system
from epgcontrol.symbolic.systems.compiled import Compiled
from epgcontrol.symbolic.tracing.entry_points import interruptible

# A user's own function may call an exported one for any length of time, and CasADi does not keep a
# Python callback alive for it. So those that were exported are kept until the process ends.
_exported_callbacks: dict[int, PythonCallback] = {}


@dataclass(frozen=True, repr=False, eq=False)
class CasadiModel(Result):
    """The result of `to_casadi`.

    Attributes
    ----------
    dynamics, output : casadi.Function
        The rates of the states, and the outputs, as functions of (t, x, u).
    storage : casadi.Function or None
        Of (t, x, u) too: a block's storage, or a loop's V, if there is one.
    state_labels, input_labels, output_labels : list of str

    Examples
    --------
    >>> import epgcontrol as epg
    >>> float(epg.to_casadi(epg.Smith(strategies=2)).storage(0, [0.5, 0.5], [1, 0]))
    0.25
    """

    dynamics: ca.Function
    output: ca.Function
    storage: ca.Function | None
    state_labels: list[str]
    input_labels: list[str]
    output_labels: list[str]
    # Functions that call back into Python cannot be pickled. For those, this holds the pickled
    # arguments of `to_casadi`, or the error that pickling them raised. Otherwise it is None.
    _source: bytes | Exception | None = None

    def __reduce_ex__(self, protocol: SupportsIndex) -> str | tuple[object, ...]:
        if self._source is None:
            return super().__reduce_ex__(protocol)
        if isinstance(self._source, Exception):
            raise self._source
        return _exported_again, (self._source,)


@dataclass(frozen=True, repr=False, eq=False)
class SympyModel(Result):
    """The result of `to_sympy`. Each symbol is a plain `sympy.Symbol`, named by its label.

    An input that has a state's label is called ``input.`` and that label.

    Attributes
    ----------
    dynamics, output : sympy.Matrix
        A column with the rate of each state, and one with each output.
    storage : sympy.Expr or None
        A block's storage, or a loop's V, if there is one.
    time : sympy.Symbol
    states, inputs : tuple of sympy.Symbol
    params : mapping
        The value of each parameter's symbol, ready for ``expression.subs``.
    state_labels, input_labels, output_labels : list of str

    Examples
    --------
    >>> import epgcontrol as epg
    >>> epg.to_sympy(epg.PBR(epg.Logit(0.5), strategies=2)).params
    {mu: 0.5, rate: 1.0}
    """

    dynamics: SympyObject
    output: SympyObject
    storage: SympyObject
    time: SympyObject
    states: tuple[SympyObject, ...]
    inputs: tuple[SympyObject, ...]
    params: Mapping[SympyObject, float]
    state_labels: list[str]
    input_labels: list[str]
    output_labels: list[str]

    def printed_rows(self) -> Rows:
        for label, rate in zip(self.state_labels, self.dynamics, strict=True):
            yield f"d{label}/dt", str(rate)
        for label, output in zip(self.output_labels, self.output, strict=True):
            yield label, str(output)
        yield "storage", None if self.storage is None else str(self.storage)


class _Functions(NamedTuple):
    """A system's functions of the time, the states, the inputs and the parameters."""

    rates: ca.Function
    outputs: ca.Function
    storage: ca.Function | None


@interruptible
def to_casadi(sys: System, params: Params | None = None) -> CasadiModel:
    """Return a system's equations as CasADi functions, for an optimiser of your own.

    The parameters are fixed at their values. Unlike `simulate`, the functions do not check that
    their arguments can occur.

    Parameters
    ----------
    sys : control.NonlinearIOSystem or control.TransferFunction
        A loop, a block or any continuous-time interconnection.
    params : mapping, optional
        Overrides of the blocks' parameters.

    Raises
    ------
    NotApplicableError
        If some of the system's code cannot be traced.

    Examples
    --------
    >>> import epgcontrol as epg
    >>> model = epg.to_casadi(epg.Smith(strategies=2))
    >>> model.dynamics(0, [0.5, 0.5], [1, 0])
    DM([0.5, -0.5])
    """
    compiled = compile_system(sys, params)
    functions = _functions_of(compiled)
    dynamics = _with_fixed_parameters("dynamics", functions.rates, compiled)
    output = _with_fixed_parameters("output", functions.outputs, compiled)
    callbacks = [*callbacks_called_by(dynamics), *callbacks_called_by(output)]
    storage = None
    if functions.storage is not None:
        storage = _with_fixed_parameters("storage", functions.storage, compiled)
        callbacks.extend(callbacks_called_by(storage))

    for callback in callbacks:
        _exported_callbacks[id(callback)] = callback
    return CasadiModel(
        dynamics=dynamics,
        output=output,
        storage=storage,
        state_labels=compiled.system.state_labels,
        input_labels=compiled.system.input_labels,
        output_labels=compiled.system.output_labels,
        _source=_pickled_source(sys, params) if callbacks else None,
    )


def _with_fixed_parameters(name: str, function: ca.Function, compiled: Compiled) -> ca.Function:
    """Return one of the `_Functions` as a function of (t, x, u) alone."""
    time, states, inputs, _ = compiled.model.symbols
    value = ca.densify(function(time, states, inputs, compiled.values))
    return ca.Function(name, [time, states, inputs], [value], ["t", "x", "u"], [name])


def _pickled_source(sys: System, params: Params | None) -> bytes | Exception:
    """Pickle the arguments of `to_casadi`.

    If that fails, return the error. It is raised only if the user pickles the exported model.
    """
    try:
        return cloudpickle.dumps((sys, params))
    except Exception as error:
        raise_deferred()  # An interruption must not be kept as an error of pickling.
        return error.with_traceback(None)


def _exported_again(source: bytes) -> CasadiModel:
    """Unpickle a `CasadiModel` by exporting its system anew."""
    return to_casadi(*cloudpickle.loads(source))


@interruptible
def to_sympy(sys: System, params: Params | None = None) -> SympyModel:
    """Return a system's equations as SymPy expressions. It needs the ``sympy`` extra.

    The arguments and errors are those of `to_casadi`. The `params` of the package's blocks stay
    symbols, except for an infinite limit, which drops out. A condition on parameters alone, such
    as kappa > 0, is decided by their values. The planner's model of the epidemic, and the
    parameters of an `nlsys`, enter as numbers.

    Examples
    --------
    >>> import epgcontrol as epg
    >>> game = epg.Game(epg.SIRS(0.1, 0.005), betas=[0.15, 0.19], cost=[0.2, 0])
    >>> epg.to_sympy(epg.EPG(game, epg.ConstantReward([0.2, 0]))).output[0]
    r_bar[0] - 0.2
    """
    sympy = import_extra("sympy")
    compiled = compile_system(sys, params)
    system = compiled.system
    names = _symbol_names(compiled)
    time = sympy.Symbol(names.time)
    states = tuple(map(sympy.Symbol, system.state_labels))
    inputs = tuple(map(sympy.Symbol, names.inputs))

    parameters = []
    parameter_values = {}
    for name, value in zip(names.parameters, compiled.values.tolist(), strict=True):
        if np.isfinite(value):
            symbol = sympy.Symbol(name)
            parameter_values[symbol] = value
            parameters.append(symbol)
        else:  # An infinite limit gets no symbol, so that it drops out of the expressions.
            parameters.append(sympy.Float(value))

    def converted(function: ca.Function) -> SympyObject:
        variables = compiled.model.symbols
        symbols = [time, *states, *inputs, *parameters]
        return as_sympy(function(*variables), ca.vertcat(*variables), symbols, parameter_values)

    functions = _functions_of(compiled)
    return SympyModel(
        dynamics=converted(functions.rates),
        output=converted(functions.outputs),
        storage=None if functions.storage is None else converted(functions.storage)[0],
        time=time,
        states=states,
        inputs=inputs,
        params=parameter_values,
        state_labels=system.state_labels,
        input_labels=system.input_labels,
        output_labels=system.output_labels,
    )


class _SymbolNames(NamedTuple):
    """The names of SymPy's symbols. Those of the states are their labels."""

    time: str
    inputs: list[str]
    parameters: list[str]


def _symbol_names(compiled: Compiled) -> _SymbolNames:
    """Name each symbol by its label, with a prefix where two would have the same name."""
    state_labels = compiled.system.state_labels
    input_labels = compiled.system.input_labels
    uses = Counter([*state_labels, *input_labels])
    for part in compiled.own_parts:
        uses.update(part.system.defaults.keys())

    parameters = []
    for part in compiled.own_parts:
        for name, value in part.system.defaults.items():
            labels = indexed_labels(name, np.size(value)) if np.ndim(value) else [name]
            prefix = "" if uses[name] == 1 else f"{part.system.name}."
            parameters += [prefix + label for label in labels]
    return _SymbolNames(
        time="time" if "t" in uses else "t",
        inputs=[f"input.{label}" if label in state_labels else label for label in input_labels],
        parameters=parameters,
    )


def _functions_of(compiled: Compiled) -> _Functions:
    """Return the functions to export; raise if the system has code that cannot be traced."""
    if compiled.model.numeric:
        raise NotApplicableError(
            f"sys = {compiled.system.name!r} has code that cannot be traced, and so has no "
            "expression; rewrite it as its TracingWarning says."
        )
    storage = _storage_if_any(compiled)
    return _Functions(compiled.model.rates, compiled.model.outputs, storage)


def _storage_if_any(compiled: Compiled) -> ca.Function | None:
    """Return a block's storage or a loop's V; None if the system has neither."""
    try:
        if has_own_storage(compiled.system):
            return compiled.system.storage_function()
        return loop_storage(LoopParts(compiled))
    except NotApplicableError:
        return None
