"""A system's equations as CasADi functions, and the hooks through which a block states them."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from types import MappingProxyType
from typing import Any, NamedTuple, TypeVar

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from epgcontrol.support.aliases import Array, Params
from epgcontrol.symbolic.expressions.evaluation import function, split, stack
from epgcontrol.symbolic.expressions.switches import thresholds_of
from epgcontrol.symbolic.tracing.user_code import Code

T = TypeVar("T")


class Symbols(NamedTuple):
    """The arguments of every function of a model."""

    time: ca.SX
    states: ca.SX
    inputs: ca.SX
    parameters: ca.SX

    @classmethod
    def of_size(cls, states: int, inputs: int, parameters: int) -> "Symbols":
        sizes = (1, states, inputs, parameters)
        return cls(*(ca.SX.sym(name, size) for name, size in zip("txup", sizes, strict=True)))


@dataclass(frozen=True)
class Guard:
    """The equations hold only while `margin` is positive."""

    margin: ca.SX
    event: str
    remedy: str

    def message(self, time: float) -> str:
        return f"{self.event} on day {time:.4g}: {self.remedy}"


@dataclass(frozen=True)
class Equations:
    """The rates of the states, the outputs, and the limits of their validity.

    The user's code changes abruptly only where one of the `thresholds` is zero.
    """

    rates: ArrayLike
    outputs: ca.SX
    guards: Sequence[Guard] = ()
    thresholds: ca.SX = field(default_factory=lambda: stack([]))

    def made_from(self, codes: Iterable[Code]) -> "Equations":
        """With the thresholds of these functions of the user's."""
        traced = [code.function for code in codes if not code.cause]
        return replace(self, thresholds=thresholds_of(stack([self.rates, self.outputs]), traced))


class Model:
    """Equations compiled into functions of time, states, inputs and parameters.

    `wiring` gives the inputs of all the innermost blocks. `owners` are the objects that must
    outlive the functions, and `numeric` says that some derivatives are finite differences.
    """

    def __init__(
        self,
        symbols: Symbols,
        equations: Equations,
        wiring: ca.SX | None = None,
        owners: Sequence[object] = (),
        numeric: bool = False,
    ) -> None:
        self.symbols = symbols
        self.guards = tuple(equations.guards)
        self.numeric = numeric
        self.rates = function("rates", symbols, [equations.rates])
        self.outputs = function("outputs", symbols, [equations.outputs])
        self.margins = function("margins", symbols, [stack([g.margin for g in self.guards])])
        self.thresholds = function("thresholds", symbols, [equations.thresholds])
        self.wiring = function("wiring", symbols, [symbols.inputs if wiring is None else wiring])
        self._owners = tuple(owners)
        self._derived: dict[Hashable, Any] = {}

    def derived(self, key: Hashable, build: Callable[[], T]) -> T:
        """Return something built from this model, building it only once."""
        if key not in self._derived:
            self._derived[key] = build()
        return self._derived[key]

    def broken_guard(self, *arguments: ArrayLike) -> Guard | None:
        """Return the first guard that fails at these numeric arguments."""
        margins = self.margins(*arguments).nonzeros()
        failing = (g for g, margin in zip(self.guards, margins, strict=True) if not margin > 0)
        return next(failing, None)


class Saturation(NamedTuple):
    """A state that stops at limits, and the block's packed parameters with those lifted."""

    state: int
    low: float
    high: float
    unlimited_values: Array


class Modelled(ABC):
    """What a block tells the package about itself. All `params` here are the block's own."""

    # States that stay positive, and so are integrated as logarithms.
    positive_states: tuple[int, ...] = ()
    # The user's functions in its equations. Without any, its states are known to behave.
    user_code: tuple[Code, ...] = ()
    # Costs and effects stand apart: they are always traced, and cannot make a state misbehave.
    game_code: tuple[Code, ...] = ()
    # The user's own labels for the entries of a vector signal, such as names of strategies.
    entry_labels: tuple[Hashable, ...] = ()
    # Names that signals end in, as I_young does, each with `entry_labels` of its own.
    groups: Mapping[str, tuple[Hashable, ...]] = MappingProxyType({})
    # The ranges of states that are shares, and sum to 1.
    simplexes: Sequence[slice] = ()
    # States that are 0 if a mapping leaves them out.
    optional_states: Sequence[int] = ()
    # For states that then start as another does, that one's name.
    twins: Mapping[int, str] = MappingProxyType({})
    # How much looser the default tolerance of each state may be than that of the logarithms.
    # The factors apply in a loop with a block in which errors decay instead of adding up.
    tolerance_factors: Array | float = 1.0
    forgets_errors = False

    @abstractmethod
    def model(self) -> Model:
        """The block's equations, compiled."""

    @abstractmethod
    def resolve(self, params: Params) -> tuple[Params, Array]:
        """Pick the block's own parameters and check them; return them by name and packed."""

    @abstractmethod
    def checked_state(self, state: Array, params: Params) -> Array:
        """Return the state, or raise ValueError if it cannot occur."""

    @abstractmethod
    def state_scales(self, params: Params) -> Array:
        """The size below which each state no longer matters in relative terms."""

    def input_scales(self, params: Params) -> Mapping[int, float]:
        """By its index, the usual size of each input that has one."""
        return {}

    def tidy(self, states: Array, params: Params) -> None:  # noqa: B027
        """Move rows of states, in place, back to where rounding errors pushed them from."""

    def fragile_shares(self, values: Array) -> dict[int, float] | None:
        """None, unless the states are shares that a solver must be made to keep on the simplex.

        The keys are the shares that only grow in proportion to themselves. A value is the size
        at which to take that rate of growth for all smaller shares, or 0 if it has no limit.
        """
        return None

    def saturation(self, params: Params) -> Saturation | None:
        """The state that stops at limits, if one does."""
        return None

    def checked_input(self, inputs: Array) -> Array:
        """Return one input vector given by the user, or raise ValueError if it cannot occur."""
        return inputs


def named(column: ca.SX, layout: Params) -> dict[str, ca.SX]:
    """Name the pieces of a packed parameter vector after the values in `layout`."""
    pieces = split(column, [int(np.size(value)) for value in layout.values()])
    return dict(zip(layout, pieces, strict=True))
