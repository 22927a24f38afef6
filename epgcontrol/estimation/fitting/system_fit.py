"""Fit the parameters and the start of any system to measurements of its outputs."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from epgcontrol.estimation.fitting.findings import MAX_UNKNOWNS, Findings, findings_of, panel_for
from epgcontrol.estimation.fitting.likelihood import Likelihood
from epgcontrol.estimation.fitting.noises import noise_for
from epgcontrol.estimation.fitting.predictions import Predictions, Unknowns
from epgcontrol.numerics.ode.right_hand_side import depends_on_time
from epgcontrol.numerics.ode.sensitivities import Stretch
from epgcontrol.numerics.ode.times_and_inputs import inputs_at, read_inputs, read_times
from epgcontrol.support.aliases import Array, Numbers, Params, Seed, StateLike, System
from epgcontrol.support.labelled import indices_by_name
from epgcontrol.support.matching import labels_of
from epgcontrol.support.text import show
from epgcontrol.support.validation import as_array, as_parameters, as_range, refuse_unknown
from epgcontrol.symbolic.systems.compilation import as_system, compile_system
from epgcontrol.symbolic.systems.sizes import with_sizes
from epgcontrol.symbolic.systems.state_names import copied_starts_in, state_names
from epgcontrol.symbolic.systems.states import read_state
from epgcontrol.symbolic.tracing.entry_points import interruptible

_SMOOTH = 200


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
        return self.drawn(runs, seed)[0]

    def ranges(self) -> dict[str, tuple[Numbers, Numbers]]:
        """Return the intervals, which span all the `maxima`, as the `ranges` of `worst_case`."""
        self.require_identified("ranges")
        return {
            name: tuple(np.moveaxis(ends, -1, 0).tolist()) for name, ends in self.intervals.items()
        }


@interruptible
def fit(
    sys: System,
    timepts: ArrayLike,
    data: Mapping[str, Numbers],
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
        (low, high) for some of the estimates. Without them, one whose guess is positive stays so.
    confidence : float, optional
        Of the intervals.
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
    if (
        not (guesses := as_parameters(estimate))
        or sum(map(np.size, guesses.values())) > MAX_UNKNOWNS
    ):
        raise ValueError(
            f"estimate has {sum(map(np.size, guesses.values()))} numbers; pass 1 to "
            f"{MAX_UNKNOWNS}, by name."
        )
    system = as_system(sys)
    states = {
        name: guesses[name]
        for name in guesses
        if name in _state_names(system) - system.params.keys()
    }
    free = {name: guess for name, guess in guesses.items() if name not in states}
    system = with_sizes(system, initial_state, inputs, {**(params or {}), **free}, timepts)
    knots = read_times("timepts", timepts, system.nstates)
    samples = read_inputs(inputs, system.input_labels, len(knots))
    compiled = compile_system(system, params, free)
    names, each = state_names(compiled), np.eye(system.nstates)
    refuse_unknown("state in estimate:", states, names)
    places = [place for name in states for place in names[name]]
    if any(
        part.system.simplexes and part.states.start <= k < part.states.stop
        for part in compiled.blocks
        for k in places
    ):
        raise ValueError(
            f"estimate names {show(list(states))}, and shares cannot vary by themselves; leave "
            "those out."
        )
    if isinstance(initial_state, Mapping):
        initial_state = {**initial_state, **states}
    start = read_state(compiled, initial_state, "initial_state", samples[0])
    moves = {name: each[:, names[name]] for name in states}
    for name, guess in states.items():
        start[names[name]] = guess
    for index, twin in copied_starts_in(
        compiled
    ).items():  # An estimate that starts as the truth goes on doing so.
        for matrix in moves.values() if index not in places and start[index] == start[twin] else ():
            matrix[index] = matrix[twin]

    measured = _measurements(data, knots, system)
    times = np.unique(np.concatenate([knots, *(when for when, _ in measured.values())]))
    if system.isdtime(strict=True):
        _require_steps(times, system.dt)

    if (
        not compiled.model.numeric and depends_on_time(compiled) and not system.isdtime(strict=True)
    ):  # Or it might step over a pulse.
        times = np.union1d(times, np.linspace(times[0], times[-1], 5 * _SMOOTH + 1)[1:-1])

    def stretch(times: Array) -> list[Stretch]:
        return [Stretch(times, inputs_at(times, knots, samples) if len(samples) > 1 else samples)]

    readings = {
        name: sparse.eye_array(len(times), format="csr")[np.searchsorted(times, when)]
        for name, (when, _) in measured.items()
    }
    kinds = noise if isinstance(noise, Mapping) else dict.fromkeys(measured, noise)
    refuse_unknown("output in noise:", kinds, measured)
    noises = [
        noise_for(kinds.get(name, "normal"), f"data[{name!r}]", seen)
        for name, (_, seen) in measured.items()
    ]
    unknowns = Unknowns(guesses, _bounds(guesses, bounds or {}))
    predictions = Predictions(compiled, unknowns, start, moves, stretch(times), readings)
    advice = "Try other guesses or more starts, or change the model."
    found = findings_of(
        Likelihood(predictions, noises),
        [unknowns.point_of(unknowns.first)],
        starts,
        confidence,
        list(measured),
        advice,
    )
    smooth = (
        times
        if system.isdtime(strict=True)
        else np.union1d(times, np.linspace(times[0], times[-1], _SMOOTH)[1:-1])
    )
    curves = predictions.outputs_at(found["_cloud"].point, stretch(smooth))[0].T
    panels = [
        panel_for(name, own, found["spread"].get(name), when, (smooth, curve), confidence)
        for (name, (when, _)), own, curve in zip(measured.items(), noises, curves, strict=True)
    ]
    return Fit(**found, _panels=panels, _needed="")


def _state_names(system: System) -> set[str]:
    inner = (_state_names(block) for block in getattr(system, "syslist", ()))
    return set(indices_by_name(system.state_labels)).union(*inner)


def _measurements(data: Numbers, knots: Array, system: System) -> dict[str, tuple[Array, Array]]:
    """The times and the values of each output, in order, without those that are missing."""
    if not labels_of(data) or getattr(data, "ndim", 2) == 1:
        raise TypeError(
            f"data = {show(data)} names no outputs; pass a dict, such as {{'I': values}}."
        )
    refuse_unknown("output in data:", labels_of(data), system.output_labels)
    found = {}
    for output in labels_of(data):
        name, given = f"data[{output!r}]", data[output]
        times: Numbers = knots
        values = given
        if isinstance(given, tuple) and len(given) == 2 and np.ndim(given[0]):
            times, values = given
        elif (labels := labels_of(given)) and labels != tuple(range(len(knots))):
            times, values = labels, list(given.values()) if isinstance(given, Mapping) else given
        values = (
            values.to_numpy(dtype=float, na_value=np.nan) if hasattr(values, "to_numpy") else values
        )
        times = as_array(f"the times of {name}", times)
        values = np.ma.filled(np.ma.asarray(values, dtype=float), np.nan)
        if times.shape != values.shape or times.ndim != 1:
            raise ValueError(
                f"{name} has {values.size} values for {times.size} times; pass one for each, with "
                "NaN where there is none."
            )
        order = np.argsort(times, kind="stable")
        times, values = (column[order][~np.isnan(values[order])] for column in (times, values))
        if not len(times) or times[0] < knots[0] or times[-1] > knots[-1] or np.isinf(values).any():
            raise ValueError(
                f"{name} has the values {show(values)} at the times {show(times)}; pass finite "
                f"ones within timepts, {show(knots[[0, -1]])}."
            )
        found[str(output)] = times, values
    return found


def _require_steps(times: Array, step: float | bool) -> None:
    if not np.allclose(np.diff(times), times[1] - times[0] if step is True else step):
        raise ValueError(
            f"timepts and the data's times are {show(times)}; a discrete-time system needs every "
            f"step of dt = {step}, and nothing between."
        )


def _bounds(guesses: Params, given: Mapping[str, Numbers]) -> Array:
    refuse_unknown("name in bounds:", given, guesses)
    pieces = []
    for name, guess in guesses.items():
        low, high = np.where(np.greater(guess, 0), 0, -np.inf), np.full(np.shape(guess), np.inf)
        if name in given:
            low, high = (
                end + np.zeros(np.shape(guess))
                for end in as_range(f"bounds[{name!r}]", given[name], finite=False)
            )
            if not ((low <= guess) & (guess <= high) & (low < high)).all():
                raise ValueError(
                    f"estimate[{name!r}] = {show(guess)} is not within bounds[{name!r}] = "
                    f"{show(given[name])}; move one of them."
                )
        pieces.append([np.ravel(low), np.ravel(high)])
    return np.hstack(pieces)
