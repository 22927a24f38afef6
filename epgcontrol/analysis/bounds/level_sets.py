"""Global maxima over the states at which a storage is at most a given level."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from operator import mul

import casadi as ca
import numpy as np
from scipy.stats import qmc

from epgcontrol.analysis.checks.domain import Domain, domain_of, loop_states
from epgcontrol.loop.parts import LoopParts
from epgcontrol.loop.storage import game_storage
from epgcontrol.numerics.optimize.barrier import BarrierProblem
from epgcontrol.support.aliases import Array
from epgcontrol.support.errors import NotApplicableError, SolverError
from epgcontrol.symbolic.expressions.building import function, jacobian
from epgcontrol.symbolic.expressions.landmarks import LANDMARK_TOLERANCE
from epgcontrol.symbolic.expressions.polyline import polyline_corners

# A mechanism's state that gets this many times its typical size counts as running off.
FAR = 1e7
_MOST_BANDS = 500


@dataclass(frozen=True)
class LevelSet:
    """The states of a direct loop that can occur, with `storage` ≤ `level`.

    The I that is the state number `column` is in `band`.
    """

    loop: LoopParts
    storage: ca.Function
    level: float
    band: tuple[float, float] = (0.0, 1.0)
    column: int = 0

    def maximum(self, objective: ca.Function, centre: Array) -> tuple[float, Array]:
        """Return the largest value of `objective`, rounded up, and where it is.

        A population spreads over the set from `centre`, a point in it, and then climbs by
        differential evolution, whose steps take on the set's shape however thin it is. Newton's
        method finishes from the best members. Where the objective jumps, bends or waves with I,
        the set is cut there, and each band is searched by itself.
        """
        loop, domain, size = self.loop, domain_of(self.loop), 32 if self.costly else 512
        members = self._spread(domain, self._seeds(domain, centre, size))
        rough = {}
        for column, (places, grid) in loop.landmarks(objective).items():
            rows = np.tile(members.mean(axis=0), (len(grid), 1))
            rows[:, column] = grid
            profile = loop.call(objective, rows)
            steps = np.diff(profile[:, 0])
            rises = steps[np.abs(steps) > 1e-12 * np.abs(profile[1:, 0])] > 0
            if len(places) or np.count_nonzero(np.diff(rises)) >= 2:
                rough[column] = places, grid, profile
        if not rough:
            return self._climb(domain, objective, members, centre)
        if len(rough) > 1:
            raise NotApplicableError(
                "the cost jumps, bends or waves with I in more than one group, and the search for "
                "the bound can follow that in one only; smooth the costs, or simulate."
            )
        ((column, (places, grid, profile)),) = rough.items()
        symbols = loop.model.symbols
        ends = [
            self._climb(
                domain,
                loop.expression(f"{name}_{column}", partial(mul, sign, symbols.states[column])),
                members,
                centre,
            )
            for name, sign in (("minus_state", -1), ("state", 1))
        ]
        (low, lowest), (high, highest) = ends
        cuts = [-low, *places[(-low < places) & (places < high)], high]
        cuts = _straightened(cuts, grid, profile)
        if len(cuts) > _MOST_BANDS:
            raise NotApplicableError(
                f"the cost jumps or bends at {len(cuts) - 2} values of I within the level set; "
                f"give it at most {_MOST_BANDS}."
            )
        generator = np.random.default_rng(0)
        peaks: list[tuple[float, Array]] = []
        # Only the states that reach farthest in I get into a band at the set's very end.
        farthest = np.array([lowest, highest])[np.arange(size) % 2]
        pool = np.vstack(
            [members, farthest + generator.random((size, 1)) ** 6 * (members - farthest)]
        )
        for first, last in pairwise(cuts):
            within = (
                max(first, 0) * (1 + LANDMARK_TOLERANCE),
                min(last, 1) * (1 - LANDMARK_TOLERANCE),
            )
            band = replace(self, band=within, column=column)
            if (inside := band._moved_in(np.vstack([pool, lowest, highest]), grid, generator)).size:
                fewer = size if len(cuts) < 10 else min(size, 64)
                inside = band._spread(domain, inside[generator.integers(len(inside), size=fewer)])
                peaks.append(band._climb(domain, objective, inside, inside.mean(axis=0), peaks))
        return max(peaks, key=lambda peak: peak[0])

    def joins(self, first: Array, second: Array) -> bool:
        """Whether the straight way between two states stays in the set."""
        shares = np.linspace(0, 1, 33)[:, None]
        ends = [state - self._spine(state) for state in (first, second)]
        way = shares * ends[0] + (1 - shares) * ends[1]
        return bool(self._contains(way + self._spine(way)).all())

    @property
    def costly(self) -> bool:
        return self.loop.rule.costly or self.loop.model.numeric

    def _moved_in(self, states: Array, grid: Array, generator: np.random.Generator) -> Array:
        """Those of the states that are in the set, as they are or with I moved into the band."""
        (low, high), column = self.band, self.column
        nearest, anywhere = states.copy(), states.copy()
        nearest[:, column] = states[:, column].clip(
            *(np.array([[1 - 1e-3, 1e-3], [1e-3, 1 - 1e-3]]) @ self.band)
        )
        within = np.r_[(low + high) / 2, grid[(low < grid) & (grid < high)]]
        anywhere[:, column] = generator.choice(within, len(states))
        moved = np.vstack([states, nearest, anywhere])
        fits = (self.loop.game.epidemic.totals(moved[:, self.loop.y]) <= 1).all(axis=1)
        return moved[self._contains(moved) & fits]

    def _spread(self, domain: Domain, members: Array) -> Array:
        generator = np.random.default_rng(0)
        for _ in range(6 if self.costly else 30):
            trials, inside = self._offspring(domain, members, generator)
            members[inside] = trials[inside]
        return members

    def _climb(
        self,
        domain: Domain,
        objective: ca.Function,
        members: Array,
        centre: Array,
        rivals: Sequence[tuple[float, Array]] = (),
    ) -> tuple[float, Array]:
        """A climb that cannot beat the `rivals` may stop early, with a value that is too high."""
        loop, costly, members = self.loop, self.costly, members.copy()
        generator, generations = np.random.default_rng(1), 6 if costly else 30
        spread = np.ptp(members, axis=0)
        values = self._values(objective, members)
        early_best, span = members[values.argmax()].copy(), float(np.ptp(values))
        for _ in range(generations):
            trials, inside = self._offspring(domain, members, generator)
            gains = self._values(objective, trials)
            better = inside & (gains > values)
            members[better], values[better] = trials[better], gains[better]
        best = members[values.argmax()]
        # The good member most unlike the best is climbed from too, in case there are two peaks.
        good = members[values >= np.quantile(values, 0.8)]
        unlike = np.abs((good - best) / np.maximum(spread, 1e-300)).max(axis=1)
        starts = [best, good[unlike.argmax()], early_best][: 2 if costly else 3]
        base = float(self._values(objective, centre[None])[0])
        span = max(span, values.max() - base, 1e-9 * abs(base)) or loop.game.cost_scale
        ascent = self._ascent(domain, objective)
        beaten = max((top for top, _ in rivals), default=-math.inf)
        nudged = [self._off_the_walls(ascent, start, centre) for start in starts]
        peaks = [
            ascent.maximise(start, base, span, beaten) for start in nudged if start is not None
        ]
        if not peaks and self.band == (0, 1):  # A band may be too thin to have an inside.
            raise SolverError(f"found no state with the storage below the level {self.level:g}.")
        return max([*peaks, (float(values.max()) + 1e-6 * span, best)], key=lambda peak: peak[0])

    def _values(self, function: ca.Function, states: Array) -> Array:
        return np.nan_to_num(self.loop.call(function, states)[:, 0], nan=-math.inf)

    def _contains(self, states: Array) -> Array:
        levels = states[:, self.column]
        in_band = (self.band == (0, 1)) | ((self.band[0] <= levels) & (levels <= self.band[1]))
        return in_band & (self.loop.call(self.storage, states)[:, 0] <= self.level)

    def _spine(self, states: Array) -> Array:
        """C(p) in the place of the shares: a low level set is a thin tube around x = C(p)."""
        spine = np.zeros_like(states)
        if self.loop.rest_shares is not None and self.storage is not game_storage(self.loop):
            rest = self.loop.call(self.loop.rest_shares, states)
            spine[..., self.loop.x] = np.where(
                np.isnan(rest), self.loop.game.populations.even_shares, rest
            )
        return spine

    def _q_range(self) -> Array:
        return np.clip(np.array([-FAR, FAR]) * self.loop.q_scale, *self.loop.limits)

    def _seeds(self, domain: Domain, centre: Array, size: int) -> Array:
        """Points from all over the domain, drawn toward the centre until they are inside."""
        cube = qmc.Sobol(domain.dimension + 1, rng=0).random_base2(9)[:size]
        seeds = loop_states(self.loop, domain, cube)
        # Moving one state at a time first shows how far each can go.
        for row, seed in enumerate(seeds[: size // 2]):
            group = (self.loop.y, self.loop.q, self.loop.x)[row % 3]
            seed[: group.start], seed[group.stop :] = centre[: group.start], centre[group.stop :]
        outside = np.arange(size)
        for _ in range(30):
            if not (outside := outside[~self._contains(seeds[outside])]).size:
                break
            seeds[outside] = centre + (seeds[outside] - centre) / 4
        seeds[outside] = centre
        return seeds

    def _offspring(
        self, domain: Domain, members: Array, generator: np.random.Generator
    ) -> tuple[Array, Array]:
        loop, size = self.loop, len(members)
        first, second = generator.permutation(size), generator.permutation(size)
        stride = 10 ** generator.uniform(-1.3, 0.3, (size, 1))
        trials, spine = (
            rows + stride * (rows[first] - rows[second]) for rows in (members, self._spine(members))
        )
        trials += self._spine(trials) - spine
        loop.compiled.project_onto_domain(trials)
        trials[:, loop.q] = trials[:, loop.q].clip(*self._q_range())
        for own in loop.game.epidemic.groups:
            fractions = trials[:, loop.y][:, own]
            fractions /= np.maximum(fractions.sum(axis=1, keepdims=True), 1)
        # A floor on the endemic level is left out, which only makes the set larger.
        return trials, replace(domain.scope, floor=None).contains(
            trials[:, loop.x]
        ) & self._contains(trials)

    def _ascent(self, domain: Domain, objective: ca.Function) -> BarrierProblem:
        loop, symbols = self.loop, self.loop.model.symbols
        size = symbols.states.numel()

        def build() -> tuple[ca.Function, ca.Function]:
            both = [objective(*symbols), self.storage(*symbols)]
            # Forward mode is the safer with a user's branches, but grows too fast for many states.
            slope = jacobian if size <= 20 else ca.jacobian
            gradients = [slope(value, symbols.states).T for value in both]
            hessians = [ca.vec(jacobian(gradient, symbols.states)) for gradient in gradients]
            derivatives = [ca.vertcat(*gradients), ca.vertcat(*hessians)]
            return function("f", symbols, [ca.vertcat(*both)]), function("df", symbols, derivatives)

        values, derivatives = loop.model.derived(
            ("ascent", objective.name(), self.storage.name()), build
        )

        def derivatives_at(state: Array) -> tuple[Array, Array]:
            gradients, hessians = loop.compiled.call(derivatives, state)
            return gradients.reshape(2, size), hessians.reshape(2, size, size)

        each, (low, high) = np.eye(size), (domain.scope.low, domain.scope.high)
        rate, (q_low, q_high) = loop.risk(each[:, loop.x]), self._q_range()
        walls: list[tuple[Array, float]]
        walls = [
            (-each[loop.y], 0),
            (-each[loop.x], 0),
            (loop.game.epidemic.totals(each[:, loop.y]).T, 1),
        ]
        walls += [(-each[loop.q], -q_low), (each[loop.q], q_high)]
        walls += [(-rate, -low)] * bool(low > loop.risk.low) + [(rate, high)] * bool(
            high < loop.risk.high
        )
        if self.band != (0, 1):
            walls += [
                (-each[self.column], -self.band[0]),
                (each[self.column], self.band[1]),
            ]
        rows = [np.atleast_2d(row) for row, _ in walls]
        limits = np.repeat([limit for _, limit in walls], [len(row) for row in rows])
        return BarrierProblem(
            lambda state: loop.call(values, state),
            derivatives_at,
            self._spine,
            self.level,
            np.vstack(rows),
            limits,
            loop.sums,
        )

    def _off_the_walls(self, ascent: BarrierProblem, state: Array, centre: Array) -> Array | None:
        """Nudge a member, which may lie on an edge of the domain, strictly inside."""
        loop, inner = self.loop, centre.copy()
        even = loop.game.populations.even_shares[None]
        inner[loop.x] = loop.risk.moved_to(even, np.c_[loop.risk_at(centre[None])])[0]
        if not loop.game.is_scalar or loop.neutral:  # 𝒮 depends on more than the risk.
            inner[loop.x] = centre[loop.x] + 1e-6 * (even[0] - centre[loop.x])
        inner[loop.y] = np.maximum(inner[loop.y], 1e-12)
        if self.band != (0, 1):  # The objective may have a narrow spike at this I.
            inner[self.column] = np.clip(
                state[self.column], *(self.band * (1 + np.array([1, -1]) * LANDMARK_TOLERANCE))
            )
        nudged = (state + share * (inner - state) for share in np.geomspace(1e-2, 1e-14, 13))
        return next(filter(ascent.is_inside, nudged), None)


def _straightened(cuts: list[float], grid: Array, profile: Array) -> list[float]:
    """Cut further, until the profile on the grid is roughly straight between any two cuts."""
    finer = cuts[:1]
    for first, last in pairwise(cuts):
        within = (first < grid) & (grid < last) & np.isfinite(profile[:, 0])
        if within.sum() > 2 and np.ptp(values := profile[within]) > 1e-9 * np.abs(values).max():
            finer += polyline_corners(grid[within], values - values.min(), 0.2)[1:-1].tolist()
        finer.append(last)
    return finer
