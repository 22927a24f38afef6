"""Prove that an ellipsoid about a stable equilibrium is invariant, and attracts.

This is Lyapunov's method with a quadratic function, verified in interval arithmetic. The points of
the ellipsoid are  centre + B W z  with |z| ≤ 1, where the basis B keeps the sums of states fixed,
and the shape W comes from a Lyapunov equation.

Slope arithmetic (see `forms`) gives  dz/dt ∈ a + M z  on the whole ball, for an interval vector a
and an interval matrix M. If z'M z ≤ −λ |z|² for every matrix in M, then d|z|/dt ≤ |a| − λ |z|. So
|z| falls until it is |a|/λ. That radius is the *core*. Only rounding errors keep it from being 0.
"""

import math
from dataclasses import dataclass, replace

import casadi as ca
import numpy as np
from flint import arb, arb_mat
from scipy.linalg import solve_continuous_lyapunov

from epgcontrol.numerics.interval.enclosures import enclose
from epgcontrol.numerics.interval.forms import (
    UNKNOWN,
    ZERO,
    Form,
    Space,
    constant,
    enough_precision,
)
from epgcontrol.support.aliases import Array
from epgcontrol.support.errors import NotApplicableError
from epgcontrol.symbolic.systems.compiled import Compiled
from epgcontrol.symbolic.systems.linear_blocks import balanced

# A width is an ellipsoid's largest half-width, relative to the sizes of the states.
_FIRST_WIDTH = 1e-6
_NARROWEST_WIDTH = 1e-12
_WIDEST_WIDTH = 0.1
# On an ellipsoid this narrow, the slopes are the Jacobian at its centre.
_INFINITESIMAL_WIDTH = 1e-30
# The search for the widest ellipsoid tries at most this many widths.
_MOST_TRIES = 14
# The *uncertainty* measures how wide M is, and the test of invariance passes if it is below 1.
# The search aims at this value,
_TARGET_UNCERTAINTY = 0.8
# and is content with anything above this.
_ENOUGH_UNCERTAINTY = 0.5
# A width whose uncertainty is infinite is multiplied by this.
_RETREAT = 1e-2
# An extrapolated width stays this factor below any that failed.
_CLEARANCE = 1.2
# A proof counts only if the core is less than this share of the ellipsoid.
_LARGEST_CORE = 0.3
# A core that is wider than this is no rounding error.
_WIDEST_ROUNDING = 0.1 * _FIRST_WIDTH
# The rate λ that is proved, as a share of the slowest decay of |z| under the midpoint of M.
_PROVED_SHARE = 0.1
# The absolute and relative tolerances on a state's sums. The latter is a share of the half-width.
_SUM_ATOL = 1e-12
_SUM_RTOL = 1e-3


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
        """The states that are neither still, nor the last of a sum."""
        dependent = [summed.stop - 1 for summed, _ in self.sums]
        fixed = {*self.still, *dependent}
        return [index for index in range(len(self.centre)) if index not in fixed]

    @property
    def basis(self) -> Array:
        """A column for each free state: the move of that state which keeps the sums."""
        basis = np.eye(len(self.centre))
        for summed, _ in self.sums:
            basis[summed.stop - 1, summed] = -1
        return basis[:, self.free]

    def radius_of(self, state: Array) -> float:
        """Return |z| for a state; infinity if its still states or sums differ from the centre's."""
        offset = state - self.centre
        if offset[self.still].any():
            return math.inf
        half_widths = np.linalg.norm(self.basis @ self.shape, axis=1)
        for summed, _ in self.sums:
            if abs(offset[summed].sum()) > _SUM_ATOL + _SUM_RTOL * half_widths[summed].max():
                return math.inf
        return float(np.linalg.norm(np.linalg.solve(self.shape, offset[self.free])))

    def scaled(self, factor: float) -> "Ellipsoid":
        """Return the ellipsoid that is `factor` times as wide. Its core holds the same states."""
        return replace(self, shape=self.shape * factor, core=self.core / factor)

    def forms_of(self, compiled: Compiled, function: ca.Function) -> tuple[Space, list[Form]]:
        """Enclose a function of the model's symbols on this ellipsoid, with no input."""
        centre = [arb(value) for value in self.centre.tolist()]
        for summed, total in self.sums:
            centre[summed.stop - 1] = total - sum(centre[summed][:-1], ZERO)
        rows = (_as_intervals(self.basis) * _as_intervals(self.shape)).tolist()
        any_time = [constant(UNKNOWN)]
        inputs = [constant(ZERO)] * compiled.system.ninputs
        values = [constant(arb(value)) for value in compiled.values.tolist()]

        def enclose_in(space: Space) -> list[Form]:
            states = [space.linear(value, row) for value, row in zip(centre, rows, strict=True)]
            return enclose(space, function, any_time, states, inputs, values)

        space = Space(len(self.shape), kink_columns=0)
        forms = enclose_in(space)
        if space.kink_count:  # The first pass counted the kinks, and a second gives each a column.
            space = Space(len(self.shape), kink_columns=space.kink_count)
            forms = enclose_in(space)
        return space, forms

    @enough_precision()
    def highest(self, compiled: Compiled, signal: ca.Function) -> float:
        """Return a value that a function of the model's symbols does not exceed here."""
        _, forms = self.forms_of(compiled, signal)
        return _upper_bound(forms[0].range)


