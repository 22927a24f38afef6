"""A stop-gradient for SX expressions: the same value, with a derivative of zero.

CasADi's own flags for that, `is_diff_in` and `is_diff_out`, give wrong derivatives in SX. So it is
written floor(c v) / c, with c so large that the floor changes nothing but the derivative.
"""

import casadi as ca

from epgcontrol.symbolic.expressions.graph import operands_of

# The factor c. Times this, any number that matters is whole. A power of two adds no rounding.
_SCALE = 2.0**600
# The depth to which two expressions must be compared, to get through the floor and both scalings.
_COMPARED_DEPTH = 3


def stop_gradient(value: ca.SX) -> ca.SX:
    """Return the same value, with a derivative of zero. Its floor does not count as a switch."""
    return ca.floor(_SCALE * value) / _SCALE


def is_scaled_for_stop_gradient(operand: ca.SX) -> bool:
    """Say whether the operand of a floor is c v, so that the floor is part of a stop-gradient."""
    return any(factor.is_constant() and float(factor) == _SCALE for factor in operands_of(operand))


def is_variation(node: ca.SX) -> bool:
    """Say whether a node is v − stop_gradient(v), which is zero but has the derivative of v."""
    if not node.is_op(ca.OP_SUB):
        return False
    value, subtracted = operands_of(node)
    if not any(operand.is_op(ca.OP_FLOOR) for operand in operands_of(subtracted)):
        return False
    return ca.is_equal(subtracted, stop_gradient(value), _COMPARED_DEPTH)
