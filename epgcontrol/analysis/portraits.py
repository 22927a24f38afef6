"""The phase plane of a loop, with the level sets of its storage."""

from __future__ import annotations

from collections.abc import Sequence

import control as ct
import numpy as np

from epgcontrol.analysis.local.equilibrium import find_equilibrium
from epgcontrol.loop.parts import LoopParts
from epgcontrol.loop.storage import game_storage
from epgcontrol.plots.planes import plot_portrait
from epgcontrol.support.aliases import Array, AxesLike, Params, System
from epgcontrol.support.errors import NotApplicableError
from epgcontrol.support.validation import show
from epgcontrol.symbolic.solvers.interrupts import interruptible

_GRID = 120


@interruptible
def plot_phase_plane(
    loop: System,
    responses: ct.TimeResponseData | Sequence[ct.TimeResponseData],
    params: Params | None = None,
    ax: AxesLike = None,
) -> ct.ControlPlot:
    """Draw I against the epidemic's first other compartment, or against B if it has none.

    If the EPG has a storage 𝒮, its level sets are drawn too, with every other state held at the
    equilibrium. A path crosses them outward only where those other states move.

    Parameters
    ----------
    loop : control.InterconnectedSystem
    responses : Response or sequence of Response
        Simulations of that loop.
    params : mapping, optional
        Overrides of the blocks' parameters.
    ax : Axes, optional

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
    if not responses or any(getattr(r, "state_labels", None) != labels for r in responses):
        raise ValueError(f"responses must come from simulate, with the states {show(labels)}.")
    others = [i for i in range(parts.y.start, parts.y.stop) if i != parts.infectious]

    def projected(states: Array) -> tuple[Array, Array]:
        across = states[others[0]] if others else parts.input_at(states.T)
        return across, states[parts.infectious]

    rest, paths = find_equilibrium(parts), [projected(response.x) for response in responses]
    spans = [np.hstack(values) for values in zip(projected(rest), *paths, strict=True)]
    margins = [max(0.15 * np.ptp(values), 0.01 * values[0]) for values in spans]
    across, up = np.meshgrid(
        *(
            np.linspace(max(values.min() - margin, values.min() / 2), values.max() + margin, _GRID)
            for values, margin in zip(spans, margins, strict=True)
        )
    )
    states = np.tile(rest, (_GRID**2, 1))
    states[:, parts.infectious] = up.ravel()
    if others:
        states[:, others[0]] = across.ravel()
    else:
        states[:, parts.x] = parts.effects.moved_to(states[:, parts.x], across.ravel())
    try:
        storage = (across, up, parts.call(game_storage(parts), states).reshape(up.shape))
    except NotApplicableError:
        storage = None
    x_label = f"Fraction in {labels[others[0]]}" if others else "Transmission rate B (per day)"
    return plot_portrait(paths, projected(rest), storage, x_label, ax)
