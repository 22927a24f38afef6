"""The CasADi expression for each ufunc of NumPy and SciPy that can be traced."""

import math
import operator
from collections.abc import Callable

import casadi as ca

from epgcontrol.symbolic.expressions.switches import switches_of

# A function from scalar expressions to a scalar expression.
Operation = Callable[..., ca.SX]


def _log_add_exp(a: ca.SX, b: ca.SX) -> ca.SX:
    return ca.logsumexp(ca.vertcat(a, b))


def _modulo(a: ca.SX, b: ca.SX) -> ca.SX:
    return a - b * ca.floor(a / b)


def _clip(a: ca.SX, low: ca.SX, high: ca.SX) -> ca.SX:
    """Clip `a`. At `high` the derivative is 0, so two pieces that meet there do not both count."""
    raised = ca.if_else(a < low, low, a)
    return ca.if_else(raised >= high, high, raised)


def _sqrt(a: ca.SX) -> ca.SX:
    """Where a switch holds `a` at 0, give the root a derivative of 0, and not 0 times infinity."""
    if switches_of(a).is_empty():
        return ca.sqrt(a)
    return ca.if_else(a == 0, 0, ca.sqrt(a))


def _power(base: ca.SX, exponent: ca.SX) -> ca.SX:
    """Treat a positive power that may be fractional as `_sqrt` treats a root."""
    if exponent.is_integer() or switches_of(base).is_empty():
        return base**exponent
    is_zero_base = base == 0
    is_positive_exponent = exponent > 0
    return ca.if_else(is_zero_base * is_positive_exponent, 0, base**exponent)


def _round_half_to_even(a: ca.SX) -> ca.SX:
    rounded_up = ca.floor(a + 0.5)
    is_tie = rounded_up - a == 0.5
    return rounded_up - is_tie * _modulo(rounded_up, ca.SX(2))


def _maximum(a: ca.SX, b: ca.SX) -> ca.SX:
    """Pass a NaN on, as np.maximum does and fmax does not. With a NaN, both comparisons fail."""
    return ca.if_else(a <= b, ca.fmax(a, b), ca.if_else(a > b, a, math.nan))


def _minimum(a: ca.SX, b: ca.SX) -> ca.SX:
    """Pass a NaN on, as `_maximum` does."""
    return ca.if_else(a <= b, ca.fmin(a, b), ca.if_else(a > b, b, math.nan))


_SAME_NAME_IN_CASADI = (
    *("exp", "expm1", "log", "log1p", "log10", "erf", "hypot"),
    *("sin", "cos", "tan", "sinh", "cosh", "tanh"),
    *("floor", "ceil", "sign", "fabs", "fmax", "fmin", "fmod"),
)
# By the name of the ufunc.
TRACED_UFUNCS: dict[str, Operation] = {
    **{name: getattr(ca, name) for name in _SAME_NAME_IN_CASADI},
    "arcsin": ca.asin,
    "arccos": ca.acos,
    "arctan": ca.atan,
    "arctan2": ca.atan2,
    "arcsinh": ca.asinh,
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "power": _power,
    "sqrt": _sqrt,
    "rint": _round_half_to_even,
    "remainder": _modulo,
    "floor_divide": lambda a, b: ca.floor(a / b),
    "negative": operator.neg,
    "positive": lambda a: a,
    "conjugate": lambda a: a,
    "absolute": ca.fabs,
    "square": lambda a: a * a,
    "reciprocal": lambda a: 1 / a,
    "log2": lambda a: ca.log(a) / math.log(2),
    "maximum": _maximum,
    "minimum": _minimum,
    "clip": _clip,
    "heaviside": lambda a, at_zero: ca.if_else(a == 0, at_zero, a > 0),
    "less": operator.lt,
    "less_equal": operator.le,
    "greater": operator.gt,
    "greater_equal": operator.ge,
    "equal": operator.eq,
    "not_equal": operator.ne,
    "logical_and": ca.logic_and,
    "bitwise_and": ca.logic_and,
    "logical_or": ca.logic_or,
    "bitwise_or": ca.logic_or,
    "logical_not": ca.logic_not,
    "invert": ca.logic_not,
    "logaddexp": _log_add_exp,
    "expit": lambda a: ca.exp(-_log_add_exp(ca.SX(0), -a)),
    "xlogy": lambda a, b: ca.if_else(a == 0, 0, a * ca.log(b)),
}
# The operations whose result is a truth value, whatever their operands are.
COMPARISONS = (operator.lt, operator.le, operator.gt, operator.ge, operator.eq, operator.ne)
