"""Call LSODA quietly, and safely inside or around another call of it.

SciPy keeps LSODA's state in one place for each thread, so a nested call spoils the outer one. Where
that can happen the solver gets a thread of its own, and the rates are still computed in the
caller's.
"""

import inspect
import math
import threading
from collections.abc import Callable
from functools import partial
from queue import SimpleQueue
from typing import TypeVar

import numpy as np
from scipy.integrate import ODEintWarning, ode, odeint

from epgcontrol.support.aliases import Array
from epgcontrol.support.quiet import ignore_warnings

T = TypeVar("T")
Rates = Callable[[Array, float], Array]

_FILES = {inspect.unwrap(entrance).__code__.co_filename for entrance in (odeint, ode.integrate)}


class Stalled(Exception):
    """The solver failed, or tried a point at which the equations do not hold."""


def lsoda(
    rates: Rates,
    start: Array,
    times: Array,
    rtol: Array,
    atol: Array,
    max_step: float,
    slopes: Rates | None,
) -> Array:
    """`scipy.integrate.odeint`, raising `Stalled` where that warns."""
    # LSODA cannot take a first step that is lost in rounding.
    if times[1] - times[0] < (unresolved := 1e-14 * abs(times[0])):
        times = np.where(times - times[0] < unresolved, times[0], times)
    with ignore_warnings(ODEintWarning):
        path, report = odeint(
            rates,
            start,
            times,
            Dfun=slopes,
            full_output=True,
            rtol=rtol,
            atol=atol,
            tcrit=times[-1:],
            hmax=max_step if max_step < math.inf else 0.0,
            mxstep=2**30,
        )
    if not report["message"].startswith(("Integration successful", "Nothing was done")):
        raise Stalled
    return path


def is_inside_lsoda() -> bool:
    frame = inspect.currentframe()
    while frame is not None:
        if frame.f_code.co_filename in _FILES:
            return True
        frame = frame.f_back
    return False


def in_own_thread(solve: Callable[[Callable[[Rates], Rates]], T]) -> T:
    """Run `solve` in a new thread. Its argument wraps a callback so that it runs in this one."""
    questions: SimpleQueue[tuple[Rates, Array, float] | None] = SimpleQueue()
    answers: SimpleQueue[Array | None] = SimpleQueue()
    results: list[T] = []
    errors: list[BaseException] = []

    def ask(callback: Rates, point: Array, time: float) -> Array:
        questions.put((callback, point, time))
        if (answer := answers.get()) is None:
            raise Stalled
        return answer

    def work() -> None:
        try:
            results.append(solve(lambda callback: partial(ask, callback)))
        except BaseException as error:
            errors.append(error)
        finally:
            questions.put(None)

    try:
        threading.Thread(target=work, daemon=True).start()
        while (question := questions.get()) is not None:
            answers.put(question[0](*question[1:]))
    finally:
        answers.put(None)
    if errors:
        raise errors[0]
    return results[0]
