"""The shares z that maximise z'p − Q(z) over the simplex, for a user's perturbation Q.

They solve the optimality (KKT) conditions ∇Q(z) + λ = p and Σz = 1, where λ is a multiplier. A
damped Newton's method runs on ln z, so that tiny shares stay positive and accurate, and the
implicit function theorem gives exact derivatives.

A simulation solves this at every evaluation of its rates. So one whole iteration, with its line
search, is a single compiled function, and neither SciPy nor `DampedNewton` is used: they would
return to Python for each step and each trial.
"""

import math
from typing import NamedTuple

import casadi as ca
import numpy as np

from epgcontrol.support.aliases import Array, NumpyCode
from epgcontrol.support.errors import SolverError
from epgcontrol.support.text import show
from epgcontrol.symbolic.expressions.building import function, jacobian
from epgcontrol.symbolic.expressions.callbacks import PythonCallback
from epgcontrol.symbolic.expressions.evaluation import evaluate, thread_buffer
from epgcontrol.symbolic.tracing.user_code import UserFunction

# No share goes below this. Second derivatives of a barrier overflow not far beneath it.
SMALLEST_SHARE = 1e-90

_MAX_ITERATIONS = 600
# No ln z changes by more than this in a full step.
_LONGEST_STEP = 12.0
# A step this short is taken without asking that the objective rises, which rounding would hide.
_SHORT_STEP = 1e-5
# The rounding error of the objective, as a fraction of the size of its terms.
_OBJECTIVE_ROUNDING = 1e-14
# The iteration has converged when a full step changes no ln z by this much.
_STEP_TOLERANCE = 1e-8
# Shares below this are left out of that test: next to their floor they are cut off, not solved for.
_SMALLEST_TESTED_SHARE = 1e-70

# Q is tested at random shares, from Dirichlet distributions that go from central to near the edges.
_TRIAL_CONCENTRATIONS = (5, 1, 0.3)
_TRIALS_PER_CONCENTRATION = 128
_SMALLEST_TRIAL_SHARE = 1e-8
# Its trace is compared with plain calls at one in this many of those shares.
_TRACING_STRIDE = 32
# Its Hessian, scaled to a unit diagonal, must have no eigenvalue below this along the simplex.
_LEAST_CURVATURE = 1e-13
# Its gradient must keep growing as one share goes through these sizes.
_VANISHING_SHARES = (1e-8, 1e-24, 1e-72)


class BestResponse:
    """A user's Q for one number of strategies, checked to be admissible, and its maximiser.

    Attributes
    ----------
    perturbation
        Q, which can be called on an expression for the shares.
    shares
        The maximiser, which can be called on an expression for the payoffs.
    """

    def __init__(self, code: NumpyCode, count: int) -> None:
        trial_shares = _trial_shares(count)
        tracing_points = [(z,) for z in trial_shares[::_TRACING_STRIDE]]
        self.perturbation = UserFunction("Q", code, tracing_points, 1, must_trace=True)
        self._derivatives = _derivatives_function(self.perturbation, count)
        _require_strictly_convex(self._derivatives, trial_shares)
        _require_steep_at_boundary(self._derivatives, count)
        self._iteration = _iteration_function(self.perturbation, self._derivatives, count)
        # Even shares, and no damping.
        self._first_iterate = np.append(np.full(count, 1 / count), 1)
        self.shares = PythonCallback(self._solve, count, (count, 1), self._share_jacobian)

    def _solve(self, payoffs: Array) -> Array:
        """Return the best response to `payoffs`, or NaN if they are not finite."""
        # On a few entries, Python's max and sum are faster than NumPy's.
        entries = payoffs.tolist()
        gaps = payoffs - max(entries)
        if not math.isfinite(sum(entries)):
            return gaps * np.nan
        iteration = thread_buffer(self._iteration)
        iterate, gaps_input = iteration.inputs
        next_iterate, has_converged = iteration.outputs
        iterate[:] = self._first_iterate
        gaps_input[:] = gaps
        for _ in range(_MAX_ITERATIONS):
            iteration.run()
            if has_converged[0]:
                return next_iterate[:-1]  # The last entry is the damping.
            iterate[:] = next_iterate
        raise SolverError(
            f"found no best response to the payoffs {show(payoffs)} (in units of mu); "
            "check that Q is smooth and strictly convex."
        )

    def _share_jacobian(self, payoffs: ca.MX, shares: ca.MX) -> ca.MX:
        """Return ∂z/∂p at the solution `shares`, by the implicit function theorem."""
        count = shares.numel()
        _, _, transposed_kkt_matrix = self._derivatives(shares)
        kkt_matrix = transposed_kkt_matrix.T
        row_scaling = ca.diag(1 / ca.sqrt(ca.sum2(kkt_matrix**2)))
        right_sides = ca.densify(row_scaling[:, :count])
        of_logs_and_multiplier = ca.solve(row_scaling @ kkt_matrix, right_sides, "lapacklu")
        return ca.diag(shares) @ of_logs_and_multiplier[:count, :]


