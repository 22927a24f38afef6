"""The design for an ordered game, such as the paper's, by a scan along the transmission rate B.

The strategies have rates β that rise from the first to the last, and the shares x give B = β'x. The
design's program is not convex, but a value of B fixes the endemic level, and so the costs. At fixed
costs, the reward that makes transmission lowest for the budget is known:

- without noise, it comes from a linear program;
- under logit, or with two strategies, it is one of the `hinge_rewards`.

The lowest B that its own best reward can hold is then the global optimum. Under other noise with
more strategies, the scan only supplies a start. With noise, IPOPT polishes the scan's answer.
"""

import numpy as np

from epgcontrol.choice.base import ChoiceFunction
from epgcontrol.design.targets.hinge_rewards import best_rewards, hinge_shapes, scaled_to_budget
from epgcontrol.design.targets.lowest_root import lowest_root
from epgcontrol.design.targets.multistart import multistart_design
from epgcontrol.design.targets.rate_program import (
    RATE_TOLERANCE,
    HeldRate,
    RateProgram,
    endemic_costs,
    verified_rate,
)
from epgcontrol.design.targets.result import Design, build_design, eradication_error
from epgcontrol.design.targets.scan_rates import lowest_endemic_rate, rates_resolving_costs
from epgcontrol.games.game import Game
from epgcontrol.numerics.optimize.scalar import increasing_root
from epgcontrol.support.aliases import Array
from epgcontrol.support.errors import NotApplicableError, SolverError
from epgcontrol.support.text import show

# Where the scan is not exact, the polish also starts from up to this many other hinge rewards.
_OTHER_HINGES = 4
# The polish must lower B by this share of its range. Where the shares saturate, many rewards give
# one rate, and the scan's is kept because it spends the whole budget.
_LEAST_IMPROVEMENT = 1e-10
# A rate within this share of the range from the threshold counts as eradication.
_AT_THE_THRESHOLD = 1e-8
# At a step in the costs, the riskiest strategy is paid at most this many times their scale.
_MOST_REWARD_FOR_RISK = 1e6


def best_response_design(game: Game, budget: float) -> Design:
    """Return the design for people without noise, whose rewards just make up for their costs."""
    lowest_rate = lowest_endemic_rate(game)

    def spend_at(rate: float) -> float:
        shares, costs = _cheapest_shares_and_costs(game, rate)
        return float(np.dot(shares, costs))

    def overspends(rates: Array) -> Array:
        return np.array([spend_at(rate) for rate in rates]) - budget

    if game.betas[0] <= game.risk.threshold:
        # At a fold these two rates have different costs, and eradication must pay for both.
        eradication_spend = max(spend_at(game.risk.threshold), spend_at(lowest_rate))
        if eradication_spend <= budget:
            raise eradication_error(game, budget, eradication_spend)

    rate = lowest_root(overspends, lowest_rate, game.risk.high, rates_resolving_costs(game))
    shares, costs = _cheapest_shares_and_costs(game, rate)
    reward = np.where(shares > 0, costs, 0.0)
    if shares[-1] == 0:
        # The riskiest strategy costs nothing, so only a penalty leaves it strictly worse off.
        reward[-1] = -costs[-2]
    return build_design(game, reward, shares, is_global=True, rate=rate)


def _cheapest_shares_and_costs(game: Game, rate: float) -> tuple[Array, Array]:
    """Return the shares of least mean cost that give this rate, and the costs at that rate."""
    (costs,) = endemic_costs(game, rate)
    if rate >= game.risk.high:  # `best_shares` needs a strategy that is riskier than the rate.
        return np.eye(game.strategies)[-1], costs
    return game.risk.best_shares(rate, -costs), costs


def noisy_design(game: Game, choice: ChoiceFunction, budget: float) -> Design:
    """Return the design for people whose shares follow a choice function."""
    scan = _NoisyScan(game, choice, budget)
    has_fold = scan.can_eradicate and scan.lowest_rate > game.risk.threshold
    if has_fold and not scan.is_exact:
        # The scan's rewards are then only estimates, and its polish cannot get up to a fold.
        return multistart_design(game, [choice], budget, game.populations.sizes)
    best = scan.optimum()
    return build_design(game, best.reward, best.shares, is_global=scan.is_exact, rate=best.rate)


