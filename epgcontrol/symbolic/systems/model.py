"""A system's equations as CasADi functions, and the hooks through which a block states them."""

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

    def made_from(self, codes: Iterable[UserCode]) -> "Equations":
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


def unpack_parameters(column: ca.SX, layout: Params) -> dict[str, ca.SX]:
    """Name the pieces of a packed parameter vector after the values in `layout`."""
    pieces = split(column, [int(np.size(value)) for value in layout.values()])
    return dict(zip(layout, pieces, strict=True))
