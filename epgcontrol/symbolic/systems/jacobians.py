"""Exact linearization, which refuses a point where a kink leaves none."""

import casadi as ca
import numpy as np

from epgcontrol.support.aliases import Array
from epgcontrol.support.errors import NotApplicableError
from epgcontrol.support.text import show
from epgcontrol.symbolic.expressions.building import function, jacobian
from epgcontrol.symbolic.expressions.switches import switches_of
from epgcontrol.symbolic.systems.compilation import Compiled

# Between these steps a smooth Jacobian's change shrinks a hundredfold; a kink's does not shrink.
_STEPS = (1e-6, 1e-8)
_NOTICEABLE_JUMP = 1e-4


def jacobian_at(
    compiled: Compiled, of: str, state: Array, inputs: Array, time: Array | float = 0.0
) -> Array:
    """The Jacobian of the model's function `of`, by the states and then the inputs.

    At a kink it is that of one side. For rows of points it has one matrix for each.
    """
    model = compiled.model

    def build() -> ca.Function:
        variables = ca.vertcat(model.symbols.states, model.symbols.inputs)
        matrix = jacobian(getattr(model, of)(*model.symbols), variables)
        return function("slopes", model.symbols, [matrix.T])

    (flat,) = compiled.call(model.derived(("slopes", of), build), state, inputs, time)
    shape = (getattr(model, of).nnz_out(0), state.shape[-1] + inputs.shape[-1])
    return flat.reshape(flat.shape[:-1] + shape)


def smooth_jacobian_at(
    compiled: Compiled, of: str, state: Array, inputs: Array, time: float = 0.0
) -> Array:
    """Like `slopes`, at one point, but raise if the two sides of the point disagree."""
    system = compiled.system
    where = show(dict(zip(system.state_labels, state, strict=True)))
    if guard := compiled.model.broken_guard(time, state, inputs, compiled.values):
        raise NotApplicableError(
            f"{system.name} has no linearization at {where}. {guard.event}: {guard.remedy}"
        )
    centre = jacobian_at(compiled, of, state, inputs, time)
    if not np.isfinite(centre).all():
        raise NotApplicableError(
            f"{system.name} has no finite derivative at {where}; choose a point inside its domain."
        )
    point, sizes = np.concatenate([state, inputs]), _typical_sizes(compiled, state, inputs, time)
    directions = np.random.default_rng(0).uniform(-1, 1, (4, len(sizes))) * sizes
    offsets = np.array([sign * step * directions for step in _STEPS for sign in (1, -1)])
    rows = (point + offsets).reshape(-1, len(sizes))
    around = rows[:, : len(state)], rows[:, len(state) :], time
    near = jacobian_at(compiled, of, *around)
    near = np.where(np.isfinite(near), near, centre).reshape(2, 2, 4, *centre.shape)
    wide, narrow = np.abs(near[:, 0] - near[:, 1]) * sizes
    noticeable = _NOTICEABLE_JUMP * (np.abs(near[1]).max(axis=(0, 1)) @ sizes)[:, None]
    kinked = ((narrow > noticeable) & (narrow > wide / 3)).any(axis=(0, 2))
    values = compiled.call(getattr(compiled.model, of), *around)[0].reshape(2, 2, 4, -1)
    wide, narrow = np.abs(values[:, 0] - values[:, 1])
    rounding = 1e-11 * np.abs(values).max(axis=(0, 1)) + 1e-3 * noticeable.T
    jumping = ((narrow > rounding) & (narrow > wide / 3)).any(axis=0)
    # Two kinks that cancel can both be differentiated on their flat side at the very point.
    wide, narrow = (near.mean(axis=(1, 2)) - centre) * sizes
    misled = (np.abs(narrow) > noticeable) & (np.abs(narrow) > np.abs(wide) / 3)
    if not ((kinked | jumping).any() or misled.any()) or not _may_switch(compiled, of, *around):
        return centre
    for rows, fault in ((jumping, "jump there"), (kinked, "have a kink there")):
        if rows.any():
            labels = system.state_labels if of == "rates" else system.output_labels
            raise NotApplicableError(
                f"{system.name} has no linearization at {where}: the {of} of "
                f"{show([labels[row] for row in np.flatnonzero(rows)])} {fault}, so its two sides "
                "disagree. Use check_lyapunov or simulate instead."
            )
    return np.where(misled, centre + narrow / sizes, centre)


def _may_switch(compiled: Compiled, of: str, states: Array, inputs: Array, time: float) -> bool:
    """Whether the formula changes among the nearer half of the points. If not, it is only steep."""
    model = compiled.model

    def build() -> ca.Function:
        return function(
            "switches", model.symbols, [switches_of(getattr(model, of)(*model.symbols))]
        )

    if model.numeric:
        return True
    (switches,) = compiled.call(model.derived(("switches", of), build), states, inputs, time)
    nearer = switches[len(switches) // 2 :]
    return bool(((nearer > 0).any(axis=0) & (nearer < 0).any(axis=0)).any())


def _typical_sizes(compiled: Compiled, state: Array, inputs: Array, time: float) -> Array:
    """A size for each state and input, such that no choice of units makes a step too long."""
    of_states = np.maximum(np.abs(state), compiled.state_scales())
    of_states[compiled.positive_states] = state[compiled.positive_states]
    matrix = np.abs(jacobian_at(compiled, "rates", state, inputs, time))
    pull = (matrix[:, : len(state)] @ of_states)[:, None]
    with np.errstate(all="ignore"):
        matching = pull / matrix[:, len(state) :]
    matching = np.min(matching, where=matching > 0, initial=1.0)
    sizes = np.concatenate([of_states, np.maximum(np.abs(inputs), matching)])
    # What a user's block is given may be meant to be tiny, unless it is a rounded zero.
    own, foreign = np.abs(np.concatenate([state, inputs])), np.ones(len(sizes), dtype=bool)
    foreign[len(state) :] = not compiled.blocks
    for part in compiled.blocks:
        foreign[part.states] = False
    return np.where(
        foreign, np.where(own > 1e-13 * sizes, np.minimum(1e3 * own, sizes), sizes), sizes
    )
