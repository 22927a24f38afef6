"""The spend at which eradication begins, in any game.

That is the least spend on the edge of the shares under which the disease lasts. Where the endemic
level fades to zero at that edge, or ends in a smooth fold, a nonlinear program finds it. Where the
edge has a corner, as when two groups each have a fold, a random search along rays does.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from epgcontrol.design.market import Market
from epgcontrol.design.programs import FoldProgram, FreeProgram, Problem
from epgcontrol.support.aliases import Array
from epgcontrol.support.errors import SolverError

# How many of the cheapest points on the edge a program starts from.
_STARTS = 4
# The disease must be gone this share of the way from a fold to shares that are known to end it.
_BEYOND_THE_FOLD = 1e-5
# The search draws this many rays in each round, and narrows them from the first spread to the last.
_RAYS = 16
_SPREADS = np.geomspace(0.5, 1e-4, 24)
_HALVINGS = 22


class Ending(NamedTuple):
    """`spend` is infinite if no way to end the disease is found."""

    spend: float
    has_fold: bool


def cheapest_ending(problem: Problem, free: FreeProgram, ends: Array) -> Ending:
    """Search from where the disease dies out, on the way to each of the rows of shares `ends`."""
    market = problem.market
    ends = ends[~market.lasts(ends)]
    if not len(ends):
        return Ending(np.inf, has_fold=False)
    edge = market.as_far_as(ends, market.lasts)
    cheapest = np.argsort(market.spends(edge.middle))[:_STARTS]
    is_fold = problem.epidemic.is_bistable_at(market.game.inputs_at(edge.inside[cheapest]))
    spends = [np.inf]
    for shares in edge.middle[cheapest[~is_fold]]:
        with suppress(SolverError):
            spends.append(free.least_spend(shares))
    if is_fold.any():
        folds = cheapest[is_fold]
        spends.append(_least_at_a_fold(problem, edge.inside[folds], ends[folds]))
    return Ending(min(spends), bool(is_fold.any()))


def _least_at_a_fold(problem: Problem, starts: Array, ends: Array) -> float:
    market = problem.market
    program = FoldProgram(problem)
    spends = []
    for start, end in zip(starts, ends, strict=True):
        with suppress(SolverError):
            fold = program.cheapest_fold(start)
            shares = fold.shares
            # Past the fold of one group, the disease may live on in another.
            if not market.lasts(shares + _BEYOND_THE_FOLD * (end - shares))[0]:
                levels = fold.state[None, problem.epidemic.infectious]
                paid = np.maximum(fold.reward, 0)[None]
                spends.append(market.eradication_spends(paid, shares[None], levels).item())
    return min(spends) if len(spends) == len(starts) else min([*spends, _searched(market, ends)])


def _searched(market: Market, ends: Array) -> float:
    """The least spend along the rays toward `ends`, and then along ever closer ones."""
    generator = np.random.default_rng(0)
    spends = _spends_along(market, ends)
    best = ends[spends.argmin()]
    least = spends.min()
    for spread in _SPREADS:
        noise = spread * generator.normal(size=(_RAYS, len(best)))
        trials = np.maximum(best + noise, 1e-9)
        trials /= market.people.sums(trials)
        spends = _spends_along(market, trials)
        if spends.min() < least:
            best = trials[spends.argmin()]
            least = spends.min()
    return float(least)


def _spends_along(market: Market, ends: Array) -> Array:
    """What it takes to end the disease along each ray; infinite where it does not end.

    A point of a ray stands for the payoffs that would give those shares under logit noise.
    """

    def payoffs(points: Array) -> Array:
        return market.noise * np.log(points + 1e-300)

    def shares(points: Array) -> Array:
        return np.where(market.noise > 0, market.responses(payoffs(points)), points)

    edge = market.as_far_as(ends, lambda points: market.lasts(shares(points)), _HALVINGS)
    levels = market.levels(shares(edge.inside))
    rewards = market.from_zero(market.game.costs_at(levels) + payoffs(edge.outside))
    spends = market.eradication_spends(rewards, shares(edge.outside), levels)
    return np.where(market.lasts(shares(edge.outside)), np.inf, spends)
