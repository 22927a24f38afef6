"""The phase plane of a loop, with the level sets of its storage."""

from __future__ import annotations

from collections.abc import Sequence

import control as ct
import numpy as np

from epgcontrol.analysis.local.equilibrium_choice import chosen_equilibrium
from epgcontrol.loop.parts import LoopParts
from epgcontrol.loop.storage import game_storage
from epgcontrol.plots.axis_labels import TRANSMISSION_LABEL
from epgcontrol.plots.planes import PlanePoints, StorageGrid, plot_portrait
from epgcontrol.support.aliases import Array, AxesLike, Params, System
from epgcontrol.support.errors import NotApplicableError
from epgcontrol.support.text import show
from epgcontrol.support.validation import refuse_unknown
from epgcontrol.symbolic.tracing.entry_points import interruptible

# The storage is evaluated on a grid with this many points along each axis.
_GRID_POINTS = 120
# The grid reaches beyond the paths by this fraction of their range,
_MARGIN = 0.15
# and at least by this fraction of the value at the equilibrium.
_LEAST_MARGIN = 0.01
# Added to each group's compartment at the equilibrium, so that their proportions are defined even
# if all are empty.
_TINY_FRACTION = 1e-12


@interruptible
def plot_phase_plane(
    loop: System,
    responses: ct.TimeResponseData | Sequence[ct.TimeResponseData],
    params: Params | None = None,
    ax: AxesLike = None,
    *,
    compartment: str | None = None,
) -> ct.ControlPlot:
    """Draw I against another compartment, or against B if the epidemic has none.

    If the EPG has a storage 𝒮, its level sets are drawn too, with every other state held at the
    equilibrium. A path crosses them outward only where those other states move. With groups, the
    axes are means over everybody, and along the level sets the groups keep their proportions.

    Parameters
    ----------
    loop : control.InterconnectedSystem
    responses : Response or sequence of Response
        Simulations of that loop.
    params : mapping, optional
        Overrides of the blocks' parameters.
    ax : Axes, optional
    compartment : str, optional
        By default the first that is not I.

    Examples
    --------
    >>> import epgcontrol as epg
    >>> game = epg.Game(epg.SIRS(0.1, 0.005), betas=[0.15, 0.19], cost=[0.2, 0])
    >>> law = epg.PassivityMechanism(game, 0.17, r_bar=[0.2, 0], kappa=1, upsilon=3)
    >>> loop = epg.closed_loop(epg.EPG(game, law), epg.PBR(epg.Logit(1), strategies=2))
    >>> start = {"I": 0.016, "R": 0.32, "q": 0, "x": [0.5, 0.5]}
    >>> plot = epg.plot_phase_plane(loop, epg.simulate(loop, range(1000), 0, start))
    """
    parts = LoopParts.of(loop, params)
    responses = [responses] if isinstance(responses, ct.TimeResponseData) else list(responses)
    labels = parts.compiled.system.state_labels
    have_its_states = all(getattr(run, "state_labels", None) == labels for run in responses)
    if not responses or not have_its_states:
        raise ValueError(f"responses must come from simulate, with the states {show(labels)}.")

    plane = _PhasePlane(parts, compartment)
    equilibrium = chosen_equilibrium(parts)
    centre = plane.project(equilibrium)
    paths = [plane.project(response.x) for response in responses]
    storage = plane.storage_on(_grid_around(centre, paths), equilibrium)
    return plot_portrait(paths, centre, storage, plane.horizontal_label, ax)


class _PhasePlane:
    """The plane with I upward, and across it another compartment, or B if there is none."""

    def __init__(self, loop: LoopParts, compartment: str | None) -> None:
        self._loop = loop
        candidates = _compartments_besides_infectious(loop)
        if compartment is not None:
            refuse_unknown("compartment", [compartment], candidates)
        elif candidates:
            compartment = next(iter(candidates))
        # The weights of the epidemic's states in the horizontal coordinate; None if that is B.
        self._weights = candidates[compartment] if compartment else None
        self.horizontal_label = f"Fraction in {compartment}" if compartment else TRANSMISSION_LABEL

    def project(self, states: Array) -> PlanePoints:
        """Return the coordinates of one state of the loop, or of each column of states."""
        loop = self._loop
        infectious = loop.prevalence(states.T)
        if self._weights is not None:
            return PlanePoints(self._weights @ states[loop.y], infectious)
        inputs = loop.epidemic_inputs_for(states[loop.x].T).T
        transmission = loop.game.transmission_of(inputs)
        return PlanePoints(np.broadcast_to(transmission, np.shape(infectious)), infectious)

    def storage_on(self, grid: PlanePoints, equilibrium: Array) -> StorageGrid | None:
        """Return the EPG's storage over the grid, or None if it cannot be drawn."""
        if self._weights is None and not self._loop.game.is_scalar:
            return None  # B does not tell where the shares are.
        states = self._states_on(grid, equilibrium)
        try:
            values = self._loop.call(game_storage(self._loop), states)
        except NotApplicableError:
            return None
        return StorageGrid(grid, values.reshape(grid.vertical.shape))

    def _states_on(self, grid: PlanePoints, equilibrium: Array) -> Array:
        """Return a row for each grid point: the equilibrium, moved to have those coordinates."""
        loop = self._loop
        horizontal = grid.horizontal.reshape(-1, 1)
        infectious = grid.vertical.reshape(-1, 1)
        states = np.tile(equilibrium, (len(infectious), 1))
        states[:, loop.infectious] *= infectious / loop.prevalence(equilibrium)
        if self._weights is None:
            states[:, loop.x] = loop.risk.moved_to(states[:, loop.x], horizontal)
        else:
            weighted = np.flatnonzero(self._weights)
            columns = loop.y.start + weighted
            proportions = equilibrium[columns] + _TINY_FRACTION
            states[:, columns] = horizontal * proportions / (proportions @ self._weights[weighted])
        return states


def _compartments_besides_infectious(loop: LoopParts) -> dict[str, Array]:
    """Return each compartment that holds no I, by name, as weights on the epidemic's states.

    With groups, the means over everybody come first, and then each group's compartments.
    """
    epidemic = loop.game.epidemic
    identity = np.eye(len(epidemic.states))
    weights = dict(epidemic.overall_weights) | dict(zip(epidemic.states, identity, strict=True))
    return {name: row for name, row in weights.items() if not row[epidemic.infectious].any()}


def _grid_around(centre: PlanePoints, paths: Sequence[PlanePoints]) -> PlanePoints:
    """Return a grid that covers the equilibrium at `centre` and the paths, with a margin."""
    horizontal = _axis_around(centre.horizontal, [path.horizontal for path in paths])
    vertical = _axis_around(centre.vertical, [path.vertical for path in paths])
    return PlanePoints(*np.meshgrid(horizontal, vertical))


def _axis_around(centre: Array, paths: Sequence[Array]) -> Array:
    """Return evenly spaced values of one coordinate, which stay positive if the paths do."""
    values = np.hstack([centre, *paths])
    margin = max(_MARGIN * np.ptp(values), _LEAST_MARGIN * float(centre))
    lowest = max(values.min() - margin, values.min() / 2)
    return np.linspace(lowest, values.max() + margin, _GRID_POINTS)
