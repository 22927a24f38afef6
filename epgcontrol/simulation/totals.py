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
from epgcontrol.symbolic.systems.compiled import Compiled
from epgcontrol.symbolic.systems.model import Equations, Model, Symbols

# Runs a system from a state over the response's span, and gives the last state.
Rerun = Callable[[Compiled, Array], Array]
# Totals that are worked out when they are asked for.
Totals = Callable[[], dict[str, float]]

_NAMES = ("spend", "infections")


def totals_of(compiled: Compiled, start: Array, rerun: Rerun) -> dict[str, float]:
    if len(populations := parts_in_role(compiled, "epidemic")) != 1:
        raise NotApplicableError(
            f"totals needs a system with one epidemic, and {compiled.system.name!r} has "
            f"{len(populations)}; integrate the outputs that you want yourself."
        )
    (part,), model, system = populations, compiled.model, compiled.system
    game = part.system.game
    # The solver's tolerance for these states is absolute, so each is counted in a small unit.
    units = np.array([1e-2 * game.cost_scale, 1e-5])

    def build() -> Model:
        state, inputs, params = compiled.arguments(part)
        signals = part.system.signals_of(state, inputs, params)
        incidence = game.epidemic.incidence_of(
            state[: len(game.epidemic.states)], signals.u, params
        )
        rates = ca.vertcat(
            model.rates(*model.symbols),
            ca.vertcat(signals.spends[-1], ca.dot(ca.DM(game.epidemic.sizes), incidence)) / units,
        )
        time, states, *others = model.symbols
        symbols = Symbols(time, ca.vertcat(states, ca.SX.sym("total", 2)), *others)
        equations = Equations(rates, ca.SX(0, 1), model.guards, model.thresholds(*model.symbols))
        return Model(symbols, equations, None, [model], model.numeric)

    labels = [*system.state_labels, *(f"total_{name}" for name in _NAMES)]
    larger = ct.NonlinearIOSystem(np.zeros, states=labels, inputs=system.ninputs, name=system.name)
    counting = replace(compiled, system=larger, model=model.derived("totals", build))
    return dict(
        zip(_NAMES, (rerun(counting, np.r_[start, 0, 0])[-2:] * units).tolist(), strict=True)
    )


def unforced_totals(
    compiled: Compiled, start: Array, times: Array, settings: SolverSettings | None = None
) -> Totals:
    """For a run with no input."""
    return partial(
        totals_of,
        compiled,
        start,
        lambda system, state: integrate(system, state, times, settings)[-1],
    )
