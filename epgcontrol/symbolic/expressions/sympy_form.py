"""Rewrite a CasADi expression in SymPy, node by node.

CasADi has only numbers, and writes true and false as 1 and 0. SymPy keeps numbers and conditions
apart, so each is converted to the other where an operation needs that.
"""

import math
import operator
from collections.abc import Callable, Mapping, Sequence
from itertools import permutations
from types import ModuleType
from typing import Any, NamedTuple, TypeAlias

import casadi as ca

from epgcontrol.support.errors import NotApplicableError
from epgcontrol.support.optional import import_extra
from epgcontrol.symbolic.expressions.building import stack
from epgcontrol.symbolic.expressions.graph import in_topological_order, operands_of
from epgcontrol.symbolic.expressions.implicit import root_solver_of
from epgcontrol.symbolic.expressions.instructions import OPERATION_NAMES, Rules

# A SymPy expression, condition or matrix. SymPy is optional, and is imported only when it is used.
SympyObject: TypeAlias = Any

# A constant is written as a fraction if it is a multiple of 1/4, and smaller than this.
_MAX_EXACT_CONSTANT = 1e15
_SAME_NAME_IN_SYMPY = (
    *("exp", "log", "sqrt", "erf", "sign", "floor"),
    *("sin", "cos", "tan", "asin", "acos", "atan", "atan2", "sinh", "cosh", "tanh", "asinh"),
)


class _IfElse(NamedTuple):
    condition: ca.SX
    if_true: ca.SX
    if_false: ca.SX


def as_sympy(
    expression: ca.SX,
    variables: ca.SX,
    symbols: Sequence[SympyObject],
    known_values: Mapping[SympyObject, float],
) -> SympyObject:
    """Return an expression as a SymPy column matrix, with one of `symbols` for each of `variables`.

    A condition on the symbols in `known_values` alone is decided by their values there.
    """
    converter = _Converter(import_extra("sympy"), known_values)
    for variable, symbol in zip(ca.vertsplit(variables), symbols, strict=True):
        converter.converted[variable.element_hash()] = symbol
    if expression.numel() == 0:
        return converter.column([])
    return converter.column(ca.vertsplit(stack([ca.densify(ca.vec(expression))])))


class _Converter:
    """Converts nodes, and keeps each one's SymPy form in `converted`, by the node's hash."""

    def __init__(self, sympy: ModuleType, known_values: Mapping[SympyObject, float]) -> None:
        self.converted: dict[int, SympyObject] = {}
        self._sympy = sympy
        self._known_values = known_values
        self._arithmetic = _arithmetic_rules(sympy)
        self._comparisons = {"lt": sympy.Lt, "le": sympy.Le, "eq": sympy.Eq, "ne": sympy.Ne}
        self._logic = {"and": sympy.And, "or": sympy.Or, "not": sympy.Not}

    def column(self, entries: list[ca.SX]) -> SympyObject:
        """Convert scalar expressions, and return them as a column matrix."""
        for node in in_topological_order(entries):
            if node.is_output():  # The result of a call to numerical code, which has no formula.
                raise NotApplicableError(_why_no_formula(node.dep(0).which_function()))
            if node.element_hash() not in self.converted:
                self.converted[node.element_hash()] = self._convert(node)
        numbers = [self._as_number(self.converted[entry.element_hash()]) for entry in entries]
        return self._sympy.ImmutableMatrix(len(entries), 1, numbers)

    def _convert(self, node: ca.SX) -> SympyObject:
        """Convert a node whose operands have been converted."""
        if node.is_constant():
            return self._constant(float(node))
        operation = OPERATION_NAMES[node.op()]
        operands = [self.converted[operand.element_hash()] for operand in operands_of(node)]
        if operation == "mul" and not any(map(self._is_number, operands)):
            operation = "and"  # A product of two conditions is true if both are.
        if operation in self._comparisons:
            return self._comparison(self._comparisons[operation], operands)
        if operation in self._logic:
            return self._logic[operation](*map(self._as_condition, operands))
        if operation == "if_else_zero":
            condition, value = operands
            return self._piecewise(condition, if_true=value, if_false=self._sympy.S.Zero)
        if operation not in self._arithmetic:
            raise NotApplicableError(
                f"SymPy has no form for the operation {operation}; use to_casadi."
            )
        if_else = _as_if_else(node)
        if if_else is not None:
            return self._convert_if_else(if_else)
        return self._arithmetic[operation](*map(self._as_number, operands))

    def _constant(self, value: float) -> SympyObject:
        if abs(value) < _MAX_EXACT_CONSTANT and (4 * value).is_integer():
            return self._sympy.Rational(value)
        return self._sympy.Float(value)

    def _comparison(
        self, relation: Callable[..., SympyObject], operands: list[SympyObject]
    ) -> SympyObject:
        sides = [_without_piecewise(self._sympy, self._as_number(side)) for side in operands]
        comparison = relation(*sides)
        if comparison.free_symbols <= self._known_values.keys():
            return comparison.subs(self._known_values)
        return comparison

    def _convert_if_else(self, if_else: _IfElse) -> SympyObject:
        condition, if_true, if_false = [self.converted[node.element_hash()] for node in if_else]
        if _is_nan_guarded_extremum(if_else):
            return if_true
        return self._piecewise(condition, if_true, if_false)

    def _piecewise(
        self, condition: SympyObject, if_true: SympyObject, if_false: SympyObject
    ) -> SympyObject:
        return self._sympy.Piecewise(
            (self._as_number(if_true), self._as_condition(condition)),
            (self._as_number(if_false), True),
        )

    def _is_number(self, value: SympyObject) -> bool:
        return isinstance(value, self._sympy.Expr)

    def _as_number(self, value: SympyObject) -> SympyObject:
        if self._is_number(value):
            return value
        return self._sympy.Piecewise((1, value), (0, True))

    def _as_condition(self, value: SympyObject) -> SympyObject:
        if self._is_number(value):
            return self._sympy.Ne(_without_piecewise(self._sympy, value), 0)
        return value


