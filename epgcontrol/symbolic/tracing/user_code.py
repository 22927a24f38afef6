"""A user's function as part of an expression: traced, or else called numerically."""

import inspect
import threading
import warnings
from collections.abc import Hashable, Iterable, Sequence
from contextlib import suppress
from functools import cached_property, partial
from pathlib import Path

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from epgcontrol.support.aliases import Array, NumpyCode, Params, Traceable
from epgcontrol.support.errors import TracingWarning
from epgcontrol.support.matching import in_order_of
from epgcontrol.support.signals import raise_deferred
from epgcontrol.support.text import show
from epgcontrol.symbolic.expressions.building import column, function
from epgcontrol.symbolic.expressions.evaluation import evaluate
from epgcontrol.symbolic.tracing.branches import TraceError
from epgcontrol.symbolic.tracing.memory import MEMORY_ADVICE, Footprint, refuse_shared_memory
from epgcontrol.symbolic.tracing.numeric_call import NumericCall, Point, call_numerically
from epgcontrol.symbolic.tracing.signatures import takes_params
from epgcontrol.symbolic.tracing.snapshots import Snapshot
from epgcontrol.symbolic.tracing.tracer import HasMemory, trace

# Held during trial runs, so that no thread saves another's trial changes as the user's own state.
_trial_lock = threading.RLock()


class UserCode:
    """A user's `code`, which takes arguments like those of `points` and returns `size` numbers.

    Attributes
    ----------
    function : casadi.Function or NumericCall
        What stands for the code in expressions: its trace, if it has one.
    why_untraced : str or None
        The likely reason why it has no trace; None if it has one.
    footprint : Footprint
        What it can read, and what it was seen to write.
    """

    parameter_names: Sequence[str] = ()

    def __init__(self, name: str, code: NumpyCode, points: Sequence[Point], size: int) -> None:
        self.function: ca.Function
        self.why_untraced: str | None = None
        with _trial_lock, Snapshot(code) as snapshot:
            reachable = {place.owner_id for place in snapshot.places}
            self.footprint = Footprint(name, reachable, snapshot.identifiers)
            try:
                if snapshot.iterator:
                    raise HasMemory(f"it draws from the iterator {snapshot.iterator}")
                self.function = trace(code, points, snapshot, self.footprint.written)
            except TraceError as error:
                is_stateful = isinstance(error, HasMemory)
                self.why_untraced = f"{error}. {MEMORY_ADVICE}" if is_stateful else str(error)
                self.function = NumericCall(name, code, points[0], size, is_stateful)
                self._watch_numeric_calls(code, points, snapshot)
        if self.is_traced and self.function.nnz_out(0) != size:
            raise ValueError(
                f"{name} returns {self.function.nnz_out(0)} values; it must return {size}."
            )

    @property
    def is_traced(self) -> bool:
        return self.why_untraced is None

    def _watch_numeric_calls(
        self, code: NumpyCode, points: Sequence[Point], snapshot: Snapshot
    ) -> None:
        """Call untraced code at the points, to see what it writes.

        An `nlsys` block is given a mapping of parameters that notes which are read, so these calls
        find those too.
        """
        snapshot.restore()
        if not snapshot.iterator:  # What a call drew from it could not be put back.
            for point in points:
                with suppress(Exception):  # A real fault comes again, at the user's point.
                    call_numerically(code, point)
        raise_deferred()
        self.footprint.written.update(snapshot.written())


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
        self.parameter_names = []
        if takes_params(name, code, len(points[0])):
            if params is None:
                raise TypeError(
                    f"{name} asks for params, which it cannot have; drop that argument."
                )
            # From here on, each parameter is one more positional argument.
            self.parameter_names = list(params)
            code = partial(_call_with_params, code, self.parameter_names)
            points = [(*point, *params.values()) for point in points]
        if labels:
            code = partial(_call_and_reorder, code, name, labels)
        with _trial_lock, Snapshot(code):
            self.size = len(_first_finite_result(name, code, points))
        if size is not None and self.size != size:
            raise ValueError(f"{name} returns {self.size} values; it must return {size}.")
        super().__init__(name, code, points, self.size)
        self._argument_sizes = [np.size(argument) for argument in points[0]]
        if must_trace and not self.is_traced:
            raise ValueError(f"{name} does not trace faithfully: {self.why_untraced}.")

    def __call__(self, *arguments: ca.SX | ArrayLike, params: Params | None = None) -> ca.SX:
        """Return the function's result as a column expression."""
        params = params or {}
        values = [params[name] for name in self.parameter_names]
        return self.function(*map(column, (*arguments, *values)))

    def at(self, *arguments: ArrayLike, params: Params) -> Array:
        """Evaluate on numbers, at one point or at rows of them, as `evaluate` does."""
        values = [np.ravel(params[name]) for name in self.parameter_names]
        return evaluate(self._compiled, *arguments, *values)[0]

    @cached_property
    def _compiled(self) -> ca.Function:
        variables = [ca.SX.sym("argument", size) for size in self._argument_sizes]
        return function("code", variables, [self.function(*variables)])

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_compiled"}

    def __deepcopy__(self, memo: dict[int, object]) -> "UserFunction":
        return self  # It never changes, so copies of a block can share it.


class _ParamsForUser(dict[str, Traceable]):
    """The `params` that a user's function is given. A wrong name's error lists the right ones."""

    def __missing__(self, name: str) -> Traceable:
        raise KeyError(f"{name} is not in params, which has {list(self)}")


def _call_with_params(code: NumpyCode, names: list[str], *arguments: Traceable) -> Traceable:
    """Call `code` with the last arguments gathered into a mapping, under these names."""
    count = len(arguments) - len(names)
    params = _ParamsForUser(zip(names, arguments[count:], strict=True))
    return code(*arguments[:count], params)


def _call_and_reorder(
    code: NumpyCode, name: str, labels: Sequence[Hashable], *arguments: Traceable
) -> Traceable:
    """Call `code`, and put a labelled result in the order of `labels`."""
    return in_order_of(labels, f"the result of {name}", code(*arguments))


def _first_finite_result(name: str, code: NumpyCode, points: Sequence[Point]) -> Array:
    """Call `code` at the points until its result is finite, so that plain bugs surface here."""
    first_error: Exception | None = None
    for point in points:
        try:
            values = call_numerically(code, point)
        except Exception as error:
            if first_error is None:
                first_error = error
            continue
        if np.isfinite(values).all():
            return values
    outcome = "is not finite" if first_error is None else f"raises {first_error!r}"
    raise ValueError(
        f"{name} fails at every point tried, where it must return finite real numbers. "
        f"It {outcome} for the arguments {show(points[0])}."
    ) from first_error


def review_user_code(owner: str, codes: Iterable[UserCode]) -> None:
    """Refuse a block whose functions share memory, and warn once if any could not be traced."""
    codes = list(codes)
    refuse_shared_memory([code.footprint for code in codes])
    untraced = [code for code in codes if not code.is_traced]
    if untraced:
        first = untraced[0]
        warnings.warn(
            f"{owner} cannot be traced, so it runs on a slower numeric path, with derivatives by "
            f"finite differences. Likely cause: in {first.footprint.name}, {first.why_untraced}.",
            TracingWarning,
            stacklevel=caller_stacklevel(),
        )


def caller_stacklevel() -> int:
    """Return the `stacklevel` at which a warning points at the first line outside the package."""
    package_folder = str(Path(__file__).parents[2])
    frame = inspect.currentframe()
    level = 0
    while frame is not None and frame.f_code.co_filename.startswith(package_folder):
        frame = frame.f_back
        level += 1
    return level
