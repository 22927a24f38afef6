"""Check the payoffs and the answers of polls, and put them in arrays."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from epgcontrol.support.aliases import Array, MaybeLabelled
from epgcontrol.support.matching import in_order_of, labels_of
from epgcontrol.support.text import show
from epgcontrol.support.validation import MAX_STRATEGIES, as_array, as_count, as_flag

# A gap so many times as large as any that matters is a stand-in for "not on offer", such as -1e9.
_ABSENCE_RATIO = 1e6


class Polls(NamedTuple):
    """Each array has a row for each strategy, and a column for each poll.

    A gap is a payoff less the best in its poll, or -inf for a strategy that was not on offer.
    """

    gaps: Array
    counts: Array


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
        Return a row for each respondent, as is needed if each saw different payoffs.

    Examples
    --------
    >>> import epgcontrol as epg
    >>> epg.count_answers(["mask", "none", "mask"], strategies=["mask", "none"])
    array([2, 1])
    """
    labels = _strategy_labels(strategies)
    index_of = {label: index for index, label in enumerate(labels)}
    is_list = isinstance(answers, Iterable) and not isinstance(answers, str)
    if not is_list or getattr(answers, "ndim", 1) != 1:
        raise TypeError("answers is not a flat list; pass one answer for each respondent.")

    chosen = []
    for position, answer in enumerate(answers):
        if not isinstance(answer, Hashable) or answer not in index_of:
            raise ValueError(
                f"answers has {show(answer)} at position {position}, which is none of "
                f"{show(labels)}; correct it, or drop missing answers first."
            )
        chosen.append(index_of[answer])
    if as_flag("per_respondent", per_respondent):
        return np.eye(len(labels), dtype=np.int64)[chosen]
    return np.bincount(np.array(chosen, dtype=int), minlength=len(labels))


def _strategy_labels(strategies: MaybeLabelled) -> list[Hashable]:
    """Return the labels that were passed, or the indices for a number of strategies."""
    if np.ndim(strategies) == 0:
        return list(range(as_count("strategies", strategies, 2, MAX_STRATEGIES)))
    labels = list(strategies)
    if len(set(labels)) != len(labels) or len(labels) < 2:
        raise ValueError(f"strategies = {show(labels)} must be two or more distinct labels.")
    return labels


def read_polls(payoffs: MaybeLabelled, counts: MaybeLabelled) -> Polls:
    """Check these arguments of `estimate_mu`, and return the polls that say something about mu."""
    counts = in_order_of(labels_of(payoffs), "counts", counts)
    counts = _in_poll_order_of(payoffs, counts)
    _refuse_shuffled_counts(payoffs, counts)
    payoffs = as_array("payoffs", payoffs, finite=False)
    counts = _as_counts(counts)
    _require_matching_shapes(payoffs, counts)

    counts = np.ascontiguousarray(np.atleast_2d(counts).T)
    gaps = _with_absences_marked(_gaps_of(payoffs, counts.shape), counts)
    if not counts.any():
        raise ValueError("counts holds no answers; pass at least one.")

    has_unequal_payoffs = (np.isfinite(gaps) & (gaps < 0)).any(axis=0)
    is_informative = has_unequal_payoffs & counts.any(axis=0)
    if not is_informative.any():
        raise ValueError(
            f"payoffs = {show(payoffs)} are equal in every poll that has answers, so the answers "
            "cannot depend on mu; show payoffs that differ (see plan_poll)."
        )
    if is_informative.all():
        return Polls(gaps, counts)
    return Polls(gaps[:, is_informative], counts[:, is_informative])


def _in_poll_order_of(payoffs: MaybeLabelled, counts: MaybeLabelled) -> MaybeLabelled:
    """Return the counts; if both are DataFrames, with the rows in the order of the payoffs'."""
    if not (_is_data_frame(payoffs) and _is_data_frame(counts)):
        return counts
    payoff_rows = payoffs.index
    count_rows = counts.index
    if payoff_rows.equals(count_rows) or len(payoff_rows) != len(count_rows):
        return counts

    have_same_labels = set(count_rows) == set(payoff_rows)
    if have_same_labels and count_rows.is_unique:
        return counts.loc[payoff_rows]
    # Row numbers are no labels, so such tables are paired by position.
    row_numbers = list(range(len(count_rows)))
    if not have_same_labels and row_numbers in (list(payoff_rows), list(count_rows)):
        return counts
    raise ValueError(
        f"counts has the rows {show(list(count_rows))} and payoffs has {show(list(payoff_rows))}; "
        "give both the same distinct labels, or pass arrays to pair them by position."
    )


