"""Silence warnings in one thread.

`warnings.catch_warnings` swaps the filters of the whole process, so two threads that use it can
leave each other's in force for good. This adds one filter, which matches in its own thread alone.
"""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any


class _ThreadLocalPattern:
    """Takes the place of a filter's regular expression, and matches only in its maker's thread."""

    def __init__(self, prefix: str) -> None:
        self._prefix = prefix
        self.thread: int | None = threading.get_ident()

    def match(self, message: str) -> bool:
        return threading.get_ident() == self.thread and message.startswith(self._prefix)


@contextmanager
def ignore_warnings(category: type[Warning] = Warning, prefix: str = "") -> Iterator[None]:
    """Ignore this thread's warnings of that category whose messages start with `prefix`."""
    pattern = _ThreadLocalPattern(prefix)
    # A filter is (action, message, category, module, line); None and 0 match any module and line.
    our_filter = ("ignore", pattern, category, None, 0)
    filters: Any = warnings.filters  # A list, although it is declared as read-only.
    filters.insert(0, our_filter)
    try:
        yield
    finally:
        pattern.thread = None  # Another thread may hold a copy of the list.
        with suppress(ValueError):
            filters.remove(our_filter)
