"""Simulate a loop in ever longer stages, until something can be concluded about its future.

How long a loop takes to settle is not known beforehand. So the caller gives a test, which is asked
after each stage, and the simulation ends as soon as that test has an answer.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Self, TypeVar

import numpy as np

from epgcontrol.loop.parts import LoopParts
from epgcontrol.numerics.ode.integration import Integrator, SolverSettings
from epgcontrol.support.aliases import Array
from epgcontrol.support.errors import SimulationError

Conclusion = TypeVar("Conclusion")

# The lengths of a coarse simulation's stages, in units of 1/β for the highest β.
_COARSE_STAGE_LENGTHS = np.geomspace(10, 1e6, 11)
_COARSE_RTOL = 1e-8
# Its budget of evaluations of the rates.
_COARSE_EVALUATIONS = 200_000


class StagedSimulation(ABC):
    """A simulation with no input. A subclass says how long the stages are, and what they record.

    `state` is where the last stage ended, and `failure` the error that ended the run, if one did.
    """

    def __init__(self, loop: LoopParts, start: Array) -> None:
        self.loop = loop
        self.state = start
        self.failure: SimulationError | None = None

    @abstractmethod
    def stages(self) -> Iterator[None]:
        """Advance `state` stage by stage, and yield after each."""

    def run_until(self, conclude: Callable[[Self], Conclusion | None]) -> Conclusion | None:
        """Call `conclude` after each stage, and return its first answer that is not None.

        Return None if the stages run out first, or if the simulation fails.
        """
        try:
            for _ in self.stages():
                conclusion = conclude(self)
                if conclusion is not None:
                    return conclusion
        except SimulationError as error:
            self.failure = error
        return None


class CoarseSimulation(StagedSimulation):
    """A staged simulation that keeps only the last state, to find where a loop comes to rest."""

    def stages(self) -> Iterator[None]:
        settings = SolverSettings({"rtol": _COARSE_RTOL}, _COARSE_EVALUATIONS)
        integrator = Integrator(self.loop.compiled, self.state, settings)
        for days in _COARSE_STAGE_LENGTHS / self.loop.pace:
            self.state = integrator.advance(self.state, np.array([0, days]))[-1]
            yield
