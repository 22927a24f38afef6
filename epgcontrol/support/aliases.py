"""Names for the types that recur."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import casadi as ca
import control as ct
import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike, NDArray

Array = NDArray[Any]
# By name: numbers and arrays, or the CasADi expressions that stand for them.
Params = Mapping[str, Any]
# NumPy-style code, which is called on numbers and on stand-ins for CasADi expressions.
NumpyCode = Callable[..., Any]
# What such code takes and gives: numbers or their stand-ins, in any container, labelled or not.
Numbers: TypeAlias = Any
System: TypeAlias = ct.NonlinearIOSystem
PerStrategy: TypeAlias = ArrayLike | Mapping[str, float]
StateLike: TypeAlias = ArrayLike | Mapping[str, PerStrategy] | ct.OperatingPoint
Seed: TypeAlias = int | np.random.Generator | None
AxesLike: TypeAlias = Axes | Sequence[Axes] | Array | ct.ControlPlot | None
# A number or an expression.
Scalar: TypeAlias = ca.SX | float
# SciPy names no common base for its frozen distributions and its random variables.
Distribution: TypeAlias = Any
# Keyword arguments that are passed on to another library.
Options = Mapping[str, Any]
