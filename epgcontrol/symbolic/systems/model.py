"""A system's equations, as CasADi expressions and as compiled functions."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeVar

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from epgcontrol.support.aliases import Params
from epgcontrol.symbolic.expressions.building import function, split, stack
from epgcontrol.symbolic.expressions.switches import thresholds_of
from epgcontrol.symbolic.tracing.user_code import UserCode

T = TypeVar("T")


class Symbols(NamedTuple):
    """The arguments of every function of a model."""

    time: ca.SX
    states: ca.SX
    inputs: ca.SX
    parameters: ca.SX

    @classmethod
    def of_size(cls, states: int, inputs: int, parameters: int) -> "Symbols":
        """Make new symbols, with these numbers of entries."""
        return cls(
            time=ca.SX.sym("t", 1),
            states=ca.SX.sym("x", states),
            inputs=ca.SX.sym("u", inputs),
            parameters=ca.SX.sym("p", parameters),
        )


@dataclass(frozen=True)
class Guard:
    """A limit of validity: the equations hold only while `margin` is positive.

    For messages, `event` says what has happened when it is not, and `remedy` what the user can do.
    """

    margin: ca.SX
    event: str
    remedy: str

    def message(self, time: float) -> str:
        return f"{self.event} on day {time:.4g}: {self.remedy}"


@dataclass(frozen=True)
class Equations:
    """The rates of the states, the outputs, and the limits of their validity.

    The user's code in them changes abruptly only where one of the `thresholds` is zero.
    """

    rates: ArrayLike
    outputs: ca.SX
    guards: Sequence[Guard] = ()
    thresholds: ca.SX = field(default_factory=lambda: stack([]))

    def with_thresholds_of(self, codes: Iterable[UserCode]) -> "Equations":
        """Return the equations with the thresholds that these functions of the user's bring in."""
        traces = [code.function for code in codes if code.is_traced]
        return replace(self, thresholds=thresholds_of(stack([self.rates, self.outputs]), traces))


class Model:
    """Equations compiled into CasADi functions of time, states, inputs and parameters.

    `owners` are the objects that must outlive those functions, such as their callbacks.

    Attributes
    ----------
    rates, outputs, thresholds : casadi.Function
        As in `Equations`.
    margins : casadi.Function
        The margin of each of the `guards`.
    wiring : casadi.Function
        The inputs of all the innermost blocks, one block after another.
    numeric : bool
        Whether some code was not traced, so that its derivatives are finite differences.
    """

    def __init__(
        self,
        symbols: Symbols,
        equations: Equations,
        wiring: ca.SX | None = None,
        owners: Sequence[object] = (),
        numeric: bool = False,
    ) -> None:
        if wiring is None:
            wiring = symbols.inputs
        margins = stack([guard.margin for guard in equations.guards])
        self.symbols = symbols
        self.guards = tuple(equations.guards)
        self.numeric = numeric
        self.rates = function("rates", symbols, [equations.rates])
        self.outputs = function("outputs", symbols, [equations.outputs])
        self.margins = function("margins", symbols, [margins])
        self.thresholds = function("thresholds", symbols, [equations.thresholds])
        self.wiring = function("wiring", symbols, [wiring])
        self._owners = tuple(owners)
        self._derived: dict[Hashable, Any] = {}

    def derived(self, key: Hashable, build: Callable[[], T]) -> T:
        """Return something that is built from this model, building it only once for each `key`."""
        if key not in self._derived:
            self._derived[key] = build()
        return self._derived[key]

    def broken_guard(self, *arguments: ArrayLike) -> Guard | None:
        """Return the first guard that fails at a numeric time, state, input and parameters."""
        margins = self.margins(*arguments).nonzeros()
        for guard, margin in zip(self.guards, margins, strict=True):
            if not margin > 0:  # A NaN fails too.
                return guard
        return None


def packed_size(params: Params) -> int:
    """Return the length of the vector that holds all these parameters."""
    return sum(int(np.size(value)) for value in params.values())


def unpack_parameters(packed: ca.SX, layout: Params) -> dict[str, ca.SX]:
    """Cut a parameter vector into pieces, with the names and sizes of the values in `layout`."""
    pieces = split(packed, [int(np.size(value)) for value in layout.values()])
    return dict(zip(layout, pieces, strict=True))
