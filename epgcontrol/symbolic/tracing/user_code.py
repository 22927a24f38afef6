"""A user's function as part of an expression: traced, or else called numerically."""

import inspect
import threading
import warnings
from collections.abc import Hashable, Iterable, Sequence
from contextlib import suppress
from functools import cached_property, partial
from pathlib import Path as FilePath

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from epgcontrol.support.aliases import Array, Numbers, NumpyCode, Params
from epgcontrol.support.errors import TracingWarning
from epgcontrol.support.matching import in_order_of
from epgcontrol.support.signals import raise_deferred
from epgcontrol.support.text import show
from epgcontrol.support.validation import as_array
from epgcontrol.symbolic.expressions.building import column, function, stack
from epgcontrol.symbolic.expressions.evaluation import evaluate
from epgcontrol.symbolic.tracing.memory import ADVICE, Footprint, refuse_shared_memory
from epgcontrol.symbolic.tracing.numeric_call import NumericCall, call_numerically, leaves_of
from epgcontrol.symbolic.tracing.snapshots import Snapshot
from epgcontrol.symbolic.tracing.symbols import Symbol, TraceError, expression_of
from epgcontrol.symbolic.tracing.tracer import Point, Stateful, trace

# One thread must not take another's trial run for the user's own state.
_trying = threading.RLock()


class UserCode:
    """`function` stands for `code` in expressions. `cause` says why it is not a trace, if so."""

    parameter_names: Sequence[str] = ()

    def __init__(self, name: str, code: NumpyCode, points: Sequence[Point], size: int) -> None:
        self.cause: str | None = None
        self.function: ca.Function
        with _trying, Snapshot(code) as memory:
            reached = {place.identity for place in memory.places}
            self.footprint = Footprint(name, reached, memory.words)
            try:
                if memory.iterator:
                    raise Stateful(f"it draws from the iterator {memory.iterator}")
                self.function = trace(code, points, memory, self.footprint.written)
            except TraceError as error:
                remembers = isinstance(error, Stateful)
                self.cause = f"{error}. {ADVICE}" if remembers else str(error)
                self.function = NumericCall(name, code, points[0], size, remembers)
                # These calls show what it writes, and which parameters it reads.
                memory.restore()
                for point in () if memory.iterator else points:
                    with suppress(Exception):  # A real fault comes again, at the user's point.
                        call_numerically(code, point)
                raise_deferred()
                self.footprint.written |= memory.written()
        if self.cause is None and (returned := self.function.nnz_out(0)) != size:
            raise ValueError(f"{name} returns {returned} values; it must return {size}.")


class UserFunction(UserCode):
    """A user's function, checked when it is handed over, and callable on CasADi expressions.

    Parameters
    ----------
    name : str
        What messages call it.
    code : callable
        Takes the arguments in `points`, and `params` after them if its signature has room.
    points : sequence of tuple
        Arguments from its domain, at which it is verified.
    size : int or None
        How many numbers it must return.
    params : mapping, optional
        Default parameters. They are symbolic in the trace, so they can be overridden later.
    must_trace : bool
        Refuse code that cannot be traced, instead of warning and calling it numerically.
    labels : sequence, optional
        The order in which to take a result that is a mapping or a Series.
    """

    def __init__(
        self,
        name: str,
        code: NumpyCode,
        points: Sequence[Point],
        size: int | None,
        params: Params | None = None,
        must_trace: bool = False,
        labels: Sequence[Hashable] = (),
    ) -> None:
        defaults = dict(params or {}) if takes_params(name, code, len(points[0])) else None
        self.parameter_names = list(defaults or {})
        if defaults is not None:
            if params is None:
                raise TypeError(
                    f"{name} asks for params, which it cannot have; drop that argument."
                )
            code = partial(_with_params, code, self.parameter_names)
            points = [(*point, *defaults.values()) for point in points]
        if labels:
            code = partial(_in_order, code, name, labels)
        with _trying, Snapshot(code):
            self.size = len(_first_result(name, code, points))
        if size is not None and self.size != size:
            raise ValueError(f"{name} returns {self.size} values; it must return {size}.")
        super().__init__(name, code, points, self.size)
        self._sizes = list(map(np.size, points[0]))
        if must_trace and self.cause:
            raise ValueError(f"{name} does not trace faithfully: {self.cause}.")

    def __call__(self, *arguments: ca.SX | ArrayLike, params: Params | None = None) -> ca.SX:
        values = [(params or {})[name] for name in self.parameter_names]
        return self.function(*map(column, (*arguments, *values)))

    def at(self, *arguments: ArrayLike, params: Params) -> Array:
        """Evaluate on numbers, at one point or at rows of them, as `evaluate` does."""
        values = [np.ravel(params[name]) for name in self.parameter_names]
        return evaluate(self._compiled, *arguments, *values)[0]

    @cached_property
    def _compiled(self) -> ca.Function:
        variables = [ca.SX.sym("argument", size) for size in self._sizes]
        return function("code", variables, [self.function(*variables)])

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_compiled"}

    def __deepcopy__(self, memo: dict[int, object]) -> "UserFunction":
        return self


