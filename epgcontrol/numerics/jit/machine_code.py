"""A CasADi function as machine code, through numba's LLVM. It needs the ``numba`` extra.

The instructions go to LLVM one for one. Given Python source instead, numba was measured to take 2 s
to compile a step of a loop, against 0.12 s.

No fast-math flag is set. Those change the last digit, and a comparison or a floor turns that into a
different result: with them 49 / 49 is less than 1.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import casadi as ca
import numba
from llvmlite import ir
from numba.core import cgutils
from numba.core.ccallback import CFunc
from numba.extending import intrinsic

from epgcontrol.support.errors import NotApplicableError
from epgcontrol.symbolic.expressions.implicit import MAX_ITERATIONS, root_solver_of
from epgcontrol.symbolic.expressions.instructions import (
    Rules,
    carry_out,
    instructions_of,
    operations_without_rule,
)

_DOUBLE = ir.DoubleType()
_INDEX = ir.IntType(64)
_ZERO = _DOUBLE(0.0)
_ONE = _DOUBLE(1.0)
_NAN = _DOUBLE(float("nan"))

# By operation, the intrinsic of LLVM or the function of C's library that carries it out.
_LIBRARY_FUNCTIONS = {
    "fmin": "llvm.minnum.f64",
    "fmax": "llvm.maxnum.f64",
    "constpow": "llvm.pow.f64",
    **{name: f"llvm.{name}.f64" for name in ("sqrt", "exp", "log", "pow", "sin", "cos")},
    **{name: f"llvm.{name}.f64" for name in ("fabs", "copysign", "floor", "ceil")},
    **{name: name for name in ("expm1", "log1p", "erf", "hypot", "fmod", "remainder")},
    **{name: name for name in ("tan", "asin", "acos", "atan", "atan2")},
    **{name: name for name in ("sinh", "cosh", "tanh", "asinh", "acosh", "atanh")},
}


def machine_code(function: ca.Function) -> CFunc:
    """Compile a C function of three pointers: to the two arguments, and to the results.

    Raises NotApplicableError if the function calls code that is computed numerically.
    """
    pointer = numba.types.CPointer(numba.float64)
    signature = numba.void(pointer, pointer, pointer)

    def generate(context: Any, builder: ir.IRBuilder, _: Any, pointers: Sequence[ir.Value]) -> Any:
        *argument_pointers, result_pointer = pointers
        arguments = []
        for number, start in enumerate(argument_pointers):
            addresses = [builder.gep(start, [_INDEX(i)]) for i in range(function.nnz_in(number))]
            arguments.append([builder.load(address) for address in addresses])
        for index, value in enumerate(LlvmWriter(builder).write(function, *arguments)):
            builder.store(value, builder.gep(result_pointer, [_INDEX(index)]))
        return context.get_dummy_value()

    body = intrinsic(lambda context, first, second, result: (signature, generate))
    return numba.cfunc(signature)(lambda first, second, result: body(first, second, result))


class LlvmWriter:
    """Appends the instructions of CasADi functions to an LLVM function."""

    def __init__(self, builder: ir.IRBuilder) -> None:
        self._builder = builder
        self.rules: Rules = {
            **{name: partial(self._library, symbol) for name, symbol in _LIBRARY_FUNCTIONS.items()},
            "const": _DOUBLE,
            "call": self._root_iteration,
            "add": builder.fadd,
            "sub": builder.fsub,
            "mul": builder.fmul,
            "div": builder.fdiv,
            "neg": builder.fneg,
            "sq": lambda a: builder.fmul(a, a),
            "twice": lambda a: builder.fadd(a, a),
            "inv": lambda a: builder.fdiv(_ONE, a),
            "sign": self._sign,
            "lt": lambda a, b: self._number(builder.fcmp_ordered("<", a, b)),
            "le": lambda a, b: self._number(builder.fcmp_ordered("<=", a, b)),
            "eq": lambda a, b: self._number(builder.fcmp_ordered("==", a, b)),
            "ne": lambda a, b: self._number(builder.fcmp_unordered("!=", a, b)),
            "and": lambda a, b: self._number(builder.and_(self._truth(a), self._truth(b))),
            "or": lambda a, b: self._number(builder.or_(self._truth(a), self._truth(b))),
            "not": lambda a: self._number(builder.not_(self._truth(a))),
            "if_else_zero": lambda condition, a: builder.select(self._truth(condition), a, _ZERO),
        }

    def write(self, function: ca.Function, *arguments: Sequence[ir.Value]) -> list[ir.Value]:
        """Write out one evaluation of a function. Return the entries of its results, end to end."""
        instructions = instructions_of(function)
        unknown = operations_without_rule(instructions, self.rules)
        if unknown:
            raise NotApplicableError(f"the operation {unknown[0]} has no machine code")
        results = [[_ZERO] * function.nnz_out(number) for number in range(function.n_out())]
        carry_out(instructions, self.rules, arguments, results)
        return [entry for result in results for entry in result]

    def _library(self, symbol: str, *operands: ir.Value) -> ir.Value:
        kind = ir.FunctionType(_DOUBLE, [_DOUBLE] * len(operands))
        declared = cgutils.get_or_insert_function(self._builder.module, kind, symbol)
        return self._builder.call(declared, operands)

    def _truth(self, value: ir.Value) -> ir.Value:
        """As in C, every number but zero is true, and so is NaN."""
        return self._builder.fcmp_unordered("!=", value, _ZERO)

    def _number(self, truth: ir.Value) -> ir.Value:
        return self._builder.uitofp(truth, _DOUBLE)

    def _sign(self, value: ir.Value) -> ir.Value:
        """Zero and NaN are their own signs."""
        has_a_side = self._builder.fcmp_ordered("!=", value, _ZERO)
        return self._builder.select(has_a_side, self.rules["copysign"](_ONE, value), value)

    def _root_iteration(self, callee: ca.Function, operands: list[ir.Value]) -> list[ir.Value]:
        """Write the loop of `Root.iterate`, which gives NaN unless it converges."""
        root = root_solver_of(callee)
        if root is None:
            raise NotApplicableError(f"the numeric call {callee.name()!r} has no machine code")
        builder = self._builder
        size = root.residual.nnz_out(0)
        point_slots = [cgutils.alloca_once_value(builder, value) for value in operands[:size]]
        data = operands[size:]

        def load_point() -> list[ir.Value]:
            return [builder.load(slot) for slot in point_slots]

        after_the_loop = builder.append_basic_block()
        with cgutils.for_range(builder, _INDEX(MAX_ITERATIONS)):
            *next_point, has_converged = self.write(root.step, load_point(), data)
            with builder.if_then(self._truth(has_converged)):
                builder.branch(after_the_loop)
            for slot, value in zip(point_slots, next_point, strict=True):
                builder.store(value, slot)
        for slot in point_slots:
            builder.store(_NAN, slot)
        builder.branch(after_the_loop)
        builder.position_at_end(after_the_loop)
        return [*self.write(root.finish, load_point()), _ONE]  # The 1 is the refinement flag.
