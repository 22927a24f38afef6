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
from epgcontrol.numerics.ode.times_and_inputs import inputs_at, read_inputs, read_times
from epgcontrol.numerics.ode.trajectories import integrate_with_inputs
from epgcontrol.simulation.response import Response, Responses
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
    arguments = {name: value for name, value in locals().items() if name not in ("sys", "aliases")}
    arguments |= _without_aliases(arguments, aliases)
    arguments |= {name: as_optional_flag(name, arguments[name]) for name in _FLAGS}
    if isinstance(sys, list | tuple):
        return Responses([simulate(system, **arguments) for system in sys])
    if aliases:
        return simulate(sys, **arguments)
    system = as_system(sys)
    if system.isdtime(strict=True):
        del arguments["solve_ivp_method"]
        return ct.input_output_response(system, **arguments | {"timepts": np.asarray(timepts)})

    system = with_sizes(system, initial_state, inputs, params, timepts)
    knots = read_times("timepts", timepts, system.nstates + system.noutputs)
    only_states = system.state_index.keys() - system.input_index.keys()
    if isinstance(inputs, Mapping) and inputs.keys() & only_states:
        raise ValueError(f"inputs = {{{show(inputs)}}} names states; pass it as initial_state=.")
    samples = read_inputs(inputs, system.input_labels, len(knots))
    if isinstance(system, Modelled):
        samples = np.array([system.checked_input(row) for row in samples])
    compiled = compile_system(system, params)
    start = read_state(compiled, initial_state, "initial_state", samples[0])
    options, evaluation_times = _solver_options(
        solve_ivp_kwargs, solve_ivp_method, evaluation_times
    )
    wanted = _wanted_times(knots, evaluation_times)
    grid = knots if wanted is None else np.union1d(knots, wanted)
    if len(samples) > 1 and wanted is not None:
        samples = inputs_at(grid, knots, samples)

    run = integrate_with_inputs(
        compiled, start, grid, samples, SolverSettings(options), evaluation_times is None
    )
    times, states, failure = run if wanted is None else run.at(wanted)
    if failure and not (ignore_errors and len(times)):
        raise failure
    if not len(times):
        raise ValueError(
            f"evaluation_times = {show(wanted)} come after the terminal event; add earlier ones."
        )

    def rerun(system: Compiled, state: Array) -> Array:
        """Of the options, only these two do not depend on the number of states."""
        kept = {name: options[name] for name in options.keys() & {"rtol", "max_step"}}
        span = np.union1d(grid[grid < end], end)
        given = inputs_at(span, grid, samples) if len(samples) > 1 else samples
        again = integrate_with_inputs(system, state, span, given, SolverSettings(kept))
        if again.failure:
            raise again.failure
        return again.states[-1]

    end = run.times[-1]
    applied = inputs_at(times, grid, samples) if len(samples) > 1 else samples[0]
    return Response(
        [(compiled, slice(None))],
        times,
        outputs_along(compiled, times, states, applied),
        states,
        partial(totals_of, compiled, start, rerun),
        applied,
        params=params,
        transpose=bool(transpose),
        return_x=bool(return_states),
        squeeze=arguments["squeeze"],
        success=failure is None,
        message=None if failure is None else str(failure),
    )


_SIGNATURE = inspect.signature(simulate)


def _without_aliases(arguments: Options, aliases: Options) -> dict[str, object]:
    """The values given under older names, by their present ones."""
    named: dict[str, object] = {}
    for alias, value in aliases.items():
        if (name := _ALIASES.get(alias)) is None:
            raise TypeError(f"simulate has no argument {alias!r}; see help(simulate).")
        default, given = _SIGNATURE.parameters[name].default, arguments[name]
        if name in named or not (given is default or (np.isscalar(given) and given == default)):
            raise TypeError(f"{alias} is another name for {name}, which is given too; pass one.")
        named[name] = value
    return named


def _solver_options(
    given: Options | None, method: str | None, evaluation_times: ArrayLike | None
) -> tuple[Options, ArrayLike | None]:
    """Return the options for the integrator, and the evaluation times, which may be among them."""
    if given is not None and not isinstance(given, Mapping):
        raise TypeError(f"solve_ivp_kwargs = {show(given)} is not a mapping; pass a dict.")
    options = dict(given or {}) | ({"method": method} if method else {})
    options = {name: value for name, value in options.items() if value is not None}
    options.pop("dense_output", None)  # The response has no place for it.
    for name, fix in (("args", "pass params instead"), ("vectorized", "leave it out")):
        if options.pop(name, None):
            raise ValueError(f"solve_ivp_kwargs has {name!r}, which a system cannot take; {fix}.")
    if "t_eval" in options and not isinstance(evaluation_times, str):
        raise ValueError("solve_ivp_kwargs has 't_eval', and evaluation_times is given; pass one.")
    return options, options.pop("t_eval", evaluation_times)


def _wanted_times(knots: Array, evaluation_times: ArrayLike | None) -> Array | None:
    if evaluation_times is None or (isinstance(evaluation_times, str) and evaluation_times == "T"):
        return None
    wanted = read_times("evaluation_times", evaluation_times, fewest=1)
    if wanted[0] < knots[0] or wanted[-1] > knots[-1]:
        raise ValueError(
            f"evaluation_times = {show(wanted)} must lie within timepts, {show(knots[[0, -1]])}."
        )
    return wanted
