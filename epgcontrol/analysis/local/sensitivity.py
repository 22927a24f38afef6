"""How the equilibrium moves if the true epidemic differs from the one that was assumed.

Let z be the loop's state, θ the epidemic's parameters and f the rates. At the equilibrium
f(z, θ) = 0, so by the implicit function theorem dz/dθ = −(∂f/∂z)⁻¹ ∂f/∂θ, with the sums of shares
held fixed. The spend after a finite error comes from solving for the equilibrium again.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import casadi as ca
import numpy as np

from epgcontrol.analysis.local.equilibrium_choice import chosen_equilibrium
from epgcontrol.analysis.local.newton import equilibrium_near
from epgcontrol.analysis.local.stability import equilibrium_jacobian
from epgcontrol.loop.parts import LoopParts
from epgcontrol.numerics.ode.integration import SolverSettings
from epgcontrol.numerics.ode.trajectories import integrate_with_inputs
from epgcontrol.support.aliases import Array
from epgcontrol.support.errors import NotApplicableError
from epgcontrol.support.populations import consecutive_slices
from epgcontrol.support.results import TabularResult
from epgcontrol.symbolic.expressions.building import derivative, function, jacobian
from epgcontrol.symbolic.expressions.evaluation import evaluate

# Each parameter is varied by this fraction. It is *fragile* if the spend then rises by more.
_RELATIVE_ERROR = 0.1
# A change under this fraction of the costs, or of I, is a rounding error.
_NEGLIGIBLE_CHANGE = 1e-9
# In solving for dz/dθ, a singular value this small beside the largest counts as zero.
_RANK_TOLERANCE = 1e-14
# A derivative is taken this far to either side of the equilibrium too, in relative terms.
_KINK_PROBE_DISTANCE = 1e-7
# There is a kink if the derivatives on the two sides differ by more than this fraction.
_KINK_TOLERANCE = 1e-4
# Newton's method gets few iterations, since it starts close to the new equilibrium if there is one.
_NEWTON_ITERATIONS = 12
# If it finds none, the loop is simulated to these times, in units of 1/β for the highest β.
_DOUBLING_TIMES = np.concatenate([[0], 20 * 2.0 ** np.arange(13)])
_SIMULATION_TOLERANCE = 1e-6
_SIMULATION_EVALUATIONS = 20_000
# The spend runs away if its last change is at least this fraction of the one before,
_RUNAWAY_RATIO = 0.9
# and this fraction of the costs.
_RUNAWAY_CHANGE = 1e-3


class _Change(NamedTuple):
    """The first-order changes of the long-run spend and I, for an error in one parameter."""

    spend: float
    infectious: float


@dataclass(frozen=True, repr=False, eq=False)
class Sensitivity(TabularResult):
    """How the long-run spend and I depend on the true epidemic. It is a field of `Report`.

    Attributes
    ----------
    spend, infectious : mapping
        The exact derivative of each at the equilibrium, by each parameter of the epidemic, by
        ``betas`` and by ``reporting``. At a kink, it is that of the steeper side.
    spend_after_error : mapping
        For each of those that is not zero, the long-run spend if it is 10% lower, and 10% higher.
        Where no equilibrium is found near by, the loop is simulated; a spend that runs away is
        infinite.
    fragile : tuple of str
        The parameters for which such an error raises the spend by more than 10%, the worst first.

    Examples
    --------
    >>> import epgcontrol as epg
    >>> game = epg.Game(epg.SIRS(0.1, 0.005), betas=[0.15, 0.19], cost=[0.2, 0])
    >>> law = epg.PassivityMechanism(game, 0.17, [0.2, 0], kappa=1, upsilon=3, washout=100)
    >>> loop = epg.closed_loop(epg.EPG(game, law), epg.PBR(epg.Logit(1), strategies=2))
    >>> found = epg.analyze(loop).sensitivity
    >>> round(found.infectious["recovery_rate"], 4), found.fragile
    (-0.4669, ())
    """

    spend: Mapping[str, Array | float]
    infectious: Mapping[str, Array | float]
    spend_after_error: Mapping[str, tuple[float, float]]
    fragile: tuple[str, ...]
    _changes: Mapping[str, _Change]

    def printed_title(self) -> str:
        return "Sensitivity: to first order, the change for a parameter that is 10% higher"

    def printed_columns(self) -> Mapping[str, list[str]]:
        return {
            "parameter": list(self._changes),
            "spend": [f"{change.spend:+.3g}" for change in self._changes.values()],
            "I": [f"{change.infectious:+.3g}" for change in self._changes.values()],
        }

    @property
    def verdict(self) -> str:
        changes = self._changes.items()
        spend = _describe_largest({name: change.spend for name, change in changes})
        infectious = _describe_largest({name: change.infectious for name, change in changes})
        return (
            f"to first order, a 10% error moves the long-run spend by {spend}, "
            f"and I by {infectious}"
        )


def _describe_largest(changes: Mapping[str, float]) -> str:
    name = max(changes, key=lambda name: abs(changes[name]))
    size = abs(changes[name])
    return f"about {size:.2g} ({name})" if size else "nothing"


def sensitivity_of(loop: LoopParts) -> Sensitivity:
    """Return the sensitivity of the equilibrium that the loop's analyses use."""
    equilibrium = chosen_equilibrium(loop)
    values = loop.compiled.values
    indices_by_name = _epidemic_parameter_indices(loop)
    indices = np.concatenate([np.empty(0, dtype=int), *indices_by_name.values()])
    if not values[indices].any():
        raise NotApplicableError(
            "the epidemic has no parameters; give Epidemic its rates as params, and read those in "
            "its flows."
        )
    # `values` packs all the loop's parameters. These two arrays have a row for each of its entries,
    # which is zero for all but the epidemic's.
    state_derivatives = np.zeros((len(values), len(equilibrium)))
    state_derivatives[indices] = _equilibrium_derivatives(loop, equilibrium, indices)
    signal_derivatives = np.zeros((len(values), 2))
    signal_derivatives[indices] = _spend_and_prevalence_derivatives(
        loop, equilibrium, state_derivatives[indices], np.eye(len(values))[indices]
    )

    changes = {}
    spend_after_error = {}
    for name, error in _parameter_errors(values, indices_by_name).items():
        shift = error @ state_derivatives
        argument = loop.game.argument_behind(name)
        changes[argument] = _first_order_change(loop, equilibrium, shift, error)
        spend_if_lower = _long_run_spend(loop, values - error, equilibrium, -shift)
        spend_if_higher = _long_run_spend(loop, values + error, equilibrium, shift)
        spend_after_error[name] = (spend_if_lower, spend_if_higher)
    return Sensitivity(
        spend=_by_parameter(loop, signal_derivatives[:, 0], indices_by_name),
        infectious=_by_parameter(loop, signal_derivatives[:, 1], indices_by_name),
        spend_after_error=spend_after_error,
        fragile=_fragile_parameters(loop, equilibrium, spend_after_error),
        _changes=changes,
    )


