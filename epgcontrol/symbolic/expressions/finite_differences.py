"""Estimate a Jacobian by central differences, for code that cannot be differentiated exactly.

Each step is in proportion to its entry, so it keeps the entry's sign, and a logarithm of a tiny
entry stays defined. That is poor where a tiny entry is really a rounded zero, so such an entry gets
a second estimate, by a longer forward step. SciPy's `approx_fprime` does neither.
"""

from collections.abc import Callable

import numpy as np

from epgcontrol.support.aliases import Array

# About the cube root of the machine epsilon, which balances truncation and rounding errors.
_RELATIVE_STEP = 6e-6
# An entry below this size gets the second estimate, with the step of an entry of this size.
_SMALL_ENTRY = 1e-3
# Below this size, the second estimate is also preferred wherever the function proves linear.
_TINY_ENTRY = 1e-5
# A change below this share of the function's value is lost in rounding.
_LOST_CHANGE = 1e-11
# Linearity is tested by a third estimate, with a step this many times as long as the second's.
_TEST_STEP_FACTOR = 8
# Those two must agree within this share of the second...
_LINEARITY_TOLERANCE = 0.1
# ...and within this share of its distance from the central estimate.
_DISAGREEMENT_TOLERANCE = 0.01


@np.errstate(invalid="ignore", over="ignore")
def estimate_jacobian(values_at: Callable[[Array], Array], point: Array) -> Array:
    """Estimate the Jacobian of `values_at`, a map from vectors to vectors, at a point."""
    return np.transpose([_column(values_at, point, index) for index in range(len(point))])


def _column(values_at: Callable[[Array], Array], point: Array, index: int) -> Array:
    """Estimate the derivatives by one entry of the point."""
    size = abs(point[index])
    step = np.zeros_like(point)
    step[index] = _RELATIVE_STEP * size if size != 0 else _RELATIVE_STEP
    central = (values_at(point + step) - values_at(point - step)) / (2 * step[index])
    if not 0 < size < _SMALL_ENTRY:
        return central

    values = values_at(point)
    long_step = np.sign(step) * _RELATIVE_STEP * _SMALL_ENTRY
    test_step = _TEST_STEP_FACTOR * long_step
    forward = (values_at(point + long_step) - values) / long_step[index]
    test = (values_at(point + test_step) - values) / test_step[index]

    is_lost = np.abs(central * step[index]) <= _LOST_CHANGE * np.abs(values)
    tolerance = np.minimum(
        _LINEARITY_TOLERANCE * np.abs(forward), _DISAGREEMENT_TOLERANCE * np.abs(central - forward)
    )
    is_linear = (size < _TINY_ENTRY) & (np.abs(test - forward) < tolerance)
    return np.where(is_lost | is_linear, forward, central)
