"""The loop's own trajectory from a start, in ever longer stages, for the bounds to lean on."""

from collections.abc import Iterator
from dataclasses import replace

import casadi as ca
import numpy as np

from epgcontrol.analysis.bounds.extremes import fine_times, highest
from epgcontrol.analysis.local.newton import rest_near, rest_without_disease
from epgcontrol.analysis.local.stability import growth_rate_at
from epgcontrol.loop.parts import LoopParts
from epgcontrol.numerics.jit.native import Native
from epgcontrol.numerics.ode.integration import SolverSettings
from epgcontrol.numerics.ode.trajectories import Trajectory, integrate, integrate_with_inputs
from epgcontrol.support.aliases import Array
from epgcontrol.support.errors import SimulationError

# A loop that is creeping toward rest gets the further stages.
_STAGES, _MOST_STAGES = 9, 13
# A fraction of infectious people, and a relative change, from which to look for rest.
_GONE, _CALM = 1e-6, 0.2


class Excursion:
    """Iterate to advance. On `day` the loop is at `state`; the last stage had `times` and `states`.

    Until then each of the `signals` was at most its entry of `seen`, near that of `summits`, and at
    most that of `reach` in size. `ends` has the state after each stage, and `evaluations` limits
    the work of each stage.
    """

    def __init__(
        self,
        loop: LoopParts,
        state: Array,
        *signals: ca.Function,
        evaluations: int | None = None,
        native: Native | None = None,
    ) -> None:
        self.loop = loop
        self._signals = signals
        self._settings = SolverSettings({"rtol": 1e-10}, evaluations, origin=state)
        self.day, self.state, self.times, self.states = 0.0, state, np.zeros(1), state[None]
        self._native, self._is_near_rest = native, False
        self.ends = [state]
        self.seen = [float(loop.call(signal, state)[0]) for signal in signals]
        self.summits, self.reach = [state] * len(signals), list(map(abs, self.seen))

    def __iter__(self) -> Iterator[None]:
        loop = self.loop

        def again(state: Array, times: Array) -> Array:
            return integrate(loop.compiled, state, times, replace(self._settings))

        for stage, stop in enumerate(20 / loop.pace * 3.0 ** np.arange(_MOST_STAGES)):
            if stage >= _STAGES and not self._is_near_rest:
                return
            times = fine_times(loop, self.day, stop)
            times, states, failure = self._advanced(times)
            if failure and len(times) < 8:
                raise failure
            for k, signal in enumerate(self._signals):
                values = loop.call(signal, states)[:, 0]
                if np.isnan(values).any():
                    day = times[np.isnan(values).argmax()]
                    raise SimulationError(
                        f"the signal to bound has no value on day {day:.4g}.", day
                    )
                self.reach[k] = max(self.reach[k], float(np.abs(values).max()))
                top, summit = highest(loop, again, signal, times, states, values, self.seen[k])
                if top > self.seen[k]:
                    self.seen[k], self.summits[k] = top, summit
            self.day = float(times[-1])
            self.state = states[-1]
            self.times = times
            self.states = states
            self.ends += [] if failure else [self.state.copy()]
            yield
            if failure:
                raise failure

    def _advanced(self, times: Array) -> Trajectory:
        compiled = self.loop.compiled
        if self._native and (found := self._native.run(compiled, self.state, times)):
            return Trajectory(times, found[0].T)
        self._native = None  # Later stages are longer still.
        return integrate_with_inputs(
            compiled, self.state, times, np.zeros((1, compiled.system.ninputs)), self._settings
        )

    @property
    def late(self) -> Array:
        """Some states from the second half of the last stage."""
        return self.states[: len(self.states) // 2 : -1 - len(self.states) // 512]

    def rest(self) -> Array | None:
        """The state of rest that the last stage ends near, if there is one."""
        loop, late = self.loop, self.late
        if (
            loop.prevalence(late).max() < _GONE
            and (rest := rest_without_disease(loop, self.state)) is not None
        ):
            return rest if growth_rate_at(loop, rest) <= 0 else None
        if (
            loop.relative_distance(late, self.state) > _CALM
            or (rest := rest_near(loop, self.state, keep_sums=True)) is None
        ):
            return None
        self._is_near_rest = (
            loop.relative_distance(self.state, rest) < _CALM and growth_rate_at(loop, rest) < 0
        )
        return rest if loop.relative_distance(self.state, rest) < _CALM else None
