"""Simulate any python-control system, quickly and accurately."""

from __future__ import annotations

import inspect
from collections.abc import Mapping
from functools import partial

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from epgcontrol.numerics.ode.integration import SolverSettings
from epgcontrol.numerics.ode.outputs import outputs_along
from epgcontrol.numerics.ode.times_and_inputs import InputSignal, read_inputs, read_times
from epgcontrol.numerics.ode.trajectories import integrate_with_inputs
from epgcontrol.simulation.response import Response, Responses
from epgcontrol.simulation.solver_options import read_evaluation_times, read_solver_options
from epgcontrol.simulation.totals import totals_of
from epgcontrol.support.aliases import Array, Options, Params, StateLike, System
from epgcontrol.support.text import show
from epgcontrol.support.validation import as_optional_flag
from epgcontrol.symbolic.systems.compilation import as_system, compile_system
from epgcontrol.symbolic.systems.compiled import Compiled
from epgcontrol.symbolic.systems.modelled import Modelled
from epgcontrol.symbolic.systems.sizes import with_sizes
from epgcontrol.symbolic.systems.states import read_state
from epgcontrol.symbolic.tracing.entry_points import interruptible

# python-control's older names for the arguments.
_ALIASES = {
    "T": "timepts",
    "U": "inputs",
    "u": "inputs",
    "X0": "initial_state",
    "x0": "initial_state",
    "t_eval": "evaluation_times",
    "return_x": "return_states",
    "method": "solve_ivp_method",
}
_FLAGS = ("ignore_errors", "transpose", "return_states", "squeeze")


