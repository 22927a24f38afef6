"""The forms in which a storage is looked for. Each is linear in its unknown coefficients.

With ŷ the endemic point of the inputs, and h(a, â) = a − â − â ln(a/â), the plainest is

    U(y; u) = Σ_i c_i h(y_i, ŷ_i) + (y − ŷ)' P (y − ŷ).

The sum takes in the compartments that are left out, and P has no entries between groups. For a
compartment that does not carry the disease, both arguments of h are raised by a small constant, so
that it may be empty.

U need only fall while the inputs are constant, so c and P may be any functions of ŷ. Where they
vary, those of a group are its weight from `balanced_weights` times a polynomial in its endemic
level. The polynomial is in Bernstein's form, so that c is not negative if its coefficients are not.

A rate that saturates in I needs terms that bend where it does. So a form may have further terms in
I + s, for a few constants s. They are h(I + s, Î + s), and the products of ln((I + s)/(Î + s)) with
y − ŷ and with the same logarithm for each s.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement
from typing import NamedTuple

import casadi as ca
import numpy as np

from epgcontrol.epidemics.base import EpidemicContract
from epgcontrol.storages.group_weights import balanced_weights
from epgcontrol.support.aliases import Array, Scalar
from epgcontrol.symbolic.expressions.building import stack

# The constant that raises both arguments of h, for a compartment that is no carrier.
_SHIFT = 1e-3
# U is divided by the weights of I. If those vary, they must stay away from zero for all inputs.
_LEAST_WEIGHT_OF_I = 0.01
# In the quadratic, a compartment is scaled as if it held at least this much.
_LEAST_SCALING_FRACTION = 0.1
# This keeps the logarithm of an empty compartment finite.
_TINY = 1e-300


class Family(NamedTuple):
    """A kind of form, for any epidemic.

    `degree` is that of the polynomials, and 0 if c and P are constant. `bends` are the constants s,
    as multiples of a typical endemic I. A form with more than `most_terms` would take too long to
    search. A search gives up if the linear program's margin is below `least_margin`. That is higher
    for a form with more terms, which can hide a failure between the points that are tried.
    """

    name: str
    degree: int
    bends: tuple[float, ...]
    most_terms: float
    least_margin: float


CONSTANT = Family("constant", degree=0, bends=(), most_terms=math.inf, least_margin=1e-6)
VARYING = Family("varying", degree=1, bends=(), most_terms=400, least_margin=1e-3)
EXTENDED = Family("extended", degree=2, bends=(0.2, 1.0), most_terms=200, least_margin=1e-3)


@dataclass(frozen=True, eq=False)
class StorageForm:
    """The form of one `family` for one epidemic: U as a sum of coefficients times terms.

    A *shape* is one of the functions of y in U. The *terms* are the shapes times the first
    polynomial of the basis, then the shapes times the second, and so on. They are scaled to be
    alike in size around the endemic point of `typical_inputs`.
    """

    epidemic: EpidemicContract
    typical_inputs: Array
    family: Family = CONSTANT

    @cached_property
    def typical_rest(self) -> Array:
        """The endemic point of the typical inputs."""
        return self.epidemic.endemic_points(self.typical_inputs)[0]

    @cached_property
    def pairs(self) -> list[tuple[int, int]]:
        """The entries of P on and above its diagonal."""
        pairs: list[tuple[int, int]] = []
        for group in self.epidemic.groups:
            pairs += combinations_with_replacement(range(group.start, group.stop), 2)
        return pairs

    @property
    def compartment_count(self) -> int:
        """How many compartments there are, with those left out. Their shapes h come first."""
        return len(self.epidemic.states) + len(self.epidemic.groups)

    @cached_property
    def scales(self) -> Array:
        """The factors that make the shapes alike in size: for those of c, and then those of P."""
        sizes = self.epidemic.sizes
        state_sizes = sizes[self._state_groups]
        first, second = np.transpose(self.pairs)
        fractions = np.maximum(self.typical_rest, _LEAST_SCALING_FRACTION)
        pair_scales = state_sizes[first] / np.sqrt(fractions[first] * fractions[second])
        return np.concatenate([state_sizes, sizes, pair_scales])

    @cached_property
    def lowest_coefficients(self) -> Array:
        """A lower bound for the coefficient of each term. The upper bound is 1."""
        lowest = np.full(len(self._shape_groups), -1.0)
        lowest[: self.compartment_count] = 0
        if self.family.degree:  # The weights vary.
            lowest[self.epidemic.infectious] = _LEAST_WEIGHT_OF_I
        return np.tile(lowest, self.family.degree + 1)

    @property
    def term_count(self) -> int:
        return len(self.lowest_coefficients)

    def terms_of(self, y: ca.SX, rest: ca.SX) -> ca.SX:
        """Return the terms at the state y, for the endemic point `rest`."""
        shapes = self._shapes_of(y, rest)
        return stack([factors * shapes for factors in self._basis_of(rest)])

    def storage_of(self, coefficients: Array, y: ca.SX, rest: ca.SX) -> ca.SX:
        """Return U, scaled so that the weights of the groups' I sum to 1 for all inputs."""
        return ca.dot(self.shape_weights_of(coefficients, rest), self._shapes_of(y, rest))

    def shape_weights_of(self, coefficients: Array, rest: ca.SX) -> ca.SX:
        """Return what U multiplies each shape by. With the `scales`, that gives c and P."""
        rows = coefficients.reshape(self.family.degree + 1, -1)
        weights = ca.SX.zeros(rows.shape[1])
        for row, factors in zip(rows, self._basis_of(rest), strict=True):
            weights += ca.DM(row) * factors
        infectious = self.epidemic.infectious
        return weights / ca.dot(weights[infectious], ca.DM(self.scales[infectious]))

    def with_left_out(self, y: ca.SX) -> ca.SX:
        """Return the state, and then the compartments that are left out."""
        return stack([y, *(1 - ca.sum1(y[group]) for group in self.epidemic.groups)])

    def _basis_of(self, rest: ca.SX) -> list[ca.SX]:
        """Return each polynomial of the basis times the group's weight, with an entry per shape."""
        degree = self.family.degree
        if not degree:  # The weights are constant.
            return [ca.SX.ones(len(self._shape_groups))]
        epidemic = self.epidemic
        weights = balanced_weights(epidemic, rest, self.typical_inputs) / ca.DM(epidemic.sizes)
        # The variable of the polynomials is 0 where the disease dies out, and stays below 1.
        levels = rest[epidemic.infectious]
        variable = levels / (levels + ca.DM(self.typical_rest[epidemic.infectious] / 2))
        basis = []
        for power in range(degree + 1):
            polynomial = (
                math.comb(degree, power) * variable**power * (1 - variable) ** (degree - power)
            )
            basis.append((weights * polynomial)[self._shape_groups, 0])
        return basis

    def _shapes_of(self, y: ca.SX, rest: ca.SX) -> ca.SX:
        """Return the shapes: those of c, then those of P, and then any that bend."""
        shifts = np.full(self.compartment_count, _SHIFT)
        shifts[self.epidemic.carriers] = 0
        volterra = _volterra(
            self.with_left_out(y) + ca.DM(shifts), self.with_left_out(rest) + ca.DM(shifts)
        )
        first, second = np.transpose(self.pairs).tolist()
        products = (y - rest)[first] * (y - rest)[second]
        shapes = [ca.DM(self.scales) * ca.vertcat(volterra, products)]
        for group in range(len(self.epidemic.groups)):
            shapes += self._bent_shapes_of(group, y, rest)
        return stack(shapes)

    def _bent_shapes_of(self, group: int, y: ca.SX, rest: ca.SX) -> list[Scalar]:
        """Return the further shapes in one group's I + s."""
        places = self.epidemic.groups[group]
        infectious = self.epidemic.infectious[group]
        units = np.sqrt(np.maximum(self.typical_rest[places], _LEAST_SCALING_FRACTION))
        deviations = ca.vertsplit((y - rest)[places] / ca.DM(units))
        shapes = []
        for bend in self.family.bends:
            shift = bend * self.typical_rest[infectious]
            value = y[infectious] + shift
            reference = rest[infectious] + shift
            logarithm = math.sqrt(shift) * ca.log(value / reference)
            deviations.append(logarithm)
            shapes.append(_volterra(value, reference))
            shapes += [logarithm * deviation for deviation in deviations]
        return [self.epidemic.sizes[group] * shape for shape in shapes]

    @cached_property
    def _state_groups(self) -> list[int]:
        """The group that each state belongs to."""
        groups = []
        for group, places in enumerate(self.epidemic.groups):
            groups += [group] * (places.stop - places.start)
        return groups

    @cached_property
    def _shape_groups(self) -> list[int]:
        """The group that each shape belongs to."""
        numbers = range(len(self.epidemic.groups))
        groups = [*self._state_groups, *numbers]
        groups += [self._state_groups[first] for first, _ in self.pairs]
        y = ca.SX.sym("y", len(self.epidemic.states))
        for group in numbers:
            groups += [group] * len(self._bent_shapes_of(group, y, y))
        return groups


def _volterra(value: ca.SX, reference: ca.SX) -> ca.SX:
    """Return h, Volterra's function, extended to be the value itself where the reference is 0."""
    return value - reference - reference * (ca.log(value) - ca.log(reference + _TINY))
