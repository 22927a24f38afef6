"""Let no exception from a signal handler get lost, be it Ctrl-C's or that of a user's timeout.

CasADi's wrappers can drop such an exception, print it, or raise another in its place. They do the
same with an exception from Python code that CasADi calls back. So both kinds are recorded in
`deferred`, and whoever called CasADi then calls `raise_deferred`.
"""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import CodeType, FrameType
from typing import TypeVar

Callback = TypeVar("Callback", bound=Callable[..., object])
Handler = Callable[[int, FrameType | None], object]

# The signals that users stop a computation with. No platform has them all.
_SIGNAL_NAMES = (
    *("SIGINT", "SIGTERM", "SIGBREAK", "SIGALRM", "SIGVTALRM", "SIGPROF"),
    *("SIGHUP", "SIGQUIT", "SIGUSR1", "SIGUSR2", "SIGXCPU"),
)
_SIGNALS = [getattr(signal, name) for name in _SIGNAL_NAMES if hasattr(signal, name)]
# The code of the functions that are decorated with `called_from_casadi`.
_callback_codes: set[CodeType] = set()


class _DeferredExceptions(threading.local):
    """The exceptions of this thread that could not be raised where they occurred."""

    # What `raise_deferred` raises next.
    error: BaseException | None = None
    # One from a signal handler is raised again and again, so that nothing can swallow it.
    from_signal: BaseException | None = None
    # One that a callback turned into NaN. It is never raised, but explains a solver's failure.
    cause_of_nan: Exception | None = None


deferred = _DeferredExceptions()


def raise_deferred() -> None:
    """Raise the exception that a callback or a signal handler has left, if there is one."""
    error = deferred.error
    deferred.error = deferred.from_signal
    if error is not None:
        raise error


def called_from_casadi(callback: Callback) -> Callback:
    """Mark a function in whose own frame a handler's exception is deferred, and not raised.

    Python may run a handler on entering the function, before any `try` in it. The exception would
    then reach CasADi, which would print it.
    """
    _callback_codes.add(callback.__code__)
    return callback


class _Relay:
    """A signal handler that runs another, and records in `deferred` what that one raises."""

    def __init__(self, handler: Handler, holding: bool) -> None:
        self.handler = handler
        self._holding = holding

    def __call__(self, number: int, frame: FrameType | None) -> None:
        try:
            self.handler(number, frame)
        except BaseException as error:
            deferred.error = error
            deferred.from_signal = error
            is_in_callback = frame is not None and frame.f_code in _callback_codes
            if not self._holding and not is_in_callback:
                raise


@contextmanager
def relayed_signals(holding: bool = False) -> Iterator[None]:
    """Raise, on leaving the context, whatever a signal handler raised inside it.

    Normally the exception is also raised at once. With `holding` it is held back until the end, for
    code that must not be broken off.
    """
    relays = _new_relays(holding)
    try:
        for number, relay in relays.items():
            signal.signal(number, relay)
        yield
    except Exception:
        # After a signal, this may be only what CasADi made of the handler's exception.
        if deferred.from_signal is None:
            raise
    finally:
        for number, relay in relays.items():
            if signal.getsignal(number) is relay:  # The user's code may have set another.
                signal.signal(number, relays[number].handler)
        from_signal = deferred.from_signal
        # An inner context leaves the exception on record, for the outer one to raise again.
        is_outermost = any(not isinstance(relay.handler, _Relay) for relay in relays.values())
        if is_outermost:
            deferred.error = None
            deferred.from_signal = None
    if from_signal is not None:
        raise from_signal from None


def _new_relays(holding: bool) -> dict[signal.Signals, _Relay]:
    """Make a relay for each signal that has a Python handler, unless an outer relay will do."""
    if threading.current_thread() is not threading.main_thread():
        return {}  # Only the main thread may set handlers, and only it runs them.
    relays = {}
    for number in _SIGNALS:
        handler = signal.getsignal(number)
        if callable(handler) and (holding or not isinstance(handler, _Relay)):
            relays[number] = _Relay(handler, holding)
    return relays