def _epidemic_parameter_indices(loop: LoopParts) -> dict[str, Array]:
    """Return where each parameter that describes the disease lies among the loop's values."""
    defaults = loop.population.system.defaults
    sizes = [int(np.size(value)) for value in defaults.values()]
    ranges = consecutive_slices(sizes, loop.population.parameters.start)
    of_disease = {
        *loop.game.epidemic.params,
        *loop.game.populations.signal_per_group("betas"),
        "reporting",
    }
    return {
        name: np.arange(entries.start, entries.stop)
        for name, entries in zip(defaults, ranges, strict=True)
        if name in of_disease
    }


def _parameter_errors(values: Array, indices_by_name: Mapping[str, Array]) -> dict[str, Array]:
    """Return for each parameter that is not zero the change of `values` that raises it by 10%."""
    errors = {}
    for name, indices in indices_by_name.items():
        error = np.zeros(len(values))
        error[indices] = _RELATIVE_ERROR * values[indices]
        if error.any():
            errors[name] = error
    return errors


def _by_parameter(
    loop: LoopParts, derivatives: Array, indices_by_name: Mapping[str, Array]
) -> dict[str, Array | float]:
    """Return the entries of `derivatives` by parameter: a number, or a vector for a vector."""
    by_name: dict[str, Array | float] = {}
    for name, indices in indices_by_name.items():
        is_vector = np.ndim(loop.population.params[name]) > 0
        by_name[name] = derivatives[indices] if is_vector else derivatives[indices].item()
    return by_name


def _fragile_parameters(
    loop: LoopParts, equilibrium: Array, spend_after_error: Mapping[str, tuple[float, float]]
) -> tuple[str, ...]:
    """Return the parameters whose error raises the spend by more than 10%, the worst first."""
    spend = _spend_at(loop, equilibrium)
    allowed = spend + _RELATIVE_ERROR * abs(spend) + _NEGLIGIBLE_CHANGE * loop.game.cost_scale
    worst_spends = {name: max(spends) for name, spends in spend_after_error.items()}
    fragile = [name for name, worst in worst_spends.items() if worst > allowed]
    return tuple(sorted(fragile, key=lambda name: -worst_spends[name]))


