"""Several policies side by side, from one start."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import control as ct
import numpy as np
from numpy.typing import ArrayLike

from epgcontrol.analysis.bounds.trajectory_peaks import fine_times
from epgcontrol.analysis.performance import Performance
from epgcontrol.loop.closing import closed_loop, in_standard_wiring
from epgcontrol.loop.epg import EPG
from epgcontrol.loop.parts import LoopParts
from epgcontrol.mechanisms.base import Mechanism
from epgcontrol.mechanisms.constant import ConstantReward
from epgcontrol.numerics.ode.times_and_inputs import read_times
from epgcontrol.plots.canvas import axes_for
from epgcontrol.plots.names import VerbatimLabel
from epgcontrol.simulation.continuous import simulate
from epgcontrol.simulation.policy_arguments import as_policy
from epgcontrol.simulation.response import Response, Responses
from epgcontrol.studies.sampling import Sampling, delay_without_period
from epgcontrol.support.aliases import Array, AxesLike, Params, StateLike, System
from epgcontrol.support.optional import import_extra
from epgcontrol.support.results import TabularResult
from epgcontrol.support.validation import as_instance
from epgcontrol.symbolic.tracing.entry_points import interruptible

if TYPE_CHECKING:
    import pandas as pd

_COLUMNS = ("peak", "infections", "total_spend", "highest_spend", "settling_time")


@dataclass(frozen=True, repr=False, eq=False)
class Comparison(TabularResult):
    """The result of `compare`. Each attribute is a mapping by the policies' names.

    Attributes
    ----------
    peak, highest_spend : mapping
        The highest infectious fraction, and the highest spend.
    infections, total_spend : mapping
        Per person, over the whole run.
    settling_time : mapping
        The time from which I stays within 2% of its last value. It is infinite unless that time is
        in the first 80% of the run.
    responses : mapping

    Examples
    --------
    >>> import epgcontrol as epg
    >>> game = epg.Game(epg.SIS(0.1), betas=[0.15, 0.19], cost=[0.2, 0])
    >>> paid = epg.EPG(game, epg.ConstantReward([0.2, 0]))
    >>> loop = epg.closed_loop(paid, epg.PBR(epg.Logit(1), strategies=2))
    >>> table = epg.compare(loop, [0, 100], {"I": 0.1, "x": [0.5, 0.5]})
    >>> {name: round(spend, 3) for name, spend in table.total_spend.items()}
    {'nothing': 0.0, 'constant reward': 10.0}
    """

    peak: Mapping[str, float]
    infections: Mapping[str, float]
    total_spend: Mapping[str, float]
    highest_spend: Mapping[str, float]
    settling_time: Mapping[str, float]
    responses: Mapping[str, Response]

    def printed_columns(self) -> Mapping[str, Sequence[str]]:
        columns = {"policy": list(self.responses)}
        for name in _COLUMNS:
            heading = name.replace("_", " ")
            columns[heading] = [f"{value:.4g}" for value in getattr(self, name).values()]
        columns["settling time"] = [
            text.replace("inf", "not in this run") for text in columns["settling time"]
        ]
        notes = [response.message or "" for response in self.responses.values()]
        if any(notes):
            columns["note"] = notes
        return columns

    def plot(self, ax: AxesLike = None, **options: Any) -> ct.ControlPlot:
        """Draw the epidemic and the spend under every policy. `options` are `Response.plot`'s."""
        limits: dict[str, float] = {}
        for response in self.responses.values():
            limits.update(response.limits)
        options.setdefault("limits", limits)
        if ax is None:
            ax = axes_for(None, shape=(1, 2), size=(10.0, 3.8))
        labels = [VerbatimLabel(policy) for policy in self.responses]
        return Responses(self.responses.values()).plot(ax=ax, label=labels, **options)

    def to_pandas(self) -> pd.DataFrame:
        """Return a `pandas.DataFrame` with a row for each policy."""
        return import_extra("pandas").DataFrame({name: getattr(self, name) for name in _COLUMNS})


