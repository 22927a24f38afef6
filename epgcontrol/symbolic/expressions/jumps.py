"""Search for points at which a function jumps, or nearly does. Samples and derivatives miss them.

The candidates are points on the expression's switching surfaces (see `switches`). Code that could
not be traced shows no switches, so there they are the roughest points on some straight lines. At a
candidate, the function's change over a wide step is compared with that over a narrow one: it
shrinks with the step if the function is continuous, and does not at a jump.
"""

from collections.abc import Callable
from typing import NamedTuple

import casadi as ca
import numpy as np

from epgcontrol.support.aliases import Array
from epgcontrol.symbolic.expressions.building import function
from epgcontrol.symbolic.expressions.callbacks import range_errors
from epgcontrol.symbolic.expressions.evaluation import evaluate
from epgcontrol.symbolic.expressions.graph import extract
from epgcontrol.symbolic.expressions.rounding import rounding_error_bound
from epgcontrol.symbolic.expressions.surfaces import SurfacePoints, SwitchingSurfaces
from epgcontrol.symbolic.expressions.switches import FRONTS, switches_of

# The two steps to either side of a candidate, relative to its size.
_WIDE_STEP = 1e-8
_NARROW_STEP = 1e-11
# A change below this share of the values is not looked into.
_NEGLIGIBLE_JUMP = 1e-12
# A jump must be this many times the bound on the rounding error.
_ROUNDING_SAFETY_FACTOR = 100
# That bound does not see into untraced code, whose results may be off by this share.
_NUMERIC_CODE_ERROR = 1e-7
# How many surfaces each point visits; see `SwitchingSurfaces.explore`.
_ROUNDS_FOR_JUMPS = 6
_ROUNDS_FOR_FRONTS = 3
# The search along lines: how many, and how many samples on each in one pass.
_LINE_COUNT = 24
_SAMPLES_PER_LINE = 33
# Its measure of roughness is a difference of this order, which spans as many cells.
_DIFFERENCE_ORDER = 3

# The width of a front is unknown, so points are put at all these relative distances from it.
_DISTANCES_FROM_FRONT = (0.0, 1e-10, 1e-8, 1e-6, 1e-4, -1e-10, -1e-8, -1e-6, -1e-4)


class Jump(NamedTuple):
    """The `point` at which a function jumps, and the jump as a `share` of the values beside it."""

    point: Array
    share: float


class Region(NamedTuple):
    """A convex domain to search.

    `points` are rows in it, and `contains` says of each row of its argument whether that is in it.
    Each row of `conserved` is 1 at entries whose sum is the same throughout the domain.
    """

    points: Array
    contains: Callable[[Array], Array]
    conserved: Array


def points_near_fronts(expression: ca.SX, variables: ca.SX, region: Region) -> Array:
    """Return rows of points on and beside the places where an expression bends, steps or spikes."""
    fronts = ca.vertcat(switches_of(expression), extract(expression, FRONTS))
    if fronts.is_empty():
        return region.points[:0]
    surfaces = SwitchingSurfaces(fronts, variables, region.conserved)
    on_fronts = surfaces.explore(region.points, _ROUNDS_FOR_FRONTS, region.contains)
    points = np.vstack([on_fronts.moved_across(distance) for distance in _DISTANCES_FROM_FRONT])
    return points[region.contains(points)]


def find_jump(expression: ca.SX, variables: ca.SX, region: Region, numeric: bool) -> Jump | None:
    """Search a region for a jump of the expression, and return None if none is found.

    `numeric` says that the expression calls code that was not traced.
    """
    compiled = function("whole", [variables], [expression])
    batches = []
    if numeric:
        batches.append(_roughest_on_lines(compiled, region.points))
    switches = switches_of(expression)
    if not switches.is_empty():
        surfaces = SwitchingSurfaces(switches, variables, region.conserved)
        batches.append(surfaces.explore(region.points, _ROUNDS_FOR_JUMPS, region.contains))
    if not batches:
        return None
    candidates = SurfacePoints.joined(batches)
    is_inside_ahead = region.contains(candidates.moved_across(_WIDE_STEP))
    is_inside_behind = region.contains(candidates.moved_across(-_WIDE_STEP))
    candidates = candidates.selected(is_inside_ahead & is_inside_behind)
    return _jump_to_report(compiled, candidates.points, _jump_shares(compiled, candidates, numeric))


