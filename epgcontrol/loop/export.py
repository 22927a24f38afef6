"""Take a block or a loop out of the package, as CasADi functions or as SymPy expressions."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import SupportsIndex

import casadi as ca
import cloudpickle
import numpy as np

from epgcontrol.loop.parts import LoopParts, has_own_storage
from epgcontrol.loop.storage import loop_storage
from epgcontrol.support.aliases import Numbers, Params, System
from epgcontrol.support.errors import NotApplicableError
from epgcontrol.support.labelled import indexed_labels
from epgcontrol.support.optional import import_extra
from epgcontrol.support.results import Result, Rows
from epgcontrol.support.signals import raise_deferred
from epgcontrol.symbolic.expressions.callbacks import PythonCallback, callbacks_called_by
from epgcontrol.symbolic.expressions.sympy_form import as_sympy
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
    # Functions that call back into Python cannot be pickled. This then has what they were made
    # from, pickled at the export, or else the error that prevented that.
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

    dynamics: Numbers
    output: Numbers
    storage: Numbers
    time: Numbers
    states: tuple[Numbers, ...]
    inputs: tuple[Numbers, ...]
    params: Mapping[Numbers, float]
    state_labels: list[str]
    input_labels: list[str]
    output_labels: list[str]

    def printed_rows(self) -> Rows:
        yield from (
            (f"d{name}/dt", str(rate))
            for name, rate in zip(self.state_labels, self.dynamics, strict=True)
        )
        yield from zip(self.output_labels, map(str, self.output), strict=True)
        yield "storage", None if self.storage is None else str(self.storage)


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
    time, states, inputs, _ = compiled.model.symbols
    callbacks: list[PythonCallback] = []

    def with_fixed_parameters(name: str, general: ca.Function) -> ca.Function:
        result = ca.densify(general(time, states, inputs, compiled.values))
        function = ca.Function(name, [time, states, inputs], [result], ["t", "x", "u"], [name])
        callbacks.extend(callbacks_called_by(function))
        return function

    rates, outputs, storage = _functions(compiled)
    dynamics = with_fixed_parameters("dynamics", rates)
    output = with_fixed_parameters("output", outputs)
    if storage is not None:
        storage = with_fixed_parameters("storage", storage)
    _exported_callbacks.update((id(node), node) for node in callbacks)
    source = _pickled_source(sys, params) if callbacks else None
    return CasadiModel(dynamics, output, storage, *_labels(compiled), source)


def _pickled_source(sys: System, params: Params | None) -> bytes | Exception:
    try:
        return cloudpickle.dumps((sys, params))
    except Exception as error:
        raise_deferred()
        return error.with_traceback(None)


def _exported_again(source: bytes) -> CasadiModel:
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
    sympy, compiled = import_extra("sympy"), compile_system(sys, params)
    model, (state_labels, input_labels, _) = compiled.model, _labels(compiled)
    taken = Counter(
        [*state_labels, *input_labels, *(n for p in compiled.blocks for n in p.system.defaults)]
    )
    names = [
        label if taken[name] == 1 else f"{part.system.name}.{label}"
        for part in compiled.blocks
        for name, value in part.system.defaults.items()
        for label in (indexed_labels(name, np.size(value)) if np.ndim(value) else [name])
    ]
    time = sympy.Symbol("time" if "t" in taken else "t")
    input_labels = [f"input.{name}" if name in state_labels else name for name in input_labels]
    states, inputs, constants = (
        tuple(map(sympy.Symbol, each)) for each in (state_labels, input_labels, names)
    )
    pairs = list(zip(constants, compiled.values.tolist(), strict=True))
    values = {symbol: value for symbol, value in pairs if np.isfinite(value)}
    symbols = [time, *states, *inputs, *(s if s in values else sympy.Float(v) for s, v in pairs)]
    rates, outputs, storage = (
        None
        if each is None
        else as_sympy(each(*model.symbols), ca.vertcat(*model.symbols), symbols, values)
        for each in _functions(compiled)
    )
    return SympyModel(
        rates,
        outputs,
        None if storage is None else storage[0],
        time,
        states,
        inputs,
        values,
        *_labels(compiled),
    )


def _functions(compiled: Compiled) -> tuple[ca.Function, ca.Function, ca.Function | None]:
    """The rates, the outputs, and the storage if there is one."""
    system, storage = compiled.system, None
    if compiled.model.numeric:
        raise NotApplicableError(
            f"sys = {system.name!r} has code that cannot be traced, and so has no expression; "
            "rewrite it as its TracingWarning says."
        )
    with suppress(NotApplicableError):
        storage = (
            system.storage_function()
            if has_own_storage(system)
            else loop_storage(LoopParts(compiled))
        )
    return compiled.model.rates, compiled.model.outputs, storage


def _labels(compiled: Compiled) -> tuple[list[str], list[str], list[str]]:
    return compiled.system.state_labels, compiled.system.input_labels, compiled.system.output_labels