@interruptible
def simulate(
    sys: System,
    timepts: ArrayLike | None = None,
    inputs: ArrayLike | Mapping[str, ArrayLike] = 0.0,
    initial_state: StateLike = 0.0,
    params: Params | None = None,
    ignore_errors: bool = False,
    transpose: bool = False,
    return_states: bool = False,
    squeeze: bool | None = None,
    solve_ivp_kwargs: Params | None = None,
    evaluation_times: ArrayLike | None = "T",
    solve_ivp_method: str | None = None,
    **aliases: object,
) -> Response:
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
        A vector, or values by name. A linear block that a mapping leaves out starts at the steady
        state for its first input, which suits a delay. To start a controller from zero, name its
        states.
    params : mapping, optional
        Overrides of the blocks' parameters.
    ignore_errors : bool, optional
        If the simulation has to stop, return what there is, with ``success`` False and the
        reason in ``message``.
    transpose, return_states, squeeze, evaluation_times
        As in python-control. With ``evaluation_times=None`` the times are the solver's steps.
    solve_ivp_kwargs : mapping, optional
        ``rtol`` (by default 2e-9 for I), ``atol``, ``max_step``, or other options of
        `scipy.integrate.solve_ivp`. A terminal event among ``events`` ends the response at the
        last time before it.
    solve_ivp_method : str, optional
        A method of `solve_ivp`, to use instead of the much faster default.

    Returns
    -------
    Response
        A `control.TimeResponseData`.

    Raises
    ------
    SimulationError
        If the equations stop holding, as when a function leaves its domain.

    Examples
    --------
    >>> import epgcontrol as epg
    >>> game = epg.Game(epg.SIRS(0.1, 0.005), betas=[0.15, 0.19], cost=[0.2, 0])
    >>> law = epg.PassivityMechanism(game, 0.17, r_bar=[0.2, 0], kappa=1, upsilon=3)
    >>> loop = epg.closed_loop(epg.EPG(game, law), epg.PBR(epg.Logit(1), strategies=2))
    >>> start = {"I": 0.016, "R": 0.32, "q": 0, "x": [0.5, 0.5]}
    >>> epg.simulate(loop, [0, 100, 3000], initial_state=start).outputs["I"].round(4).tolist()
    [0.016, 0.0285, 0.0196]
    """
    # The arguments by name, for the calls that hand them on.
    arguments = {name: value for name, value in locals().items() if name not in ("sys", "aliases")}
    arguments |= _resolve_aliases(arguments, aliases)
    arguments |= {name: as_optional_flag(name, arguments[name]) for name in _FLAGS}
    if isinstance(sys, list | tuple):
        return Responses([simulate(system, **arguments) for system in sys])
    if aliases:
        return simulate(sys, **arguments)
    system = as_system(sys)
    if system.isdtime(strict=True):
        del arguments["solve_ivp_method"]
        arguments["timepts"] = np.asarray(timepts)
        return ct.input_output_response(system, **arguments)

    system = with_sizes(system, initial_state, inputs, params, timepts)
    signal = _read_input_signal(system, timepts, inputs)
    compiled = compile_system(system, params)
    start = read_state(compiled, initial_state, "initial_state", signal.samples[0])
    options, evaluation_times = read_solver_options(
        solve_ivp_kwargs, solve_ivp_method, evaluation_times
    )
    output_times = read_evaluation_times(evaluation_times, signal.times)
    if output_times is not None:
        signal = signal.resampled(np.union1d(signal.times, output_times))

    at_solver_steps = evaluation_times is None
    run = integrate_with_inputs(
        compiled, start, signal.times, signal.samples, SolverSettings(options), at_solver_steps
    )
    times, states, failure = run if output_times is None else run.at(output_times)
    # Even with `ignore_errors`, a run that reached no output time has nothing to return.
    if failure and not (ignore_errors and len(times)):
        raise failure
    if not len(times):
        raise ValueError(
            f"evaluation_times = {show(output_times)} come after the terminal event; add earlier "
            "ones."
        )

    applied = signal.samples[0] if signal.is_constant else signal.resampled(times).samples
    rerun = partial(_last_state, signal, run.times[-1], options)
    return Response(
        [(compiled, slice(None))],
        times,
        outputs=outputs_along(compiled, times, states, applied),
        states=states,
        totals=partial(totals_of, compiled, start, rerun),
        inputs=applied,
        params=params,
        transpose=bool(transpose),
        return_x=bool(return_states),
        squeeze=arguments["squeeze"],
        success=failure is None,
        message=None if failure is None else str(failure),
    )


_SIGNATURE = inspect.signature(simulate)


def _resolve_aliases(arguments: Options, aliases: Options) -> dict[str, object]:
    """Return the values that were passed under older names, by their present names."""
    resolved: dict[str, object] = {}
    for alias, value in aliases.items():
        if alias not in _ALIASES:
            raise TypeError(f"simulate has no argument {alias!r}; see help(simulate).")
        name = _ALIASES[alias]
        if name in resolved or not _is_default(name, arguments[name]):
            raise TypeError(f"{alias} is another name for {name}, which is given too; pass one.")
        resolved[name] = value
    return resolved


def _is_default(name: str, value: object) -> bool:
    default = _SIGNATURE.parameters[name].default
    return value is default or (np.isscalar(value) and value == default)


def _read_input_signal(
    system: System, timepts: ArrayLike | None, inputs: ArrayLike | Mapping[str, ArrayLike]
) -> InputSignal:
    times = read_times("timepts", timepts, system.nstates + system.noutputs)
    only_states = system.state_index.keys() - system.input_index.keys()
    if isinstance(inputs, Mapping) and inputs.keys() & only_states:
        raise ValueError(f"inputs = {{{show(inputs)}}} names states; pass it as initial_state=.")
    samples = read_inputs(inputs, system.input_labels, len(times))
    if isinstance(system, Modelled):
        samples = np.array([system.checked_input(row) for row in samples])
    return InputSignal(times, samples)


def _last_state(
    signal: InputSignal, end: float, options: Options, system: Compiled, start: Array
) -> Array:
    """Return the state at `end` of `system`, which is the simulated one with its totals added."""
    # Options such as `atol` and `events` were written for the system without the totals.
    kept = {name: options[name] for name in options.keys() & {"rtol", "max_step"}}
    times, samples = signal.resampled(np.union1d(signal.times[signal.times < end], end))
    run = integrate_with_inputs(system, start, times, samples, SolverSettings(kept))
    if run.failure:
        raise run.failure
    return run.states[-1]
