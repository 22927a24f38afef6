"""Fit the parameters and the start of any system to measurements of its outputs."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from epgcontrol.estimation.fitting.estimates import Range
from epgcontrol.estimation.fitting.findings import Findings, maximise_likelihood, panel_for
from epgcontrol.estimation.fitting.likelihood import Likelihood
from epgcontrol.estimation.fitting.measurements import Measurements, read_measurements
from epgcontrol.estimation.fitting.noises import Noise, noise_for
from epgcontrol.estimation.fitting.predictions import Predictions
from epgcontrol.estimation.fitting.start import read_start, state_guesses_among
from epgcontrol.estimation.fitting.unknowns import MAX_UNKNOWNS, Unknowns
from epgcontrol.numerics.ode.right_hand_side import depends_on_time
from epgcontrol.numerics.ode.times_and_inputs import InputSignal, read_inputs, read_times
from epgcontrol.plots.fits import Panel
from epgcontrol.support.aliases import Array, MaybeLabelled, Params, Seed, StateLike, System
from epgcontrol.support.text import show
from epgcontrol.support.validation import as_parameters, as_range, refuse_unknown
from epgcontrol.symbolic.systems.compilation import as_system, compile_system
from epgcontrol.symbolic.systems.compiled import Compiled
from epgcontrol.symbolic.systems.sizes import with_sizes
from epgcontrol.symbolic.tracing.entry_points import interruptible

# Rates that depend on time are sampled at so many times, or the solver might step over a pulse.
_TIMES_AGAINST_PULSES = 1001
# A fitted curve is drawn through so many times, besides those of the data.
_TIMES_IN_PLOT = 200
_MISFIT_ADVICE = "Try other guesses or more starts, or change the model."


@dataclass(frozen=True, repr=False, eq=False)
class Fit(Findings):
    """The result of `fit`.

    Attributes
    ----------
    params : mapping
        The estimate of each parameter and starting value.
    intervals : mapping
        (low, high) for each of those, or a row for each entry of a vector, from the profile
        likelihood. Each is worked out when it is first asked for. An end that the data do not fix
        is the bound. If there are several `maxima`, an interval spans them all.
    spread : mapping
        For each output, the standard deviation of its noise (or of the logarithm), or the size of
        negative binomial noise, whose variance is mean + mean²/size.
    log_likelihood : float
    fits : bool
        False if the data stay to one side of the model for long stretches, or scatter too much for
        Poisson noise.
    unidentified : tuple of str
        The estimates that the data cannot tell, or cannot tell apart.
    maxima : tuple
        The separate maxima that the search found and that the data allow at this confidence. The
        first is the highest, and gives `params`. Each has its own ``params``, ``intervals`` and
        ``log_likelihood``, the number of ``starts`` that reached it, and its ``weight`` in `draw`.

    Examples
    --------
    >>> import control as ct
    >>> import epgcontrol as epg
    >>> line = ct.nlsys(lambda t, x, u, k: k["a"] * k["b"], None, inputs=0, states="y", outputs="y")
    >>> epg.fit(line, [0, 1, 2, 3], {"y": [0, 1.1, 1.9, 3]}, {"a": 1, "b": 2}, 0).unidentified
    ('a', 'b')
    """

    def draw(self, runs: int, seed: Seed = 0) -> dict[str, Array]:
        """Return so many likely sets of the estimates, to pass to `sweep` as its `sample`.

        They come from the normal approximation to the likelihood, and keep its correlations. If
        there are several `maxima`, each gives a share of the sets, by its weight.
        """
        return self.draw_estimates(runs, seed).params

    def ranges(self) -> dict[str, Range]:
        """Return the intervals, which span all the `maxima`, as the `ranges` of `worst_case`."""
        self.require_identified("ranges")
        ranges = {}
        for name, intervals in self.intervals.items():
            low, high = np.moveaxis(intervals, -1, 0).tolist()
            ranges[name] = (low, high)
        return ranges


@interruptible
def fit(
    sys: System,
    timepts: ArrayLike,
    data: Mapping[str, MaybeLabelled],
    estimate: Params,
    initial_state: StateLike,
    noise: str | Mapping[str, str] = "normal",
    *,
    inputs: ArrayLike | Mapping[str, ArrayLike] = 0.0,
    params: Params | None = None,
    bounds: Mapping[str, tuple[ArrayLike, ArrayLike]] | None = None,
    confidence: float = 0.95,
    starts: int = 4,
) -> Fit:
    """Estimate parameters and starting values by maximum likelihood, with exact gradients.

    Parameters
    ----------
    sys, timepts, initial_state, inputs, params
        As for `simulate`. The system starts at the first of `timepts`.
    data : mapping or pandas.DataFrame
        For each measured output, a value for each of `timepts`, with NaN where there is none. An
        output with times of its own is a pair (times, values), or a Series whose index is the
        times, unless that only numbers the rows.
    estimate : mapping
        A first guess for each parameter, or each state's starting value, that is to be estimated.
    noise : {"normal", "lognormal", "poisson", "negative_binomial"} or mapping, optional
        One for all outputs, or one for each. Its spread is estimated too.
    bounds : mapping, optional
        (low, high) for some of the estimates. Any other stays positive if its guess is positive.
    confidence : float, optional
        The confidence level of the intervals.
    starts : int, optional
        How many points to search from: the guess, and others within a factor of about 3 of it.
        More starts find more of the maxima, if there are several.

    Examples
    --------
    >>> import control as ct
    >>> import epgcontrol as epg
    >>> decay = ct.nlsys(lambda t, x, u, k: -k["rate"] * x, None, inputs=0, states="y", outputs="y")
    >>> found = epg.fit(decay, range(4), {"y": [8, 4, 2, 1]}, {"rate": 1, "y": 5}, {}, "poisson")
    >>> round(found.params["rate"], 4), round(found.params["y"], 4)
    (0.6931, 8.0)
    """
    guesses = _read_guesses(estimate)
    system = as_system(sys)
    state_guesses = state_guesses_among(guesses, system)
    free_params = {name: guess for name, guess in guesses.items() if name not in state_guesses}
    system = with_sizes(system, initial_state, inputs, {**(params or {}), **free_params}, timepts)
    timepts = read_times("timepts", timepts, system.nstates)
    signal = InputSignal(timepts, read_inputs(inputs, system.input_labels, len(timepts)))
    compiled = compile_system(system, params, free_params)
    start = read_start(compiled, initial_state, state_guesses, first_inputs=signal.samples[0])
    measurements = read_measurements(data, timepts, system)
    times = _simulation_times(compiled, timepts, measurements)
    noises = _read_noises(noise, measurements)

    predictions = Predictions(
        compiled,
        Unknowns(guesses, _read_bounds(bounds or {}, guesses)),
        start=start.state,
        start_jacobians=start.jacobians,
        stretches=[signal.resampled(times)],
        measurement_matrices=_selection_matrices(times, measurements),
    )
    likelihood = Likelihood(predictions, noises)
    findings = maximise_likelihood(
        likelihood, list(measurements), starts=starts, confidence=confidence, advice=_MISFIT_ADVICE
    )

    if not system.isdtime(strict=True):
        times = _with_even_times(times, _TIMES_IN_PLOT)
    panels = _panels(likelihood, findings, measurements, signal.resampled(times), confidence)
    return Fit(**findings.fields_with(panels))


def _read_guesses(estimate: Params) -> Params:
    guesses = as_parameters(estimate)
    count = sum(np.size(guess) for guess in guesses.values())
    if not guesses or count > MAX_UNKNOWNS:
        raise ValueError(f"estimate has {count} numbers; pass 1 to {MAX_UNKNOWNS}, by name.")
    return guesses


def _read_bounds(bounds: Mapping[str, tuple[ArrayLike, ArrayLike]], guesses: Params) -> Array:
    """Return the lower and the upper bounds of all entries of the guesses, in two rows."""
    refuse_unknown("name in bounds:", bounds, guesses)
    columns = []
    for name, guess in guesses.items():
        if name in bounds:
            low, high = as_range(f"bounds[{name!r}]", bounds[name], finite=False)
            low = low + np.zeros(np.shape(guess))
            high = high + np.zeros(np.shape(guess))
            if not ((low <= guess) & (guess <= high) & (low < high)).all():
                raise ValueError(
                    f"estimate[{name!r}] = {show(guess)} is not within bounds[{name!r}] = "
                    f"{show(bounds[name])}; move one of them."
                )
        else:
            low = np.where(np.greater(guess, 0), 0, -np.inf)
            high = np.full(np.shape(guess), np.inf)
        columns.append([np.ravel(low), np.ravel(high)])
    return np.hstack(columns)


def _read_noises(
    noise: str | Mapping[str, str], measurements: Mapping[str, Measurements]
) -> list[Noise]:
    """Return the noise of each measured output. It is normal for one that a mapping leaves out."""
    kinds = noise if isinstance(noise, Mapping) else dict.fromkeys(measurements, noise)
    refuse_unknown("output in noise:", kinds, measurements)
    return [
        noise_for(kinds.get(output, "normal"), f"data[{output!r}]", measured.values)
        for output, measured in measurements.items()
    ]


def _simulation_times(
    compiled: Compiled, timepts: Array, measurements: Mapping[str, Measurements]
) -> Array:
    """Return the times to simulate at, which include the `timepts` and those of the data."""
    measured_times = [measured.times for measured in measurements.values()]
    times = np.unique(np.concatenate([timepts, *measured_times]))
    if compiled.system.isdtime(strict=True):
        _require_every_step(times, compiled.system.dt)
    elif not compiled.model.numeric and depends_on_time(compiled):
        times = _with_even_times(times, _TIMES_AGAINST_PULSES)
    return times


def _require_every_step(times: Array, dt: float | bool) -> None:
    # In python-control, dt=True is discrete time with a step that is not specified.
    step = times[1] - times[0] if dt is True else dt
    if not np.allclose(np.diff(times), step):
        raise ValueError(
            f"timepts and the data's times are {show(times)}; a discrete-time system needs every "
            f"step of dt = {dt}, and nothing between."
        )


def _with_even_times(times: Array, count: int) -> Array:
    """Return the times, joined with so many that are evenly spaced from the first to the last."""
    return np.union1d(times, np.linspace(times[0], times[-1], count)[1:-1])


def _selection_matrices(
    times: Array, measurements: Mapping[str, Measurements]
) -> dict[str, sparse.csr_array]:
    """Return for each output the matrix that picks its measured times out of all the `times`."""
    identity = sparse.eye_array(len(times), format="csr")
    return {
        output: identity[np.searchsorted(times, measured.times)]
        for output, measured in measurements.items()
    }


def _panels(
    likelihood: Likelihood,
    findings: Findings,
    measurements: Mapping[str, Measurements],
    stretch: InputSignal,
    confidence: float,
) -> list[Panel]:
    """Return a panel for each output, with its data and its fitted curve over the `stretch`."""
    curves = likelihood.predictions.accurate_run(findings.best_point, [stretch]).outputs.T
    panels = []
    for output, noise, curve in zip(measurements, likelihood.noises, curves, strict=True):
        panel = panel_for(
            output,
            noise,
            dispersion=findings.spread.get(output, noise.initial_dispersion),
            observed_times=measurements[output].times,
            times=stretch.times,
            means=curve,
            confidence=confidence,
        )
        panels.append(panel)
    return panels
