"""Make Ctrl-C reliable. CasADi's wrappers can drop a KeyboardInterrupt, or raise another error."""

import functools
import signal
import threading
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

from epgcontrol.symbolic.evaluation import deferred
from epgcontrol.symbolic.numeric_call import Node

P = ParamSpec("P")
T = TypeVar("T")


def interruptible(function: Callable[P, T]) -> Callable[P, T]:
    """Note Ctrl-C while `function` runs, and raise it again if it gets lost on the way out."""

    @functools.wraps(function)
    def guarded(*arguments: P.args, **options: P.kwargs) -> T:
        in_main = threading.current_thread() is threading.main_thread()
        if not in_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
            return function(*arguments, **options)
        pressed = False

        def note(_: int, frame: Any) -> None:
            nonlocal pressed
            # Left where the next evaluation finds it, so that long work does not run on.
            pressed, deferred.error = True, KeyboardInterrupt()
            # Raised at the door of a callback, it would make CasADi print.
            if getattr(frame, "f_code", None) is not Node.eval_buffer.__code__:
                raise KeyboardInterrupt

        try:
            signal.signal(signal.SIGINT, note)
            result = function(*arguments, **options)
        except Exception:
            if not pressed:
                raise
        finally:
            signal.signal(signal.SIGINT, signal.default_int_handler)
            deferred.error = None
        if pressed:
            raise KeyboardInterrupt from None
        return result

    return guarded
