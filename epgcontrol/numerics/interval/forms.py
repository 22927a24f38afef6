"""Slope arithmetic on quantities that depend on a point z of the unit ball, rounded outward.

A *form* says that for every such z, its quantity is a + s·z for some a in the interval `centre` and
some row s in the interval matrix `slope`. A slope here is a divided difference from z = 0, and no
derivative (Krawczyk and Neumaier, SIAM J. Numer. Anal. 22, 1985). So terms that cancel to first
order do cancel, unlike in plain interval arithmetic, and what holds on the ball holds in proportion
on every smaller one.

At a kink the slope is only known to lie between those of the two sides. That uncertainty gets a
column of its own in `slope`, whose variable is at most |z| in size, so that it too can cancel.

The intervals are Arb's, through python-flint, which has no slopes. A comparison of two of them is
true only if it holds for all their members, so `a != 0` and `a.is_zero()` can both be false.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

from flint import arb, arb_mat, ctx

ZERO = arb(0)
ONE = arb(1)
# The interval [0, 1]. As a truth value, it is undecided.
UNIT_INTERVAL = arb(0.5, 0.5)
UNKNOWN = arb.nan()
Smooth = Callable[[arb], arb]

# A whole exponent below this is worked out by repeated squaring.
_LARGEST_WHOLE_EXPONENT = 2**20
_DOUBLE_PRECISION_BITS = 53
_precision_lock = threading.RLock()


@contextmanager
def enough_precision() -> Iterator[None]:
    """Work in double precision at least. Arb's precision is one setting for the whole process."""
    with _precision_lock:
        users_precision = ctx.prec
        ctx.prec = max(users_precision, _DOUBLE_PRECISION_BITS)
        try:
            yield
        finally:
            ctx.prec = users_precision


class Form(NamedTuple):
    """A quantity on the ball. `range` holds all its values, and the whole `centre`.

    The `slope` of a constant is None.
    """

    centre: arb
    slope: arb_mat | None
    range: arb


def constant(value: arb) -> Form:
    """Return the form of a quantity that lies in `value`, with no slope."""
    return Form(value, None, value)


def _truth_value(*, surely_true: bool, surely_false: bool) -> Form:
    if surely_true:
        return constant(ONE)
    if surely_false:
        return constant(ZERO)
    return constant(UNIT_INTERVAL)


def _scale_slope(slope: arb_mat | None, factor: arb) -> arb_mat | None:
    return None if slope is None else slope * factor


def _add_slopes(first: arb_mat | None, second: arb_mat | None) -> arb_mat | None:
    if first is None:
        return second
    if second is None:
        return first
    return first + second


