"""Climb from many points at once, in two ways that kinks do no harm."""

from collections.abc import Callable, Iterable

import numpy as np

from epgcontrol.support.aliases import Array


def climb(
    score: Callable[[Array], Array], centres: Array, heights: Array, clouds: Iterable[Array]
) -> tuple[Array, Array]:
    """Return the points of the unit cube reached from rows of `centres`, and their scores.

    Each of `clouds` is one round: for every centre, rows of steps to try.
    """
    centres, heights, rows = centres.copy(), heights.copy(), np.arange(len(centres))
    for steps in clouds:
        trials = np.clip(centres[:, None] + steps, 0, 1)
        found = score(trials.reshape(-1, centres.shape[1])).reshape(trials.shape[:2])
        top = found.argmax(axis=1)
        better = found[rows, top] > heights
        centres[better], heights[better] = trials[rows, top][better], found[rows, top][better]
    return centres, heights


def ascend(
    score: Callable[[Array], list[Array]], points: Array, steps: Array, rounds: int
) -> tuple[Array, Array]:
    """Return the best points seen on the way up from rows of `points`, and their scores.

    `score` gives a column of scores and rows of gradients. Only a gradient's signs are used: each
    coordinate's step grows while its sign lasts, and shrinks when that turns.
    """
    best, heights, before = points.copy(), np.full(len(points), -np.inf), np.zeros_like(points)
    for _ in range(rounds):
        found, slopes = score(points)
        better, signs = found[:, 0] > heights, np.sign(np.nan_to_num(slopes))
        best[better], heights[better] = points[better], found[better, 0]
        steps = np.minimum(steps * np.choose((signs * before + 1).astype(int), (0.5, 1, 1.3)), 2)
        points, before = points + steps * signs, signs
    return best, heights
