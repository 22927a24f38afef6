"""Names for the types that recur."""

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import control as ct
from numpy.typing import ArrayLike, NDArray

Array = NDArray[Any]
# By name: numbers and arrays, or the CasADi expressions that stand for them.
Params = Mapping[str, Any]
# NumPy-style code, which is called on numbers and on stand-ins for CasADi expressions.
NumpyCode = Callable[..., Any]
# What such code takes and gives, and what a user passes before it has been checked.
Numbers: TypeAlias = Any
System: TypeAlias = ct.NonlinearIOSystem
PerStrategy: TypeAlias = ArrayLike | Mapping[str, float]
StateLike: TypeAlias = ArrayLike | Mapping[str, PerStrategy] | ct.OperatingPoint
