"""The states of an EPG that can occur, as the image of a unit cube.

Here y is the epidemic's compartments, q the mechanism's states, and x the shares. A search draws
points of the cube. The maps here send many of them close to the edges of the domain and to states
of rest, where faults hide that uniform samples would miss.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from epgcontrol.analysis.checks.q_limits import confined_range
from epgcontrol.games.base import GameContract
from epgcontrol.games.scope import Scope
from epgcontrol.loop.beliefs import beliefs_in
from epgcontrol.loop.parts import LoopParts
from epgcontrol.mechanisms.base import Mechanism
from epgcontrol.support.aliases import Array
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

# `to_shrink_factor` moves only the points whose coordinate is under 0.3. With the coordinate
# multiplied by this, half of a loop's states are moved toward where the rule rests.
_RULE_REST_COORDINATE_SCALE = 0.6


class DomainPoints(NamedTuple):
    """The compartments, the mechanism's states and the shares, with a row for each point."""

    y: Array
    q: Array
    x: Array


class _CubeColumns(NamedTuple):
    """The columns of the cube, by what each of them decides."""

    risk: Array
    distance_from_endemic: Array
    y: Array
    q: Array
    x: Array


@dataclass(frozen=True)
class Domain:
    """All the compartments, the mechanism's states within `q_limits`, and the shares in `scope`.

    Unless both limits are finite, q ranges over several decades around its typical size `q_scale`.
    """

    game: GameContract
    scope: Scope
    mechanism: Mechanism
    q_scale: float
    q_limits: tuple[float, float]

    @property
    def dimension(self) -> int:
        """The number of columns of the cube, which `_CubeColumns` lists."""
        return (
            1 + len(self.game.epidemic.states) + len(self.mechanism.states) + self.scope.dimension
        )

    def points(
        self, cube: Array, adjust: Callable[[DomainPoints], tuple[Array, Array]] | None = None
    ) -> DomainPoints:
        """Map each row of the cube to a point of the domain.

        `adjust` is given a draft of the points, and returns the q and x to use in place of theirs.
        """
        columns = self._split(cube)
        q = self._mechanism_states(columns.q)
        x = self.scope.shares(np.hstack([columns.risk, columns.x]))
        y = self._compartments(columns.y)
        distance_kept = to_shrink_factor(columns.distance_from_endemic)
        if adjust is not None:
            if self.mechanism.is_passive:
                # Such a law keeps the epidemic out of the payoffs, so any y will do for the draft.
                draft_y = y
            else:
                draft_y = self._drawn_toward_endemic(y, x, distance_kept)
            q, x = adjust(DomainPoints(y=draft_y, q=q, x=x))
        for zero_sum in self.mechanism.zero_sum_ranges:
            q[:, zero_sum] -= q[:, zero_sum].mean(axis=1, keepdims=True)
        return DomainPoints(
            y=self._drawn_toward_endemic(y, x, distance_kept),
            q=q,
            # On the very edge a derivative is the limit from inside, which a formula may not give.
            x=np.maximum(x, SMALLEST_FRACTION),
        )

    def region(self, points: Array, y: slice, q: slice, x: slice) -> Region:
        """Return the interior of the domain, as a region in which to search for jumps.

        `points` are rows to start from, and `y`, `q` and `x` say which of their columns are which.
        """
        share_sums = np.zeros((len(self.game.populations), points.shape[1]))
        share_sums[:, x] = self.game.populations.membership
        lower_limit, upper_limit = self.q_limits

        def contains(rows: Array) -> Array:
            is_inside: Array = np.all(rows[:, y] > 0, axis=1)
            is_inside &= np.all(rows[:, x] > SMALLEST_FRACTION / 2, axis=1)
            is_inside &= np.all((lower_limit <= rows[:, q]) & (rows[:, q] <= upper_limit), axis=1)
            is_inside &= np.all(self.game.epidemic.totals(rows[:, y]) < 1, axis=1)
            # The scope may need endemic points, so it is asked only about the rows that remain.
            is_inside[is_inside] = self.scope.contains(rows[is_inside, x])
            return is_inside

        return Region(points, contains, share_sums)

    def _split(self, cube: Array) -> _CubeColumns:
        widths = [
            len(self.game.populations),
            1,
            len(self.game.epidemic.states),
            len(self.mechanism.states),
        ]
        return _CubeColumns(*np.split(cube, np.cumsum(widths), axis=1))

    def _mechanism_states(self, cube: Array) -> Array:
        """Map the cube to q: between its limits if both are finite, and else over many decades."""
        if np.isfinite(self.q_limits).all():
            q = self.q_limits[0] + np.ptp(self.q_limits) * to_fraction(cube)
        else:
            q = self.q_scale * to_signed_magnitude(cube)
        return q.clip(*self.q_limits)

    def _compartments(self, cube: Array) -> Array:
        """Map the cube to compartments that sum to at most 1 in each group, by stick-breaking.

        Each compartment takes a fraction of what the earlier ones left. I goes first.
        """
        epidemic = self.game.epidemic
        y = to_fraction(cube)
        for group, infectious in zip(epidemic.groups, epidemic.infectious, strict=True):
            remaining = np.ones(len(cube))
            for index in [*range(infectious, group.stop), *range(group.start, infectious)]:
                y[:, index] *= remaining
                remaining = np.maximum(remaining - y[:, index], 0)
        positive = list(epidemic.positive_states)
        y[:, positive] = np.maximum(y[:, positive], SMALLEST_FRACTION)
        return y

    def _drawn_toward_endemic(self, y: Array, x: Array, distance_kept: Array) -> Array:
        """Move each row of y toward the endemic point for its shares, if they have one."""
        epidemic = self.game.epidemic
        endemic = epidemic.endemic_points(self.game.inputs_at(x))
        is_endemic = (endemic >= 0).all(axis=1) & (endemic @ epidemic.prevalence > 0)
        return np.where(is_endemic[:, None], drawn_toward(endemic, y, distance_kept), y)

    def __str__(self) -> str:
        epidemic = self.game.epidemic
        fractions = (
            "all fractions" if epidemic.overall_weights else f"{' + '.join(epidemic.states)} ≤ 1"
        )
        text = f"{fractions} with I down to {SMALLEST_FRACTION:g}; {self.scope}"
        if not self.mechanism.states:
            return text
        if np.isfinite(self.q_limits).all():
            return f"{text}; q in {show(self.q_limits)}"
        q_range = np.clip(np.array([-1, 1]) * self.q_scale * 10**DECADES_SEARCHED, *self.q_limits)
        return f"{text}; q in {show(q_range)}"


