"""Run a loop for many parameters and starts."""

from __future__ import annotations

import multiprocessing
import sys
import time
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from contextlib import AbstractContextManager, closing, nullcontext
from dataclasses import replace
from functools import partial
from typing import Any

from numpy.typing import ArrayLike

from epgcontrol.analysis.performance import METRICS
from epgcontrol.loop.parts import LoopParts
from epgcontrol.numerics.ode.times_and_inputs import MAX_OUTPUT_VALUES, read_times
from epgcontrol.studies.compiled_runs import RUNS_WORTH_COMPILING, are_valid_throughout
from epgcontrol.studies.dispatch import IndexedOutcomes, dispatch, usable_cores
from epgcontrol.studies.pools import release_pool, worker_pool
from epgcontrol.studies.sampling import Sampling
from epgcontrol.studies.sweep_cases import Cases
from epgcontrol.studies.sweep_job import Job, Metric
from epgcontrol.studies.table import Sweep, TableBuilder
from epgcontrol.support.aliases import (
    Array,
    Distribution,
    MaybeLabelled,
    Params,
    Seed,
    StateLike,
    System,
)
from epgcontrol.support.text import show
from epgcontrol.support.validation import as_count, as_instance, as_optional_flag, refuse_unknown
from epgcontrol.symbolic.systems.state_names import state_names
from epgcontrol.symbolic.tracing.entry_points import interruptible

_DEFAULT_METRICS = ("peak", "peak_day", "highest_spend", "final_spend", "settling_time")
_MAX_WORKERS = 100_000
# An executor's size is unknown, so enough is submitted for a fair-sized cluster.
_ASSUMED_WORKERS = 64
# Starting other processes takes seconds, so shorter work stays in this one.
_SECONDS_WORTH_SHARING = 5.0
# The runs are timed for at least this long before the length of the work is estimated.
_SECONDS_BEFORE_ESTIMATE = 0.2
# A progress bar that was not asked for appears only after this long.
_SECONDS_BEFORE_PROGRESS = 2


class SweepInterrupted(KeyboardInterrupt):
    """Ctrl-C during `sweep`.

    Attributes
    ----------
    partial : Sweep
        The runs that had finished. At a prompt it is ``sys.last_value.partial``.

    Examples
    --------
    >>> import epgcontrol as epg
    >>> game = epg.Game(epg.SIRS(0.1, 0.005), betas=[0.15, 0.19], cost=[0.2, 0])
    >>> law = epg.PassivityMechanism(game, 0.17, r_bar=[0.2, 0], kappa=1, upsilon=3)
    >>> loop = epg.closed_loop(epg.EPG(game, law), epg.PBR(epg.Logit(1), strategies=2))
    >>> start = {"I": 0.016, "R": 0.32, "q": 0, "x": [0.5, 0.5]}
    >>> try:
    ...     table = epg.sweep(loop, range(100), start, grid={"kappa": [1, 10]})
    ... except epg.SweepInterrupted as stop:
    ...     table = stop.partial
    """

    def __init__(self, partial: Sweep) -> None:
        super().__init__(
            f"{partial.finished.sum():,} of {len(partial):,} runs had finished; they are in this "
            "exception's .partial (at a prompt: sys.last_value.partial)"
        )
        self.partial = partial


