"""Prove that an ellipsoid about a stable state of rest is invariant, and attracts.

Its points are centre + B W z with |z| ≤ 1, where B keeps the sums of states fixed and W comes from
a Lyapunov equation. Forms give dz/dt ∈ a + M z on the whole ball. If z'M z ≤ −λ |z|² for every
matrix in M, then d|z|/dt ≤ |a| − λ |z|. So |z| falls until it is |a|/λ, which is rounding error.
"""

import math
from dataclasses import dataclass, replace

import casadi as ca
import numpy as np
from flint import arb, arb_mat
from scipy.linalg import solve_continuous_lyapunov

from epgcontrol.numerics.interval.enclosures import enclose
from epgcontrol.numerics.interval.forms import ZERO, Form, Space, constant, enough_precision
from epgcontrol.support.aliases import Array
from epgcontrol.support.errors import NotApplicableError
from epgcontrol.symbolic.systems.compilation import Compiled
from epgcontrol.symbolic.systems.linear_blocks import balanced

# Half-widths, relative to the sizes of the states.
_FIRST, _NARROWEST, _WIDEST = 1e-6, 1e-12, 0.1
_MOST_TRIES, _LARGEST_CORE = 14, 0.3
# The share of the slowest decay that is proved.
_PROVED = 0.1


@dataclass(frozen=True, eq=False)
class Ellipsoid:
    """The states centre + basis · shape · z with |z| ≤ 1.

    Each of the `sums` is a range of states with its total; the last of the range follows from the
    others. The states that are `still` do not move. Once proved, |z| falls toward `core` at the
    rate `decay` or faster.
    """

    centre: Array
    sums: list[tuple[slice, float]]
    still: list[int]
    shape: Array
    decay: float = 0.0
    core: float = math.inf

    @property
    def free(self) -> list[int]:
        fixed = {*self.still, *(own.stop - 1 for own, _ in self.sums)}
        return [k for k in range(len(self.centre)) if k not in fixed]

    @property
    def basis(self) -> Array:
        basis = np.eye(len(self.centre))
        for own, _ in self.sums:
            basis[own.stop - 1, own] = -1
        return basis[:, self.free]

    def radius_of(self, state: Array) -> float:
        """|z|; infinite if the state has other sums, beyond rounding, or other still states."""
        moved, widths = state - self.centre, np.linalg.norm(self.basis @ self.shape, axis=1)
        if moved[self.still].any() or any(
            abs(moved[own].sum()) > 1e-12 + 1e-3 * widths[own].max() for own, _ in self.sums
        ):
            return math.inf
        return float(np.linalg.norm(np.linalg.solve(self.shape, moved[self.free])))

    def scaled(self, factor: float) -> "Ellipsoid":
        return replace(self, shape=self.shape * factor, core=self.core / factor)

    def forms_of(self, compiled: Compiled, function: ca.Function) -> tuple[Space, list[Form]]:
        """Enclose a function of the model's symbols."""
        centre = [arb(value) for value in self.centre.tolist()]
        for own, total in self.sums:
            centre[own.stop - 1] = total - sum(centre[own][:-1], ZERO)
        rows = (_exact(self.basis) * _exact(self.shape)).tolist()
        inputs = [constant(ZERO)] * compiled.system.ninputs
        values = [constant(arb(value)) for value in compiled.values.tolist()]
        room = 0
        while True:
            space = Space(len(self.shape), room)
            states = list(map(space.linear, centre, rows))
            forms = enclose(space, function, [constant(arb.nan())], states, inputs, values)
            if room or not (room := space.kinks):
                return space, forms

    @enough_precision()
    def highest(self, compiled: Compiled, signal: ca.Function) -> float:
        """A value that a function of the model's symbols does not exceed here."""
        return _above(self.forms_of(compiled, signal)[1][0].range)


@enough_precision()
def proved_ellipsoid(
    compiled: Compiled,
    centre: Array,
    sums: list[tuple[slice, float]],
    still: list[int],
    sizes: Array,
) -> Ellipsoid:
    """`sizes` are the states' own. Raise with the reason if there is no proof."""
    if compiled.model.numeric:
        raise NotApplicableError(
            "some of the loop's code is not traced, as its TracingWarning says"
        )
    free = (point := Ellipsoid(centre, sums, still, np.empty(0))).free
    point = replace(point, shape=np.diag(1e-30 * sizes[free]))
    space, rates = point.forms_of(compiled, compiled.model.rates)
    slopes = _middle(arb_mat([space.row(rates[k]) for k in free])) / (1e-30 * sizes[free, None])
    if not np.isfinite(slopes).all():
        raise NotApplicableError("the equations have no derivative at the equilibrium")
    even, units = balanced(slopes)
    if (decay := -np.linalg.eigvals(even).real.max()) <= 0:
        raise NotApplicableError("a mode of the linearization does not decay")
    shape = units[:, None] * _shape_for(even, decay)
    shape *= sizes[free, None] / np.linalg.norm(shape, axis=1).max()
    return _widest(compiled, replace(point, shape=shape))


