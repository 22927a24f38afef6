"""Steer one run of traced code through its `if` statements, and record what it met."""

from contextvars import ContextVar

import casadi as ca

# The most ways through a function, and the most decisions on one way. Each way takes a run.
MAX_BRANCHES = 64


class TraceError(Exception):
    """The code does something that no expression can record."""


class ExecutionPath:
    """One run through a function: the way that it goes at each `if` on a symbol.

    The first decisions are the `planned` ones, and all later ones are True.
    """

    def __init__(self, planned: list[bool]) -> None:
        self.decisions = list(planned)
        # The condition of each decision made so far.
        self.conditions: list[ca.SX] = []
        # Every comparison made, whether an `if` or `np.where` takes it.
        self.comparisons: list[ca.SX] = []
        # Why tracing was refused. It is kept since the traced code may swallow the exception.
        self.refusal: str | None = None

    def decide(self, condition: ca.SX) -> bool:
        """Record the condition of an `if`, and return the way that this run takes there."""
        depth = len(self.conditions)
        if depth >= MAX_BRANCHES:
            raise refusal("it loops on the value of an argument")
        if depth == len(self.decisions):
            self.decisions.append(True)
        self.conditions.append(condition)
        return self.decisions[depth]


current_path: ContextVar[ExecutionPath] = ContextVar("current_path")


def refusal(reason: str) -> TraceError:
    """Note on the current path why the code cannot be traced, and return the error to raise."""
    path = current_path.get(None)
    if path is not None:
        path.refusal = reason
    return TraceError(reason)
