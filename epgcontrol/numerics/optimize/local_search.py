"""Two local searches for maxima, which are not misled by kinks in the score.

One is a random local search, and uses no gradient. The other is Rprop, which uses only the signs of
the gradient (Riedmiller and Braun, IEEE International Conference on Neural Networks, 1993).

Each improves many points at once, and scores them all in one call. SciPy's local optimisers take
one point at a time.
"""

from collections.abc import Callable, Iterable, Sequence

import numpy as np

from epgcontrol.support.aliases import Array

# Rprop multiplies a coordinate's step by these, as its derivative keeps its sign or changes it.
_STEP_GROWTH = 1.3
_STEP_SHRINKAGE = 0.5
_LONGEST_STEP = 2


def random_local_search(
    score: Callable[[Array], Array], starts: Array, start_scores: Array, clouds: Iterable[Array]
) -> tuple[Array, Array]:
    """Return the points of the unit cube reached from the rows of `starts`, and their scores.

    Each of `clouds` is one round. It holds random steps, indexed by point, trial and coordinate.
    A point moves to its best trial, if that scores higher. `score` takes rows of points.
    """
    points = starts.copy()
    scores = start_scores.copy()
    rows = np.arange(len(points))
    for steps in clouds:
        trials = np.clip(points[:, None] + steps, 0, 1)
        trial_scores = score(trials.reshape(-1, points.shape[1])).reshape(trials.shape[:2])
        winners = trial_scores.argmax(axis=1)
        best_trials = trials[rows, winners]
        best_scores = trial_scores[rows, winners]
        improved = best_scores > scores
        points[improved] = best_trials[improved]
        scores[improved] = best_scores[improved]
    return points, scores


def rprop_ascent(
    score: Callable[[Array], Sequence[Array]], points: Array, steps: Array, rounds: int
) -> tuple[Array, Array]:
    """Return the best points seen on the way up from the rows of `points`, and their scores.

    `score` returns a column of scores and rows of gradients. Each coordinate moves uphill by a step
    of its own, which starts as in `steps`. The step grows while the derivative keeps its sign, and
    shrinks when the sign changes.
    """
    best_points = points.copy()
    best_scores = np.full(len(points), -np.inf)
    previous_signs = np.zeros_like(points)
    for _ in range(rounds):
        scores, gradients = score(points)
        improved = scores[:, 0] > best_scores
        best_points[improved] = points[improved]
        best_scores[improved] = scores[improved, 0]

        signs = np.sign(np.nan_to_num(gradients))
        agreement = signs * previous_signs
        factors = np.ones_like(agreement)
        factors[agreement > 0] = _STEP_GROWTH
        factors[agreement < 0] = _STEP_SHRINKAGE
        steps = np.minimum(steps * factors, _LONGEST_STEP)
        points = points + steps * signs
        previous_signs = signs
    return best_points, best_scores
