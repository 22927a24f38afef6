"""Exact Jacobians of a model's functions, and a check that a point is not on a kink or a jump.

Automatic differentiation returns one side's Jacobian at a kink, and says nothing. So the check
compares the two sides of the point, a wide step and a narrow step away. If the function is smooth,
their difference shrinks with the step; at a kink or a jump it does not.

Throughout, `of` names one of the model's functions: "rates", "outputs" or "wiring".
"""

import casadi as ca
import numpy as np

from epgcontrol.support.aliases import Array
from epgcontrol.support.errors import NotApplicableError
from epgcontrol.support.text import show
from epgcontrol.symbolic.expressions.building import function, jacobian
from epgcontrol.symbolic.expressions.switches import switches_of
from epgcontrol.symbolic.systems.compiled import Compiled

# The two steps, relative to each variable's typical size.
_WIDE_STEP = 1e-6
_NARROW_STEP = 1e-8
# They are taken both ways along this many random directions.
_DIRECTION_COUNT = 4
# From the wide step to the narrow, a smooth function's difference shrinks a hundredfold. One that
# shrinks by less than this factor is taken to persist.
_MIN_SHRINKAGE = 3
# A kink counts if it is this share of the change that typical sizes of all the variables make.
_NOTICEABLE_KINK = 1e-4
# A jump counts if it exceeds the rounding error by this share of the least kink that counts.
_NOTICEABLE_JUMP = 1e-3
# The rounding error is taken as this share of the value.
_ROUNDING_ERROR = 1e-11
# A variable of a user's block that is below this share of its scale is taken for a rounded zero.
_ROUNDED_ZERO = 1e-13
# Otherwise its typical size is at most this many times its value, so that steps keep its sign.
_MAX_SIZE_OVER_VALUE = 1e3


def jacobian_at(
    compiled: Compiled, of: str, state: Array, inputs: Array, time: Array | float = 0.0
) -> Array:
    """Return the Jacobian of the model's function `of`, by the states and then the inputs.

    At a kink it is that of one side. For rows of points there is one matrix for each.
    """
    model = compiled.model
    differentiated = getattr(model, of)

    def build() -> ca.Function:
        variables = ca.vertcat(model.symbols.states, model.symbols.inputs)
        matrix = jacobian(differentiated(*model.symbols), variables)
        # CasADi stores a matrix by columns, so its transpose comes out row by row.
        return function("jacobian", model.symbols, [matrix.T])

    (entries,) = compiled.call(model.derived(("jacobian_at", of), build), state, inputs, time)
    matrix_shape = (differentiated.nnz_out(0), state.shape[-1] + inputs.shape[-1])
    return entries.reshape(entries.shape[:-1] + matrix_shape)


def smooth_jacobian_at(
    compiled: Compiled, of: str, state: Array, inputs: Array, time: float = 0.0
) -> Array:
    """Return `jacobian_at` one point, but raise if the two sides of the point disagree."""
    centre = _finite_jacobian_at(compiled, of, state, inputs, time)
    sizes = _typical_sizes(compiled, state, inputs, time)
    near_states, near_inputs = _neighbours(state, inputs, sizes)
    jacobians = _by_step_and_side(jacobian_at(compiled, of, near_states, near_inputs, time))
    # A neighbour that is outside the domain must not count as a disagreement.
    jacobians = np.where(np.isfinite(jacobians), jacobians, centre)
    (values,) = compiled.call(getattr(compiled.model, of), near_states, near_inputs, time)

    _, narrow_jacobians = jacobians
    typical_changes = np.abs(narrow_jacobians).max(axis=(0, 1)) @ sizes
    least_kink = _NOTICEABLE_KINK * typical_changes
    has_kink = _rows_with_kink(jacobians, sizes, least_kink)
    has_jump = _rows_with_jump(_by_step_and_side(values), least_kink)
    # Two kinks that cancel can both be differentiated on their flat side at the very point. The
    # function is then smooth, and its true Jacobian is that of the neighbours.
    wide_bias, narrow_bias = (jacobians.mean(axis=(1, 2)) - centre) * sizes
    is_biased = _persists(np.abs(wide_bias), np.abs(narrow_bias), least_kink[:, None])

    is_suspect = has_kink.any() or has_jump.any() or is_biased.any()
    if not is_suspect or not _may_switch(compiled, of, near_states, near_inputs, time):
        return centre
    if has_jump.any():
        raise _sides_disagree(compiled, of, state, has_jump, "jump there")
    if has_kink.any():
        raise _sides_disagree(compiled, of, state, has_kink, "have a kink there")
    return np.where(is_biased, centre + narrow_bias / sizes, centre)


