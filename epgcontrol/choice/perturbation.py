"""A choice function given by the user's own perturbation Q.

The shares solve ∇Q(z) = p + constant on the simplex. Newton's method runs on ln z, so that tiny
shares stay positive and accurate, and the implicit function theorem gives exact derivatives.
"""

from __future__ import annotations

import math

import casadi as ca
import cloudpickle
import numpy as np

from epgcontrol.choice.base import ChoiceFunction
from epgcontrol.support.aliases import Array, NumpyCode
from epgcontrol.support.errors import SolverError
from epgcontrol.support.text import show
from epgcontrol.symbolic.expressions.building import function, jacobian
from epgcontrol.symbolic.expressions.callbacks import PythonCallback
from epgcontrol.symbolic.expressions.evaluation import evaluate, thread_buffer
from epgcontrol.symbolic.tracing.signatures import takes_params
from epgcontrol.symbolic.tracing.user_code import UserFunction

# Second derivatives of a barrier overflow not far below this.
_SMALLEST_SHARE = 1e-90
_LONGEST_STEP = 12.0
_MAX_ITERATIONS = 600


class Perturbation(ChoiceFunction):
    """C(p) maximises z'p − mu Q(z) over the simplex.

    Q is traced and checked when the number of strategies is known: in `PBR`, in `optimal_design`,
    or at the first call.

    Parameters
    ----------
    Q : callable
        NumPy-style code from a 1-D array of shares to a number. It must be strictly convex on the
        simplex, with a slope that grows without limit toward the boundary.
    mu : float, optional
        The noise scale.

    Examples
    --------
    >>> import numpy as np
    >>> import epgcontrol as epg
    >>> epg.Perturbation(lambda z: z @ np.log(z))([1, 0]).round(3)
    array([0.731, 0.269])
    """

    accuracy = 1e-12
    costly, is_proven = True, False

    def __init__(self, Q: NumpyCode, mu: float = 1) -> None:
        super().__init__(mu)
        takes_params("Q", Q, 1)
        self._code = Q

    def _response(self, strategies: int) -> _BestResponse:
        self.refuse_many(strategies)
        return self.once(("response", strategies), lambda: _BestResponse(self._code, strategies))

    def shares_of(self, payoffs: ca.SX) -> ca.SX:
        return self._response(payoffs.numel()).node(payoffs)

    def potential_of(self, payoffs: ca.SX) -> ca.SX:
        shares = self.shares_of(payoffs)
        return ca.dot(shares, payoffs) - self._response(payoffs.numel()).value(shares)

    def perturbation_of(self, shares: ca.SX) -> ca.SX:
        value = self._response(shares.numel()).value
        inside, deeper = (value(ca.fmax(shares, _SMALLEST_SHARE**k)) for k in (1, 1.5))
        # A Q that still grows this close to the boundary, as a barrier does, is infinite on it.
        diverges = ca.logic_and(
            ca.mmin(shares) <= 0, deeper - inside > 1e-9 * ca.fabs(inside) + 1e-20
        )
        return ca.if_else(diverges, np.inf, inside)

    def __getstate__(self) -> dict[str, object]:
        return {**super().__getstate__(), "_code": cloudpickle.dumps(self._code)}

    def __setstate__(self, state: dict[str, bytes]) -> None:
        vars(self).update(state, _code=cloudpickle.loads(state["_code"]))

    def __repr__(self) -> str:
        return f"Perturbation({getattr(self._code, '__name__', 'Q')}, mu={self.mu:g})"


