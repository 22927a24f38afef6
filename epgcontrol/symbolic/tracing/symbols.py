"""Stand-ins for numbers and arrays, on which NumPy-style code builds a CasADi expression.

CasADi's own symbols turn into NaN under `float()`, and what NumPy does with them depends on a
process-wide mode. These stand-ins refuse to become numbers, and never show NumPy a CasADi type.
"""

import math
import operator
from contextvars import ContextVar
from functools import partial

import casadi as ca
import numpy as np

from epgcontrol.support.aliases import Numbers, NumpyCode, Scalar
from epgcontrol.symbolic.expressions.switches import switches_of

MAX_BRANCHES = 64
_MAX_KNOTS = 200


class TraceError(Exception):
    """The code does something that no expression can record."""


class Path:
    """One run through a function: the way it goes at each `if` on a symbol."""

    def __init__(self, planned: list[bool]) -> None:
        self.decisions = list(planned)
        self.conditions: list[ca.SX] = []
        # Every comparison made, whether an `if` or `np.where` takes it.
        self.tests: list[ca.SX] = []
        # Kept, since the traced code may swallow the exception.
        self.refusal: str | None = None

    def decide(self, condition: ca.SX) -> bool:
        depth = len(self.conditions)
        if depth >= MAX_BRANCHES:
            raise _refuse("it loops on the value of an argument")
        if depth == len(self.decisions):
            self.decisions.append(True)
        self.conditions.append(condition)
        return self.decisions[depth]


current_path: ContextVar[Path] = ContextVar("current_path")


def _refuse(reason: str) -> TraceError:
    path = current_path.get(None)
    if path is not None:
        path.refusal = reason
    return TraceError(reason)


def _log_add_exp(a: ca.SX, b: ca.SX) -> ca.SX:
    return ca.logsumexp(ca.vertcat(a, b))


def _modulo(a: ca.SX, b: ca.SX) -> ca.SX:
    return a - b * ca.floor(a / b)


def _limit(a: ca.SX, low: ca.SX, high: ca.SX) -> ca.SX:
    """At `high` its slope is 0, so that two pieces that meet there do not both count."""
    raised = ca.if_else(a < low, low, a)
    return ca.if_else(raised >= high, high, raised)


def _root(a: ca.SX, value: ca.SX, positive_power: ca.SX | bool = True) -> ca.SX:
    """Where a switch holds `a` at 0, a root of it is flat too, and not 0 times infinity."""
    return value if switches_of(a).is_empty() else ca.if_else((a == 0) * positive_power, 0, value)


def _power(a: ca.SX, b: ca.SX) -> ca.SX:
    return a**b if b.is_integer() else _root(a, a**b, b > 0)


def _round_to_even(a: ca.SX) -> ca.SX:
    up = ca.floor(a + 0.5)
    return up - (up - a == 0.5) * _modulo(up, ca.SX(2))


def _x_log_y(a: ca.SX, b: ca.SX) -> ca.SX:
    return ca.if_else(a == 0, 0, a * ca.log(b))


