"""One run of a sweep, as it is carried out in any process."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import cloudpickle
import control as ct
import numpy as np

from epgcontrol.analysis.performance import METRICS, Performance
from epgcontrol.loop.parts import LoopParts
from epgcontrol.numerics.ode.outputs import outputs_along
from epgcontrol.numerics.ode.trajectories import integrate
from epgcontrol.simulation.policies import as_policy, split_params
from epgcontrol.simulation.response import Response
from epgcontrol.simulation.sampled import simulate_sampled
from epgcontrol.simulation.totals import unforced_totals
from epgcontrol.studies.quick import QuickRuns
from epgcontrol.studies.starts import changed, start_for
from epgcontrol.support.aliases import Array, Numbers, Params, System
from epgcontrol.support.signals import raise_deferred
from epgcontrol.support.text import show
from epgcontrol.support.validation import as_nonnegative, as_number, as_positive
from epgcontrol.symbolic.systems.states import in_state_order


class Outcome(NamedTuple):
    """The metrics, the trajectories asked for, and what went wrong. What is missing is NaN."""

    metrics: Array
    trajectories: Array | None
    error: str


class _Run(NamedTuple):
    """The response is made only if something reads it."""

    performance: Performance
    trajectories: Array | None = None
    response: ct.TimeResponseData = None


class Sampling(NamedTuple):
    """The arguments that make a run one of `simulate_sampled`."""

    policy: System | None
    period: float
    delay: float

    @classmethod
    def of(cls, policy: System | None, period: float | None, delay: float) -> "Sampling | None":
        if policy is not None:
            return cls(*as_policy(policy, period), as_nonnegative("delay", delay))
        if period is None and delay:
            raise ValueError(f"delay = {show(delay)} is that of sampled data; pass period too.")
        return (
            None
            if period is None
            else cls(None, as_positive("period", period), as_nonnegative("delay", delay))
        )

    def of_loop(self, loop: System, params: Params | None) -> Params | None:
        """The overrides that are not the policy's alone."""
        return split_params(self.policy, loop, params)[0] if self.policy else params

    def parameters_of(self, loop: LoopParts) -> frozenset[str]:
        names = loop.compiled.names
        return (
            names.difference(loop.mechanism.params).union(self.policy.params)
            if self.policy
            else names
        )

    def run(self, loop: System, times: Array, start: Numbers, params: Params | None) -> Response:
        return simulate_sampled(
            loop, times, start, self.period, self.delay, params, policy=self.policy
        )


@dataclass(frozen=True)
class Job:
    """What all the runs of a sweep share."""

    loop: System
    times: Array
    start: Numbers
    params: Params
    varied_params: frozenset[str]
    metrics: Mapping[str, Callable[[Response], float] | str]
    signals: Sequence[str]
    sampling: Sampling | None = None
    # Whether to try machine code, and whether the parameters of each run are known to be valid.
    is_large: bool = False
    is_valid: bool = False

    def run(self, case: Mapping[str, Numbers]) -> Outcome:
        metrics, errors = np.full(len(self.metrics), np.nan), []
        try:
            run = self._try_machine_code(case) or self._simulated(case)
        except Exception as error:
            return self.failure(error)
        for index, (name, metric) in enumerate(self.metrics.items()):
            try:
                value = (
                    metric(run.response) if callable(metric) else METRICS[metric](run.performance)
                )
                metrics[index] = as_number("its value", value, finite=False)
            except Exception as error:
                errors.append(f"{name}: {_describe(error)}")
        return Outcome(metrics, run.trajectories if self.signals else None, "; ".join(errors))

    @cached_property
    def _quick(self) -> QuickRuns:
        loop = LoopParts.of(self.loop, self.params)
        return QuickRuns(loop, sorted(self.varied_params), self.signals, self.times)

    @cached_property
    def _common_start(self) -> Array:
        return self._quick.loop.read(self.start, "initial_state")

    def _try_machine_code(self, case: Mapping[str, Numbers]) -> _Run | None:
        """None sends the run down the ordinary path, which alone decides that it has failed."""
        if not self.is_large:
            return None
        try:
            return self._quickly(case)
        except Exception:
            raise_deferred()
            return None

    def _quickly(self, case: Mapping[str, Numbers]) -> _Run | None:
        if not (quick := self._quick):
            return None
        loop = quick.loop if self.is_valid else LoopParts.of(self.loop, self._params_of(case))
        compiled = quick.unchecked(case) if self.is_valid else loop.compiled
        is_common = self.is_valid and len(case) == len(self.varied_params)
        start = self._common_start if is_common else start_for(loop, *self._start_of(case))
        found = quick.run(compiled, start, "settling_time" in self.metrics.values())
        return found and _Run(*found)

    def _params_of(self, case: Mapping[str, Numbers]) -> Params:
        return {**self.params, **{k: v for k, v in case.items() if k in self.varied_params}}

    def _start_of(self, case: Mapping[str, Numbers]) -> tuple[Numbers, Params]:
        """The start, and the states that are changed in it."""
        names = case.keys() - self.varied_params - {"initial_state"}
        return case.get("initial_state", self.start), {name: case[name] for name in names}

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_quick"}

    def _simulated(self, case: Mapping[str, Numbers]) -> _Run:
        params, sampling = self._params_of(case), self.sampling
        loop = LoopParts.of(self.loop, sampling.of_loop(self.loop, params) if sampling else params)
        start = changed(loop, *self._start_of(case))
        if sampling:
            response = sampling.run(self.loop, self.times, start, params)
            performance = Performance.of_response(response)
        else:
            states = integrate(loop.compiled, loop.read(start, "initial_state"), self.times)
            performance = Performance(loop, self.times, states)
            if not (self.signals or any(map(callable, self.metrics.values()))):
                return _Run(performance)
            outputs = outputs_along(loop.compiled, self.times, states)
            totals = unforced_totals(loop.compiled, states[0], self.times)
            stretches = [(loop.compiled, slice(None))]
            response = Response(stretches, self.times, outputs, states, totals, params=params)
        rows = response.y[list(map(response.output_labels.index, self.signals))]
        return _Run(performance, rows, response)

    def failure(self, error: Exception) -> Outcome:
        return Outcome(np.full(len(self.metrics), np.nan), None, _describe(error))

    def as_used(self, name: str, value: Numbers) -> Numbers:
        """A labelled value in the order in which a run uses it, if one can."""
        with suppress(ValueError, TypeError):
            if name in self.varied_params:
                return LoopParts.of(self.loop, {**self.params, name: value}).params.get(name, value)
            loop = LoopParts.of(self.loop, self.params)
            if name == "initial_state":
                return value if isinstance(value, Mapping) else loop.read(value)
            return in_state_order(loop.compiled, name, name, value)
        return value


def _describe(error: BaseException) -> str:
    raise_deferred()  # The error may come from a signal, which ends the whole sweep.
    return f"{type(error).__name__}: {error}"


@lru_cache(maxsize=2)
def _unpacked(packed_job: bytes) -> Job:
    return cloudpickle.loads(packed_job)


def run_packed(packed_job: bytes, cases: Sequence[Mapping[str, Numbers]]) -> list[Outcome]:
    """Run cases in a worker, which unpacks and compiles a job only once."""
    job = _unpacked(packed_job)
    return [job.run(case) for case in cases]
