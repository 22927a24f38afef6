"""Run a CasADi function on forms, which encloses its values and its slopes on a whole ball.

This is slope arithmetic (Krawczyk and Neumaier, SIAM J. Numer. Anal. 22, 1985). The root of an
implicit equation is enclosed by the interval Newton method.
"""

from collections.abc import Callable, Sequence
from functools import partial

import casadi as ca
import numpy as np
from flint import arb, arb_mat

from epgcontrol.numerics.interval.forms import (
    ONE,
    UNIT_INTERVAL,
    UNKNOWN,
    ZERO,
    Form,
    Smooth,
    Space,
    constant,
)
from epgcontrol.support.errors import NotApplicableError
from epgcontrol.symbolic.expressions.evaluation import cached_on, evaluate
from epgcontrol.symbolic.expressions.implicit import Root, root_solver_of
from epgcontrol.symbolic.expressions.instructions import (
    Instruction,
    carry_out,
    instructions_of,
    operations_without_rule,
)
from epgcontrol.symbolic.expressions.stop_gradient import is_variation

# Each takes the space, and then its operands.
IntervalRule = Callable[..., Form]

# This encloses v − stop_gradient(v), which is at most 2**-600 in size. Enclosed term by term, that
# difference would keep the width of v.
_VARIATION = arb(0, 1e-180)
_INTERVAL_NEWTON_STEPS = 4
# A box that does not yet contain its Newton image is replaced by that image, widened by this.
_INFLATION = 1.25


def _smooth(function: Smooth, derivative: Smooth) -> IntervalRule:
    return lambda space, a: space.apply(function, derivative, a)


_square_root = _smooth(arb.sqrt, lambda v: v.rsqrt() / 2)
_arctangent = _smooth(arb.atan, lambda v: 1 / (1 + v * v))


def _minimum(space: Space, a: Form, b: Form) -> Form:
    return space.negate(space.maximum(space.negate(a), space.negate(b)))


def _absolute(space: Space, a: Form) -> Form:
    return space.maximum(a, space.negate(a))


def _ceiling(space: Space, a: Form) -> Form:
    return space.negate(space.floor(space.negate(a)))


def _sign(space: Space, a: Form) -> Form:
    return space.subtract(space.less(constant(ZERO), a), space.less(a, constant(ZERO)))


def _copysign(space: Space, a: Form, b: Form) -> Form:
    # A zero has a sign too, which an interval does not know.
    sign = _sign(space, b) if b.range != 0 else constant(arb(0, 1))
    return space.multiply(sign, _absolute(space, a))


def _hypotenuse(space: Space, a: Form, b: Form) -> Form:
    return _square_root(space, space.add(space.square(a), space.square(b)))


def _angle(space: Space, y: Form, x: Form) -> Form:
    """atan2, which jumps across the negative x axis."""
    if x.range > 0:
        return _arctangent(space, space.divide(y, x))
    if y.range != 0:
        vertical = constant(arb.pi() / 2 if y.range > 0 else -arb.pi() / 2)
        return space.subtract(vertical, _arctangent(space, space.divide(x, y)))
    return constant(arb(0, arb.pi()))


def _truncated_remainder(space: Space, a: Form, b: Form) -> Form:
    """fmod, whose quotient is rounded toward zero."""
    quotient = space.divide(a, b)
    if abs(quotient.range) < 1:
        return a
    if quotient.range >= 0:
        whole = space.floor(quotient)
    elif quotient.range <= 0:
        whole = _ceiling(space, quotient)
    else:
        whole = space.add(quotient, constant(arb(0, 1)))
    return space.subtract(a, space.multiply(b, whole))


def _nearest_remainder(space: Space, a: Form, b: Form) -> Form:
    """C's remainder, whose quotient is rounded to the nearest whole number."""
    quotient = space.divide(a, b)
    nearest = (quotient.range + 0.5).floor()
    if abs(quotient.range - nearest) < 0.5:
        whole = constant(nearest)
    else:
        whole = space.add(quotient, constant(UNIT_INTERVAL - 0.5))
    return space.subtract(a, space.multiply(b, whole))


def _call(space: Space, callee: ca.Function, operands: list[Form]) -> list[Form]:
    """Enclose the results of a call. Raise unless it is the call of a `Root`'s iteration."""
    root = root_solver_of(callee)
    if root is None:
        raise NotApplicableError(
            f"interval arithmetic cannot look inside {callee.name()!r}, which is computed "
            "numerically"
        )
    # The last result is the root's refinement flag, which is taken as 0 here; see `implicit`.
    return [*_interval_newton(space, root, operands), constant(ZERO)]


