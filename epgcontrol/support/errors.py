"""The exceptions and warnings that a caller may want to catch."""

import math

from epgcontrol.support.aliases import Array
from epgcontrol.support.text import printable


class _Printable(Exception):
    """An exception whose message is respelt if the console cannot print its symbols."""

    def __str__(self) -> str:
        return printable(super().__str__())


class SolverError(_Printable, RuntimeError):
    """A numerical method failed, or its answer did not pass verification.

    Examples
    --------
    >>> import epgcontrol as epg
    >>> issubclass(epg.SimulationError, epg.SolverError)
    True
    """


class SimulationError(SolverError):
    """A simulation could not go on.

    Attributes
    ----------
    time : float
        When it stopped.
    states : ndarray or None
        The states at the output times reached, one time to a row, where those are known.

    Examples
    --------
    >>> import control as ct
    >>> import epgcontrol as epg
    >>> explosive = ct.nlsys(lambda t, x, u, params: (1 - x) ** -0.5, inputs=0, states=1)
    >>> try:
    ...     epg.simulate(explosive, [0, 1], initial_state=0)
    ... except epg.SimulationError as error:
    ...     print(round(error.time, 3))
    0.667
    """

    def __init__(self, message: str, time: float = math.nan) -> None:
        super().__init__(message)
        self.time = time
        self.states: Array | None = None


class ExhaustedError(SimulationError):
    """The solver has reached its limit on evaluations. The states computed so far are valid."""


class NotApplicableError(_Printable, ValueError):
    """The system lacks what an analysis needs; the message says what.

    Examples
    --------
    >>> import epgcontrol as epg
    >>> try:
    ...     epg.check_passivity(epg.Replicator(strategies=2))
    ... except epg.NotApplicableError:
    ...     print("no storage")
    no storage
    """


class EradicationError(ValueError):
    """The budget can eradicate the disease, so there is no endemic optimum.

    Attributes
    ----------
    spend : float
        The spend at which eradication begins.

    Examples
    --------
    >>> import epgcontrol as epg
    >>> game = epg.Game(epg.SIS(0.1), betas=[0.05, 0.15], cost=[1, 0])
    >>> try:
    ...     epg.optimal_design(game, epg.Smith(strategies=2), budget=1)
    ... except epg.EradicationError as error:
    ...     print(round(error.spend, 6))
    0.5
    """

    def __init__(self, message: str, spend: float = math.nan) -> None:
        super().__init__(message)
        self.spend = spend


class TracingWarning(UserWarning):
    """A function could not be traced, and runs on the slower numeric path.

    Examples
    --------
    >>> import warnings
    >>> import epgcontrol as epg
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     rule = epg.LearningRule(2, field=lambda x, p: float(p[0]) ** 2 * (0.5 - x))
    >>> caught[0].category.__name__
    'TracingWarning'
    """