@enough_precision()
def proved_ellipsoid(
    compiled: Compiled,
    centre: Array,
    sums: list[tuple[slice, float]],
    still: list[int],
    sizes: Array,
) -> Ellipsoid:
    """Return a wide ellipsoid about the equilibrium `centre` that is proved invariant.

    `sums` and `still` are as in `Ellipsoid`, and `sizes` are the typical sizes of the states.
    Raise NotApplicableError, with the reason, if there is no proof.
    """
    if compiled.model.numeric:
        raise NotApplicableError(
            "some of the loop's code is not traced, as its TracingWarning says"
        )
    shapeless = Ellipsoid(centre, sums, still, shape=np.empty(0))
    free_sizes = sizes[shapeless.free]
    jacobian = _scaled_jacobian(compiled, shapeless, free_sizes)
    if not np.isfinite(jacobian).all():
        raise NotApplicableError("the equations have no derivative at the equilibrium")
    balanced_jacobian, units = balanced(jacobian)
    slowest_decay = -np.linalg.eigvals(balanced_jacobian).real.max()
    if slowest_decay <= 0:
        raise NotApplicableError("a mode of the linearization does not decay")
    shape = units[:, None] * _lyapunov_shape(balanced_jacobian, slowest_decay)
    shape *= free_sizes[:, None] / np.linalg.norm(shape, axis=1).max()
    return _widest_proved(compiled, replace(shapeless, shape=shape))


def _scaled_jacobian(compiled: Compiled, ellipsoid: Ellipsoid, free_sizes: Array) -> Array:
    """Return the Jacobian at the centre, for the free states in units of their sizes."""
    half_widths = _INFINITESIMAL_WIDTH * free_sizes
    tiny = replace(ellipsoid, shape=np.diag(half_widths))
    space, rates = tiny.forms_of(compiled, compiled.model.rates)
    slopes = arb_mat([space.slope_in_z(rates[index]) for index in tiny.free])
    return _midpoints(slopes) / half_widths[:, None]


def _lyapunov_shape(jacobian: Array, slowest_decay: float) -> Array:
    """Return the axes of a level set of a quadratic Lyapunov function, as columns.

    For the linearization, that function shows a decay at half the slowest rate. Each direction is
    weighted by its speed, so that the fast ones do not stretch the level set.
    """
    shifted = jacobian + slowest_decay / 2 * np.eye(len(jacobian))
    _, speeds, directions = np.linalg.svd(shifted)
    lyapunov_matrix = solve_continuous_lyapunov(shifted.T, -(directions.T * speeds) @ directions)
    eigenvalues, eigenvectors = np.linalg.eigh((lyapunov_matrix + lyapunov_matrix.T) / 2)
    return eigenvectors / np.sqrt(np.abs(eigenvalues))


def _widest_proved(compiled: Compiled, unit: Ellipsoid) -> Ellipsoid:
    """Return about the widest multiple of `unit`, whose width is 1, that passes the test."""
    width = _FIRST_WIDTH
    widest_passed = _NARROWEST_WIDTH
    narrowest_failed = math.inf
    proved = None
    for _ in range(_MOST_TRIES):
        uncertainty, trial = _test_invariance(compiled, unit.scaled(width))
        has_small_core = trial.core < _LARGEST_CORE
        # Rounding gives a core that a wider ellipsoid outgrows. Any other comes from a jump.
        may_be_rounding = proved is None and trial.core * width <= _WIDEST_ROUNDING
        if uncertainty < 1 and not has_small_core and not may_be_rounding:
            uncertainty = math.inf

        if uncertainty < 1:
            widest_passed = width
            proved = trial if has_small_core else None
        else:
            narrowest_failed = width
        is_near_limit = _ENOUGH_UNCERTAINTY < uncertainty < 1
        is_bracketed = narrowest_failed < 2 * widest_passed
        if is_near_limit or is_bracketed or widest_passed == _WIDEST_WIDTH:
            break
        width = _next_width(width, uncertainty, widest_passed, narrowest_failed)
    if proved is None:
        raise NotApplicableError(
            "the equations jump or bend at the equilibrium, or rounding hides its slowest decay"
        )
    return proved


