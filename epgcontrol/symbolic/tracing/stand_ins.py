"""Stand-ins for numbers and arrays, on which NumPy-style code builds a CasADi expression.

CasADi's own symbols turn into NaN under `float()`, and what NumPy does with them depends on a
process-wide mode. These stand-ins refuse to become numbers, and never show NumPy a CasADi type.
They take over NumPy's functions through its protocols `__array_ufunc__` and `__array_function__`.
"""

import math
import operator
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import casadi as ca
import numpy as np

from epgcontrol.support.aliases import Array, NumpyCode, Options, Scalar, Traceable
from epgcontrol.support.validation import as_array
from epgcontrol.symbolic.expressions.building import stack
from epgcontrol.symbolic.tracing.branches import current_path, refusal
from epgcontrol.symbolic.tracing.ufuncs import COMPARISONS, TRACED_UFUNCS, Operation

# Each knot of np.interp adds a term to the expression, which every evaluation pays for.
_MAX_KNOTS = 200


def stand_in(variable: ca.SX, shape: tuple[int, ...]) -> Traceable:
    """Return what a user's function receives for a variable: a symbol, or an array of them."""
    symbols = np.empty(variable.numel(), dtype=object)
    if symbols.size:
        symbols[:] = [Symbol(entry) for entry in ca.vertsplit(variable)]
    return _as_stand_in(symbols.reshape(shape))


def leaves_of(value: Traceable) -> Iterator[Traceable]:
    """Yield the scalars of a nested value, row by row."""
    if isinstance(value, ca.SX | ca.DM):
        for index in np.ndindex(*value.shape):
            yield value[index]
    elif isinstance(value, list | tuple):
        for item in value:
            yield from leaves_of(item)
    elif hasattr(value, "__array__") and not isinstance(value, np.generic):
        yield from leaves_of(np.asarray(value).ravel().tolist())
    else:
        yield value


def is_traced(*values: Traceable) -> bool:
    """Say whether any of the values holds a stand-in, as it does inside a trace."""
    return any(isinstance(leaf, Symbol | ca.SX) for leaf in leaves_of(values))


def expression_of(value: Traceable) -> ca.SX:
    """Return a symbol or a plain number as a scalar expression."""
    if isinstance(value, Symbol):
        return value.expression
    if isinstance(value, ca.SX):
        return value
    return ca.SX(float(value))


def as_expression(name: str, value: Traceable, size: int | None = None) -> ca.SX:
    """Return the argument `name`, numbers or stand-ins, as a column, and check its `size`."""
    if not is_traced(value):
        value = as_array(name, value)
    leaves = list(leaves_of(value))
    if size is not None and len(leaves) != size:
        raise ValueError(f"{name} has {len(leaves)} entries; pass {size}.")
    return stack([expression_of(leaf) for leaf in leaves])


# Operations on scalars and on arrays.


def _apply(operation: Operation, *operands: Traceable) -> "Symbol":
    """Apply an operation to scalars, and keep track of whether the result is a truth value."""
    are_truths = [_is_truth(operand) for operand in operands]
    if operation in (operator.add, operator.sub) and all(are_truths):
        raise refusal(
            "it adds or subtracts two truth values, which NumPy and Python do differently; "
            "use |, or multiply each by 1.0"
        )
    expression = operation(*map(expression_of, operands))
    if operation in COMPARISONS:
        comparison = Symbol(expression, is_truth=True)
        path = current_path.get(None)
        if path is not None:
            path.comparisons.append(comparison.expression)
        return comparison
    if operation is ca.if_else:
        are_truths = are_truths[1:]  # The condition is no part of the result.
    return Symbol(expression, is_truth=all(are_truths))


def _is_truth(value: Traceable) -> bool:
    return isinstance(value, bool | np.bool_) or getattr(value, "is_truth", False)


def _as_objects(value: Traceable) -> Array:
    """Return a plain array of objects, on which NumPy does not call back into this module."""
    return np.asarray(value, dtype=object)


def _as_stand_in(result: Traceable) -> Traceable:
    """Return a plain array of objects as a `SymbolArray`, or as its item if it is a scalar."""
    if not (isinstance(result, np.ndarray) and result.dtype == object):
        return result
    return result.view(SymbolArray) if result.ndim else result.item()


def _as_ufunc(operation: Operation, arity: int) -> np.ufunc:
    return np.frompyfunc(partial(_apply, operation), arity, 1)


def _apply_elementwise(operation: Operation, *operands: Traceable) -> Traceable:
    ufunc = _as_ufunc(operation, len(operands))
    return _as_stand_in(ufunc(*map(_as_objects, operands)))


# NumPy's two protocols.


def _array_ufunc(
    _: object, ufunc: np.ufunc, method: str, *inputs: Traceable, **options: Any
) -> Traceable:
    """Carry out a `method` of a ufunc, such as "__call__" or "reduce", on stand-ins."""
    if ufunc is np.add and method in ("reduce", "accumulate"):
        # NumPy's sums count truth values, so those become numbers first.
        inputs = (_apply_elementwise(operator.mul, inputs[0], 1.0),)
    elif ufunc.__name__.startswith("logical") and method != "__call__":
        # np.any and np.all take numbers as truth values. Their dtype, bool, holds no symbol.
        inputs = (_apply_elementwise(operator.ne, inputs[0], 0),)
        options.pop("dtype", None)

    # Sums and products stay NumPy's own, which know the result for an empty array.
    is_sum_or_product = method == "reduce" and ufunc in (np.add, np.multiply)
    if ufunc.__name__ in TRACED_UFUNCS and not is_sum_or_product:
        ufunc = _as_ufunc(TRACED_UFUNCS[ufunc.__name__], ufunc.nin)

    # A ufunc that is made from a Python function cannot reduce with a mask, or over several axes.
    if options.get("where") is True:
        del options["where"]
    if method == "reduce" and options.get("axis", 0) is None and not options.get("keepdims"):
        inputs = (_as_objects(inputs[0]).ravel(),)
        options["axis"] = 0

    (out,) = options.pop("out", (None,))
    result = getattr(ufunc, method)(*map(_as_objects, inputs), **options)
    if out is None:
        return _as_stand_in(result)
    out[...] = result
    return out


