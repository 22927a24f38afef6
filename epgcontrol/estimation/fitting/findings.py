"""What every fit finds: estimates, intervals, and whether the model suits the data at all."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import control as ct
import numpy as np
from scipy import special, stats

from epgcontrol.estimation.fitting.estimates import (
    Cloud,
    Intervals,
    Maximum,
    entry_labels,
    entry_texts,
)
from epgcontrol.estimation.fitting.likelihood import SOLVER_ERROR, Likelihood, Summit
from epgcontrol.estimation.fitting.multistart import Basin, find_maxima
from epgcontrol.estimation.fitting.noises import Noise
from epgcontrol.estimation.fitting.profile import Profile, allowed_drop
from epgcontrol.plots.fits import Panel, plot_fit
from epgcontrol.support.aliases import Array, AxesLike, Numbers, Options, Seed
from epgcontrol.support.errors import NotApplicableError
from epgcontrol.support.results import Result, Rows
from epgcontrol.support.text import show
from epgcontrol.support.threads import one_blas_thread
from epgcontrol.support.validation import as_count, as_generator, as_number

MAX_UNKNOWNS = 200
# So rare a pattern in the residuals is taken to be no chance.
_RARE = 1e-3
# The logarithm of the share of its guess below which a positive estimate is said to be at zero.
_VANISHED = -9


@dataclass(frozen=True, repr=False, eq=False)
class Findings(Result):
    params: Mapping[str, Numbers]
    intervals: Mapping[str, Numbers]
    spread: Mapping[str, float]
    log_likelihood: float
    fits: bool
    unidentified: tuple[str, ...]
    _maxima: tuple[Maximum, ...]
    # The rows that are printed above the estimates, and below them.
    _warnings: Sequence[tuple[str, str]]
    _remarks: Sequence[tuple[str, str]]
    _panels: Sequence[Panel]
    # That of the highest maximum.
    _cloud: Cloud
    # How the names start whose estimates a draw cannot do without.
    _needed: str

    @property
    def maxima(self) -> tuple[Maximum, ...]:
        """The separate maxima that the data allow at this confidence, the highest first."""
        return self._maxima

    def printed_rows(self) -> Rows:
        yield from self._warnings
        yield from self._estimate_rows(self.params, self.intervals)
        if len(self.maxima) > 1:
            for number, maximum in enumerate(self.maxima):
                yield f"maxima[{number}]", maximum.summary
                for label, text in self._estimate_rows(maximum.params, maximum.intervals):
                    yield f"  {label}", text
        yield from self._remarks

    def _estimate_rows(
        self, params: Mapping[str, Numbers], intervals: Mapping[str, Numbers]
    ) -> Rows:
        for name, value in params.items():
            yield from zip(self.labels_for(name), entry_texts(value, intervals[name]), strict=True)

    def labels_for(self, name: str) -> list[str]:
        return entry_labels(name, self.params[name])

    def plot(self, ax: AxesLike = None) -> ct.ControlPlot:
        """Draw the data, the fit, and the band in which the noise should keep most of the data."""
        return plot_fit(self._panels, ax)

    def drawn(self, runs: int, seed: Seed) -> tuple[dict[str, Array], Array]:
        """Likely estimates, and rows of their steps from the best point.

        Each is drawn from the normal approximation around one maximum, chosen by its weight.
        """
        self.require_identified("draw")
        count = as_count("runs", runs, 1, 10**7)
        generator = as_generator(seed)
        unknowns, best_point, _ = self._cloud
        steps = np.empty((count, len(best_point)))
        sources = self._sources(count, generator)
        for number, maximum in enumerate(self.maxima):
            rows = np.flatnonzero(sources == number)
            _, point, root = maximum.cloud
            normals = generator.standard_normal((len(rows), len(root)))
            steps[rows] = point - best_point + normals @ root
        values = unknowns.values_at(best_point + steps).clip(*unknowns.bounds)
        return unknowns.by_name(values), steps

    def _sources(self, count: int, generator: np.random.Generator) -> Array:
        """For each draw, the number of the maximum that it is drawn around."""
        if len(self.maxima) == 1:
            return np.zeros(count, dtype=int)
        weights = [maximum.weight for maximum in self.maxima]
        return generator.choice(len(weights), count, p=weights)

    def require_identified(self, purpose: str) -> None:
        if any(label.startswith(self._needed) for label in self.unidentified):
            raise NotApplicableError(
                f"{purpose} needs estimates that the data can tell, and they cannot tell "
                f"{show(self.unidentified)}; fix one of those, and fit again."
            )


def findings_of(
    likelihood: Likelihood,
    guesses: Sequence[Array],
    starts: int,
    confidence: float,
    outputs: Sequence[str],
    advice: str,
) -> Options:
    """The fields of `Findings`, but for the panels."""
    unknowns = likelihood.predictions.unknowns
    if not 0 < as_number("confidence", confidence) < 1:
        raise ValueError(f"confidence = {show(confidence)} is no chance; pass one such as 0.95.")
    if likelihood.measurement_count <= len(unknowns.first):
        raise ValueError(
            f"the data have {likelihood.measurement_count} values, for {len(unknowns.first)} "
            "unknowns; pass more data, or estimate less."
        )
    starts = max(as_count("starts", starts, 1, 1000), len(guesses))
    drop = allowed_drop(likelihood, confidence)
    with one_blas_thread():
        basins = find_maxima(likelihood, guesses, starts, drop)
    best = basins[0].top.summit
    shortfalls = [likelihood.drop(best, basin.top.summit) for basin in basins]
    # Every interval ends at the same height, so a lower maximum has narrower ones.
    profiles = [
        Profile(likelihood, basin.top, drop - shortfall)
        for basin, shortfall in zip(basins, shortfalls, strict=True)
    ]
    maxima = _maxima(likelihood, basins, profiles, shortfalls)

    labels = [
        label for name, guess in unknowns.guesses.items() for label in entry_labels(name, guess)
    ]
    untold = _untold(basins, labels)
    misfits = _misfits(likelihood, best, outputs)
    spreads = {
        output: spread
        for output, noise, spread in zip(outputs, likelihood.noises, best.spreads, strict=True)
        if noise.has_spread
    }
    return {
        "params": maxima[0].params,
        "intervals": Intervals(unknowns, profiles),
        "spread": spreads,
        "log_likelihood": best.log_likelihood,
        "fits": not misfits,
        "unidentified": tuple(dict.fromkeys(label for group in untold for label in group)),
        "_maxima": maxima,
        "_warnings": _warnings(misfits, advice, untold, len(maxima)),
        "_remarks": [
            ("at zero", _at_zero(likelihood, best, labels)),
            ("spread", show(spreads)),
            ("intervals", f"at {confidence:.4g}, from the profile likelihood"),
            ("search", _search_summary(likelihood, basins, starts)),
        ],
        "_cloud": maxima[0].cloud,
    }


def _maxima(
    likelihood: Likelihood,
    basins: Sequence[Basin],
    profiles: Sequence[Profile],
    shortfalls: Sequence[float],
) -> tuple[Maximum, ...]:
    """Each is weighted by its peak's height times its volume, as in Laplace's method."""
    unknowns = likelihood.predictions.unknowns
    log_volumes = np.array([basin.top.curvature.log_volume for basin in basins])
    weights = special.softmax(log_volumes - shortfalls)
    return tuple(
        Maximum(
            params=unknowns.by_name(unknowns.values_at(basin.top.summit.point)),
            intervals=Intervals(unknowns, [profile]),
            log_likelihood=basin.top.summit.log_likelihood,
            starts=basin.starts,
            weight=float(weight),
            _cloud=Cloud(unknowns, basin.top.summit.point, basin.top.curvature.told_root),
        )
        for basin, profile, weight in zip(basins, profiles, weights, strict=True)
    )


def _untold(basins: Sequence[Basin], labels: Sequence[str]) -> list[tuple[str, ...]]:
    """The sets of estimates that the data cannot tell apart, at any of the maxima."""
    groups = (group for basin in basins for group in basin.top.curvature.untold)
    return list(dict.fromkeys(tuple(labels[index] for index in group) for group in groups))


def _warnings(
    misfits: Sequence[str], advice: str, untold: Sequence[Sequence[str]], maximum_count: int
) -> list[tuple[str, str]]:
    rows = []
    if misfits:
        text = f"{'; '.join(misfits)}. The intervals are then too narrow. {advice}"
        rows.append(("DOES NOT FIT", text))
    if untold:
        groups = (f"{' and '.join(group)} apart" if group[1:] else group[0] for group in untold)
        text = f"the data cannot tell {'; '.join(groups)}. Fix one, or measure more."
        rows.append(("NOT IDENTIFIED", text))
    if maximum_count > 1:
        text = (
            f"the data allow {maximum_count} separate sets of estimates, which are listed below. "
            "The first intervals span them all. To choose one, use what else you know."
        )
        rows.append((f"{maximum_count} MAXIMA", text))
    return rows


def _at_zero(likelihood: Likelihood, best: Summit, labels: Sequence[str]) -> str:
    has_vanished = likelihood.predictions.unknowns.is_positive & (best.point < _VANISHED)
    if not has_vanished.any():
        return ""
    names = ", ".join(labels[index] for index in np.flatnonzero(has_vanished).tolist())
    return f"{names}, which a positive guess keeps from going lower."


def _search_summary(likelihood: Likelihood, basins: Sequence[Basin], starts: int) -> str:
    best = basins[0].top.summit
    text = f"{basins[0].starts} of {starts} starts reached "
    if len(basins) == 1:
        text += "this maximum"
    else:
        others = sum(basin.starts for basin in basins[1:])
        text += f"the first maximum, and {others} another of those listed"
    if not all(basin.top.summit.is_converged for basin in basins):
        text += ", and the search was STILL CLIMBING when it stopped"
    if likelihood.predictions.is_careful:
        text += ". The rates jump, so the gradients are differences"
    return f"{text}; the log-likelihood is {best.log_likelihood:.6g}"


def _misfits(likelihood: Likelihood, best: Summit, outputs: Sequence[str]) -> list[str]:
    """How each output that does not fit fails to."""
    unknowns_per_output = len(best.point) / len(outputs)
    misfits = []
    for output, noise, means, spread in zip(
        outputs, likelihood.noises, best.means, best.spreads, strict=True
    ):
        reason = _misfit(noise, means, spread, unknowns_per_output)
        if reason:
            misfits.append(f"{output} {reason}")
    return misfits


def _misfit(noise: Noise, means: Array, spread: float, unknowns: float) -> str:
    """A spread can swallow any misfit, but not the long runs to one side that come with it."""
    residuals, count = noise.residuals(means, spread)[0], len(means)
    if count < 8 or np.allclose(
        means, noise.seen, rtol=0, atol=SOLVER_ERROR * np.abs(noise.seen).max()
    ):
        return ""
    if (square := residuals @ residuals / count) < 0.05:
        return ""
    if (
        noise.weekdays is not None and count >= 28
    ):  # Their pattern is the reporting's, and does no harm.
        sums, counts = np.bincount(noise.weekdays, residuals), np.bincount(noise.weekdays)
        residuals = residuals + residuals.mean() - sums[noise.weekdays] / counts[noise.weekdays]
    together = residuals[1:] @ residuals[:-1] / (residuals @ residuals + 1e-300)
    if together * math.sqrt(count) > stats.norm.isf(_RARE) or (together > 0.7 and count >= 12):
        ratios = np.abs(np.log(np.abs(noise.seen) + 1e-300) - np.log(np.abs(means) + 1e-300))
        return (
            "stays to one side of the model for long stretches (neighbouring residuals have a "
            f"correlation of {together:.2f}), typically by a factor of "
            f"{math.exp(min(np.median(ratios), 7)):.3g}{' or more' * bool(np.median(ratios) > 7)}"
        )
    if (
        not noise.has_spread
        and stats.chi2.sf(count * square, max(count - unknowns, 1)) < _RARE / 10
    ):
        return (
            f"scatters {square:.3g} times as much as Poisson counts do; try negative binomial noise"
        )
    return ""


def panel_for(
    name: str,
    noise: Noise,
    spread: float | None,
    seen_at: Numbers,
    curve: tuple[Numbers, Array],
    confidence: float,
) -> Panel:
    """The band is worked out only when it is drawn."""
    return Panel(
        name,
        seen_at,
        noise.seen,
        *curve,
        partial(_band, noise, curve[1], spread or 1, confidence),
        confidence,
    )


def _band(noise: Noise, means: Array, spread: float, confidence: float) -> tuple[Array, Array]:
    return noise.about(means, spread).interval(confidence)
