"""One maximum of a fit's likelihood, with its intervals, in the user's names and units."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from epgcontrol.estimation.fitting.predictions import Unknowns
from epgcontrol.estimation.fitting.profile import Profile
from epgcontrol.support.aliases import Array, Numbers
from epgcontrol.support.labelled import indexed_labels
from epgcontrol.support.results import Result, Rows
from epgcontrol.support.threads import one_blas_thread
from epgcontrol.symbolic.tracing.entry_points import interruptible


class Intervals(Mapping[str, Numbers]):
    """(low, high) by name, or a row for each entry of a vector. Each is found when asked for.

    An interval spans those of all the `profiles`.
    """

    def __init__(self, unknowns: Unknowns, profiles: Sequence[Profile]) -> None:
        self._unknowns = unknowns
        self._profiles = profiles

    @interruptible
    def __getitem__(self, name: str) -> Numbers:
        unknowns = self._unknowns
        places = unknowns.places[name]
        ends = np.zeros((2, len(unknowns.first)))
        with one_blas_thread():
            for index in range(places.start, places.stop):
                lows, highs = np.transpose([profile.interval(index) for profile in self._profiles])
                ends[:, index] = lows.min(), highs.max()
        pairs = np.moveaxis(unknowns.by_name(unknowns.values_at(ends))[name], 0, -1)
        return pairs if pairs.ndim > 1 else tuple(pairs.tolist())

    def __iter__(self) -> Iterator[str]:
        return iter(self._unknowns.guesses)

    def __len__(self) -> int:
        return len(self._unknowns.guesses)

    def __repr__(self) -> str:
        return repr(dict(self))

    def __reduce__(self) -> tuple[object, ...]:
        return dict, (dict(self),)


class Cloud(NamedTuple):
    """The normal approximation to the likelihood, whose covariance is root' root."""

    unknowns: Unknowns
    point: Array
    root: Array


@dataclass(frozen=True, repr=False, eq=False)
class Maximum(Result):
    """One of the `maxima` of a fit.

    Attributes
    ----------
    params, intervals, log_likelihood
        As for `Fit`, around this maximum alone.
    starts : int
        How many of the starts reached it.
    weight : float
        The share of the fit's draws that are taken around it.
    """

    params: Mapping[str, Numbers]
    intervals: Mapping[str, Numbers]
    log_likelihood: float
    starts: int
    weight: float
    _cloud: Cloud

    @property
    def cloud(self) -> Cloud:
        return self._cloud

    @property
    def summary(self) -> str:
        return (
            f"log-likelihood {self.log_likelihood:.6g}, weight {self.weight:.2g}, reached by "
            f"{self.starts} of the starts"
        )

    def printed_rows(self) -> Rows:
        for name, value in self.params.items():
            texts = entry_texts(value, self.intervals[name])
            yield from zip(entry_labels(name, value), texts, strict=True)
        yield "search", self.summary


def entry_labels(name: str, value: Numbers) -> list[str]:
    """A label for a number, or for each entry of a vector."""
    return indexed_labels(name, np.size(value)) if np.ndim(value) else [name]


def entry_texts(value: Numbers, intervals: Numbers) -> list[str]:
    """Each entry with its interval, in words."""
    pairs = zip(np.ravel(value), np.reshape(intervals, (-1, 2)), strict=True)
    return [f"{entry:.5g}, from {low:.5g} to {high:.5g}" for entry, (low, high) in pairs]
