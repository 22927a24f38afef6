"""Check the signature of a user's function."""

import inspect

from epgcontrol.support.aliases import NumpyCode
from epgcontrol.support.text import show


def takes_params(name: str, code: NumpyCode, count: int) -> bool:
    """Say whether `code` takes `params` after its `count` arguments.

    If it can be called both with and without, it gets `params` only if it has an argument of that
    name. Raise if it can be called in neither way.
    """
    if not callable(code):
        raise TypeError(f"{name} = {show(code)} is not callable; pass a function.")
    try:
        signature = inspect.signature(code)
    except ValueError:  # Some built-in functions do not tell their signature.
        return False
    first_argument = next(iter(signature.parameters), None)
    if count > 1 and first_argument in ("t", "time"):
        raise TypeError(
            f"{name} has the signature {signature}, but is not given the time; drop that argument. "
            "For a law that depends on time, write a control.nlsys block."
        )
    works_with_params = _accepts(signature, count + 1)
    if _accepts(signature, count):
        return works_with_params and "params" in signature.parameters
    if not works_with_params:
        raise TypeError(f"{name} has the signature {signature}; it must take {count} argument(s).")
    return True


def _accepts(signature: inspect.Signature, count: int) -> bool:
    """Say whether a function can be called with this many positional arguments."""
    try:
        signature.bind(*range(count))
    except TypeError:
        return False
    return True
