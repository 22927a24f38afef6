"""The spend and the infections over a run, integrated as two further states."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import casadi as ca
import control as ct
import numpy as np

from epgcontrol.loop.parts import parts_in_role
from epgcontrol.numerics.ode.integration import SolverSettings
from epgcontrol.numerics.ode.trajectories import integrate
from epgcontrol.support.aliases import Array
from epgcontrol.support.errors import NotApplicableError
from epgcontrol.symbolic.systems.compiled import Compiled, Part
from epgcontrol.symbolic.systems.model import Equations, Model

# Runs a system from a state over the response's span, and gives the last state.
Rerun = Callable[[Compiled, Array], Array]
# Totals that are worked out when they are asked for.
Totals = Callable[[], dict[str, float]]

_TOTALS = ("spend", "infections")
# The solver's tolerance for the totals is absolute, so each is counted in a small unit.
_SPEND_UNIT_IN_COSTS = 1e-2
_INFECTIONS_UNIT = 1e-5


def totals_of(compiled: Compiled, start: Array, rerun: Rerun) -> dict[str, float]:
    """Return the spend and the new infections per person, by running the system again."""
    system = compiled.system
    epidemics = parts_in_role(compiled, "epidemic")
    if len(epidemics) != 1:
        raise NotApplicableError(
            f"totals needs a system with one epidemic, and {system.name!r} has "
            f"{len(epidemics)}; integrate the outputs that you want yourself."
        )
    (epidemic,) = epidemics
    units = np.array([_SPEND_UNIT_IN_COSTS * epidemic.system.game.cost_scale, _INFECTIONS_UNIT])
    model = compiled.model.derived("totals", lambda: _model_with_totals(compiled, epidemic, units))
    # This system is never run. It only carries the names.
    labels_only = ct.NonlinearIOSystem(
        np.zeros,
        states=[*system.state_labels, *(f"total_{name}" for name in _TOTALS)],
        inputs=system.ninputs,
        name=system.name,
    )
    extended = replace(compiled, system=labels_only, model=model)
    last_state = rerun(extended, np.append(start, np.zeros(len(_TOTALS))))
    totals = last_state[len(start) :] * units
    return dict(zip(_TOTALS, totals.tolist(), strict=True))


def _model_with_totals(compiled: Compiled, epidemic_part: Part, units: Array) -> Model:
    """Return the model with one more state for each total, counted in these `units`."""
    model = compiled.model
    epidemic = epidemic_part.system.game.epidemic
    state, inputs, params = compiled.arguments(epidemic_part)
    signals = epidemic_part.system.signals_of(state, inputs, params)
    incidence = epidemic.incidence_of(state[: len(epidemic.states)], signals.u, params)
    overall_spend = signals.spends[-1]
    overall_incidence = ca.dot(ca.DM(epidemic.sizes), incidence)
    rates = ca.vertcat(
        model.rates(*model.symbols), ca.vertcat(overall_spend, overall_incidence) / units
    )
    states = ca.vertcat(model.symbols.states, ca.SX.sym("total", len(_TOTALS)))
    equations = Equations(rates, ca.SX(0, 1), model.guards, model.thresholds(*model.symbols))
    return Model(model.symbols._replace(states=states), equations, None, [model], model.numeric)


def unforced_totals(
    compiled: Compiled, start: Array, times: Array, settings: SolverSettings | None = None
) -> Totals:
    """Return the totals of a run with no input, to be worked out when they are asked for."""

    def rerun(system: Compiled, state: Array) -> Array:
        return integrate(system, state, times, settings)[-1]

    return partial(totals_of, compiled, start, rerun)