def review_user_code(owner: str, codes: Iterable[UserCode]) -> None:
    """Refuse a block whose functions share memory, and warn once if any could not be traced."""
    codes = list(codes)
    refuse_shared_memory([code.footprint for code in codes])
    if found := [f"in {code.footprint.name}, {code.cause}" for code in codes if code.cause]:
        warnings.warn(
            f"{owner} cannot be traced, so it runs on a slower numeric path, with derivatives "
            f"by finite differences. Likely cause: {found[0]}.",
            TracingWarning,
            stacklevel=caller_stacklevel(),
        )


def caller_stacklevel() -> int:
    """Find the stack level at which a warning points at the caller's own line."""
    package = str(FilePath(__file__).parents[2])
    frame, depth = inspect.currentframe(), 0
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, depth = frame.f_back, depth + 1
    return depth


class _Named(dict[str, Numbers]):
    def __missing__(self, name: str) -> Numbers:
        raise KeyError(f"{name} is not in params, which has {list(self)}")


def _with_params(code: NumpyCode, names: list[str], *arguments: Numbers) -> Numbers:
    split = len(arguments) - len(names)
    return code(*arguments[:split], _Named(zip(names, arguments[split:], strict=True)))


def _in_order(
    code: NumpyCode, name: str, labels: Sequence[Hashable], *arguments: Numbers
) -> Numbers:
    return in_order_of(labels, f"the result of {name}", code(*arguments))


def is_traced(*values: Numbers) -> bool:
    """Whether any of the values holds a stand-in, as it does inside a trace."""
    return any(isinstance(leaf, Symbol | ca.SX) for leaf in leaves_of(values))


def as_expression(name: str, value: Numbers, size: int | None = None) -> ca.SX:
    """Return numbers or stand-ins as a column, of `size` entries if that is given."""
    leaves = list(leaves_of(value if is_traced(value) else as_array(name, value)))
    if size not in (None, len(leaves)):
        raise ValueError(f"{name} has {len(leaves)} entries; pass {size}.")
    return stack(list(map(expression_of, leaves)))


def takes_params(name: str, code: NumpyCode, count: int) -> bool:
    """Whether `code` takes `params` after its `count` arguments; raise if it takes neither."""
    if not callable(code):
        raise TypeError(f"{name} = {show(code)} is not callable; pass a function.")
    try:
        signature = inspect.signature(code)
    except ValueError:
        return False

    if count > 1 and next(iter(signature.parameters), None) in ("t", "time"):
        raise TypeError(
            f"{name} has the signature {signature}, but is not given the time; drop that argument. "
            "For a law that depends on time, write a control.nlsys block."
        )

    def accepts(number: int) -> bool:
        try:
            signature.bind(*range(number))
        except TypeError:
            return False
        return True

    if accepts(count + 1) and (not accepts(count) or "params" in signature.parameters):
        return True
    if not accepts(count):
        raise TypeError(f"{name} has the signature {signature}; it must take {count} argument(s).")
    return False


def _first_result(name: str, code: NumpyCode, points: Sequence[Point]) -> Array:
    """Call `code` at the first point at which it is finite, so that plain bugs surface here."""
    failure: Exception | None = None
    for point in points:
        try:
            values = call_numerically(code, point)
        except Exception as error:
            failure = failure or error
        else:
            if np.isfinite(values).all():
                return values
    outcome = "is not finite" if failure is None else f"raises {failure!r}"
    raise ValueError(
        f"{name} fails at every point tried, where it must return finite real numbers. "
        f"It {outcome} for the arguments {show(points[0])}."
    ) from failure
