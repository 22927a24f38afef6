"""Notice states that sink below the solver's absolute tolerance, and matter later.

Down there a state is noise. That is harmless if it has settled at zero, and ruinous if it grows
back in proportion to itself, as the infectious do after a trough. The run is then repeated with a
smaller tolerance for those states.
"""

import control as ct
import numpy as np

from epgcontrol.numerics.ode.change_of_coordinates import Coordinates, died_out
from epgcontrol.support.aliases import Array
from epgcontrol.symbolic.systems.compilation import Compiled
from epgcontrol.symbolic.systems.jacobians import jacobian_at

# Below this share of its scale, a state has lost three digits.
_SUNK = 1e-3
_MOST_ROWS = 64
_SHRINKINGS = (1e-12, 1e-24, 1e-72, 1e-170)


class UnderflowMonitor:
    """True if some states follow the user's own equations, whose troughs nobody has foreseen.

    `atol_factors` multiplies the states' absolute tolerances; it is None until one has to shrink.
    """

    def __init__(self, compiled: Compiled) -> None:
        self._compiled, self._rounds = compiled, np.zeros(compiled.system.nstates, dtype=int)
        self.atol_factors: Array | None = None
        linear = all(isinstance(part.system, ct.StateSpace) for part in compiled.parts)
        own = (part for part in compiled.parts if getattr(part.system, "user_code", not linear))
        self._watched = [i for part in own for i in range(part.states.start, part.states.stop)]

    def __bool__(self) -> bool:
        return bool(self._watched)

    def tighten_tolerances(
        self, times: Array, states: Array, inputs: Array, origin: Array | None = None
    ) -> bool:
        """Look at a run, and say whether it has to be repeated with the new `atol_factors`."""
        compiled, origin = self._compiled, states[0] if origin is None else origin
        floors = _SUNK * compiled.state_scales_from(origin)
        logarithms = Coordinates.of(compiled).logarithms
        atol_factors = np.ones_like(floors) if self.atol_factors is None else self.atol_factors
        lost = np.zeros(states.shape, dtype=bool, order="F")
        for k in set(self._watched).difference(logarithms):
            sizes = np.abs(states[:, k])
            if sizes.any():  # Until it leaves zero, it is exact.
                first = int((sizes > 0).argmax())
                lost[first:, k] = sizes[first:] < floors[k] * atol_factors[k]
        if not (rows := np.flatnonzero(lost.any(axis=1))).size:
            return False
        count = min(len(rows), _MOST_ROWS, 2 + 2_000_000 // len(floors) ** 2)
        rows = rows[np.linspace(0, len(rows) - 1, count, dtype=int)]
        inputs = inputs[rows]
        sunk = self._sunk(floors, times[rows], states[rows], inputs)
        if not (telling := (sunk & lost[rows]).any(axis=1)).any():
            return False
        rows, sunk = rows[telling], sunk[telling]
        among = jacobian_at(compiled, "rates", states[rows], inputs[telling], times[rows, None])
        among = np.where(
            sunk[:, None] & sunk[..., None], np.nan_to_num(among[..., : len(floors)]), 0
        )
        slowest = np.maximum(
            1e-6 * np.abs(among).max(axis=(1, 2)), 0.1 / max(np.ptp(times), 1e-300)
        )
        grows = np.linalg.eigvals(among).real.max(axis=1) > slowest
        # A logarithm stays accurate only if what feeds it does, and so should what measures it.
        feeds = among[:, list(logarithms)].any(axis=1)
        follows = np.outer(sunk[:, list(logarithms)].any(axis=1), np.abs(origin) > floors)
        deeper = (sunk & lost[rows] & (grows[:, None] | feeds | follows)).any(axis=0)
        for index in np.flatnonzero(deeper & (self._rounds == len(_SHRINKINGS))):
            label = compiled.system.state_labels[index]
            raise died_out(label, times[lost[:, index].argmax()], 1e-280)
        if deeper.any():
            factors = np.take(_SHRINKINGS, self._rounds, mode="clip")
            self.atol_factors, self._rounds = atol_factors * factors**deeper, self._rounds + deeper
        return bool(deeper.any())

    def _sunk(self, floors: Array, times: Array, states: Array, inputs: Array) -> Array:
        """Which states are small, with rates that the large states hardly enter.

        A state that is small because large terms cancel cannot be had more accurately.
        """
        compiled, small = self._compiled, np.abs(states) < floors
        # Unequal steps, so that terms do not cancel in them too.
        steps = 1e-4 * np.sqrt(np.arange(2, 2 + len(floors) + inputs.shape[1]))
        of_states, of_inputs = steps[: len(floors)], steps[len(floors) :]
        here, by_large, by_small = (
            compiled.call(compiled.model.rates, moved, given, times[:, None])[0]
            for moved, given in (
                (states, inputs),
                (states * (1 + of_states * ~small), inputs * (1 + of_inputs)),
                (states + of_states * small * floors, inputs),
            )
        )
        return small & (np.abs(by_large - here) <= 100 * np.abs(by_small - here))
