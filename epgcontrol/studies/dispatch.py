"""Spread the runs of a sweep over an executor, and survive the death of its workers."""

import math
import signal
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from itertools import islice

import cloudpickle

from epgcontrol.studies.cases import Cases
from epgcontrol.studies.runs import Job, Outcome, run_packed

_LARGEST_BATCH = 50


def own_executor(workers: int) -> Executor:
    """A pool that is kept for the next sweep, and replaced if it has broken."""
    import loky

    # The workers leave Ctrl-C to this process, which has the finished runs.
    return loky.get_reusable_executor(
        workers, timeout=60, initializer=signal.signal, initargs=(signal.SIGINT, signal.SIG_IGN)
    )


def usable_cores() -> int:
    import loky

    return loky.cpu_count()


def dispatch(
    job: Job, cases: Cases, indices: range, executor: Callable[[], Executor], workers: int
) -> Iterator[tuple[int, Outcome]]:
    """Yield each run's outcome as it arrives, even if the executor could not run it."""
    packed = cloudpickle.dumps(job)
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
