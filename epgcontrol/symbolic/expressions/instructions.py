"""Read the instructions of a CasADi function, and carry them out in another arithmetic.

CasADi compiles an expression to a straight list of instructions on numbered registers. Three
evaluators run that list: `vectorised` on NumPy arrays, `machine_code` on LLVM values, and
`enclosures` on intervals. Each brings a rule for every one of the `OPERATIONS`, and all share the
walk in `carry_out`.
"""

import math
from collections.abc import Callable, Mapping, MutableSequence, Sequence
from typing import Any, NamedTuple, TypeAlias

import casadi as ca

# What tracing and differentiation can put into an expression, by CasADi's names.
OPERATIONS = frozenset(
    {
        *("add", "sub", "mul", "div", "neg", "sq", "twice", "inv", "pow", "constpow", "sqrt"),
        *("exp", "expm1", "log", "log1p", "erf", "hypot"),
        *("sin", "cos", "tan", "asin", "acos", "atan", "atan2"),
        *("sinh", "cosh", "tanh", "asinh", "acosh", "atanh"),
        *("fabs", "sign", "copysign", "fmin", "fmax", "floor", "ceil", "fmod", "remainder"),
        *("lt", "le", "eq", "ne", "and", "or", "not", "if_else_zero"),
    }
)
OPERATION_NAMES = {
    getattr(ca, name): name.removeprefix("OP_").lower()
    for name in dir(ca)
    if name.startswith("OP_")
}

# What a register holds in an evaluator's arithmetic: an array, an LLVM value or an interval.
Value: TypeAlias = Any
# By operation, a function of its operands. The rule "const" takes a float. The rule "call" takes
# the function that is called and a list of operands, and returns a list.
Rules = Mapping[str, Callable[..., Value]]


class Instruction(NamedTuple):
    """One step, which reads the registers `sources` and writes the registers `targets`.

    The `sources` of an "input", and the `targets` of an "output", are the number of the function's
    argument or result, and the number of the entry in it.
    """

    operation: str
    sources: list[int]
    targets: list[int]
    constant: float = math.nan
    callee: ca.Function | None = None


def instructions_of(function: ca.Function) -> list[Instruction]:
    """List the instructions of a function that was built from SX expressions."""
    instructions = []
    nodes = None  # These are slow to fetch, and only a call needs them.
    for index in range(function.n_instructions()):
        instruction = Instruction(
            operation=OPERATION_NAMES[function.instruction_id(index)],
            sources=function.instruction_input(index),
            targets=function.instruction_output(index),
        )
        if instruction.operation == "const":
            instruction = instruction._replace(constant=function.instruction_constant(index))
        elif instruction.operation == "call":
            if nodes is None:
                nodes = function.instructions_sx()
            instruction = instruction._replace(callee=nodes[index].which_function())
        instructions.append(instruction)
    return instructions


def operations_without_rule(instructions: Sequence[Instruction], rules: Rules) -> list[str]:
    """Name the operations among the instructions that these rules cannot carry out."""
    used = {instruction.operation for instruction in instructions}
    return sorted(used - {"input", "output"} - rules.keys())


def carry_out(
    instructions: Sequence[Instruction],
    rules: Rules,
    arguments: Sequence[Sequence[Value]] | Sequence[Value],
    results: Sequence[MutableSequence[Value]] | Sequence[Value],
) -> None:
    """Run the instructions, and write entry i of the function's result k to ``results[k][i]``."""
    registers: dict[int, Value] = {}
    for operation, sources, targets, constant, callee in instructions:
        if operation == "input":
            argument, entry = sources
            registers[targets[0]] = arguments[argument][entry]
        elif operation == "output":
            result, entry = targets
            results[result][entry] = registers[sources[0]]
        elif operation == "const":
            registers[targets[0]] = rules["const"](constant)
        elif operation == "call":
            returned = rules["call"](callee, [registers[source] for source in sources])
            registers.update(zip(targets, returned, strict=True))
        else:
            registers[targets[0]] = rules[operation](*[registers[source] for source in sources])
