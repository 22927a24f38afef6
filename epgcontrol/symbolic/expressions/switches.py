"""Read off an expression the switching functions at whose zeros it can jump or bend.

A comparison, a maximum or a floor changes its formula where one function of its operands changes
sign. That function is called its *switch*. A smooth but steep step, or a narrow spike, lies where
the operand of a function such as tanh is zero. That operand is called a *front*.
"""

import math
from collections.abc import Iterable

import casadi as ca

from epgcontrol.symbolic.expressions.building import stack
from epgcontrol.symbolic.expressions.graph import Extractors, extract, operation_codes
from epgcontrol.symbolic.expressions.stop_gradient import is_scaled_for_stop_gradient


def _switch_of_floor(operand: ca.SX) -> ca.SX:
    """Return a function that changes sign at every whole number, unless this is a stop-gradient."""
    if is_scaled_for_stop_gradient(operand):
        return ca.SX(1)  # A constant never changes sign.
    return ca.sin(math.pi * operand)


# For each operation that has one, the switch as a function of the operands.
_SWITCHES: Extractors = {
    ca.OP_LT: lambda a, b: a - b,
    ca.OP_LE: lambda a, b: a - b,
    ca.OP_EQ: lambda a, b: a - b,
    ca.OP_NE: lambda a, b: a - b,
    ca.OP_FMIN: lambda a, b: a - b,
    ca.OP_FMAX: lambda a, b: a - b,
    ca.OP_FABS: lambda a: a,
    ca.OP_SIGN: lambda a: a,
    ca.OP_FLOOR: _switch_of_floor,
    ca.OP_CEIL: lambda a: ca.sin(math.pi * a),
    ca.OP_FMOD: lambda a, b: ca.sin(math.pi * a / b),
    ca.OP_REMAINDER: lambda a, b: ca.cos(math.pi * a / b),
    ca.OP_COPYSIGN: lambda a, b: b,
    ca.OP_ATAN2: lambda a, b: a,
    ca.OP_HYPOT: lambda a, b: a + b,  # It bends only where both are zero, and so is their sum.
}
# A steep step or a spike lies where the operand of one of these is zero.
FRONTS: Extractors = dict.fromkeys(
    (ca.OP_TANH, ca.OP_ERF, ca.OP_ATAN, ca.OP_EXP, ca.OP_SQ), lambda a: a
)


def can_switch(compiled: ca.Function) -> bool:
    """Say whether a function has any operation that can change its formula."""
    return any(code in _SWITCHES for code in operation_codes(compiled))


def switches_of(expression: ca.SX) -> ca.SX:
    """Return a column of functions, between whose zeros the expression keeps to one formula."""
    return extract(expression, _SWITCHES)


def thresholds_of(expression: ca.SX, sources: Iterable[ca.Function]) -> ca.SX:
    """Return the switches and fronts of an expression that may stem from the `sources`.

    Those are functions that the expression was built from. Only the kinds of operation that occur
    in them are looked at.
    """
    used_codes = {code for source in sources for code in operation_codes(source)}
    known = {**_SWITCHES, **FRONTS}
    extractors = {code: known[code] for code in used_codes if code in known}
    # A square makes a narrow feature only inside one of the other operations.
    if extractors.keys() <= {ca.OP_SQ}:
        return stack([])
    return extract(expression, extractors)
