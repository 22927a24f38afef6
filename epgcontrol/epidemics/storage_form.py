"""The form of a storage that is found, as a sum of terms with constant coefficients:

    U(y; u) = Σ_i c_i h(y_i, ŷ_i) + (y − ŷ)' P (y − ŷ),        h(a, â) = a − â − â ln(a/â)

The sum takes in the compartments that are left out, and P has no entries between groups. For a
compartment that does not carry the disease, both arguments of h are raised by a small constant, so
that it may be empty.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement

import casadi as ca
import numpy as np

from epgcontrol.epidemics.base import EpidemicContract
from epgcontrol.support.aliases import Array
from epgcontrol.symbolic.expressions.building import stack

SHIFT = 1e-3


@dataclass(frozen=True, eq=False)
class StorageForm:
    """`typical` is an endemic point. The terms are scaled to be alike in size around it."""

    epidemic: EpidemicContract
    typical: Array

    @cached_property
    def pairs(self) -> list[tuple[int, int]]:
        """The entries of P on and above its diagonal."""
        ranges = (range(group.start, group.stop) for group in self.epidemic.groups)
        return [pair for own in ranges for pair in combinations_with_replacement(own, 2)]

    @property
    def logarithms(self) -> int:
        """How many terms h there are. They come first."""
        return len(self.epidemic.states) + len(self.epidemic.groups)

    @cached_property
    def scales(self) -> Array:
        """What each term is multiplied by."""
        epidemic, (first, second) = self.epidemic, np.transpose(self.pairs)
        sizes = np.repeat(epidemic.sizes, [g.stop - g.start for g in epidemic.groups])
        levels = np.maximum(self.typical, 0.1)
        of_pairs = sizes[first] / np.sqrt(levels[first] * levels[second])
        return np.r_[sizes, epidemic.sizes, of_pairs]

    def terms_of(self, y: ca.SX, rest: ca.SX) -> ca.SX:
        """For the state y and the point ŷ."""
        first, second = map(list, zip(*self.pairs, strict=True))
        shifts = np.full(self.logarithms, SHIFT)
        shifts[self.epidemic.carriers] = 0
        value, reference = (self.whole(point) + ca.DM(shifts) for point in (y, rest))
        logs = value - reference - reference * (ca.log(value) - ca.log(reference + 1e-300))
        return ca.DM(self.scales) * ca.vertcat(logs, (y - rest)[first] * (y - rest)[second])

    def whole(self, y: ca.SX) -> ca.SX:
        """The state, and then the compartments that are left out."""
        return stack([y, *(1 - ca.sum1(y[group]) for group in self.epidemic.groups)])
