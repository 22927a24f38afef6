"""The three evaluators of an expression, each against CasADi's own evaluation."""

import math
from functools import cache
from itertools import product

import casadi as ca
import numpy as np
import pytest
from flint import arb
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special

import epgcontrol as epg
from epgcontrol.numerics.interval.enclosures import enclose
from epgcontrol.numerics.interval.forms import Space, constant
from epgcontrol.numerics.jit.machine_code import machine_code
from epgcontrol.symbolic.expressions.building import function, jacobian, stack
from epgcontrol.symbolic.expressions.instructions import OPERATIONS, instructions_of
from epgcontrol.symbolic.expressions.vectorised import replay, replayable_instructions
from epgcontrol.symbolic.tracing.ufuncs import TRACED_UFUNCS

a = ca.SX.sym("a")
b = ca.SX.sym("b")

BINARY = {"add", "sub", "mul", "div", "pow", "constpow", "hypot", "atan2", "copysign", "fmin"}
BINARY |= {"fmax", "fmod", "remainder", "lt", "le", "eq", "ne", "and", "or", "if_else_zero"}
ORDINARY = [-49, -2.5, -1, -0.3, 0.1, 0.5, 1, 1.5, 2, 3, 49]
ODD = [-math.inf, -0.0, 0.0, math.inf, math.nan]


def expression_for(operation):
    code = getattr(ca, f"OP_{operation.upper()}")
    return ca.SX.binary(code, a, b) if operation in BINARY else ca.SX.unary(code, a)


@cache
def every_operation():
    return function("every", [a, b], [stack([expression_for(name) for name in sorted(OPERATIONS)])])


def by_casadi(compiled, pairs):
    return np.array([compiled(*pair).nonzeros() for pair in pairs])


def by_numpy(compiled, pairs):
    first, second = np.array(pairs, dtype=float).T
    values = np.empty((compiled.nnz_out(0), len(pairs)))
    replay(replayable_instructions(compiled), [first[None], second[None]], [values])
    return values.T


def by_machine_code(compiled, pairs):
    code = machine_code(compiled)
    values = np.empty((len(pairs), compiled.nnz_out(0)))
    for (first, second), row in zip(pairs, values, strict=True):
        arrays = [np.array([first], dtype=float), np.array([second], dtype=float), row]
        code.ctypes(*(array.ctypes.data_as(code.ctypes.argtypes[0]) for array in arrays))
    return values


@pytest.mark.parametrize("evaluator", [by_numpy, by_machine_code])
def test_every_operation_gives_what_casadi_gives_at_odd_numbers_too(evaluator):
    pairs = list(product(ORDINARY + ODD, repeat=2))
    values = evaluator(every_operation(), pairs)
    expected = by_casadi(every_operation(), pairs)
    for column, name in enumerate(sorted(OPERATIONS)):
        assert_allclose(values[:, column], expected[:, column], rtol=1e-14, err_msg=name)


@pytest.mark.parametrize("operation", sorted(OPERATIONS))
def test_every_operation_is_enclosed_and_mostly_tightly(operation):
    compiled = function("one", [a, b], [expression_for(operation)])
    pairs = list(product([*ORDINARY, 0], repeat=2))
    tight = []
    for (first, second), (value,) in zip(pairs, by_casadi(compiled, pairs), strict=True):
        if not math.isfinite(value):
            continue
        (form,) = enclose(Space(1, 0), compiled, [constant(arb(first))], [constant(arb(second))])
        rounding = 1e-14 * abs(value) + 1e-300
        assert not form.range.is_finite() or form.range.overlaps(arb(value, rounding))
        tight.append(form.range.is_finite() and form.range.rad() <= 1e-9 * (1 + abs(value)))
    # A remainder is in doubt at its jumps, and the whole numbers put many points on those.
    assert np.mean(tight) > (0.5 if operation in ("fmod", "remainder") else 0.9)


@pytest.mark.parametrize("evaluator", [by_numpy, by_machine_code])
def test_no_evaluator_changes_the_last_digit_before_a_jump(evaluator):
    terms = [ca.floor(a / 49), a / 49 >= 1, ca.ceil(0.1 * b - 1), 0.1 * b - 1 == 0]
    values = evaluator(function("jumps", [a, b], [stack(terms)]), [(49, 10)])
    assert_array_equal(values[0], [math.floor(49 / 49), 49 / 49 >= 1, 0, 0.1 * 10 - 1 == 0])


@pytest.mark.parametrize("ufunc", TRACED_UFUNCS)
def test_whatever_can_be_traced_or_differentiated_is_among_the_operations(ufunc):
    operands = ca.SX.sym("operands", 3)
    count = 3 if ufunc == "clip" else (getattr(np, ufunc, None) or getattr(special, ufunc)).nin
    traced = TRACED_UFUNCS[ufunc](*ca.vertsplit(operands)[:count])
    gradient = jacobian(traced, operands).T
    whole = function("whole", [operands], [traced, gradient, jacobian(gradient, operands)])
    used = {instruction.operation for instruction in instructions_of(whole)}
    assert used <= OPERATIONS | {"input", "output", "const"}


def test_an_operation_without_a_rule_is_refused_by_name():
    compiled = function("f", [a, b], [ca.erfinv(a)])
    assert replayable_instructions(compiled) is None
    with pytest.raises(epg.NotApplicableError, match="erfinv has no machine code"):
        machine_code(compiled)
