"""A level set of a storage function: the states at which the storage is at most a given level."""

from dataclasses import dataclass
from typing import NamedTuple

import casadi as ca
import numpy as np

from epgcontrol.analysis.checks.domain import Domain
from epgcontrol.loop.parts import LoopParts
from epgcontrol.loop.storage import game_storage
from epgcontrol.support.aliases import Array

# The search takes a mechanism's state to at most this many times its typical size.
FARTHEST_Q = 1e7
# The number of points at which a path between two states is tested for lying in the set.
_PATH_POINTS = 33


class Band(NamedTuple):
    """The states in which one group's I, at `place` in the state, is from `low` to `high`."""

    place: int
    low: float
    high: float


@dataclass(frozen=True)
class LevelSet:
    """The states in a loop's `domain` with `storage` ≤ `level`, and in the `band` if there is one.

    The loop is an EPG and a rule that feed each other directly.
    """

    loop: LoopParts
    domain: Domain
    storage: ca.Function
    level: float
    band: Band | None = None

    @property
    def is_costly(self) -> bool:
        """Whether the storage is slow to evaluate, so that a search must use fewer points."""
        return self.loop.rule.costly or self.loop.model.numeric

    @property
    def q_range(self) -> Array:
        """The lowest and the highest value that a search gives to a mechanism's state."""
        return np.clip(np.array([-FARTHEST_Q, FARTHEST_Q]) * self.loop.q_scale, *self.loop.limits)

    def contains(self, states: Array) -> Array:
        """Say for each row of states whether it is within the level, and in the band if any."""
        is_inside = self.loop.call(self.storage, states)[:, 0] <= self.level
        if self.band is not None:
            infectious = states[:, self.band.place]
            is_inside &= (self.band.low <= infectious) & (infectious <= self.band.high)
        return is_inside

    def spine(self, states: Array) -> Array:
        """Return states that have the rule's choice C(p) as their shares, and zeros elsewhere.

        A low level set of V is a thin, curved tube around x = C(p). A move that keeps a state's
        offset from this spine stays in the tube. The spine is all zeros where there is no tube:
        for a rule with no choice function C, and for the EPG's storage, which ignores the rule.
        """
        loop = self.loop
        spine = np.zeros_like(states)
        if loop.rest_shares is not None and self.storage is not game_storage(loop):
            choice = loop.call(loop.rest_shares, states)
            even_shares = loop.game.populations.even_shares
            spine[..., loop.x] = np.where(np.isnan(choice), even_shares, choice)
        return spine

    def connects(self, first: Array, second: Array) -> bool:
        """Return whether the direct path between two states, bent along the spine, stays inside."""
        weights = np.linspace(0, 1, _PATH_POINTS)[:, None]
        first_offset = first - self.spine(first)
        second_offset = second - self.spine(second)
        offsets = weights * first_offset + (1 - weights) * second_offset
        return bool(self.contains(offsets + self.spine(offsets)).all())
