"""Arithmetic on quantities that depend on a point z of the unit ball, rounded outward.

A form says that for every such z, its quantity is a + s·z for some a in `centre` and some row s in
`slope`. So terms that cancel to first order do cancel, unlike in plain interval arithmetic, and
what holds on the ball holds in proportion on every smaller one. The intervals are Arb's, through
python-flint. Its power gives NaN for a base that may be zero, so whole powers are products here.

At a kink the slope is only known to lie between two. The doubt gets a column of its own in `slope`,
whose variable is at most |z| in size, so that it too can cancel.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

from flint import arb, arb_mat, ctx

ZERO, ONE, EITHER, UNKNOWN = arb(0), arb(1), arb(0.5, 0.5), arb.nan()
Smooth = Callable[[arb], arb]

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
    """`range` holds every value, and the `centre`. A constant has no `slope`."""

    centre: arb
    slope: arb_mat | None
    range: arb


def constant(value: arb) -> Form:
    return Form(value, None, value)


def truth(is_true: bool, is_false: bool) -> Form:
    return constant(ONE if is_true else ZERO if is_false else EITHER)


def _scaled(slope: arb_mat | None, factor: arb) -> arb_mat | None:
    return None if slope is None else slope * factor


def _joined(first: arb_mat | None, second: arb_mat | None) -> arb_mat | None:
    return second if first is None else first if second is None else first + second


class Space:
    """Forms in `size` variables, with `room` for as many kinks. It counts the `kinks` met."""

    def __init__(self, size: int, room: int) -> None:
        self.size, self.room, self.kinks = size, room, 0

    def _spread(self, slope: arb_mat) -> arb:
        return ((slope * slope.transpose())[0, 0] * (1 + self.room)).abs_upper().sqrt()

    def form(self, centre: arb, slope: arb_mat | None, enclosure: arb = UNKNOWN) -> Form:
        """`enclosure` is another interval that holds every value."""
        if slope is None:
            return Form(centre, None, centre)
        values = centre + arb(0, self._spread(slope))
        if values.is_finite() and enclosure.is_finite():
            values = values.intersection(enclosure).union(centre)
        return Form(centre, slope, values)

    def linear(self, centre: arb, row: list[arb]) -> Form:
        """centre + row·z."""
        if all(entry.is_zero() for entry in row):
            return constant(centre)
        return self.form(centre, arb_mat([[*row, *[0] * self.room]]))

    def row(self, a: Form) -> list[arb]:
        """The slope in z alone, with the doubts about kinks taken in."""
        if a.slope is None:
            return [ZERO] * self.size
        entries = a.slope.entries()
        doubt = arb(0, sum((entry.abs_upper() for entry in entries[self.size :]), ZERO))
        return [entry + doubt for entry in entries[: self.size]]

    def add(self, a: Form, b: Form) -> Form:
        return self.form(a.centre + b.centre, _joined(a.slope, b.slope), a.range + b.range)

    def negate(self, a: Form) -> Form:
        return Form(-a.centre, None if a.slope is None else -a.slope, -a.range)

    def subtract(self, a: Form, b: Form) -> Form:
        return self.add(a, self.negate(b))

    def multiply(self, a: Form, b: Form) -> Form:
        if any(c.range.is_zero() and d.range.is_finite() for c, d in ((a, b), (b, a))):
            return constant(ZERO)
        slope = _joined(_scaled(a.slope, b.range), _scaled(b.slope, a.centre))
        return self.form(a.centre * b.centre, slope, a.range * b.range)

    def square(self, a: Form) -> Form:
        low, high = a.range.abs_lower(), a.range.abs_upper()
        slope = _scaled(a.slope, a.centre + a.range)
        return self.form(a.centre * a.centre, slope, (low * low).union(high * high))

    def invert(self, a: Form) -> Form:
        return self.form(1 / a.centre, _scaled(a.slope, -1 / (a.centre * a.range)), 1 / a.range)

    def divide(self, a: Form, b: Form) -> Form:
        return self.multiply(a, self.invert(b))

    def apply(self, function: Smooth, derivative: Smooth, a: Form) -> Form:
        """By the mean value theorem."""
        slope = None if a.slope is None else a.slope * derivative(a.range)
        return self.form(function(a.centre), slope, function(a.range))

    def power(self, a: Form, b: Form) -> Form:
        if not (b.range.is_exact() and b.range.is_integer() and abs(b.range) < 2**20):
            logarithm = self.apply(arb.log, lambda v: 1 / v, a)
            return self.apply(arb.exp, arb.exp, self.multiply(b, logarithm))
        result = constant(ONE)
        for digit in f"{abs(whole := int(float(b.range))):b}":
            result = self.square(result)
            result = self.multiply(result, a) if digit == "1" else result
        return self.invert(result) if whole < 0 else result

    def less(self, a: Form, b: Form) -> Form:
        gap = self.subtract(b, a).range
        return truth(gap > 0 or a.range < b.range, gap <= 0 or a.range >= b.range)

    def equal(self, a: Form, b: Form) -> Form:
        gap = self.subtract(b, a).range
        return truth(a.range == b.range, gap != 0 or a.range != b.range)

    def both(self, a: Form, b: Form) -> Form:
        return truth(a.range != 0 and b.range != 0, a.range.is_zero() or b.range.is_zero())

    def either(self, a: Form, b: Form) -> Form:
        return truth(a.range != 0 or b.range != 0, a.range.is_zero() and b.range.is_zero())

    def deny(self, a: Form) -> Form:
        return truth(a.range.is_zero(), a.range != 0)

    def only_if(self, condition: Form, a: Form) -> Form:
        if condition.range.is_zero():
            return constant(ZERO)
        return a if condition.range != 0 else self.multiply(constant(EITHER), a)

    def floor(self, a: Form) -> Form:
        if (whole := a.range.floor()).is_exact():
            return constant(whole)
        return self.subtract(a, constant(EITHER))

    def maximum(self, a: Form, b: Form) -> Form:
        gap = self.subtract(b, a)
        if gap.range <= 0 or a.range >= b.range:
            return a
        if gap.range >= 0 or a.range <= b.range:
            return b
        slope = _scaled(gap.slope, EITHER)
        if gap.slope is not None:
            if self.kinks < self.room:
                slope = gap.slope / 2
                slope[0, self.size + self.kinks] = self._spread(slope).abs_upper()
            self.kinks += 1
        excess = Form(gap.centre.max(ZERO), slope, gap.range.max(ZERO))
        return self.add(a, excess)
