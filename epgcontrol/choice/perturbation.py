"""A choice function given by the user's own perturbation Q.

The shares solve ∇Q(z) = p + constant on the simplex. Newton's method runs on ln z, so that tiny
shares stay positive and accurate, and the implicit function theorem gives exact derivatives.
"""

from __future__ import annotations

import casadi as ca
import cloudpickle
import numpy as np

from epgcontrol.choice.base import ChoiceFunction
from epgcontrol.support.aliases import Array, NumpyCode
from epgcontrol.support.errors import SolverError
from epgcontrol.support.validation import show
from epgcontrol.symbolic.expressions.callbacks import Node
from epgcontrol.symbolic.expressions.evaluation import Buffered, evaluate, function, jacobian
from epgcontrol.symbolic.tracing.user_code import UserFunction, takes_params

# Second derivatives of a barrier overflow not far below this.
_SMALLEST_SHARE = 1e-90
_LONGEST_STEP = 12.0
_MAX_ITERATIONS = 300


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
        self.node = Node(self._solve, count, (count, 1), self._slopes)

    def _slopes(self, payoffs: ca.MX, shares: ca.MX) -> ca.MX:
        count = shares.numel()
        matrix = self._terms(shares)[2].T
        rows = ca.diag(1 / ca.sqrt(ca.sum2(matrix**2)))
        steps = ca.solve(rows @ matrix, ca.densify(rows[:, :count]), "lapacklu")
        return ca.diag(shares) @ steps[:count, :]

    def _solve(self, payoffs: Array) -> Array:
        count, gaps = len(payoffs), payoffs - payoffs.max()
        if not np.isfinite(gaps).all():
            return gaps * np.nan
        terms = Buffered(self._terms)
        (shares,), (value, gradient, matrix) = terms.inputs, terms.outputs

        def objective_at(logs: Array) -> float:
            weights = np.exp(logs - logs.max())
            shares[:] = np.maximum(weights / weights.sum(), _SMALLEST_SHARE)
            terms.run()
            return float(np.nan_to_num(shares @ gaps - value[0], nan=-np.inf))

        objective = objective_at(np.zeros(count))
        for _ in range(_MAX_ITERATIONS):
            step = _newton_step(matrix.reshape(count + 1, -1), gaps - gradient, shares)
            logs, rounding = np.log(shares), 1e-14 * (1 + abs(value[0]) - shares @ gaps)
            if np.abs(step).max() > 1e-5:
                # The whole step suits an entropy, and its logarithm suits a barrier.
                short, along = (
                    np.sign(step) * np.log1p(np.abs(step)),
                    step / max(1, np.abs(step).max()),
                )
                step = step.clip(-_LONGEST_STEP, _LONGEST_STEP)
                for halving in range(1, 50):
                    if (after_short := objective_at(logs + short)) >= objective - rounding:
                        break
                    short = along / 2**halving
                if objective_at(logs + step) < after_short - rounding:
                    objective = objective_at(logs + short)
                    continue
            objective = objective_at(logs + step)
            # Next to their floor, shares are cut off rather than solved for.
            if np.abs(np.log(shares) - logs)[np.maximum(shares, np.exp(logs)) > 1e-70].max() < 1e-8:
                return shares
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


def _newton_step(matrix: Array, surplus: Array, shares: Array) -> Array:
    """The step in ln z, with the shares that press against their floor held there."""
    residual = np.r_[surplus - surplus[shares.argmax()], 0]
    free = np.r_[(shares > _SMALLEST_SHARE) | (residual[:-1] > 0), True]
    block = matrix[free][:, free]
    scales = np.abs(block).max(axis=1)
    step = np.zeros(len(residual))
    step[free] = np.linalg.solve(block / scales[:, None], residual[free] / scales)
    return step[:-1]


def _is_convex_on_simplex(hessian: Array) -> bool:
    diagonal = np.abs(np.diag(hessian))
    if not (np.isfinite(hessian).all() and diagonal.any()):
        return False
    # Scaled, since the curvatures near an edge differ by many decades.
    scales = np.maximum(diagonal, diagonal[diagonal > 0].min()) ** -0.5
    tangent = np.linalg.svd(scales[None])[2][1:] * scales
    return bool(np.linalg.eigvalsh(tangent @ hessian @ tangent.T)[0] > 1e-13)
