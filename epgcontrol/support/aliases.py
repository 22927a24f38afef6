"""Names for the types that recur."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import casadi as ca
import control as ct
import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike, NDArray

Array = NDArray[Any]
System: TypeAlias = ct.NonlinearIOSystem
# A number, or a CasADi expression for one.
Scalar: TypeAlias = ca.SX | float
# Parameters by name: numbers and arrays, or the CasADi expressions that stand for them.
Params = Mapping[str, Any]
# Keyword arguments that are passed on to another library.
Options = Mapping[str, Any]

# What users pass for the usual arguments.
PerStrategy: TypeAlias = ArrayLike | Mapping[str, float]
StateLike: TypeAlias = ArrayLike | Mapping[str, PerStrategy] | ct.OperatingPoint
Seed: TypeAlias = int | np.random.Generator | None
AxesLike: TypeAlias = Axes | Sequence[Axes] | Array | ct.ControlPlot | None

# The types below are known only at run time, so their names are for the reader alone.

# Numbers and arrays, or the symbolic stand-ins that take their place while code is traced.
Traceable: TypeAlias = Any
# NumPy-style code, which takes and returns `Traceable` values.
NumpyCode = Callable[..., Traceable]
# A user's value, with labels or without: a number, a sequence, an array, a mapping, or a pandas
# Series or DataFrame.
MaybeLabelled: TypeAlias = Any
# SciPy names no common base for its frozen distributions and its random variables.
Distribution: TypeAlias = Any
