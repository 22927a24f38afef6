"""The search of `tune`: differential evolution, and then Nelder–Mead from its best point.

Both are SciPy's, and both follow the penalty function. The answer is not where they end, but the
settings of best rank among all that they tried. `scoring.Score` defines the penalty and the rank.
"""

from collections.abc import Callable

import numpy as np
from scipy import optimize

from epgcontrol.design.transient.tuning.scoring import Scorer
from epgcontrol.design.transient.tuning.search_space import SearchSpace, Settings
from epgcontrol.support.aliases import Array

# The size of the evolution's population, for each coordinate, and the number of its generations.
_MEMBERS_PER_COORDINATE = 6
_GENERATIONS = 20
# Nelder–Mead's first simplex has edges of this length.
_SIMPLEX_EDGE = 0.1
# It scores at most this many settings for each coordinate.
_EVALUATIONS_PER_COORDINATE = 50
# Varying the optional names must lower the rank by this, or none of them is changed.
_LEAST_JOINT_IMPROVEMENT = 1e-3
# And each must lower it by this, or that one is not changed.
_LEAST_SINGLE_IMPROVEMENT = 1e-4

# The coordinates of `_saturated_starts`. Their gains are this many decades from the best that were
# found without varying the limits on q.
_SATURATED_GAIN_SHIFTS = {"kappa": 0.3, "upsilon": -1}
# Their upper limit on q is far from q's equilibrium, and each has one of these lower limits.
_FAR_UPPER_LIMIT = 1.9
_LOWER_LIMITS = np.linspace(-1.4, 1.9, 60)


def best_settings(space: SearchSpace, scorer: Scorer) -> Settings:
    """Search without the optional names and then with them, and keep those of them that help."""
    required = [name for name in space.bounds if name not in space.optional]
    best = _search(space, scorer, required, incumbent={})
    if not space.optional:
        return best
    best = _search(space, scorer, list(space.bounds), incumbent=best)
    for name in space.optional:
        without = {other: coordinates for other, coordinates in best.items() if other != name}
        if scorer.score(without).rank <= scorer.score(best).rank + _LEAST_SINGLE_IMPROVEMENT:
            best = without
    return best


def _search(space: SearchSpace, scorer: Scorer, names: list[str], incumbent: Settings) -> Settings:
    """Return the best settings of `names` found, or the `incumbent` if they are hardly better.

    The `incumbent` is the best from an earlier search, and is empty if there was none.
    """
    if not names:
        return incumbent
    bounds = np.concatenate([space.bounds[name] for name in names])
    split_points = np.cumsum([len(space.bounds[name]) for name in names])[:-1]
    scored_before = len(scorer.history)

    def penalised(vector: Array) -> float:
        # The history keeps the settings, and SciPy may reuse its vector.
        coordinates = np.split(vector.copy(), split_points)
        return scorer.score(dict(zip(names, coordinates, strict=True))).penalised

    starts = [_differential_evolution(penalised, bounds)]
    if "q_limits" in names and "q_limits" in space.optional:
        starts.append(min(_saturated_starts(names, bounds, incumbent), key=penalised))
    for start in starts:
        _nelder_mead(penalised, start, bounds)

    best = min(scorer.history[scored_before:], key=lambda scored: scored.rank)
    if not incumbent or best.rank < scorer.score(incumbent).rank - _LEAST_JOINT_IMPROVEMENT:
        return best.settings
    return incumbent


def _differential_evolution(penalised: Callable[[Array], float], bounds: Array) -> Array:
    """Return the best member of the last generation. The seed is fixed."""
    result = optimize.differential_evolution(
        penalised,
        bounds,
        popsize=_MEMBERS_PER_COORDINATE,
        maxiter=_GENERATIONS,
        tol=0,
        polish=False,
        rng=0,
    )
    return result.x


def _saturated_starts(names: list[str], bounds: Array, incumbent: Settings) -> list[Array]:
    """Return starts for a fast mechanism whose q stays at its lower limit, one for each such limit.

    Such a mechanism spends evenly, as the best schedule does. That optimum is too narrow for the
    evolution to find reliably.
    """
    gains = {name: incumbent.get(name, 0) + shift for name, shift in _SATURATED_GAIN_SHIFTS.items()}
    vectors = []
    for lower_limit in _LOWER_LIMITS:
        settings = {**gains, "q_limits": np.array([lower_limit, _FAR_UPPER_LIMIT])}
        vector = np.hstack([settings.get(name, 0) for name in names])
        vectors.append(vector.clip(bounds[:, 0], bounds[:, 1]))
    return vectors


def _nelder_mead(penalised: Callable[[Array], float], start: Array, bounds: Array) -> None:
    """Search near `start`, for the sake of the settings that this adds to the history."""
    toward_the_middle = np.where(start < bounds.mean(axis=1), _SIMPLEX_EDGE, -_SIMPLEX_EDGE)
    other_vertices = start + np.diag(toward_the_middle)
    options = {
        "initial_simplex": [start, *other_vertices],
        "maxfev": _EVALUATIONS_PER_COORDINATE * len(start),
        "xatol": 1e-4,
        "fatol": 1e-7,
    }
    optimize.minimize(penalised, start, method="Nelder-Mead", bounds=bounds, options=options)
