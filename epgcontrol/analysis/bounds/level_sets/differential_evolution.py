"""Differential evolution inside a level set.

A population of states, its *members*, moves by adding to each a multiple of the difference between
two others (Storn and Price, Journal of Global Optimization 11, 1997). Such steps take on the set's
shape, however thin it is.

SciPy's `differential_evolution` steps in straight lines within a box. Here the steps are bent along
the curve that the set follows (see `LevelSet.spine`) and projected onto the simplex, and the
population never leaves the set.
"""

import math
from dataclasses import replace

import casadi as ca
import numpy as np
from scipy.stats import qmc

from epgcontrol.analysis.bounds.level_sets.level_set import LevelSet
from epgcontrol.analysis.checks.domain import loop_states
from epgcontrol.support.aliases import Array

# The size of a population and the number of its generations, and those for a costly storage.
_MEMBERS = 512
_GENERATIONS = 30
_COSTLY_MEMBERS = 32
_COSTLY_GENERATIONS = 6
# The multiple of a difference is drawn log-uniformly, between these powers of ten.
_STEP_EXPONENTS = (-1.3, 0.3)
# A seed outside the set has its distance to the centre divided by this, again and again.
_CONTRACTION = 4
# One that is still outside after this many divisions is put at the centre.
_MAX_CONTRACTIONS = 30


def seed_population(level_set: LevelSet, centre: Array) -> Array:
    """Return rows of states from all over the domain, drawn toward `centre` until inside."""
    loop = level_set.loop
    size = _COSTLY_MEMBERS if level_set.is_costly else _MEMBERS
    cube = qmc.Sobol(level_set.domain.dimension + 1, rng=0).random(_MEMBERS)[:size]
    seeds = loop_states(loop, level_set.domain, cube)

    # Half of the seeds differ from the centre in just one of y, q and x, to show how far it can go.
    families = (loop.y, loop.q, loop.x)
    for row, seed in enumerate(seeds[: size // 2]):
        varied = families[row % len(families)]
        seed[: varied.start] = centre[: varied.start]
        seed[varied.stop :] = centre[varied.stop :]

    outside = np.arange(size)
    for _ in range(_MAX_CONTRACTIONS):
        outside = outside[~level_set.contains(seeds[outside])]
        if outside.size == 0:
            break
        seeds[outside] = centre + (seeds[outside] - centre) / _CONTRACTION
    seeds[outside] = centre
    return seeds


def spread_out(level_set: LevelSet, members: Array) -> None:
    """Let a population diffuse over the set, in place: every trial that is inside is accepted."""
    generator = np.random.default_rng(0)
    for _ in range(_generation_count(level_set)):
        trials, is_inside = _mutate(level_set, members, generator)
        members[is_inside] = trials[is_inside]


def evolve(level_set: LevelSet, objective: ca.Function, members: Array, values: Array) -> None:
    """Let a population climb the objective. `members` and their `values` change in place."""
    generator = np.random.default_rng(1)
    for _ in range(_generation_count(level_set)):
        trials, is_inside = _mutate(level_set, members, generator)
        trial_values = fitness(level_set, objective, trials)
        is_better = is_inside & (trial_values > values)
        members[is_better] = trials[is_better]
        values[is_better] = trial_values[is_better]


def fitness(level_set: LevelSet, objective: ca.Function, states: Array) -> Array:
    """Return the objective at rows of states, and −∞ where it has no value."""
    return np.nan_to_num(level_set.loop.call(objective, states)[:, 0], nan=-math.inf)


def _generation_count(level_set: LevelSet) -> int:
    return _COSTLY_GENERATIONS if level_set.is_costly else _GENERATIONS


def _mutate(
    level_set: LevelSet, members: Array, generator: np.random.Generator
) -> tuple[Array, Array]:
    """Return a trial state for each member, and whether each trial is in the set."""
    first = generator.permutation(len(members))
    second = generator.permutation(len(members))
    multiples = 10 ** generator.uniform(*_STEP_EXPONENTS, (len(members), 1))

    def moved(rows: Array) -> Array:
        return rows + multiples * (rows[first] - rows[second])

    # A straight step would leave a curved tube, so it is corrected by how far the spine bends.
    trials = moved(members)
    straight_spine = moved(level_set.spine(members))
    trials += level_set.spine(trials) - straight_spine
    _project(level_set, trials)

    # The scope's floor on the endemic I is left out, which only makes the set larger.
    scope = replace(level_set.domain.scope, floor=None)
    return trials, scope.contains(trials[:, level_set.loop.x]) & level_set.contains(trials)


def _project(level_set: LevelSet, states: Array) -> None:
    """Move rows of states, in place, to where shares, q and compartments can all occur."""
    loop = level_set.loop
    loop.compiled.project_onto_domain(states)
    states[:, loop.q] = states[:, loop.q].clip(*level_set.q_range)
    for group in loop.game.epidemic.groups:
        compartments = states[:, loop.y][:, group]
        compartments /= np.maximum(compartments.sum(axis=1, keepdims=True), 1)
