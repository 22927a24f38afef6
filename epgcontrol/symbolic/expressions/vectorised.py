"""Run a CasADi function on many points at once, by replaying its instructions in NumPy.

CasADi's own map interprets every instruction again for each point. Here each is interpreted once,
and work that depends only on shared arguments is done once.
"""

from typing import Any

import casadi as ca
import numpy as np
from scipy.special import erf

from epgcontrol.support.aliases import Array, NumpyCode

# Past this length, reading the instructions takes longer than replaying them saves.
_MAX_INSTRUCTIONS = 20_000

Instruction = tuple[int, Any, list[int], list[int]]


def _as_float(comparison: np.ufunc) -> NumpyCode:
    return lambda *operands: comparison(*operands).astype(float)


_OPERATIONS: dict[int, NumpyCode] = {
    ca.OP_ADD: np.add,
    ca.OP_SUB: np.subtract,
    ca.OP_MUL: np.multiply,
    ca.OP_DIV: np.divide,
    ca.OP_NEG: np.negative,
    ca.OP_SQ: np.square,
    ca.OP_TWICE: lambda a: a + a,
    ca.OP_INV: np.reciprocal,
    ca.OP_SQRT: np.sqrt,
    ca.OP_EXP: np.exp,
    ca.OP_EXPM1: np.expm1,
    ca.OP_LOG: np.log,
    ca.OP_LOG1P: np.log1p,
    ca.OP_POW: np.power,
    ca.OP_CONSTPOW: np.power,
    ca.OP_SIN: np.sin,
    ca.OP_COS: np.cos,
    ca.OP_TANH: np.tanh,
    ca.OP_ERF: erf,
    ca.OP_FABS: np.abs,
    ca.OP_SIGN: np.sign,
    ca.OP_FMIN: np.fmin,
    ca.OP_FMAX: np.fmax,
    ca.OP_LT: _as_float(np.less),
    ca.OP_LE: _as_float(np.less_equal),
    ca.OP_EQ: _as_float(np.equal),
    ca.OP_NE: _as_float(np.not_equal),
    ca.OP_AND: _as_float(np.logical_and),
    ca.OP_OR: _as_float(np.logical_or),
    ca.OP_NOT: _as_float(np.logical_not),
    ca.OP_IF_ELSE_ZERO: lambda condition, value: np.where(condition, value, 0.0),
}


def instructions_of(function: ca.Function) -> list[Instruction] | None:
    """Read a function's instructions, or return None if they cannot be replayed."""
    if not function.is_a("SXFunction") or function.n_instructions() > _MAX_INSTRUCTIONS:
        return None
    instructions = []
    for index in range(function.n_instructions()):
        code = function.instruction_id(index)
        action: Any
        if code == ca.OP_CONST:
            action = np.float64(function.instruction_constant(index))
        elif (action := _OPERATIONS.get(code)) is None and code not in (ca.OP_INPUT, ca.OP_OUTPUT):
            return None
        sources, targets = function.instruction_input(index), function.instruction_output(index)
        instructions.append((code, action, sources, targets))
    return instructions


def replay(instructions: list[Instruction], arguments: list[Array], results: list[Array]) -> None:
    """Fill `results`. Entry i of an argument or result is its row i, or a number shared by all."""
    work: dict[int, Array | float] = {}
    with np.errstate(all="ignore"):
        for code, action, sources, targets in instructions:
            if code == ca.OP_INPUT:
                work[targets[0]] = arguments[sources[0]][sources[1]]
            elif code == ca.OP_OUTPUT:
                results[targets[0]][targets[1]] = work[sources[0]]
            elif code == ca.OP_CONST:
                work[targets[0]] = action
            else:
                work[targets[0]] = action(*[work[source] for source in sources])
