"""Notice states that underflow the solver's absolute tolerance, and matter later.

Down there a state is noise, and we call it *lost*. That is harmless if it has settled at zero, and
ruinous if it grows back in proportion to itself, as the infectious do after a trough. No solver
warns of that. So a finished run is inspected, and repeated with a smaller tolerance where needed.

A state is in a *trough* if it is small, and the large states hardly enter its rate.
"""

import control as ct
import numpy as np

from epgcontrol.numerics.ode.change_of_coordinates import Coordinates
from epgcontrol.numerics.ode.failures import died_out_error
from epgcontrol.support.aliases import Array
from epgcontrol.symbolic.systems.compiled import Compiled
from epgcontrol.symbolic.systems.jacobians import jacobian_at

# Below this share of its scale, a state is small: it has lost three digits.
_SMALL_SHARE = 1e-3
# Each repetition multiplies a state's absolute tolerance by the next of these.
_TIGHTENINGS = np.array([1e-12, 1e-24, 1e-72, 1e-170])
# About the size below which a state is still lost after all of them.
_LOWEST_RESOLVED = 1e-280
# A run is inspected at no more than this number of times,
_MOST_ROWS = 64
# and at fewer if their Jacobians would have more entries than this.
_MOST_JACOBIAN_ENTRIES = 2_000_000
# A rate of growth counts if it is above this share of the Jacobian's largest entry,
_GROWTH_BESIDE_JACOBIAN = 1e-6
# and if, times the length of the run, it is above this.
_GROWTH_OVER_RUN = 0.1
# The relative size of the nudges that show what a rate depends on.
_NUDGE = 1e-4
# The large states hardly enter a rate if their effect on it is at most this times the small ones'.
_LARGE_STATES_INFLUENCE = 100


class UnderflowMonitor:
    """Watches the states that follow a user's own equations, whose troughs nobody has foreseen.

    `is_needed` says whether there are any. `atol_factors` multiplies the states' absolute
    tolerances; it is None until one of those has to shrink.
    """

    def __init__(self, compiled: Compiled) -> None:
        self._compiled = compiled
        self._watched = _watched_states(compiled)
        self._tightening_counts = np.zeros(compiled.system.nstates, dtype=int)
        self.is_needed = bool(self._watched)
        self.atol_factors: Array | None = None

    def tighten_tolerances(
        self, times: Array, states: Array, inputs: Array, origin: Array | None = None
    ) -> bool:
        """Inspect a run, and say whether it has to be repeated with the new `atol_factors`.

        `states` and `inputs` have a row for each time. `origin` is the state to which the
        tolerances are scaled, by default the first. Raise if a tolerance can shrink no further.
        """
        if not self.is_needed:
            return False
        if origin is None:
            origin = states[0]
        small_sizes = _SMALL_SHARE * self._compiled.state_scales_from(origin)
        factors = np.ones_like(small_sizes) if self.atol_factors is None else self.atol_factors
        is_lost = self._lost_entries(states, small_sizes * factors)
        if not is_lost.any():
            return False
        must_tighten = self._losses_that_matter(times, states, inputs, is_lost, origin, small_sizes)
        if not must_tighten.any():
            return False

        is_hopeless = must_tighten & (self._tightening_counts == len(_TIGHTENINGS))
        if is_hopeless.any():
            index = is_hopeless.argmax()
            label = self._compiled.system.state_labels[index]
            raise died_out_error(label, times[is_lost[:, index].argmax()], _LOWEST_RESOLVED)
        self.atol_factors = factors.copy()
        self.atol_factors[must_tighten] *= _TIGHTENINGS[self._tightening_counts[must_tighten]]
        self._tightening_counts[must_tighten] += 1
        return True

    def _lost_entries(self, states: Array, resolved_sizes: Array) -> Array:
        """Mark, by time and state, where a watched state is below the size that is resolved."""
        logarithms = Coordinates.of(self._compiled).logarithms
        is_lost = np.zeros(states.shape, dtype=bool, order="F")
        for index in set(self._watched).difference(logarithms):
            sizes = np.abs(states[:, index])
            if sizes.any():  # Until it leaves zero, it is exact.
                first = int((sizes > 0).argmax())
                is_lost[first:, index] = sizes[first:] < resolved_sizes[index]
        return is_lost

    def _losses_that_matter(
        self,
        times: Array,
        states: Array,
        inputs: Array,
        is_lost: Array,
        origin: Array,
        small_sizes: Array,
    ) -> Array:
        """Mark the states that are lost in a trough, at a time when their errors have an effect."""
        compiled = self._compiled
        state_count = len(small_sizes)
        rows = _rows_to_inspect(is_lost)
        in_trough = _in_trough(compiled, times[rows], states[rows], inputs[rows], small_sizes)
        is_telling = (in_trough & is_lost[rows]).any(axis=1)
        if not is_telling.any():
            return np.zeros(state_count, dtype=bool)
        rows = rows[is_telling]
        in_trough = in_trough[is_telling]

        jacobians = jacobian_at(compiled, "rates", states[rows], inputs[rows], times[rows, None])
        both_in_trough = in_trough[:, None, :] & in_trough[:, :, None]
        trough_jacobians = np.where(both_in_trough, np.nan_to_num(jacobians[..., :state_count]), 0)
        grows_back = _is_unstable(trough_jacobians, duration=np.ptp(times))

        # A state that is integrated as a logarithm is accurate only if the states in its rate are.
        # A state that started large and is in a trough with it may be measuring it, so counts too.
        logarithms = list(Coordinates.of(compiled).logarithms)
        feeds_logarithm = trough_jacobians[:, logarithms].any(axis=1)
        has_logarithm_in_trough = in_trough[:, logarithms].any(axis=1)
        started_large = np.abs(origin) > small_sizes
        follows_logarithm = np.outer(has_logarithm_in_trough, started_large)

        has_effect = grows_back[:, None] | feeds_logarithm | follows_logarithm
        return np.any(in_trough & is_lost[rows] & has_effect, axis=0)


