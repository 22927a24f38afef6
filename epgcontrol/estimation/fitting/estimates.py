"""One maximum of a fit's likelihood, with its intervals, in the user's names and units."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from epgcontrol.estimation.fitting.profile import Profile
from epgcontrol.estimation.fitting.unknowns import Unknowns
from epgcontrol.support.aliases import Array, Params
from epgcontrol.support.labelled import indexed_labels
from epgcontrol.support.results import Result, Rows
from epgcontrol.support.threads import one_blas_thread
from epgcontrol.symbolic.tracing.entry_points import interruptible

# (low, high) for a number, or an array with such a row for each entry of a vector.
Interval: TypeAlias = tuple[float, ...] | Array
# (low, high) as `worst_case` takes them: two numbers, or two lists for a vector.
Range: TypeAlias = tuple[ArrayLike, ArrayLike]


class Intervals(Mapping[str, Interval]):
    """The interval of each estimate by name, which is worked out when it is first asked for.

    An interval spans those of all the `profiles`.
    """

    def __init__(self, unknowns: Unknowns, profiles: Sequence[Profile]) -> None:
        self._unknowns = unknowns
        self._profiles = profiles

    @interruptible
    def __getitem__(self, name: str) -> Interval:
        unknowns = self._unknowns
        entries = unknowns.slices[name]
        ends = np.zeros((2, len(unknowns)))
        with one_blas_thread():
            for index in range(entries.start, entries.stop):
                lows, highs = np.transpose([profile.interval(index) for profile in self._profiles])
                ends[:, index] = lows.min(), highs.max()
        end_values = unknowns.by_name(unknowns.values_at(ends))[name]
        pairs = np.moveaxis(end_values, 0, -1)
        return pairs if pairs.ndim > 1 else tuple(pairs.tolist())

    def __iter__(self) -> Iterator[str]:
        return iter(self._unknowns.guesses)

    def __len__(self) -> int:
        return len(self._unknowns.guesses)

    def __repr__(self) -> str:
        return repr(dict(self))

    def __reduce__(self) -> tuple[object, ...]:
        # A pickle holds the finished numbers, and not the system that they came from.
        return dict, (dict(self),)


class NormalApproximation(NamedTuple):
    """The normal approximation to the likelihood: mean `point`, and covariance root' root."""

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

    params: Params
    intervals: Params
    log_likelihood: float
    starts: int
    weight: float
    _approximation: NormalApproximation

    @property
    def approximation(self) -> NormalApproximation:
        return self._approximation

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


def entry_labels(name: str, value: ArrayLike) -> list[str]:
    """Return a label for a number, or for each entry of a vector."""
    return indexed_labels(name, np.size(value)) if np.ndim(value) else [name]


def entry_texts(value: ArrayLike, intervals: ArrayLike) -> list[str]:
    """Return each entry with its interval, in words."""
    pairs = zip(np.ravel(value), np.reshape(intervals, (-1, 2)), strict=True)
    return [f"{entry:.5g}, from {low:.5g} to {high:.5g}" for entry, (low, high) in pairs]
