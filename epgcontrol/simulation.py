"""Simulate any python-control system, quickly and accurately."""

import copy
from collections.abc import Mapping
from typing import Any

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from epgcontrol.errors import SimulationError
from epgcontrol.response import Response
from epgcontrol.symbolic.compilation import as_system, compile_system
from epgcontrol.symbolic.interrupts import interruptible
from epgcontrol.symbolic.model import Modelled, Params
from epgcontrol.symbolic.states import read_state
from epgcontrol.symbolic.trajectories import (
    inputs_at,
    integrate,
    outputs_along,
    read_inputs,
    read_times,
)
from epgcontrol.validation import Array, show

# python-control's older names for the arguments.
_ALIASES = {
    "T": "timepts",
    "U": "inputs",
    "X0": "initial_state",
    "x0": "initial_state",
    "t_eval": "evaluation_times",
    "return_x": "return_states",
    "method": "solve_ivp_method",
}


@interruptible
def simulate(
    sys: Any,
    timepts: ArrayLike | None = None,
    inputs: Any = 0.0,
    initial_state: Any = 0.0,
    params: Params | None = None,
    ignore_errors: bool = False,
    transpose: bool = False,
    return_states: bool = False,
    squeeze: bool | None = None,
    solve_ivp_kwargs: Params | None = None,
    evaluation_times: Any = "T",
    solve_ivp_method: str | None = None,
    **aliases: Any,
) -> Any:
    """Compute the response of a system, like `control.input_output_response`.

    Parameters
    ----------
    sys : control.NonlinearIOSystem or control.TransferFunction
        A loop, a block or any interconnection. A list gives a list of responses. A discrete-time
        system is handed to python-control.
    timepts : array_like
        Increasing times, in days.
    inputs : array_like or mapping, optional
        Constant, or one column for each time, joined by straight lines. Or such values by name.
    initial_state : array_like or mapping
        A vector, or values by name. A linear block that a mapping leaves out starts at rest.
    params : mapping, optional
        Overrides of the blocks' parameters.
    ignore_errors : bool, optional
        If the simulation has to stop, return what there is, with ``success`` False and the
        reason in ``message``.
    transpose, return_states, squeeze, evaluation_times
        As in python-control.
    solve_ivp_kwargs : mapping, optional
        ``rtol`` (by default 2e-9 for I), ``atol``, ``max_step``, or other options of
        `scipy.integrate.solve_ivp`.
    solve_ivp_method : str, optional
        A method of `solve_ivp`, to use instead of the much faster default.

    Returns
    -------
    Response
        A `control.TimeResponseData`.

    Raises
    ------
    SimulationError
        If the equations stop holding, as when B reaches the epidemic's threshold.
    """
    arguments = {name: value for name, value in locals().items() if name not in ("sys", "aliases")}
    if unknown := aliases.keys() - _ALIASES.keys():
        raise TypeError(f"simulate has no argument {unknown.pop()!r}; see help(simulate).")
    arguments.update({_ALIASES[alias]: value for alias, value in aliases.items()})
    if isinstance(sys, list | tuple):
        return ct.TimeResponseList([simulate(system, **arguments) for system in sys])
    if aliases:
        return simulate(sys, **arguments)
    system = as_system(sys)
    if system.isdtime(strict=True):
        del arguments["solve_ivp_method"]
        return ct.input_output_response(system, **arguments | {"timepts": np.asarray(timepts)})

    system = _with_sizes(system, inputs, initial_state, params)
    knots = read_times("timepts", timepts, system.nstates + system.noutputs)
    only_states = system.state_index.keys() - system.input_index.keys()
    if isinstance(inputs, Mapping) and inputs.keys() & only_states:
        raise ValueError(f"inputs = {{{show(inputs)}}} names states; pass it as initial_state=.")
    samples = read_inputs(inputs, system.input_labels, len(knots))
    if isinstance(system, Modelled):
        samples = np.array([system._checked_input(row) for row in samples])
    compiled = compile_system(system, params)
    start = read_state(compiled, initial_state, "initial_state", samples[0])
    options = dict(solve_ivp_kwargs or {})
    if solve_ivp_method is not None:
        options["method"] = solve_ivp_method
    times, wanted = _all_times(knots, options.pop("t_eval", evaluation_times))
    if len(samples) > 1:
        samples = inputs_at(times, knots, samples)

    message = None
    try:
        states = integrate(compiled, start, times, samples, options)
    except SimulationError as error:
        if not ignore_errors:
            raise
        states, message = start[None] if error.states is None else error.states, str(error)
    kept = slice(len(states)) if wanted is None else wanted[wanted < len(states)]
    times, states = times[kept], states[kept]
    samples = samples[kept] if len(samples) > 1 else samples[0]
    return Response(
        [(compiled, slice(None))],
        times,
        outputs_along(compiled, times, states, samples),
        states,
        samples,
        params=params,
        transpose=transpose,
        return_x=return_states,
        squeeze=squeeze,
        success=message is None,
        message=message,
    )


def _all_times(knots: Array, evaluation_times: Any) -> tuple[Array, Any]:
    """Return the times to integrate over, and the indices of those to report (None for all)."""
    if evaluation_times is None or isinstance(evaluation_times, str):
        return knots, None
    wanted = read_times("evaluation_times", evaluation_times, fewest=1)
    if wanted[0] < knots[0] or wanted[-1] > knots[-1]:
        raise ValueError(
            f"evaluation_times = {show(wanted)} must lie within timepts, {show(knots[[0, -1]])}."
        )
    times = np.union1d(knots, wanted)
    return times, np.searchsorted(times, wanted)


def _with_sizes(system: Any, inputs: Any, state: Any, params: Params | None) -> Any:
    """Infer the sizes that an `nlsys` left undeclared, as python-control does."""
    if None not in (system.nstates, system.ninputs, system.noutputs):
        return system
    sized = copy.copy(system)
    if sized.nstates is None:
        sized.set_states(np.size(state))
    if sized.ninputs is None:
        sized.set_inputs(len(inputs) if np.ndim(inputs) == 2 else 1)
    if sized.noutputs is None:
        start = np.full(sized.nstates, np.ravel(state), dtype=float)
        sized.set_outputs(len(sized.output(0, start, np.zeros(sized.ninputs), params)))
    return sized
