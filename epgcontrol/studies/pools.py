"""The package's own pools of worker processes. loky's shared one may be in use by the caller.

Starting workers takes seconds, so the main process keeps its pools from one sweep to the next.
"""

import atexit
import multiprocessing
import os
import signal
import threading
from concurrent.futures import Executor
from typing import NamedTuple

_IDLE_SECONDS_BEFORE_EXIT = 60
_IMPORTING_PROCESS = os.getpid()


class _PoolKey(NamedTuple):
    """Who owns a pool, and its size.

    It names the process because a forked child inherits its parent's pools without their threads,
    and must not use them.
    """

    process: int
    thread: int | None
    workers: int


_pools: dict[_PoolKey, Executor] = {}
_locks_by_process: dict[int, threading.Lock] = {}
# A pool that is collected while the modules are torn down prints a traceback.
atexit.register(_pools.clear)


def is_child_process() -> bool:
    """Whether this process was started by `multiprocessing`, or forked since the import."""
    return multiprocessing.parent_process() is not None or os.getpid() != _IMPORTING_PROCESS


def worker_pool(workers: int) -> Executor:
    """Return this process's pool of that size, which is made anew if it has broken."""
    import loky

    key = _key_for(workers)
    with _locks_by_process.setdefault(key.process, threading.Lock()):
        if key not in _pools or _is_broken(_pools[key]):
            _pools[key] = loky.ProcessPoolExecutor(
                workers,
                timeout=_IDLE_SECONDS_BEFORE_EXIT,
                # The workers leave Ctrl-C to this process, which has the finished runs.
                initializer=signal.signal,
                initargs=(signal.SIGINT, signal.SIG_IGN),
            )
        return _pools[key]


def release_pool(workers: int) -> None:
    """End a sweep's use of a pool.

    The main process keeps it. A child process closes it, or its exit would wait for the workers.
    """
    if is_child_process():
        pool = _pools.pop(_key_for(workers), None)
        if pool is not None:
            pool.shutdown()


def _key_for(workers: int) -> _PoolKey:
    # A pool that is closed after a sweep cannot be shared with another thread's.
    thread = threading.get_ident() if is_child_process() else None
    return _PoolKey(os.getpid(), thread, workers)


def _is_broken(pool: Executor) -> bool:
    """Return whether the pool refuses a trivial task."""
    try:
        pool.submit(int).cancel()
    except RuntimeError:
        return True
    return False
