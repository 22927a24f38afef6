"""Read the answers to polls."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence

import numpy as np
from numpy.typing import NDArray

from epgcontrol.support.aliases import Array, Numbers
from epgcontrol.support.matching import in_order_of, labels_of
from epgcontrol.support.text import show
from epgcontrol.support.validation import MAX_STRATEGIES, as_array, as_count, as_flag

_DWARFS = 1e6


def count_answers(
    answers: Iterable[Hashable], strategies: int | Sequence[Hashable], per_respondent: bool = False
) -> NDArray[np.int64]:
    """Turn raw answers into the counts that `estimate_mu` takes.

    Parameters
    ----------
    answers : iterable
        One label, or one index from 0, for each respondent.
    strategies : int or sequence
        Their number, if the answers are indices; or their labels, in the order of the payoffs.
    per_respondent : bool, optional
        Return a row for each respondent, for when each saw different payoffs.

    Examples
    --------
    >>> import epgcontrol as epg
    >>> epg.count_answers(["mask", "none", "mask"], strategies=["mask", "none"])
    array([2, 1])
    """
    if np.ndim(strategies) == 0:  # type: ignore[arg-type]
        labels: list[Hashable] = list(range(as_count("strategies", strategies, 2, MAX_STRATEGIES)))
    else:
        labels = list(strategies)  # type: ignore[arg-type]
    places = {label: place for place, label in enumerate(labels)}
    if not 2 <= len(places) == len(labels):
        raise ValueError(f"strategies = {show(labels)} must be two or more distinct labels.")
    if (
        isinstance(answers, str)
        or not isinstance(answers, Iterable)
        or getattr(answers, "ndim", 1) != 1
    ):
        raise TypeError("answers is not a flat list; pass one answer for each respondent.")
    chosen = []
    for position, answer in enumerate(answers):
        if not isinstance(answer, Hashable) or answer not in places:
            raise ValueError(
                f"answers has {show(answer)} at position {position}, which is none of "
                f"{show(labels)}; correct it, or drop missing answers first."
            )
        chosen.append(places[answer])
    if as_flag("per_respondent", per_respondent):
        return np.eye(len(labels), dtype=np.int64)[chosen]
    return np.bincount(np.array(chosen, dtype=int), minlength=len(labels))


def read_polls(payoffs: Numbers, counts: Numbers) -> tuple[Array, Array]:
    """Return the payoffs, less the best of each poll, and the counts: a column for each poll.

    Polls that say nothing about the noise are left out. What was not on offer has the gap −inf.
    """
    counts = _in_rows_of(payoffs, in_order_of(labels_of(payoffs), "counts", counts))
    _refuse_shuffled(payoffs, counts)
    values, answers = as_array("payoffs", payoffs, finite=False), _as_counts(counts)
    if (
        answers.ndim
        and answers.shape[-1] > MAX_STRATEGIES
        and values.shape[-1:] == answers.shape[-1:]
    ):
        raise ValueError(
            f"counts has {answers.shape[-1]} strategies, and the limit is {MAX_STRATEGIES}; merge "
            "strategies that are alike. If these are polls or respondents, give each a row."
        )
    shapes_fit = values.shape in (answers.shape, answers.shape[-1:]) or (
        answers.ndim == 1 and values.shape == (1, len(answers))
    )
    if not (shapes_fit and answers.ndim in (1, 2) and 2 <= answers.shape[-1] <= MAX_STRATEGIES):
        raise ValueError(
            f"payoffs has shape {values.shape} and counts has shape {answers.shape}; give each an "
            "entry for every strategy, and a row for every poll. count_answers turns raw answers "
            "into counts."
        )
    answers = np.ascontiguousarray(np.atleast_2d(answers).T)
    gaps = np.ascontiguousarray(np.broadcast_to(np.atleast_2d(values).T, answers.shape))
    if not np.isfinite(best := gaps.max(axis=0)).all():
        raise ValueError(
            f"payoffs = {show(values)} must be finite, or -inf for a strategy that was not on "
            "offer; every poll needs a finite one."
        )
    gaps = _with_absences(gaps - best, answers)
    if not answers.any():
        raise ValueError("counts holds no answers; pass at least one.")
    if not (telling := (np.isfinite(gaps) & (gaps < 0)).any(axis=0) & answers.any(axis=0)).any():
        raise ValueError(
            f"payoffs = {show(values)} are equal in every poll that has answers, so the answers "
            "cannot depend on mu; show payoffs that differ (see plan_poll)."
        )
    return (gaps, answers) if telling.all() else (gaps[:, telling], answers[:, telling])


def _in_rows_of(payoffs: Numbers, counts: Numbers) -> Numbers:
    """Put a table of counts in the order of the polls in a table of payoffs, by their labels."""
    if not all(hasattr(table, "axes") and table.ndim == 2 for table in (payoffs, counts)):
        return counts
    wanted, own = payoffs.index, counts.index
    if wanted.equals(own) or len(wanted) != len(own):
        return counts
    if own.is_unique and set(own) == set(wanted):
        return counts.loc[wanted]
    if any(list(index) == list(range(len(own))) for index in (wanted, own)) and set(own) != set(
        wanted
    ):
        return counts  # Row numbers are no labels.
    raise ValueError(
        f"counts has the rows {show(list(own))} and payoffs has {show(list(wanted))}; give both "
        "the same distinct labels, or pass arrays to pair them by position."
    )


def _with_absences(gaps: Array, answers: Array) -> Array:
    """Take a payoff that nobody chose, and that dwarfs those that matter, as not on offer."""
    if gaps.min() > -np.inf and gaps.min() > _DWARFS * gaps.max(initial=-np.inf, where=gaps < 0):
        return gaps
    for strategy, poll in np.argwhere((gaps == -np.inf) & (answers > 0))[:1]:
        raise ValueError(
            f"counts has answers for strategy {strategy} in poll {poll}, whose payoff of -inf says "
            "that it was not on offer; correct one of the two."
        )
    nearest = gaps.max(initial=-np.inf, where=gaps < 0)
    return np.where(gaps < _DWARFS * gaps.min(initial=nearest, where=answers > 0), -np.inf, gaps)


def _as_counts(counts: Numbers) -> Array:
    try:
        plain = (
            counts.to_numpy(na_value=np.nan, dtype=float) if hasattr(counts, "to_numpy") else counts
        )
        answers = np.array(plain, dtype=float)
    except (TypeError, ValueError):
        raise TypeError(
            f"counts = {show(counts)} is not a regular array of numbers; "
            "count_answers turns labels into counts."
        ) from None
    for faulty, cause, fix in (
        (~np.isfinite(answers), "a missing entry", "pass 0 for a strategy that nobody chose"),
        (answers < 0, "a negative entry", "pass numbers of respondents"),
        (
            answers != np.floor(answers),
            "a fractional entry",
            "pass numbers of respondents, not shares",
        ),
    ):
        if faulty.any():
            place = tuple(np.argwhere(np.atleast_1d(faulty))[0].tolist())
            value = show(np.atleast_1d(answers)[place])
            raise ValueError(f"counts has {cause}, {value} at {list(place)}; {fix}.")
    return answers


def _refuse_shuffled(payoffs: Numbers, counts: Numbers) -> None:
    """`value_counts` sorts by frequency, which would silently swap the strategies."""
    if not hasattr(counts, "axes") or counts.ndim != 1:
        return
    labels = list(counts.index)
    matched = hasattr(payoffs, "axes") and list(payoffs.axes[-1]) == labels
    numbered = set(labels) == set(range(len(labels)))
    in_order = labels == sorted(labels) if numbered else counts.name != "count"
    if not (matched or in_order):
        raise ValueError(
            f"counts is labelled {show(labels)}, which may not be the order of payoffs; give "
            "payoffs the same labels, or use count_answers."
        )
