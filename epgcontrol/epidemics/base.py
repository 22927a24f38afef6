"""What every epidemic provides: dy/dt = f(y, u), its endemic point ŷ(u), and a storage U(y; u).

The state y holds the compartments. The input u is what behaviour sets: the transmission rate B.
"""

from abc import ABC, abstractmethod

import casadi as ca
import numpy as np

from epgcontrol.support.aliases import Array, Params
from epgcontrol.support.validation import Fixed, show
from epgcontrol.symbolic.tracing.user_code import Code


class EpidemicContract(Fixed, ABC):
    """All that the package asks of an epidemic. A method named `…_of` builds an expression.

    `infectious` is the place of I among the `states`, and `positive_states` are those that cannot
    be zero. `is_proven` vouches for the storage. That is then a convex sum of one term for each
    compartment, least for a given I when the others stand in their endemic proportions.
    """

    states: tuple[str, ...]
    infectious: int
    positive_states: tuple[int, ...]
    threshold: float
    has_storage: bool
    user_code: tuple[Code, ...]
    is_proven = False

    @property
    @abstractmethod
    def params(self) -> Params:
        """The default values of the parameters, read-only."""

    @abstractmethod
    def checked_params(self, params: Params) -> Params:
        """A clean value for each parameter; raises if one cannot occur."""

    @abstractmethod
    def rates_of(self, y: ca.SX, u: ca.SX, params: Params) -> ca.SX:
        """f."""

    @abstractmethod
    def flows_of(self, y: ca.SX, u: ca.SX, params: Params) -> dict[tuple[int, int], ca.SX]:
        """The flows by source and target, the compartment left out being last; empty if unknown."""

    @abstractmethod
    def endemic_of(self, u: ca.SX, params: Params) -> ca.SX:
        """ŷ. At and below the threshold, its I is not positive."""

    @abstractmethod
    def storage_of(self, y: ca.SX, u: ca.SX, params: Params) -> ca.SX:
        """U, if the epidemic `has_storage`."""

    @abstractmethod
    def threshold_at(self, params: Params) -> float:
        """The input at and below which the disease dies out."""

    @abstractmethod
    def endemic_points(self, inputs: Array, params: Params | None = None) -> Array:
        """ŷ in numbers, with a row for each input."""

    def incidence_of(self, y: ca.SX, u: ca.SX, params: Params) -> ca.SX:
        """New infections per person and day: what the compartments gain by transmission."""
        return ca.sum1(ca.fmax(self.rates_of(y, u, params) - self.rates_of(y, 0 * u, params), 0))

    def trial_points(self) -> list[tuple[Array, float]]:
        """States and inputs from across the domain, at which to verify a user's code."""
        fractions = np.random.default_rng(0).dirichlet(np.ones(len(self.states) + 1), 6)[:, 1:]
        fractions[-2:, self.infectious] *= (1e-2, 1e-6)
        rates = (self.threshold or 1.0) * np.array([1.5, 1.02, 3, 20, 1.2, 2])
        return list(zip(fractions, rates, strict=True))

    def checked_state(self, state: Array) -> Array:
        """The state; raises if it cannot occur."""
        for index, (name, value) in enumerate(zip(self.states, state, strict=True)):
            if index in self.positive_states and not value >= 1e-280:
                raise ValueError(
                    f"{name} = {show(value)} must be positive; start it small, such as at 1e-6."
                )
            if value < 0:
                raise ValueError(
                    f"{name} = {show(value)} is negative; pass a fraction from 0 to 1."
                )
        if state.sum() > 1 + 1e-9:
            raise ValueError(
                f"{' + '.join(self.states)} = {show(state.sum())} exceeds 1; "
                "pass fractions of the population, not counts."
            )
        return state
