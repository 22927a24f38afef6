"""Notice fractions in a user's `nlsys` block whose small errors the equations blow up."""

import warnings

import numpy as np

from epgcontrol.support.aliases import Array
from epgcontrol.symbolic.systems.compilation import Compiled
from epgcontrol.symbolic.systems.jacobians import jacobian_at
from epgcontrol.symbolic.tracing.user_code import caller_stacklevel

_MOST_ROWS = 32


def _some(rows: Array) -> Array:
    return rows[:: 1 + len(rows) // _MOST_ROWS]


class Shares:
    """`held` are the ranges of states that the solver is to hold to a sum of 1."""

    def __init__(self, compiled: Compiled) -> None:
        self._compiled = compiled
        self._untried = [part.states for part in compiled.nlsys_parts if part.system.nstates > 1]
        self.held: tuple[tuple[int, int], ...] = ()

    def reconsider(self, times: Array, states: Array, inputs: Array) -> bool:
        """Look at a run, and say whether it has to be repeated with the new `held`."""

        def drifts(own: slice) -> bool:
            errors = np.abs(states[:, own].sum(axis=1) - 1)
            return bool(errors[0] < 1e-12 and errors.max() > 1e-9)

        # A sum that moves while it is held is meant to, at some time that was not looked at.
        before, held = self.held, [ends for ends in self.held if not drifts(slice(*ends))]
        for own in list(filter(drifts, self._untried)):
            self._untried.remove(own)
            rows = _some(np.flatnonzero((sums := states[:, own].sum(axis=1)) > 0))
            mended = states[rows]
            mended[:, own] /= sums[rows, None]
            points = (mended, inputs[rows], times[rows, None])
            rates = self._compiled.call(self._compiled.model.rates, *points)[0][:, own]
            rates = np.nan_to_num(rates, nan=0, posinf=0, neginf=0)
            if np.abs(rates.sum(axis=1)).max() < 1e-12 * np.abs(rates).max():
                held.append((own.start, own.stop))
        self.held = tuple(held)
        return self.held != before


def warn_of_repelled(
    compiled: Compiled, times: Array, states: Array, inputs: Array, near: float
) -> None:
    """Warn if a state is as `near` to resting at 1 as its error, while that rest repels it."""
    for part in compiled.nlsys_parts:
        for index in range(part.states.start, part.states.stop):
            close = np.abs(states[:, index] - 1) < near
            if not close.any() or (states[:, index] == 1).all():
                continue
            rows = _some(np.flatnonzero(close))
            points = (states[rows], inputs[rows], times[rows, None])
            growth = jacobian_at(compiled, "rates", *points)[:, index, index]
            rates = compiled.call(compiled.model.rates, *points)[0][:, index]
            # If another small state drives it, the distance from 1 is known well enough.
            alone = np.abs(rates - growth * (states[rows, index] - 1)) <= 0.1 * np.abs(rates)
            if (repelled := alone & (growth * np.ptp(times) > 1)).any():
                warnings.warn(
                    f"{compiled.system.state_labels[index]} is within {near:.0e} of 1 on day "
                    f"{times[rows][repelled][0]:.4g}, and 1 repels it, so the solver's error "
                    "decides what follows. Give the distance from 1 a state of its own, or write "
                    "a rule as a LearningRule.",
                    RuntimeWarning,
                    stacklevel=caller_stacklevel(),
                )