INTERVAL_RULES: dict[str, Callable[..., Form | list[Form]]] = {
    "const": lambda space, number: constant(arb(number)),
    "call": _call,
    "variation": lambda space, a, b: constant(_VARIATION),
    "add": Space.add,
    "sub": Space.subtract,
    "mul": Space.multiply,
    "div": Space.divide,
    "neg": Space.negate,
    "sq": Space.square,
    "twice": lambda space, a: space.add(a, a),
    "inv": Space.invert,
    "pow": Space.power,
    "constpow": Space.power,
    "sqrt": _square_root,
    "exp": _smooth(arb.exp, arb.exp),
    "expm1": _smooth(arb.expm1, arb.exp),
    "log": _smooth(arb.log, lambda v: 1 / v),
    "log1p": _smooth(arb.log1p, lambda v: 1 / (1 + v)),
    "erf": _smooth(arb.erf, lambda v: 2 * (-v * v).exp() / arb.const_sqrt_pi()),
    "hypot": _hypotenuse,
    "sin": _smooth(arb.sin, arb.cos),
    "cos": _smooth(arb.cos, lambda v: -v.sin()),
    "tan": _smooth(arb.tan, lambda v: v.sec() * v.sec()),
    "asin": _smooth(arb.asin, lambda v: (ONE - v * v).rsqrt()),
    "acos": _smooth(arb.acos, lambda v: -(ONE - v * v).rsqrt()),
    "atan": _arctangent,
    "atan2": _angle,
    "sinh": _smooth(arb.sinh, arb.cosh),
    "cosh": _smooth(arb.cosh, arb.sinh),
    "tanh": _smooth(arb.tanh, lambda v: v.sech() * v.sech()),
    "asinh": _smooth(arb.asinh, lambda v: (v * v + 1).rsqrt()),
    "acosh": _smooth(arb.acosh, lambda v: (v * v - 1).rsqrt()),
    "atanh": _smooth(arb.atanh, lambda v: 1 / (1 - v * v)),
    "fabs": _absolute,
    "sign": _sign,
    "copysign": _copysign,
    "fmin": _minimum,
    "fmax": Space.maximum,
    "floor": Space.floor,
    "ceil": _ceiling,
    "fmod": _truncated_remainder,
    "remainder": _nearest_remainder,
    "lt": Space.less,
    "le": lambda space, a, b: space.logical_not(space.less(b, a)),
    "eq": Space.equal,
    "ne": lambda space, a, b: space.logical_not(space.equal(a, b)),
    "and": Space.logical_and,
    "or": Space.logical_or,
    "not": Space.logical_not,
    "if_else_zero": Space.if_else_zero,
}


def enclose(space: Space, function: ca.Function, *arguments: Sequence[Form]) -> list[Form]:
    """Return the entries of the function's first output. Raise if an operation has no rule."""
    rules = {operation: partial(rule, space) for operation, rule in INTERVAL_RULES.items()}
    results = [[constant(ZERO)] * function.nnz_out(number) for number in range(function.n_out())]
    carry_out(cached_on(function, _interval_instructions), rules, arguments, results)
    return results[0]


def _interval_instructions(function: ca.Function) -> list[Instruction]:
    """Return the instructions, with each v − stop_gradient(v) after a call as a "variation"."""
    instructions = instructions_of(function)
    unknown = operations_without_rule(instructions, INTERVAL_RULES)
    if unknown:
        raise NotApplicableError(f"interval arithmetic has no rule for {unknown[0]}")
    operations = [instruction.operation for instruction in instructions]
    if "call" in operations:
        nodes = function.instructions_sx()
        for index in range(operations.index("call"), len(operations)):
            if operations[index] == "sub" and is_variation(nodes[index]):
                instructions[index] = instructions[index]._replace(operation="variation")
    return instructions


def _interval_newton(space: Space, root: Root, operands: list[Form]) -> list[Form]:
    """Enclose the root near the one that the iteration finds at the centre of the ball."""
    size = root.residual.nnz_out(0)
    data = operands[size:]
    centres = np.array([float(operand.centre) for operand in operands])
    approximate, _ = evaluate(root.iterate, centres[:size], centres[size:])
    midpoint = [arb(value) for value in approximate.tolist()]
    residual = enclose(space, root.residual, [constant(value) for value in midpoint], data)
    right_hand_side = -arb_mat([_centre_and_slope(space, form) for form in residual])

    box = midpoint
    for _ in range(_INTERVAL_NEWTON_STEPS):
        steps = _jacobian_over(space, root, box, data).solve(right_hand_side, nonstop=True)
        image = [
            space.form(value + shift, arb_mat([slope]))
            for value, (shift, *slope) in zip(midpoint, steps.tolist(), strict=True)
        ]
        is_contained = (
            form.range.is_finite() and side.contains(form.range)
            for side, form in zip(box, image, strict=True)
        )
        if all(is_contained):
            return image
        box = [
            value + arb(0, _INFLATION * (form.range - value))
            for value, form in zip(midpoint, image, strict=True)
        ]
    return [constant(UNKNOWN)] * size


def _centre_and_slope(space: Space, form: Form) -> list[arb]:
    """Return a form as one row: its centre, and then its slope."""
    if form.slope is None:
        return [form.centre, *[ZERO] * (space.size + space.kink_columns)]
    return [form.centre, *form.slope.entries()]


def _jacobian_over(space: Space, root: Root, box: list[arb], data: list[Form]) -> arb_mat:
    """An interval matrix that holds the residual's Jacobian at every point of the box."""
    point = [constant(side) for side in box]
    entries = enclose(space, root.jacobian, point, [constant(form.range) for form in data])
    rows, columns = root.jacobian.sparsity_out(0).get_triplet()
    jacobian = arb_mat(len(box), len(box))
    for row, column, entry in zip(rows, columns, entries, strict=True):
        jacobian[row, column] = entry.range
    return jacobian