class _NoisyScan:
    """The scan for one game, choice function and budget.

    It `is_exact` if the hinge rewards are known to be the best at fixed costs. `can_eradicate` says
    whether some shares end the disease, whatever they cost.
    """

    def __init__(self, game: Game, choice: ChoiceFunction, budget: float) -> None:
        self._game = game
        self._choice = choice
        self._budget = budget
        self.lowest_rate = lowest_endemic_rate(game)
        self._span = game.risk.high - self.lowest_rate
        self.can_eradicate = game.betas[0] < game.risk.threshold
        self.is_exact = choice.is_entropic or game.strategies == 2 or budget == 0

    def optimum(self) -> HeldRate:
        """Return the lowest rate that the budget holds, or raise if it ends the disease."""
        game = self._game
        if self.can_eradicate:
            self._refuse_eradication()
        rate = lowest_root(
            self._excess_rates, self.lowest_rate, game.risk.high, rates_resolving_costs(game)
        )
        costs = endemic_costs(game, rate)
        (reward,) = best_rewards(self._choice, game.betas, costs, self._budget)
        if self._is_at_a_step(rate):
            return self._held_at_a_step(rate, costs[0], reward)
        scanned = self._verified(rate, reward)
        if self._budget == 0:  # Nothing is paid, so there is nothing to polish.
            return scanned

        best = self._polished(scanned, costs)
        if self.can_eradicate and best.rate < self.lowest_rate + _AT_THE_THRESHOLD * self._span:
            raise eradication_error(game, self._budget, float(best.reward @ best.shares))
        return best

    def _excess_rates(self, rates: Array, spend: float | None = None) -> Array:
        """Return by how much transmission exceeds each rate, under that rate's best reward.

        The rate can be held where this is not positive. The reward costs `spend`, or the budget.
        """
        if spend is None:
            spend = self._budget
        betas = self._game.betas
        costs = endemic_costs(self._game, rates)
        rewards = best_rewards(self._choice, betas, costs, spend)
        return self._choice(rewards - costs) @ betas - rates

    def _refuse_eradication(self) -> None:
        """Raise EradicationError if the budget holds B at the threshold."""
        # The two sides of a fold have different endemic levels, and so different costs.
        sides = np.unique([self._game.risk.threshold, self.lowest_rate])
        if (self._excess_rates(sides) <= 0).all():
            spend = max(self._spend_to_hold(rate) for rate in sides)
            raise eradication_error(self._game, self._budget, spend)

    def _spend_to_hold(self, rate: float) -> float:
        """Return the least spend whose best reward brings transmission down to this rate."""

        def margin(spend: float) -> float:
            return -self._excess_rates(np.array([rate]), spend)[0]

        first_step = self._budget or 1  # A step of 0 would never leave the start.
        return increasing_root(margin, first_step, limits=(0, np.inf))

    def _is_at_a_step(self, rate: float) -> bool:
        """Return whether the scan stopped at a jump of the excess, and not at a root."""
        risk = self._game.risk
        if rate <= risk.endemic_range[0]:  # The scan stopped where it began, which is no jump.
            return False
        return bool(self._excess_rates(np.array([rate]))[0] < -RATE_TOLERANCE * risk.span)

    def _held_at_a_step(self, rate: float, costs: Array, full_reward: Array) -> HeldRate:
        """Return the reward and the shares that hold a rate just past a step down in the costs.

        There `full_reward`, which spends the whole budget, would push B below the rate, so it is
        scaled by a strength below 1. A negative strength pays for the riskiest strategy instead.
        """
        game = self._game
        riskiest = np.eye(game.strategies)[-1]

        def reward_at(strength: float) -> Array:
            if strength >= 0:
                return strength * full_reward
            # Even unpaid, people are more careful than the rate asks for.
            return -strength * game.cost_scale * riskiest

        def margin(strength: float) -> float:
            return rate - float(self._choice(reward_at(strength) - costs) @ game.betas)

        reward = reward_at(increasing_root(margin, 1, limits=(-_MOST_REWARD_FOR_RISK, 1)))
        spend = float(reward @ self._choice(reward - costs))
        if spend > self._budget:
            raise NotApplicableError(
                f"budget = {show(self._budget)} holds no endemic level steady at the step of the "
                f"cost at B = {show(rate)}: people take more care above it, and less below. "
                f"Holding it takes a spend of {show(spend)}; pass that budget, or smooth the step."
            )
        return self._verified(rate, reward)

    def _polished(self, scanned: HeldRate, costs: Array) -> HeldRate:
        """Return the best of the scan's answer and of the program's optima near it."""
        starts = [scanned.reward]
        if not self.is_exact:
            starts.extend(self._rewards_at_other_hinges(costs))
        program = RateProgram(
            self._game, self._choice, self._budget, reward_unit=scanned.reward.max()
        )
        best = scanned
        failures = []
        for reward in starts:
            try:
                polished = program.optimum(scanned.rate, reward)
            except SolverError as error:
                failures.append(error)
                continue
            if polished.rate < best.rate - _LEAST_IMPROVEMENT * self._span:
                best = polished
        # An exact scan meets the conditions for a global optimum, and stands without the polish.
        # So does one that reaches the safest strategy's rate, where the program is degenerate.
        is_saturated = scanned.rate <= self._game.betas[0] + _LEAST_IMPROVEMENT * self._span
        needs_polish = not (self.is_exact or is_saturated)
        if needs_polish and len(failures) == len(starts):
            raise failures[0]
        return best

    def _rewards_at_other_hinges(self, costs: Array) -> Array:
        """Return rows of hinge rewards that spend the budget, with hinges at some of the rates β.

        `costs` has a single row.
        """
        betas = self._game.betas
        strategies = np.unique(np.linspace(1, len(betas) - 1, _OTHER_HINGES, dtype=int))
        shapes = hinge_shapes(betas, betas[strategies])
        repeated_costs = np.repeat(costs, len(shapes), axis=0)
        return scaled_to_budget(self._choice, shapes, repeated_costs, self._budget)

    def _verified(self, rate: float, reward: Array) -> HeldRate:
        return verified_rate(self._game, self._choice, self._budget, rate=rate, reward=reward)
