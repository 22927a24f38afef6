"""The states that can occur, as the image of a unit cube.

Each coordinate gives most of its range to ordinary values, and the rest to the edges, which it
approaches on a logarithmic scale and then reaches.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from epgcontrol.epidemics.custom import Epidemic
from epgcontrol.games.effects import Effects
from epgcontrol.loop.beliefs import beliefs_in
from epgcontrol.loop.parts import LoopParts, once_per_loop
from epgcontrol.support.aliases import Array
from epgcontrol.support.validation import show
from epgcontrol.symbolic.expressions.evaluation import jacobian
from epgcontrol.symbolic.expressions.jumps import Region

TINY = 1e-30
# How many times its typical size a mechanism's state is searched to.
_REACH = 4


def fraction(cube: Array) -> Array:
    """Map [0, 1] onto itself, lingering near both ends."""
    low = 10 ** np.interp(cube, [0.02, 0.06, 0.22], [math.log10(TINY), -6, math.log10(0.02)])
    high = 1 - 10 ** np.interp(cube, [0.92, 0.98], [math.log10(0.02), -9])
    middle = np.interp(cube, [0.22, 0.92], [0.02, 0.98])
    return np.select(
        [cube < 0.02, cube < 0.22, cube < 0.92, cube < 0.98], [0, low, middle, high], 1
    )


def magnitude(cube: Array, decades: float = _REACH) -> Array:
    """Map [0, 1] to sizes from 10^−decades to 10^decades, most of them near 1."""
    return 10 ** np.interp(cube, [0, 0.2, 0.8, 1], [-decades, -1.5, 1, decades])


def signed(cube: Array) -> Array:
    return np.sign(cube - 0.5) * magnitude(np.abs(2 * cube - 1))


def closeness(cube: Array) -> Array:
    """A factor that is 1 for most points, and shrinks the rest toward a state of rest."""
    return 10 ** np.interp(cube, [0, 0.3], [-7, 0])


def simplex(cube: Array) -> Array:
    weights = fraction(cube)
    weights[~weights.any(axis=1)] = 1
    return weights / weights.sum(axis=1, keepdims=True)


@dataclass(frozen=True)
class Domain:
    """The compartments, the mechanism's states and the shares of an EPG, in that order."""

    epidemic: Epidemic
    effects: Effects
    strategies: int
    transmission: tuple[float, float]
    q_count: int
    q_scale: float
    q_limits: tuple[float, float]

    @property
    def dimension(self) -> int:
        return len(self.epidemic.states) + self.q_count + self.strategies + 2

    def points(
        self,
        cube: Array,
        settle: Callable[[Array, Array, Array], tuple[Array, Array]] | None = None,
    ) -> tuple[Array, Array, Array]:
        """Return y, q and x for each row of the cube. `settle` may replace q and x."""
        ends = np.cumsum([1, 1, len(self.epidemic.states), self.q_count])
        of_rate, of_focus, of_y, of_q, of_x = np.split(cube, ends, axis=1)
        if np.isfinite(self.q_limits).all():
            q = self.q_limits[0] + np.ptp(self.q_limits) * fraction(of_q)
        else:
            q = self.q_scale * signed(of_q)
        q, (low, high) = q.clip(*self.q_limits), self.transmission
        x = self.effects.moved_to(simplex(of_x), low + (high - low) * fraction(of_rate[:, 0]))
        anywhere, near = self._compartments(of_y), closeness(of_focus)

        def drawn_to_endemic(shares: Array) -> Array:
            endemic = self.epidemic.endemic_points(self.effects(shares))
            drawn = near * anywhere + (1 - near) * endemic
            return np.where((endemic > 0).all(axis=1, keepdims=True), drawn, anywhere)

        if settle is not None:
            q, x = settle(drawn_to_endemic(x), q, x)
        # On the very edge, a derivative is the limit from inside, which a formula may not give.
        return drawn_to_endemic(x), q, np.maximum(x, TINY)

    def region(self, points: Array, y: slice, q: slice, x: slice) -> Region:
        """The inside of the domain, for rows that have y, q and x in these places."""
        (low, high), shares = self.transmission, np.zeros(points.shape[1])
        shares[x] = 1

        def contains(rows: Array) -> Array:
            rates = self.effects(rows[:, x])
            positive = (rows[:, y] > 0).all(axis=1) & (rows[:, x] > TINY / 2).all(axis=1)
            held = ((self.q_limits[0] <= rows[:, q]) & (rows[:, q] <= self.q_limits[1])).all(axis=1)
            return positive & held & (rows[:, y].sum(axis=1) < 1) & (low < rates) & (rates < high)

        return Region(points, contains, shares)

    def _compartments(self, cube: Array) -> Array:
        y, left = fraction(cube), np.ones(len(cube))
        first = self.epidemic.infectious
        for index in np.roll(np.arange(y.shape[1]), -first):
            y[:, index] *= left
            left = np.maximum(left - y[:, index], 0)
        positive = list(self.epidemic.positive_states)
        y[:, positive] = np.maximum(y[:, positive], TINY)
        return y

    def __str__(self) -> str:
        text = (
            f"{' + '.join(self.epidemic.states)} ≤ 1 with I down to {TINY:g}; "
            f"shares with B in {show(self.transmission)}"
        )
        reach = np.clip(np.array([-1, 1]) * self.q_scale * 10**_REACH, *self.q_limits)
        limits = self.q_limits if np.isfinite(self.q_limits).all() else reach
        return f"{text}; q in {show(limits)}" if self.q_count else text


