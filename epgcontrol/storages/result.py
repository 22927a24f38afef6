"""The storage that a search has found: its value at any state, and how it prints."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from epgcontrol.storages.forms import EXTENDED, VARYING, StorageForm
from epgcontrol.support.aliases import Array
from epgcontrol.support.matching import in_order_of
from epgcontrol.support.results import Result, Rows
from epgcontrol.support.text import show
from epgcontrol.support.validation import as_vector
from epgcontrol.symbolic.expressions.building import function
from epgcontrol.symbolic.expressions.evaluation import evaluate

_FORM_REMARKS = {
    VARYING.name: "the weights and P vary with the inputs, and are shown for the riskiest",
    EXTENDED.name: (
        "the weights and P vary with the inputs, and are shown for the riskiest. U has further "
        "terms in ln(I + s)"
    ),
}


@dataclass(frozen=True, repr=False, eq=False)
class Storage(Result):
    """The result of `find_storage`. Call it on a state y and the inputs u to get

    U = Σ_i c_i h(y_i, ŷ_i) + (y − ŷ)' P (y − ŷ),   where h(a, â) = a − â − â ln(a/â).

    Here ŷ is the endemic point of u. For a compartment that does not carry the disease, 0.001 is
    added to both arguments of h. The weights of the groups' I sum to 1; a mechanism multiplies U by
    the transmission rate at its target.

    If constant c and P will not do, they vary with the inputs, and U may have further terms. The
    `form` says so. Then `weights` and `quadratic` do not give U, and you must call the storage.

    Attributes
    ----------
    weights : mapping
        c, for each compartment. The one that is left out is called ``rest``. If c varies, this
        is its value where everybody takes the riskiest strategy.
    quadratic : ndarray
        P, likewise, in the order of the states.
    inputs : mapping
        The lowest and the highest value of each input that was searched.
    lowest_level : float or None
        Inputs whose endemic I is at most this were left out. None if all were searched.
    margin : float
        The least share of the size of their terms by which U was positive and dU/dt negative.
    samples : int
        How many points it was tried at.
    basis : str
        ``"search"``: it is evidence, and no proof.
    form : str
        ``"constant"``; ``"varying"`` if c and P vary with the inputs; or ``"extended"`` if U also
        has terms in ln(I + s), for two constants s.

    Examples
    --------
    >>> import epgcontrol as epg
    >>> game = epg.Game(epg.SEIRS(0.1, 0.2, 0.1), betas=[0.15, 0.3], cost=[0.2, 0])
    >>> storage = epg.find_storage(game)
    >>> storage.inputs, storage([0.1, 0.1, 0.1], 0.2) > 0
    ({'B': (0.15, 0.3)}, True)
    """

    weights: Mapping[str, float]
    quadratic: Array
    inputs: Mapping[str, tuple[float, float]]
    lowest_level: float | None
    margin: float
    samples: int
    basis: str
    form: str
    _form: StorageForm
    _coefficients: Array

    def expression(self, y: ca.SX, rest: ca.SX) -> ca.SX:
        """Return U as a CasADi expression, for the state y and the endemic point `rest`."""
        return self._form.storage_of(self._coefficients, y, rest)

    def __call__(self, state: ArrayLike, inputs: ArrayLike) -> float:
        epidemic = self._form.epidemic
        state_values = _as_ordered_vector("state", state, epidemic.states)
        input_values = _as_ordered_vector("inputs", inputs, epidemic.inputs)
        u = ca.SX.sym("u", len(input_values))
        rest = epidemic.rest_of(u, epidemic.params)
        y = ca.SX(epidemic.checked_state(state_values.copy()))
        (value,) = evaluate(function("storage", [u], [self.expression(y, rest)]), input_values)
        if np.isnan(value.item()):
            raise epidemic.no_equilibrium_error(input_values)
        return value.item()

    @property
    def searched(self) -> str:
        """The inputs, in words."""
        ranges = ", ".join(f"{name} in {show(ends)}" for name, ends in self.inputs.items())
        if self.lowest_level is None:
            return ranges
        return f"{ranges}, where the endemic I is above {self.lowest_level:.3g}"

    def printed_rows(self) -> Rows:
        yield "basis", f"search: no counterexample in {self.samples:,} points"
        yield "searched", f"all states, for {self.searched}"
        yield "margin", f"{100 * self.margin:.2g}% of the terms' size"
        yield "form", _FORM_REMARKS.get(self.form)
        yield "weights", ", ".join(f"{name}: {c:.4g}" for name, c in self.weights.items())
        epidemic = self._form.epidemic
        for group in epidemic.groups:
            for name, row in zip(epidemic.states[group], self.quadratic[group, group], strict=True):
                yield f"P, row {name}", " ".join(f"{entry:.4g}" for entry in row)


def _as_ordered_vector(name: str, value: ArrayLike, labels: Sequence[str]) -> Array:
    return as_vector(name, in_order_of(labels, name, value), len(labels))
