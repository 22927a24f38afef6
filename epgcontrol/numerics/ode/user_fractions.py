"""Notice fractions in a user's `nlsys` block whose small errors the equations blow up.

Our own blocks say which of their states are fractions. A user's block does not, so a finished run
is inspected for two signs: shares whose sum drifts away from 1, which can be mended, and a fraction
whose distance from 1 is lost in the solver's error, which gets a warning.
"""

import warnings

import numpy as np

from epgcontrol.numerics.ode.change_of_coordinates import StateRanges
from epgcontrol.support.aliases import Array
from epgcontrol.symbolic.systems.compiled import Compiled
from epgcontrol.symbolic.systems.jacobians import jacobian_at
from epgcontrol.symbolic.tracing.user_code import caller_stacklevel

# The most times at which a run is inspected.
_MOST_ROWS = 32
# A relative error in a sum below this is rounding.
_ROUNDING = 1e-12
# A sum that gets further than this from 1 has drifted.
_DRIFT = 1e-9
# A state's distance from 1 is lost once it is within this many relative tolerances.
_TOLERANCES_FROM_ONE = 500
# A state moves by itself if its own distance from 1 explains all but this part of its rate.
_UNEXPLAINED_SHARE = 0.1


class SumDriftMonitor:
    """Finds blocks whose states should sum to 1, and drift from that by the solver's error.

    `unit_sums` are the ranges of states that the solver is to hold to a sum of 1.
    """

    def __init__(self, compiled: Compiled) -> None:
        self._compiled = compiled
        self._untried = [part.states for part in compiled.nlsys_parts if part.system.nstates > 1]
        self.unit_sums: StateRanges = ()

    def revise_sums(self, times: Array, states: Array, inputs: Array) -> bool:
        """Inspect a run, and say whether it has to be repeated with the new `unit_sums`."""
        before = self.unit_sums
        # A sum that drifts even while it is held is let go: the equations really change it, at
        # some time that `_conserves_sum` did not sample.
        unit_sums = [(first, stop) for first, stop in before if not _drifts(states[:, first:stop])]
        drifting = [block for block in self._untried if _drifts(states[:, block])]
        for block in drifting:
            self._untried.remove(block)
            if self._conserves_sum(block, times, states, inputs):
                unit_sums.append((block.start, block.stop))
        self.unit_sums = tuple(unit_sums)
        return self.unit_sums != before

    def _conserves_sum(self, block: slice, times: Array, states: Array, inputs: Array) -> bool:
        """Say whether a block's rates sum to 0 along the run, once its states sum to 1."""
        compiled = self._compiled
        sums = states[:, block].sum(axis=1)
        rows = _sample_rows(sums > 0)
        normalised = states[rows]
        normalised[:, block] /= sums[rows, None]
        (rates,) = compiled.call(compiled.model.rates, normalised, inputs[rows], times[rows, None])
        block_rates = np.nan_to_num(rates[:, block], nan=0, posinf=0, neginf=0)
        return bool(np.abs(block_rates.sum(axis=1)).max() < _ROUNDING * np.abs(block_rates).max())


def _drifts(shares: Array) -> bool:
    """Say whether rows of shares start with a sum of 1, and leave it."""
    errors = np.abs(shares.sum(axis=1) - 1)
    return bool(errors[0] < _ROUNDING and errors.max() > _DRIFT)


def warn_if_repelled_from_one(
    compiled: Compiled, times: Array, states: Array, inputs: Array, rtol: float
) -> None:
    """Warn if a state is within the solver's error of an unstable equilibrium at 1."""
    nearness = _TOLERANCES_FROM_ONE * rtol
    for part in compiled.nlsys_parts:
        for index in range(part.states.start, part.states.stop):
            is_near = np.abs(states[:, index] - 1) < nearness
            # A state that is exactly 1 throughout has no error to grow.
            if not is_near.any() or (states[:, index] == 1).all():
                continue
            rows = _sample_rows(is_near)
            sample = (states[rows], inputs[rows], times[rows, None])
            growth_rates = jacobian_at(compiled, "rates", *sample)[:, index, index]
            rates = compiled.call(compiled.model.rates, *sample)[0][:, index]
            # If another small state drives it, the distance from 1 is known well enough.
            unexplained = rates - growth_rates * (states[rows, index] - 1)
            moves_by_itself = np.abs(unexplained) <= _UNEXPLAINED_SHARE * np.abs(rates)
            is_repelled = moves_by_itself & (growth_rates * np.ptp(times) > 1)
            if is_repelled.any():
                warnings.warn(
                    f"{compiled.system.state_labels[index]} is within {nearness:.0e} of 1 on day "
                    f"{times[rows][is_repelled][0]:.4g}, and 1 repels it, so the solver's error "
                    "decides what follows. Give the distance from 1 a state of its own, or write "
                    "a rule as a LearningRule.",
                    RuntimeWarning,
                    stacklevel=caller_stacklevel(),
                )


def _sample_rows(is_candidate: Array) -> Array:
    """Return the indices of a few of the marked rows, evenly spread."""
    rows = np.flatnonzero(is_candidate)
    stride = 1 + len(rows) // _MOST_ROWS
    return rows[::stride]