def _is_data_frame(table: MaybeLabelled) -> bool:
    return hasattr(table, "axes") and table.ndim == 2


def _refuse_shuffled_counts(payoffs: MaybeLabelled, counts: MaybeLabelled) -> None:
    """Refuse a Series from `value_counts`, whose order by frequency would swap the strategies."""
    is_series = hasattr(counts, "axes") and counts.ndim == 1
    if not is_series:
        return
    labels = list(counts.index)
    if hasattr(payoffs, "axes") and list(payoffs.axes[-1]) == labels:
        return

    labels_are_indices = set(labels) == set(range(len(labels)))
    # Other labels have no order of their own, but `value_counts` names its result "count".
    may_be_shuffled = labels != sorted(labels) if labels_are_indices else counts.name == "count"
    if may_be_shuffled:
        raise ValueError(
            f"counts is labelled {show(labels)}, which may not be the order of payoffs; give "
            "payoffs the same labels, or use count_answers."
        )


def _as_counts(counts: MaybeLabelled) -> Array:
    """Return the counts as floats, each of which is a whole number from zero."""
    try:
        if hasattr(counts, "to_numpy"):
            numbers = np.array(counts.to_numpy(na_value=np.nan, dtype=float))
        else:
            numbers = np.array(counts, dtype=float)
    except (TypeError, ValueError):
        raise TypeError(
            f"counts = {show(counts)} is not a regular array of numbers; "
            "count_answers turns labels into counts."
        ) from None

    entries = np.atleast_1d(numbers)

    def refuse(is_faulty: Array, fault: str, fix: str) -> None:
        if is_faulty.any():
            place = np.argwhere(is_faulty)[0].tolist()
            value = entries[tuple(place)]
            raise ValueError(f"counts has {fault}, {show(value)} at {place}; {fix}.")

    refuse(~np.isfinite(entries), "a missing entry", "pass 0 for a strategy that nobody chose")
    refuse(entries < 0, "a negative entry", "pass numbers of respondents")
    is_fractional = entries != np.floor(entries)
    refuse(is_fractional, "a fractional entry", "pass numbers of respondents, not shares")
    return numbers


def _require_matching_shapes(payoffs: Array, counts: Array) -> None:
    """Require a row of payoffs for each row of counts, or one vector for all of them."""
    strategies = counts.shape[-1] if counts.ndim else 0
    if strategies > MAX_STRATEGIES and payoffs.shape[-1:] == (strategies,):
        raise ValueError(
            f"counts has {strategies} strategies, and the limit is {MAX_STRATEGIES}; merge "
            "strategies that are alike. If these are polls or respondents, give each a row."
        )

    payoff_shapes = [counts.shape, (strategies,)]
    if counts.ndim == 1:
        payoff_shapes.append((1, strategies))
    counts_are_polls = counts.ndim in (1, 2) and 2 <= strategies <= MAX_STRATEGIES
    if not (counts_are_polls and payoffs.shape in payoff_shapes):
        raise ValueError(
            f"payoffs has shape {payoffs.shape} and counts has shape {counts.shape}; give each an "
            "entry for every strategy, and a row for every poll. count_answers turns raw answers "
            "into counts."
        )


def _gaps_of(payoffs: Array, shape: tuple[int, ...]) -> Array:
    """Return each payoff less the best in its poll, with a column for each poll."""
    by_poll = np.ascontiguousarray(np.broadcast_to(np.atleast_2d(payoffs).T, shape))
    best = by_poll.max(axis=0)
    if not np.isfinite(best).all():
        raise ValueError(
            f"payoffs = {show(payoffs)} must be finite, or -inf for a strategy that was not on "
            "offer; every poll needs a finite one."
        )
    return by_poll - best


def _with_absences_marked(gaps: Array, counts: Array) -> Array:
    """Return the gaps, with -inf in place of each stand-in for "not on offer", such as -1e9.

    A stand-in dwarfs the narrowest nonzero gap, and the gap of every strategy that somebody chose.
    """
    narrowest_gap = gaps.max(initial=-np.inf, where=gaps < 0)
    if gaps.min() > _ABSENCE_RATIO * narrowest_gap:
        return gaps

    impossible_answers = np.argwhere((gaps == -np.inf) & (counts > 0))
    if len(impossible_answers):
        strategy, poll = impossible_answers[0]
        raise ValueError(
            f"counts has answers for strategy {strategy} in poll {poll}, whose payoff of -inf says "
            "that it was not on offer; correct one of the two."
        )
    widest_that_matters = gaps.min(initial=narrowest_gap, where=counts > 0)
    return np.where(gaps < _ABSENCE_RATIO * widest_that_matters, -np.inf, gaps)
