"""Spread the runs of a sweep over an executor, and survive the death of its workers."""

import math
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from itertools import islice

import cloudpickle

from epgcontrol.studies.cases import Cases
from epgcontrol.studies.pools import is_child_process, worker_pool
from epgcontrol.studies.runs import Job, Outcome, run_packed
from epgcontrol.support.aliases import Numbers
from epgcontrol.support.signals import raise_deferred

_LARGEST_BATCH = 50


def cores_for(job: Job, case: Mapping[str, Numbers]) -> int:
    """How many processes to share a job among unasked; 0 unless a trial run works in one."""
    import loky

    cores = loky.cpu_count()
    # Inside a child process, somebody else is sharing the cores out already.
    if is_child_process() or cores < 2:
        return 0
    try:
        packed = cloudpickle.dumps(job)
        (outcome,) = worker_pool(cores).submit(run_packed, packed, [case]).result()
    except Exception:
        raise_deferred()
        return 0
    return cores if outcome.error == job.run(case).error else 0


def dispatch(
    job: Job, cases: Cases, indices: range, executor: Callable[[], Executor], workers: int
) -> Iterator[tuple[int, Outcome]]:
    """Yield each run's outcome as it arrives, even if the executor could not run it."""
    try:
        packed = cloudpickle.dumps(job)
    except Exception as error:
        raise_deferred()
        raise ValueError(
            f"loop or metrics cannot be sent to a worker ({error}); pass workers=1 and no executor."
        ) from error
    size = max(1, min(_LARGEST_BATCH, math.ceil(len(indices) / (16 * workers))))
    batches = (indices[first : first + size] for first in range(0, len(indices), size))
    pending: dict[Future[list[Outcome]], range] = {}
    suspects: list[int] = []

    def submit(batch: range) -> Future[list[Outcome]]:
        try:
            return executor().submit(run_packed, packed, [cases[index] for index in batch])
        except RuntimeError as error:  # The executor is broken, or shut down.
            refused: Future[list[Outcome]] = Future()
            refused.set_exception(error)
            return refused

    try:
        while True:
            pending |= {
                submit(batch): batch for batch in islice(batches, 4 * workers - len(pending))
            }
            if not pending:
                break
            # The timeout lets Ctrl-C through on every platform.
            for future in wait(pending, timeout=0.5, return_when=FIRST_COMPLETED).done:
                batch = pending.pop(future)
                if future.cancelled() or future.exception():
                    suspects += batch
                else:
                    yield from zip(batch, future.result(), strict=True)
        # A death takes its neighbours along, so each of those runs gets a second try alone.
        for index in suspects:
            pending = {(future := submit(range(index, index + 1))): range(0)}
            try:
                (outcome,) = future.result()
            except Exception as error:
                yield index, job.failure(error)
            else:
                yield index, outcome
    finally:
        for future in pending:
            future.cancel()
