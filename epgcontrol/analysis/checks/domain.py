"""The states that can occur, as the image of a unit cube."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from epgcontrol.games.base import GameContract
from epgcontrol.games.scope import Scope
from epgcontrol.loop.beliefs import beliefs_in
from epgcontrol.loop.parts import LoopParts, once_per_loop
from epgcontrol.mechanisms.base import Mechanism
from epgcontrol.support.aliases import Array, Numbers
from epgcontrol.support.text import show
from epgcontrol.support.unit_cube import (
    DECADES_SEARCHED,
    SMALLEST_FRACTION,
    to_fraction,
    to_shrink_factor,
    to_signed_magnitude,
)
from epgcontrol.symbolic.expressions.building import jacobian
from epgcontrol.symbolic.expressions.jumps import Region


@dataclass(frozen=True)
class Domain:
    """The compartments, the mechanism's states and the shares of an EPG, in that order."""

    game: GameContract
    scope: Scope
    mechanism: Mechanism
    q_scale: float
    q_limits: tuple[float, float]

    @property
    def dimension(self) -> int:
        return (
            1 + len(self.game.epidemic.states) + len(self.mechanism.states) + self.scope.dimension
        )

    def points(
        self,
        cube: Array,
        settle: Callable[[Array, Array, Array], tuple[Array, Array]] | None = None,
    ) -> tuple[Array, Array, Array]:
        """Return y, q and x for each row of the cube. `settle` may replace q and x."""
        game, epidemic = self.game, self.game.epidemic
        ends = np.cumsum(
            [len(game.populations), 1, len(epidemic.states), len(self.mechanism.states)]
        )
        of_risk, of_focus, of_y, of_q, of_x = np.split(cube, ends, axis=1)
        if np.isfinite(self.q_limits).all():
            q = self.q_limits[0] + np.ptp(self.q_limits) * to_fraction(of_q)
        else:
            q = self.q_scale * to_signed_magnitude(of_q)
        q, x = q.clip(*self.q_limits), self.scope.shares(np.hstack([of_risk, of_x]))
        anywhere, near = self._compartments(of_y), to_shrink_factor(of_focus)

        def drawn_to_endemic(shares: Array) -> Array:
            endemic = epidemic.endemic_points(game.inputs_at(shares))
            lasts = (endemic >= 0).all(axis=1) & (endemic @ epidemic.prevalence > 0)
            return np.where(lasts[:, None], near * anywhere + (1 - near) * endemic, anywhere)

        if settle is not None:
            # A passive law keeps the epidemic out of the payoffs.
            q, x = settle(anywhere if self.mechanism.is_passive else drawn_to_endemic(x), q, x)
        for own in self.mechanism.neutral:
            q[:, own] -= q[:, own].mean(axis=1, keepdims=True)
        # On the very edge, a derivative is the limit from inside, which a formula may not give.
        return drawn_to_endemic(x), q, np.maximum(x, SMALLEST_FRACTION)

    def region(self, points: Array, y: slice, q: slice, x: slice) -> Region:
        """The inside of the domain, for rows that have y, q and x in these places."""
        sums = np.zeros((len(self.game.populations), points.shape[1]))
        sums[:, x] = self.game.populations.membership

        def contains(rows: Array) -> Array:
            inside: Numbers = (rows[:, y] > 0).all(axis=1) & (
                rows[:, x] > SMALLEST_FRACTION / 2
            ).all(axis=1)
            inside &= ((self.q_limits[0] <= rows[:, q]) & (rows[:, q] <= self.q_limits[1])).all(
                axis=1
            )
            inside &= (self.game.epidemic.totals(rows[:, y]) < 1).all(axis=1)
            inside[inside] = self.scope.contains(rows[inside, x])
            return inside

        return Region(points, contains, sums)

    def _compartments(self, cube: Array) -> Array:
        y, epidemic = to_fraction(cube), self.game.epidemic
        for own, first in zip(epidemic.groups, epidemic.infectious, strict=True):
            left = np.ones(len(cube))
            for index in np.roll(np.arange(own.start, own.stop), own.start - first):
                y[:, index] *= left
                left = np.maximum(left - y[:, index], 0)
        positive = list(epidemic.positive_states)
        y[:, positive] = np.maximum(y[:, positive], SMALLEST_FRACTION)
        return y

    def __str__(self) -> str:
        epidemic = self.game.epidemic
        fractions = "all fractions" if epidemic.overall else f"{' + '.join(epidemic.states)} ≤ 1"
        text = f"{fractions} with I down to {SMALLEST_FRACTION:g}; {self.scope}"
        reach = np.clip(np.array([-1, 1]) * self.q_scale * 10**DECADES_SEARCHED, *self.q_limits)
        limits = self.q_limits if np.isfinite(self.q_limits).all() else reach
        return f"{text}; q in {show(limits)}" if self.mechanism.states else text


