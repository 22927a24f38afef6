"""Run a CasADi function on many points at once, by replaying its instructions in NumPy.

CasADi's own map interprets every instruction again for each point, and was measured to be four
times as slow. Here each is interpreted once, and work that depends only on shared arguments is done
once.
"""

from collections.abc import Callable

import casadi as ca
import numpy as np
from scipy.special import erf

from epgcontrol.support.aliases import Array
from epgcontrol.symbolic.expressions.instructions import (
    Instruction,
    Rules,
    carry_out,
    instructions_of,
    operations_without_rule,
)

# Past this length, reading the instructions takes longer than replaying them saves.
_MAX_INSTRUCTIONS = 20_000


def _as_float(comparison: np.ufunc) -> Callable[..., Array]:
    return lambda *operands: comparison(*operands).astype(float)


# C's remainder, which rounds the quotient to the nearest whole number. NumPy's rounds it down.
def _nearest_remainder(dividend: Array, divisor: Array) -> Array:
    size = np.abs(divisor)
    left_over = np.fmod(np.abs(dividend), size)
    is_odd_quotient = np.fmod(np.abs(dividend), 2 * size) >= size
    rounds_up = (2 * left_over > size) | ((2 * left_over == size) & is_odd_quotient)
    return np.copysign(1.0, dividend) * np.where(rounds_up, left_over - size, left_over)


NUMPY_RULES: Rules = {
    "const": np.float64,
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "neg": np.negative,
    "sq": np.square,
    "twice": lambda a: a + a,
    "inv": np.reciprocal,
    "pow": np.power,
    "constpow": np.power,
    "sqrt": np.sqrt,
    "exp": np.exp,
    "expm1": np.expm1,
    "log": np.log,
    "log1p": np.log1p,
    "erf": erf,
    "hypot": np.hypot,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "atan2": np.arctan2,
    "sinh": np.sinh,
    "cosh": np.cosh,
    "tanh": np.tanh,
    "asinh": np.arcsinh,
    "acosh": np.arccosh,
    "atanh": np.arctanh,
    "fabs": np.abs,
    "sign": np.sign,
    "copysign": np.copysign,
    "fmin": np.fmin,
    "fmax": np.fmax,
    "floor": np.floor,
    "ceil": np.ceil,
    "fmod": np.fmod,
    "remainder": _nearest_remainder,
    "lt": _as_float(np.less),
    "le": _as_float(np.less_equal),
    "eq": _as_float(np.equal),
    "ne": _as_float(np.not_equal),
    "and": _as_float(np.logical_and),
    "or": _as_float(np.logical_or),
    "not": _as_float(np.logical_not),
    "if_else_zero": lambda condition, value: np.where(condition, value, 0.0),
}


def replayable_instructions(function: ca.Function) -> list[Instruction] | None:
    """Read a function's instructions, or return None if they cannot be replayed."""
    if not function.is_a("SXFunction") or function.n_instructions() > _MAX_INSTRUCTIONS:
        return None
    instructions = instructions_of(function)
    return None if operations_without_rule(instructions, NUMPY_RULES) else instructions


def replay(instructions: list[Instruction], arguments: list[Array], results: list[Array]) -> None:
    """Fill the `results`. Each array has the shape (entries, points).

    An argument that is the same at all points has the shape (entries,).
    """
    with np.errstate(all="ignore"):
        carry_out(instructions, NUMPY_RULES, arguments, results)
