"""The phase plane of a loop, with the level sets of its storage."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress

import control as ct
import numpy as np

from epgcontrol.analysis.local.equilibrium import find_equilibrium
from epgcontrol.loop.parts import LoopParts
from epgcontrol.loop.storage import game_storage
from epgcontrol.plots.planes import plot_portrait
from epgcontrol.support.aliases import Array, AxesLike, Params, System
from epgcontrol.support.errors import NotApplicableError
from epgcontrol.support.text import show
from epgcontrol.support.validation import refuse_unknown
from epgcontrol.symbolic.tracing.entry_points import interruptible

_GRID = 120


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
    if not responses or any(getattr(r, "state_labels", None) != labels for r in responses):
        raise ValueError(f"responses must come from simulate, with the states {show(labels)}.")
    epidemic = parts.game.epidemic
    weights = dict(epidemic.overall) | dict(
        zip(epidemic.states, np.eye(len(epidemic.states)), strict=True)
    )
    others = [name for name, row in weights.items() if not row[epidemic.infectious].any()]
    refuse_unknown("compartment", [compartment] * (compartment is not None), others)
    other = compartment or next(iter(others), None)

    def projected(states: Array) -> tuple[Array, Array]:
        if other:
            return weights[other] @ states[parts.y], parts.prevalence(states.T)
        inputs = parts.inputs_for(states[parts.x].T).T
        return parts.game.transmission_of(inputs) + 0 * inputs[0], parts.prevalence(states.T)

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
    states[:, parts.infectious] *= up.reshape(-1, 1) / parts.prevalence(rest)
    if other:
        places = parts.y.start + np.flatnonzero(weights[other])
        shape = rest[places] + 1e-12
        states[:, places] = (
            across.reshape(-1, 1) * shape / (shape @ weights[other][weights[other] > 0])
        )
    else:
        states[:, parts.x] = parts.risk.moved_to(states[:, parts.x], across.reshape(-1, 1))
    storage = None
    if other or parts.game.is_scalar:  # Otherwise B does not tell where the shares are.
        with suppress(NotApplicableError):
            storage = (across, up, parts.call(game_storage(parts), states).reshape(up.shape))
    x_label = f"Fraction in {other}" if other else "Transmission rate B (per day)"
    return plot_portrait(paths, projected(rest), storage, x_label, ax)
