"""Carry out one run of a sweep, in any process: in machine code if it can, or else as usual."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeAlias

import control as ct
import numpy as np

from epgcontrol.analysis.performance import METRICS, Performance
from epgcontrol.loop.parts import LoopParts
from epgcontrol.numerics.ode.outputs import outputs_along
from epgcontrol.numerics.ode.trajectories import integrate
from epgcontrol.simulation.response import Response
from epgcontrol.simulation.totals import unforced_totals
from epgcontrol.studies.compiled_runs import CompiledRuns
from epgcontrol.studies.sampling import Sampling
from epgcontrol.studies.starts import start_vector, with_changes
from epgcontrol.studies.sweep_cases import Case
from epgcontrol.support.aliases import Array, MaybeLabelled, Params, StateLike, System
from epgcontrol.support.signals import raise_deferred
from epgcontrol.support.validation import as_number
from epgcontrol.symbolic.systems.compiled import Compiled
from epgcontrol.symbolic.systems.state_names import in_state_order

# The name of one of the `METRICS`, or a user's function.
Metric: TypeAlias = str | Callable[[Response], float]


class Outcome(NamedTuple):
    """What one run gives: its metrics, the trajectories asked for, and what went wrong.

    A metric that could not be computed is NaN. `error` is empty if nothing went wrong.
    """

    metrics: Array
    trajectories: Array | None
    error: str


class _Run(NamedTuple):
    """A finished simulation. Its `response` is made only if something reads it."""

    performance: Performance
    trajectories: Array | None = None
    response: ct.TimeResponseData = None


@dataclass(frozen=True)
class Job:
    """What all the runs of a sweep share. It can be pickled, and sent to another process.

    Attributes
    ----------
    params : mapping
        The overrides that hold in every run.
    varied_params : frozenset of str
        The names in a case that are parameters. Its other names say where the run starts.
    metrics : mapping
        The metrics, by the names of their columns.
    kept_outputs : sequence of str
        The outputs whose trajectories are kept.
    tries_machine_code : bool
        Whether each run is first tried in machine code.
    params_are_valid : bool
        Whether the parameters of every case are known to be valid, and need no checks.
    """

    loop: System
    times: Array
    start: StateLike
    params: Params
    varied_params: frozenset[str]
    metrics: Mapping[str, Metric]
    kept_outputs: Sequence[str]
    sampling: Sampling | None = None
    tries_machine_code: bool = False
    params_are_valid: bool = False

    def run(self, case: Case) -> Outcome:
        """Simulate the case and compute its metrics. An error is recorded, and not raised."""
        try:
            run = self._try_machine_code(case) or self._simulate(case)
        except Exception as error:
            return self.failure(error)

        values = np.full(len(self.metrics), np.nan)
        errors = []
        for index, (name, metric) in enumerate(self.metrics.items()):
            try:
                if callable(metric):
                    value = metric(run.response)
                else:
                    value = METRICS[metric](run.performance)
                values[index] = as_number("its value", value, finite=False)
            except Exception as error:
                errors.append(f"{name}: {_describe(error)}")
        trajectories = run.trajectories if self.kept_outputs else None
        return Outcome(values, trajectories, "; ".join(errors))

    def failure(self, error: Exception) -> Outcome:
        """Return the outcome of a run that ended in this error."""
        return Outcome(np.full(len(self.metrics), np.nan), None, _describe(error))

    def in_order_used(self, name: str, value: MaybeLabelled) -> MaybeLabelled:
        """Return a labelled value of `name` with its entries in the order that a run uses.

        An invalid value is returned as it is.
        """
        with suppress(ValueError, TypeError):
            if name in self.varied_params:
                loop = LoopParts.of(self.loop, {**self.params, name: value})
                return loop.params.get(name, value)
            loop = LoopParts.of(self.loop, self.params)
            if name == "initial_state":
                return value if isinstance(value, Mapping) else loop.read(value)
            return in_state_order(loop.compiled, name, name, value)
        return value

    def __getstate__(self) -> dict[str, object]:
        """Leave out the machine code, which each process compiles for itself."""
        return {name: value for name, value in vars(self).items() if name != "_compiled_runs"}

    def _params_of(self, case: Case) -> Params:
        varied = {name: value for name, value in case.items() if name in self.varied_params}
        return {**self.params, **varied}

    def _start_and_changes(self, case: Case) -> tuple[StateLike, Case]:
        """Return the case's start, and the states that it changes in that start."""
        changed_states = case.keys() - self.varied_params - {"initial_state"}
        changes = {name: case[name] for name in changed_states}
        return case.get("initial_state", self.start), changes

    @cached_property
    def _compiled_runs(self) -> CompiledRuns:
        loop = LoopParts.of(self.loop, self.params)
        return CompiledRuns(loop, sorted(self.varied_params), self.kept_outputs, self.times)

    @cached_property
    def _common_start(self) -> Array:
        return self._compiled_runs.loop.read(self.start, "initial_state")

    def _try_machine_code(self, case: Case) -> _Run | None:
        """Return the run from machine code, or None to leave it to `_simulate`.

        Any error gives None too, so that only `_simulate` decides whether a run has failed.
        """
        if not self.tries_machine_code:
            return None
        try:
            if not self._compiled_runs.is_available:
                return None
            compiled, start = self._compiled_loop_and_start(case)
            needs_endemic_level = "settling_time" in self.metrics.values()
            result = self._compiled_runs.run(compiled, start, needs_endemic_level)
        except Exception:
            raise_deferred()
            return None
        return None if result is None else _Run(*result)

    def _compiled_loop_and_start(self, case: Case) -> tuple[Compiled, Array]:
        """Return the loop at the case's parameters, and its start, with no needless checks."""
        if not self.params_are_valid:
            loop = LoopParts.of(self.loop, self._params_of(case))
            return loop.compiled, start_vector(loop, *self._start_and_changes(case))
        compiled = self._compiled_runs.with_unchecked_params(case)
        only_params_vary = len(case) == len(self.varied_params)
        if only_params_vary:
            return compiled, self._common_start
        return compiled, start_vector(self._compiled_runs.loop, *self._start_and_changes(case))

    def _simulate(self, case: Case) -> _Run:
        """Run the case without machine code."""
        params = self._params_of(case)
        if self.sampling:
            loop = LoopParts.of(self.loop, self.sampling.loop_params(self.loop, params))
            start = with_changes(loop, *self._start_and_changes(case))
            response = self.sampling.simulate(self.loop, self.times, start, params)
            return _Run(Performance.of_response(response), self._kept_rows(response), response)

        loop = LoopParts.of(self.loop, params)
        initial_state = start_vector(loop, *self._start_and_changes(case))
        states = integrate(loop.compiled, initial_state, self.times)
        performance = Performance(loop, self.times, states)
        has_user_metrics = any(callable(metric) for metric in self.metrics.values())
        if not self.kept_outputs and not has_user_metrics:
            return _Run(performance)
        response = _response_of(loop.compiled, self.times, states, params)
        return _Run(performance, self._kept_rows(response), response)

    def _kept_rows(self, response: Response) -> Array:
        rows = [response.output_labels.index(label) for label in self.kept_outputs]
        return response.y[rows]


def _response_of(compiled: Compiled, times: Array, states: Array, params: Params) -> Response:
    """Return the response that `simulate` would, for a run with no input through these states."""
    outputs = outputs_along(compiled, times, states)
    totals = unforced_totals(compiled, states[0], times)
    stretches = [(compiled, slice(None))]
    return Response(stretches, times, outputs, states, totals, params=params)


def _describe(error: BaseException) -> str:
    raise_deferred()  # The error may come from a signal, which ends the whole sweep.
    return f"{type(error).__name__}: {error}"