def drawn_toward(target: Array, points: Array, distance_kept: Array) -> Array:
    """Move `points` toward `target`, until the fraction `distance_kept` of the way is left."""
    return distance_kept * points + (1 - distance_kept) * target


def is_storage_claimed_at(loop: LoopParts, states: Array) -> Array:
    """Return for each row of states whether the mechanism's storage is claimed at its shares."""
    return beliefs_in(loop).scope.contains(states[:, loop.x])


def domain_of(loop: LoopParts) -> Domain:
    """Return the states at which the loop's storage is claimed, and which q's limits allow."""
    scope = beliefs_in(loop).scope
    allowed = confined_range(loop)
    if allowed is not None:
        low, high = allowed
        # The range of B that q's limits allow is cut off below at the scope's own lower end.
        scope = replace(scope, low=max(scope.low, low), high=max(scope.low, high))
    return Domain(loop.game, scope, loop.mechanism, q_scale=loop.q_scale, q_limits=loop.limits)


def loop_states(loop: LoopParts, domain: Domain, cube: Array) -> Array:
    """Map each row of a cube to a state of a loop of an EPG and a rule.

    The cube has an extra first column besides the domain's. It moves some of the states toward
    where the rule rests, because far from rest the rule's own dissipation hides every other term.
    """
    distance_kept = to_shrink_factor(_RULE_REST_COORDINATE_SCALE * cube[:, :1])

    def drawn_toward_rest(draft: DomainPoints) -> tuple[Array, Array]:
        states = _as_loop_states(loop, draft)
        q = draft.q
        if loop.rest_shares is None:
            tying_q, rest_shares = _rest_without_noise(loop, states, mix=cube[:, -1:])
            q = (tying_q + distance_kept * (q - tying_q)).clip(*domain.q_limits)
        else:
            rest_shares = loop.call(loop.rest_shares, states)
        drawn_in = drawn_toward(rest_shares, draft.x, distance_kept)
        x = np.where(np.isfinite(rest_shares), drawn_in, draft.x)
        return q, domain.scope.moved_inside(x)

    return _as_loop_states(loop, domain.points(cube[:, 1:], drawn_toward_rest))


def _as_loop_states(loop: LoopParts, points: DomainPoints) -> Array:
    states = np.empty((len(points.y), loop.compiled.system.nstates))
    states[:, loop.y] = points.y
    states[:, loop.q] = points.q
    states[:, loop.x] = points.x
    return states


def _rest_without_noise(loop: LoopParts, states: Array, mix: Array) -> tuple[Array, Array]:
    """Return, for each row of states, a nearby q and shares at which a rule without noise rests.

    In each group, one least-norm Newton step in q ties the payoffs of the two best strategies.
    The fraction `mix` of the group plays the second best of them, and the others the best.
    """
    rows = np.arange(len(states))[:, None]
    payoffs = loop.call(loop.payoffs, states)
    jacobians = _payoff_jacobians(loop, states)
    tying_q = states[:, loop.q].copy()
    shares = np.zeros_like(payoffs)
    for group in loop.game.populations.slices:
        two_best = group.start + np.argsort(payoffs[:, group])[:, -2:]
        shares[rows, two_best] = np.hstack([mix, 1 - mix])
        gap = np.diff(payoffs[rows, two_best])
        gap_gradient = np.diff(jacobians[rows, two_best], axis=1)[:, 0]
        with np.errstate(all="ignore"):
            step = gap * gap_gradient / (gap_gradient**2).sum(axis=1, keepdims=True)
        # Where q does not change the gap, the step is not finite, and q stays.
        tying_q -= np.where(np.isfinite(step), step, 0)
    return tying_q, shares


def _payoff_jacobians(loop: LoopParts, states: Array) -> Array:
    """Return the matrix ∂p/∂q for each row of states."""
    shape = (len(states), loop.game.strategies)
    if not states[:, loop.q].size:
        return np.zeros((*shape, 0))
    symbols = loop.model.symbols
    payoffs_by_q = loop.expression(
        "payoffs_by_q", lambda: jacobian(loop.payoffs(*symbols), symbols.states[loop.q]).T
    )
    return loop.call(payoffs_by_q, states).reshape(*shape, -1)
