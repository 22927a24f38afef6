"""Let no exception from a signal handler get lost, be it Ctrl-C's or that of a user's timeout.

CasADi's wrappers can drop such an exception, print it, or raise another in its place.
"""

import functools
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType
from typing import ParamSpec, TypeVar

from epgcontrol.symbolic.expressions.callbacks import Node
from epgcontrol.symbolic.expressions.evaluation import deferred
from epgcontrol.symbolic.tracing.memory import auditing

P = ParamSpec("P")
T = TypeVar("T")

_NAMES = "INT TERM BREAK ALRM VTALRM PROF HUP QUIT USR1 USR2 XCPU"
_SIGNALS = [number for name in _NAMES.split() if (number := getattr(signal, f"SIG{name}", None))]


class _Relay:
    """Runs a handler, and leaves what it raises where every later evaluation finds it."""

    def __init__(self, handler: Callable[[int, FrameType | None], object], holding: bool) -> None:
        self.handler, self._holding = handler, holding

    def __call__(self, number: int, frame: FrameType | None) -> None:
        try:
            self.handler(number, frame)
        except BaseException as error:
            deferred.error = deferred.signalled = error
            # Raised at the door of a callback, it would make CasADi print.
            if not self._holding and (frame and frame.f_code) is not Node.eval_buffer.__code__:
                raise


@contextmanager
def relayed_signals(holding: bool = False) -> Iterator[None]:
    """Raise on the way out what a handler raised inside; with `holding`, only then."""
    relays = {}
    if threading.current_thread() is threading.main_thread():
        handlers = ((number, signal.getsignal(number)) for number in _SIGNALS)
        relays = {
            number: _Relay(handler, holding)
            for number, handler in handlers
            if callable(handler) and (holding or not isinstance(handler, _Relay))
        }
    try:
        for number, relay in relays.items():
            signal.signal(number, relay)
        yield
    except Exception:
        if deferred.signalled is None:
            raise
    finally:
        for number, relay in relays.items():
            if signal.getsignal(number) is relay:  # The user's code may have set another.
                signal.signal(number, relays[number].handler)
        signalled = deferred.signalled
        if any(not isinstance(relay.handler, _Relay) for relay in relays.values()):
            deferred.error = deferred.signalled = None
    if signalled is not None:
        raise signalled from None


def interruptible(function: Callable[P, T]) -> Callable[P, T]:
    """Run a public function with its signals relayed, and its numeric calls audited."""

    @functools.wraps(function)
    def guarded(*arguments: P.args, **options: P.kwargs) -> T:
        with relayed_signals(), auditing():
            return function(*arguments, **options)

    return guarded