def _shape_for(dynamics: Array, decay: float) -> Array:
    """Each motion is weighted by its speed, so that the fast ones do not draw it out."""
    shifted = dynamics + decay / 2 * np.eye(len(dynamics))
    _, speeds, directions = np.linalg.svd(shifted)
    matrix = solve_continuous_lyapunov(shifted.T, -(directions.T * speeds) @ directions)
    levels, axes = np.linalg.eigh((matrix + matrix.T) / 2)
    return axes / np.sqrt(np.abs(levels))


def _widest(compiled: Compiled, unit: Ellipsoid) -> Ellipsoid:
    """The doubt about the slopes grows about in proportion to the width."""
    width, passed, failed, proved = _FIRST, _NARROWEST, math.inf, None
    for _ in range(_MOST_TRIES):
        doubt, found = _attempt(compiled, unit.scaled(width))
        if found.core >= _LARGEST_CORE and (proved or found.core * width > 0.1 * _FIRST):
            doubt = math.inf if doubt < 1 else doubt  # That is a jump, and not rounding.
        if doubt < 1:
            proved, passed = (found if found.core < _LARGEST_CORE else None), width
        else:
            failed = width
        if 0.5 < doubt < 1 or passed == _WIDEST or failed < 2 * passed:
            break
        width = min(width * (0.8 / max(doubt, 1e-9) if doubt < math.inf else 1e-2), _WIDEST)
        if not passed < width < failed / 1.2:
            width = math.sqrt(passed * failed)
    if proved is None:
        raise NotApplicableError(
            "the equations jump or bend at the equilibrium, or rounding hides its slowest decay"
        )
    return proved


def _attempt(compiled: Compiled, trial: Ellipsoid) -> tuple[float, Ellipsoid]:
    """A measure of the doubt, which is below 1 only if the test is passed."""
    model, free, failure = compiled.model, trial.free, (math.inf, trial)
    if not all(margin.range > 0 for margin in trial.forms_of(compiled, model.margins)[1]):
        return failure
    space, rates = trial.forms_of(compiled, model.rates)
    if not all(rates[k].range.is_zero() for k in trial.still):
        return failure
    inverse = _exact(trial.shape).solve(_exact(np.eye(len(free))), nonstop=True)
    slopes = arb_mat([space.row(rates[k]) for k in free])
    middle = _middle(inverse) @ _middle(slopes)
    if not np.isfinite(middle).all():
        return failure
    levels, axes = np.linalg.eigh(-(middle + middle.T) / 2)
    if not levels[0] > 0:
        return failure
    # In these coordinates the quadratic form is nearly the identity, and Gershgorin's test sharp.
    decay, change = _PROVED * levels[0], _exact(axes / np.sqrt(levels - _PROVED * levels[0]))
    form = (change.transpose() * inverse) * slopes * change
    excess = (form + form.transpose()) / 2 + change.transpose() * change * arb(decay)
    doubt = _spectral_bound(excess + _exact(np.eye(len(free))))
    drift = inverse * arb_mat([[rates[k].centre] for k in free])
    core = _above(((drift.transpose() * drift)[0, 0].abs_upper().sqrt()) / decay)
    return doubt, replace(trial, decay=float(decay), core=core)


def _spectral_bound(matrix: arb_mat) -> float:
    """At least the size of any eigenvalue of any matrix in it."""
    sizes = np.reshape(
        [_above(abs(entry).abs_upper()) for entry in matrix.entries()], (matrix.nrows(), -1)
    )
    if not np.isfinite(sizes).all():
        return math.inf
    weights = np.abs(np.linalg.eigh(sizes + sizes.T)[1][:, -1]) + 1e-9
    sums = (_exact(sizes) * _exact(weights[:, None])).entries()
    return max(_above(total / weight) for total, weight in zip(sums, weights.tolist(), strict=True))


def _above(value: arb) -> float:
    return math.nextafter(float(value.upper()), math.inf) if value.is_finite() else math.inf


def _exact(matrix: Array) -> arb_mat:
    return arb_mat(*matrix.shape, matrix.ravel().tolist())


def _middle(matrix: arb_mat) -> Array:
    entries = [float(entry) if entry.is_finite() else math.nan for entry in matrix.entries()]
    return np.reshape(entries, (matrix.nrows(), -1))
