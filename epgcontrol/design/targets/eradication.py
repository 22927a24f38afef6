"""The spend at which eradication begins, in any game.

That is the least spend on the edge of the shares under which the disease is endemic. Where the
endemic level fades to zero at that edge, or ends in a smooth fold, a nonlinear program finds it.
Where the edge has a corner, as when two groups each have a fold, a random search along rays does.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from epgcontrol.design.targets.rays import bracket_edge
from epgcontrol.design.targets.state_programs import (
    FoldProgram,
    ProportionProgram,
    StateFormulation,
)
from epgcontrol.design.targets.steady_states import SteadyStates
from epgcontrol.support.aliases import Array
from epgcontrol.support.errors import SolverError

# How many of the cheapest points on the edge a program starts from.
_STARTS = 4
# A fold is tested by a step past it, of this share of the way to its ray's end. The disease must
# be gone there.
_BEYOND_THE_FOLD = 1e-5
# The random search draws this many rays in each round.
_RAYS_PER_ROUND = 16
# Their standard deviation about the best ray so far, round by round.
_SPREADS = np.geomspace(0.5, 1e-4, 24)
# No share at the end of a random ray is less than this.
_LEAST_SHARE = 1e-9
# No program refines the edge on a random ray, so it is bisected this often.
_BISECTIONS = 22


class Eradication(NamedTuple):
    """The least spend found that ends the disease, or infinity, and whether a fold was met."""

    spend: float
    has_fold: bool


def cheapest_eradication(
    formulation: StateFormulation, program: ProportionProgram, ray_ends: Array
) -> Eradication:
    """Search for the least spend that ends the disease, from where it dies out along the rays.

    Each ray runs from the shares that people choose with no reward to one of the `ray_ends`. In the
    bracket found on it, the disease is still endemic at `inside`, and has died out at `outside`.
    """
    steady = formulation.steady
    ends = ray_ends[~steady.is_endemic(ray_ends)]
    if not len(ends):
        return Eradication(np.inf, has_fold=False)
    edge = bracket_edge(steady, ends, steady.is_endemic)
    cheapest = np.argsort(steady.estimated_spends(edge.middle))[:_STARTS]
    is_fold = formulation.epidemic.is_bistable_at(steady.game.inputs_at(edge.inside[cheapest]))
    spends = [np.inf]
    for shares in edge.middle[cheapest[~is_fold]]:
        with suppress(SolverError):
            spends.append(program.threshold_spend(shares))
    if is_fold.any():
        folds = cheapest[is_fold]
        spends.append(_least_spend_at_a_fold(formulation, edge.inside[folds], ends[folds]))
    return Eradication(min(spends), has_fold=bool(is_fold.any()))


def _least_spend_at_a_fold(formulation: StateFormulation, starts: Array, ends: Array) -> float:
    """Return the least spend from the fold's program, and from a random search if a start fails.

    Each row of `starts` lies just on the endemic side of a fold, on the ray to that row of `ends`.
    """
    steady = formulation.steady
    program = FoldProgram(formulation)
    spends = []
    for start, end in zip(starts, ends, strict=True):
        with suppress(SolverError):
            fold = program.cheapest_fold(start)
            just_beyond = fold.shares + _BEYOND_THE_FOLD * (end - fold.shares)
            # Past the fold of one group, the disease may live on in another.
            if not steady.is_endemic(just_beyond)[0]:
                prevalences = fold.state[None, formulation.epidemic.infectious]
                rewards = np.maximum(fold.reward, 0)[None]  # Drop an unused strategy's penalty.
                spends.append(
                    steady.eradication_spends(rewards, fold.shares[None], prevalences).item()
                )
    if len(spends) < len(starts):
        spends.append(_random_search(steady, ends))
    return min(spends)


def _random_search(steady: SteadyStates, ends: Array) -> float:
    """Return the least spend that ends the disease, on the rays to `ends` or on random ones.

    Each round draws rays around the best so far, with a smaller spread than the round before.
    """
    generator = np.random.default_rng(0)
    spends = _spends_along(steady, ends)
    best_end = ends[spends.argmin()]
    least_spend = spends.min()
    for spread in _SPREADS:
        perturbations = spread * generator.normal(size=(_RAYS_PER_ROUND, len(best_end)))
        trial_ends = np.maximum(best_end + perturbations, _LEAST_SHARE)
        trial_ends /= steady.populations.sums(trial_ends)
        spends = _spends_along(steady, trial_ends)
        if spends.min() < least_spend:
            best_end = trial_ends[spends.argmin()]
            least_spend = spends.min()
    return float(least_spend)


def _spends_along(steady: SteadyStates, ends: Array) -> Array:
    """Return the spend that ends the disease along each ray; infinite where it does not end.

    A point of a ray stands for the payoffs that would give those shares under logit noise. The
    true shares are worked out from those payoffs, so the spends are right for any noise.
    """

    def true_shares(points: Array) -> Array:
        noisy_shares = steady.chosen_shares(steady.logit_payoffs(points))
        return np.where(steady.has_noise, noisy_shares, points)

    def is_endemic(points: Array) -> Array:
        return steady.is_endemic(true_shares(points))

    edge = bracket_edge(steady, ends, is_endemic, _BISECTIONS)
    prevalences = steady.endemic_levels(true_shares(edge.inside))
    costs = steady.game.costs_at(prevalences)
    rewards = steady.less_least_reward(costs + steady.logit_payoffs(edge.outside))
    spends = steady.eradication_spends(rewards, true_shares(edge.outside), prevalences)
    return np.where(is_endemic(edge.outside), np.inf, spends)
