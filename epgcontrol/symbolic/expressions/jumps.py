"""Find the points at which a function jumps, or nearly does. Samples and derivatives miss them."""

from collections.abc import Callable
from typing import NamedTuple

import casadi as ca
import numpy as np

from epgcontrol.support.aliases import Array
from epgcontrol.support.signals import deferred
from epgcontrol.symbolic.expressions.building import function
from epgcontrol.symbolic.expressions.evaluation import evaluate
from epgcontrol.symbolic.expressions.rounding import rounding_error_bound
from epgcontrol.symbolic.expressions.switches import Surfaces, read_operations, switches_of

# Between these relative steps a continuous function's change shrinks; a jump's does not.
_WIDE, _NARROW = 1e-8, 1e-11
_LINES, _STOPS = 24, 33
_STEEP = dict.fromkeys((ca.OP_TANH, ca.OP_ERF, ca.OP_ATAN, ca.OP_EXP, ca.OP_SQ), ca.vertcat)
_OFFSETS = np.r_[0, np.outer([1, -1], [1e-10, 1e-8, 1e-6, 1e-4]).ravel()]


class Jump(NamedTuple):
    """Where, and how large as a share of the values on its two sides."""

    point: Array
    share: float


class Region(NamedTuple):
    """A convex domain: rows of points in it, a test for rows, and sums that stay fixed."""

    points: Array
    contains: Callable[[Array], Array]
    conserved: Array


def points_near_fronts(expression: ca.SX, variables: ca.SX, region: Region) -> Array:
    """Points on and beside the places where the expression can bend, step steeply, or spike."""
    fronts = ca.vertcat(switches_of(expression), read_operations(expression, _STEEP))
    if fronts.is_empty():
        return region.points[:0]
    places, across, _ = Surfaces(fronts, variables, region.conserved).wander(
        region.points, 3, region.contains
    )
    points = np.vstack([places + offset * across for offset in _OFFSETS])
    return points[region.contains(points)]


def find_jump(expression: ca.SX, variables: ca.SX, region: Region, numeric: bool) -> Jump | None:
    """Look across every switch of the expression, and along lines if it calls `numeric` code."""
    whole = function("whole", [variables], [expression])
    found = [_along_lines(whole, region.points)] if numeric else []
    if not (switches := switches_of(expression)).is_empty():
        surfaces = Surfaces(switches, variables, region.conserved)
        found.append(surfaces.wander(region.points, 6, region.contains)[:2])
    if not found:
        return None
    places, across = map(np.concatenate, zip(*found, strict=True))
    inside = region.contains(places + _WIDE * across) & region.contains(places - _WIDE * across)
    places, across = places[inside], across[inside]
    wide, _, narrow, sizes = (
        values
        for step in (_WIDE, _NARROW)
        for values in _change(whole, places - step * across, places + step * across)
    )
    if not (jumps := narrow > np.maximum(wide / 2, 1e-12 * sizes)).any():
        return None
    rounding = rounding_error_bound(whole)
    errors = sum(evaluate(rounding, places + step * across)[0] for step in (-_NARROW, _NARROW))
    if not (jumps := jumps & (narrow > 100 * errors + numeric * 1e-7 * sizes)).any():
        return None
    shares = np.divide(narrow, sizes, out=np.zeros_like(sizes), where=jumps).max(axis=1)
    rows = np.flatnonzero(shares)
    # Of the jumps, show one among ordinary numbers.
    for row in rows[np.argsort(-np.abs(places[rows]).min(axis=1))]:
        deferred.out_of_range = False
        evaluate(whole, places[row])
        if not deferred.out_of_range:  # Numbers next to an underflow go in steps of their own.
            return Jump(places[row], float(shares[row]))
    return None


def _change(whole: ca.Function, before: Array, after: Array) -> tuple[Array, Array]:
    (first,), (second,) = evaluate(whole, before), evaluate(whole, after)
    with np.errstate(invalid="ignore"):
        return np.abs(second - first), np.abs(first) + np.abs(second)


def _along_lines(whole: ca.Function, points: Array) -> tuple[Array, Array]:
    """Close in on where each line between two points is least smooth."""
    starts, lines = points[:_LINES], points[_LINES : 2 * _LINES] - points[:_LINES]
    low, width, rows = np.zeros((len(starts), 1)), 1.0, np.arange(len(starts))
    while width > _NARROW / 100:
        stops = low + width * np.linspace(0, 1, _STOPS)
        (values,) = evaluate(
            whole,
            (starts[:, None] + stops[..., None] * lines[:, None]).reshape(-1, points.shape[1]),
        )
        with np.errstate(invalid="ignore"):
            roughness = np.abs(np.diff(values.reshape(len(starts), _STOPS, -1), 3, axis=1)).sum(
                axis=2
            )
        worst = np.where(np.isfinite(roughness), roughness, 0).argmax(axis=1)
        low, width = stops[rows, worst, None], width * 3 / (_STOPS - 1)
    return starts + low * lines, lines