@interruptible
def sweep(
    loop: System,
    timepts: ArrayLike,
    initial_state: StateLike | None = None,
    grid: Mapping[str, MaybeLabelled] | None = None,
    *,
    sample: Mapping[str, Distribution] | None = None,
    runs: int | None = None,
    seed: Seed = 0,
    metrics: Sequence[Metric] | Mapping[str, Metric] = _DEFAULT_METRICS,
    trajectories: Sequence[str] = (),
    params: Params | None = None,
    workers: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
    policy: System | None = None,
    period: float | None = None,
    delay: float = 0,
) -> Sweep:
    """Simulate a loop over a grid or a random sample, and tabulate metrics of each run.

    A run that fails is recorded with its reason. The results, and their order, do not depend on
    where the runs were carried out. With the ``numba`` extra, 1000 runs or more with the default
    metrics go through machine code.

    Parameters
    ----------
    loop : control.InterconnectedSystem
    timepts, initial_state, params
        As for `simulate`. Metrics are read off at `timepts`, so these must resolve the peak.
    grid : mapping, optional
        A list of values for each name; every combination is run. A name is a parameter's, a
        state's (for its initial value), or ``"initial_state"``.
    sample : mapping, optional
        For each such name, a scipy.stats distribution, or (low, high) for a uniform one. For a
        vector such as ``betas``, give the distribution vectors as its parameters. Or an array with
        a value for each run, as `Fit.draw` gives.
    runs, seed : optional
        The size of the sample, and its seed or NumPy generator. With a grid too, the same sample
        is run at every point of it.
    metrics : sequence or mapping, optional
        Any of ``"peak"``, ``"peak_day"``, ``"highest_spend"``, ``"final_spend"``,
        ``"settling_time"`` (these five by default) and ``"slowest_eigenvalue"``, or functions from
        a `Response` to a number. A mapping gives them names. The settling time is that from which I
        stays within 2% of its endemic level. It is infinite unless it is in the first 80% of the
        run. If a block reads the time, as a season does, the last I stands for that level.
    trajectories : sequence of str, optional
        Outputs to keep whole, such as ``["I", "spend"]``.
    workers : int, optional
        How many processes to use, or to keep busy on `executor`. By default every core, once the
        work looks like taking more than a few seconds, if other processes can be given it.
    executor : concurrent.futures.Executor, optional
        Where to run instead, such as a Dask client's ``get_executor()``.
    progress : bool, optional
        Show a progress bar. By default only for long work, in a terminal or a notebook.
    policy, period, delay : optional
        With a policy or a period, each run is one of `simulate_sampled`. The policy's parameters
        can be varied too, and the settling time is measured against the I at which a run ends.

    Raises
    ------
    SweepInterrupted
        On Ctrl-C, with the finished runs.

    Examples
    --------
    >>> import epgcontrol as epg
    >>> game = epg.Game(epg.SIRS(0.1, 0.005), betas=[0.15, 0.19], cost=[0.2, 0])
    >>> law = epg.PassivityMechanism(game, 0.17, r_bar=[0.2, 0], kappa=1, upsilon=3)
    >>> loop = epg.closed_loop(epg.EPG(game, law), epg.PBR(epg.Logit(1), strategies=2))
    >>> start = {"I": 0.016, "R": 0.32, "q": 0, "x": [0.5, 0.5]}
    >>> epg.sweep(loop, range(1000), start, grid={"kappa": [1, 10]})["peak"].round(4)
    array([0.0292, 0.0273])
    """
    sampling = Sampling.of(policy, period, delay)
    cases = Cases(grid, sample, runs, seed)
    base = LoopParts.of(loop, sampling.loop_params(loop, params) if sampling else params)
    varied_params = _varied_parameters(base, cases, sampling)
    only_params_vary = len(varied_params) == len(cases.names)
    if only_params_vary and policy is None:
        base.read(initial_state, "initial_state")  # Refuse now a start that would fail every run.
    times, kept_outputs = _read_times_and_outputs(base, policy, timepts, trajectories, len(cases))
    progress = as_optional_flag("progress", progress)
    if workers is not None:
        workers = as_count("workers", workers, 1, _MAX_WORKERS)
    if executor is not None:
        as_instance("executor", executor, Executor, "one, such as a Dask client's get_executor()")

    job = Job(
        loop=loop,
        times=times,
        start=initial_state,
        params=dict(params or {}),
        varied_params=varied_params,
        metrics=_read_metrics(metrics, cases.names),
        kept_outputs=kept_outputs,
        sampling=sampling,
    )
    job = _with_machine_code_if_worthwhile(job, cases, base)
    outcomes = _outcomes(job, cases, workers, executor)
    return _collect(outcomes, TableBuilder(job, cases, base.game.names), progress)


def _varied_parameters(loop: LoopParts, cases: Cases, sampling: Sampling | None) -> frozenset[str]:
    """Return the varied names that are parameters. Raise if another is not part of the start."""
    parameters = sampling.parameter_names(loop) if sampling else loop.compiled.names
    known = [*sorted(parameters), *state_names(loop.compiled), "initial_state"]
    refuse_unknown("name to vary:", cases.names, known)
    return frozenset(parameters).intersection(cases.names)


def _read_times_and_outputs(
    loop: LoopParts,
    policy: System | None,
    timepts: ArrayLike,
    trajectories: Sequence[str],
    run_count: int,
) -> tuple[Array, list[str]]:
    """Return the output times and the outputs to keep; raise if they would take too much memory."""
    system = loop.compiled.system
    labels = list(system.output_labels)
    if policy is not None:
        labels += policy.output_labels
    kept_outputs = [trajectories] if isinstance(trajectories, str) else list(trajectories)
    refuse_unknown("output in trajectories:", kept_outputs, labels)
    times = read_times("timepts", timepts, system.nstates + len(labels))
    if len(kept_outputs) * run_count * len(times) > MAX_OUTPUT_VALUES:
        raise ValueError(
            f"trajectories = {show(kept_outputs)} would keep over {MAX_OUTPUT_VALUES:,} numbers; "
            "keep fewer signals, runs or times."
        )
    return times, kept_outputs