class _BestResponse:
    """Q for one number of strategies, and its maximiser as a node."""

    def __init__(self, code: NumpyCode, count: int) -> None:
        generator = np.random.default_rng(0)
        trials = np.vstack([generator.dirichlet(np.full(count, k), 128) for k in (5, 1, 0.3)])
        trials = np.maximum(trials, 1e-8)
        trials /= trials.sum(axis=1, keepdims=True)
        self.value = UserFunction("Q", code, [(z,) for z in trials[::32]], 1, must_trace=True)
        z = ca.SX.sym("z", count)
        gradient = jacobian(self.value(z), z).T
        # The Newton matrix, for a step in ln z and in the multiplier of Σz = 1.
        matrix = ca.blockcat(jacobian(gradient, z) @ ca.diag(z), ca.DM.ones(count), z.T, 0)
        self._terms = function("terms", [z], [self.value(z), gradient, matrix.T])
        self._check_admissible(trials)
        self._step, self._start = self._iteration(count), np.r_[np.full(count, 1 / count), 1]
        self.node = PythonCallback(self._solve, count, (count, 1), self._slopes)

    def _slopes(self, payoffs: ca.MX, shares: ca.MX) -> ca.MX:
        count = shares.numel()
        matrix = self._terms(shares)[2].T
        rows = ca.diag(1 / ca.sqrt(ca.sum2(matrix**2)))
        steps = ca.solve(rows @ matrix, ca.densify(rows[:, :count]), "lapacklu")
        return ca.diag(shares) @ steps[:count, :]

    def _iteration(self, count: int) -> ca.Function:
        """From the shares and a damping to the next of each, and how far the shares have moved."""
        z, damping, gaps = ca.SX.sym("z", count), ca.SX.sym("damping"), ca.SX.sym("p", count)
        value, gradient, matrix = self._terms(z)
        step = _newton_step(matrix.T, gaps - gradient, z)
        size, rounding = ca.norm_inf(step), 1e-14 * (1 + ca.fabs(value) - ca.dot(z, gaps))

        def moved_by(change: ca.SX) -> tuple[ca.SX, ca.SX]:
            weights = z * ca.exp(change - ca.mmax(change))
            shares = ca.fmax(weights / ca.sum1(weights), _SMALLEST_SHARE)
            return shares, ca.fmax(ca.dot(shares, gaps) - self.value(shares), -np.inf)

        # The whole step suits an entropy, and its logarithm suits a barrier.
        whole, after_whole = moved_by(ca.fmin(ca.fmax(step, -_LONGEST_STEP), _LONGEST_STEP))
        logarithm = ca.sign(step) * ca.log1p(ca.fabs(step))
        short, after_short = moved_by(
            ca.if_else(damping < 1, damping * step / ca.fmax(size, 1), logarithm)
        )
        is_near = size <= 1e-5
        rises = ca.logic_or(
            is_near, ca.fmax(after_whole, after_short) >= ca.dot(z, gaps) - value - rounding
        )
        is_whole = ca.logic_or(is_near, after_whole >= after_short - rounding)
        shares = ca.if_else(rises, ca.if_else(is_whole, whole, short), z)
        # Next to their floor, shares are cut off rather than solved for.
        change = ca.norm_inf(ca.if_else(ca.fmax(shares, z) > 1e-70, ca.log(shares / z), 0))
        is_done = ca.logic_all(ca.vertcat(rises, is_whole, change < 1e-8))
        state = ca.vertcat(shares, ca.if_else(rises, 1, damping / 2))
        return function("iteration", [ca.vertcat(z, damping), gaps], [state, is_done])

    def _solve(self, payoffs: Array) -> Array:
        gaps = payoffs - max(values := payoffs.tolist())
        if not math.isfinite(sum(values)):
            return gaps * np.nan
        buffered = thread_buffer(self._step)
        (state, given), (later, is_done) = buffered.inputs, buffered.outputs
        state[:], given[:] = self._start, gaps
        for _ in range(_MAX_ITERATIONS):
            buffered.run()
            if is_done[0]:
                return later[:-1]
            state[:] = later
        raise SolverError(
            f"found no best response to the payoffs {show(payoffs)} (in units of mu); "
            "check that Q is smooth and strictly convex."
        )

    def _check_admissible(self, trials: Array) -> None:
        count = trials.shape[1]
        matrices = evaluate(self._terms, trials)[2].reshape(-1, count + 1, count + 1)
        for shares, matrix in zip(trials, matrices, strict=True):
            if not _is_convex_on_simplex(matrix[:count, :count] / shares):
                raise ValueError(
                    f"Q is not admissible: it is not strictly convex at z = {show(shares)}. "
                    "If it is concave, as the entropy is, change its sign."
                )
        for index in range(count):
            near_edge = np.full((3, count), 1 / (count - 1))
            near_edge[:, index] = (1e-8, 1e-24, 1e-72)
            gradients = evaluate(self._terms, near_edge)[1]
            first, second = np.diff(gradients[:, index - 1] - gradients[:, index])
            if not second > 0.5 * first > 0:
                raise ValueError(
                    f"Q is not admissible: its slope stays finite as share {index} goes to zero, "
                    "so a strategy could empty. Add a term such as sum(z * log(z)), written in "
                    "all the shares."
                )


def _newton_step(matrix: ca.SX, surplus: ca.SX, shares: ca.SX) -> ca.SX:
    """The step in ln z, with the shares that press against their floor held there."""
    residual = surplus - ca.dot(shares, surplus)
    free = ca.vertcat(ca.logic_or(shares > _SMALLEST_SHARE, residual > 0), 1)
    block = ca.diag(free) @ matrix + ca.diag(1 - free)
    scales = ca.diag(1 / ca.sum2(ca.fabs(block)))
    return ca.solve(scales @ block, scales @ (free * ca.vertcat(residual, 0)))[:-1]


def _is_convex_on_simplex(hessian: Array) -> bool:
    diagonal = np.abs(np.diag(hessian))
    if not (np.isfinite(hessian).all() and diagonal.any()):
        return False
    # Scaled, since the curvatures near an edge differ by many decades.
    scales = np.maximum(diagonal, diagonal[diagonal > 0].min()) ** -0.5
    tangent = np.linalg.svd(scales[None])[2][1:] * scales
    return bool(np.linalg.eigvalsh(tangent @ hessian @ tangent.T)[0] > 1e-13)
