"""The exceptions and warnings that a caller may want to catch."""

import math

from epgcontrol.support.aliases import Array
from epgcontrol.support.text import printable


class _Printable(Exception):
    def __str__(self) -> str:
        return printable(super().__str__())


class SolverError(_Printable, RuntimeError):
    """A numerical method failed, or its answer did not pass verification."""


class SimulationError(SolverError):
    """A simulation could not go on.

    Attributes
    ----------
    time : float
        When it stopped.
    states : ndarray or None
        The states at the output times reached, one time to a row, where those are known.
    """

    def __init__(self, message: str, time: float = math.nan) -> None:
        super().__init__(message)
        self.time = time
        self.states: Array | None = None


class ExhaustedError(SimulationError):
    """The solver has used its evaluations. What it had computed until then stands."""


class NotApplicableError(_Printable, ValueError):
    """The system lacks what an analysis needs; the message says what."""


class EradicationError(ValueError):
    """The budget can eradicate the disease, so there is no endemic optimum.

    Attributes
    ----------
    spend : float
        The spend at which eradication begins.
    """

    def __init__(self, message: str, spend: float = math.nan) -> None:
        super().__init__(message)
        self.spend = spend


class TracingWarning(UserWarning):
    """A function could not be traced, and runs on the slower numeric path."""
