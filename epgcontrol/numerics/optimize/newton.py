"""Newton's method, damped by a backtracking line search.

Each iteration computes a Newton step, and tries it at the lengths 1, 1/2, 1/4, … until one of them
makes enough progress (Nocedal and Wright, Numerical Optimization, 2nd ed., chapters 3 and 11).

SciPy's solvers fix how a step is computed, applied and judged, and those are what differ between
our problems: one steps in logarithms, one bends its steps, one updates its Jacobian by Broyden's
formula. So only the iteration is here, and a subclass of `DampedNewton` supplies the rest.
"""

from abc import ABC, abstractmethod
from enum import Enum, auto
from typing import Generic, NamedTuple, TypeVar

# A point, with whatever was computed there and is needed again, such as its residual.
Iterate = TypeVar("Iterate")
# A Newton step, with whatever is needed to judge a trial along it, such as the error to beat.
Step = TypeVar("Step")


class Stop(Enum):
    """Why an iteration ended."""

    CONVERGED = auto()
    # No step can be computed, as when the residual is not finite.
    BROKE_DOWN = auto()
    # No length of the step made progress. Near a solution, rounding does that.
    STALLED = auto()
    OUT_OF_ITERATIONS = auto()


class NewtonResult(NamedTuple, Generic[Iterate, Step]):
    """The last iterate, why it is the last, and the last step that was tried, if any was."""

    iterate: Iterate
    stop: Stop
    last_step: Step | None


class DampedNewton(ABC, Generic[Iterate, Step]):
    """The damped Newton iteration. A subclass says how to compute a step, and how to try one."""

    @abstractmethod
    def newton_step(self, iterate: Iterate) -> Step | Stop:
        """Return the full step from `iterate`; or `Stop.CONVERGED`, or `Stop.BROKE_DOWN`."""

    @abstractmethod
    def try_step(self, iterate: Iterate, step: Step, length: float) -> Iterate | None:
        """Return the iterate at `length` times the step, or None if it is not enough better."""

    @abstractmethod
    def max_trials(self, step: Step) -> int:
        """Return how many lengths of this step the line search may try."""

    def recover(self, iterate: Iterate, step: Step) -> Iterate | None:
        """Return an iterate to go on from after a failed line search, or None to stop.

        A quasi-Newton method would return the same point, without its stale Jacobian.
        """
        return None

    def solve(self, start: Iterate, max_iterations: int) -> NewtonResult[Iterate, Step]:
        """Iterate from `start`. The caller judges whether the result will do."""
        iterate = start
        last_step = None
        for _ in range(max_iterations):
            step = self.newton_step(iterate)
            if isinstance(step, Stop):
                return NewtonResult(iterate, step, last_step)
            last_step = step
            successor = self._line_search(iterate, step)
            if successor is None:
                successor = self.recover(iterate, step)
            if successor is None:
                return NewtonResult(iterate, Stop.STALLED, last_step)
            iterate = successor
        return NewtonResult(iterate, Stop.OUT_OF_ITERATIONS, last_step)

    def _line_search(self, iterate: Iterate, step: Step) -> Iterate | None:
        """Halve the step until a trial is accepted. Return that trial, or None if none is."""
        length = 1.0
        for _ in range(self.max_trials(step)):
            trial = self.try_step(iterate, step, length)
            if trial is not None:
                return trial
            length /= 2
        return None