_SAME_NAME = (
    "exp expm1 log log1p log10 sin cos tan sinh cosh tanh floor ceil sign erf fabs fmax fmin "
    "fmod hypot"
)
# Keyed by the name of the NumPy or SciPy ufunc.
TRACED_UFUNCS: dict[str, NumpyCode] = {
    **{name: getattr(ca, name) for name in _SAME_NAME.split()},
    **{f"arc{name}": getattr(ca, f"a{name}") for name in ("sin", "cos", "tan", "tan2", "sinh")},
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "power": _power,
    "sqrt": lambda a: _root(a, ca.sqrt(a)),
    "rint": _round_to_even,
    "remainder": _modulo,
    "floor_divide": lambda a, b: ca.floor(a / b),
    "negative": operator.neg,
    "positive": lambda a: a,
    "conjugate": lambda a: a,
    "absolute": ca.fabs,
    "square": lambda a: a * a,
    "reciprocal": lambda a: 1 / a,
    "log2": lambda a: ca.log(a) / math.log(2),
    # Unlike fmax and fmin, these pass a NaN on, as NumPy's do.
    "maximum": lambda a, b: ca.if_else(a <= b, ca.fmax(a, b), ca.if_else(a > b, a, math.nan)),
    "minimum": lambda a, b: ca.if_else(a <= b, ca.fmin(a, b), ca.if_else(a > b, b, math.nan)),
    "clip": _limit,
    "heaviside": lambda a, at_zero: ca.if_else(a == 0, at_zero, a > 0),
    "less": operator.lt,
    "less_equal": operator.le,
    "greater": operator.gt,
    "greater_equal": operator.ge,
    "equal": operator.eq,
    "not_equal": operator.ne,
    **dict.fromkeys(("logical_and", "bitwise_and"), ca.logic_and),
    **dict.fromkeys(("logical_or", "bitwise_or"), ca.logic_or),
    **dict.fromkeys(("logical_not", "invert"), ca.logic_not),
    "logaddexp": _log_add_exp,
    "expit": lambda a: ca.exp(-_log_add_exp(ca.SX(0), -a)),
    "xlogy": _x_log_y,
}
_COMPARISONS: set[NumpyCode] = {
    operator.lt,
    operator.le,
    operator.gt,
    operator.ge,
    operator.eq,
    operator.ne,
}


def expression_of(value: Numbers) -> ca.SX:
    """Return a symbol or a plain number as a scalar expression."""
    if isinstance(value, Symbol):
        return value.expression
    return value if isinstance(value, ca.SX) else ca.SX(float(value))


def _apply(operation: NumpyCode, *operands: Numbers) -> "Symbol":
    truths = [
        isinstance(item, bool | np.bool_) or getattr(item, "is_truth", False) for item in operands
    ]
    if operation in (operator.add, operator.sub) and all(truths):
        raise _refuse(
            "it adds or subtracts two truth values, which NumPy and Python do differently; "
            "use |, or multiply each by 1.0"
        )
    is_truth = operation in _COMPARISONS or all(truths[1:] if operation is ca.if_else else truths)
    result = Symbol(operation(*map(expression_of, operands)), is_truth)
    if operation in _COMPARISONS and (path := current_path.get(None)):
        path.tests.append(result.expression)
    return result


def _objects(value: Numbers) -> Numbers:
    return np.asarray(value, dtype=object)


def _wrap(result: Numbers) -> Numbers:
    if isinstance(result, np.ndarray) and result.dtype == object:
        return result.view(SymbolArray) if result.ndim else result.item()
    return result


def _elementwise(operation: NumpyCode, arity: int) -> np.ufunc:
    return np.frompyfunc(partial(_apply, operation), arity, 1)


def _apply_ufunc(
    _: object, ufunc: np.ufunc, method: str, *inputs: Numbers, **options: Numbers
) -> Numbers:
    if ufunc is np.add and method in ("reduce", "accumulate"):  # These count truth values.
        inputs = (_elementwise(operator.mul, 2)(_objects(inputs[0]), 1.0),)
    if method != "__call__" and ufunc.__name__.startswith("logical"):
        inputs, _ = (_elementwise(operator.ne, 2)(_objects(inputs[0]), 0),), options.pop("dtype", 0)
    if ufunc.__name__ in TRACED_UFUNCS and not (
        method == "reduce" and ufunc in (np.add, np.multiply)
    ):
        ufunc = _elementwise(TRACED_UFUNCS[ufunc.__name__], ufunc.nin)
    (target,) = options.pop("out", (None,))
    if options.get("where") is True:
        del options["where"]
    if method == "reduce" and options.get("axis", 0) is None and not options.get("keepdims"):
        inputs, options["axis"] = (_objects(inputs[0]).ravel(),), 0
    result = getattr(ufunc, method)(*map(_objects, inputs), **options)
    if target is None:
        return _wrap(result)
    target[...] = result
    return target


