"""A stop-gradient for SX expressions."""

import casadi as ca

from epgcontrol.symbolic.expressions.graph import operands_of

_LIFT = 2.0**600


def stop_gradient(value: ca.SX) -> ca.SX:
    """The same value, with a derivative of zero, and no switch.

    CasADi's own flags for that, `is_diff_in` and `is_diff_out`, give wrong derivatives in SX.
    """
    return ca.floor(_LIFT * value) / _LIFT


def is_variation(node: ca.SX) -> bool:
    """Whether it is v − stop_gradient(v): zero, with the derivative of v."""
    if not node.is_op(ca.OP_SUB):
        return False
    is_floored = any(item.is_op(ca.OP_FLOOR) for item in operands_of(node.dep(1)))
    return is_floored and ca.is_equal(node.dep(1), stop_gradient(node.dep(0)), 3)


def is_lifted(node: ca.SX) -> bool:
    return any(item.is_constant() and float(item) == _LIFT for item in operands_of(node))
