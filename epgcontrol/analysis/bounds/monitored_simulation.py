"""A staged simulation that records the peaks of some signals, and says how the loop is doing."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import casadi as ca
import numpy as np

from epgcontrol.analysis.bounds.trajectory_peaks import Peak, PeakFinder, fine_times
from epgcontrol.analysis.local.newton import disease_free_equilibrium_near, equilibrium_near
from epgcontrol.analysis.local.stability import growth_rate_at
from epgcontrol.analysis.local.staged_simulation import StagedSimulation
from epgcontrol.loop.parts import LoopParts
from epgcontrol.numerics.jit.native import Native
from epgcontrol.numerics.ode.integration import SolverSettings
from epgcontrol.numerics.ode.trajectories import Trajectory, integrate, integrate_with_inputs
from epgcontrol.support.aliases import Array
from epgcontrol.support.errors import ExhaustedError, SimulationError

_RTOL = 1e-10
# The first stage ends at this time, in units of 1/β for the highest β,
_FIRST_STAGE_END = 20
# and each later one this many times as late as the one before.
_STAGE_GROWTH = 3.0
_USUAL_STAGES = 9
# A loop that is creeping toward a stable equilibrium gets up to this many stages instead.
_MAX_STAGES = 13
# A stage that fails before it has reached this many output times is discarded.
_MIN_ROWS = 8
# `late_states` takes every n-th row, where n grows by 1 for each this many rows of the stage.
_THINNING_ROWS = 512

# Below this fraction of infectious people, a disease-free equilibrium is looked for.
_DISEASE_FREE_PREVALENCE = 1e-6
# Within this relative distance, a loop counts as near an equilibrium.
_NEAR_DISTANCE = 0.2
# I counts as steady if it varies by less than this fraction over a stage.
_STEADY_VARIATION = 1e-3

# The spend runs away if this many stages in a row, up to the last, change it
_RUNAWAY_STAGES = 3
# in the same direction, each by more than this fraction of the change before,
_RUNAWAY_RATIO = 0.9
# and the last by more than this fraction of the costs' typical size.
_RUNAWAY_CHANGE = 0.1


@dataclass
class SignalRecord:
    """The highest value that a signal has had so far, and its largest absolute value."""

    signal: ca.Function
    peak: Peak
    magnitude: float


class MonitoredSimulation(StagedSimulation):
    """A simulation on a fine grid, with a record for each of the `signals`.

    `evaluations` limits the work of each stage. `native` is compiled code that may do the stages.

    Attributes
    ----------
    day : float
        When the last stage ended.
    times, states : ndarray
        The last stage's times, and a row of states for each.
    records : list of SignalRecord
        They cover all the stages so far.
    """

    def __init__(
        self,
        loop: LoopParts,
        start: Array,
        signals: Sequence[ca.Function],
        evaluations: int | None = None,
        native: Native | None = None,
    ) -> None:
        super().__init__(loop, start)
        self.day = 0.0
        self.times = np.zeros(1)
        self.states = start[None]
        self.records = []
        for signal in signals:
            value = float(loop.call(signal, start)[0])
            self.records.append(SignalRecord(signal, Peak(value, start), abs(value)))
        self._settings = SolverSettings({"rtol": _RTOL}, evaluations, origin=start)
        self._native = native
        self._stage_ends = [start]
        self._is_near_stable_equilibrium = False

    def stages(self) -> Iterator[None]:
        end_days = _FIRST_STAGE_END / self.loop.pace * _STAGE_GROWTH ** np.arange(_MAX_STAGES)
        for stage, end_day in enumerate(end_days):
            if stage >= _USUAL_STAGES and not self._is_near_stable_equilibrium:
                return
            times, states, failure = self._integrate_stage(end_day)
            if failure and len(times) < _MIN_ROWS:
                raise failure
            for record in self.records:
                self._update(record, times, states)
            self.day = float(times[-1])
            self.state = states[-1]
            self.times = times
            self.states = states
            if not failure:
                self._stage_ends.append(self.state.copy())
            yield  # What a failed stage did reach may be enough for a conclusion.
            if failure:
                raise failure

    def _integrate_stage(self, end_day: float) -> Trajectory:
        compiled = self.loop.compiled
        times = fine_times(self.loop, self.day, end_day)
        if self._native is not None:
            native_run = self._native.run(compiled, self.state, times)
            if native_run is not None:
                return Trajectory(times, native_run.signals.T)
            self._native = None  # It declined, and later stages are longer still.
        no_input = np.zeros((1, compiled.system.ninputs))
        return integrate_with_inputs(compiled, self.state, times, no_input, self._settings)

    def _integrate_again(self, state: Array, times: Array) -> Array:
        # The integrator writes to its settings, so this side trip gets a copy.
        return integrate(self.loop.compiled, state, times, replace(self._settings))

    def _update(self, record: SignalRecord, times: Array, states: Array) -> None:
        """Take a new stage into a signal's record."""
        values = self.loop.call(record.signal, states)[:, 0]
        if np.isnan(values).any():
            day = times[np.isnan(values).argmax()]
            raise SimulationError(f"the signal to bound has no value on day {day:.4g}.", day)
        record.magnitude = max(record.magnitude, float(np.abs(values).max()))
        finder = PeakFinder(self.loop, record.signal, self._integrate_again, record.peak.value)
        peak = finder.maximum(times, states, values)
        if peak.value > record.peak.value:
            record.peak = peak

    @property
    def late_states(self) -> Array:
        """Some states from the later half of the last stage, from its end backward."""
        middle = len(self.states) // 2
        stride = 1 + len(self.states) // _THINNING_ROWS
        return self.states[:middle:-stride]

    def nearby_equilibrium(self) -> Array | None:
        """Return the equilibrium that the last stage ends near, if there is one.

        A disease-free one counts unless it is unstable. As a side effect, finding a stable endemic
        one lets the simulation go on beyond its usual number of stages.
        """
        loop = self.loop
        late_states = self.late_states
        if loop.prevalence(late_states).max() < _DISEASE_FREE_PREVALENCE:
            disease_free = disease_free_equilibrium_near(loop, self.state)
            if disease_free is not None:
                return disease_free if growth_rate_at(loop, disease_free) <= 0 else None

        if loop.relative_distance(late_states, self.state) > _NEAR_DISTANCE:
            return None
        equilibrium = equilibrium_near(loop, self.state, keep_sums=True)
        if equilibrium is None:
            return None
        is_near = loop.relative_distance(self.state, equilibrium) < _NEAR_DISTANCE
        self._is_near_stable_equilibrium = is_near and growth_rate_at(loop, equilibrium) < 0
        return equilibrium if is_near else None

    def runaway_direction(self) -> float:
        """Return 1 if the spend seems to grow without limit, −1 if to fall so, and 0 otherwise."""
        if len(self._stage_ends) <= _RUNAWAY_STAGES:
            return 0.0
        loop = self.loop
        last_ends = np.array(self._stage_ends[-(_RUNAWAY_STAGES + 1) :])
        changes = np.diff(loop.call(loop.spend, last_ends)[:, 0])
        with np.errstate(all="ignore"):
            keeps_going = (changes[1:] / changes[:-1] > _RUNAWAY_RATIO).all()

        # An oscillating spend can be higher at each stage's end by chance. So the last change must
        # also exceed how far the spend went back and forth in the later half of the stage.
        late_spends = loop.call(loop.spend, self.late_states)[:, 0]
        net_change = abs(late_spends[-1] - late_spends[0])
        back_and_forth = np.abs(np.diff(late_spends)).sum() - net_change
        is_a_trend = abs(changes[-1]) > max(back_and_forth, _RUNAWAY_CHANGE * loop.game.cost_scale)
        return float(np.sign(changes[-1])) if keeps_going and is_a_trend else 0.0

    def why_unsettled(self) -> str:
        """Describe what a loop that has not settled was seen to do."""
        findings = []
        if self.runaway_direction():
            spend = self.loop.call(self.loop.spend, self.state)[0]
            findings.append(f"its spend runs away, to {spend:.4g} by day {self.day:.0f}.")
        if self.failure is not None and not isinstance(self.failure, ExhaustedError):
            article = "The" if findings else "the"
            findings.append(f"{article} simulation stops, because {self.failure}")
        if findings:
            return " ".join(findings)
        if self.day == 0:  # The first stage ran out of work, and there is no motion to describe.
            return str(self.failure)

        infected = self.loop.prevalence(self.states)
        if np.ptp(infected) < _STEADY_VARIATION * infected.max():
            return (
                f"I is near {infected[-1]:.4g} on day {self.day:.0f}, but at no stable equilibrium "
                "yet; if check_stability finds one, the other states may only be slow to reach it."
            )
        motion = (
            f"I still moves between {infected.min():.4g} and {infected.max():.4g} "
            f"by day {self.day:.0f}"
        )
        if self.failure is None:
            return f"{motion}."
        return f"{motion}, where the solver's work ran out; it may yet settle."