def _interpolate(at: Numbers, knots: Numbers, values: Numbers) -> Numbers:
    if len(knots) > _MAX_KNOTS:
        raise _refuse(f"it interpolates over more than {_MAX_KNOTS} points; pass them as an input")
    if not np.all(np.diff(knots) > 0):
        raise _refuse("it interpolates between points that do not increase")
    slopes = np.diff(values) / np.diff(knots)
    pieces = zip(slopes, knots[:-1], knots[1:], strict=True)
    return values[0] + sum(slope * (np.clip(at, low, high) - low) for slope, low, high in pieces)


def _apply_function(
    _: object, function: Numbers, types: object, arguments: Numbers, options: Numbers
) -> Numbers:
    if function is np.where and len(arguments) == 3:
        return _wrap(_elementwise(ca.if_else, 3)(*map(_objects, arguments)))
    if function is np.clip and len(arguments) == 3 and not options:
        return _clip(*arguments)
    if function is np.nan_to_num:
        raise _refuse("it uses np.nan_to_num; keep the argument in its domain with np.where")
    if function is np.interp and not options:
        return _interpolate(*arguments)
    return _wrap(function._implementation(*arguments, **options))


def _clip(value: Numbers, low: Numbers, high: Numbers) -> Numbers:
    limits = (-math.inf if low is None else low, math.inf if high is None else high)
    return _wrap(_elementwise(TRACED_UFUNCS["clip"], 3)(*map(_objects, (value, *limits))))


class SymbolArray(np.ndarray):
    """An object array of symbols, on which `np.maximum` and `np.where` need no branching."""

    __array_ufunc__ = _apply_ufunc
    __array_function__ = _apply_function  # type: ignore[assignment]


def _operator(name: str, reflected: bool = False) -> NumpyCode:
    def method(self: "Symbol", *others: Numbers) -> Numbers:
        operands = (*others, self) if reflected else (self, *others)
        if any(isinstance(other, np.ndarray | list | tuple) for other in others):
            return getattr(np, name)(*operands)
        return _apply(TRACED_UFUNCS[name], *operands)

    return method


class Symbol:
    """A scalar whose value is not known yet."""

    __array_ufunc__ = _apply_ufunc
    __array_function__ = _apply_function

    def __init__(self, expression: Scalar, is_truth: bool = False) -> None:
        self.expression: ca.SX = expression if type(expression) is ca.SX else ca.SX(expression)
        self.is_truth = is_truth

    def __SX__(self) -> ca.SX:
        """Let CasADi's own functions take a symbol."""
        return self.expression

    def __bool__(self) -> bool:
        if self.expression.is_constant():
            return bool(float(self.expression))
        return current_path.get().decide(self.expression)

    def __float__(self) -> float:
        raise _refuse(
            "it turns an argument into a plain number, as float(), the math module, "
            "dtype=float and writing into np.zeros do; use NumPy functions, and return "
            "a list or np.array([...])"
        )

    __int__ = __index__ = __complex__ = __round__ = __hash__ = __float__  # type: ignore[assignment]

    def __getattr__(self, name: str) -> NumpyCode:
        """Serve `np.exp` and its kin, which look for a method on the items of a plain array."""
        if name not in TRACED_UFUNCS:
            raise AttributeError(f"a traced number has no attribute {name!r}")
        return _operator(name).__get__(self)


for _method, _name in {
    "add": "add",
    "sub": "subtract",
    "mul": "multiply",
    "truediv": "divide",
    "floordiv": "floor_divide",
    "mod": "remainder",
    "pow": "power",
    "and": "logical_and",
    "or": "logical_or",
    "neg": "negative",
    "pos": "positive",
    "abs": "absolute",
    "invert": "logical_not",
    "lt": "less",
    "le": "less_equal",
    "gt": "greater",
    "ge": "greater_equal",
    "eq": "equal",
    "ne": "not_equal",
}.items():
    setattr(Symbol, f"__{_method}__", _operator(_name))
    setattr(Symbol, f"__r{_method}__", _operator(_name, reflected=True))


def stand_in(variable: ca.SX, shape: tuple[int, ...]) -> Numbers:
    """Return what a user's function receives for a variable: a symbol, or an array of them."""
    items = np.empty(variable.numel(), dtype=object)
    items[:] = [Symbol(element) for element in ca.vertsplit(variable)] if items.size else []
    return _wrap(items.reshape(shape))