@interruptible
def compare(
    loop: System,
    timepts: ArrayLike,
    initial_state: StateLike,
    policies: Mapping[str, Mechanism | System] | None = None,
    *,
    period: float | None = None,
    delay: float = 0,
    params: Params | None = None,
) -> Comparison:
    """Run several policies on the loop's population, and tabulate what each achieves and costs.

    Beside the `policies`, it runs up to three of its own. ``"nothing"`` pays no reward.
    ``"constant reward"`` pays what the loop's mechanism is meant to pay at rest, if it names such a
    reward. ``"mechanism"`` is that mechanism itself, unless it is just the constant reward.

    Parameters
    ----------
    loop : control.InterconnectedSystem
        An EPG and a rule, as from `closed_loop`. Its observer serves every policy.
    timepts, initial_state, params
        As for `simulate`. Further times are added, to resolve the peaks.
    policies : mapping, optional
        More mechanisms, or discrete-time policies such as a `PredictivePolicy`, by name. Their
        states start at 0.
    period, delay : float, optional
        As for `simulate_sampled`. With neither, the mechanisms act continuously; with a delay
        alone, at the first policy's period.

    Examples
    --------
    >>> import epgcontrol as epg
    >>> game = epg.Game(epg.SIRS(0.1, 0.005), betas=[0.15, 0.19], cost=[0.2, 0])
    >>> law = epg.PassivityMechanism(game, 0.17, r_bar=[0.2, 0], kappa=1, upsilon=3)
    >>> loop = epg.closed_loop(epg.EPG(game, law), epg.PBR(epg.Logit(1), strategies=2))
    >>> others = {"PI": epg.PIMechanism(game, 0.17, [0.2, 0], kp=100, ki=1)}
    >>> start = {"I": 0.016, "R": 0.32, "q": 0, "x": [0.5, 0.5]}
    >>> list(epg.compare(loop, [0, 365], start, others).peak)
    ['nothing', 'constant reward', 'mechanism', 'PI']
    """
    parts, start = in_standard_wiring(LoopParts.of(loop, params), initial_state, "compare")
    requested_times = read_times("timepts", timepts)
    extra_times = requested_times[0] + fine_times(parts, 0, np.ptp(requested_times))[:-1]
    times = np.union1d(requested_times, extra_times)
    baselines = _baselines(parts)
    if policies is None:
        policies = {}
    as_instance("policies", policies, Mapping, "a dict, such as {'MPC': policy}")
    if delay and period is None:  # All must get their data equally late.
        period = _first_own_period(policies)
        if period is None:
            raise delay_without_period(delay)

    setting = _Setting(parts, start, times, period, delay)
    responses = {name: setting.run(policy) for name, policy in {**baselines, **policies}.items()}
    return _tabulate(responses)


def _baselines(loop: LoopParts) -> dict[str, Mechanism]:
    """Return the mechanisms that are compared without being asked for, by name."""
    baselines: dict[str, Mechanism] = {"nothing": ConstantReward(np.zeros(loop.game.strategies))}
    reward = loop.mechanism.rest_reward(loop.params)
    if reward is not None:
        baselines["constant reward"] = ConstantReward(reward)
    # A mechanism that names its reward and has no states is that constant reward.
    if reward is None or loop.mechanism.states:
        baselines["mechanism"] = loop.mechanism
    return baselines


def _first_own_period(policies: Mapping[str, Mechanism | System]) -> float | None:
    """Return the first policy's dt that is a length of time. A dt of True says only "discrete"."""
    for policy in policies.values():
        dt = getattr(policy, "dt", None)
        if dt and dt is not True:
            return dt
    return None


@dataclass(frozen=True)
class _Setting:
    """What is the same for all the policies. Without a `period`, mechanisms act continuously."""

    loop: LoopParts
    start: Array
    times: Array
    period: float | None
    delay: float

    def run(self, policy: Mechanism | System) -> Response:
        """Simulate the population under a mechanism, or under a discrete-time policy."""
        system = self.loop.compiled.system
        if policy is self.loop.mechanism:
            return self._run_loop(system, self.start, dict(self.loop.params))
        # The old mechanism's values must not override the new policy's parameters of the same name.
        params = {
            name: value
            for name, value in self.loop.params.items()
            if name not in self.loop.mechanism.params
        }
        is_a_mechanism = hasattr(policy, "for_game")
        if is_a_mechanism:
            epg = EPG(self.loop.game, policy, observer=self.loop.observer)
            new_loop = closed_loop(epg, self.loop.rule)
            return self._run_loop(new_loop, self._start_of(new_loop), params)
        # A policy with a period of its own keeps it.
        fallback_period = self.period if getattr(policy, "dt", 0) in (True, None, 0) else None
        checked_policy, period = as_policy(policy, fallback_period)
        sampling = Sampling(checked_policy, period, self.delay)
        return sampling.simulate(system, self.times, self.start, params)

    def _run_loop(self, system: System, start: Array, params: Params) -> Response:
        """Simulate a loop under its own mechanism."""
        if self.period is None:
            return simulate(system, self.times, 0, start, params)
        return Sampling(None, self.period, self.delay).simulate(system, self.times, start, params)

    def _start_of(self, new_loop: System) -> Array:
        """Return the start for a loop with another mechanism, whose own states start at 0."""
        by_label = dict(zip(self.loop.compiled.system.state_labels, self.start, strict=True))
        for label in (*self.loop.mechanism.states, *self.loop.mechanism.filters):
            by_label[label] = 0
        return np.array([by_label.get(label, 0) for label in new_loop.state_labels], dtype=float)


def _tabulate(responses: Mapping[str, Response]) -> Comparison:
    runs = {name: Performance.of_response(response) for name, response in responses.items()}
    return Comparison(
        peak={name: float(run.infectious.max()) for name, run in runs.items()},
        infections={name: response.totals["infections"] for name, response in responses.items()},
        total_spend={name: response.totals["spend"] for name, response in responses.items()},
        highest_spend={name: float(run.spend.max()) for name, run in runs.items()},
        settling_time={name: run.settling_time() for name, run in runs.items()},
        responses=responses,
    )
