"""Run a loop for many parameters and starts."""

from __future__ import annotations

import multiprocessing
import sys
import time
from collections.abc import Callable, Generator, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import AbstractContextManager, closing, nullcontext
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from epgcontrol.analysis.performance import METRICS
from epgcontrol.loop.parts import LoopParts
from epgcontrol.numerics.ode.times_and_inputs import MAX_OUTPUT_VALUES, read_times
from epgcontrol.simulation.response import Response
from epgcontrol.studies.cases import Cases
from epgcontrol.studies.dispatch import cores_for, dispatch
from epgcontrol.studies.pools import release_pool, worker_pool
from epgcontrol.studies.quick import MANY_RUNS, is_valid_throughout
from epgcontrol.studies.runs import Job, Outcome, Sampling
from epgcontrol.studies.table import Sweep
from epgcontrol.support.aliases import Numbers, Params, Seed, StateLike, System
from epgcontrol.support.text import show
from epgcontrol.support.validation import as_count, as_instance, as_optional_flag, refuse_unknown
from epgcontrol.symbolic.systems.states import state_names
from epgcontrol.symbolic.tracing.entry_points import interruptible

Metric = str | Callable[[Response], float]

# Starting other processes takes seconds, so shorter work stays in this one.
_SECONDS_WORTH_SHARING = 5.0
# An executor's size is unknown, so enough is submitted for a fair-sized cluster.
_ASSUMED_WORKERS = 64
_DEFAULT = tuple(METRICS)[:5]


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
    grid: Mapping[str, Numbers] | None = None,
    *,
    sample: Mapping[str, Numbers] | None = None,
    runs: int | None = None,
    seed: Seed = 0,
    metrics: Sequence[Metric] | Mapping[str, Metric] = _DEFAULT,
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
        a `Response` to a number. A mapping gives them names. The settling time is when I enters
        2% of its endemic level for good: infinite unless that is within 80% of the run. If a block
        reads the time, as a season does, the I at the run's end stands for that level.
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
    sampling, cases = Sampling.of(policy, period, delay), Cases(grid, sample, runs, seed)
    base = LoopParts.of(loop, sampling.of_loop(loop, params) if sampling else params)
    compiled, labels = base.compiled, base.compiled.system.output_labels
    known = sampling.parameters_of(base) if sampling else compiled.names
    refuse_unknown(
        "name to vary:", cases.names, [*sorted(known), *state_names(compiled), "initial_state"]
    )
    varied_params = frozenset(known).intersection(cases.names)
    if "initial_state" not in cases.names and len(varied_params) == len(cases.names) and not policy:
        base.read(initial_state, "initial_state")
    kept = [trajectories] if isinstance(trajectories, str) else list(trajectories)
    labels = labels + (policy.output_labels if policy else [])
    refuse_unknown("output in trajectories:", kept, labels)
    times = read_times("timepts", timepts, compiled.system.nstates + len(labels))
    if len(kept) * len(cases) * len(times) > MAX_OUTPUT_VALUES:
        raise ValueError(
            f"trajectories = {show(kept)} would keep over {MAX_OUTPUT_VALUES:,} numbers; "
            "keep fewer signals, runs or times."
        )
    progress = as_optional_flag("progress", progress)
    if workers is not None:
        workers = as_count("workers", workers, 1, 100_000)
    if executor is not None:
        as_instance("executor", executor, Executor, "one, such as a Dask client's get_executor()")
    wanted = _read_metrics(metrics, cases.names)
    # This must not depend on a clock, or the results would depend on how the runs were spread.
    is_large = (
        len(cases) >= MANY_RUNS and not sampling and all(m in _DEFAULT for m in wanted.values())
    )
    params = dict(params or {})
    is_valid = is_large and is_valid_throughout(loop, params, cases, sorted(varied_params))
    shared = (times, initial_state, params, varied_params, wanted, kept, sampling)
    job = Job(loop, *shared, is_large, is_valid and base.is_direct)

    values = np.full((len(wanted), len(cases)), np.nan)
    paths = np.full((len(kept), len(cases), len(times)), np.nan)
    errors: dict[int, str] = {}
    finished = np.zeros(len(cases), dtype=bool)

    def table() -> Sweep:
        varied = {name: cases.column(name, job.as_used) for name in cases.names}
        columns, whole = dict(zip(wanted, values, strict=True)), dict(zip(kept, paths, strict=True))
        return Sweep(
            varied, columns, whole, times, dict(sorted(errors.items())), finished, base.game.names
        )

    try:
        with (
            _progress_bar(progress, len(cases)) as bar,
            closing(_outcomes(job, cases, workers, executor)) as outcomes,
        ):
            for index, outcome in outcomes:
                values[:, index] = outcome.metrics
                if outcome.trajectories is not None:
                    paths[:, index] = outcome.trajectories
                if outcome.error:
                    errors[index] = outcome.error
                finished[index] = True
                if bar is not None:
                    bar.update()
    except KeyboardInterrupt:
        raise SweepInterrupted(table()) from None
    return table()


def _read_metrics(metrics: Any, taken: list[str]) -> dict[str, Metric]:
    """Map each column's name to a user's function, or to the name of a built-in metric."""
    if not isinstance(metrics, Mapping):
        listed = [metrics] if isinstance(metrics, str) or callable(metrics) else list(metrics)
        metrics = {getattr(metric, "__name__", metric): metric for metric in listed}
        if len(metrics) < len(listed):
            raise ValueError("metrics has two of the same name; pass a dict to name them.")
    refuse_unknown("metric", [m for m in metrics.values() if not callable(m)], METRICS)
    if clashes := metrics.keys() & {*taken, "error", "run"}:
        raise ValueError(f"metrics has the name {clashes.pop()!r}, which a column has; rename it.")
    return dict(metrics)


def _outcomes(
    job: Job, cases: Cases, workers: int | None, executor: Executor | None
) -> Generator[tuple[int, Outcome], None, None]:
    every_run = range(len(cases))
    if executor is not None:
        yield from dispatch(job, cases, every_run, lambda: executor, workers or _ASSUMED_WORKERS)
        return
    if workers is not None and workers > 1:
        if multiprocessing.current_process().daemon:
            raise ValueError(
                f"workers = {workers} needs new processes, which a daemon process such as this "
                "one cannot start; pass workers=1."
            )
        try:
            yield from dispatch(job, cases, every_run, partial(worker_pool, workers), workers)
        finally:
            release_pool(workers)
        return
    may_share, began = workers is None, time.perf_counter()
    for index in range(len(cases)):
        yield index, job.run(cases[index])
        if not may_share:
            continue
        began = time.perf_counter() if job.is_large and not index else began  # It compiled.
        spent, rest = time.perf_counter() - began, range(index + 1, len(cases))
        if spent > 0.2 and spent * len(rest) / (index + 1) > _SECONDS_WORTH_SHARING:
            may_share = False
            if cores := cores_for(job, cases[index]):
                yield from dispatch(job, cases, rest, partial(worker_pool, cores), cores)
                return


def _progress_bar(progress: bool | None, total: int) -> AbstractContextManager[Any]:
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not (watched if progress is None else progress):
        return nullcontext()
    from tqdm import tqdm

    return tqdm(total=total, unit="run", delay=0 if progress else 2)