def _next_width(
    width: float, uncertainty: float, widest_passed: float, narrowest_failed: float
) -> float:
    """Return the next width to try, given the `uncertainty` at the last `width`.

    It extrapolates, since the uncertainty grows about in proportion to the width. If that leaves
    the bracket or comes near its failed end, it bisects in logarithms instead.
    """
    factor = _RETREAT
    if uncertainty < math.inf:
        factor = _TARGET_UNCERTAINTY / max(uncertainty, 1e-9)
    extrapolated = min(width * factor, _WIDEST_WIDTH)
    if widest_passed < extrapolated < narrowest_failed / _CLEARANCE:
        return extrapolated
    return math.sqrt(widest_passed * narrowest_failed)


def _test_invariance(compiled: Compiled, trial: Ellipsoid) -> tuple[float, Ellipsoid]:
    """Return the uncertainty about the slopes, and the ellipsoid with its decay and its core.

    The decay and the core are proved only if the uncertainty is below 1.
    """
    failure = (math.inf, trial)
    _, guard_margins = trial.forms_of(compiled, compiled.model.margins)
    if not all(margin.range > 0 for margin in guard_margins):
        return failure
    space, rates = trial.forms_of(compiled, compiled.model.rates)
    if not all(rates[index].range.is_zero() for index in trial.still):
        return failure

    # In dz/dt ∈ a + M z, the matrix M is inverse_shape · slopes.
    free_rates = [rates[index] for index in trial.free]
    identity = _as_intervals(np.eye(len(free_rates)))
    inverse_shape = _as_intervals(trial.shape).solve(identity, nonstop=True)
    slopes = arb_mat([space.slope_in_z(rate) for rate in free_rates])
    midpoint = _midpoints(inverse_shape) @ _midpoints(slopes)
    if not np.isfinite(midpoint).all():
        return failure
    decay_rates, axes = np.linalg.eigh(-(midpoint + midpoint.T) / 2)
    if not decay_rates[0] > 0:
        return failure
    decay = _PROVED_SHARE * decay_rates[0]

    # The form z'M z + decay |z|² has to be negative. In these coordinates its matrix is nearly
    # minus the identity, so Gershgorin's test of the difference is sharp.
    change = _as_intervals(axes / np.sqrt(decay_rates - decay))
    changed = (change.transpose() * inverse_shape) * slopes * change
    form_matrix = (changed + changed.transpose()) / 2 + change.transpose() * change * arb(decay)
    uncertainty = _spectral_radius_bound(form_matrix + identity)

    drift = inverse_shape * arb_mat([[rate.centre] for rate in free_rates])
    drift_norm = (drift.transpose() * drift)[0, 0].abs_upper().sqrt()
    return uncertainty, replace(trial, decay=float(decay), core=_upper_bound(drift_norm / decay))


def _spectral_radius_bound(matrix: arb_mat) -> float:
    """Bound the size of every eigenvalue of every matrix in an interval matrix.

    The bound is the largest weighted row sum of the entries' sizes. It holds for any positive
    weights, and is sharpest for the leading eigenvector.
    """
    entry_sizes = [_upper_bound(abs(entry).abs_upper()) for entry in matrix.entries()]
    sizes = np.reshape(entry_sizes, (matrix.nrows(), -1))
    if not np.isfinite(sizes).all():
        return math.inf
    _, eigenvectors = np.linalg.eigh(sizes + sizes.T)
    weights = np.abs(eigenvectors[:, -1]) + 1e-9  # No weight may be zero.
    row_sums = (_as_intervals(sizes) * _as_intervals(weights[:, None])).entries()
    return max(
        _upper_bound(row_sum / weight)
        for row_sum, weight in zip(row_sums, weights.tolist(), strict=True)
    )


def _upper_bound(value: arb) -> float:
    """Return a float that is above the whole interval."""
    if not value.is_finite():
        return math.inf
    return math.nextafter(float(value.upper()), math.inf)


def _as_intervals(matrix: Array) -> arb_mat:
    """Return the same numbers, as intervals of no width."""
    return arb_mat(*matrix.shape, matrix.ravel().tolist())


def _midpoints(matrix: arb_mat) -> Array:
    """Return the midpoint of each entry, or NaN for one that is not finite."""
    entries = [float(entry) if entry.is_finite() else math.nan for entry in matrix.entries()]
    return np.reshape(entries, (matrix.nrows(), -1))
