"""The decorator of every public function of the package."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

from epgcontrol.support.signals import relayed_signals
from epgcontrol.symbolic.tracing.memory import auditing

P = ParamSpec("P")
T = TypeVar("T")


def interruptible(function: Callable[P, T]) -> Callable[P, T]:
    """Make a function stop cleanly on Ctrl-C, and audit the untraced code that it calls.

    The audit refuses code whose result depends on earlier calls; see `memory`.
    """

    @functools.wraps(function)
    def guarded(*arguments: P.args, **options: P.kwargs) -> T:
        with relayed_signals(), auditing():
            return function(*arguments, **options)

    return guarded
