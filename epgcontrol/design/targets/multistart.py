"""The design for any game, by a multistart: groups, several inputs, and strategies in no order.

The program is not convex, so IPOPT starts from the most promising of many ways to spend the budget.
Where a step, a kink or a fold stops IPOPT, a piecewise search takes over from the same start.
"""

from contextlib import suppress

import numpy as np

from epgcontrol.design.targets.eradication import cheapest_eradication
from epgcontrol.design.targets.piecewise import PiecewiseSearch
from epgcontrol.design.targets.rays import Bracket, bracket_edge, ray_ends
from epgcontrol.design.targets.result import Design, build_design, eradication_error
from epgcontrol.design.targets.state_programs import ProportionProgram, Solution, StateFormulation
from epgcontrol.design.targets.steady_states import GroupChoices, SteadyStates
from epgcontrol.games.base import GameContract
from epgcontrol.support.aliases import Array
from epgcontrol.support.errors import SolverError

# The starts lie on rays. This many are taken for having the least harm.
_BEST_STARTS = 4
# This many rays from the top of `ray_ends` give starts too, whatever their harm.
_OTHER_STARTS = 4
# A start has reached the best optimum if its harm is within this share of that one's.
_SAME_HARM = 1e-6


def multistart_design(
    game: GameContract, choices: GroupChoices, budget: float, harm_weights: Array
) -> Design:
    """Return the best of several local optima, or raise if the budget can end the disease."""
    steady = SteadyStates(game, choices)
    if not steady.is_endemic(steady.disease_free_shares())[0]:
        raise eradication_error(game, budget, 0.0)
    formulation = StateFormulation(steady, budget, harm_weights)
    program = ProportionProgram(formulation)
    ends = ray_ends(steady)
    eradication = cheapest_eradication(formulation, program, ends)
    if eradication.spend <= budget:
        raise eradication_error(game, budget, eradication.spend)

    starts = _promising_starts(formulation, ends, eradication.has_fold)
    piecewise = PiecewiseSearch(formulation)
    solutions = []
    failures = []
    for start in starts:
        try:
            if eradication.has_fold:
                solutions.append(piecewise.optimum(start.inside))
            else:
                solutions.append(_local_optimum(formulation, program, piecewise, start))
        except SolverError as error:
            failures.append(error)
    if not solutions:
        raise SolverError(
            f"{failures[0]} So did all {len(starts)} starts, which does not mean that the disease "
            "can be eradicated. Smooth any step in the costs or the effects, or design for Smith "
            "if mu is tiny."
        )
    return _best_design(formulation, solutions, len(starts))


def _promising_starts(formulation: StateFormulation, ends: Array, has_fold: bool) -> list[Bracket]:
    """Bracket the shares at which the budget runs out, on a few of the rays to `ends`."""
    steady = formulation.steady

    def is_allowed(shares: Array) -> Array:
        is_affordable = steady.estimated_spends(shares) <= formulation.budget
        if has_fold:
            # Beyond a fold the costs are those of I = 0, which may be lower than those on the way.
            return is_affordable & steady.is_endemic(shares)
        return is_affordable

    edge = bracket_edge(steady, ends, is_allowed)
    # The middle of a bracket may lie beyond a fold, where the harm would seem to be 0.
    shares = edge.inside if has_fold else edge.middle
    by_harm = np.argsort(steady.endemic_levels(shares) @ formulation.harm_weights)
    distinct_rays = dict.fromkeys([*by_harm[:_BEST_STARTS], *range(_OTHER_STARTS)])
    return [Bracket(edge.inside[ray], edge.outside[ray]) for ray in distinct_rays]


def _local_optimum(
    formulation: StateFormulation,
    program: ProportionProgram,
    piecewise: PiecewiseSearch,
    start: Bracket,
) -> Solution:
    """Solve the smooth program from a start, and fall back on the piecewise search."""
    try:
        solution = program.optimum(start.middle)
    except SolverError:
        return piecewise.optimum(start.inside)
    harm = formulation.harm_at(solution.state)
    harm_at_start = formulation.harm_at(formulation.endemic_state(start.inside))
    # An optimiser that knows nothing of a step can fall off it, and end worse than it began.
    if harm > harm_at_start and piecewise.has_walls:
        with suppress(SolverError):
            piecewise_solution = piecewise.optimum(start.inside)
            if formulation.harm_at(piecewise_solution.state) < harm:
                return piecewise_solution
    return solution


def _best_design(
    formulation: StateFormulation, solutions: list[Solution], start_count: int
) -> Design:
    """Return the design with the least harm, which says how many of the starts reached it."""
    shares = np.array([solution.shares for solution in solutions])
    harms = formulation.steady.endemic_levels(shares) @ formulation.harm_weights
    agreeing = np.count_nonzero(harms <= harms.min() * (1 + _SAME_HARM))
    caveat = f"local: the best from {start_count} starts, {agreeing} of which reached it"
    best = solutions[harms.argmin()]
    return build_design(formulation.game, best.reward, best.shares, is_global=False, caveat=caveat)