class Space:
    """The operations on forms in `size` variables.

    A slope has `kink_columns` further columns, one for each of the first kinks met. `kink_count`
    counts all that were met.
    """

    def __init__(self, size: int, kink_columns: int) -> None:
        self.size = size
        self.kink_columns = kink_columns
        self.kink_count = 0

    def _deviation_bound(self, slope: arb_mat) -> arb:
        """Bound |slope · variables| by the Cauchy–Schwarz inequality.

        The variables have a squared norm of at most 1 for z, and 1 more for each kink.
        """
        squared_norm = (slope * slope.transpose())[0, 0]
        return (squared_norm * (1 + self.kink_columns)).abs_upper().sqrt()

    def form(self, centre: arb, slope: arb_mat | None, enclosure: arb = UNKNOWN) -> Form:
        """Return a form. Its range is narrowed by `enclosure`, which also holds every value."""
        if slope is None:
            return constant(centre)
        values = centre + arb(0, self._deviation_bound(slope))
        if values.is_finite() and enclosure.is_finite():
            values = values.intersection(enclosure).union(centre)
        return Form(centre, slope, values)

    def linear(self, centre: arb, row: list[arb]) -> Form:
        """Return the form of centre + row·z."""
        if all(entry.is_zero() for entry in row):
            return constant(centre)
        return self.form(centre, arb_mat([row + [0] * self.kink_columns]))

    def slope_in_z(self, a: Form) -> list[arb]:
        """Return the slope in z alone, widened by the uncertainty in the kinks' columns."""
        if a.slope is None:
            return [ZERO] * self.size
        entries = a.slope.entries()
        kink_sizes = (entry.abs_upper() for entry in entries[self.size :])
        uncertainty = arb(0, sum(kink_sizes, ZERO))
        return [entry + uncertainty for entry in entries[: self.size]]

    def add(self, a: Form, b: Form) -> Form:
        return self.form(a.centre + b.centre, _add_slopes(a.slope, b.slope), a.range + b.range)

    def negate(self, a: Form) -> Form:
        return Form(-a.centre, None if a.slope is None else -a.slope, -a.range)

    def subtract(self, a: Form, b: Form) -> Form:
        return self.add(a, self.negate(b))

    def multiply(self, a: Form, b: Form) -> Form:
        """With centres a₀ and b₀, this uses  a b − a₀ b₀ = (a − a₀) b + a₀ (b − b₀)."""
        if a.range.is_zero() and b.range.is_finite():
            return constant(ZERO)
        if b.range.is_zero() and a.range.is_finite():
            return constant(ZERO)
        slope = _add_slopes(_scale_slope(a.slope, b.range), _scale_slope(b.slope, a.centre))
        return self.form(a.centre * b.centre, slope, a.range * b.range)

    def square(self, a: Form) -> Form:
        smallest = a.range.abs_lower()
        largest = a.range.abs_upper()
        enclosure = (smallest * smallest).union(largest * largest)
        slope = _scale_slope(a.slope, a.centre + a.range)
        return self.form(a.centre * a.centre, slope, enclosure)

    def invert(self, a: Form) -> Form:
        slope = _scale_slope(a.slope, -1 / (a.centre * a.range))
        return self.form(1 / a.centre, slope, 1 / a.range)

    def divide(self, a: Form, b: Form) -> Form:
        return self.multiply(a, self.invert(b))

    def apply(self, function: Smooth, derivative: Smooth, a: Form) -> Form:
        """Return function(a). By the mean value theorem, its slope is in the derivative's range."""
        slope = None if a.slope is None else a.slope * derivative(a.range)
        return self.form(function(a.centre), slope, function(a.range))

    def power(self, a: Form, b: Form) -> Form:
        """Return a to the power b."""
        is_whole = b.range.is_exact() and b.range.is_integer()
        if is_whole and abs(b.range) < _LARGEST_WHOLE_EXPONENT:
            return self._whole_power(a, int(float(b.range)))
        logarithm = self.apply(arb.log, lambda v: 1 / v, a)
        return self.apply(arb.exp, arb.exp, self.multiply(b, logarithm))

    def _whole_power(self, a: Form, exponent: int) -> Form:
        """Square and multiply, since Arb's own power gives NaN for a base that may be zero."""
        result = constant(ONE)
        for binary_digit in f"{abs(exponent):b}":
            result = self.square(result)
            if binary_digit == "1":
                result = self.multiply(result, a)
        return self.invert(result) if exponent < 0 else result

    def less(self, a: Form, b: Form) -> Form:
        gap = self.subtract(b, a).range
        return _truth_value(
            surely_true=gap > 0 or a.range < b.range, surely_false=gap <= 0 or a.range >= b.range
        )

    def equal(self, a: Form, b: Form) -> Form:
        gap = self.subtract(b, a).range
        return _truth_value(
            surely_true=a.range == b.range, surely_false=gap != 0 or a.range != b.range
        )

    def logical_and(self, a: Form, b: Form) -> Form:
        return _truth_value(
            surely_true=a.range != 0 and b.range != 0,
            surely_false=a.range.is_zero() or b.range.is_zero(),
        )

    def logical_or(self, a: Form, b: Form) -> Form:
        return _truth_value(
            surely_true=a.range != 0 or b.range != 0,
            surely_false=a.range.is_zero() and b.range.is_zero(),
        )

    def logical_not(self, a: Form) -> Form:
        return _truth_value(surely_true=a.range.is_zero(), surely_false=a.range != 0)

    def if_else_zero(self, condition: Form, a: Form) -> Form:
        """Return a where the condition holds, and 0 elsewhere."""
        if condition.range.is_zero():
            return constant(ZERO)
        if condition.range != 0:
            return a
        return self.multiply(constant(UNIT_INTERVAL), a)

    def floor(self, a: Form) -> Form:
        """Return a rounded down. If that may jump on the ball, it is a minus a number in [0, 1]."""
        whole = a.range.floor()
        if whole.is_exact():
            return constant(whole)
        return self.subtract(a, constant(UNIT_INTERVAL))

    def maximum(self, a: Form, b: Form) -> Form:
        """Return the larger. If either may be, that is a + max(b − a, 0), which has a kink."""
        gap = self.subtract(b, a)
        if gap.range <= 0 or a.range >= b.range:
            return a
        if gap.range >= 0 or a.range <= b.range:
            return b
        excess = Form(gap.centre.max(ZERO), self._slope_at_kink(gap.slope), gap.range.max(ZERO))
        return self.add(a, excess)

    def _slope_at_kink(self, slope: arb_mat | None) -> arb_mat | None:
        """Return the slope of max(g, 0), which lies between 0 and this `slope` of g."""
        if slope is None:
            return None
        kink_index = self.kink_count
        self.kink_count += 1
        if kink_index >= self.kink_columns:
            return slope * UNIT_INTERVAL
        # It is half the slope, give or take as much again. The kink's column holds the latter.
        half = slope / 2
        half[0, self.size + kink_index] = self._deviation_bound(half).abs_upper()
        return half
