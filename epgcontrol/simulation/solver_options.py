"""Read the arguments of `simulate` that steer the solver and choose the output times."""

from collections.abc import Mapping

from numpy.typing import ArrayLike

from epgcontrol.numerics.ode.times_and_inputs import read_times
from epgcontrol.support.aliases import Array, Options
from epgcontrol.support.text import show

# The options of `solve_ivp` that a system cannot take, and what to do about each.
_REFUSED_OPTIONS = {"args": "pass params instead", "vectorized": "leave it out"}


def read_solver_options(
    solve_ivp_kwargs: Options | None, method: str | None, evaluation_times: ArrayLike | None
) -> tuple[Options, ArrayLike | None]:
    """Return the options for the integrator, and the evaluation times, which may be among them."""
    if solve_ivp_kwargs is not None and not isinstance(solve_ivp_kwargs, Mapping):
        raise TypeError(
            f"solve_ivp_kwargs = {show(solve_ivp_kwargs)} is not a mapping; pass a dict."
        )
    options = {name: value for name, value in (solve_ivp_kwargs or {}).items() if value is not None}
    if method:
        options["method"] = method
    options.pop("dense_output", None)  # The response has no place for it.
    for name, fix in _REFUSED_OPTIONS.items():
        if options.pop(name, None):
            raise ValueError(f"solve_ivp_kwargs has {name!r}, which a system cannot take; {fix}.")
    # A string is the default, "T"; anything else was passed by the user.
    if "t_eval" in options and not isinstance(evaluation_times, str):
        raise ValueError("solve_ivp_kwargs has 't_eval', and evaluation_times is given; pass one.")
    evaluation_times = options.pop("t_eval", evaluation_times)
    return options, evaluation_times


def read_evaluation_times(evaluation_times: ArrayLike | None, timepts: Array) -> Array | None:
    """Return the output times, or None if they are `timepts` ("T") or the solver's steps (None)."""
    if evaluation_times is None or (isinstance(evaluation_times, str) and evaluation_times == "T"):
        return None
    times = read_times("evaluation_times", evaluation_times, fewest=1)
    if times[0] < timepts[0] or times[-1] > timepts[-1]:
        raise ValueError(
            f"evaluation_times = {show(times)} must lie within timepts, {show(timepts[[0, -1]])}."
        )
    return times
