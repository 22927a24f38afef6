"""What every choice function provides.

A choice function C maps payoffs p to shares. It maximises z'p − Q(z) over the simplex, for a
strictly convex perturbation Q. The maximum is the potential W(p), and ∇W = C. The noise scale mu
enters every family alike: C(p) = C¹(p/mu), and Q = mu Q¹.
"""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from typing import Any, Self, TypeVar

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from epgcontrol.support.aliases import Array
from epgcontrol.support.errors import SolverError
from epgcontrol.support.text import show
from epgcontrol.support.validation import MAX_STRATEGIES, as_array, as_instance, as_positive
from epgcontrol.symbolic.expressions.building import function
from epgcontrol.symbolic.expressions.evaluation import evaluate

T = TypeVar("T")

# Families without a closed form take seconds for one call beyond this.
MAX_SOLVED_STRATEGIES = 50


class ChoiceContract(ABC):
    """All that the package asks of a choice function. A method named `…_of` builds an expression.

    `spread` is the width of the noise at mu = 1. `costly` says that Q or C takes an inner solve.
    `is_proven` says that Q is known to be convex, and was not only searched for a fault.
    `is_entropic` says that Q is the entropy, for which designs and fits have a single optimum.
    """

    spread = 1.0
    costly, is_proven, is_entropic = False, True, False

    @abstractmethod
    def shares_of(self, payoffs: ca.SX) -> ca.SX:
        """C¹(p), twice differentiable by CasADi."""

    @abstractmethod
    def potential_of(self, payoffs: ca.SX) -> ca.SX:
        """W¹(p)."""

    @abstractmethod
    def perturbation_of(self, shares: ca.SX) -> ca.SX:
        """Q¹(x): never NaN on the closed simplex, and +inf where it diverges."""

    def log_shares_of(self, payoffs: ca.SX) -> ca.SX:
        """ln C¹(p), never minus infinity."""
        return ca.log(ca.fmax(self.shares_of(payoffs), 1e-300))

    def shortfall_of(self, shares: ca.SX, payoffs: ca.SX) -> ca.SX:
        """W¹(p) − x'p + Q¹(x): what the shares lose against the best response."""
        gaps = payoffs - ca.mmax(payoffs)
        return self.potential_of(gaps) - ca.dot(shares, gaps) + self.perturbation_of(shares)


class ChoiceFunction(ChoiceContract):
    """The base class of the choice functions. Call one on payoffs to get shares.

    Attributes
    ----------
    mu : float
        The noise scale, in units of payoff.
    accuracy : float
        How far a computed share may be from the true one.

    Examples
    --------
    >>> import epgcontrol as epg
    >>> epg.Logit(mu=1).with_mu(2)([2, 0]).round(3)
    array([0.731, 0.269])
    """

    accuracy: float = 1e-15

    def __init__(self, mu: float) -> None:
        self._mu = as_positive("mu", mu)
        self._compiled: dict[Hashable, Any] = {}

    @property
    def mu(self) -> float:
        return self._mu

    def with_mu(self, mu: float) -> Self:
        """Return the same family at another noise scale."""
        other = copy.copy(self)
        other._mu = as_positive("mu", mu)
        return other

    def __call__(self, payoffs: ArrayLike) -> Array:
        """Return the shares for one payoff vector, or for each row of a 2-D array."""
        values = as_array("payoffs", payoffs)
        if values.ndim not in (1, 2) or not 2 <= values.shape[-1] <= MAX_STRATEGIES:
            raise ValueError(
                f"payoffs has shape {values.shape}; pass one payoff for each of 2 to "
                f"{MAX_STRATEGIES} strategies, or rows of them."
            )
        gaps = values - values.max(axis=-1, keepdims=True)
        (shares,) = evaluate(self.unit_function(values.shape[-1]), gaps / self.mu)
        if not np.isfinite(shares).all():
            raise SolverError(
                f"{self!r} has no finite shares at payoffs = {show(values)}; "
                "bring the payoff gaps closer to mu."
            )
        return shares

    def refuse_many(self, strategies: int) -> None:
        """Raise if a family without a closed form would be too slow."""
        if strategies > MAX_SOLVED_STRATEGIES:
            raise ValueError(
                f"strategies = {strategies} is too many for {type(self).__name__}; use at most "
                f"{MAX_SOLVED_STRATEGIES}, or Logit."
            )

    def once(self, key: Hashable, build: Callable[[], T]) -> T:
        """Build something once for the family, and keep it alive."""
        if key not in self._compiled:
            self._compiled.setdefault(key, build())
        return self._compiled[key]

    def unit_function(self, strategies: int) -> ca.Function:
        """C¹ as a compiled function; raises ValueError if the family has no such size."""

        def build() -> ca.Function:
            payoffs = ca.SX.sym("p", strategies)
            return function("shares", [payoffs], [self.shares_of(payoffs)])

        return self.once(("shares", strategies), build)

    def __copy__(self) -> Self:
        other = object.__new__(type(self))
        vars(other).update(vars(self))
        return other

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        return self

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_compiled": {}}


def as_choice(choice: object, name: str = "choice") -> ChoiceFunction:
    return as_instance(name, choice, ChoiceFunction, "one such as Logit(mu=1.0)")