def _arithmetic_rules(sympy: ModuleType) -> Rules:
    """Return the SymPy form of each operation from numbers to a number, by CasADi's names."""
    return {
        **{name: getattr(sympy, name) for name in _SAME_NAME_IN_SYMPY},
        "add": operator.add,
        "sub": operator.sub,
        "mul": operator.mul,
        "div": operator.truediv,
        "neg": operator.neg,
        "pow": operator.pow,
        "constpow": operator.pow,
        "fabs": abs,
        "sq": lambda a: a**2,
        "twice": lambda a: 2 * a,
        "inv": lambda a: 1 / a,
        "ceil": sympy.ceiling,
        "fmin": sympy.Min,
        "fmax": sympy.Max,
        "expm1": lambda a: sympy.exp(a) - 1,
        "log1p": lambda a: sympy.log(1 + a),
        "hypot": lambda a, b: sympy.sqrt(a**2 + b**2),
        "fmod": lambda a, b: sympy.sign(a) * sympy.Mod(abs(a), abs(b)),
    }


def _why_no_formula(callee: ca.Function) -> str:
    """Return the message for an expression that calls this function."""
    # Only root solvers and choice functions are called in a system that is wholly traced.
    if root_solver_of(callee) is None:
        return (
            "the system has a choice function that is computed numerically, and so has no formula; "
            "use Logit, or use to_casadi."
        )
    return (
        "the mechanism uses an endemic point that is computed numerically, and so has no formula. "
        "Use to_casadi, or export the epidemic without the mechanism: EPG(...).split()[0]. An "
        "Epidemic of your own has a formula if you pass it endemic=."
    )


def _as_if_else(node: ca.SX) -> _IfElse | None:
    """Recognise an if-else, which CasADi writes as if_else_zero(c, a) + if_else_zero(not c, b)."""
    if not node.is_op(ca.OP_ADD):
        return None
    terms = operands_of(node)
    if not all(term.is_op(ca.OP_IF_ELSE_ZERO) for term in terms):
        return None
    compared_depth = 2
    for first, second in permutations(terms):
        condition, if_true = operands_of(first)
        opposite, if_false = operands_of(second)
        if ca.is_equal(ca.logic_not(condition), opposite, compared_depth):
            return _IfElse(condition, if_true, if_false)
    return None


def _is_nan_guarded_extremum(if_else: _IfElse) -> bool:
    """Say whether this is a traced np.maximum or np.minimum.

    Tracing wraps those in an if-else that returns NaN if an operand is NaN. A formula omits it.
    """
    inner = _as_if_else(if_else.if_false)
    if inner is None or if_else.if_true.op() not in (ca.OP_FMAX, ca.OP_FMIN):
        return False
    return any(node.is_constant() and math.isnan(float(node)) for node in inner)


def _without_piecewise(sympy: ModuleType, value: SympyObject) -> SympyObject:
    """Write each Piecewise with signs. Inside a condition, SymPy takes exponential time on one."""

    def as_weighted_sum(*cases: SympyObject) -> SympyObject:
        total = 0
        for case_value, condition in reversed(cases):
            weight = _indicator(sympy, condition)
            total = weight * case_value + (1 - weight) * total
        return total

    return value.replace(sympy.Piecewise, as_weighted_sum)


def _indicator(sympy: ModuleType, condition: SympyObject) -> SympyObject:
    """Return a formula in `sign` that is 1 where the condition holds, and 0 elsewhere."""
    if condition is sympy.true:
        return 1
    if isinstance(condition, sympy.And):
        return math.prod(_indicator(sympy, term) for term in condition.args)
    if isinstance(condition, sympy.Or):
        return 1 - _indicator(sympy, sympy.And(*map(sympy.Not, condition.args)))
    if isinstance(condition, sympy.Not | sympy.Ne):
        return 1 - _indicator(sympy, ~condition)
    if isinstance(condition, sympy.Eq):
        return 1 - sympy.sign(condition.lhs - condition.rhs) ** 2
    # What remains is an inequality. This is the sign of its greater side minus its lesser.
    sign = sympy.sign(condition.gts - condition.lts)
    if "=" in condition.rel_op:
        return (2 + sign - sign**2) / 2
    return (sign + sign**2) / 2