def _array_function(
    _: object, function: Any, types: object, arguments: Sequence[Traceable], options: Options
) -> Traceable:
    """Carry out a NumPy function on stand-ins. NumPy's own code serves for all but a few."""
    if function is np.where and len(arguments) == 3:
        return _apply_elementwise(ca.if_else, *arguments)
    if function is np.clip and len(arguments) == 3 and not options:
        return _clip(*arguments)
    if function is np.nan_to_num:
        raise refusal("it uses np.nan_to_num; keep the argument in its domain with np.where")
    if function is np.interp and not options:
        return _interpolate(*arguments)
    return _as_stand_in(function._implementation(*arguments, **options))


def _clip(value: Traceable, low: Traceable | None, high: Traceable | None) -> Traceable:
    if low is None:
        low = -math.inf
    if high is None:
        high = math.inf
    return _apply_elementwise(TRACED_UFUNCS["clip"], value, low, high)


def _interpolate(x: Traceable, knots: Traceable, values: Traceable) -> Traceable:
    """Write np.interp as the first value plus one clipped ramp for each interval."""
    if len(knots) > _MAX_KNOTS:
        raise refusal(f"it interpolates over more than {_MAX_KNOTS} points; pass them as an input")
    if not np.all(np.diff(knots) > 0):
        raise refusal("it interpolates between points that do not increase")
    slopes = np.diff(values) / np.diff(knots)
    intervals = zip(slopes, knots[:-1], knots[1:], strict=True)
    return values[0] + sum(slope * (np.clip(x, low, high) - low) for slope, low, high in intervals)


# The stand-ins.


class SymbolArray(np.ndarray):
    """An object array of symbols, on which `np.maximum` and `np.where` need no branching."""

    __array_ufunc__ = _array_ufunc
    __array_function__ = _array_function  # type: ignore[assignment]


def _method_for(ufunc_name: str, reflected: bool = False) -> NumpyCode:
    """Make a method of `Symbol` that applies a ufunc. If `reflected`, the symbol comes last."""

    def method(self: "Symbol", *others: Traceable) -> Traceable:
        operands = (*others, self) if reflected else (self, *others)
        if any(isinstance(other, np.ndarray | list | tuple) for other in others):
            return getattr(np, ufunc_name)(*operands)
        return _apply(TRACED_UFUNCS[ufunc_name], *operands)

    return method


class Symbol:
    """A scalar whose value is not known yet. `is_truth` says that NumPy would have a bool here."""

    def __init__(self, expression: Scalar, is_truth: bool = False) -> None:
        self.expression: ca.SX = expression if type(expression) is ca.SX else ca.SX(expression)
        self.is_truth = is_truth

    def __SX__(self) -> ca.SX:
        """Let CasADi's own functions take a symbol."""
        return self.expression

    def __bool__(self) -> bool:
        """Let the current path decide an `if` on the symbol."""
        if self.expression.is_constant():
            return bool(float(self.expression))
        return current_path.get().decide(self.expression)

    def __getattr__(self, name: str) -> NumpyCode:
        """Serve `np.exp` and its kin, which look for a method on the items of a plain array."""
        if name not in TRACED_UFUNCS:
            raise AttributeError(f"a traced number has no attribute {name!r}")
        return _method_for(name).__get__(self)

    def __float__(self) -> Any:
        raise refusal(
            "it turns an argument into a plain number, as float(), the math module, "
            "dtype=float and writing into np.zeros do; use NumPy functions, and return "
            "a list or np.array([...])"
        )

    __int__ = __float__
    __index__ = __float__
    __complex__ = __float__
    __round__ = __float__
    __hash__ = __float__

    __array_ufunc__ = _array_ufunc
    __array_function__ = _array_function

    __neg__ = _method_for("negative")
    __pos__ = _method_for("positive")
    __abs__ = _method_for("absolute")
    __invert__ = _method_for("logical_not")

    __lt__ = _method_for("less")
    __le__ = _method_for("less_equal")
    __gt__ = _method_for("greater")
    __ge__ = _method_for("greater_equal")
    __eq__ = _method_for("equal")
    __ne__ = _method_for("not_equal")

    __add__ = _method_for("add")
    __sub__ = _method_for("subtract")
    __mul__ = _method_for("multiply")
    __truediv__ = _method_for("divide")
    __floordiv__ = _method_for("floor_divide")
    __mod__ = _method_for("remainder")
    __pow__ = _method_for("power")
    __and__ = _method_for("logical_and")
    __or__ = _method_for("logical_or")

    __radd__ = _method_for("add", reflected=True)
    __rsub__ = _method_for("subtract", reflected=True)
    __rmul__ = _method_for("multiply", reflected=True)
    __rtruediv__ = _method_for("divide", reflected=True)
    __rfloordiv__ = _method_for("floor_divide", reflected=True)
    __rmod__ = _method_for("remainder", reflected=True)
    __rpow__ = _method_for("power", reflected=True)
    __rand__ = _method_for("logical_and", reflected=True)
    __ror__ = _method_for("logical_or", reflected=True)