def _jump_shares(compiled: ca.Function, candidates: SurfacePoints, numeric: bool) -> Array:
    """Return each candidate's largest jump, as a share of the values beside it; 0 if none."""
    wide_changes, _ = _changes_across(compiled, candidates, _WIDE_STEP)
    changes, sizes = _changes_across(compiled, candidates, _NARROW_STEP)
    is_jump = changes > np.maximum(wide_changes / 2, _NEGLIGIBLE_JUMP * sizes)
    if not is_jump.any():
        return np.zeros(len(candidates.points))
    error_bound = rounding_error_bound(compiled)
    error_behind, _ = evaluate(error_bound, candidates.moved_across(-_NARROW_STEP))
    error_ahead, _ = evaluate(error_bound, candidates.moved_across(_NARROW_STEP))
    noise = _ROUNDING_SAFETY_FACTOR * (error_behind + error_ahead)
    if numeric:
        noise = noise + _NUMERIC_CODE_ERROR * sizes
    is_jump &= changes > noise
    return np.divide(changes, sizes, out=np.zeros_like(sizes), where=is_jump).max(axis=1)


def _changes_across(
    compiled: ca.Function, candidates: SurfacePoints, step: float
) -> tuple[Array, Array]:
    """Return |b − a| and |a| + |b|, for the values a and b at `step` to either side."""
    (behind,) = evaluate(compiled, candidates.moved_across(-step))
    (ahead,) = evaluate(compiled, candidates.moved_across(step))
    with np.errstate(invalid="ignore"):
        return np.abs(ahead - behind), np.abs(behind) + np.abs(ahead)


def _jump_to_report(compiled: ca.Function, points: Array, shares: Array) -> Jump | None:
    """Choose the jump to report: the one at the point whose smallest entry is largest."""
    rows = np.flatnonzero(shares)
    smallest_entries = np.abs(points[rows]).min(axis=1)
    for row in rows[np.argsort(-smallest_entries)]:
        range_errors.occurred = False
        evaluate(compiled, points[row])
        # Near an underflow, floating-point numbers are coarse, and their steps look like jumps.
        if not range_errors.occurred:
            return Jump(points[row], float(shares[row]))
    return None


def _roughest_on_lines(compiled: ca.Function, points: Array) -> SurfacePoints:
    """Join pairs of points by lines, and close in on where the function is least smooth on each."""
    starts = points[:_LINE_COUNT]
    directions = points[_LINE_COUNT : 2 * _LINE_COUNT] - starts
    lines = np.arange(len(starts))
    # The part of each line that is still searched, as shares of its length.
    lower_ends = np.zeros((len(starts), 1))
    width = 1.0
    while width > _NARROW_STEP / 100:
        positions = lower_ends + width * np.linspace(0, 1, _SAMPLES_PER_LINE)
        samples = starts[:, None] + positions[..., None] * directions[:, None]
        (values,) = evaluate(compiled, samples.reshape(-1, points.shape[1]))
        values = values.reshape(len(starts), _SAMPLES_PER_LINE, -1)
        with np.errstate(invalid="ignore"):
            roughness = np.abs(np.diff(values, _DIFFERENCE_ORDER, axis=1)).sum(axis=2)
        roughest = np.where(np.isfinite(roughness), roughness, 0).argmax(axis=1)
        lower_ends = positions[lines, roughest, None]
        width = width * _DIFFERENCE_ORDER / (_SAMPLES_PER_LINE - 1)
    return SurfacePoints(points=starts + lower_ends * directions, across=directions)
