"""What every choice function provides.

A choice function C maps payoffs p to shares. It maximises z'p − Q(z) over the shares z in the
simplex, for a strictly convex perturbation Q. The maximum is the potential W(p), and ∇W = C
(Hofbauer and Sandholm, Econometrica 70, 2002).

The noise scale mu enters every family alike. A family states only C¹, W¹ and Q¹, which are those
at mu = 1, and the package uses C(p) = C¹(p/mu), W(p) = mu W¹(p/mu) and Q = mu Q¹.

To add a family, as logit.py does:

1. Subclass `ChoiceFunction` in a file of its own. Its `__init__` calls ``super().__init__(mu)``.
2. Write `shares_of`, `potential_of` and `perturbation_of`, and a `__repr__`, which messages quote.
   If the family is given by its noise and Q has no closed form, subclass `RandomUtility` instead,
   and write only its `shares_and_potential`.
3. Set those attributes of `ChoiceContract` whose defaults are not true of it, and `accuracy` if its
   shares are not exact up to rounding.
4. Export it from epgcontrol/__init__.py, and list it in docs/api.md.

``check_passivity(PBR(family, strategies))`` then tests that C, W and Q agree with each other.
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
# A share is raised to this before its logarithm is taken, so that the logarithm is finite.
LOGARITHM_FLOOR = 1e-300


class ChoiceContract(ABC):
    """All that the package asks of a choice function.

    A method named `…_of` builds a CasADi expression, at mu = 1. Its `payoffs` and `shares` are
    columns with an entry for each strategy. One object serves any number of strategies, and raises
    ValueError for a number that it cannot serve.

    Attributes
    ----------
    spread : float
        The width of the noise at mu = 1: the payoff gap over which the shares change markedly.
    costly : bool
        Whether C or Q takes an inner solve or a quadrature. Searches then try fewer points.
    is_proven : bool
        Whether a theorem, and not just a search, shows Q to be strictly convex. Checks report the
        basis "theorem" only then.
    is_entropic : bool
        Whether Q is the negative entropy, for which designs and fits have a single optimum.
    """

    spread = 1.0
    costly = False
    is_proven = False
    is_entropic = False

    @abstractmethod
    def shares_of(self, payoffs: ca.SX) -> ca.SX:
        """Return the column of shares C¹(p), which sum to 1.

        CasADi must be able to differentiate it twice, and large payoffs must not overflow it.
        """

    @abstractmethod
    def potential_of(self, payoffs: ca.SX) -> ca.SX:
        """Return the scalar W¹(p), the maximum of z'p − Q¹(z) over the simplex."""

    @abstractmethod
    def perturbation_of(self, shares: ca.SX) -> ca.SX:
        """Return the scalar Q¹(x).

        It must not be NaN anywhere on the simplex. Where a share is zero it is the limit from
        inside, which may be +inf.
        """

    def log_shares_of(self, payoffs: ca.SX) -> ca.SX:
        """Return ln C¹(p), which is never minus infinity. The likelihood of a poll uses it.

        Override it if the family has a formula that stays accurate where a share underflows.
        """
        return ca.log(ca.fmax(self.shares_of(payoffs), LOGARITHM_FLOOR))

    def regret_of(self, shares: ca.SX, payoffs: ca.SX) -> ca.SX:
        """Return W¹(p) − x'p + Q¹(x): what the shares x lose against the best response C¹(p)."""
        # A shift of all payoffs changes nothing, and this one keeps large terms from cancelling.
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
        self._cache: dict[Hashable, Any] = {}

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
        """Raise ValueError if there are too many strategies for a family without a closed form."""
        if strategies > MAX_SOLVED_STRATEGIES:
            raise ValueError(
                f"strategies = {strategies} is too many for {type(self).__name__}; use at most "
                f"{MAX_SOLVED_STRATEGIES}, or Logit."
            )

    def once(self, key: Hashable, build: Callable[[], T]) -> T:
        """Return `build()`, which is called only the first time that `key` is asked for.

        The result must not depend on mu, since the copies from `with_mu` share it. It lives as long
        as they do, as a CasADi callback must, and it is left out of a pickle.
        """
        if key not in self._cache:
            # If two threads build at once, both get the first result.
            self._cache.setdefault(key, build())
        return self._cache[key]

    def unit_function(self, strategies: int) -> ca.Function:
        """Return C¹ as a compiled function. Raise ValueError for a count that it cannot serve."""

        def build() -> ca.Function:
            payoffs = ca.SX.sym("p", strategies)
            return function("shares", [payoffs], [self.shares_of(payoffs)])

        return self.once(("shares", strategies), build)

    def __copy__(self) -> Self:
        # The default would go through __getstate__, and so lose the cache.
        other = object.__new__(type(self))
        vars(other).update(vars(self))
        return other

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        # A choice function never changes, so it can stand for its own copy.
        return self

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_cache": {}}


def as_choice(choice: object, name: str = "choice") -> ChoiceFunction:
    """Return the argument called `name` if it is a choice function, and otherwise raise."""
    return as_instance(name, choice, ChoiceFunction, "one such as Logit(mu=1.0)")
