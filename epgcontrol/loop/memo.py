"""Keep the results that several analyses of one loop need, so that each is computed once."""

import functools
from collections.abc import Callable, Hashable
from typing import Concatenate, NamedTuple, ParamSpec, Protocol, TypeVar, cast


class _Entry(NamedTuple):
    result: object
    # The key has the arguments' ids, which Python may reuse unless the arguments are kept alive.
    arguments: tuple[object, ...]


class Memo(dict[Hashable, _Entry]):
    """The results of `once_per_loop` functions for one loop. Nothing else reads or writes it."""


class _HasMemo(Protocol):
    memo: Memo


Loop = TypeVar("Loop", bound=_HasMemo)
Arguments = ParamSpec("Arguments")
T = TypeVar("T")


def once_per_loop(
    compute: Callable[Concatenate[Loop, Arguments], T],
) -> Callable[Concatenate[Loop, Arguments], T]:
    """Cache a function whose first argument is a loop, in that loop's memo.

    Further arguments are compared by identity, so they need not be hashable. An exception is not
    cached.
    """

    @functools.wraps(compute)
    def cached(loop: Loop, /, *args: Arguments.args, **kwargs: Arguments.kwargs) -> T:
        arguments = (*args, *kwargs.values())
        key = (compute, *kwargs, *map(id, arguments))
        if key not in loop.memo:
            loop.memo[key] = _Entry(compute(loop, *args, **kwargs), arguments)
        return cast(T, loop.memo[key].result)

    return cached
