"""What every fit finds: estimates, intervals, and whether the model suits the data at all."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import control as ct
import numpy as np
from scipy import special

from epgcontrol.estimation.fitting.estimates import (
    Intervals,
    Maximum,
    NormalApproximation,
    entry_labels,
    entry_texts,
)
from epgcontrol.estimation.fitting.likelihood import Likelihood, Solution
from epgcontrol.estimation.fitting.misfit import describe_misfits
from epgcontrol.estimation.fitting.multistart import Basin, find_maxima
from epgcontrol.estimation.fitting.noises import Noise
from epgcontrol.estimation.fitting.profile import Profile, allowed_drop
from epgcontrol.estimation.fitting.unknowns import Unknowns
from epgcontrol.plots.fits import Panel, plot_fit
from epgcontrol.support.aliases import Array, AxesLike, Options, Params, Seed
from epgcontrol.support.errors import NotApplicableError
from epgcontrol.support.results import Result, Rows
from epgcontrol.support.text import show
from epgcontrol.support.threads import one_blas_thread
from epgcontrol.support.validation import as_count, as_generator, as_number

_MOST_STARTS = 1000
_MOST_DRAWS = 10**7
# A positive estimate is said to be at zero if ln(estimate / guess) is below this.
_LOG_SHARE_AT_ZERO = -9


class Draws(NamedTuple):
    """Likely estimates by name, and their `steps` from the best point, with a row for each draw."""

    params: dict[str, Array]
    steps: Array


@dataclass(frozen=True, repr=False, eq=False)
class Findings(Result):
    """The base of `Fit` and `CaseFit`, whose docstrings describe these fields."""

    params: Params
    intervals: Params
    spread: Mapping[str, float]
    log_likelihood: float
    fits: bool
    unidentified: tuple[str, ...]
    _maxima: tuple[Maximum, ...]
    # The rows that are printed above the estimates, and below them.
    _warnings: Sequence[tuple[str, str]]
    _remarks: Sequence[tuple[str, str]]
    _panels: Sequence[Panel]

    @property
    def maxima(self) -> tuple[Maximum, ...]:
        """The separate maxima that the data allow at this confidence, the highest first."""
        return self._maxima

    @property
    def best_point(self) -> Array:
        """The highest maximum, in the coordinates of the search."""
        return self.maxima[0].approximation.point

    def fields_with(self, panels: Sequence[Panel]) -> Options:
        """Return these fields, with the panels of a plot, as the arguments for a subclass."""
        return {**vars(self), "_panels": panels}

    def printed_rows(self) -> Rows:
        yield from self._warnings
        yield from self._estimate_rows(self.params, self.intervals)
        if len(self.maxima) > 1:
            for number, maximum in enumerate(self.maxima):
                yield f"maxima[{number}]", maximum.summary
                for label, text in self._estimate_rows(maximum.params, maximum.intervals):
                    yield f"  {label}", text
        yield from self._remarks

    def _estimate_rows(self, params: Params, intervals: Params) -> Rows:
        for name, value in params.items():
            yield from zip(self.labels_for(name), entry_texts(value, intervals[name]), strict=True)

    def labels_for(self, name: str) -> list[str]:
        """Return the printed label of each entry of this estimate."""
        return entry_labels(name, self.params[name])

    def plot(self, ax: AxesLike = None) -> ct.ControlPlot:
        """Draw the data, the fit, and the band in which the noise should keep most of the data."""
        return plot_fit(self._panels, ax)

    def draw_estimates(self, runs: int, seed: Seed) -> Draws:
        """Draw each set from the normal approximation around one maximum, chosen by its weight."""
        self.require_identified("draw")
        count = as_count("runs", runs, 1, _MOST_DRAWS)
        generator = as_generator(seed)
        chosen_maxima = self._choose_maxima(count, generator)
        steps = np.empty((count, len(self.best_point)))
        for number, maximum in enumerate(self.maxima):
            rows = np.flatnonzero(chosen_maxima == number)
            root = maximum.approximation.root
            normals = generator.standard_normal((len(rows), len(root)))
            steps[rows] = maximum.approximation.point - self.best_point + normals @ root
        unknowns = self.maxima[0].approximation.unknowns
        values = unknowns.values_at(self.best_point + steps).clip(*unknowns.bounds)
        return Draws(dict(unknowns.by_name(values)), steps)

    def _choose_maxima(self, count: int, generator: np.random.Generator) -> Array:
        """Return for each draw the number of the maximum that it is drawn around."""
        if len(self.maxima) == 1:
            return np.zeros(count, dtype=int)
        weights = [maximum.weight for maximum in self.maxima]
        return generator.choice(len(weights), count, p=weights)

    def require_identified(self, purpose: str) -> None:
        """Raise if an estimate is unidentified. `purpose` names the method that needs them."""
        if self.unidentified:
            raise NotApplicableError(
                f"{purpose} needs estimates that the data can tell, and they cannot tell "
                f"{show(self.unidentified)}; fix one of those, and fit again."
            )


def maximise_likelihood(
    likelihood: Likelihood, outputs: Sequence[str], *, starts: int, confidence: float, advice: str
) -> Findings:
    """Search from so many starts, and return the findings, as yet with no panels to plot.

    `outputs` names the likelihood's outputs. `advice` is printed if the model does not fit.
    """
    _require_confidence_and_enough_data(likelihood, confidence)
    starts = as_count("starts", starts, 1, _MOST_STARTS)
    drop = allowed_drop(likelihood, confidence)
    with one_blas_thread():
        basins = find_maxima(likelihood, starts, drop)
    best = basins[0].top.solution
    maxima, intervals = _maxima_and_intervals(likelihood, basins, drop)

    groups = _unidentified_groups(likelihood.unknowns, basins)
    unidentified = [label for group in groups for label in group]
    misfits = describe_misfits(likelihood, best, outputs)
    dispersions = _estimated_dispersions(likelihood, best, outputs)
    return Findings(
        params=maxima[0].params,
        intervals=intervals,
        spread=dispersions,
        log_likelihood=best.log_likelihood,
        fits=not misfits,
        unidentified=tuple(dict.fromkeys(unidentified)),
        _maxima=maxima,
        _warnings=_warning_rows(misfits, advice, groups, len(maxima)),
        _remarks=[
            ("at zero", _remark_on_zeros(likelihood.unknowns, best)),
            ("spread", show(dispersions)),
            ("intervals", f"at {confidence:.4g}, from the profile likelihood"),
            ("search", _search_summary(likelihood, basins, starts)),
        ],
        _panels=(),
    )


def _require_confidence_and_enough_data(likelihood: Likelihood, confidence: float) -> None:
    if not 0 < as_number("confidence", confidence) < 1:
        raise ValueError(f"confidence = {show(confidence)} is no chance; pass one such as 0.95.")
    if likelihood.measurement_count <= len(likelihood.unknowns):
        raise ValueError(
            f"the data have {likelihood.measurement_count} values, for {len(likelihood.unknowns)} "
            "unknowns; pass more data, or estimate less."
        )


def _maxima_and_intervals(
    likelihood: Likelihood, basins: Sequence[Basin], drop: float
) -> tuple[tuple[Maximum, ...], Intervals]:
    """Return each basin's maximum, and the intervals that span them all.

    A maximum's weight is its peak's height times its volume, as in Laplace's method.
    """
    unknowns = likelihood.unknowns
    best = basins[0].top.solution
    shortfalls = [likelihood.drop(best, basin.top.solution) for basin in basins]
    log_volumes = np.array([basin.top.curvature.log_volume for basin in basins])
    weights = special.softmax(log_volumes - shortfalls)

    maxima = []
    profiles = []
    for basin, shortfall, weight in zip(basins, shortfalls, weights, strict=True):
        point = basin.top.solution.point
        # Every interval ends at the same height, so a lower maximum has narrower ones.
        profile = Profile(likelihood, basin.top, drop - shortfall)
        maximum = Maximum(
            params=unknowns.by_name(unknowns.values_at(point)),
            intervals=Intervals(unknowns, [profile]),
            log_likelihood=basin.top.solution.log_likelihood,
            starts=basin.starts,
            weight=float(weight),
            _approximation=NormalApproximation(
                unknowns, point, basin.top.curvature.identified_root
            ),
        )
        profiles.append(profile)
        maxima.append(maximum)
    return tuple(maxima), Intervals(unknowns, profiles)


def _estimated_dispersions(
    likelihood: Likelihood, best: Solution, outputs: Sequence[str]
) -> dict[str, float]:
    dispersions = {}
    for output, noise, dispersion in zip(outputs, likelihood.noises, best.dispersions, strict=True):
        if noise.has_dispersion:
            dispersions[output] = dispersion
    return dispersions


def _labels_at(unknowns: Unknowns, indices: Array) -> tuple[str, ...]:
    """Return the labels of these entries of the vector of unknowns."""
    labels = []
    for name, guess in unknowns.guesses.items():
        labels += entry_labels(name, guess)
    return tuple(labels[index] for index in indices)


def _unidentified_groups(unknowns: Unknowns, basins: Sequence[Basin]) -> list[tuple[str, ...]]:
    """Return the distinct sets of estimates that the data cannot tell apart, at any maximum."""
    groups = []
    for basin in basins:
        for indices in basin.top.curvature.unidentified_groups:
            groups.append(_labels_at(unknowns, indices))
    return list(dict.fromkeys(groups))


def _warning_rows(
    misfits: Sequence[str],
    advice: str,
    unidentified_groups: Sequence[Sequence[str]],
    maximum_count: int,
) -> list[tuple[str, str]]:
    rows = []
    if misfits:
        text = f"{'; '.join(misfits)}. The intervals are then too narrow. {advice}"
        rows.append(("DOES NOT FIT", text))
    if unidentified_groups:
        phrases = [
            group[0] if len(group) == 1 else f"{' and '.join(group)} apart"
            for group in unidentified_groups
        ]
        text = f"the data cannot tell {'; '.join(phrases)}. Fix one, or measure more."
        rows.append(("NOT IDENTIFIED", text))
    if maximum_count > 1:
        text = (
            f"the data allow {maximum_count} separate sets of estimates, which are listed below. "
            "The first intervals span them all. To choose one, use what else you know."
        )
        rows.append((f"{maximum_count} MAXIMA", text))
    return rows


def _remark_on_zeros(unknowns: Unknowns, best: Solution) -> str:
    """Name the positive estimates that have all but reached zero, if there are any."""
    is_at_zero = unknowns.is_positive & (best.point < _LOG_SHARE_AT_ZERO)
    if not is_at_zero.any():
        return ""
    names = ", ".join(_labels_at(unknowns, np.flatnonzero(is_at_zero)))
    return f"{names}, which a positive guess keeps from going lower."


def _search_summary(likelihood: Likelihood, basins: Sequence[Basin], starts: int) -> str:
    best = basins[0].top.solution
    text = f"{basins[0].starts} of {starts} starts reached "
    if len(basins) == 1:
        text += "this maximum"
    else:
        others = sum(basin.starts for basin in basins[1:])
        text += f"the first maximum, and {others} another of those listed"
    if not all(basin.top.solution.is_converged for basin in basins):
        text += ", and the search was STILL CLIMBING when it stopped"
    if likelihood.predictions.uses_differences:
        text += ". The rates jump, so the gradients are differences"
    return f"{text}; the log-likelihood is {best.log_likelihood:.6g}"


def panel_for(
    label: str,
    noise: Noise,
    *,
    dispersion: float,
    observed_times: Array,
    times: Array,
    means: Array,
    confidence: float,
) -> Panel:
    """Return one output's panel of the plot. Its band is worked out only when it is drawn."""
    return Panel(
        label=label,
        observed_times=observed_times,
        observed=noise.observed,
        times=times,
        means=means,
        band=partial(_noise_band, noise, means, dispersion, confidence),
        confidence=confidence,
    )


def _noise_band(
    noise: Noise, means: Array, dispersion: float, confidence: float
) -> tuple[Array, Array]:
    return noise.distribution(means, dispersion).interval(confidence)
