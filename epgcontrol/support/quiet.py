"""Silence warnings in one thread.

`warnings.catch_warnings` swaps the filters of the whole process, so two threads that use it can
leave each other's in force for good. This adds one filter, which matches in its own thread alone.
"""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any


class _InThisThread:
    """Stands where a filter has the pattern for its messages."""

    def __init__(self, beginning: str) -> None:
        self._beginning = beginning
        self.thread: int | None = threading.get_ident()

    def match(self, message: str) -> bool:
        return threading.get_ident() == self.thread and message.startswith(self._beginning)


@contextmanager
def ignoring(category: type[Warning] = Warning, beginning: str = "") -> Iterator[None]:
    pattern = _InThisThread(beginning)
    filters: Any = warnings.filters
    filters.insert(0, entry := ("ignore", pattern, category, None, 0))
    try:
        yield
    finally:
        pattern.thread = None  # Another thread may hold a copy of the list.
        with suppress(ValueError):
            filters.remove(entry)
