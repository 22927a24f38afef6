"""First values for kappa and upsilon, from the linearization at the equilibrium."""

from __future__ import annotations

import numpy as np

from epgcontrol.analysis.local.equilibrium import find_equilibrium
from epgcontrol.loop.parts import LoopParts
from epgcontrol.support.aliases import Params, System
from epgcontrol.support.errors import NotApplicableError
from epgcontrol.symbolic.systems.jacobians import jacobian_at
from epgcontrol.symbolic.tracing.entry_points import interruptible


@interruptible
def first_gains(loop: System, params: Params | None = None) -> dict[str, float]:
    """Return a sensible ``kappa`` and ``upsilon`` to begin with, as overrides of the parameters.

    With this upsilon, the pull of the shares toward their target is as strong as the epidemic's own
    term in the law. With this kappa, the mechanism moves the shares twice as fast as the epidemic's
    slowest motion. They suit a loop near its equilibrium; `tune` refines them for a start and for
    limits.

    Parameters
    ----------
    loop : control.InterconnectedSystem
        With a passivity, damped or gradient mechanism, whose own gains do not matter.
    params : mapping, optional
        Overrides of the blocks' parameters.

    Examples
    --------
    >>> import epgcontrol as epg
    >>> game = epg.Game(epg.SIRS(0.1, 0.005), betas=[0.15, 0.19], cost=[0.2, 0])
    >>> law = epg.PassivityMechanism(game, 0.17, r_bar=[0.2, 0], kappa=1, upsilon=1)
    >>> loop = epg.closed_loop(epg.EPG(game, law), epg.PBR(epg.Logit(1), strategies=2))
    >>> epg.first_gains(loop)
    {'kappa': 14.0, 'upsilon': 1.8}
    """
    base = LoopParts.of(loop, params)
    if not {"kappa", "upsilon"} <= base.mechanism.params.keys() or base.mechanism.game is None:
        raise NotApplicableError(
            "first_gains needs a passivity, damped or gradient mechanism, and this loop has a "
            f"{type(base.mechanism).__name__}; use tune."
        )
    rest, no_input = find_equilibrium(base), np.zeros(base.compiled.system.ninputs)
    once, twice = (
        jacobian_at(
            LoopParts.of(loop, {**(params or {}), "kappa": 1, "upsilon": upsilon}).compiled,
            "rates",
            rest,
            no_input,
        )
        for upsilon in (1, 2**0.5)
    )
    q, x, frequency = base.q, base.x, 2 * np.abs(np.linalg.eigvals(once[base.y, base.y])).min()
    response = np.linalg.solve(1j * frequency * np.eye(x.stop - x.start) - once[x, x], once[x, q])
    pull = twice[q, x] - once[q, x]
    of_target, of_epidemic = (
        np.abs(np.linalg.eigvals(response @ part)).max() for part in (pull, once[q, x] - pull)
    )
    if not min(of_target, of_epidemic) > 0:
        raise NotApplicableError(
            "the shares do not respond to the rewards at the equilibrium, as when q is at a "
            "limit; use tune."
        )
    gains = {"kappa": frequency / (2 * of_epidemic), "upsilon": np.sqrt(of_epidemic / of_target)}
    return {name: float(f"{value:.2g}") for name, value in gains.items()}