def searched_inputs(effects: Effects) -> tuple[float, float]:
    """The inputs that the strategies reach, a little clear of the threshold."""
    return max(
        effects.low, effects.threshold + 1e-9 * (effects.high - effects.threshold)
    ), effects.high


def can_be_guarded(loop: LoopParts) -> bool:
    """Whether limits on q would hold B in a range: they do under the undamped law with PBR."""
    return loop.mechanism.limits_hold_input and loop.rest_shares is not None


@once_per_loop
def guarded_range(loop: LoopParts) -> tuple[float, float] | None:
    """The range of B that q's limits hold it in, if the loop has limits that do so."""
    if not (np.isfinite(loop.limits).any() and can_be_guarded(loop)):
        return None
    state = np.zeros(loop.compiled.system.nstates)
    state[loop.y] = loop.endemic_points(np.array([loop.effects.high]))[0]
    ends = []
    for limit, unlimited in zip(loop.limits, (loop.effects.low, loop.effects.high), strict=True):
        if np.isfinite(limit):
            state[loop.q] = limit
            ends.append(float(loop.effects(loop.call(loop.rest_shares, state))))
        else:
            ends.append(float(unlimited))
    return ends[0], ends[1]


def holds_its_target(loop: LoopParts) -> bool:
    """Whether q is free, or its limits keep B in a range that has the target in it."""
    (low, high), target = guarded_range(loop) or (np.inf, -np.inf), beliefs_in(loop).target_input
    return bool(np.isinf(loop.limits).all() or (target is not None and low < target < high))


def is_guarded(loop: LoopParts, state: Array) -> bool:
    """Whether B is in the range that q's limits hold it in, if there are any."""
    low, high = guarded_range(loop) or (-math.inf, math.inf)
    return bool(low * (1 - 1e-12) <= loop.input_at(state) <= high * (1 + 1e-12))


def domain_of(loop: LoopParts) -> Domain:
    low, high = searched_inputs(beliefs_in(loop).effects)
    if guarded := guarded_range(loop):
        low, high = max(low, guarded[0]), max(low, guarded[1])
    of_q = (len(loop.mechanism.states), loop.q_scale, loop.limits)
    return Domain(loop.game.epidemic, loop.effects, loop.game.strategies, (low, high), *of_q)


def loop_states(loop: LoopParts, domain: Domain, cube: Array) -> Array:
    """Map a cube with one more coordinate than the domain to states of a direct loop."""
    states = np.empty((len(cube), loop.compiled.system.nstates))

    def drawn_to_rest(y: Array, q: Array, x: Array) -> tuple[Array, Array]:
        """Far from rest, the rule's own dissipation hides everything else."""
        states[:, loop.y], states[:, loop.q], states[:, loop.x] = y, q, x
        near = closeness(0.6 * cube[:, :1])
        if loop.rest_shares is None:
            tied, rest = _tie_for_best(loop, states, cube[:, -1:])
            q = (tied + near * (q - tied)).clip(*domain.q_limits)
        else:
            rest = loop.call(loop.rest_shares, states)
        shares = np.where(np.isfinite(rest), near * x + (1 - near) * rest, x)
        return q, loop.effects.moved_to(shares, np.clip(loop.effects(shares), *domain.transmission))

    states[:, loop.y], states[:, loop.q], states[:, loop.x] = domain.points(
        cube[:, 1:], drawn_to_rest
    )
    return states


def _tie_for_best(loop: LoopParts, states: Array, mix: Array) -> tuple[Array, Array]:
    """Where a rule without noise rests: a q that ties the two best strategies, and their mix."""
    rows, payoffs = np.arange(len(states))[:, None], loop.call(loop.payoffs, states)
    pair, tied, shares = (
        np.argsort(payoffs)[:, -2:],
        states[:, loop.q].copy(),
        np.zeros_like(payoffs),
    )
    shares[rows, pair] = np.hstack([mix, 1 - mix])
    if tied.size:
        symbols = loop.model.symbols
        by_q = loop.expression(
            "payoffs_by_q", lambda: jacobian(loop.payoffs(*symbols), symbols.states[loop.q]).T
        )
        slope = np.diff(loop.call(by_q, states).reshape(*payoffs.shape, -1)[rows, pair], axis=1)[
            :, 0
        ]
        with np.errstate(all="ignore"):
            step = np.diff(payoffs[rows, pair]) * slope / (slope**2).sum(axis=1, keepdims=True)
        tied -= np.where(np.isfinite(step), step, 0)
    return tied, shares
