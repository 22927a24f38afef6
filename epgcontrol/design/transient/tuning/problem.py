"""The problem that `tune` solves: a loop, a start, limits on signals, and the days to simulate."""

from collections.abc import Mapping

import numpy as np

from epgcontrol.analysis.bounds.quantities import scale_of_peak
from epgcontrol.analysis.bounds.trajectory_peaks import fine_times
from epgcontrol.analysis.local.equilibrium_choice import (
    chosen_equilibrium,
    has_unique_endemic_level,
    require_time_invariant,
)
from epgcontrol.analysis.local.guesses import initial_guesses
from epgcontrol.analysis.local.newton import equilibrium_near
from epgcontrol.analysis.performance import Performance
from epgcontrol.design.transient.tuning.search_space import SearchSpace, Trial, Vary
from epgcontrol.loop.parts import LoopParts
from epgcontrol.numerics.ode.integration import SolverSettings
from epgcontrol.numerics.ode.trajectories import integrate
from epgcontrol.support.aliases import Array, Params, StateLike, System
from epgcontrol.support.errors import SolverError
from epgcontrol.support.validation import as_positive
from epgcontrol.symbolic.systems.jacobians import jacobian_at

# The default horizon is this many of the epidemic's slowest time constants.
_HORIZON_IN_TIME_CONSTANTS = 20
# It is at least this, divided by the highest transmission rate (the loop's `pace`).
_LEAST_SCALED_HORIZON = 300
# A trial's relative tolerance, and the evaluations of its rates after which it counts as failed.
_TRIAL_RTOL = 1e-7
_EVALUATIONS_PER_TRIAL = 60_000


class TuningProblem:
    """What the search and the verification share.

    `parts` is the loop as the user gave it. `equilibrium` is its equilibrium, or a guess if none is
    found. `has_fixed_equilibrium` says that no settings move it. Simulations cover the `times`.
    """

    def __init__(
        self,
        loop: System,
        state: StateLike,
        *,
        params: Params,
        limits: dict[str, float],
        horizon: float | None,
        vary: Vary,
    ) -> None:
        self.limits = limits
        self.parts = LoopParts.of(loop, params)
        require_time_invariant(self.parts)
        try:
            self.equilibrium = chosen_equilibrium(self.parts)
        except SolverError:
            self.equilibrium = next(initial_guesses(self.parts))
        start = self.parts.read(state)
        # This is used only if q is a single state. The sum gives a number for any other mechanism.
        equilibrium_q = float(self.equilibrium[self.parts.q].sum())
        self.space = SearchSpace(loop, params, start, equilibrium_q=equilibrium_q, vary=vary)
        # Under the theory no gain moves the equilibrium, but a user's range may be for a target.
        self.has_fixed_equilibrium = has_unique_endemic_level(self.parts) and not isinstance(
            vary, Mapping
        )
        if horizon is None:
            horizon = self._default_horizon()
        self.times = fine_times(self.parts, 0, as_positive("horizon", horizon))

    def _default_horizon(self) -> float:
        parts = self.parts
        no_input = np.zeros(parts.compiled.system.ninputs)
        jacobian = jacobian_at(parts.compiled, "rates", self.equilibrium, no_input)
        slowest_decay = abs(np.linalg.eigvals(jacobian[parts.y, parts.y]).real.max())
        return max(_HORIZON_IN_TIME_CONSTANTS / slowest_decay, _LEAST_SCALED_HORIZON / parts.pace)

    def simulate(self, trial: Trial) -> Performance:
        solver_settings = SolverSettings({"rtol": _TRIAL_RTOL}, _EVALUATIONS_PER_TRIAL)
        states = integrate(trial.loop.compiled, trial.start, self.times, solver_settings)
        return Performance(trial.loop, self.times, states)

    def settling_level(self, trial: Trial, last_state: Array) -> float:
        """Return the endemic I at which a trial should settle, or its last I if none is found."""
        if self.has_fixed_equilibrium:
            return float(trial.loop.prevalence(self.equilibrium))
        equilibrium = equilibrium_near(trial.loop, last_state)
        return float(trial.loop.prevalence(last_state if equilibrium is None else equilibrium))

    def relative_excesses(self, highest: Mapping[str, float]) -> dict[str, float]:
        """Return by what share each limit is exceeded, given the highest value of each signal."""
        excesses = {}
        for signal, limit in self.limits.items():
            quantity = "peak" if signal == "I" else signal
            scale = scale_of_peak(quantity, self.parts, limit, abs(highest[signal]))
            excesses[signal] = (highest[signal] - limit) / scale
        return excesses

    def starts_above_limits(self) -> dict[str, float]:
        """Return the first value of each compartment that starts above its limit."""
        start = self.space.trial({}).start
        epidemic = self.parts.game.epidemic
        compartments = {"I", *epidemic.states, *epidemic.overall_weights}
        first_values = {
            signal: highest_value(self.parts, signal, start)
            for signal in self.limits
            if signal in compartments
        }
        return {name: value for name, value in first_values.items() if value > self.limits[name]}


def highest_value(loop: LoopParts, signal: str, states: Array) -> float:
    """Return a signal's highest value over rows of states, or its value at one state."""
    return float(loop.call(loop.signal(signal), states).max())
