"""A first-order bound on the rounding error of a function, built from its expression.

This is a running error analysis (Higham, Accuracy and Stability of Numerical Algorithms, chapter
3). Every input and every operation is off by a unit in the last place, and the errors are carried
forward by the sizes of the partial derivatives. CasADi has no such analysis.
"""

import math
from functools import cache

import casadi as ca

from epgcontrol.symbolic.expressions.building import function, stack
from epgcontrol.symbolic.expressions.graph import in_topological_order, operands_of

_EPSILON = math.ulp(1.0)
# The error of an underflow is absolute, and at most this.
_UNDERFLOW_ERROR = math.ulp(0.0)
# About half the logarithm of the largest float.
_EXTREME_EXPONENT = 350
# These give whole numbers, whose error is taken as 0.
_EXACT_OPERATIONS = {
    *(ca.OP_LT, ca.OP_LE, ca.OP_EQ, ca.OP_NE, ca.OP_AND, ca.OP_OR, ca.OP_NOT),
    *(ca.OP_SIGN, ca.OP_FLOOR, ca.OP_CEIL),
}


def rounding_error_bound(original: ca.Function) -> ca.Function:
    """Return a function that takes the arguments of `original`, and has two outputs.

    The first bounds the error in each entry of the original's first output. The second says
    whether an exponential on the way is so extreme that a product of two can overflow or underflow.
    """
    arguments = original.sx_in()
    results = ca.vertsplit(ca.vec(original.call(arguments)[0]))
    errors: dict[int, ca.SX] = {}
    exponents = [ca.SX(0)]
    for node in in_topological_order(results):
        operands = operands_of(node)
        operand_errors = [errors[operand.element_hash()] for operand in operands]
        errors[node.element_hash()] = _error_of(node, operands, operand_errors)
        if node.is_op(ca.OP_EXP):
            exponents += operands
    bounds = stack([errors[result.element_hash()] for result in results])
    is_extreme = ca.mmax(ca.fabs(stack(exponents))) > _EXTREME_EXPONENT
    return function("rounding", arguments, [bounds, is_extreme])


def _error_of(node: ca.SX, operands: list[ca.SX], operand_errors: list[ca.SX]) -> ca.SX:
    """Bound the error of one node, given the errors of its operands."""
    if node.is_constant():
        size = abs(float(node))
        has_fraction = size % 1 > 0  # A whole number is taken as exact.
        return ca.SX(_EPSILON * size if has_fraction else 0)
    if not operands:
        return _EPSILON * ca.fabs(node)
    if node.op() in _EXACT_OPERATIONS:
        return ca.SX(0)
    return _error_propagation(node.op(), len(operands))(*operands, *operand_errors)


@cache
def _error_propagation(operation: int, arity: int) -> ca.Function:
    """Build the function from an operation's operands, and their errors, to its result's error."""
    operands = ca.vertsplit(ca.SX.sym("operand", arity))
    operand_errors = ca.vertsplit(ca.SX.sym("error", arity))
    make_node = ca.SX.unary if arity == 1 else ca.SX.binary
    value = make_node(operation, *operands)
    total = _EPSILON * ca.fabs(value) + _UNDERFLOW_ERROR
    for operand, error in zip(operands, operand_errors, strict=True):
        sensitivity = ca.fabs(ca.jacobian(value, operand))
        # Where one factor is 0 the other may be infinite.
        total += ca.if_else(ca.logic_or(error == 0, sensitivity == 0), 0, sensitivity * error)
    return function("propagation", [*operands, *operand_errors], [total])
