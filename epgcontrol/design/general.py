"""The design for any game: groups, several inputs, and strategies in no order.

Its program is not convex, so IPOPT starts from the most promising of many ways to spend the budget.
Where a step, a kink or a fold stops IPOPT, a piecewise search takes over from the same start.
"""

from contextlib import suppress

import numpy as np

from epgcontrol.design.ending import cheapest_ending
from epgcontrol.design.market import Choices, Market
from epgcontrol.design.outcome import Design, design_for, eradication
from epgcontrol.design.piecewise import PiecewiseSearch
from epgcontrol.design.programs import FreeProgram, Problem, Solution
from epgcontrol.games.base import GameContract
from epgcontrol.support.aliases import Array
from epgcontrol.support.errors import SolverError

# So many starts are those with the least harm, and so many more are taken as they come.
_BEST = 4
_OTHERS = 4


def general_design(game: GameContract, choices: Choices, budget: float, harms: Array) -> Design:
    """`choices` has None for a group that rests at best responses."""
    market = Market(game, choices)
    if not market.lasts(market.unpaid(np.zeros((1, len(choices)))))[0]:
        raise eradication(game, budget, 0.0)
    problem = Problem(market, budget, harms)
    free = FreeProgram(problem)
    piecewise = PiecewiseSearch(problem)
    ends = market.directions()
    ending = cheapest_ending(problem, free, ends)
    if ending.spend <= budget:
        raise eradication(game, budget, ending.spend)

    def is_allowed(shares: Array) -> Array:
        is_affordable = market.spends(shares) <= budget
        # Beyond a fold the costs are those of I = 0, which may be lower than those on the way.
        return is_affordable & market.lasts(shares) if ending.has_fold else is_affordable

    starts = market.as_far_as(ends, is_allowed)
    order = np.argsort(market.levels(starts.inside if ending.has_fold else starts.middle) @ harms)
    chosen = list(dict.fromkeys([*order[:_BEST], *range(_OTHERS)]))
    solutions = []
    failures = []
    for row in chosen:
        try:
            if ending.has_fold:
                solutions.append(piecewise.optimum(starts.inside[row]))
            else:
                start = starts.middle[row]
                solutions.append(_optimum(problem, free, piecewise, start, starts.inside[row]))
        except SolverError as error:
            failures.append(error)
    if not solutions:
        raise SolverError(
            f"{failures[0]} So did all {len(chosen)} starts, which does not mean that the disease "
            "can be eradicated. Smooth any step in the costs or the effects, or design for Smith "
            "if mu is tiny."
        )
    values = market.levels(np.array([solution.shares for solution in solutions])) @ harms
    agreeing = int((values <= values.min() * (1 + 1e-6)).sum())
    caveat = f"local: the best from {len(chosen)} starts, {agreeing} of which reached it"
    best = solutions[values.argmin()]
    return design_for(game, best.reward, best.shares, False, _caveat=caveat)


def _optimum(
    problem: Problem,
    free: FreeProgram,
    piecewise: PiecewiseSearch,
    start: Array,
    affordable: Array,
) -> Solution:
    """From a `start` at the edge of the budget, beside shares that are `affordable`."""
    try:
        solution = free.optimum(start)
    except SolverError:
        return piecewise.optimum(affordable)
    harm = problem.harm_at(solution.state)
    # An optimiser that knows nothing of a step can fall off it, and end worse than it began.
    if harm > problem.harm_at(problem.rest_at(affordable)) and piecewise.has_walls:
        with suppress(SolverError):
            other = piecewise.optimum(affordable)
            return other if problem.harm_at(other.state) < harm else solution
    return solution
