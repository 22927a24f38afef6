"""Thin out the samples of a curve, by the Ramer–Douglas–Peucker algorithm.

Errors are measured vertically, and in several curves at once. Neither NumPy nor SciPy offers it.
"""

import numpy as np

from epgcontrol.support.aliases import Array

# This keeps a column of zeros from dividing by zero.
_MIN_ALLOWED_ERROR = 1e-300


def polyline_corners(points: Array, values: Array, tolerance: float) -> Array:
    """Return a few of the increasing `points`, between which the `values` are nearly linear.

    `values` has a row for each point, and a column for each curve. The `tolerance` is a share of
    each column's largest size.
    """
    allowed_errors = tolerance * np.abs(values).max(axis=0) + _MIN_ALLOWED_ERROR
    corners = [0, len(points) - 1]
    segments = [(0, len(points) - 1)]
    while segments:
        first, last = segments.pop()
        fractions = (points[first:last, None] - points[first]) / (points[last] - points[first])
        chord = values[first] + fractions * (values[last] - values[first])
        relative_errors = (np.abs(values[first:last] - chord) / allowed_errors).max(axis=1)
        if relative_errors.max() > 1:
            worst = first + int(relative_errors.argmax())
            corners.append(worst)
            segments += [(first, worst), (worst, last)]
    return points[np.sort(corners)]