def _watched_states(compiled: Compiled) -> list[int]:
    """Return the states of all blocks, except for our own that have no user's code in them.

    A system that is linear throughout has none.
    """
    is_all_linear = all(isinstance(part.system, ct.StateSpace) for part in compiled.parts)
    watched: list[int] = []
    for part in compiled.parts:
        # Only our own blocks have `user_code`; the default decides for the others.
        if getattr(part.system, "user_code", not is_all_linear):
            watched.extend(range(part.states.start, part.states.stop))
    return watched


def _rows_to_inspect(is_lost: Array) -> Array:
    """Return an even sample of the rows in which some state is lost."""
    rows = np.flatnonzero(is_lost.any(axis=1))
    state_count = is_lost.shape[1]
    count = min(len(rows), _MOST_ROWS, 2 + _MOST_JACOBIAN_ENTRIES // state_count**2)
    return rows[np.linspace(0, len(rows) - 1, count, dtype=int)]


def _in_trough(
    compiled: Compiled, times: Array, states: Array, inputs: Array, small_sizes: Array
) -> Array:
    """Mark, by time and state, where a state is small and the large states hardly enter its rate.

    A state that is small because large terms cancel cannot be had more accurately.
    """

    def rates_at(states: Array, inputs: Array) -> Array:
        return compiled.call(compiled.model.rates, states, inputs, times[:, None])[0]

    state_count = len(small_sizes)
    # The nudges are unequal, so that terms do not cancel in them too.
    nudges = _NUDGE * np.sqrt(np.arange(2, 2 + state_count + inputs.shape[1]))
    state_nudges = nudges[:state_count]
    input_nudges = nudges[state_count:]
    is_small = np.abs(states) < small_sizes
    large_nudged = np.where(is_small, states, states * (1 + state_nudges))
    small_nudged = np.where(is_small, states + state_nudges * small_sizes, states)

    rates = rates_at(states, inputs)
    effect_of_large = np.abs(rates_at(large_nudged, inputs * (1 + input_nudges)) - rates)
    effect_of_small = np.abs(rates_at(small_nudged, inputs) - rates)
    return is_small & (effect_of_large <= _LARGE_STATES_INFLUENCE * effect_of_small)


def _is_unstable(jacobians: Array, duration: float) -> Array:
    """Say, for each of a stack of Jacobians, whether a mode grows noticeably within `duration`."""
    least_growth = np.maximum(
        _GROWTH_BESIDE_JACOBIAN * np.abs(jacobians).max(axis=(1, 2)),
        _GROWTH_OVER_RUN / max(duration, 1e-300),
    )
    return np.linalg.eigvals(jacobians).real.max(axis=1) > least_growth
