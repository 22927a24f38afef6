"""Return a linearization as a `control.StateSpace`."""

from collections.abc import Sequence
from functools import partial

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from epgcontrol.support.aliases import Array, Params
from epgcontrol.symbolic.systems.compiled import Compiled
from epgcontrol.symbolic.systems.jacobians import smooth_jacobian_at


def linearized_system(
    compiled: Compiled, state: Array, inputs: Array, time: float = 0.0
) -> ct.StateSpace:
    """Linearize a system exactly, and keep its labels. Raise at a kink or a jump."""
    system = compiled.system
    A, B = np.hsplit(smooth_jacobian_at(compiled, "rates", state, inputs, time), [len(state)])
    C, D = np.hsplit(smooth_jacobian_at(compiled, "outputs", state, inputs, time), [len(state)])
    return linear_system(
        (A, B, C, D),
        name=f"{system.name}$linearized",
        states=system.state_labels,
        inputs=system.input_labels,
        outputs=system.output_labels,
    )


def linear_system(matrices: Sequence[Array], **keywords: object) -> ct.StateSpace:
    """Make a continuous-time `StateSpace` that keeps every state, pickles, and may lack inputs.

    `matrices` are A, B, C and D. The `keywords`, such as the labels, go to `control.ss`.
    """
    A, B, C, D = matrices
    options = {"dt": 0, "remove_useless_states": False, **keywords}
    has_inputs = D.shape[1] > 0
    if has_inputs:
        system = ct.ss(A, B, C, D, **options)
    else:
        # python-control misreads a matrix of one row and no columns, so an input stands in.
        options.pop("inputs", None)
        system = ct.ss(A, np.zeros((len(A), 1)), C, np.zeros((len(C), 1)), **options)
        system.B = B[: system.nstates]
        system.D = D
        system.set_inputs(0)
    # python-control writes these two as lambdas, which do not pickle.
    system.updfcn = partial(_rates, system)
    system.outfcn = partial(_outputs, system)
    return system


def _rates(system: ct.StateSpace, t: float, x: ArrayLike, u: ArrayLike, params: Params) -> Array:
    return system.A @ np.atleast_1d(x) + system.B @ np.atleast_1d(u)


def _outputs(system: ct.StateSpace, t: float, x: ArrayLike, u: ArrayLike, params: Params) -> Array:
    return system.C @ np.atleast_1d(x) + system.D @ np.atleast_1d(u)
