"""What blocks and loops share: exact linearization, and functions that follow a copy."""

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
        x0, u0 = getattr(x0, "states", x0), getattr(x0, "inputs", 0) if u0 is None else u0
        state = read_vector(x0, self.state_labels, "x0")
        inputs = read_vector(u0, self.input_labels, "u0")
        linear = linearized_system(compile_system(self, params), state, inputs, t)
        names = ("states", "inputs", "outputs")
        labels = (linear.state_labels, linear.input_labels, linear.output_labels)
        copied = {}
        if as_optional_flag("copy_names", copy_names):
            copied = dict(zip(names, labels, strict=True), name=linear.name)
        if kwargs.get("remove_useless_states"):
            copied.pop("states", None)
        return linear_system((linear.A, linear.B, linear.C, linear.D), **copied | kwargs)

    def update_function(self, t: float, x: ArrayLike, u: ArrayLike, params: Params | None) -> Array:
        self._update_params(params)
        return self._rhs(t, np.ravel(x), np.ravel(u))

    def output_function(self, t: float, x: ArrayLike, u: ArrayLike, params: Params | None) -> Array:
        return self.output(t, x, u, params)


def refuse_misspelt(given: Params | None, own: Params) -> None:
    """Refuse an override that is nearly one of our names.

    Other unknown names pass, as do all names handed down by an interconnection (which always
    include ours): they may belong to another block.
    """
    if given and not own.keys() <= given.keys():
        near = (name for name in given if difflib.get_close_matches(str(name), own, 1, 0.8))
        refuse_unknown("parameter", near, own)
