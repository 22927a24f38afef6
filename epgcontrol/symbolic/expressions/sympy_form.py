"""Rewrite a CasADi expression in SymPy."""

import math
import operator
from collections.abc import Callable, Mapping, Sequence
from itertools import permutations
from types import ModuleType

import casadi as ca

from epgcontrol.support.aliases import Numbers
from epgcontrol.support.errors import NotApplicableError
from epgcontrol.support.optional import import_extra
from epgcontrol.symbolic.expressions.building import stack
from epgcontrol.symbolic.expressions.graph import in_order_of_use, operands_of
from epgcontrol.symbolic.expressions.implicit import root_behind
from epgcontrol.symbolic.expressions.instructions import OPERATION_NAMES

_SAME_NAME = "exp log sqrt sin cos tan asin acos atan atan2 sinh cosh tanh asinh erf sign floor"
_ARITHMETIC: dict[str, Callable[..., Numbers]] = {
    "ADD": operator.add,
    "SUB": operator.sub,
    "MUL": operator.mul,
    "DIV": operator.truediv,
    "NEG": operator.neg,
    "POW": operator.pow,
    "CONSTPOW": operator.pow,
    "FABS": abs,
    "SQ": lambda a: a**2,
    "TWICE": lambda a: 2 * a,
    "INV": lambda a: 1 / a,
}
_COMPARISONS = {"LT": "Lt", "LE": "Le", "EQ": "Eq", "NE": "Ne"}
_LOGIC = {"AND": "And", "OR": "Or", "NOT": "Not"}


def as_sympy(
    expression: ca.SX,
    variables: ca.SX,
    symbols: Sequence[Numbers],
    settled: Mapping[Numbers, float],
) -> Numbers:
    """Return a column matrix, with one of `symbols` for each of `variables`.

    A condition on the symbols in `settled` alone is decided by their values there.
    """
    sympy = import_extra("sympy")
    done = {
        item.element_hash(): symbol
        for item, symbol in zip(ca.vertsplit(variables), symbols, strict=True)
    }
    operations = _operations(sympy)

    def number(value: Numbers) -> Numbers:
        return value if isinstance(value, sympy.Expr) else sympy.Piecewise((1, value), (0, True))

    def truth(value: Numbers) -> Numbers:
        return sympy.Ne(_without_cases(sympy, value), 0) if isinstance(value, sympy.Expr) else value

    def converted(node: ca.SX, operands: list[Numbers]) -> Numbers:
        name = OPERATION_NAMES[node.op()].upper()
        if node.is_constant():
            exact = (
                math.isfinite(value := float(node))
                and (4 * value).is_integer()
                and abs(value) < 1e15
            )
            return sympy.Rational(value) if exact else sympy.Float(value)
        if name in _COMPARISONS:
            sides = (_without_cases(sympy, number(operand)) for operand in operands)
            comparison = getattr(sympy, _COMPARISONS[name])(*sides)
            return (
                comparison.subs(settled)
                if comparison.free_symbols <= settled.keys()
                else comparison
            )
        if name in _LOGIC or (
            name == "MUL" and not any(isinstance(o, sympy.Expr) for o in operands)
        ):
            return getattr(sympy, _LOGIC.get(name, "And"))(*map(truth, operands))
        if name == "IF_ELSE_ZERO":
            return sympy.Piecewise((number(operands[1]), truth(operands[0])), (0, True))
        if name not in operations:
            raise NotApplicableError(
                f"SymPy has no form for the operation {name.lower()}; use to_casadi."
            )
        if name == "ADD" and (choice := _choice_in(node)):
            test, chosen, other = (done[item.element_hash()] for item in choice)
            if _only_passes_nan_on(choice):
                return chosen
            return sympy.Piecewise((number(chosen), truth(test)), (number(other), True))
        return operations[name](*map(number, operands))

    results = ca.vertsplit(stack([ca.densify(ca.vec(expression))])) if expression.numel() else []
    for node in in_order_of_use(results):
        if node.is_output():
            raise NotApplicableError(_why_no_formula(node.dep(0).which_function()))
        if node.element_hash() not in done:
            done[node.element_hash()] = converted(
                node, [done[item.element_hash()] for item in operands_of(node)]
            )
    return sympy.ImmutableMatrix(
        len(results), 1, [number(done[item.element_hash()]) for item in results]
    )


def _why_no_formula(callee: ca.Function) -> str:
    if root_behind(callee) is None:
        return (
            "the system has a choice function that is computed numerically, and so has no formula; "
            "use Logit, or use to_casadi."
        )
    return (
        "the mechanism uses an endemic point that is computed numerically, and so has no formula. "
        "Use to_casadi, or export the epidemic without the mechanism: EPG(...).split()[0]. An "
        "Epidemic of your own has a formula if you pass it endemic=."
    )


def _choice_in(node: ca.SX) -> list[ca.SX]:
    """The test and the two values of a choice, which CasADi writes as a sum; or nothing."""
    if node.is_op(ca.OP_ADD) and all(t.is_op(ca.OP_IF_ELSE_ZERO) for t in operands_of(node)):
        for (test, chosen), (opposite, other) in permutations(map(operands_of, operands_of(node))):
            if ca.is_equal(ca.logic_not(test), opposite, 2):
                return [test, chosen, other]
    return []


def _only_passes_nan_on(choice: list[ca.SX]) -> bool:
    """Whether this is a traced np.maximum or np.minimum, whose NaN a formula need not show."""
    inner = _choice_in(choice[2])
    extreme = choice[1].op() in (ca.OP_FMAX, ca.OP_FMIN)
    return extreme and any(item.is_constant() and math.isnan(float(item)) for item in inner)


def _without_cases(sympy: ModuleType, value: Numbers) -> Numbers:
    """Write cases with signs. Inside a condition, SymPy takes exponential time on them."""

    def indicator(test: Numbers) -> Numbers:
        if isinstance(test, sympy.And):
            return math.prod(map(indicator, test.args))
        if isinstance(test, sympy.Or | sympy.Not | sympy.Ne):
            negated = sympy.And(*map(sympy.Not, test.args)) if test.func is sympy.Or else ~test
            return 1 - indicator(negated)
        if isinstance(test, sympy.Eq):
            return 1 - sympy.sign(test.lhs - test.rhs) ** 2
        if test is sympy.true:
            return 1
        side = sympy.sign(test.gts - test.lts)
        return (2 + side - side**2) / 2 if "=" in test.rel_op else (side + side**2) / 2

    def summed(*cases: Numbers) -> Numbers:
        total = 0
        for chosen, test in reversed(cases):
            total = indicator(test) * chosen + (1 - indicator(test)) * total
        return total

    return value.replace(sympy.Piecewise, summed)


def _operations(sympy: ModuleType) -> dict[str, Callable[..., Numbers]]:
    return {
        **_ARITHMETIC,
        **{name.upper(): getattr(sympy, name) for name in _SAME_NAME.split()},
        "CEIL": sympy.ceiling,
        "FMIN": sympy.Min,
        "FMAX": sympy.Max,
        "EXPM1": lambda a: sympy.exp(a) - 1,
        "LOG1P": lambda a: sympy.log(1 + a),
        "HYPOT": lambda a, b: sympy.sqrt(a**2 + b**2),
        "FMOD": lambda a, b: sympy.sign(a) * sympy.Mod(abs(a), abs(b)),
    }