def _derivatives_function(perturbation: UserFunction, count: int) -> ca.Function:
    """Return the function from the shares z to Q, its gradient, and the transposed KKT matrix.

    The KKT matrix is the Jacobian of the optimality conditions by ln z and by the multiplier. It
    is transposed, so that its entries come out row by row.
    """
    z = ca.SX.sym("z", count)
    gradient = jacobian(perturbation(z), z).T
    hessian = jacobian(gradient, z)
    kkt_matrix = ca.blockcat(hessian @ ca.diag(z), ca.DM.ones(count), z.T, 0)
    return function("derivatives", [z], [perturbation(z), gradient, kkt_matrix.T])


class _Trial(NamedTuple):
    """Shares after a step, and their objective z'p − Q(z)."""

    shares: ca.SX
    objective: ca.SX


def _iteration_function(
    perturbation: UserFunction, derivatives: ca.Function, count: int
) -> ca.Function:
    """Return one iteration, from an iterate and the payoff gaps to the next and a convergence flag.

    An iterate is the shares followed by a damping factor. A full and a cautious step are tried, and
    the better is taken. If both lower the objective, the shares stay and the damping is halved.
    """
    z = ca.SX.sym("z", count)
    damping = ca.SX.sym("damping")
    gaps = ca.SX.sym("p", count)
    value, gradient, transposed_kkt_matrix = derivatives(z)
    objective = ca.dot(z, gaps) - value
    # No gap is positive, so subtracting z'p adds its size.
    rounding = _OBJECTIVE_ROUNDING * (1 + ca.fabs(value) - ca.dot(z, gaps))

    step = _newton_step(transposed_kkt_matrix.T, gaps - gradient, z)
    capped_step = ca.fmin(ca.fmax(step, -_LONGEST_STEP), _LONGEST_STEP)
    full = _trial_after(capped_step, z, gaps, perturbation)
    cautious = _trial_after(_cautious_step(step, damping), z, gaps, perturbation)

    is_short = ca.norm_inf(step) <= _SHORT_STEP
    best_objective = ca.fmax(full.objective, cautious.objective)
    is_accepted = ca.logic_or(is_short, best_objective >= objective - rounding)
    takes_full = ca.logic_or(is_short, full.objective >= cautious.objective - rounding)
    next_z = ca.if_else(is_accepted, ca.if_else(takes_full, full.shares, cautious.shares), z)
    next_damping = ca.if_else(is_accepted, 1, damping / 2)

    is_tested = ca.fmax(next_z, z) > _SMALLEST_TESTED_SHARE
    change = ca.norm_inf(ca.if_else(is_tested, ca.log(next_z / z), 0))
    has_converged = ca.logic_all(ca.vertcat(is_accepted, takes_full, change < _STEP_TOLERANCE))
    return function(
        "iteration",
        [ca.vertcat(z, damping), gaps],
        [ca.vertcat(next_z, next_damping), has_converged],
    )


