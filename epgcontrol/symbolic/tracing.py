"""Turn a user's NumPy-style function into a CasADi function, and verify the result.

The function runs on stand-ins, once for each way through its `if` statements. The expression
that comes out is then compared with plain numeric calls.
"""

import inspect
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path as FilePath
from typing import Any

import casadi as ca
import numpy as np

from epgcontrol.errors import TracingWarning
from epgcontrol.symbolic.evaluation import column, evaluate, function, raise_deferred
from epgcontrol.symbolic.numeric_call import NumericCall, call_numerically, leaves_of
from epgcontrol.symbolic.symbols import (
    MAX_BRANCHES,
    Path,
    TraceError,
    current_path,
    expression_of,
    stand_in,
)
from epgcontrol.validation import Array, show

Point = Sequence[Any]


def trace(code: Callable[..., Any], points: Sequence[Point]) -> ca.Function:
    """Trace `code`, or raise `TraceError` with the likely cause.

    Each of `points` is a tuple of arguments (numbers and arrays) at which the trace is verified.
    The function returned takes and gives flat column vectors.
    """
    shapes = [np.shape(argument) for argument in points[0]]
    variables = [ca.SX.sym("argument", math.prod(shape)) for shape in shapes]
    runs = 0

    def explore(planned: list[bool]) -> ca.SX:
        nonlocal runs
        runs += 1
        if runs > MAX_BRANCHES:
            raise TraceError(
                f"it has more than {MAX_BRANCHES} ways through its branches; "
                "use np.where, np.maximum or np.minimum"
            )
        path = Path(planned)
        result = _run(code, list(map(stand_in, variables, shapes)), path)
        for depth in reversed(range(len(planned), len(path.conditions))):
            otherwise = explore([*path.decisions[:depth], False])
            if otherwise.shape != result.shape:
                raise TraceError("its branches return different numbers of values")
            result = ca.if_else(path.conditions[depth], result, otherwise)
        return result

    expression = explore([])
    try:
        traced = function("traced", variables, [expression])
    except RuntimeError:
        raise TraceError("it keeps a value from one call to the next") from None
    _verify(code, traced, points)
    return traced


def _run(code: Callable[..., Any], arguments: list[Any], path: Path) -> ca.SX:
    token = current_path.set(path)
    try:
        with np.errstate(all="ignore"):
            result = ca.vertcat(ca.SX(0, 1), *map(expression_of, leaves_of(code(*arguments))))
    except Exception as error:
        raise_deferred()
        cause = f"on symbols it raises {type(error).__name__}: {error}"
        raise TraceError(path.refusal or cause) from error
    finally:
        current_path.reset(token)
    if path.refusal:
        raise TraceError(path.refusal)
    return result


def _verify(code: Callable[..., Any], traced: ca.Function, points: Sequence[Point]) -> None:
    expected, usable = [], []
    for point in points:
        try:
            expected.append(call_numerically(code, point))
        except (ArithmeticError, ValueError):
            continue  # The point is outside the function's domain.
        usable.append(point)
    if not any(np.isfinite(values).all() for values in expected):
        raise TraceError("it gives finite numbers at none of the points tried")
    columns = [np.reshape(column, (len(usable), -1)) for column in zip(*usable, strict=True)]
    (found,) = evaluate(traced, *columns)
    if any(values.shape != found.shape[1:] for values in expected):
        raise TraceError("it returns a different number of values for numbers and for symbols")
    finite = np.isfinite(expected)
    typical = np.median(np.abs(np.where(finite, expected, 0)), axis=0)
    agrees = np.isclose(found, np.where(finite, expected, 0), rtol=1e-9, atol=1e-11 * typical)
    for row in np.flatnonzero((finite & ~agrees).any(axis=1)):
        raise TraceError(
            f"at {show(usable[row])} it gives {show(expected[row])} but its trace gives "
            f"{show(found[row])}; it must not depend on types, random numbers or earlier calls"
        )


class UserFunction:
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
    """

    def __init__(
        self,
        name: str,
        code: Callable[..., Any],
        points: Sequence[Point],
        size: int | None,
        params: Mapping[str, Any] | None = None,
        must_trace: bool = False,
    ) -> None:
        defaults = dict(params or {}) if takes_params(name, code, len(points[0])) else None
        self._parameter_names = list(defaults or {})
        if defaults is not None:
            if params is None:
                raise TypeError(
                    f"{name} asks for params, which it cannot have; drop that argument."
                )
            code = _WithParams(code, self._parameter_names)
            points = [(*point, *defaults.values()) for point in points]
        self.size = len(_first_result(name, code, points))
        if size is not None and self.size != size:
            raise ValueError(f"{name} returns {self.size} values; it must return {size}.")
        self.cause: str | None = None
        self._function: Callable[..., ca.SX]
        try:
            self._function = trace(code, points)
        except TraceError as error:
            if must_trace:
                raise ValueError(f"{name} does not trace faithfully: {error}.") from error
            self.cause = f"{name}: {error}"
            self._function = NumericCall(name, code, points[0], self.size)

    def __call__(self, *arguments: Any, params: Mapping[str, Any] | None = None) -> ca.SX:
        values = [(params or {})[name] for name in self._parameter_names]
        return self._function(*map(column, (*arguments, *values)))

    def __deepcopy__(self, memo: dict[int, Any]) -> "UserFunction":
        return self


def warn_untraced(owner: str, causes: Sequence[str | None]) -> None:
    """Give one warning for a block, if any of its functions could not be traced."""
    if found := [cause for cause in causes if cause]:
        warnings.warn(
            f"{owner} cannot be traced, so it runs on a slower numeric path, with derivatives "
            f"by finite differences. Likely cause: {found[0]}.",
            TracingWarning,
            stacklevel=_depth_in_package(),
        )


def _depth_in_package() -> int:
    """Find the stack level at which a warning points at the caller's own line."""
    package = str(FilePath(__file__).parents[1])
    frame, depth = inspect.currentframe(), 0
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, depth = frame.f_back, depth + 1
    return depth


class _Named(dict[str, Any]):
    def __missing__(self, name: str) -> Any:
        raise KeyError(f"{name} is not in params, which has {list(self)}")


class _WithParams:
    def __init__(self, code: Callable[..., Any], names: list[str]) -> None:
        self.code, self.names = code, names

    def __call__(self, *arguments: Any) -> Any:
        split = len(arguments) - len(self.names)
        return self.code(
            *arguments[:split], _Named(zip(self.names, arguments[split:], strict=True))
        )


def takes_params(name: str, code: Callable[..., Any], count: int) -> bool:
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


def _first_result(name: str, code: Callable[..., Any], points: Sequence[Point]) -> Array:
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
