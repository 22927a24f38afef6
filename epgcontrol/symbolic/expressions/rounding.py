"""A first-order bound on the rounding error of a function, built from its expression.

Every input and every operation is off by a unit in the last place, and the errors are carried
forward by the sizes of the partial derivatives.
"""

import math
from functools import cache

import casadi as ca

from epgcontrol.symbolic.expressions.building import function, stack
from epgcontrol.symbolic.expressions.graph import in_order_of_use, operands_of

_UNIT = math.ulp(1.0)
_HALF_THE_RANGE = 350
_EXACT = {
    *(ca.OP_LT, ca.OP_LE, ca.OP_EQ, ca.OP_NE, ca.OP_AND, ca.OP_OR, ca.OP_NOT),
    *(ca.OP_SIGN, ca.OP_FLOOR, ca.OP_CEIL),
}


def rounding_error_bound(original: ca.Function) -> ca.Function:
    """A function of the same arguments, with two outputs.

    The first bounds the error in each entry of the original's first output. The second says
    whether an exponential on the way is so extreme that a product of two can overflow or underflow.
    """
    arguments = original.sx_in()
    results = ca.vertsplit(ca.vec(original.call(arguments)[0]))
    errors: dict[int, ca.SX] = {}
    exponents = [ca.SX(0)]
    for node in in_order_of_use(results):
        operands = operands_of(node)
        inherited = [errors[item.element_hash()] for item in operands]
        errors[node.element_hash()] = _error(node, operands, inherited)
        exponents += operands if node.is_op(ca.OP_EXP) else []
    bounds = stack([errors[result.element_hash()] for result in results])
    return function(
        "rounding", arguments, [bounds, ca.mmax(ca.fabs(stack(exponents))) > _HALF_THE_RANGE]
    )


def _error(node: ca.SX, operands: list[ca.SX], inherited: list[ca.SX]) -> ca.SX:
    if node.is_constant():
        size = abs(float(node))
        return ca.SX(_UNIT * size if size % 1 > 0 else 0)
    if not operands:
        return _UNIT * ca.fabs(node)
    if node.op() in _EXACT:
        return ca.SX(0)
    return _propagation(node.op(), len(operands))(*operands, *inherited)


@cache
def _propagation(operation: int, arity: int) -> ca.Function:
    operands, inherited = (ca.vertsplit(ca.SX.sym(name, arity)) for name in ("operand", "error"))
    value = (ca.SX.unary if arity == 1 else ca.SX.binary)(operation, *operands)
    total = _UNIT * ca.fabs(value) + math.ulp(0.0)  # The error of an underflow is absolute.
    for operand, error in zip(operands, inherited, strict=True):
        slope = ca.fabs(ca.jacobian(value, operand))
        total += ca.if_else(ca.logic_or(error == 0, slope == 0), 0, slope * error)
    return function("propagation", [*operands, *inherited], [total])