def _equilibrium_derivatives(loop: LoopParts, equilibrium: Array, indices: Array) -> Array:
    """Return dz/dθ, with a row for each of the loop's values at `indices`."""
    symbols = loop.model.symbols
    rates_by_parameters = loop.expression(
        "rates_by_epidemic",
        lambda: jacobian(loop.model.rates(*symbols), symbols.parameters[indices.tolist()]),
    )
    forcing = loop.call(rates_by_parameters, equilibrium).reshape(len(indices), -1)
    state_jacobian = equilibrium_jacobian(loop)
    # Further equations say that the sums of shares do not change.
    matrix = np.vstack([state_jacobian, loop.sum_matrix])
    right_side = -np.pad(forcing, ((0, 0), (0, len(loop.sum_matrix)))).T

    # Rows and columns are equilibrated. A state whose rate is always zero is held where it is.
    can_move = state_jacobian.any(axis=1)
    column_scales = np.where(can_move, loop.state_sizes_at(equilibrium), 0)
    matrix = matrix * column_scales
    row_sizes = np.abs(matrix).sum(axis=1, keepdims=True)
    row_sizes[row_sizes == 0] = 1
    scaled, *_ = np.linalg.lstsq(matrix / row_sizes, right_side / row_sizes, rcond=_RANK_TOLERANCE)
    return scaled.T * column_scales


def _first_order_change(loop: LoopParts, equilibrium: Array, shift: Array, error: Array) -> _Change:
    """Return the change for an `error` in the values, which moves the equilibrium by `shift`."""
    (change,) = _spend_and_prevalence_derivatives(loop, equilibrium, shift[None], error[None])
    prevalence = float(loop.call(loop.signal("I"), equilibrium)[0])
    negligible = _NEGLIGIBLE_CHANGE * np.array([loop.game.cost_scale, prevalence])
    return _Change(*np.where(np.abs(change) <= negligible, 0.0, change))


def _spend_and_prevalence_derivatives(
    loop: LoopParts, equilibrium: Array, state_steps: Array, parameter_steps: Array
) -> Array:
    """Return the directional derivatives of the spend and of I, in a row for each direction.

    A direction is a row of `state_steps` with the same row of `parameter_steps`. At a kink, the
    derivative is that of the steeper side.
    """
    symbols = loop.model.symbols

    def build() -> ca.Function:
        variables = ca.vertcat(symbols.states, symbols.parameters)
        direction = ca.SX.sym("d", variables.numel())
        signals = ca.vertcat(loop.spend(*symbols), loop.signal("I")(*symbols))
        return function("along", [*symbols, direction], [derivative(signals, variables, direction)])

    directional_derivative = loop.model.derived("signals along", build)
    directions = np.hstack([state_steps, parameter_steps])

    def derivatives_at(distances: Array) -> Array:
        states = equilibrium + distances * state_steps
        values = loop.compiled.values + distances * parameter_steps
        return evaluate(directional_derivative, 0, states, 0, values, directions)[0]

    relative_lengths = np.abs(state_steps / loop.state_sizes_at(equilibrium)).max(
        axis=1, keepdims=True
    )
    probe_distances = _KINK_PROBE_DISTANCE / (1 + relative_lengths)
    behind = derivatives_at(-probe_distances)
    centre = derivatives_at(np.zeros_like(probe_distances))
    ahead = derivatives_at(probe_distances)
    is_smooth = np.isclose(behind, ahead, rtol=_KINK_TOLERANCE, atol=0)
    steeper = np.where(np.abs(behind) > np.abs(ahead), behind, ahead)
    return np.where(is_smooth, centre, steeper)


def _long_run_spend(loop: LoopParts, values: Array, equilibrium: Array, shift: Array) -> float:
    """Return the long-run spend at other parameter `values`.

    To first order, they move the loop's `equilibrium` by `shift`.
    """
    perturbed = LoopParts(replace(loop.compiled, values=values))
    for guess in (equilibrium + shift, equilibrium):
        new_equilibrium = equilibrium_near(perturbed, guess, iterations=_NEWTON_ITERATIONS)
        if new_equilibrium is not None:
            return _spend_at(perturbed, new_equilibrium)
    return _simulated_spend(perturbed, equilibrium, _DOUBLING_TIMES / loop.pace)


def _simulated_spend(loop: LoopParts, start: Array, times: Array) -> float:
    """Return the spend at the end of a simulation, or an infinity if it is running away."""
    no_input = np.zeros((1, loop.compiled.system.ninputs))
    settings = SolverSettings({"rtol": _SIMULATION_TOLERANCE}, _SIMULATION_EVALUATIONS)
    run = integrate_with_inputs(loop.compiled, start, times, no_input, settings)
    # The start is repeated, so that there are three spends even if the run stops at once.
    last_spends = loop.call(loop.spend, np.vstack([start, start, run.states]))[-3:, 0]
    earlier_change, last_change = np.diff(last_spends)
    keeps_direction = earlier_change * last_change > 0
    threshold = max(_RUNAWAY_RATIO * abs(earlier_change), _RUNAWAY_CHANGE * loop.game.cost_scale)
    if keeps_direction and abs(last_change) > threshold:
        return float(np.copysign(np.inf, last_change))
    return float(last_spends[-1])


def _spend_at(loop: LoopParts, state: Array) -> float:
    return float(loop.call(loop.spend, state)[0])