def can_be_guarded(loop: LoopParts) -> bool:
    """Whether limits on q would hold B in a range: they do under the undamped law with PBR."""
    return loop.mechanism.limits_hold_input and loop.rest_shares is not None


@once_per_loop
def guarded_range(loop: LoopParts) -> tuple[float, float] | None:
    """The range of B that q's limits hold it in, if the loop has limits that do so."""
    if not (np.isfinite(loop.limits).any() and can_be_guarded(loop)):
        return None
    state = np.zeros(loop.compiled.system.nstates)
    state[loop.y] = loop.endemic_for(loop.game.riskiest)[0]
    ends = []
    for limit, unlimited in zip(loop.limits, (loop.risk.low, loop.risk.high), strict=True):
        if np.isfinite(limit):
            state[loop.q] = limit
            ends.append(float(loop.risk(loop.call(loop.rest_shares, state))))
        else:
            ends.append(float(unlimited))
    return ends[0], ends[1]


def holds_its_target(loop: LoopParts) -> bool:
    """Whether q is free, or its limits keep B in a range that has the target in it."""
    (low, high), target = guarded_range(loop) or (np.inf, -np.inf), beliefs_in(loop).target_input
    return bool(np.isinf(loop.limits).all() or (target is not None and low < target[0] < high))


def is_guarded(loop: LoopParts, state: Array) -> bool:
    """Whether B is in the range that q's limits hold it in, if there are any."""
    low, high = guarded_range(loop) or (-math.inf, math.inf)
    return bool(low * (1 - 1e-12) <= loop.risk_at(state) <= high * (1 + 1e-12))


def is_covered(loop: LoopParts, states: Array) -> Array:
    """For rows of states, whether the mechanism's storage is claimed at their shares."""
    return beliefs_in(loop).scope.contains(states[:, loop.x])


def domain_of(loop: LoopParts) -> Domain:
    scope = beliefs_in(loop).scope
    if guarded := guarded_range(loop):
        scope = replace(scope, low=max(scope.low, guarded[0]), high=max(scope.low, guarded[1]))
    return Domain(loop.game, scope, loop.mechanism, loop.q_scale, loop.limits)


def loop_states(loop: LoopParts, domain: Domain, cube: Array) -> Array:
    """Map a cube with one more coordinate than the domain to states of a direct loop."""
    states = np.empty((len(cube), loop.compiled.system.nstates))

    def drawn_to_rest(y: Array, q: Array, x: Array) -> tuple[Array, Array]:
        """Far from rest, the rule's own dissipation hides everything else."""
        states[:, loop.y], states[:, loop.q], states[:, loop.x] = y, q, x
        near = to_shrink_factor(0.6 * cube[:, :1])
        if loop.rest_shares is None:
            tied, rest = _tie_for_best(loop, states, cube[:, -1:])
            q = (tied + near * (q - tied)).clip(*domain.q_limits)
        else:
            rest = loop.call(loop.rest_shares, states)
        shares = np.where(np.isfinite(rest), near * x + (1 - near) * rest, x)
        return q, domain.scope.moved_in(shares)

    states[:, loop.y], states[:, loop.q], states[:, loop.x] = domain.points(
        cube[:, 1:], drawn_to_rest
    )
    return states


def _tie_for_best(loop: LoopParts, states: Array, mix: Array) -> tuple[Array, Array]:
    """Where a rule without noise rests: a q that ties the two best strategies, and their mix."""
    rows, payoffs = np.arange(len(states))[:, None], loop.call(loop.payoffs, states)
    tied, shares, symbols = states[:, loop.q].copy(), np.zeros_like(payoffs), loop.model.symbols
    slopes = np.zeros((*payoffs.shape, 0))
    if tied.size:
        by_q = loop.expression(
            "payoffs_by_q", lambda: jacobian(loop.payoffs(*symbols), symbols.states[loop.q]).T
        )
        slopes = loop.call(by_q, states).reshape(*payoffs.shape, -1)
    for own in loop.game.populations.slices:
        pair = own.start + np.argsort(payoffs[:, own])[:, -2:]
        shares[rows, pair] = np.hstack([mix, 1 - mix])
        slope = np.diff(slopes[rows, pair], axis=1)[:, 0]
        with np.errstate(all="ignore"):
            step = np.diff(payoffs[rows, pair]) * slope / (slope**2).sum(axis=1, keepdims=True)
        tied -= np.where(np.isfinite(step), step, 0)
    return tied, shares