def _finite_jacobian_at(
    compiled: Compiled, of: str, state: Array, inputs: Array, time: float
) -> Array:
    """Return the Jacobian, but raise if the point is outside the domain of the equations."""
    name = compiled.system.name
    guard = compiled.model.broken_guard(time, state, inputs, compiled.values)
    if guard:
        raise NotApplicableError(
            f"{name} has no linearization at {compiled.show_state(state)}. "
            f"{guard.event}: {guard.remedy}"
        )
    matrix = jacobian_at(compiled, of, state, inputs, time)
    if not np.isfinite(matrix).all():
        raise NotApplicableError(
            f"{name} has no finite derivative at {compiled.show_state(state)}; "
            "choose a point inside its domain."
        )
    return matrix


def _typical_sizes(compiled: Compiled, state: Array, inputs: Array, time: float) -> Array:
    """Return a size for each state and input, so that no choice of units makes a step too long."""
    state_count = len(state)
    state_sizes = np.maximum(np.abs(state), compiled.state_scales())
    state_sizes[compiled.positive_states] = state[compiled.positive_states]

    # An input's scale is the least at which it moves some rate as much as all the states do.
    gains = np.abs(jacobian_at(compiled, "rates", state, inputs, time))
    effect_of_states = gains[:, :state_count] @ state_sizes
    with np.errstate(all="ignore"):
        matching_inputs = effect_of_states[:, None] / gains[:, state_count:]
    input_scale = np.min(matching_inputs, where=matching_inputs > 0, initial=1.0)
    sizes = np.concatenate([state_sizes, np.maximum(np.abs(inputs), input_scale)])

    # A tiny state or input of a user's block is taken to be meant so, unless it is a rounded zero.
    is_users = np.ones(len(sizes), dtype=bool)
    is_users[state_count:] = not compiled.own_parts
    for part in compiled.own_parts:
        is_users[part.states] = False
    magnitudes = np.abs(np.concatenate([state, inputs]))
    is_meant = is_users & (magnitudes > _ROUNDED_ZERO * sizes)
    return np.where(is_meant, np.minimum(_MAX_SIZE_OVER_VALUE * magnitudes, sizes), sizes)


def _neighbours(state: Array, inputs: Array, sizes: Array) -> tuple[Array, Array]:
    """Return rows of states and of inputs around a point, in the order of `_by_step_and_side`."""
    directions = np.random.default_rng(0).uniform(-1, 1, (_DIRECTION_COUNT, len(sizes))) * sizes
    steps = (_WIDE_STEP, -_WIDE_STEP, _NARROW_STEP, -_NARROW_STEP)
    rows = np.concatenate([state, inputs]) + np.vstack([step * directions for step in steps])
    return rows[:, : len(state)], rows[:, len(state) :]


def _by_step_and_side(results: Array) -> Array:
    """Unfold the neighbours' axis into three: wide or narrow step, side, and direction."""
    return results.reshape(2, 2, _DIRECTION_COUNT, *results.shape[1:])


def _persists(wide: Array, narrow: Array, threshold: Array) -> Array:
    """Say where a difference is above a threshold at the narrow step, and has hardly shrunk."""
    return (narrow > threshold) & (narrow > wide / _MIN_SHRINKAGE)


def _rows_with_kink(jacobians: Array, sizes: Array, least_kink: Array) -> Array:
    """Say for each entry of the function whether its gradients on the two sides disagree."""
    wide, narrow = np.abs(jacobians[:, 0] - jacobians[:, 1]) * sizes
    return np.asarray(_persists(wide, narrow, least_kink[:, None]).any(axis=(0, 2)))


def _rows_with_jump(values: Array, least_kink: Array) -> Array:
    """Say for each entry of the function whether its values on the two sides disagree."""
    wide, narrow = np.abs(values[:, 0] - values[:, 1])
    least_jump = _ROUNDING_ERROR * np.abs(values).max(axis=(0, 1)) + _NOTICEABLE_JUMP * least_kink
    return np.asarray(_persists(wide, narrow, least_jump).any(axis=0))


def _may_switch(compiled: Compiled, of: str, states: Array, inputs: Array, time: float) -> bool:
    """Say whether the formula changes within the narrow step, or the function is only steep."""
    model = compiled.model
    if model.numeric:
        return True  # Untraced code does not show its switches.

    def build() -> ca.Function:
        switches = switches_of(getattr(model, of)(*model.symbols))
        return function("switches", model.symbols, [switches])

    (switches,) = compiled.call(model.derived(("switches", of), build), states, inputs, time)
    _, narrow = _by_step_and_side(switches)
    changes_sign = (narrow > 0).any(axis=(0, 1)) & (narrow < 0).any(axis=(0, 1))
    return bool(changes_sign.any())


def _sides_disagree(
    compiled: Compiled, of: str, state: Array, is_at_fault: Array, fault: str
) -> NotApplicableError:
    """Return the error that names the entries of the function which have this fault."""
    system = compiled.system
    labels = system.state_labels if of == "rates" else system.output_labels
    faulty_labels = [labels[row] for row in np.flatnonzero(is_at_fault)]
    return NotApplicableError(
        f"{system.name} has no linearization at {compiled.show_state(state)}: the {of} of "
        f"{show(faulty_labels)} {fault}, so its two sides disagree. "
        "Use check_lyapunov or simulate instead."
    )
