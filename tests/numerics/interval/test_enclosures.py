"""Interval arithmetic, against samples in 60 digits."""

import casadi as ca
import mpmath
import numpy as np
import pytest
from flint import arb
from hypothesis import given
from hypothesis import strategies as st

import epgcontrol as epg
from epgcontrol.numerics.interval.enclosures import enclose
from epgcontrol.numerics.interval.forms import Space

mp = mpmath.mp.clone()
mp.dps = 60
NAMES = ["exp", "expm1", "log", "log1p", "sqrt", "sin", "cos", "tan", "atan", "sinh", "cosh"]
NAMES += ["tanh", "erf", "fabs", "sign", "floor", "ceil", "asinh"]
FORMULAS = {name: lambda a, b, lib, name=name: getattr(lib, name)(a * b + a) for name in NAMES}
FORMULAS |= {f"power {n}": lambda a, b, lib, n=n: (a - b) ** n for n in (2, 3, 8, 101, -2, 1.5)}
FORMULAS |= {
    "asin": lambda a, b, lib: lib.asin((a - b) / 4),
    "acos": lambda a, b, lib: lib.acos((a - b) / 4),
    "atanh": lambda a, b, lib: lib.atanh((a - b) / 4),
    "acosh": lambda a, b, lib: lib.acosh(3 + a * b),
    "atan2": lambda a, b, lib: lib.atan2(a, b - 1),
    "hypot": lambda a, b, lib: lib.hypot(a, b),
    "fmod": lambda a, b, lib: a - 0.25 * int(a / 0.25) if lib is mp else ca.fmod(a, 0.25),
    "remainder": lambda a, b, lib: a - mp.nint(a) if lib is mp else ca.remainder(a, 1),
    "copysign": lambda a, b, lib: abs(a) * mp.sign(b + 1e-99) if lib is mp else ca.copysign(a, b),
    "quotient": lambda a, b, lib: (2 * a - 0.1) / (b * b + 0.3),
    "variable power": lambda a, b, lib: a**b,
    "large exponential": lambda a, b, lib: lib.exp(300 * a) - lib.exp(-700 * b),
    "kinks": lambda a, b, lib: (
        (max if lib is mp else ca.fmax)(a, b) * (min if lib is mp else ca.fmin)(a, 0.5)
    ),
    "step": lambda a, b, lib: (a < b) * a + (a >= 0.5) * b + (a == b),
}


def exactly(number):
    """An mpmath number as an exact ball."""
    sign, mantissa, exponent, _ = number._mpf_
    return arb(((-1) ** sign * int(mantissa), int(exponent)))


def enclosed(formula, centre, widths, kink_columns):
    """The form of a formula of (a, b) = centre + widths · z, and its slope in z."""
    v = ca.SX.sym("v", 2)
    space = Space(2, kink_columns)
    rows = [[arb(entry) for entry in row] for row in widths.tolist()]
    forms = [space.linear(arb(value), row) for value, row in zip(centre, rows, strict=True)]
    (form,) = enclose(space, ca.Function("f", [v], [formula(v[0], v[1], ca)]), forms)
    return form, space.slope_in_z(form)


@pytest.mark.parametrize("name", FORMULAS)
def test_values_and_slopes_are_enclosed(name):
    generator = np.random.default_rng(0)
    finite = 0
    for trial in range(40):
        centre = generator.choice([-1, 0, 0.5, *generator.uniform(0, 2, 4)], 2).tolist()
        widths = generator.normal(size=(2, 2)) * 10.0 ** generator.uniform(-17, -0.5)
        form, row = enclosed(FORMULAS[name], centre, widths, kink_columns=2 * (trial % 2))
        for angle, radius in zip(
            generator.uniform(0, 7, 6), [0, 1e-9, 0.5, *[1 - 1e-12] * 3], strict=True
        ):
            z = (radius * np.array([np.cos(angle), np.sin(angle)])).tolist()
            a, b = (c + mp.fdot(w, z) for c, w in zip(centre, widths.tolist(), strict=True))
            if form.range.is_finite():
                value = exactly(mp.mpf(FORMULAS[name](a, b, mp)))
                finite += 1
                assert form.range.contains(value)
                assert (form.centre + row[0] * z[0] + row[1] * z[1]).contains(value)
    assert finite > 60


@given(st.floats(0.1, 2), st.floats(-9, -3))
def test_terms_that_cancel_leave_a_doubt_of_second_order(centre, power):
    def nothing(a, b, lib):
        shift = lib.fmax(a, b)
        return lib.log(lib.exp(a - shift) / lib.exp(b - shift)) - a + b

    form, _ = enclosed(nothing, [centre, centre], 10**power * np.eye(2), kink_columns=1)
    assert form.range.contains(0)
    assert form.range.rad() < 100 * 100**power + 1e-14


@pytest.mark.parametrize("width", [1e-12, 1e-6, 1e-3])
def test_a_found_endemic_point_and_its_derivative_are_enclosed(width):
    """For SEIRS, I = (1 − γ/B) / (1 + γ/ε + γ/ω)."""
    seirs = epg.SEIRS(0.125, 0.25, 2.0**-8)
    for order in (0, 1):

        def level(B, _, lib, order=order):
            I = seirs.endemic_of(B, seirs.params)[1]
            return ca.gradient(I, B) if order else I

        form, _ = enclosed(level, [0.3, 0], width * np.eye(2), 0)
        for B in (mp.mpf(0.3) + side * mp.mpf(width) for side in (-1, 0, 1)):
            assert form.range.contains(exactly((0.125 / B**2 if order else 1 - 0.125 / B) / 33.5))
        assert form.range.rad() < 30 * width


def test_an_unknown_operation_is_named():
    with pytest.raises(epg.NotApplicableError, match="no rule for erfinv"):
        enclosed(lambda a, b, lib: lib.erfinv(a), [1, 1], np.eye(2), 0)
