"""Keep BLAS to one thread for a while. On small matrices, more threads only compete for cores."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

# Made on first use and kept, since it searches the loaded libraries.
_controller = cache(ThreadpoolController)
_lock = threading.Lock()
_limit = ExitStack()
_threads_inside: list[int] = []


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS to one thread inside the block.

    The limit is the whole process's, so the first thread to enter sets it and the last lifts it.
    """
    with _lock:
        if not _threads_inside:
            _limit.enter_context(_controller().limit(limits=1, user_api="blas"))
        _threads_inside.append(threading.get_ident())
    try:
        yield
    finally:
        with _lock:
            _threads_inside.remove(threading.get_ident())
            if not _threads_inside:
                _limit.close()
