"""Spread the runs of a sweep over an executor, and survive the death of its workers."""

import math
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from functools import lru_cache
from itertools import islice
from typing import TypeAlias

import cloudpickle

from epgcontrol.studies.pools import is_child_process, worker_pool
from epgcontrol.studies.sweep_cases import Case, Cases
from epgcontrol.studies.sweep_job import Job, Outcome
from epgcontrol.support.signals import raise_deferred

# The runs are sent in batches, about this many for each worker, so that the work comes out even.
_BATCHES_PER_WORKER = 16
# A batch holds at most this many runs.
_LARGEST_BATCH = 50
# At most this many batches for each worker are submitted and unfinished at a time.
_PENDING_PER_WORKER = 4
# Waiting in spells of this many seconds lets Ctrl-C through on every platform.
_WAIT_SECONDS = 0.5

# The outcomes of runs, each with its index, in any order.
IndexedOutcomes: TypeAlias = Generator[tuple[int, Outcome], None, None]


def usable_cores(job: Job, trial_case: Case) -> int:
    """Return how many processes to share a job among when the user has not said.

    0 means that it stays in this process. That is so unless `trial_case` has the same error, or
    none, in a worker as it has here.
    """
    import loky

    cores = loky.cpu_count()
    # Inside a child process, somebody else is sharing the cores out already.
    if is_child_process() or cores < 2:
        return 0
    try:
        pickled_job = cloudpickle.dumps(job)
        (outcome,) = worker_pool(cores).submit(_run_batch, pickled_job, [trial_case]).result()
    except Exception:
        raise_deferred()
        return 0
    return cores if outcome.error == job.run(trial_case).error else 0


def dispatch(
    job: Job, cases: Cases, indices: range, get_executor: Callable[[], Executor], workers: int
) -> IndexedOutcomes:
    """Yield each run's index and outcome as it arrives. One that the executor loses twice fails.

    `get_executor` is called for each batch, so that it can replace an executor that has broken.
    """
    dispatcher = _Dispatcher(job, cases, get_executor)
    try:
        yield from dispatcher.run_in_batches(indices, workers)
        yield from dispatcher.retry_lost_runs()
    finally:
        dispatcher.cancel_pending()


class _Dispatcher:
    """Keeps track of the batches that an executor has been given, and of the runs that it lost."""

    def __init__(self, job: Job, cases: Cases, get_executor: Callable[[], Executor]) -> None:
        self._job = job
        self._pickled_job = _pickled(job)
        self._cases = cases
        self._get_executor = get_executor
        self._pending: dict[Future[list[Outcome]], range] = {}
        self._lost_runs: list[int] = []

    def run_in_batches(self, indices: range, workers: int) -> IndexedOutcomes:
        """Yield the outcomes of the batches that finish, and note the runs of those that do not."""
        batches = _batches_of(indices, workers)
        while True:
            room = _PENDING_PER_WORKER * workers - len(self._pending)
            for batch in islice(batches, room):
                self._submit(batch)
            if not self._pending:
                return
            done, _ = wait(self._pending, timeout=_WAIT_SECONDS, return_when=FIRST_COMPLETED)
            for future in done:
                batch = self._pending.pop(future)
                if future.cancelled() or future.exception():
                    self._lost_runs += batch
                else:
                    yield from zip(batch, future.result(), strict=True)

    def retry_lost_runs(self) -> IndexedOutcomes:
        """Try each lost run again alone, since a run that kills its worker takes others along."""
        for index in self._lost_runs:
            future = self._submit(range(index, index + 1))
            try:
                (outcome,) = future.result()
            except Exception as error:
                outcome = self._job.failure(error)
            del self._pending[future]
            yield index, outcome

    def cancel_pending(self) -> None:
        for future in self._pending:
            future.cancel()

    def _submit(self, batch: range) -> Future[list[Outcome]]:
        """Submit a batch. If the executor is broken or shut down, the future holds that error."""
        cases = [self._cases[index] for index in batch]
        try:
            future = self._get_executor().submit(_run_batch, self._pickled_job, cases)
        except RuntimeError as error:
            future = Future()
            future.set_exception(error)
        self._pending[future] = batch
        return future


def _batches_of(indices: range, workers: int) -> Iterator[range]:
    even_size = math.ceil(len(indices) / (_BATCHES_PER_WORKER * workers))
    size = max(1, min(_LARGEST_BATCH, even_size))
    for first in range(0, len(indices), size):
        yield indices[first : first + size]


def _pickled(job: Job) -> bytes:
    try:
        return cloudpickle.dumps(job)
    except Exception as error:
        raise_deferred()
        raise ValueError(
            f"loop or metrics cannot be sent to a worker ({error}); pass workers=1 and no executor."
        ) from error


@lru_cache(maxsize=2)
def _unpickled(pickled_job: bytes) -> Job:
    return cloudpickle.loads(pickled_job)


def _run_batch(pickled_job: bytes, cases: Sequence[Case]) -> list[Outcome]:
    """Run cases in a worker, which unpickles and compiles a job only once."""
    job = _unpickled(pickled_job)
    return [job.run(case) for case in cases]
