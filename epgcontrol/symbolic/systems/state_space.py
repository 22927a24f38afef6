"""Make a linearization into a `StateSpace`."""

from collections.abc import Sequence
from functools import partial

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from epgcontrol.support.aliases import Array, Params, System
from epgcontrol.symbolic.systems.compilation import Compiled
from epgcontrol.symbolic.systems.jacobians import smooth_jacobian_at


def linearized_system(
    compiled: Compiled, state: Array, inputs: Array, time: float = 0.0
) -> ct.StateSpace:
    """Linearize into a `StateSpace` with the system's labels."""
    system, count = compiled.system, len(state)
    rates, outputs = (
        smooth_jacobian_at(compiled, of, state, inputs, time) for of in ("rates", "outputs")
    )
    return linear_system(
        (rates[:, :count], rates[:, count:], outputs[:, :count], outputs[:, count:]),
        name=f"{system.name}$linearized",
        states=system.state_labels,
        inputs=system.input_labels,
        outputs=system.output_labels,
    )


def linear_system(matrices: Sequence[Array], **names: object) -> ct.StateSpace:
    """Make a continuous-time `StateSpace` that keeps every state, pickles, and may lack inputs."""
    A, B, C, D = matrices
    options = {"dt": 0, "remove_useless_states": False, **names}
    if D.shape[1]:
        system = ct.ss(A, B, C, D, **options)
    else:
        # python-control misreads a matrix of one row and no columns, so an input stands in.
        options.pop("inputs", None)
        system = ct.ss(A, np.zeros((len(A), 1)), C, np.zeros((len(C), 1)), **options)
        system.B, system.D = B[: system.nstates], D
        system.set_inputs(0)
    system.updfcn, system.outfcn = (partial(_product, system, *names) for names in ("AB", "CD"))
    return system


def _product(
    system: System, of_state: str, of_input: str, t: float, x: ArrayLike, u: ArrayLike, _: Params
) -> Array:
    """What python-control writes as lambdas."""
    return getattr(system, of_state) @ np.atleast_1d(x) + getattr(system, of_input) @ np.atleast_1d(
        u
    )
