"""Simplify a sampled curve."""

import numpy as np

from epgcontrol.support.aliases import Array


def polyline_corners(points: Array, values: Array, tolerance: float) -> Array:
    """The fewest of increasing `points` between which rows of `values` are straight lines.

    The tolerance is a share of each column's largest size.
    """
    kept, allowed = [0, len(points) - 1], tolerance * np.abs(values).max(axis=0) + 1e-300
    pieces = [(0, len(points) - 1)]
    while pieces:
        first, last = pieces.pop()
        share = (points[first:last, None] - points[first]) / (points[last] - points[first])
        chord = values[first] + share * (values[last] - values[first])
        errors = (np.abs(values[first:last] - chord) / allowed).max(axis=1)
        if errors.max() > 1:
            kept.append(worst := first + int(errors.argmax()))
            pieces += [(first, worst), (worst, last)]
    return points[np.sort(kept)]