def _read_metrics(metrics: Any, varied_names: list[str]) -> dict[str, Metric]:
    """Return the metrics by the names of their columns, from one, a sequence or a mapping."""
    if not isinstance(metrics, Mapping):
        listed = [metrics] if isinstance(metrics, str) or callable(metrics) else list(metrics)
        metrics = {getattr(metric, "__name__", metric): metric for metric in listed}
        if len(metrics) < len(listed):
            raise ValueError("metrics has two of the same name; pass a dict to name them.")
    built_in = [metric for metric in metrics.values() if not callable(metric)]
    refuse_unknown("metric", built_in, METRICS)
    clashes = metrics.keys() & {*varied_names, "error", "run"}
    if clashes:
        raise ValueError(f"metrics has the name {clashes.pop()!r}, which a column has; rename it.")
    return dict(metrics)


def _with_machine_code_if_worthwhile(job: Job, cases: Cases, base: LoopParts) -> Job:
    """Return the job, set to try machine code if it has many continuous runs and default metrics.

    This must not depend on a clock, or the results would depend on how the runs were spread.
    """
    has_default_metrics = all(metric in _DEFAULT_METRICS for metric in job.metrics.values())
    if len(cases) < RUNS_WORTH_COMPILING or job.sampling or not has_default_metrics:
        return job
    are_valid = are_valid_throughout(job.loop, job.params, cases, sorted(job.varied_params))
    return replace(job, tries_machine_code=True, params_are_valid=are_valid and base.is_direct)


def _outcomes(
    job: Job, cases: Cases, workers: int | None, executor: Executor | None
) -> IndexedOutcomes:
    """Carry out the runs where the user asked, and yield each one's index and outcome."""
    every_run = range(len(cases))
    if executor is not None:
        yield from dispatch(job, cases, every_run, lambda: executor, workers or _ASSUMED_WORKERS)
    elif workers is None:
        yield from _run_here_until_worth_sharing(job, cases)
    elif workers == 1:
        yield from _run_here(job, cases, every_run)
    else:
        yield from _run_in_own_pool(job, cases, workers)


def _run_here(job: Job, cases: Cases, indices: range) -> IndexedOutcomes:
    for index in indices:
        yield index, job.run(cases[index])


def _run_in_own_pool(job: Job, cases: Cases, workers: int) -> IndexedOutcomes:
    if multiprocessing.current_process().daemon:
        raise ValueError(
            f"workers = {workers} needs new processes, which a daemon process such as this "
            "one cannot start; pass workers=1."
        )
    try:
        yield from dispatch(job, cases, range(len(cases)), partial(worker_pool, workers), workers)
    finally:
        release_pool(workers)


def _run_here_until_worth_sharing(job: Job, cases: Cases) -> IndexedOutcomes:
    """Start in this process, and share the rest among all cores once it looks like taking long."""
    began = time.perf_counter()
    for index in range(len(cases)):
        yield index, job.run(cases[index])
        if index == 0 and job.tries_machine_code:
            began = time.perf_counter()  # That run's time went into compiling.
        seconds_spent = time.perf_counter() - began
        remaining = range(index + 1, len(cases))
        seconds_left = seconds_spent * len(remaining) / (index + 1)
        if seconds_spent > _SECONDS_BEFORE_ESTIMATE and seconds_left > _SECONDS_WORTH_SHARING:
            cores = usable_cores(job, trial_case=cases[index])
            if cores:
                yield from dispatch(job, cases, remaining, partial(worker_pool, cores), cores)
            else:
                yield from _run_here(job, cases, remaining)
            return


def _collect(outcomes: IndexedOutcomes, builder: TableBuilder, progress: bool | None) -> Sweep:
    """Return the table of the outcomes. On Ctrl-C, raise with the table of those so far."""
    try:
        # Closing the generator cancels the runs that have not begun.
        with _progress_bar(progress, builder.run_count) as bar, closing(outcomes):
            for index, outcome in outcomes:
                builder.add(index, outcome)
                if bar is not None:
                    bar.update()
    except KeyboardInterrupt:
        raise SweepInterrupted(builder.table()) from None
    return builder.table()


def _progress_bar(progress: bool | None, total: int) -> AbstractContextManager[Any]:
    """Return a context manager that gives a tqdm bar, or gives None if no bar is to be shown.

    With `progress` None, a bar is shown only in a terminal or a notebook.
    """
    is_in_notebook = "ipykernel" in sys.modules
    is_watched = is_in_notebook or (sys.stderr is not None and sys.stderr.isatty())
    is_shown = is_watched if progress is None else progress
    if not is_shown:
        return nullcontext()
    from tqdm import tqdm

    return tqdm(total=total, unit="run", delay=0 if progress else _SECONDS_BEFORE_PROGRESS)