def _newton_step(kkt_matrix: ca.SX, objective_gradient: ca.SX, shares: ca.SX) -> ca.SX:
    """Return the step in ln z, with the shares that press against their floor held there."""
    residual = objective_gradient - ca.dot(shares, objective_gradient)
    # The last unknown, the multiplier, is always free.
    is_free = ca.vertcat(ca.logic_or(shares > SMALLEST_SHARE, residual > 0), 1)
    # The equation of a share that is held becomes: its step is zero.
    matrix = ca.diag(is_free) @ kkt_matrix + ca.diag(1 - is_free)
    right_side = is_free * ca.vertcat(residual, 0)
    row_scaling = ca.diag(1 / ca.sum2(ca.fabs(matrix)))
    return ca.solve(row_scaling @ matrix, row_scaling @ right_side)[:-1]


def _cautious_step(step: ca.SX, damping: ca.SX) -> ca.SX:
    """Return the alternative to Newton's full `step`.

    The full step suits an entropy, and its logarithm suits a barrier. Once both have failed, the
    alternative is the full step cut to a length of at most `damping`.
    """
    logarithmic = ca.sign(step) * ca.log1p(ca.fabs(step))
    damped = damping * step / ca.fmax(ca.norm_inf(step), 1)
    return ca.if_else(damping < 1, damped, logarithmic)


def _trial_after(step: ca.SX, shares: ca.SX, gaps: ca.SX, perturbation: UserFunction) -> _Trial:
    """Add `step` to the logarithms of the shares, and return to the simplex."""
    weights = shares * ca.exp(step - ca.mmax(step))
    moved = ca.fmax(weights / ca.sum1(weights), SMALLEST_SHARE)
    objective = ca.dot(moved, gaps) - perturbation(moved)
    # fmax turns a NaN into minus infinity, so that such a trial loses every comparison.
    return _Trial(moved, ca.fmax(objective, -np.inf))


def _trial_shares(count: int) -> Array:
    generator = np.random.default_rng(0)
    draws = [
        generator.dirichlet(np.full(count, concentration), _TRIALS_PER_CONCENTRATION)
        for concentration in _TRIAL_CONCENTRATIONS
    ]
    shares = np.maximum(np.vstack(draws), _SMALLEST_TRIAL_SHARE)
    return shares / shares.sum(axis=1, keepdims=True)


def _require_strictly_convex(derivatives: ca.Function, trial_shares: Array) -> None:
    count = trial_shares.shape[1]
    _, _, entries = evaluate(derivatives, trial_shares)
    kkt_matrices = entries.reshape(-1, count + 1, count + 1)
    for shares, kkt_matrix in zip(trial_shares, kkt_matrices, strict=True):
        hessian = kkt_matrix[:count, :count] / shares
        if not _is_positive_definite_on_simplex(hessian):
            raise ValueError(
                f"Q is not admissible: it is not strictly convex at z = {show(shares)}. "
                "If it is concave, as the entropy is, change its sign."
            )


def _is_positive_definite_on_simplex(hessian: Array) -> bool:
    """Return whether the curvature is positive in every direction whose entries sum to zero."""
    diagonal = np.abs(np.diag(hessian))
    if not (np.isfinite(hessian).all() and diagonal.any()):
        return False
    # The directions are scaled, since the curvatures near an edge differ by many decades.
    scales = np.maximum(diagonal, diagonal[diagonal > 0].min()) ** -0.5
    orthogonal_to_scales = np.linalg.svd(scales[None]).Vh[1:]
    directions = orthogonal_to_scales * scales
    return bool(np.linalg.eigvalsh(directions @ hessian @ directions.T)[0] > _LEAST_CURVATURE)


def _require_steep_at_boundary(derivatives: ca.Function, count: int) -> None:
    """Raise unless the gradient of Q grows without limit as any one share vanishes."""
    for index in range(count):
        near_edge = np.full((len(_VANISHING_SHARES), count), 1 / (count - 1))
        near_edge[:, index] = _VANISHING_SHARES
        _, gradients, _ = evaluate(derivatives, near_edge)
        # How fast Q rises as agents leave this strategy for another.
        outward_derivatives = gradients[:, index - 1] - gradients[:, index]
        first_rise, second_rise = np.diff(outward_derivatives)
        # If this derivative had a finite limit, its second rise would be far below its first.
        if not second_rise > 0.5 * first_rise > 0:
            raise ValueError(
                f"Q is not admissible: its slope stays finite as share {index} goes to zero, "
                "so a strategy could empty. Add a term such as sum(z * log(z)), written in "
                "all the shares."
            )
