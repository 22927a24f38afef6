"""Line searches along rays in the space of shares, which find the starts of a design's programs.

Each ray runs from the shares at which the game rests with no rewards to a row of shares, its end.
All rays are scanned and bisected at once, as arrays.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.stats import qmc

from epgcontrol.design.targets.steady_states import SteadyStates
from epgcontrol.games.scope import Scope
from epgcontrol.support.aliases import Array

# How many ends are taken from a Sobol sequence.
_SOBOL_ENDS = 128
# Under noise no finite reward gives a share of 0, so each end is mixed with this much of the even
# shares, in which all strategies are used alike.
_EVEN_PART = 0.001
# One more end is mixed with only this much, to come as near to the safest shares as it can.
_LEAST_EVEN_PART = 1e-9
# A ray is scanned in this many strides before it is bisected.
_STRIDES = 6


class Bracket(NamedTuple):
    """Rows of shares, close together, on the two sides of the edge of what is allowed."""

    inside: Array
    outside: Array

    @property
    def middle(self) -> Array:
        return (self.inside + self.outside) / 2


def ray_ends(steady: SteadyStates) -> Array:
    """Return the ends of many rays, as rows of shares.

    In order, they are the safest shares, the even ones, a Sobol sample, those in which one group
    alone is at its safest, and last the safest again, mixed less with the even ones.
    """
    scope = Scope.above(steady.game, steady.game.risk, None)
    even = steady.populations.even_shares
    safest = scope.risk.shares_with(np.array([scope.low]))
    scattered = scope.shares(qmc.Sobol(scope.dimension, rng=0).random(_SOBOL_ENDS))
    one_group_safest = np.where(steady.populations.membership, safest, steady.unrewarded_shares)
    ends = np.vstack([safest, even, scattered, one_group_safest])
    interior_ends = (1 - _EVEN_PART) * ends + _EVEN_PART * even
    nearly_safest = safest + _LEAST_EVEN_PART * (even - safest)
    return np.vstack([interior_ends, nearly_safest])


def bracket_edge(
    steady: SteadyStates, ends: Array, is_allowed: Callable[[Array], Array], bisections: int = 9
) -> Bracket:
    """Bracket the farthest shares that are allowed on the ray to each of `ends`.

    `is_allowed` takes rows of shares, and returns a flag for each.
    """
    origin = steady.unrewarded_shares
    directions = ends - origin
    # The whole ray is scanned, since costs that fall with I can make far shares cheaper than near.
    reached = np.zeros((len(ends), 1))
    for fraction in np.arange(1, _STRIDES + 1) / _STRIDES:
        reached[is_allowed(origin + fraction * directions)] = fraction

    step = 1 / _STRIDES
    for _ in range(bisections):
        step /= 2
        further = np.minimum(reached + step, 1)
        can_advance = is_allowed(origin + further * directions)[:, None]
        reached = np.where(can_advance, further, reached)
    beyond = np.minimum(reached + step, 1)
    return Bracket(inside=origin + reached * directions, outside=origin + beyond * directions)
