"""Solve a nonlinear program with IPOPT, the interior-point solver that comes with CasADi.

This is the one way in which the package calls it. Left to itself, IPOPT prints, and it returns
normally both when it fails and after Ctrl-C. Here it is silent, and both of those raise.
"""

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from epgcontrol.support.aliases import Array, Options
from epgcontrol.support.errors import SolverError
from epgcontrol.support.signals import deferred, raise_deferred, relayed_signals

_QUIET_OPTIONS = {"print_time": False, "show_eval_warnings": False, "error_on_fail": False}
_IPOPT_OPTIONS = {
    "print_level": 0,
    "sb": "yes",  # Suppresses the banner.
    "bound_relax_factor": 0.0,  # Otherwise it oversteps bounds by 1e-8.
    "tol": 1e-10,
    "max_iter": 500,
}


class _StopOnInterrupt(ca.Callback):
    """Asks IPOPT to stop, at the end of an iteration, once an exception is waiting."""

    def __init__(self) -> None:
        super().__init__()
        self.construct("stop_on_interrupt", {})

    def get_n_in(self) -> int:
        return ca.nlpsol_n_out()

    def get_sparsity_in(self, index: int) -> ca.Sparsity:
        return ca.Sparsity(0, 0)

    def eval(self, arguments: list[ca.DM]) -> list[int]:
        return [int(deferred.error is not None)]


class Program:
    """Minimise `objective` over `variables`, with bounds on them and on `constraints`.

    `purpose` names the task in the message of a failure, and `options` are IPOPT's own. One
    instance serves one thread.
    """

    def __init__(
        self,
        purpose: str,
        variables: ca.SX,
        objective: ca.SX,
        constraints: ca.SX,
        options: Options | None = None,
    ) -> None:
        self._purpose = purpose
        # CasADi does not keep a callback alive.
        self._stopper = _StopOnInterrupt()
        problem = {"x": variables, "f": ca.densify(objective), "g": ca.densify(constraints)}
        settings = {
            **_QUIET_OPTIONS,
            "ipopt": {**_IPOPT_OPTIONS, **(options or {})},
            "iteration_callback": self._stopper,
            "calc_lam_p": False,
        }
        with relayed_signals(holding=True):
            self._solver = ca.nlpsol("program", "ipopt", problem, settings)

    def solve(
        self,
        start: ArrayLike,
        bounds: tuple[ArrayLike, ArrayLike],
        limits: tuple[ArrayLike, ArrayLike],
    ) -> Array:
        """Return a local minimiser, or raise SolverError.

        `bounds` are the lower and upper bounds of the variables, and `limits` those of the
        constraints.
        """
        with relayed_signals(holding=True):
            result = self._solver(
                x0=start, lbx=bounds[0], ubx=bounds[1], lbg=limits[0], ubg=limits[1]
            )
        raise_deferred()
        statistics = self._solver.stats()
        solution = np.array(result["x"].full()).ravel()
        if not statistics["success"] or not np.isfinite(solution).all():
            status = statistics["return_status"].replace("_", " ").lower()
            raise SolverError(
                f"{self._purpose} failed: the optimiser gave up after "
                f"{statistics['iter_count']} iterations ({status})."
            )
        return solution
