"""What blocks and loops share: exact linearization, and functions that survive copying."""

from __future__ import annotations

import difflib

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from epgcontrol.support.aliases import Array, Params, StateLike
from epgcontrol.support.validation import as_optional_flag, refuse_unknown
from epgcontrol.symbolic.systems.compilation import compile_system
from epgcontrol.symbolic.systems.state_space import linear_system, linearized_system
from epgcontrol.symbolic.systems.states import read_vector

# A name is taken for a misspelling if difflib finds it this similar to a declared one.
_MIN_SIMILARITY = 0.8


class ExactSystem(ct.NonlinearIOSystem):
    """A system on which `control.linearize` is exact.

    Its `updfcn` and `outfcn` should be the bound methods below. Closures, which python-control
    uses, do not pickle, and on a copy they keep reading the original.
    """

    def linearize(
        self,
        x0: StateLike,
        u0: ArrayLike | None = None,
        t: float = 0,
        params: Params | None = None,
        eps: float = 1e-6,
        copy_names: bool = False,
        **kwargs: object,
    ) -> ct.StateSpace:
        """Linearize by automatic differentiation. The arguments are python-control's."""
        # `x0` may be an operating point, which has both states and inputs.
        if u0 is None:
            u0 = getattr(x0, "inputs", 0)
        state = read_vector(getattr(x0, "states", x0), self.state_labels, "x0")
        inputs = read_vector(u0, self.input_labels, "u0")
        linear = linearized_system(compile_system(self, params), state, inputs, t)
        names = {}
        if as_optional_flag("copy_names", copy_names):
            names["name"] = linear.name
            names["inputs"] = linear.input_labels
            names["outputs"] = linear.output_labels
            if not kwargs.get("remove_useless_states"):
                names["states"] = linear.state_labels
        return linear_system((linear.A, linear.B, linear.C, linear.D), **(names | kwargs))

    def update_function(self, t: float, x: ArrayLike, u: ArrayLike, params: Params | None) -> Array:
        """Return the rates of the states, as python-control's `updfcn` does."""
        self._update_params(params)
        return self._rhs(t, np.ravel(x), np.ravel(u))

    def output_function(self, t: float, x: ArrayLike, u: ArrayLike, params: Params | None) -> Array:
        """Return the outputs, as python-control's `outfcn` does."""
        return self.output(t, x, u, params)


def refuse_misspelt(overrides: Params | None, declared: Params) -> None:
    """Refuse an override whose name is nearly one of the `declared` names.

    Other unknown names pass, as do all names handed down by an interconnection (which always
    include the declared ones): they may belong to another block.
    """
    if not overrides or declared.keys() <= overrides.keys():
        return
    similar_names = [
        name
        for name in overrides
        if difflib.get_close_matches(str(name), declared, n=1, cutoff=_MIN_SIMILARITY)
    ]
    refuse_unknown("parameter", similar_names, declared)
