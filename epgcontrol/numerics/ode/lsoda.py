"""Call LSODA quietly, and safely inside or around another call of it.

LSODA switches between Adams and BDF methods as a problem turns stiff (Petzold, SIAM J. Sci. Stat.
Comput. 4, 1983). We reach it through SciPy's `odeint`, with the rates in a CasADi buffer. On the
paper's Example 2 that was measured at 1.6 ms, against 4.4 ms at a like accuracy for CasADi's own
CVODES, which also turns Ctrl-C into a RuntimeError.

`odeint` needs a wrapper for two reasons. It only warns when it fails. And SciPy keeps LSODA's state
in one place for each thread, so a nested call spoils the outer one. Where that can happen the
solver gets a thread of its own, and the rates are still computed in the caller's.
"""

import inspect
import math
import threading
from collections.abc import Callable
from functools import partial
from queue import SimpleQueue
from typing import NamedTuple

import numpy as np
from scipy.integrate import ODEintWarning, ode, odeint

from epgcontrol.support.aliases import Array
from epgcontrol.support.quiet import ignore_warnings

# A function of a point and the time, which returns the rates or their Jacobian.
Callback = Callable[[Array, float], Array]

# A first step shorter than this share of the time is lost in rounding, and LSODA cannot take it.
_TIME_RESOLUTION = 1e-14
# No limit, in effect. The callback for the rates limits the work.
_MAX_STEPS = 2**30
# The source files of SciPy's two ways into LSODA.
_LSODA_CALLERS = {inspect.unwrap(entry).__code__.co_filename for entry in (odeint, ode.integrate)}


class Stalled(Exception):
    """The solver failed, or tried a point at which the equations do not hold."""


class InitialValueProblem(NamedTuple):
    """What a solver is given. It starts from `start`, and reports the point at each of `times`.

    Without a `jacobian`, the solver takes finite differences of the rates.
    """

    rates: Callback
    jacobian: Callback | None
    start: Array
    times: Array
    rtol: Array
    atol: Array
    max_step: float


def solve_by_lsoda(problem: InitialValueProblem) -> Array:
    """Return the point at each time, in rows. Raise `Stalled` where `odeint` would warn."""
    times = problem.times
    resolution = _TIME_RESOLUTION * abs(times[0])
    if times[1] - times[0] < resolution:
        # Times that are too near the first to step to are reported with the starting point.
        times = np.where(times - times[0] < resolution, times[0], times)
    with ignore_warnings(ODEintWarning):
        path, report = odeint(
            problem.rates,
            problem.start,
            times,
            Dfun=problem.jacobian,
            full_output=True,
            rtol=problem.rtol,
            atol=problem.atol,
            tcrit=times[-1:],
            hmax=problem.max_step if problem.max_step < math.inf else 0.0,  # 0 means no limit.
            mxstep=_MAX_STEPS,
        )
    if not report["message"].startswith(("Integration successful", "Nothing was done")):
        raise Stalled
    return path


def is_inside_lsoda() -> bool:
    """Say whether SciPy's LSODA may be running further up this thread's stack."""
    frame = inspect.currentframe()
    while frame is not None:
        if frame.f_code.co_filename in _LSODA_CALLERS:
            return True
        frame = frame.f_back
    return False


def solve_in_own_thread(
    solver: Callable[[InitialValueProblem], Array], problem: InitialValueProblem
) -> Array:
    """Return `solver(problem)`, run in a new thread. The problem's callbacks run in this one."""
    # None in either queue says that the thread which sent it has finished.
    requests: SimpleQueue[Callable[[], Array] | None] = SimpleQueue()
    replies: SimpleQueue[Array | None] = SimpleQueue()
    paths: list[Array] = []
    errors: list[BaseException] = []

    def relay(callback: Callback, point: Array, time: float) -> Array:
        requests.put(partial(callback, point, time))
        reply = replies.get()
        if reply is None:
            raise Stalled
        return reply

    def run_solver() -> None:
        try:
            rates = partial(relay, problem.rates)
            jacobian = None if problem.jacobian is None else partial(relay, problem.jacobian)
            paths.append(solver(problem._replace(rates=rates, jacobian=jacobian)))
        except BaseException as error:
            errors.append(error)
        finally:
            requests.put(None)

    try:
        threading.Thread(target=run_solver, daemon=True).start()
        for request in iter(requests.get, None):
            replies.put(request())
    finally:
        replies.put(None)
    if errors:
        raise errors[0]
    return paths[0]
